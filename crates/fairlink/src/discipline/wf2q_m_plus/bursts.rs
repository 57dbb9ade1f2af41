//! The classes whose caps have a burst of their own.
//!
//! Such a cap is a token bucket: it makes up for no wait, but releases its class `burst/P` sooner.
//! The true account is kept here, and the class's node has a copy that is paid that much sooner. So
//! the set of held classes need not know of bursts.

use alloc::vec::Vec;

use super::cap::Cap;
use crate::collections::table::put;
use crate::units::time::FixedNanos;

struct Burst {
    size: u64,
    account: Cap,
}

#[derive(Default)]
pub(super) struct Bursts(Vec<Option<Burst>>);

impl Bursts {
    /// `cap` is the one in the class's node, here and below.
    pub fn set(&mut self, class: u32, cap: &mut Cap, size: Option<u64>) {
        if let Some(old) = self.0.get_mut(class as usize).and_then(Option::take) {
            *cap = old.account;
        }
        let Some(size) = size else { return };
        (self.0.len() as u32..class).for_each(|missing| put(&mut self.0, missing, None));
        put(&mut self.0, class, Some(Burst { size, account: *cap }));
        *cap = cap.sooner_by(size);
    }

    pub fn account(&self, class: u32, cap: &Cap) -> Cap {
        self.0.get(class as usize).and_then(Option::as_ref).map_or(*cap, |burst| burst.account)
    }

    /// Changes a class's cap, whether or not it has a burst.
    #[inline]
    pub fn change(&mut self, class: u32, cap: &mut Cap, change: impl FnOnce(&mut Cap)) {
        let Some(Some(burst)) = self.0.get_mut(class as usize) else { return change(cap) };
        change(&mut burst.account);
        *cap = burst.account.sooner_by(burst.size);
    }

    /// `paid = max(paid, now) + size/P`, if the class has a burst. Returns whether it has.
    #[inline]
    pub fn charge(&mut self, class: u32, cap: &mut Cap, now: FixedNanos, size: u32) -> bool {
        let has_burst = matches!(self.0.get(class as usize), Some(Some(_)));
        if has_burst {
            self.change(class, cap, |account| account.correct(now, size.into()));
        }
        has_burst
    }
}
