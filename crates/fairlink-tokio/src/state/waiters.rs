//! The requests that wait, in a linked list for each tenant, so that any can leave at once.

use std::task::Waker;

use slab::Slab;

use super::TenantId;
use super::amounts::Amounts;
use super::ticks::Ticks;
use crate::Error;

/// Names a request until it has heard its answer.
pub(crate) type WaiterId = usize;

/// What a caller asks for.
#[derive(Clone)]
pub(crate) struct Ask {
    pub amounts: Amounts,
    /// It holds a seat once it is granted.
    pub is_permit: bool,
}

pub(super) struct Waiter {
    pub tenant: TenantId,
    pub ask: Ask,
    pub since: Ticks,
    pub waker: Option<Waker>,
    /// Given when it leaves its queue: the time of the grant, or why there is none.
    pub answer: Option<Result<Ticks, Error>>,
    before: Option<WaiterId>,
    behind: Option<WaiterId>,
}

#[derive(Default)]
pub(super) struct WaitQueue {
    pub first: Option<WaiterId>,
    last: Option<WaiterId>,
    pub len: usize,
    /// The sum of the costs, by resource.
    costs: Vec<u128>,
}

impl WaitQueue {
    /// The cost of all its requests, saturating.
    pub fn amounts(&self) -> Amounts {
        if self.len == 0 {
            return Amounts::ZERO;
        }
        Amounts::from_fn(self.costs.len(), |resource| u64::try_from(self.costs[resource]).unwrap_or(u64::MAX))
    }
}

pub(super) struct Waiters {
    pub all: Slab<Waiter>,
    /// How many are in queues.
    pub waiting: usize,
    resources: usize,
}

impl Waiters {
    pub fn new(resources: usize) -> Self {
        Self { all: Slab::new(), waiting: 0, resources }
    }

    pub fn join(&mut self, queue: &mut WaitQueue, now: Ticks, tenant: TenantId, ask: Ask) -> WaiterId {
        queue.costs.resize(self.resources, 0);
        for (resource, sum) in queue.costs.iter_mut().enumerate() {
            *sum += u128::from(ask.amounts.get(resource));
        }
        let before = queue.last;
        let id = self.all.insert(Waiter {
            tenant,
            ask,
            since: now,
            waker: None,
            answer: None,
            before,
            behind: None,
        });
        match before {
            Some(before) => self.all[before].behind = Some(id),
            None => queue.first = Some(id),
        }
        queue.last = Some(id);
        queue.len += 1;
        self.waiting += 1;
        id
    }

    pub fn leave(&mut self, queue: &mut WaitQueue, id: WaiterId) {
        let Waiter { before, behind, ref ask, .. } = self.all[id];
        for (resource, sum) in queue.costs.iter_mut().enumerate() {
            *sum -= u128::from(ask.amounts.get(resource));
        }
        match before {
            Some(before) => self.all[before].behind = behind,
            None => queue.first = behind,
        }
        match behind {
            Some(behind) => self.all[behind].before = before,
            None => queue.last = before,
        }
        queue.len -= 1;
        self.waiting -= 1;
    }
}
