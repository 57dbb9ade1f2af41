//! WF²Q-M, from "WF²Q-M: Worst-case fair weighted fair queueing with maximum rate control" by Lee, Chen and
//! Sun. With no caps it is Bennett and Zhang's WF²Q.
//!
//! The fluid system GPS-M is run beside the real link. Of the first items that GPS-M has started, the link
//! sends the one that GPS-M finished first or, at its present rates, will finish first. Ties go to the class
//! declared first. If GPS-M has started none, the link idles.
//!
//! The order is the paper's. The bookkeeping is not: [`FluidServer`] holds the paper's tags and virtual time,
//! and avoids its sort at each change of backlog. The paper has no losses; here an item that is pushed out
//! leaves GPS-M too, and the service that it had there is not given back.
//!
//! # Invariants
//! Each waiting item is in exactly one of three states, and a class's items pass through them in order:
//!
//! | In GPS-M the item is | It is recorded in | Eligible |
//! |---|---|---|
//! | Not yet started | [`Wf2qM::unstarted`] | No |
//! | In service | [`Wf2qM::fluid`], as *unsent* | Yes |
//! | Finished | [`Wf2qM::overdue`] | Yes, before all others |
//!
//! # Cost
//! O(log n) an item for n classes, and as much again for each value of `cap/weight` at which classes become
//! saturated or cease to be.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::allocation::Claim;
use crate::collections::table::put;
use crate::fluid::{Finish, FluidServer};
use crate::units::time::FixedNanos;
use crate::{Class, Link, Rate};

pub(crate) struct Wf2qM {
    /// GPS-M, which serves one item of each class that has a backlog there.
    fluid: FluidServer,
    honours_caps: bool,
    /// The longest wait that is taken for a rounding error, and skipped.
    rounding_tolerance: FixedNanos,
    /// For each class, the sizes of the items that the fluid system has not started.
    unstarted: Vec<VecDeque<u32>>,
    /// The classes of the items that the fluid system has finished and the link has not sent, in
    /// the order finished.
    overdue: VecDeque<u32>,
}

/// The longest wait that is taken for a rounding error: 2⁻¹⁶ of the time that one unit takes. GPS-M takes
/// finishes that are nearly equal in any order, so one can come a little late.
fn rounding_tolerance(link: &Link) -> FixedNanos {
    link.rate.time_per_unit() >> 16
}

impl Wf2qM {
    pub fn new(link: &Link) -> Self {
        Self {
            fluid: FluidServer::new(link.rate),
            honours_caps: link.discipline.honours_caps(),
            rounding_tolerance: rounding_tolerance(link),
            unstarted: Vec::new(),
            overdue: VecDeque::new(),
        }
    }

    /// The cap that GPS-M is to apply, which is none under plain WF²Q.
    fn honoured(&self, cap: Option<Rate>) -> Option<Rate> {
        if self.honours_caps { cap } else { None }
    }

    /// Runs GPS-M up to `now`, starting each class's next item as it finishes one.
    fn advance(&mut self, now: FixedNanos) {
        while let Some(Finish { class, .. }) = self.fluid.advance(now) {
            if self.fluid.is_unsent(class) {
                self.overdue.push_back(class);
            }
            match self.unstarted[class as usize].pop_front() {
                Some(size) => self.fluid.serve_unsent(class, size),
                None => self.fluid.stop(class),
            }
        }
    }
}

impl Algorithm for Wf2qM {
    fn add(&mut self, index: u32, class: &Class) {
        put(&mut self.unstarted, index, VecDeque::new());
        self.fluid.add(index, Claim::new(class.weight, self.honoured(class.cap)));
    }

    fn change(&mut self, now: FixedNanos, class: u32, change: Change) {
        self.advance(now);
        let old = self.fluid.claim(class);
        let new = match change {
            Change::Weight(weight) => Claim::new(weight, old.cap),
            Change::Cap(cap) => Claim::new(old.weight, self.honoured(cap)),
        };
        self.fluid.set_claim(class, new);
    }

    fn remove(&mut self, class: u32) {
        self.fluid.remove(class);
    }

    fn set_link(&mut self, now: FixedNanos, link: &Link) {
        self.advance(now);
        self.fluid.set_capacity(link.rate);
        self.rounding_tolerance = rounding_tolerance(link);
    }

    fn on_enqueue(&mut self, now: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.advance(now);
        if self.fluid.is_busy(item.class) {
            self.unstarted[item.class as usize].push_back(item.size);
        } else {
            self.fluid.serve_unsent(item.class, item.size);
        }
    }

    fn on_drop(&mut self, now: FixedNanos, item: ItemEvent) {
        self.advance(now);
        // The item is its class's newest, so look for it in the three states from the earliest on.
        if self.unstarted[item.class as usize].pop_back().is_some() {
            return;
        }
        if self.fluid.is_unsent(item.class) {
            self.fluid.stop(item.class);
        } else if let Some(at) = self.overdue.iter().rposition(|&class| class == item.class) {
            self.overdue.remove(at);
        }
    }

    fn pick(&mut self, at: FixedNanos, _: &impl Queued) -> Pick {
        self.advance(at);
        loop {
            if let Some(&class) = self.overdue.front() {
                return Pick::Class(class);
            }
            if let Some(class) = self.fluid.first_unsent() {
                return Pick::Class(class);
            }
            // Nothing is eligible until GPS-M finishes an item and starts the next.
            let Some(finish) = self.fluid.next_finish() else { return Pick::Until(FixedNanos::MAX) };
            if finish.saturating_sub(at) > self.rounding_tolerance {
                return Pick::Until(finish);
            }
            self.advance(finish);
        }
    }

    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        if self.overdue.pop_front().is_none() {
            self.fluid.set_sent(item.class);
        }
    }
}
