//! The classes, at any depth, that have work and wait for their caps.

use super::cap::Largest;
use super::node::Node;
use super::radar::Radar;
use super::set::{Role, Set};
use crate::collections::deadline_set::DeadlineSet;
use crate::collections::table::NONE;
use crate::units::time::FixedNanos;

#[derive(Default)]
pub(super) struct Held {
    releases: Set<DeadlineSet>,
    /// No class is released before this nanosecond, so until then nothing need be looked at.
    quiet_until: u64,
}

#[derive(Clone, Copy)]
struct ByRelease(Largest);

impl Role for ByRelease {
    #[inline(always)]
    fn tag(self, node: &Node) -> u128 {
        node.release(self.0)
    }

    #[inline(always)]
    fn seat(self, node: &mut Node) -> Option<&mut u32> {
        Some(&mut node.held)
    }
}

impl Held {
    /// Holds a capped class unless it is released by `at`, and returns whether it did.
    #[inline(always)]
    pub fn hold(&mut self, node: &mut Node, class: u32, at: FixedNanos, largest: Largest) -> bool {
        let release = node.release(largest);
        if release > at {
            node.held = self.releases.insert(class, release);
            self.quiet_until = self.quiet_until.min((release >> 64) as u64);
        }
        release > at
    }

    #[inline(always)]
    pub fn let_go(&mut self, node: &mut Node) {
        self.releases.remove(core::mem::replace(&mut node.held, NONE));
    }

    /// Returns whether a class may be [`due`](Self::due) at `at`.
    #[inline(always)]
    pub fn advance(&mut self, nodes: &mut [Node], at: FixedNanos, largest: Largest) -> bool {
        let worth_a_look = (at >> 64) as u64 >= self.quiet_until;
        if worth_a_look {
            if self.releases.needs_review() {
                self.releases.review(nodes, ByRelease(largest), at);
            }
            self.releases.front.advance(at);
        }
        worth_a_look
    }

    /// A class whose time has come.
    #[inline(always)]
    pub fn due(&mut self, nodes: &mut [Node], largest: Largest, radar: &mut Radar) -> Option<u32> {
        let due = self.releases.due(nodes, ByRelease(largest), radar);
        if due.is_none() {
            let Set { front, .. } = &self.releases;
            self.quiet_until =
                front.any().map_or(0, |_| front.floor()).min((self.releases.horizon() >> 64) as u64);
        }
        due
    }

    pub fn next_release(&mut self, nodes: &mut [Node], largest: Largest) -> FixedNanos {
        self.releases.earliest(nodes, ByRelease(largest), |node| node.held).unwrap_or(FixedNanos::MAX)
    }

    /// Times of release have changed.
    pub fn retime(&mut self, now: FixedNanos, nodes: &mut [Node], largest: Largest) {
        self.quiet_until = 0;
        self.releases.open_all(nodes, ByRelease(largest));
        self.releases.front.rebuild(now, |class| nodes[class as usize].release(largest));
    }
}
