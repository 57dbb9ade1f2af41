//! The classes, at any depth, that have work and wait for their caps, in order of release time.

#[cfg(any(test, fuzzing))]
use super::ordered_set::{Member, Members};
use super::ordered_set::{OrderedSet, SortKey};
use super::phase::Phases;
use super::prefetcher::Prefetcher;
use super::{Node, Plus};
use crate::collections::deadline_set::DeadlineSet;
use crate::collections::table::NONE;
use crate::discipline::tree::rules::{MaxItem, Throttled};
use crate::units::time::{FixedNanos, whole_nanos};

#[derive(Default)]
pub(crate) struct ByReleaseTime {
    classes: OrderedSet<DeadlineSet>,
    /// A lower bound on the next release, in whole nanoseconds. Before it, a decision skips the set.
    no_release_before: u64,
    phases: Phases,
}

/// Orders the throttled set.
#[derive(Clone, Copy)]
struct ByRelease(MaxItem);

impl SortKey for ByRelease {
    #[inline(always)]
    fn tag(self, node: &Node) -> u128 {
        node.release_time(self.0)
    }

    #[inline(always)]
    fn slot(self, node: &mut Node) -> Option<&mut u32> {
        Some(&mut node.throttled_slot)
    }
}

impl Throttled<Plus> for ByReleaseTime {
    #[inline(always)]
    fn on_charged(
        &mut self,
        node: &mut Node,
        class: u32,
        lost_credit: bool,
        start: FixedNanos,
        max_item: MaxItem,
    ) {
        self.phases.update(node, class, lost_credit, start, max_item);
    }

    #[inline(always)]
    fn throttle_if_over_cap(
        &mut self,
        node: &mut Node,
        class: u32,
        at: FixedNanos,
        max_item: MaxItem,
    ) -> bool {
        let release_time = node.release_time(max_item);
        let over_cap = release_time > at;
        if over_cap {
            node.throttled_slot = self.classes.insert(class, release_time);
            self.no_release_before = self.no_release_before.min(whole_nanos(release_time));
        }
        over_cap
    }

    #[inline(always)]
    fn unthrottle(&mut self, nodes: &mut [Node], class: u32) {
        self.classes.remove(core::mem::replace(&mut nodes[class as usize].throttled_slot, NONE));
    }

    #[inline(always)]
    fn advance(&mut self, nodes: &mut [Node], at: FixedNanos, max_item: MaxItem) -> bool {
        let may_be_due = whole_nanos(at) >= self.no_release_before;
        if may_be_due {
            if self.classes.needs_resize() {
                self.classes.resize(nodes, ByRelease(max_item), at);
            }
            self.classes.near.advance(at);
        }
        may_be_due
    }

    #[inline(always)]
    fn take_due(
        &mut self,
        nodes: &mut [Node],
        max_item: MaxItem,
        prefetcher: &mut Prefetcher,
    ) -> Option<u32> {
        let due = self.classes.due(nodes, ByRelease(max_item), prefetcher);
        if let Some(class) = due {
            self.unthrottle(nodes, class);
        } else {
            let near = &self.classes.near;
            let near_bound = if near.any().is_some() { near.earliest_lower_bound() } else { 0 };
            self.no_release_before = near_bound.min(whole_nanos(self.classes.horizon()));
        }
        due
    }

    fn next_release(&mut self, nodes: &mut [Node], max_item: MaxItem) -> FixedNanos {
        self.classes
            .earliest(nodes, ByRelease(max_item), |node| node.throttled_slot)
            .unwrap_or(FixedNanos::MAX)
    }

    fn rebuild(&mut self, now: FixedNanos, nodes: &mut [Node], max_item: MaxItem) {
        self.no_release_before = 0;
        self.classes.drain_calendar(nodes, ByRelease(max_item));
        self.classes.near.rebase(now, |class| nodes[class as usize].release_time(max_item));
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, nodes: &[Node], max_item: MaxItem) {
        let mut members = Members::new();
        for (class, node) in (0..).zip(nodes).filter(|(_, node)| node.is_throttled()) {
            let tag = node.release_time(max_item);
            assert!(
                self.no_release_before <= whole_nanos(tag),
                "the release of class {class} would be skipped"
            );
            members.insert(class, Member { slot: node.throttled_slot, tag });
        }
        self.classes.check(&members);
    }
}
