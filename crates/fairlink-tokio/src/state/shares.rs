//! The rates of the busy tenants, as parts of the total: floors first, then each priority by weight, under the
//! groups' caps.
//!
//! These are the rules of [`fairlink::allocation`]. That is exact to 128 bits, and too slow to run for each request.

use std::collections::{BTreeMap, HashMap};

use super::GroupId;
use super::groups::{Groups, ROOT};
use super::ticks::{self, NEVER, Ticks};

/// Busy tenants of one group, taken together.
pub(super) struct Demand {
    pub group: GroupId,
    pub priority: u8,
    pub weight: u64,
    pub floor: f64,
}

/// A busy group's cap. What the group does not get while others come first is saved, and lifts the cap until it is spent.
#[derive(Clone, Copy)]
pub(super) struct CapMeter {
    cap: f64,
    rate: f64,
    saved: Ticks,
    most: Ticks,
}

impl CapMeter {
    /// The meter after so much time at its present rate.
    pub fn after(self, time: Ticks) -> Self {
        let saved = self.saved.saturating_add(ticks::scale(time, self.cap - self.rate)).min(self.most);
        Self { saved: if time >= self.time_left() { 0 } else { saved }, ..self }
    }

    /// The least time in which the group can be served so much.
    pub fn time_for(&self, work: Ticks) -> Ticks {
        ticks::scale(work.saturating_sub(self.saved), 1.0 / self.cap)
    }

    /// How long until the savings run out, and the cap binds again.
    pub fn time_left(&self) -> Ticks {
        if self.rate > self.cap {
            ticks::scale(self.saved, 1.0 / (self.rate - self.cap)).max(1)
        } else {
            NEVER
        }
    }
}

enum Owner {
    /// A position among the demands.
    Tenants(usize),
    Group(GroupId),
}

struct Child {
    owner: Owner,
    priority: u8,
    weight: u64,
    floor: f64,
    cap: f64,
    rate: f64,
}

/// The rate of each demand. `meters` becomes those of the capped groups that are busy.
pub(super) fn allocate(
    now: Ticks,
    groups: &Groups,
    meters: &mut BTreeMap<GroupId, CapMeter>,
    demands: impl ExactSizeIterator<Item = Demand>,
) -> Vec<f64> {
    let mut rates = vec![0.0; demands.len()];
    let mut by_depth: BTreeMap<(usize, GroupId), Vec<Child>> = BTreeMap::new();
    for (position, Demand { group, priority, weight, floor }) in demands.enumerate() {
        let owner = Owner::Tenants(position);
        let child = Child { owner, priority, weight, floor, cap: f64::INFINITY, rate: 0.0 };
        by_depth.entry((groups.depth(group), group)).or_default().push(child);
    }

    // Upwards: a group can use no more than its cap, nor than its children can.
    let mut deepest_first = Vec::new();
    let old_meters = std::mem::take(meters);
    while let Some(((depth, group), children)) = by_depth.pop_last() {
        if let Some(parent) = groups.parent(group) {
            let mut cap = groups.cap_fraction(group);
            if cap.is_finite() {
                let (saved, most) = groups.savings(now, group);
                let saved = old_meters.get(&group).map_or(saved, |meter| meter.saved);
                meters.insert(group, CapMeter { cap, rate: 0.0, saved, most });
                cap = if saved > 0 { f64::INFINITY } else { cap };
            }
            let terms = &groups[group].terms;
            let child = Child {
                owner: Owner::Group(group),
                priority: terms.priority,
                weight: terms.weight,
                floor: terms.floor_per_weight * terms.weight as f64 / groups.total,
                cap: cap.min(children.iter().map(|child| child.cap).sum()),
                rate: 0.0,
            };
            by_depth.entry((depth - 1, parent)).or_default().push(child);
        }
        deepest_first.push((group, children));
    }

    let mut group_rates = HashMap::new();
    for (group, mut children) in deepest_first.into_iter().rev() {
        share(if group == ROOT { 1.0 } else { group_rates[&group] }, &mut children);
        for child in children {
            match child.owner {
                Owner::Tenants(position) => rates[position] = child.rate,
                Owner::Group(group) => _ = group_rates.insert(group, child.rate),
            }
        }
    }
    for (group, meter) in meters {
        // Rounding must not take a group that is held to its cap for one that is over it.
        meter.rate = if meter.saved > 0 { group_rates[group] } else { group_rates[group].min(meter.cap) };
    }
    rates
}

fn share(capacity: f64, children: &mut [Child]) {
    let floors: f64 = children.iter().map(|child| child.floor.min(child.cap)).sum();
    let shrinkage = if floors > capacity { capacity / floors } else { 1.0 };
    for child in &mut *children {
        child.rate = child.floor.min(child.cap) * shrinkage;
    }

    // Those that reach their caps soonest go first, so that what they leave goes to the others.
    let room = |child: &Child| (child.cap - child.rate) / child.weight as f64;
    children.sort_by(|a, b| a.priority.cmp(&b.priority).then(room(a).total_cmp(&room(b))));
    let mut rest = (capacity - floors).max(0.0);
    for band in children.chunk_by_mut(|a, b| a.priority == b.priority) {
        let mut weight: u64 = band.iter().map(|child| child.weight).sum();
        for child in band {
            let extra = (rest * (child.weight as f64 / weight as f64)).min(child.cap - child.rate);
            child.rate += extra;
            rest -= extra;
            weight -= child.weight;
        }
    }
}
