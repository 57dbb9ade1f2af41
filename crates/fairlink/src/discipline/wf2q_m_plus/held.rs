//! The classes, at any depth, that have work and wait for their caps.

use super::cap::Largest;
use super::siblings::Node;
use crate::prefetch::Radar;
use crate::table::NONE;
use crate::time::Fine;
use crate::timeline::Timeline;

#[derive(Default)]
pub(super) struct Held {
    releases: Timeline,
    /// No class is released before this nanosecond, so until then nothing need be looked at.
    quiet_until: u64,
}

impl Held {
    /// Holds a capped class unless it is released by `at`, and returns whether it did.
    #[inline(always)]
    pub fn hold(&mut self, node: &mut Node, class: u32, at: Fine, largest: Largest) -> bool {
        let release = node.release(largest);
        if release > at {
            node.held = self.releases.insert(class, release);
            self.quiet_until = self.quiet_until.min((release >> 64) as u64);
        }
        release > at
    }

    #[inline(always)]
    pub fn let_go(&mut self, node: &mut Node, radar: &mut Radar) {
        let seat = core::mem::replace(&mut node.held, NONE);
        self.releases.remove(seat);
        radar.sight(self.releases.contender(seat));
    }

    /// Returns whether a class may be [`due`](Self::due) at `at`.
    #[inline(always)]
    pub fn advance(&mut self, at: Fine) -> bool {
        let worth_a_look = (at >> 64) as u64 >= self.quiet_until;
        if worth_a_look {
            self.releases.advance(at);
        }
        worth_a_look
    }

    /// A class whose time has come.
    #[inline(always)]
    pub fn due(&mut self, nodes: &[Node], largest: Largest) -> Option<u32> {
        let due = self.releases.due(|class| nodes[class as usize].release(largest));
        if due.is_none() {
            self.quiet_until = self.releases.any().map_or(0, |_| self.releases.floor());
        }
        due
    }

    pub fn next_release(&mut self, nodes: &[Node], largest: Largest) -> Fine {
        let node = |class: u32| &nodes[class as usize];
        let earliest = self.releases.earliest(|class| node(class).release(largest), |class| node(class).held);
        earliest.unwrap_or(Fine::MAX)
    }

    /// Times of release have changed.
    pub fn retime(&mut self, now: Fine, nodes: &[Node], largest: Largest) {
        self.quiet_until = 0;
        self.releases.rebuild(now, |class| nodes[class as usize].release(largest));
    }

    #[inline]
    pub fn prefetch(&self, node: &Node) {
        if node.held != NONE {
            self.releases.prefetch(node.held);
        }
    }
}
