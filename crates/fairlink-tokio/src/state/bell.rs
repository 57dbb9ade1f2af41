//! Who is to be woken once the lock is free.

use std::mem::{replace, swap};
use std::task::Waker;

use fairlink::Time;

/// Tells a keeper from those that were dismissed before it, and have not run since.
pub(crate) type Term = u64;

#[derive(Default)]
pub(crate) struct Bell {
    pub wakers: Vec<Waker>,
    /// A task keeps time, or is about to.
    has_keeper: bool,
    term: Term,
    /// That task, while it sleeps until `alarm`.
    keeper: Option<Waker>,
    alarm: Time,
}

impl Bell {
    #[inline]
    pub fn must_ring(&self) -> bool {
        !self.wakers.is_empty()
    }

    /// If the caller must start a keeper, that one's term.
    pub fn hire_keeper(&mut self) -> Option<Term> {
        (!replace(&mut self.has_keeper, true)).then_some(self.term)
    }

    pub(super) fn employs(&self, term: Term) -> bool {
        self.has_keeper && self.term == term
    }

    pub(super) fn dismiss_keeper(&mut self) {
        (self.has_keeper, self.term) = (false, self.term + 1);
        self.wakers.extend(self.keeper.take());
    }

    /// The keeper sleeps until then. Its old waker is given back.
    pub(super) fn set_alarm(&mut self, time: Time, waker: &mut Option<Waker>) {
        self.alarm = time;
        swap(&mut self.keeper, waker);
    }

    /// Wakes the keeper if it would sleep past `time`. One that is not needed is dismissed at once, since its runtime
    /// may never run it again.
    pub(super) fn need_keeper_at(&mut self, time: Option<Time>) {
        match time {
            Some(time) if time < self.alarm => self.wakers.extend(self.keeper.take()),
            None if self.has_keeper => self.dismiss_keeper(),
            _ => {}
        }
    }
}
