//! Deficit round robin (DRR), from "Efficient Fair Queuing Using Deficit Round Robin" by Shreedhar and
//! Varghese.
//!
//! Classes take turns. A turn adds the class's quantum to its deficit counter, and lasts while its first
//! item is no larger than the counter.
//!
//! | Paper | Here |
//! |---|---|
//! | Qᵢ, the quantum | [`ClassState::quantum`] |
//! | DCᵢ, the deficit counter | [`ClassState::deficit`] |
//! | The active list | [`Drr::active`] |
//!
//! # Invariants
//! - A class with items is in the active list exactly once.
//! - A class leaves the list, and loses its deficit, if it has no items when the link is next free. So
//!   one that refills while its last item is being sent keeps its turn.
//!
//! # Cost
//! O(1) an item if no quantum is below its class's items. Otherwise an item may take two passes over
//! the active list, because the rounds in which no class could send are skipped in one step.

use alloc::collections::VecDeque;
use alloc::vec::Vec;

use super::quanta::{Quanta, rounds_without_sending};
use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::collections::prefetch::prefetch;
use crate::collections::table::put;
use crate::units::time::FixedNanos;
use crate::{Class, Link};

/// A class is prefetched this many turns before its own, and its first item half as many before.
const PREFETCH_DISTANCE: usize = 8;

struct ClassState {
    /// How much the class may still send before it needs another quantum.
    deficit: f64,
    quantum: f64,
    /// The size of its first item, or `None` if it has no items.
    head_size: Option<u32>,
    /// Whether its index is in the active list.
    is_active: bool,
}

impl ClassState {
    /// Changes the quantum, and trims the deficit so that a turn earned under a larger quantum does not
    /// outlast the change.
    fn set_quantum(&mut self, quantum: f64) {
        self.deficit = self.deficit.min(quantum + f64::from(self.head_size.unwrap_or(0)));
        self.quantum = quantum;
    }
}

pub(crate) struct Drr {
    classes: Vec<ClassState>,
    quanta: Quanta,
    /// The active list: classes in the order of their turns. The front one has the turn.
    active: VecDeque<u32>,
    /// Whether the class at the front has been given its quantum for this turn.
    in_turn: bool,
}

impl Drr {
    pub fn new(link: &Link) -> Self {
        Self { classes: Vec::new(), quanta: Quanta::new(link), active: VecDeque::new(), in_turn: false }
    }

    /// Moves the front class to the back of the active list, or out of it if it has no items.
    fn end_turn(&mut self) {
        let Some(class) = self.active.pop_front() else { return };
        let state = &mut self.classes[class as usize];
        if state.head_size.is_some() {
            self.active.push_back(class);
        } else {
            state.deficit = 0.0;
            state.is_active = false;
        }
        self.in_turn = false;
    }

    /// Gives every active class the quanta of all the coming rounds in which no class could send.
    #[cold]
    fn skip_empty_rounds(&mut self) {
        let rounds_for = |&class: &u32| {
            let state = &self.classes[class as usize];
            state.head_size.map(|size| rounds_without_sending(state.deficit, state.quantum, size))
        };
        let rounds = self.active.iter().filter_map(rounds_for).min().unwrap_or(0);
        for &class in &self.active {
            let state = &mut self.classes[class as usize];
            state.deficit += rounds as f64 * state.quantum;
        }
    }
}

impl Algorithm for Drr {
    fn add(&mut self, index: u32, class: &Class) {
        // A removed class that had this index may still be in the active list; its entry is inherited.
        let is_active = self.classes.get(index as usize).is_some_and(|old| old.is_active);
        let quantum = self.quanta.add(index, class);
        put(&mut self.classes, index, ClassState { deficit: 0.0, quantum, head_size: None, is_active });
    }

    fn change(&mut self, _: FixedNanos, class: u32, change: Change) {
        if let Change::Weight(weight) = change {
            self.classes[class as usize].set_quantum(self.quanta.set_weight(class, weight));
        }
    }

    fn remove(&mut self, class: u32) {
        self.quanta.remove(class);
    }

    fn idled(&mut self) {
        while !self.active.is_empty() {
            self.end_turn();
        }
    }

    #[inline]
    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        let state = &mut self.classes[item.class as usize];
        state.head_size = item.head;
        if !state.is_active {
            state.is_active = true;
            self.active.push_back(item.class);
        }
    }

    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        self.classes[item.class as usize].head_size = item.head;
    }

    #[inline(always)]
    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        if self.quanta.stale {
            self.quanta.refresh(|class, quantum| self.classes[class].set_quantum(quantum));
        }
        let mut turns_passed = 0;
        loop {
            let state = &mut self.classes[self.active[0] as usize];
            if !self.in_turn {
                self.in_turn = true;
                state.deficit += state.quantum;
            }
            if state.head_size.is_some_and(|size| f64::from(size) <= state.deficit) {
                return Pick::Class(self.active[0]);
            }
            self.end_turn();
            turns_passed += 1;
            if turns_passed > self.active.len() {
                self.skip_empty_rounds();
                turns_passed = 0;
            }
        }
    }

    #[inline]
    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        let state = &mut self.classes[item.class as usize];
        state.deficit -= f64::from(item.size);
        state.head_size = item.head;
    }

    #[inline]
    fn look_ahead(&mut self, _: u32, queued: &impl Queued) {
        if let Some(&class) = self.active.get(PREFETCH_DISTANCE) {
            prefetch(&self.classes, class as usize);
            queued.prefetch_slot(class);
            queued.prefetch_first(self.active[PREFETCH_DISTANCE / 2]);
        }
    }
}
