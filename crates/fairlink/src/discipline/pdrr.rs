//! PDRR, from "Pre-order Deficit Round Robin" by Tsao and Lin. `docs/guarantees.md` says where their
//! pseudocode had to be repaired.
//!
//! It is deficit round robin with each round put in order:
//!
//! - An item that fits its class's deficit counter is *admitted* to the round. Its size is deducted at
//!   once, and it waits in one of Z priority queues: the more of the quantum is left, the sooner it goes.
//! - A class whose next item does not fit is *carried* over to the next round.
//! - A round ends when the link is free and all admitted items have been sent. Each carried class then
//!   adds its quantum to its counter. Any other class's counter is reset to its quantum, which is put
//!   off until its next arrival.
//!
//! | Paper | Here |
//! |---|---|
//! | Qᵢ, the quantum | [`ClassState::quantum`] |
//! | DCᵢ, the deficit counter | [`ClassState::deficit`] |
//! | Z, the number of priority queues | [`Pdrr::levels`] |
//! | Priority queue j, where 1 goes first | Level Z − j of [`Pdrr::admitted`] |
//!
//! # Invariants
//! - A class's admitted items are at the front of its queue, and each has one entry in the priority queues.
//! - A class with an item that did not fit is in [`Pdrr::carried`] exactly once.
//! - A class that empties keeps its spent counter until the round ends, or it could starve the others.
//!
//! # Cost
//! O(1) an item, amortised over a round, if no quantum is below its class's items. Otherwise an item may
//! take three passes over the carried classes, because rounds that admit nothing are skipped in one step.

use alloc::vec::Vec;

use super::levels::Levels;
use super::quanta::{Quanta, rounds_without_sending};
use super::{Algorithm, Change, ItemEvent, Pick, Queued, Run, WARMED};
use crate::collections::prefetch::{FEW_CLASSES, prefetch_likely};
use crate::collections::table::{NONE, put};
use crate::units::time::FixedNanos;
use crate::{Class, Link};

/// A class is prefetched this many items before its turn, and its first item half as many before.
const PREFETCH_DISTANCE: usize = 16;

/// The most arrivals whose admission is put off.
const BATCH: usize = 32;

#[derive(Clone, Copy)]
#[repr(align(32))]
struct ClassState {
    /// How much more of the class's work may be admitted to the round.
    deficit: f64,
    quantum: f64,
    /// The handle of its first item that has not been admitted, or [`NONE`].
    next: u32,
    /// The size of the item `next`.
    next_size: u32,
    /// The round to which `deficit` belongs. It may wrap: at worst a class that has been idle for a
    /// multiple of 2³² rounds finds its deficit spent.
    round: u32,
    /// Whether its index is in [`Pdrr::carried`].
    carried: bool,
}

/// An item that has been enqueued, and not yet considered for admission.
#[derive(Clone, Copy, Default)]
struct Arrival {
    class: u32,
    handle: u32,
    size: u32,
}

pub(crate) struct Pdrr {
    classes: Vec<ClassState>,
    quanta: Quanta,
    /// The number of priority queues, as a float for [`ClassState::level`].
    levels: f64,
    /// The items admitted to this round and not yet sent.
    admitted: Levels,
    /// The classes that wait for the next round. One whose items were dropped stays until this round ends.
    carried: Vec<u32>,
    round: u32,
    /// The first `pending` of these wait to be considered for admission. That is done before the next
    /// decision, which gives the same order as doing it at once, and spares each enqueue a branch that
    /// cannot be predicted.
    arrivals: [Arrival; BATCH],
    pending: usize,
}

impl ClassState {
    /// The level of the item last admitted: the part of the quantum that is left, in steps of 1/Z.
    #[inline]
    fn level(&self, levels: f64) -> usize {
        let level = self.deficit * levels / self.quantum;
        let top = levels - 1.0;
        // `f64::min` would spend instructions on NaN, and a float converts to `u16` more cheaply than
        // to `usize`.
        let level = if level < top { level } else { top };
        usize::from(level as u16)
    }

    /// Changes the quantum, and trims the deficit to it unless the class is saving up for an item.
    fn set_quantum(&mut self, quantum: f64) {
        self.quantum = quantum;
        if self.next == NONE {
            self.deficit = self.deficit.min(quantum);
        }
    }
}

impl Pdrr {
    pub fn new(link: &Link) -> Self {
        let quanta = Quanta::new(link);
        let admitted = Levels::new(quanta.rule.levels);
        Self {
            classes: Vec::new(),
            levels: quanta.rule.levels.into(),
            quanta,
            admitted,
            carried: Vec::new(),
            round: 0,
            arrivals: [Arrival::default(); BATCH],
            pending: 0,
        }
    }

    #[cold]
    fn refresh_quanta(&mut self) {
        self.quanta.refresh(|class, quantum| self.classes[class].set_quantum(quantum));
        self.admitted.grow_to(self.quanta.rule.levels);
        self.levels = self.quanta.rule.levels.into();
    }

