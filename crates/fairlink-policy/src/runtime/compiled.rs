//! A policy fitted to one discipline: the classes that the scheduler is really given.

use fairlink::allocation::{Claim, Share, Tree};
use fairlink::{Bounds, Discipline, Link, Priority, Weight};

use super::unsupported::oversold;
use crate::{Policy, unsupported_features};
use fairlink_text::{Diagnostic, units};

pub(crate) const FITS: &str = "a policy is within the library's limits, and its plan suits its discipline";

struct Node {
    class: usize,
    /// An index into the nodes.
    parent: Option<usize>,
    claim: Claim,
    /// All but its parent.
    settings: fairlink::Class,
    hosts: Option<Box<Hosts>>,
}

/// The classes that a node has on demand.
struct Hosts {
    template: fairlink::Class,
    limit: usize,
    /// The number of one of them in the tree. The next stands for all the others.
    number: usize,
}

/// The classes as a scheduler has them, which it calls *nodes* here. They are numbered with
/// parents first, and a discipline without trees has only the leaves.
pub struct CompiledPolicy {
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

impl CompiledPolicy {
    /// Fits the policy to a discipline.
    pub fn new(policy: &Policy, discipline: Discipline) -> Self {
        let mut compiled = Self::fit(policy, discipline);
        compiled.grow_tree(policy, |_| u32::MAX);
        compiled.warnings.extend(oversold(policy, &compiled));
        compiled
    }

    /// Has [`allocate`](Self::allocate) take so many hosts to be busy in each class per host, given its
    /// limit. Otherwise there are more than that.
    #[must_use]
    pub fn with_hosts(mut self, policy: &Policy, busy: impl Fn(u32) -> u32) -> Self {
        self.grow_tree(policy, busy);
        self
    }

    /// Gives the link settings that no policy has.
    #[must_use]
    pub fn with_link(self, change: impl FnOnce(Link) -> Link) -> Self {
        Self { link: change(self.link), ..self }
    }

    /// All but the tree.
    fn fit(policy: &Policy, discipline: Discipline) -> Self {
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

        // By weights and caps alone.
        let (mut tree, mut numbers) = (Tree::new(), vec![0; policy.classes.len()]);
        for (class, parent, claim) in outline() {
            numbers[class] = tree.add(parent.map(|parent| numbers[parent]), claim).expect(FITS);
        }
        let bounds = Bounds::new(&Link::new(policy.link.rate), &tree).expect(FITS);
        let leaves: Vec<usize> =
            (0..policy.classes.len()).filter(|&class| policy.classes[class].is_leaf()).collect();
        let guaranteed = |&leaf: &usize| bounds.guaranteed_rate(numbers[leaf]);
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
        let (mut nodes, mut node_of) = (Vec::new(), vec![None; policy.classes.len()]);
        for (class, parent, claim) in classes {
            let (own, parent) = (&policy.classes[class], parent.and_then(|parent| node_of[parent]));
            let queue = fairlink::Class::new().buffer(own.buffer).max_size(own.max_packet);
            let queue = queue.flow_queues(own.flow_queues.filter(|_| discipline.supports_flow_queues()));
            let hosts = own.per_host.filter(|_| discipline.supports_trees()).map(|each| {
                let template = queue.clone().cap(each.cap).burst(each.burst);
                Box::new(Hosts { template, limit: each.limit as usize, number: 0 })
            });
            let mut settings = queue.weight(claim.weight()).cap(claim.cap()).quantum(own.quantum);
            if discipline.honours_floors() {
                settings = settings.floor(own.floor).priority(own.priority).burst(own.burst);
            }
            node_of[class] = Some(nodes.len());
            nodes.push(Node { class, parent, claim, settings, hosts });
        }
        let link = Link::new(policy.link.rate).discipline(discipline);
        let link = link.max_size(policy.link.max_packet).total_buffer(policy.link.total_buffer);
        let link = link.levels(policy.link.levels.map(|(levels, _)| levels));
        let mut compiled = Self {
            discipline,
            warnings: unsupported_features(policy, discipline),
            link,
            nodes,
            node_of,
            tree: Tree::new(),
        };
        let has_own_quantum = |class: &crate::Class| class.quantum.is_some() || class.line.is_none();
        if discipline.has_quanta() && policy.classes.iter().any(has_own_quantum) {
            compiled.share_by_quanta(policy);
        }
        compiled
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
        for ((node, weight), quantum) in self.nodes.iter_mut().zip(fit_weights(&quanta)).zip(&quanta) {
            node.claim = Claim::new(weight, node.claim.cap());
            if can_be_given {
                node.settings = node.settings.clone().weight(weight).quantum(*quantum as u32);
            }
        }
    }

