//! Finding the capped classes that may get less than `allocate` gives them, and the `burst` that cures that.
//!
//! Beyond its guaranteed rate, a capped class gets its share only if its cap can make up for each wait. It waits
//! longest when siblings that are held by their own caps or floors are released together, and little of the parent's
//! rate is left to serve them. This estimates that wait, and holds it against what the cap makes up for. Sizes are
//! bytes, and times are seconds.

use fairlink::allocation::{Limit, Share};
use fairlink::{Bounds, Rate};

use super::CompiledPolicy;
use crate::Policy;

/// A share that is within this factor of the guaranteed rate is not worth a warning.
const MARGIN: f64 = 1.005;

/// A cure is a whole number of these.
const BURST_STEP: f64 = 1000.0;

/// A capped class that may get less than its share.
#[derive(Clone, Copy, Debug)]
pub struct AtRisk {
    /// What `allocate` gives it.
    pub share: Rate,
    /// A `burst` with which it makes up for its waits.
    pub burst: u64,
}

/// For each class, whether it is at risk while all leaves are busy, or while all those under a cap are.
pub fn classes_at_risk(policy: &Policy, compiled: &CompiledPolicy) -> Vec<Option<AtRisk>> {
    let mut at_risk: Vec<Option<AtRisk>> = vec![None; policy.classes.len()];
    if !compiled.discipline.supports_trees() {
        return at_risk;
    }
    let bounds = compiled.bounds();
    let is_under_cap = |leaf: usize| policy.path(leaf).any(|class| policy.classes[class].cap.is_some());
    for shares in [compiled.allocate(policy, |_| true), compiled.allocate(policy, is_under_cap)] {
        let load = Load::new(policy, compiled, shares);
        let waits = load.waits();
        for (class, worst) in at_risk.iter_mut().enumerate() {
            let found = load.judge(class, waits[class], &bounds);
            *worst = found.into_iter().chain(*worst).max_by_key(|risk| risk.burst);
        }
    }
    at_risk
}

/// What caps and floors release: the packets that can come before a class's, whatever its weight.
#[derive(Clone, Copy, Default)]
struct Paced {
    rate: f64,
    /// How many caps and floors there are.
    sources: f64,
    /// The sum of their `burst`s.
    bursts: f64,
}

impl Paced {
    fn add(&mut self, other: Self) {
        self.rate += other.rate;
        self.sources += other.sources;
        self.bursts += other.bursts;
    }
}

/// How a class, or the link, is served once it is ready.
#[derive(Clone, Copy, Default)]
struct Wait {
    /// The longest that it is likely to wait for its first packet.
    time: f64,
    /// The rate at which it can then be served.
    rate: f64,
}

/// One set of busy leaves.
struct Load<'a> {
    policy: &'a Policy,
    compiled: &'a CompiledPolicy,
    shares: Vec<Option<Share>>,
    /// By class, if it is held by its own cap or by those below it. Its rate is all that it gets.
    paced: Vec<Option<Paced>>,
    busy_leaves: usize,
    /// L.
    packet: f64,
}

impl<'a> Load<'a> {
    fn new(policy: &'a Policy, compiled: &'a CompiledPolicy, shares: Vec<Option<Share>>) -> Self {
        let mut paced: Vec<Option<Paced>> = vec![None; shares.len()];
        let mut busy_leaves = 0;
        for (index, _) in policy.outline().into_iter().rev() {
            let Some(share) = shares[index] else { continue };
            let class = &policy.classes[index];
            let rate = share.rate.as_per_second();
            busy_leaves += usize::from(class.is_leaf());
            if Some(share.rate) == class.cap {
                paced[index] = Some(Paced { rate, sources: 1.0, bursts: class.burst.unwrap_or(0) as f64 });
            } else if share.limit == Limit::Descendants {
                let mut below = Paced::default();
                for child in class.children.iter().filter_map(|&child| paced[child]) {
                    below.add(child);
                }
                if let Some(hosts) = class.per_host {
                    below.sources = hosts.limit.into();
                    below.bursts = below.sources * hosts.burst.unwrap_or(0) as f64;
                }
                paced[index] = Some(Paced { rate, ..below });
            }
        }
        Self { policy, compiled, shares, paced, busy_leaves, packet: policy.link.max_packet.into() }
    }

    fn rate(&self, class: usize) -> f64 {
        self.shares[class].map_or(0.0, |share| share.rate.as_per_second())
    }

