//! WF²Q-M, from "WF²Q-M: Worst-case fair weighted fair queueing with maximum rate control" by Lee,
//! Chen and Sun. With no caps it is WF²Q.
//!
//! Of the head items that GPS-M has started, send the one that it finished first or, at its present
//! rates, will finish first. Ties go to the class declared first. If it has started none, idle.
//!
//! The order is the paper's. The bookkeeping is not: see [`Engine`] for how a change of backlog
//! avoids the paper's sort. The paper has no losses; here an item that is pushed out leaves the
//! fluid system too, and the service that it had there is not given back.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::allocation::Claim;
use crate::collections::table::put;
use crate::fluid::Engine;
use crate::units::time::FixedNanos;
use crate::{Class, Link};

pub(crate) struct Wf2qM {
    /// An item is *marked* there while the fluid system serves it and the link has not sent it.
    fluid: Engine,
    honours_caps: bool,
    /// A wait of up to this long is a rounding error, and is skipped.
    moment: FixedNanos,
    /// For each class, the sizes of the items that the fluid system has not started.
    unstarted: Vec<VecDeque<u32>>,
    /// The classes of the items that the fluid system has finished and the link has not sent, in
    /// the order finished.
    overdue: VecDeque<u32>,
}

/// 2⁻¹⁶ of a unit's time. The fluid system takes finishes that are nearly equal in any order, so one
/// can come a little late.
fn moment(link: &Link) -> FixedNanos {
    link.rate.time_per_unit() >> 16
}

impl Wf2qM {
    pub fn new(link: &Link) -> Self {
        Self {
            fluid: Engine::new(link.rate),
            honours_caps: link.discipline.honours_caps(),
            moment: moment(link),
            unstarted: Vec::new(),
            overdue: VecDeque::new(),
        }
    }

    fn advance(&mut self, now: FixedNanos) {
        while let Some((_, class)) = self.fluid.advance(now) {
            if self.fluid.is_marked(class) {
                self.overdue.push_back(class);
            }
            match self.unstarted[class as usize].pop_front() {
                Some(size) => self.fluid.serve(class, size, true),
                None => self.fluid.stop(class),
            }
        }
    }
}

impl Algorithm for Wf2qM {
    fn add(&mut self, index: u32, class: &Class) {
        put(&mut self.unstarted, index, VecDeque::new());
        self.fluid.add(index, Claim::new(class.weight, class.cap.filter(|_| self.honours_caps)));
    }

    fn change(&mut self, now: FixedNanos, class: u32, change: Change) {
        self.advance(now);
        let old = self.fluid.claim(class);
        let new = match change {
            Change::Weight(weight) => Claim::new(weight, old.cap),
            Change::Cap(cap) => Claim::new(old.weight, cap.filter(|_| self.honours_caps)),
        };
        self.fluid.set_claim(class, new);
    }

    fn remove(&mut self, class: u32) {
        self.fluid.remove(class);
    }

    fn set_link(&mut self, now: FixedNanos, link: &Link) {
        self.advance(now);
        self.fluid.set_capacity(link.rate);
        self.moment = moment(link);
    }

    fn on_enqueue(&mut self, now: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.advance(now);
        if self.fluid.is_busy(item.class) {
            self.unstarted[item.class as usize].push_back(item.size);
        } else {
            self.fluid.serve(item.class, item.size, true);
        }
    }

    fn on_drop(&mut self, now: FixedNanos, item: ItemEvent) {
        self.advance(now);
        if self.unstarted[item.class as usize].pop_back().is_some() {
            return;
        }
        if self.fluid.is_marked(item.class) {
            self.fluid.stop(item.class);
        } else if let Some(at) = self.overdue.iter().rposition(|&class| class == item.class) {
            self.overdue.remove(at);
        }
    }

    fn pick(&mut self, at: FixedNanos, _: &impl Queued) -> Pick {
        self.advance(at);
        loop {
            if let Some(class) = self.overdue.front().copied().or_else(|| self.fluid.first_marked()) {
                return Pick::Class(class);
            }
            match self.fluid.next_finish() {
                Some(finish) if finish.saturating_sub(at) <= self.moment => self.advance(finish),
                finish => return Pick::Until(finish.unwrap_or(FixedNanos::MAX)),
            }
        }
    }

    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        if self.overdue.pop_front().is_none() {
            self.fluid.unmark(item.class);
        }
    }
}
