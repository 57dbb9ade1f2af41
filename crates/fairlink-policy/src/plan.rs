//! A policy fitted to one discipline: the classes that the scheduler is really given.

use fairlink::allocation::{Claim, Share, Tree};
use fairlink::{Bounds, ClassId, Discipline, Link, Scheduler, Weight};

use crate::{Diagnostic, Fault, Policy, quoted};

const FITS: &str = "a policy is within the library's limits, and its plan suits its discipline";

struct Node {
    class: usize,
    /// An index into the nodes.
    parent: Option<usize>,
    claim: Claim,
    /// All but its parent.
    settings: fairlink::Class,
}

/// The classes as a scheduler has them, which it calls *nodes* here. They are numbered with
/// parents first, and a discipline without trees has only the leaves.
pub struct Plan {
    /// The discipline that it was fitted to.
    pub discipline: Discipline,
    /// What the policy asks for and the discipline cannot do.
    pub warnings: Vec<Diagnostic>,
    link: Link,
    nodes: Vec<Node>,
    node_of: Vec<Option<usize>>,
    tree: Tree,
}

/// Only ratios matter, so these are moved by a power of ten to the top of the library's range,
/// where it keeps the most digits. A weight that is still too small for it gets the least there is.
fn fit_weights(weights: &[f64]) -> Vec<Weight> {
    let (greatest, mut factor) = (weights.iter().copied().fold(0.0, f64::max), 1.0);
    while greatest * factor > 1e6 {
        factor /= 10.0;
    }
    while greatest > 0.0 && greatest * factor <= 1e5 {
        factor *= 10.0;
    }
    weights.iter().map(|weight| Weight::new((weight * factor).clamp(1e-6, 1e6)).unwrap_or_default()).collect()
}

impl Plan {
    /// Fits the policy to a discipline.
    pub fn new(policy: &Policy, discipline: Discipline) -> Self {
        let mut weights = vec![Weight::ONE; policy.classes.len()];
        for siblings in
            std::iter::once(&policy.top()).chain(policy.classes.iter().map(|class| &class.children))
        {
            let written: Vec<f64> = siblings.iter().map(|&class| policy.classes[class].weight).collect();
            siblings.iter().zip(fit_weights(&written)).for_each(|(&class, weight)| weights[class] = weight);
        }
        let claim = |class: usize| Claim::new(weights[class], policy.classes[class].cap);
        let outline = || {
            policy.outline().into_iter().map(|(class, _)| (class, policy.classes[class].parent, claim(class)))
        };
        if discipline.supports_trees() || policy.classes.iter().all(|class| class.is_leaf()) {
            return Self::of(policy, discipline, outline());
        }

        let whole = Self::of(policy, Discipline::Wf2qMPlus, outline());
        let bounds = whole.bounds();
        let leaves: Vec<usize> =
            (0..policy.classes.len()).filter(|&class| policy.classes[class].is_leaf()).collect();
        let guaranteed = |&leaf: &usize| whole.node(leaf).and_then(|node| bounds.guaranteed_rate(node));
        let rates: Vec<f64> = leaves.iter().filter_map(guaranteed).map(|rate| rate.as_per_second()).collect();
        let flat = leaves.iter().zip(fit_weights(&rates)).map(|(&leaf, weight)| {
            (
                leaf,
                None,
                Claim::new(weight, policy.path(leaf).filter_map(|class| policy.classes[class].cap).min()),
            )
        });
        Self::of(policy, discipline, flat)
    }

    /// `classes` are each with the class that is its parent, which came before.
    fn of(
        policy: &Policy,
        discipline: Discipline,
        classes: impl Iterator<Item = (usize, Option<usize>, Claim)>,
    ) -> Self {
        let (mut nodes, mut node_of, mut tree) = (Vec::new(), vec![None; policy.classes.len()], Tree::new());
        for (class, parent, claim) in classes {
            let parent = parent.and_then(|parent| node_of[parent]);
            node_of[class] = Some(tree.add(parent, claim).expect(FITS));
            let own = &policy.classes[class];
            let settings = fairlink::Class::new().weight(claim.weight()).cap(claim.cap()).buffer(own.buffer);
            let settings = settings.max_size(own.max_packet).quantum(own.quantum);
            nodes.push(Node { class, parent, claim, settings });
        }
        let link = Link::new(policy.link.rate).discipline(discipline);
        let link = link.max_size(policy.link.max_packet).total_buffer(policy.link.total_buffer);
        let link = link.levels(policy.link.levels.map(|(levels, _)| levels));
        let mut plan =
            Self { discipline, warnings: shortfalls(policy, discipline), link, nodes, node_of, tree };
        let has_own_quantum = |class: &crate::Class| class.quantum.is_some() || class.line.is_none();
        if discipline.has_quanta() && policy.classes.iter().any(has_own_quantum) {
            plan.share_by_quanta(policy);
        }
        plan
    }

