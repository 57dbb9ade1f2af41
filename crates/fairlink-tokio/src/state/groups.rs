//! The tree of groups, with the limiter's totals at its root, and the buckets on a tenant's path.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use slab::Slab;

use super::GroupId;
use super::amounts::{Amounts, MAIN};
use super::bucket::{Bucket, Claim};
use super::terms::Terms;
use super::ticks::{self, Ticks};
use crate::Error;

/// The group of those that are in no other. It is its own parent.
pub(crate) const ROOT: GroupId = 0;

/// The weight of the latest request in a group's average mix of resources.
const MIX_GAIN: f64 = 1.0 / 16.0;

pub(crate) struct Group {
    pub terms: Arc<Terms>,
    /// For the root, one for each resource. For a group, one for each cap.
    pub(super) buckets: Vec<Bucket>,
    /// The average time that its requests take at the totals, and at its own caps.
    mix: Option<(f64, f64)>,
    /// The size of its latest request.
    last_size: Ticks,
    /// The last pass of `dispatch` in which a request waited for one of its buckets.
    pub(super) blocked_in_pass: u64,
}

pub(crate) struct Groups {
    all: Slab<Group>,
    by_name: HashMap<Box<str>, GroupId>,
    /// The main resource's total, a second.
    pub(super) total: f64,
    credit: Ticks,
}

impl Groups {
    pub(super) fn new(totals: Arc<Terms>, credit: Ticks) -> Self {
        let mut groups = Self { all: Slab::new(), by_name: HashMap::new(), total: 0.0, credit };
        groups.all.insert(Group::new(totals.clone()));
        groups.set_terms(0, ROOT, totals);
        groups
    }

    pub fn named(&self, name: &str) -> Result<GroupId, Error> {
        self.by_name.get(name).copied().ok_or_else(|| Error::NoSuchGroup(name.into()))
    }

    pub fn names(&self) -> impl Iterator<Item = (&str, GroupId)> {
        self.by_name.iter().map(|(name, &group)| (&**name, group))
    }

    pub fn parent(&self, group: GroupId) -> Option<GroupId> {
        (group != ROOT).then(|| self[group].terms.group)
    }

    /// The group, and those above it up to the root.
    pub fn path(&self, group: GroupId) -> impl Iterator<Item = GroupId> {
        std::iter::successors(Some(group), |&group| self.parent(group))
    }

    /// The root's depth is zero.
    pub fn depth(&self, group: GroupId) -> usize {
        self.path(group).count() - 1
    }

    /// Whether the totals are all that limits the requests of this group's tenants.
    pub fn is_unlimited(&self, group: GroupId) -> bool {
        let limits = |group: &Group| !group.buckets.is_empty() || group.terms.max_cost() < u64::MAX;
        self.path(group).all(|group| group == ROOT || !limits(&self[group]))
    }

    /// Makes or changes a group. In a replica it keeps its part.
    pub(super) fn set(&mut self, now: Ticks, name: &str, terms: Arc<Terms>) {
        let group =
            *self.by_name.entry(name.into()).or_insert_with(|| self.all.insert(Group::new(terms.clone())));
        self.set_terms(now, group, terms.replacing(&self[group].terms));
    }

    /// What a group owes a cap is owed to the new cap of that resource.
    pub(super) fn set_terms(&mut self, now: Ticks, group: GroupId, terms: Arc<Terms>) {
        let mut old = std::mem::take(&mut self[group].buckets);
        let buckets = terms.caps().map(|cap| {
            let kept = old.iter().position(|bucket| bucket.resource == cap.resource);
            let mut bucket = match kept {
                Some(position) => old.swap_remove(position),
                None => Bucket::full(cap.resource, cap.unit, cap.burst, self.credit),
            };
            bucket.refill(now);
            bucket.set_rate(cap.unit);
            bucket.burst = cap.burst;
            bucket
        });
        self[group].buckets = buckets.collect();
        self[group].mix = None;
        if let (ROOT, Some(total)) = (group, terms.cap) {
            self.total = total.rate;
            self.all.iter_mut().for_each(|(_, group)| group.mix = None);
        }
        self[group].terms = terms;
    }

    pub(super) fn remove(&mut self, name: &str) {
        if let Some(group) = self.by_name.remove(name) {
            self.all.remove(group);
        }
    }

    pub(super) fn main_bucket(&mut self, now: Ticks) -> &mut Bucket {
        let bucket = &mut self[ROOT].buckets[MAIN];
        bucket.refill(now);
        bucket
    }

    /// Visits the buckets from a group up to the root, refilled.
    pub(super) fn for_each_bucket(
        &mut self,
        now: Ticks,
        group: GroupId,
        mut visit: impl FnMut(GroupId, &mut Bucket),
    ) {
        let mut next = Some(group);
        while let Some(group) = next {
            for bucket in &mut self[group].buckets {
                bucket.refill(now);
                visit(group, bucket);
            }
            next = self.parent(group);
        }
    }

