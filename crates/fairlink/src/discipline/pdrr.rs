//! "Pre-order Deficit Round Robin", by Tsao and Lin. `docs/guarantees.md` says where their pseudocode
//! had to be repaired.
//!
//! An item that fits its class's credit is *admitted* to the round: it is paid for, and waits in one
//! of Z priority queues, the earlier the more of the quantum is left. A class whose next item does
//! not fit is *carried* to the next round. A round ends when the link is free and has sent all that
//! was admitted. Carried classes then add their quantum; every other's credit becomes its quantum.
//!
//! O(1) an item, amortised over a round, if no quantum is below its class's items. Otherwise an item
//! may take three passes over the carried classes, as rounds that admit nothing are skipped at once.

use alloc::vec::Vec;

use super::levels::Levels;
use super::quanta::{Quanta, rounds_short};
use super::{Algorithm, Change, ItemEvent, Pick, Queued, WARMED};
use crate::collections::prefetch::FEW_CLASSES;
use crate::collections::table::{NONE, put};
use crate::units::time::FixedNanos;
use crate::{Class, Link};

/// A class is fetched into the cache this many items before its turn, and its item at half of that.
const AHEAD: usize = 16;

/// The most arrivals that wait to be sorted.
const BATCH: usize = 32;

#[derive(Clone, Copy)]
struct Flow {
    credit: f64,
    quantum: f64,
    /// The handle and size of the first item that has not been admitted.
    next: u32,
    next_size: u32,
    /// The round to which the credit belongs. It may wrap: at worst a class that has been idle for a
    /// multiple of 2³² rounds finds its credit spent.
    round: u32,
    carried: bool,
}

pub(crate) struct Pdrr {
    flows: Vec<Flow>,
    quanta: Quanta,
    /// Z.
    levels: f64,
    admitted: Levels,
    /// A class whose items were dropped stays here until the round ends.
    carried: Vec<u32>,
    round: u32,
    /// Arrivals that may be admitted: class, handle and size. They are sorted before the next decision,
    /// which gives the same order, and spares an enqueue a branch that cannot be predicted.
    arrivals: [(u32, u32, u32); BATCH],
    unsorted: usize,
}

impl Flow {
    /// The paper's queue is Z less this.
    #[inline]
    fn level(&self, levels: f64) -> usize {
        let (level, top) = (self.credit * levels / self.quantum, levels - 1.0);
        (if level < top { level } else { top }) as u16 as usize
    }

    /// What is left of a round shrinks with the quantum.
    fn set_quantum(&mut self, quantum: f64) {
        self.quantum = quantum;
        if self.next == NONE {
            self.credit = self.credit.min(quantum);
        }
    }
}

impl Pdrr {
    pub fn new(link: &Link) -> Self {
        let quanta = Quanta::new(link);
        let admitted = Levels::new(quanta.rule.levels);
        Self {
            flows: Vec::new(),
            levels: quanta.rule.levels.into(),
            quanta,
            admitted,
            carried: Vec::new(),
            round: 0,
            arrivals: [(0, 0, 0); BATCH],
            unsorted: 0,
        }
    }

    #[cold]
    fn revise_quanta(&mut self) {
        self.quanta.revise(|class, quantum| self.flows[class].set_quantum(quantum));
        self.admitted.provide(self.quanta.rule.levels);
        self.levels = self.quanta.rule.levels.into();
    }

    #[inline(never)]
    fn sort_arrivals(&mut self) {
        if self.quanta.stale {
            self.revise_quanta();
        }
        for &(class, handle, size) in &self.arrivals[..core::mem::take(&mut self.unsorted)] {
            let flow = &mut self.flows[class as usize];
            if flow.next != NONE {
                continue;
            }
            if flow.round != self.round {
                (flow.credit, flow.round) = (flow.quantum, self.round);
            }
            if f64::from(size) <= flow.credit {
                flow.credit -= f64::from(size);
                self.admitted.push(flow.level(self.levels), class);
            } else {
                (flow.next, flow.next_size) = (handle, size);
                if !core::mem::replace(&mut flow.carried, true) {
                    self.carried.push(class);
                }
            }
        }
    }

