//! A policy compiled for one discipline: the classes that the scheduler is really given.

use fairlink::allocation::{Claim, Share, Tree};
use fairlink::{Bounds, Discipline, Link, Priority, Weight};
use fairlink_text::{Diagnostic, units};

use super::settings::{ClassSettings, scale_weights, sibling_weights};
use super::warnings::{Warning, oversold_floors, unsupported};
use crate::{Class, Policy};

/// Why the library cannot refuse a class of a compiled policy.
pub(super) const WITHIN_LIMITS: &str = "a policy is within the library's limits, and suits its discipline";

/// One of the scheduler's classes.
struct Node {
    /// The policy's class that it stands for.
    class: usize,
    /// An index into the nodes.
    parent: Option<usize>,
    claim: Claim,
    settings: ClassSettings,
}

/// Where a class per host has its hosts in the allocation tree.
struct HostNode {
    /// The node of the class itself.
    owner: usize,
    /// The number of one of its hosts. The next number stands for all the others together.
    first_host: usize,
}

/// A policy's classes as one discipline's scheduler has them.
///
/// A *class* is an index into the policy, and a *node* is the number of a class in the scheduler and in
/// the [`Bounds`]. Parents come before their children there, and a discipline without trees has nodes
/// only for the leaves.
pub struct CompiledPolicy {
    /// The discipline that it was compiled for.
    pub discipline: Discipline,
    /// Warnings about settings that will not have their full effect.
    pub warnings: Vec<Diagnostic>,
    /// The warnings, before they were worded for this discipline.
    unworded_warnings: Vec<Warning>,
    link: Link,
    nodes: Vec<Node>,
    node_of_class: Vec<Option<usize>>,
    /// The nodes, and after them the hosts.
    tree: Tree,
    /// In the order of their owners.
    host_nodes: Vec<HostNode>,
}

impl CompiledPolicy {
    /// Compiles the policy for a discipline.
    pub fn new(policy: &Policy, discipline: Discipline) -> Self {
        // A policy's range is checked as a whole, and a reload has the old classes and the new ones at once.
        let link = Link::new(policy.link.rate)
            .discipline(discipline)
            .check_range(false)
            .max_size(policy.link.max_packet)
            .total_buffer(policy.link.total_buffer)
            .levels(policy.link.levels.map(|(levels, _line)| levels));
        let mut compiled = Self {
            discipline,
            warnings: Vec::new(),
            unworded_warnings: unsupported(policy, discipline),
            link,
            nodes: Vec::with_capacity(policy.classes.len()),
            node_of_class: vec![None; policy.classes.len()],
            tree: Tree::new(),
            host_nodes: Vec::new(),
        };
        if discipline.supports_trees() || policy.classes.iter().all(Class::is_leaf) {
            compiled.add_all_classes(policy);
        } else {
            compiled.add_leaves_only(policy);
        }
        let has_own_quantum = |class: &Class| class.quantum.is_some() || class.line.is_none();
        if discipline.has_quanta() && policy.classes.iter().any(has_own_quantum) {
            compiled.share_by_quanta(policy);
        }
        compiled.build_tree(policy, |_| u32::MAX);
        if discipline.honours_floors() && policy.classes.iter().any(|class| class.floor.is_some()) {
            let bounds = compiled.bounds();
            let oversold = oversold_floors(policy, |class| bounds.guaranteed_rate(compiled.node(class)?));
            compiled.unworded_warnings.extend(oversold.map(Warning::Oversold));
        }
        compiled.warnings = Self::merged_warnings([&compiled]);
        compiled
    }

