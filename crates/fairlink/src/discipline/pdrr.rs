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
use super::{Change, Item, Order, Pick, Queued};
use crate::table::{NONE, put};
use crate::time::Fine;
use crate::{Class, Link};

/// A class is fetched into the cache this many items before its turn, and its item at half of that.
const AHEAD: usize = 16;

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
    admitted: Levels,
    /// A class whose items were dropped stays here until the round ends.
    carried: Vec<u32>,
    round: u32,
    moved: bool,
}

impl Flow {
    /// The paper's `Z − ⌊credit·Z/Q⌋`, counted from 0.
    #[inline]
    fn level(&self, levels: u32) -> usize {
        (levels - 1).saturating_sub((self.credit * f64::from(levels) / self.quantum) as u32) as usize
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
        Self { flows: Vec::new(), quanta, admitted, carried: Vec::new(), round: 0, moved: false }
    }

    #[inline]
    fn revise_quanta(&mut self) {
        if self.quanta.stale {
            self.quanta.revise(|class, quantum| self.flows[class].set_quantum(quantum));
            self.admitted.provide(self.quanta.rule.levels);
        }
    }

    #[inline(never)]
    fn end_round(&mut self, queued: &impl Queued) {
        self.revise_quanta();
        self.round = self.round.wrapping_add(1);
        self.carried.retain(|&class| {
            let flow = &mut self.flows[class as usize];
            if flow.next != NONE {
                (flow.credit, flow.round) = (flow.credit + flow.quantum, self.round);
            }
            while flow.next != NONE && f64::from(flow.next_size) <= flow.credit {
                flow.credit -= f64::from(flow.next_size);
                self.admitted.push(flow.level(self.quanta.rule.levels), class);
                (flow.next, flow.next_size) = queued.behind(flow.next);
            }
            flow.carried = flow.next != NONE;
            flow.carried
        });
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

impl Order for Pdrr {
    fn add(&mut self, index: u32, class: &Class) {
        let carried = self.flows.get(index as usize).is_some_and(|old| old.carried);
        let (quantum, round) = (self.quanta.add(index, class), self.round.wrapping_sub(1));
        put(&mut self.flows, index, Flow { credit: 0.0, quantum, next: NONE, next_size: 0, round, carried });
    }

    fn change(&mut self, _: Fine, class: u32, change: Change) {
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

    #[inline]
    fn arrived(&mut self, _: Fine, _: Fine, item: Item) {
        self.revise_quanta();
        let flow = &mut self.flows[item.class as usize];
        if flow.next != NONE {
            return;
        }
        if flow.round != self.round {
            (flow.credit, flow.round) = (flow.quantum, self.round);
        }
        if f64::from(item.size) <= flow.credit {
            flow.credit -= f64::from(item.size);
            self.admitted.push(flow.level(self.quanta.rule.levels), item.class);
        } else {
            (flow.next, flow.next_size) = (item.handle, item.size);
            if !core::mem::replace(&mut flow.carried, true) {
                self.carried.push(item.class);
            }
        }
    }

    /// The class gets back what it paid for the item, but keeps no more than a quantum.
    fn withdrawn(&mut self, _: Fine, item: Item) {
        let flow = &mut self.flows[item.class as usize];
        if flow.next == NONE {
            self.admitted.remove_last(item.class, flow.level(self.quanta.rule.levels));
            flow.credit = flow.quantum.min(flow.credit + f64::from(item.size));
        } else if flow.next == item.handle {
            (flow.next, flow.credit) = (NONE, flow.quantum.min(flow.credit));
        }
    }

    #[inline]
    fn pick(&mut self, _: Fine, queued: &impl Queued) -> Pick {
        self.moved = true;
        loop {
            match self.admitted.pop() {
                Some(class) => return Pick::Class(class),
                None => self.end_round(queued),
            }
        }
    }

    #[inline]
    fn sent(&mut self, _: Fine, _: Fine, _: Item) {}

    #[inline]
    fn look_ahead(&mut self) -> Option<(usize, usize)> {
        let queue = self.admitted.first().filter(|_| core::mem::take(&mut self.moved))?;
        Some((*queue.get(AHEAD)? as usize, queue[AHEAD / 2] as usize))
    }
}
