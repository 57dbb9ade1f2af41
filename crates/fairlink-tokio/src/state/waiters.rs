//! The requests that wait, in a linked list for each tenant, so that any can leave at once.

use std::task::Waker;

use fairlink::{ClassId, Time};
use slab::Slab;

/// Names a request until it has heard its answer.
pub(crate) type Place = usize;

pub(super) struct Waiter {
    pub tenant: ClassId,
    pub cost: u64,
    /// The part that has not been served.
    pub unpaid: u64,
    pub since: Time,
    pub waker: Option<Waker>,
    /// It has left its line.
    pub granted: bool,
    before: Option<Place>,
    behind: Option<Place>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Line {
    pub first: Option<Place>,
    last: Option<Place>,
    pub len: usize,
    pub cost: u128,
}

#[derive(Default)]
pub(super) struct Waiters {
    pub all: Slab<Waiter>,
    /// How many are in lines.
    pub waiting: usize,
}

impl Waiters {
    pub fn join(&mut self, line: &mut Line, now: Time, tenant: ClassId, cost: u64) -> Place {
        let (before, behind) = (line.last, None);
        let place = self.all.insert(Waiter {
            tenant,
            cost,
            unpaid: cost,
            since: now,
            waker: None,
            granted: false,
            before,
            behind,
        });
        *before.map_or(&mut line.first, |before| &mut self.all[before].behind) = Some(place);
        (line.last, line.len, line.cost) = (Some(place), line.len + 1, line.cost + u128::from(cost));
        self.waiting += 1;
        place
    }

    pub fn leave(&mut self, line: &mut Line, place: Place) {
        let Waiter { before, behind, cost, .. } = self.all[place];
        *before.map_or(&mut line.first, |before| &mut self.all[before].behind) = behind;
        *behind.map_or(&mut line.last, |behind| &mut self.all[behind].before) = before;
        (line.len, line.cost) = (line.len - 1, line.cost - u128::from(cost));
        self.waiting -= 1;
    }
}
