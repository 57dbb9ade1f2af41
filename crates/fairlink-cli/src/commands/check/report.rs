//! What `check` finds. The names of the fields are the keys of its JSON.

use std::cmp::Reverse;
use std::time::Duration;

use fairlink::{Bounds, Priority, Rate};
use fairlink_policy::{AtRisk, CompiledPolicy, Policy, Stream, classes_at_risk};
use serde::Serialize;

#[derive(Serialize)]
pub struct Report<'a> {
    /// The direction, in a policy that has them.
    pub stream: Option<Stream>,
    pub discipline: &'a str,
    pub link_bps: f64,
    pub max_packet: u32,
    pub levels: Option<u32>,
    pub classes: Vec<Class<'a>>,
}

/// A class as the discipline treats it: a setting that the discipline ignores is left out.
#[derive(Default, Serialize)]
pub struct Class<'a> {
    pub name: &'a str,
    pub parent: Option<&'a str>,
    pub leaf: bool,
    /// Whether it, or a class above it, is suspended.
    pub suspended: bool,
    pub weight: f64,
    pub floor_bps: Option<f64>,
    pub priority: u8,
    pub queue: Option<Queue>,
    pub guaranteed_bps: Option<f64>,
    /// For a class with `per`, the most hosts that it may have. The fields below then describe one host.
    pub max_hosts: Option<u32>,
    pub host_guaranteed_bps: Option<f64>,
    pub reserved_bps: Option<f64>,
    /// The least of its own cap and its ancestors' caps.
    pub cap_bps: Option<f64>,
    /// The class that sets `cap_bps`.
    pub cap_from: Option<&'a str>,
    /// The most that it can send in excess of its own cap, with every leaf busy.
    pub cap_burst_bytes: Option<u64>,
    pub arrival_burst_bytes: Option<u64>,
    pub lateness_bound_s: Option<f64>,
    pub delay_bound_s: Option<f64>,
    pub quantum_bytes: Option<f64>,
    pub latency_bound_s: Option<f64>,
    pub backlog_latency_bound_s: Option<f64>,
    /// The fairness bound against the other leaf for which it is greatest.
    pub fairness_bound_s: Option<f64>,
    pub fair_index_s: Option<f64>,
    pub at_risk: Option<Risk>,
}

/// A capped class may get less than its share.
#[derive(Clone, Copy, Serialize)]
pub struct Risk {
    /// What `allocate` gives it.
    pub share_bps: f64,
    /// The `burst` that cures it.
    pub burst_bytes: u64,
}

/// How a leaf orders its own packets.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(into = "&str")]
pub enum Queue {
    Fifo,
    FqCodel,
}

impl From<Queue> for &str {
    fn from(queue: Queue) -> Self {
        match queue {
            Queue::Fifo => "fifo",
            Queue::FqCodel => "fq-codel",
        }
    }
}

impl<'a> Report<'a> {
    pub fn new(policy: &'a Policy, compiled: &CompiledPolicy) -> Self {
        let analysis = Analysis::new(policy, compiled);
        Self {
            stream: policy.link.stream,
            discipline: compiled.discipline.name(),
            link_bps: policy.link.rate.as_bits_per_second(),
            max_packet: policy.link.max_packet,
            levels: analysis.bounds.levels(),
            classes: (0..policy.classes.len()).map(|index| analysis.describe(index)).collect(),
        }
    }
}

/// What is worked out once for the whole policy, and used to describe each class.
struct Analysis<'a, 'c> {
    policy: &'a Policy,
    compiled: &'c CompiledPolicy,
    bounds: Bounds,
    /// The most leaves that can be busy at once, counting every host of a class with `per`.
    max_leaves: usize,
    /// The nodes, from the loosest fairness bound to the tightest.
    by_fairness: Vec<usize>,
    /// By class.
    at_risk: Vec<Option<AtRisk>>,
}

/// The cap that binds a class, and the index of the class that sets it.
#[derive(Clone, Copy)]
struct Cap {
    rate: Rate,
    owner: usize,
}

impl<'a, 'c> Analysis<'a, 'c> {
    fn new(policy: &'a Policy, compiled: &'c CompiledPolicy) -> Self {
        let bounds = compiled.bounds();
        let mut by_fairness: Vec<usize> = (0..compiled.nodes()).collect();
        by_fairness.sort_by_cached_key(|&node| bounds.fairness(node, node).map(Reverse));
        let leaves = policy.classes.iter().filter(|class| class.is_leaf());
        let max_leaves =
            leaves.map(|leaf| 1 + leaf.per_host.map_or(0, |per_host| per_host.limit as usize)).sum();
        Self { policy, compiled, bounds, max_leaves, by_fairness, at_risk: classes_at_risk(policy, compiled) }
    }