    /// The warnings of one policy compiled for several disciplines. Those that differ only in the
    /// discipline become one.
    pub fn merged_warnings<'a>(variants: impl IntoIterator<Item = &'a Self>) -> Vec<Diagnostic> {
        let mut merged: Vec<(&Warning, Vec<Discipline>)> = Vec::new();
        for variant in variants {
            for warning in &variant.unworded_warnings {
                match merged.iter_mut().find(|(earlier, _)| *earlier == warning) {
                    Some((_, disciplines)) => disciplines.push(variant.discipline),
                    None => merged.push((warning, vec![variant.discipline])),
                }
            }
        }
        merged.iter().map(|(warning, disciplines)| warning.for_disciplines(disciplines)).collect()
    }

    /// Sets how many hosts [`allocate`](Self::allocate) takes to be busy in each class per host, given the
    /// class's limit on hosts. By default there are more than the limit.
    #[must_use]
    pub fn with_hosts(mut self, policy: &Policy, busy: impl Fn(u32) -> u32) -> Self {
        self.build_tree(policy, busy);
        self
    }

    /// Gives the link settings that no policy has.
    #[must_use]
    pub fn with_link(self, change: impl FnOnce(Link) -> Link) -> Self {
        Self { link: change(self.link), ..self }
    }

    fn add_all_classes(&mut self, policy: &Policy) {
        let weights = sibling_weights(policy);
        for (class, _) in policy.outline() {
            let written = &policy.classes[class];
            let parent = written.parent.and_then(|parent| self.node(parent));
            self.add_node(policy, class, parent, Claim::new(weights[class], written.cap));
        }
    }

    /// Flattens a tree. A leaf's weight is the rate that weights and caps guarantee it in the tree, and its
    /// cap is the least on its path.
    fn add_leaves_only(&mut self, policy: &Policy) {
        let weights = sibling_weights(policy);
        let mut tree = Tree::new();
        let mut numbers = vec![0; policy.classes.len()];
        for (class, _) in policy.outline() {
            let written = &policy.classes[class];
            let parent = written.parent.map(|parent| numbers[parent]);
            numbers[class] = tree.add(parent, Claim::new(weights[class], written.cap)).expect(WITHIN_LIMITS);
        }
        let bounds = Bounds::new(&Link::new(policy.link.rate), &tree).expect(WITHIN_LIMITS);

        let leaves: Vec<usize> =
            (0..policy.classes.len()).filter(|&class| policy.classes[class].is_leaf()).collect();
        let rates: Vec<f64> = leaves
            .iter()
            .filter_map(|&leaf| bounds.guaranteed_rate(numbers[leaf]))
            .map(|rate| rate.as_per_second())
            .collect();
        for (leaf, weight) in leaves.into_iter().zip(scale_weights(&rates)) {
            let cap = policy.path(leaf).filter_map(|class| policy.classes[class].cap).min();
            self.add_node(policy, leaf, None, Claim::new(weight, cap));
        }
    }

    fn add_node(&mut self, policy: &Policy, class: usize, parent: Option<usize>, claim: Claim) {
        let settings = ClassSettings::new(&policy.classes[class], claim, self.discipline);
        self.node_of_class[class] = Some(self.nodes.len());
        self.nodes.push(Node { class, parent, claim, settings });
    }

    /// Where not all quanta follow the weights, the weights follow the quanta, and so do the buffers.
    ///
    /// A `default` class that was not declared gets a hundredth of the others' quanta. If quanta followed
    /// the weights, its small weight would make all of theirs, and their delays, many times as large.
    fn share_by_quanta(&mut self, policy: &Policy) {
        let declared: Vec<fairlink::Class> = self
            .nodes
            .iter()
            .filter(|node| policy.classes[node.class].line.is_some())
            .map(|node| node.settings.class.clone())
            .collect();
        let bounds = Bounds::for_classes(&self.link, &declared).expect(WITHIN_LIMITS);
        let mut quanta: Vec<f64> =
            (0..declared.len()).filter_map(|node| Some(bounds.quantum(node)?.round())).collect();
        let default_quantum = (quanta.iter().sum::<f64>() / 100.0).floor().max(1.0);
        quanta.resize(self.nodes(), default_quantum);

        // Quanta that are too large to be given go on coming from the weights as they were written.
        let can_be_given = quanta.iter().all(|&quantum| quantum <= u32::MAX.into());
        if can_be_given {
            self.link = self.link.clone().levels(bounds.levels());
        }
        let weights = scale_weights(&quanta);
        for (index, node) in self.nodes.iter_mut().enumerate() {
            node.claim = Claim::new(weights[index], node.claim.cap());
            if can_be_given {
                let class = node.settings.class.clone();
                node.settings.class = class.weight(weights[index]).quantum(quanta[index] as u32);
            }
        }
    }

    fn build_tree(&mut self, policy: &Policy, busy_hosts: impl Fn(u32) -> u32) {
        self.tree = Tree::new();
        self.host_nodes.clear();
        for node in &self.nodes {
            let settings = node.settings.class.clone().weight(node.claim.weight());
            self.tree.add_class(node.parent, settings).expect(WITHIN_LIMITS);
        }
        for (owner, node) in self.nodes.iter().enumerate() {
            let Some(hosts) = &node.settings.hosts else { continue };
            let first_host = self.tree.add_class(Some(owner), hosts.template.clone()).expect(WITHIN_LIMITS);
            self.host_nodes.push(HostNode { owner, first_host });

            let others = busy_hosts(hosts.limit).saturating_sub(1).min(hosts.limit);
            if let Ok(weight) = Weight::new(others.into()) {
                let host_cap = policy.classes[node.class].per_host.as_ref().and_then(|per_host| per_host.cap);
                let cap = host_cap.and_then(|cap| units::sum(std::iter::repeat_n(cap, others as usize)));
                self.tree.add(Some(owner), Claim::new(weight, cap)).expect(WITHIN_LIMITS);
            }
        }
    }

    /// How many nodes there are.
    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    /// Each node's weight and cap, if those are all that the discipline shares by. `None` for a tree, or
    /// with floors or priorities.
    pub fn flat_claims(&self, policy: &Policy) -> Option<Vec<Claim>> {
        let mut claims = Vec::new();
        for node in &self.nodes {
            let class = &policy.classes[node.class];
            let has_band = class.floor.is_some() || class.priority != Priority::NORMAL;
            let is_in_tree = node.parent.is_some() || node.settings.hosts.is_some();
            if is_in_tree || has_band && self.discipline.honours_floors() {
                return None;
            }
            let cap = if self.discipline.honours_caps() { node.claim.cap() } else { None };
            claims.push(Claim::new(node.claim.weight(), cap));
        }
        Some(claims)
    }

    /// A class's node, unless the discipline leaves the class out.
    pub fn node(&self, class: usize) -> Option<usize> {
        self.node_of_class[class]
    }

    /// The number in the [`bounds`](Self::bounds) of one of a class's hosts, if the discipline gives it any.
    pub fn host_node(&self, class: usize) -> Option<usize> {
        let at = self.host_nodes.binary_search_by_key(&self.node(class)?, |hosts| hosts.owner).ok()?;
        Some(self.host_nodes[at].first_host)
    }

    /// The class that a node stands for. The node may not be a host's.
    pub fn class(&self, node: usize) -> usize {
        self.nodes[node].class
    }

    /// The discipline's promises, by node.
    pub fn bounds(&self) -> Bounds {
        if self.discipline.supports_trees() {
            return Bounds::new(&self.link, &self.tree).expect(WITHIN_LIMITS);
        }
        let classes: Vec<_> = self.nodes.iter().map(|node| node.settings.class.clone()).collect();
        Bounds::for_classes(&self.link, &classes).expect(WITHIN_LIMITS)
    }

    /// What each class gets when the leaves for which `is_busy` holds are busy. A share's limit names a node.
    pub fn allocate(&self, policy: &Policy, is_busy: impl Fn(usize) -> bool) -> Vec<Option<Share>> {
        let shares = self.tree.allocate(policy.link.rate, |number| is_busy(self.class(self.owner(number))));
        self.node_of_class.iter().map(|node| node.and_then(|node| shares[node])).collect()
    }

    /// The node that has this number in the tree, or whose hosts have it.
    fn owner(&self, number: usize) -> usize {
        if number < self.nodes.len() {
            return number;
        }
        let after = self.host_nodes.partition_point(|hosts| hosts.first_host <= number);
        self.host_nodes[after - 1].owner
    }

    pub(super) fn link(&self) -> Link {
        self.link.clone()
    }

    pub(super) fn settings(&self, node: usize) -> &ClassSettings {
        &self.nodes[node].settings
    }
}