    /// A request's *size*: the time that it takes at the total of its dominant resource.
    pub(super) fn size(&self, amounts: &Amounts) -> Ticks {
        self[ROOT].time_for(amounts)
    }

    /// Refuses a request that a group on the path can never grant.
    pub(super) fn check_cost(&self, group: GroupId, amounts: &Amounts) -> Result<(), Error> {
        self.path(group).try_for_each(|group| self[group].terms.check_cost(amounts))
    }

    /// The lowest group on the path whose buckets do not allow a request now, and how long they will not.
    pub(super) fn first_closed(
        &mut self,
        now: Ticks,
        group: GroupId,
        amounts: &Amounts,
        claim: Claim,
    ) -> Option<(GroupId, Ticks)> {
        let mut closed: Option<(GroupId, Ticks)> = None;
        self.for_each_bucket(now, group, |group, bucket| {
            let wait = bucket.wait(amounts.get(bucket.resource), claim);
            if wait > 0 && closed.is_none_or(|(lowest, longest)| lowest == group && wait > longest) {
                closed = Some((group, wait));
            }
        });
        closed
    }

    pub(super) fn has_spare(&mut self, now: Ticks, group: GroupId, amounts: &Amounts) -> bool {
        let mut has_spare = true;
        self.for_each_bucket(now, group, |_, bucket| {
            has_spare &= bucket.has_spare(amounts.get(bucket.resource))
        });
        has_spare
    }

    /// The longest of the times that the buckets on the path give.
    pub(super) fn longest(&mut self, now: Ticks, group: GroupId, time: impl Fn(&Bucket) -> Ticks) -> Ticks {
        let mut longest = 0;
        self.for_each_bucket(now, group, |_, bucket| longest = longest.max(time(bucket)));
        longest
    }

    pub(super) fn take(&mut self, now: Ticks, group: GroupId, amounts: &Amounts) {
        self.for_each_bucket(now, group, |_, bucket| bucket.take(amounts.get(bucket.resource)));
        self.note_request(group, amounts);
    }

    /// The part of the totals that a group's caps let it use. With several resources, that depends on its requests.
    pub(super) fn cap_fraction(&self, group: GroupId) -> f64 {
        match self[group].mix {
            Some((at_totals, at_caps)) if at_caps > 0.0 => at_totals / at_caps,
            _ => {
                let fraction = |cap: &Bucket| self[ROOT].buckets[cap.resource].unit.ratio_to(cap.unit);
                self[group].buckets.iter().map(fraction).fold(f64::INFINITY, f64::min)
            }
        }
    }

    /// How much service a group's caps have saved up now, and the most that they can.
    pub(super) fn savings(&self, now: Ticks, group: GroupId) -> (Ticks, Ticks) {
        let least = |time: &dyn Fn(&Bucket) -> Ticks| {
            let time = self[group].buckets.iter().map(time).min().unwrap_or(0);
            ticks::scale(time.max(0), self.cap_fraction(group)).min(ticks::LONGEST)
        };
        let may_overdraw = self[group].buckets.iter().all(|bucket| !bucket.is_exact());
        let overdraft = if may_overdraw { self[group].last_size } else { 0 };
        (least(&|bucket| bucket.level_at(now)), least(&Bucket::capacity) + overdraft)
    }

    fn note_request(&mut self, mut group: GroupId, amounts: &Amounts) {
        while let Some(parent) = self.parent(group) {
            let size = self.size(amounts);
            self[group].last_size = size;
            if amounts.others.is_some() {
                let time = self[group].time_for(amounts) as f64;
                let (at_totals, at_caps) = self[group].mix.get_or_insert((size as f64, time));
                *at_totals += (size as f64 - *at_totals) * MIX_GAIN;
                *at_caps += (time - *at_caps) * MIX_GAIN;
            }
            group = parent;
        }
    }
}

impl Group {
    fn new(terms: Arc<Terms>) -> Self {
        Self { terms, buckets: Vec::new(), mix: None, last_size: 0, blocked_in_pass: 0 }
    }

    fn time_for(&self, amounts: &Amounts) -> Ticks {
        self.buckets
            .iter()
            .map(|bucket| bucket.unit.time_for(amounts.get(bucket.resource)))
            .fold(0, Ticks::max)
    }
}

impl Index<GroupId> for Groups {
    type Output = Group;

    fn index(&self, group: GroupId) -> &Group {
        &self.all[group]
    }
}

impl IndexMut<GroupId> for Groups {
    fn index_mut(&mut self, group: GroupId) -> &mut Group {
        &mut self.all[group]
    }
}