    fn describe(&self, index: usize) -> Class<'a> {
        let class = &self.policy.classes[index];
        let discipline = self.compiled.discipline;
        let own_node = self.compiled.node(index);
        let host_node = self.compiled.host_node(index);
        let mut described = Class {
            name: &class.name,
            parent: class.parent.map(|parent| self.policy.classes[parent].name.as_str()),
            leaf: class.is_leaf(),
            suspended: self.policy.suspended_by(index).is_some(),
            weight: class.weight,
            priority: Priority::NORMAL.get(),
            guaranteed_bps: own_node.and_then(|node| self.guaranteed_bps(node)),
            at_risk: self.at_risk[index]
                .map(|risk| Risk { share_bps: risk.share.as_bits_per_second(), burst_bytes: risk.burst }),
            ..Class::default()
        };
        if discipline.honours_floors() {
            described.floor_bps = class.floor.map(Rate::as_bits_per_second);
            described.priority = class.priority.get();
        }
        if let Some(host_node) = host_node {
            described.max_hosts = class.per_host.map(|per_host| per_host.limit);
            described.host_guaranteed_bps = self.guaranteed_bps(host_node);
        }
        let arrival_burst = class.arrival_burst.unwrap_or(class.max_packet.into());
        if class.is_leaf() {
            let has_flow_queues = discipline.supports_flow_queues() && class.flow_queues.is_some();
            described.queue = Some(if has_flow_queues { Queue::FqCodel } else { Queue::Fifo });
            described.arrival_burst_bytes = Some(arrival_burst);
        }

        // A flat discipline has no node for an inner class.
        let Some(node) = host_node.or(own_node) else { return described };
        described.reserved_bps = self.bounds.reserved_rate(node).map(Rate::as_bits_per_second);
        described.cap_burst_bytes = self.bounds.burst(node, self.max_leaves);
        described.quantum_bytes = self.bounds.quantum(node);
        if let Some(cap) = self.least_cap(index) {
            described.cap_bps = Some(cap.rate.as_bits_per_second());
            described.cap_from = Some(&self.policy.classes[cap.owner].name);
        }
        if class.is_leaf() {
            let seconds = |bound: Option<Duration>| bound.map(|time| time.as_secs_f64());
            described.lateness_bound_s = seconds(self.bounds.lateness(node));
            described.delay_bound_s = seconds(self.delay_bound(node, arrival_burst, class.regulate));
            described.latency_bound_s = seconds(self.bounds.latency(node));
            described.backlog_latency_bound_s = seconds(self.bounds.backlog_latency(node));
            described.fairness_bound_s = seconds(self.fairness_bound(node));
            described.fair_index_s = seconds(self.bounds.fair_index(node));
        }
        described
    }

    /// A node's guaranteed rate, which may be zero. `None` if the discipline guarantees nothing to anyone.
    fn guaranteed_bps(&self, node: usize) -> Option<f64> {
        if !self.compiled.discipline.honours_weights() {
            return None;
        }
        Some(self.bounds.guaranteed_rate(node).map_or(0.0, Rate::as_bits_per_second))
    }

    /// The least of a class's cap, its hosts' and its ancestors'. Of equal caps, the nearest is taken.
    fn least_cap(&self, index: usize) -> Option<Cap> {
        if !self.compiled.discipline.honours_caps() {
            return None;
        }
        let mut caps = Vec::new();
        if self.compiled.host_node(index).is_some()
            && let Some(rate) = self.policy.classes[index].per_host.and_then(|per_host| per_host.cap)
        {
            caps.push(Cap { rate, owner: index });
        }
        for owner in self.policy.path(index) {
            if let Some(rate) = self.policy.classes[owner].cap {
                caps.push(Cap { rate, owner });
            }
        }
        caps.into_iter().min_by_key(|cap| cap.rate)
    }

    /// A leaf's delay bound. A regulator and the scheduler in series act as one server of the lesser rate.
    fn delay_bound(&self, node: usize, arrival_burst: u64, regulator: Option<Rate>) -> Option<Duration> {
        // There is no bound with a regulator where the scheduler gives none without.
        self.bounds.delay(node, arrival_burst)?;
        let reserved = self.bounds.reserved_rate(node)?;
        let rate = regulator.map_or(reserved, |regulator| regulator.min(reserved));
        Some(rate.time_for(arrival_burst) + self.bounds.lateness(node)?)
    }

    /// A leaf's fairness bound against the other leaf for which it is greatest.
    fn fairness_bound(&self, node: usize) -> Option<Duration> {
        let other = self.by_fairness.iter().find(|&&other| other != node)?;
        self.bounds.fairness(node, *other)
    }
}