    /// Each busy class's wait.
    fn waits(&self) -> Vec<Wait> {
        let link_rate = self.policy.link.rate.as_per_second();
        let link = Wait { time: self.packet / link_rate, rate: link_rate };
        let mut waits = vec![Wait::default(); self.shares.len()];
        self.wait_among(link, &self.policy.top(), &mut waits);
        for (class, _) in self.policy.outline() {
            self.wait_among(waits[class], &self.policy.classes[class].children, &mut waits);
        }
        waits
    }

    /// Works out the waits of one parent's children.
    fn wait_among(&self, parent: Wait, children: &[usize], waits: &mut [Wait]) {
        let classes = &self.policy.classes;
        let busy = || children.iter().copied().filter(|&child| self.rate(child) > 0.0);
        let priority = |child: usize| usize::from(classes[child].priority.get());
        let floor =
            |child: usize| classes[child].floor.map_or(0.0, Rate::as_per_second).min(self.rate(child));

        let mut floors = Paced::default();
        let mut bands = [Paced::default(); 8];
        let mut weights = [0.0; 8];
        let mut unpaced_weights = [0.0; 8];
        for child in busy() {
            let weight = classes[child].weight;
            weights[priority(child)] += weight;
            if floor(child) > 0.0 {
                floors.add(Paced { rate: floor(child), sources: 1.0, bursts: 0.0 });
            }
            match self.paced[child] {
                Some(paced) if paced.rate > floor(child) => {
                    bands[priority(child)].add(Paced { rate: paced.rate - floor(child), ..paced });
                }
                Some(_) => {}
                None => unpaced_weights[priority(child)] += weight,
            }
        }

        for child in busy() {
            let band = priority(child);
            let weight = classes[child].weight;
            let mut earlier = floors;
            for &higher in &bands[..band] {
                earlier.add(higher);
            }
            // A burst in its own band is shared out by weight, and so keeps nobody waiting for longer.
            let mut ahead = earlier;
            ahead.add(Paced { bursts: 0.0, ..bands[band] });

            let is_paced = self.paced[child].is_some();
            let own_rate = if is_paced { self.rate(child) } else { floor(child) };
            let left = (parent.rate - ahead.rate + own_rate).max(self.rate(child));
            let rivals = unpaced_weights[band] + if is_paced { weight } else { 0.0 };
            let rate = (left * weight / rivals).max(self.rate(child));

            let mut time =
                (coinciding(ahead.sources) * self.packet + ahead.bursts) / left + self.packet / rate;
            if earlier.sources == 0.0 {
                time = time.min((weights[band] / weight + 1.0) * self.packet / parent.rate);
            }
            let cap = classes[child].cap.map_or(f64::INFINITY, Rate::as_per_second);
            waits[child] = Wait { time: parent.time + time, rate: rate.min(cap) };
        }
    }

    /// The risk to a class that waits so long, if there is one.
    fn judge(&self, index: usize, wait: Wait, bounds: &Bounds) -> Option<AtRisk> {
        let class = &self.policy.classes[index];
        let node = self.compiled.node(index)?;
        let cap = class.cap?.as_per_second();
        let share = self.shares[index]?.rate;
        let rate = share.as_per_second();
        if wait.rate == 0.0 || rate <= MARGIN * bounds.guaranteed_rate(node).map_or(0.0, Rate::as_per_second)
        {
            return None;
        }

        // What its bucket holds, with the greatest phase, which a class gets once it has lost credit.
        let depth = self.policy.path(index).count() as f64;
        let for_each_leaf = cap * self.packet / self.policy.link.rate.as_per_second();
        let credit = match class.burst {
            Some(burst) => burst as f64 + (depth + 1.0) * self.packet + for_each_leaf,
            None => (3.0 * depth - 1.0) * self.packet + for_each_leaf * (self.busy_leaves + 1) as f64,
        };
        if rate * wait.time <= credit {
            return None;
        }
        // A smaller burst would cost it its bound on delay.
        let for_delay = bounds.lateness(node).map_or(0.0, |lateness| cap * lateness.as_secs_f64());
        let burst = (rate * wait.time).max(for_delay) + self.packet;
        Some(AtRisk { share, burst: ((burst / BURST_STEP).ceil() * BURST_STEP) as u64 })
    }
}

/// How many of so many paced sources are likely to have a packet waiting at once. A few may all have. Many are
/// spread by their phases, and then the number grows as its square root.
fn coinciding(sources: f64) -> f64 {
    sources.min(2.0 * sources.sqrt())
}
