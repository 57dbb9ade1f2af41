//! Shares the seats, the places for requests in flight, by priority and weight.
//!
//! What is shared is the time for which seats are held, so a tenant with slow requests gets fewer of them. In each
//! group the order is WF²Q+'s: of those that are not ahead of their share, the one whose next request would finish
//! first. How long a seat will be held is not known, so each counts for the mean time besides the time that has passed.
//!
//! Only tenants and groups that hold a seat or wait for one are known here.

use std::collections::{BTreeMap, BTreeSet};

use super::groups::{Groups, ROOT};
use super::terms::{Terms, WEIGHT_OF_ONE};
use super::ticks::{self, SECOND, Ticks};
use super::{GroupId, TenantId};

/// The weight of the latest permit in the mean time for which one is held.
const HOLD_GAIN: f64 = 1.0 / 16.0;

/// In seconds. A permit counts for at least this, so that weights hold when permits are dropped at once.
const SHORTEST_HOLD: f64 = 1e-6;

/// In seconds: how long a permit is taken to be held until one has been given back.
const FIRST_GUESS: f64 = 1.0;

/// A key is left as it is while it errs by less than this part of a request, so that few are refreshed for a choice.
const KEY_TOLERANCE: f64 = 0.25;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Group(GroupId),
    Tenant(TenantId),
}

/// The seconds for which seats have been held, for each unit of weight.
#[derive(Default)]
struct Usage {
    tag: f64,
    updated: f64,
    seats: usize,
    weight: u64,
}

impl Usage {
    fn update(&mut self, now: f64) {
        if self.seats > 0 {
            self.tag += self.per_weight((now - self.updated) * self.seats as f64);
        }
        self.updated = now;
    }

    fn per_weight(&self, seconds: f64) -> f64 {
        seconds * WEIGHT_OF_ONE / self.weight as f64
    }

    /// The tag once the seats that are held have been given back.
    fn committed(&self, hold: f64) -> f64 {
        self.tag + self.per_weight(hold * self.seats as f64)
    }
}

/// The bits of a tag, which order as the tag does, and the order of arrival.
type Key = (u64, u64, Node);

struct Holder {
    usage: Usage,
    group: GroupId,
    priority: u8,
    /// While it waits.
    key: Option<Key>,
}

/// The holders of one priority in one group.
#[derive(Default)]
struct Band {
    /// Of all together: the virtual time.
    usage: Usage,
    /// By virtual finish time. A key is refreshed when it comes first, since holding a seat only makes it later.
    eligible: BTreeSet<Key>,
    /// By virtual start time.
    ahead: BTreeSet<Key>,
}

impl Band {
    fn has_waiters(&self) -> bool {
        !self.eligible.is_empty() || !self.ahead.is_empty()
    }

    fn remove(&mut self, key: &Key) {
        self.eligible.remove(key);
        self.ahead.remove(key);
    }
}

#[derive(Default)]
pub(super) struct Seats {
    holders: BTreeMap<Node, Holder>,
    bands: BTreeMap<(GroupId, u8), Band>,
    in_use: usize,
    /// In seconds.
    mean_hold: Option<f64>,
    /// `mean_hold` within a factor of two. It changes seldom, since all keys change with it.
    usual_hold: Option<f64>,
    next_order: u64,
}

impl Seats {
    /// Whether the limiter or a group above limits the seats of this group's tenants.
    pub fn are_limited(groups: &Groups, group: GroupId) -> bool {
        groups.path(group).any(|group| groups[group].terms.max_in_flight < usize::MAX)
    }

    pub fn note_hold(&mut self, held: Ticks) {
        let held = seconds(held).max(SHORTEST_HOLD);
        let mean = self.mean_hold.get_or_insert(held);
        *mean += (held - *mean) * HOLD_GAIN;
        let mean = *mean;
        if (0.5..=2.0).contains(&(mean / self.usual_hold())) {
            return;
        }
        self.usual_hold = Some(mean);
        // Every key depends on it. One of zero is due at once, and so is refreshed by the next choice.
        for holder in self.holders.values_mut() {
            if let Some(key) = &mut holder.key
                && let Some(band) = self.bands.get_mut(&(holder.group, holder.priority))
            {
                band.remove(key);
                key.0 = 0;
                band.ahead.insert(*key);
            }
        }
    }

    /// About how long until one of so many seats is given back.
    pub fn time_to_vacancy(&self, seats: usize) -> Ticks {
        ticks::scale(SECOND, self.mean_hold.unwrap_or(FIRST_GUESS) / seats.max(1) as f64)
    }

    /// Notes how many seats a tenant holds, and whether it waits for one.
    pub fn update(
        &mut self,
        now: Ticks,
        groups: &Groups,
        tenant: TenantId,
        terms: &Terms,
        seats: usize,
        waits: bool,
    ) {
        let now = seconds(now);
        let before = self.seats_of(Node::Tenant(tenant));
        self.update_node(now, Node::Tenant(tenant), terms, seats, waits);
        for group in groups.path(terms.group).filter(|&group| group != ROOT) {
            let terms = &groups[group].terms;
            let seats = self.seats_of(Node::Group(group)) + seats - before;
            let waits = seats < terms.max_in_flight && self.first_band(group).is_some();
            self.update_node(now, Node::Group(group), terms, seats, waits);
        }
        self.in_use = self.in_use + seats - before;
    }