    /// Admits each pending arrival that fits its class's deficit, and carries the classes of the others.
    #[inline(never)]
    fn admit_arrivals(&mut self) {
        if self.quanta.stale {
            self.refresh_quanta();
        }
        // Whether a class waits for the next round cannot be predicted, so its arrivals are first left out with no branch.
        let mut kept = 0;
        for at in 0..core::mem::take(&mut self.pending).min(BATCH) {
            let arrival = self.arrivals[at];
            self.arrivals[kept % BATCH] = arrival;
            kept += usize::from(self.classes[arrival.class as usize].next == NONE);
        }
        for &Arrival { class, handle, size } in &self.arrivals[..kept] {
            let state = &mut self.classes[class as usize];
            if state.next != NONE {
                // An earlier item of the class did not fit, and this one must wait behind it.
                continue;
            }
            if state.round != self.round {
                state.deficit = state.quantum;
                state.round = self.round;
            }
            if f64::from(size) <= state.deficit {
                state.deficit -= f64::from(size);
                self.admitted.push(state.level(self.levels), class);
            } else {
                state.next = handle;
                state.next_size = size;
                if !state.carried {
                    state.carried = true;
                    self.carried.push(class);
                }
            }
        }
    }

    /// Starts the next round: gives each carried class its quantum, and admits the items that then fit.
    #[inline(never)]
    fn end_round(&mut self, queued: &impl Queued) {
        if self.quanta.stale {
            self.refresh_quanta();
        }
        self.round = self.round.wrapping_add(1);
        let mut kept = 0;
        for at in 0..self.carried.len() {
            if at % WARMED == 0 && self.carried.len() > FEW_CLASSES {
                queued.warm(self.carried[at..].iter().map(|&class| self.classes[class as usize].next));
            }
            let class = self.carried[at];
            let mut state = self.classes[class as usize];
            if state.next != NONE {
                state.deficit += state.quantum;
                state.round = self.round;
            }
            while state.next != NONE && f64::from(state.next_size) <= state.deficit {
                state.deficit -= f64::from(state.next_size);
                self.admitted.push(state.level(self.levels), class);
                (state.next, state.next_size) = queued.behind(state.next);
            }
            state.carried = state.next != NONE;
            self.classes[class as usize] = state;
            // Compacts the list without a branch: the entry is overwritten unless the class is still carried.
            self.carried[kept] = class;
            kept += usize::from(state.carried);
        }
        self.carried.truncate(kept);
        if self.admitted.is_empty() {
            self.skip_empty_rounds();
        }
    }

    /// Gives every carried class the quanta of all the coming rounds that would admit nothing.
    #[cold]
    fn skip_empty_rounds(&mut self) {
        let rounds_for = |&class: &u32| {
            let state = &self.classes[class as usize];
            rounds_without_sending(state.deficit, state.quantum, state.next_size)
        };
        let rounds = self.carried.iter().map(rounds_for).min().unwrap_or(0);
        for &class in &self.carried {
            let state = &mut self.classes[class as usize];
            state.deficit += rounds as f64 * state.quantum;
        }
    }
}

impl Algorithm for Pdrr {
    fn add(&mut self, index: u32, class: &Class) {
        // A removed class that had this index may still be in `carried`; its entry is inherited.
        let carried = self.classes.get(index as usize).is_some_and(|old| old.carried);
        let quantum = self.quanta.add(index, class);
        // A past round, so that the first arrival resets the deficit to the quantum.
        let round = self.round.wrapping_sub(1);
        put(
            &mut self.classes,
            index,
            ClassState { deficit: 0.0, quantum, next: NONE, next_size: 0, round, carried },
        );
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
        self.round = self.round.wrapping_add(1);
    }

    #[inline(always)]
    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        // `% BATCH` changes no value, and lets the compiler drop the bounds check.
        self.arrivals[self.pending % BATCH] =
            Arrival { class: item.class, handle: item.handle, size: item.size };
        self.pending += 1;
        prefetch_likely(&self.classes, item.class as usize);
        if self.pending == BATCH {
            self.admit_arrivals();
        }
    }

    /// Refunds the item's size if it had been admitted, but leaves the class no more than a quantum.
    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        self.admit_arrivals();
        let state = &mut self.classes[item.class as usize];
        if state.next == NONE {
            self.admitted.remove_last(item.class, state.level(self.levels));
            state.deficit = state.quantum.min(state.deficit + f64::from(item.size));
        } else if state.next == item.handle {
            state.next = NONE;
            state.deficit = state.quantum.min(state.deficit);
        }
    }

    #[inline(always)]
    fn pick(&mut self, _: FixedNanos, queued: &impl Queued) -> Pick {
        if self.pending > 0 {
            self.admit_arrivals();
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
    fn look_ahead(&mut self, _: u32, queued: &impl Queued) {
        prefetch_ahead(self.admitted.upcoming(), queued);
    }

    /// Nothing arrives during a run, so it goes through a priority queue with no decision for each item.
    #[inline(always)]
    fn send_run(&mut self, run: &mut impl Run) -> Option<Pick> {
        if self.pending > 0 {
            self.admit_arrivals();
        }
        while run.next_start().is_some() {
            if self.admitted.is_empty() {
                self.end_round(run.queued());
                continue;
            }
            let mut upcoming = self.admitted.upcoming();
            let mut unsent = None;
            while let [class, later @ ..] = upcoming {
                upcoming = later;
                prefetch_ahead(upcoming, run.queued());
                if run.send(*class).is_none() {
                    unsent = Some(Pick::Class(*class));
                    break;
                }
                if run.next_start().is_none() {
                    break;
                }
            }
            self.admitted.pop_all_but(upcoming.len());
            if unsent.is_some() {
                return unsent;
            }
        }
        None
    }
}

#[inline(always)]
fn prefetch_ahead(upcoming: &[u32], queued: &impl Queued) {
    if let Some(&class) = upcoming.get(PREFETCH_DISTANCE) {
        queued.prefetch_slot(class);
        queued.prefetch_first(upcoming[PREFETCH_DISTANCE / 2]);
    }
}
