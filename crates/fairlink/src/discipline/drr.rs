//! Deficit round robin, by Shreedhar and Varghese.
//!
//! Classes take turns. A turn adds the class's quantum to its credit, and lasts while its first item
//! fits that. A class that has no items when the link is next free leaves, and loses its credit.
//!
//! O(1) an item if no quantum is below its class's items. Otherwise an item may take two passes over
//! the busy classes, as the rounds in which nobody could send are skipped at once.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::quanta::{Quanta, rounds_short};
use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::collections::prefetch::prefetch;
use crate::collections::table::put;
use crate::units::time::FixedNanos;
use crate::{Class, Link};

/// A class is fetched into the cache this many turns before its own, and its item at half of that.
const AHEAD: usize = 8;

struct Flow {
    credit: f64,
    quantum: f64,
    head: Option<u32>,
    listed: bool,
}

pub(crate) struct Drr {
    flows: Vec<Flow>,
    quanta: Quanta,
    turns: VecDeque<u32>,
    /// Whether the class at the front has had its quantum.
    in_turn: bool,
}

impl Drr {
    pub fn new(link: &Link) -> Self {
        Self { flows: Vec::new(), quanta: Quanta::new(link), turns: VecDeque::new(), in_turn: false }
    }

    fn end_turn(&mut self) {
        let Some(class) = self.turns.pop_front() else { return };
        let flow = &mut self.flows[class as usize];
        if flow.head.is_some() {
            self.turns.push_back(class);
        } else {
            (flow.credit, flow.listed) = (0.0, false);
        }
        self.in_turn = false;
    }

    #[cold]
    fn skip_empty_rounds(&mut self) {
        let short = |flow: &Flow| Some(rounds_short(flow.credit, flow.quantum, flow.head?));
        let rounds = self.turns.iter().filter_map(|&class| short(&self.flows[class as usize])).min();
        for &class in &self.turns {
            let flow = &mut self.flows[class as usize];
            flow.credit += rounds.unwrap_or(0) as f64 * flow.quantum;
        }
    }
}

impl Flow {
    /// What is left of a turn shrinks with the quantum.
    fn set_quantum(&mut self, quantum: f64) {
        self.credit = self.credit.min(quantum + f64::from(self.head.unwrap_or(0)));
        self.quantum = quantum;
    }
}

impl Algorithm for Drr {
    fn add(&mut self, index: u32, class: &Class) {
        let listed = self.flows.get(index as usize).is_some_and(|old| old.listed);
        let quantum = self.quanta.add(index, class);
        put(&mut self.flows, index, Flow { credit: 0.0, quantum, head: None, listed });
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
        while !self.turns.is_empty() {
            self.end_turn();
        }
    }

    #[inline]
    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        let flow = &mut self.flows[item.class as usize];
        flow.head = item.head;
        if !core::mem::replace(&mut flow.listed, true) {
            self.turns.push_back(item.class);
        }
    }

    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        self.flows[item.class as usize].head = item.head;
    }

    #[inline(always)]
    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        if self.quanta.stale {
            self.quanta.revise(|class, quantum| self.flows[class].set_quantum(quantum));
        }
        let mut passed = 0;
        loop {
            let flow = &mut self.flows[self.turns[0] as usize];
            if !core::mem::replace(&mut self.in_turn, true) {
                flow.credit += flow.quantum;
            }
            if flow.head.is_some_and(|size| f64::from(size) <= flow.credit) {
                return Pick::Class(self.turns[0]);
            }
            self.end_turn();
            passed += 1;
            if passed > self.turns.len() {
                self.skip_empty_rounds();
                passed = 0;
            }
        }
    }

    #[inline]
    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        let flow = &mut self.flows[item.class as usize];
        (flow.credit, flow.head) = (flow.credit - f64::from(item.size), item.head);
    }

    #[inline]
    fn look_ahead(&mut self, mut fetch: impl FnMut(usize, usize)) {
        if let Some(&class) = self.turns.get(AHEAD) {
            prefetch(&self.flows, class as usize);
            fetch(class as usize, self.turns[AHEAD / 2] as usize);
        }
    }
}
