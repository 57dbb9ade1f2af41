//! How far behind its rate a class may be at any one time, and still get that rate in the long run.

use fairlink::{Bounds, Rate};
use fairlink_policy::{CompiledPolicy, Policy};

/// By how many bytes classes may be behind their rates at any one time.
pub(super) struct Allowances {
    /// By class, behind its guaranteed rate. For a class per host it is each host's.
    pub lags: Vec<f64>,
    /// By class, what the caps and floors in and below it may together send beyond their rates.
    pub bursts: Vec<f64>,
}

/// Works out how many bytes each class may be behind a rate that it gets in the long run.
///
/// A set of siblings can be behind by what their parent is, by three packets for each of them, and by all that their
/// caps and floors let them send at once. Each bears its part of that, and four packets of its own.
pub(super) struct Lags<'a> {
    pub policy: &'a Policy,
    pub compiled: &'a CompiledPolicy,
    pub bounds: &'a Bounds,
    /// L and n.
    pub largest_packet: f64,
    pub busy_leaves: usize,
}

impl Lags<'_> {
    pub fn allowances(&self) -> Allowances {
        let classes = &self.policy.classes;
        let outline = self.policy.outline();
        let mut bursts = vec![0.0; classes.len()];
        for &(index, depth) in outline.iter().rev() {
            let below: f64 = classes[index].children.iter().map(|&child| bursts[child]).sum();
            bursts[index] = below + self.own_bursts(index, depth);
        }

        let mut lags = vec![0.0; classes.len()];
        self.share_out(0.0, &self.policy.top(), &bursts, &mut lags);
        for (index, _) in outline {
            self.share_out(lags[index], &classes[index].children, &bursts, &mut lags);
            if let Some(host) = self.compiled.host_node(index) {
                lags[index] += self.cap_burst(Some(host)) + 7.0 * self.largest_packet;
            }
        }
        Allowances { lags, bursts }
    }

    fn cap_burst(&self, node: Option<usize>) -> f64 {
        node.and_then(|node| self.bounds.burst(node, self.busy_leaves)).unwrap_or(0) as f64
    }

    /// By how much a class's cap, its floor and its hosts' caps can together be exceeded.
    fn own_bursts(&self, index: usize, depth: usize) -> f64 {
        let class = &self.policy.classes[index];
        let hosts = class.per_host.map_or(0.0, |per_host| f64::from(per_host.limit) + 1.0);
        let floor_packets = class.floor.map_or(0.0, |floor| {
            let part = floor.as_per_second() / self.policy.link.rate.as_per_second();
            3.0 * depth as f64 + part * (self.busy_leaves + 1) as f64
        });
        let caps = self.cap_burst(self.compiled.node(index))
            + hosts * self.cap_burst(self.compiled.host_node(index));
        caps + floor_packets * self.largest_packet
    }

    fn share_out(&self, parent_lag: f64, siblings: &[usize], bursts: &[f64], lags: &mut [f64]) {
        let classes = &self.policy.classes;
        let floor = |index: usize| classes[index].floor.map_or(0.0, Rate::as_per_second);
        let priority = |index: usize| usize::from(classes[index].priority.get());
        let mut lag = parent_lag;
        let mut floors = 0.0;
        let mut weights = [0.0; 8];
        for &index in siblings {
            lag += 3.0 * self.largest_packet + bursts[index];
            floors += floor(index);
            weights[priority(index)] += classes[index].weight;
        }
        for &index in siblings {
            let by_floor = if floors > 0.0 { floor(index) / floors } else { 0.0 };
            let part = by_floor + classes[index].weight / weights[priority(index)];
            lags[index] = part.min(1.0) * lag + 4.0 * self.largest_packet;
        }
    }
}