    #[inline(never)]
    fn end_round(&mut self, queued: &impl Queued) {
        if self.quanta.stale {
            self.revise_quanta();
        }
        self.round = self.round.wrapping_add(1);
        let mut kept = 0;
        for at in 0..self.carried.len() {
            if at % WARMED == 0 && self.carried.len() > FEW_CLASSES {
                queued.warm(self.carried[at..].iter().map(|&class| self.flows[class as usize].next));
            }
            let class = self.carried[at];
            let mut flow = self.flows[class as usize];
            if flow.next != NONE {
                (flow.credit, flow.round) = (flow.credit + flow.quantum, self.round);
            }
            while flow.next != NONE && f64::from(flow.next_size) <= flow.credit {
                flow.credit -= f64::from(flow.next_size);
                self.admitted.push(flow.level(self.levels), class);
                (flow.next, flow.next_size) = queued.behind(flow.next);
            }
            flow.carried = flow.next != NONE;
            (self.flows[class as usize], self.carried[kept]) = (flow, class);
            kept += usize::from(flow.carried);
        }
        self.carried.truncate(kept);
        if self.admitted.is_empty() {
            self.skip_empty_rounds();
        }
    }

    #[cold]
    fn skip_empty_rounds(&mut self) {
        let short = |flow: &Flow| rounds_short(flow.credit, flow.quantum, flow.next_size);
        let rounds = self.carried.iter().map(|&class| short(&self.flows[class as usize])).min();
        for &class in &self.carried {
            let flow = &mut self.flows[class as usize];
            flow.credit += rounds.unwrap_or(0) as f64 * flow.quantum;
        }
    }
}

impl Algorithm for Pdrr {
    fn add(&mut self, index: u32, class: &Class) {
        let carried = self.flows.get(index as usize).is_some_and(|old| old.carried);
        let (quantum, round) = (self.quanta.add(index, class), self.round.wrapping_sub(1));
        put(&mut self.flows, index, Flow { credit: 0.0, quantum, next: NONE, next_size: 0, round, carried });
    }

    fn change(&mut self, _: FixedNanos, class: u32, change: Change) {
        if let Change::Weight(weight) = change {
            self.flows[class as usize].set_quantum(self.quanta.reweigh(class, weight));
        }
    }

    fn remove(&mut self, class: u32) {
        self.quanta.remove(class);
    }

    fn idled(&mut self) {
        self.round = self.round.wrapping_add(1);
    }

    #[inline(always)]
    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.arrivals[self.unsorted % BATCH] = (item.class, item.handle, item.size);
        self.unsorted += usize::from(self.flows[item.class as usize].next == NONE);
        if self.unsorted == BATCH {
            self.sort_arrivals();
        }
    }

    /// The class gets back what it paid for the item, but keeps no more than a quantum.
    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        self.sort_arrivals();
        let flow = &mut self.flows[item.class as usize];
        if flow.next == NONE {
            self.admitted.remove_last(item.class, flow.level(self.levels));
            flow.credit = flow.quantum.min(flow.credit + f64::from(item.size));
        } else if flow.next == item.handle {
            (flow.next, flow.credit) = (NONE, flow.quantum.min(flow.credit));
        }
    }

    #[inline(always)]
    fn pick(&mut self, _: FixedNanos, queued: &impl Queued) -> Pick {
        if self.unsorted > 0 {
            self.sort_arrivals();
        }
        loop {
            match self.admitted.pop() {
                Some(class) => return Pick::Class(class),
                None => self.end_round(queued),
            }
        }
    }

    #[inline]
    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, _: ItemEvent) {}

    #[inline]
    fn look_ahead(&mut self, mut fetch: impl FnMut(usize, usize)) {
        if let Some(&class) = self.admitted.upcoming().get(AHEAD) {
            fetch(class as usize, self.admitted.upcoming()[AHEAD / 2] as usize);
        }
    }
}