    /// Where not all quanta follow the weights, the weights follow the quanta, and so do the buffers.
    ///
    /// A `default` class that was not declared gets a hundredth of the others' quanta. By the rule,
    /// its small weight would make all of theirs, and their delays, many times as large.
    fn share_by_quanta(&mut self, policy: &Policy) {
        let declared = self.nodes.iter().filter(|node| policy.classes[node.class].line.is_some());
        let declared: Vec<_> = declared.map(|node| node.settings.clone()).collect();
        let bounds = Bounds::for_classes(&self.link, &declared).expect(FITS);
        let mut quanta: Vec<f64> =
            (0..declared.len()).filter_map(|node| Some(bounds.quantum(node)?.round())).collect();
        quanta.resize(self.nodes(), (quanta.iter().sum::<f64>() / 100.0).floor().max(1.0));

        // Quanta that are too large to be given go on coming from the weights as they were written.
        let can_be_given = quanta.iter().all(|&quantum| quantum <= u32::MAX.into());
        if can_be_given {
            self.link = self.link.clone().levels(bounds.levels());
        }
        self.tree = Tree::new();
        for ((node, weight), quantum) in self.nodes.iter_mut().zip(fit_weights(&quanta)).zip(&quanta) {
            node.claim = Claim::new(weight, node.claim.cap());
            self.tree.add(None, node.claim).expect(FITS);
            if can_be_given {
                node.settings = node.settings.clone().weight(weight).quantum(*quantum as u32);
            }
        }
    }

    /// How many nodes there are.
    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    /// What the discipline shares by, for each node, unless some have a parent.
    pub fn flat_claims(&self) -> Option<Vec<Claim>> {
        let cap = |node: &Node| node.claim.cap().filter(|_| self.discipline.honours_caps());
        self.nodes
            .iter()
            .map(|node| node.parent.is_none().then(|| Claim::new(node.claim.weight(), cap(node))))
            .collect()
    }

    /// A class's number in the [`bounds`](Self::bounds), unless the discipline leaves it out.
    pub fn node(&self, class: usize) -> Option<usize> {
        self.node_of[class]
    }

    /// The class with that number, which is also the index of its [`ClassId`].
    pub fn class(&self, node: usize) -> usize {
        self.nodes[node].class
    }

    /// The discipline's promises, by node.
    pub fn bounds(&self) -> Bounds {
        if self.discipline.supports_trees() {
            return Bounds::new(&self.link, &self.tree).expect(FITS);
        }
        let classes: Vec<_> = self.nodes.iter().map(|node| node.settings.clone()).collect();
        Bounds::for_classes(&self.link, &classes).expect(FITS)
    }

    /// What each class gets when the leaves for which `is_busy` holds are busy. A limit names a node.
    pub fn allocate(&self, policy: &Policy, is_busy: impl Fn(usize) -> bool) -> Vec<Option<Share>> {
        let shares = self.tree.allocate(policy.link.rate, |node| is_busy(self.class(node)));
        self.node_of.iter().map(|node| node.and_then(|node| shares[node])).collect()
    }

    /// A scheduler with these classes, and each class's id in it.
    pub fn scheduler<T>(&self) -> (Scheduler<T>, Vec<Option<ClassId>>) {
        let (mut scheduler, mut ids) = (Scheduler::new(self.link.clone()), vec![None; self.node_of.len()]);
        for node in &self.nodes {
            let class = node.settings.clone().parent(node.parent.and_then(|parent| ids[self.class(parent)]));
            ids[node.class] = Some(scheduler.add_class(class).expect(FITS));
        }
        (scheduler, ids)
    }
}

/// The [`Plan::warnings`] that a plan would have, without the cost of making it.
///
/// One for each kind of thing that the discipline cannot honour, at the first class that has it.
pub fn shortfalls(policy: &Policy, discipline: Discipline) -> Vec<Diagnostic> {
    let warn_with = |applies: &dyn Fn(&crate::Class) -> bool, cause: &str, cure: &str| {
        let mut classes = policy.classes.iter().filter(|class| class.line.is_some() && applies(class));
        let first = classes.next()?;
        let others = match classes.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let cause = format!("{discipline} {cause} (class {}{others})", quoted(&first.name));
        Some(Fault::new(cause, cure).at(&policy.file, first.line))
    };
    let warn = |applies: &dyn Fn(&crate::Class) -> bool, cause: &str| {
        warn_with(applies, cause, "the discipline wf2q-m+ honours this")
    };
    let levels = policy.link.levels.filter(|_| discipline != Discipline::Pdrr).map(|(_, line)| {
        let cause = format!("{discipline} has no priority queues, so it ignores `levels`");
        Fault::new(cause, "the discipline pdrr honours this").at(&policy.file, line)
    });
    let (weights, caps, trees) =
        (discipline.honours_weights(), discipline.honours_caps(), discipline.supports_trees());
    let warnings = [
        warn(&|class| !weights && class.weight != 1.0, "ignores `weight`, except in dividing buffers"),
        warn(
            &|class| !caps && class.cap.is_some(),
            if policy.classes.iter().all(|class| class.is_leaf()) {
                "has no caps, so it ignores `max`"
            } else {
                "has no caps, so it ignores `max`, except in the guaranteed rates that it takes for weights"
            },
        ),
        warn(
            &|class| !trees && !class.is_leaf(),
            "is flat, so it takes the tree as its leaves, weighted by their guaranteed rates",
        ),
        warn(
            &|class| caps && !trees && !class.is_leaf() && class.cap.is_some(),
            "applies a parent's `max` to each leaf below it, not to their sum",
        ),
        warn_with(
            &|class| !discipline.has_quanta() && class.quantum.is_some(),
            "has no rounds, so it ignores `quantum`",
            "the disciplines drr and pdrr honour this",
        ),
        levels,
    ];
    warnings.into_iter().flatten().collect()
}