    /// Hosts come after all nodes.
    fn grow_tree(&mut self, policy: &Policy, busy: impl Fn(u32) -> u32) {
        self.tree = Tree::new();
        for node in &self.nodes {
            self.tree.add_class(node.parent, node.settings.clone().weight(node.claim.weight())).expect(FITS);
        }
        for (parent, node) in self.nodes.iter_mut().enumerate() {
            let Some((hosts, each)) = node.hosts.as_mut().zip(policy.classes[node.class].per_host) else {
                continue;
            };
            hosts.number = self.tree.add_class(Some(parent), hosts.template.clone()).expect(FITS);
            let others = busy(each.limit).saturating_sub(1).min(each.limit);
            if let Ok(weight) = Weight::new(others.into()) {
                let cap = each.cap.and_then(|cap| units::sum(std::iter::repeat_n(cap, others as usize)));
                self.tree.add(Some(parent), Claim::new(weight, cap)).expect(FITS);
            }
        }
    }

    /// How many nodes there are.
    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    /// What the discipline shares by, for each node, unless it goes by more than weights and caps.
    pub fn flat_claims(&self, policy: &Policy) -> Option<Vec<Claim>> {
        let is_flat = |node: &Node| {
            let class = &policy.classes[node.class];
            let banded = class.floor.is_some() || class.priority != Priority::NORMAL;
            node.parent.is_none() && node.hosts.is_none() && !(banded && self.discipline.honours_floors())
        };
        let cap = |node: &Node| node.claim.cap().filter(|_| self.discipline.honours_caps());
        self.nodes
            .iter()
            .map(|node| is_flat(node).then(|| Claim::new(node.claim.weight(), cap(node))))
            .collect()
    }

    /// A class's number in the [`bounds`](Self::bounds), unless the discipline leaves it out.
    pub fn node(&self, class: usize) -> Option<usize> {
        self.node_of[class]
    }

    /// The number in the bounds of one of a class's hosts, if the discipline gives it any.
    pub fn host_node(&self, class: usize) -> Option<usize> {
        Some(self.nodes[self.node(class)?].hosts.as_ref()?.number)
    }

    /// The class with that number, which is not a host's.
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
        let with_hosts: Vec<_> =
            self.nodes.iter().filter_map(|node| Some((node.hosts.as_ref()?.number, node))).collect();
        let owner = |number: usize| match self.nodes.get(number) {
            Some(node) => node,
            None => with_hosts[with_hosts.partition_point(|&(first, _)| first <= number) - 1].1,
        };
        let shares = self.tree.allocate(policy.link.rate, |number| is_busy(owner(number).class));
        self.node_of.iter().map(|node| node.and_then(|node| shares[node])).collect()
    }

    pub(crate) fn link(&self) -> Link {
        self.link.clone()
    }

    /// A node's parent, as a class; its other settings; and those of its hosts, with their limit.
    pub(crate) fn settings(
        &self,
        node: usize,
    ) -> (Option<usize>, &fairlink::Class, Option<(&fairlink::Class, usize)>) {
        let Node { parent, settings, hosts, .. } = &self.nodes[node];
        (parent.map(|parent| self.class(parent)), settings, hosts.as_ref().map(|it| (&it.template, it.limit)))
    }
}
