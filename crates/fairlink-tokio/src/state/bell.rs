//! Who is to be woken once the lock is free.

use std::mem::{replace, swap};
use std::task::Waker;

use fairlink::Time;

#[derive(Default)]
pub(crate) struct Bell {
    pub wakers: Vec<Waker>,
    /// A task keeps time, or is about to.
    has_keeper: bool,
    /// That task, while it sleeps until `alarm`.
    keeper: Option<Waker>,
    alarm: Time,
}

impl Bell {
    #[inline]
    pub fn must_ring(&self) -> bool {
        !self.wakers.is_empty()
    }

    /// Returns whether the caller must start a keeper.
    pub fn hire_keeper(&mut self) -> bool {
        !replace(&mut self.has_keeper, true)
    }

    pub(super) fn dismiss_keeper(&mut self) {
        self.has_keeper = false;
        self.wakers.extend(self.keeper.take());
    }

    /// The keeper sleeps until then, or leaves. Its old waker is given back.
    pub(super) fn set_alarm(&mut self, time: Option<Time>, waker: &mut Option<Waker>) {
        (self.has_keeper, self.alarm) = (time.is_some(), time.unwrap_or_default());
        if time.is_some() {
            swap(&mut self.keeper, waker);
        }
    }

    /// Wakes the keeper, if it would sleep past `time`, or is not needed.
    pub(super) fn need_keeper_at(&mut self, time: Option<Time>) {
        if time.is_none_or(|time| time < self.alarm) {
            self.wakers.extend(self.keeper.take());
        }
    }
}