    pub fn has_waiters(&self) -> bool {
        self.first_band(ROOT).is_some()
    }

    /// Whether a seat is free in the group and in all above it.
    pub fn has_vacancy(&self, groups: &Groups, group: GroupId) -> bool {
        groups.path(group).all(|group| {
            let held = if group == ROOT { self.in_use } else { self.seats_of(Node::Group(group)) };
            held < groups[group].terms.max_in_flight
        })
    }

    /// The tenant whose turn it is, if a seat is free.
    pub fn next(&mut self, now: Ticks, groups: &Groups) -> Option<TenantId> {
        if !self.has_vacancy(groups, ROOT) {
            return None;
        }
        let mut group = ROOT;
        loop {
            match self.choose(seconds(now), self.first_band(group)?)? {
                Node::Tenant(tenant) => return Some(tenant),
                Node::Group(inner) => group = inner,
            }
        }
    }

    fn usual_hold(&self) -> f64 {
        self.usual_hold.unwrap_or(FIRST_GUESS)
    }

    fn seats_of(&self, node: Node) -> usize {
        self.holders.get(&node).map_or(0, |holder| holder.usage.seats)
    }

    fn first_band(&self, group: GroupId) -> Option<(GroupId, u8)> {
        let mut bands = self.bands.range((group, 0)..=(group, u8::MAX));
        bands.find(|(_, band)| band.has_waiters()).map(|(&id, _)| id)
    }

    fn update_node(&mut self, now: f64, node: Node, terms: &Terms, seats: usize, waits: bool) {
        let hold = self.usual_hold();
        let band = self.bands.entry((terms.group, terms.priority)).or_default();
        band.usage.update(now);
        let holder = self.holders.entry(node).or_insert_with(|| {
            let tag = if band.usage.weight > 0 { band.usage.tag } else { 0.0 };
            band.usage.weight += terms.weight;
            let usage = Usage { tag, updated: now, seats: 0, weight: terms.weight };
            Holder { usage, group: terms.group, priority: terms.priority, key: None }
        });
        holder.usage.update(now);
        if seats < holder.usage.seats {
            holder.usage.tag += holder.usage.per_weight(SHORTEST_HOLD);
            band.usage.tag += band.usage.per_weight(SHORTEST_HOLD);
        }
        band.usage.seats = band.usage.seats + seats - holder.usage.seats;
        holder.usage.seats = seats;

        let order = match holder.key.take() {
            Some(key) => {
                band.remove(&key);
                key.1
            }
            None => {
                // A share that it left unused is not made up for, beyond one request.
                holder.usage.tag = holder.usage.tag.max(band.usage.tag - holder.usage.per_weight(hold));
                self.next_order += 1;
                self.next_order
            }
        };
        if waits {
            let key = (holder.usage.committed(hold).to_bits(), order, node);
            band.ahead.insert(key);
            holder.key = Some(key);
        } else if seats == 0 {
            band.usage.weight -= holder.usage.weight;
            if band.usage.weight == 0 {
                self.bands.remove(&(holder.group, holder.priority));
            }
            self.holders.remove(&node);
        }
    }

    fn choose(&mut self, now: f64, band: (GroupId, u8)) -> Option<Node> {
        let hold = self.usual_hold();
        let band = self.bands.get_mut(&band)?;
        band.usage.update(now);
        let mut virtual_time = band.usage.committed(hold);
        loop {
            let is_due = |key: &&Key| f64::from_bits(key.0) <= virtual_time || band.eligible.is_empty();
            let ahead = band.ahead.first().filter(is_due);
            let was_ahead = ahead.is_some();
            let key @ (old_tag, order, node) = *ahead.or(band.eligible.first())?;
            let holder = self.holders.get_mut(&node)?;
            holder.usage.update(now);
            let start = holder.usage.committed(hold);
            let request = holder.usage.per_weight(hold);
            let tag = if was_ahead { start } else { start + request };
            let is_fresh = tag - f64::from_bits(old_tag) <= request * KEY_TOLERANCE;
            if is_fresh && !was_ahead && start <= virtual_time + request * KEY_TOLERANCE {
                return Some(node);
            }
            if is_fresh && was_ahead && band.eligible.is_empty() && start > virtual_time {
                // All are ahead, so the virtual time moves on to the first.
                band.usage.tag += start - virtual_time;
                virtual_time = start;
            }

            band.remove(&key);
            let (set, tag) = if start <= virtual_time {
                (&mut band.eligible, start + request)
            } else {
                (&mut band.ahead, start)
            };
            let key = (tag.to_bits(), order, node);
            set.insert(key);
            holder.key = Some(key);
        }
    }
}

fn seconds(ticks: Ticks) -> f64 {
    ticks as f64 / SECOND as f64
}
