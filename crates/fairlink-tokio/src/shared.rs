//! The lock around the state, and the task that keeps its time while requests wait.
//!
//! No waiter has a timer of its own, so one that is never polled again holds up nobody. Wakers run other people's
//! code, so they are woken and dropped only when the lock is free.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::mem::take;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll, Waker};

use fairlink::Time;

use crate::Error;
use crate::runtime::{self, Alarm, Clock, Mutex, MutexGuard};
use crate::state::{Place, State, Term};

pub(crate) struct Shared<K> {
    /// Strangers may choose the keys, so it has a secret one of its own.
    pub hasher: ahash::RandomState,
    clock: Clock,
    state: Mutex<State<K>>,
}

impl<K> Shared<K> {
    pub fn new(state: State<K>) -> Self {
        let [a, b, c, d] = [0, 1, 2, 3].map(|part| RandomState::new().hash_one(part));
        Self {
            hasher: ahash::RandomState::with_seeds(a, b, c, d),
            clock: Clock::start(),
            state: Mutex::new(state),
        }
    }

    /// Runs `action` on the state as it is now.
    #[inline(always)]
    pub fn with<R>(&self, action: impl FnOnce(&mut State<K>) -> R) -> R {
        let now = self.clock.now();
        // Only a key's or a rule's own code can panic under the lock, and that runs between changes.
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.desk.advance(now);
        let result = action(&mut state);
        if state.desk.bell.must_ring() {
            ring(state);
        }
        result
    }
}

#[inline(never)]
fn ring<K>(mut state: MutexGuard<'_, State<K>>) {
    let wakers = take(&mut state.desk.bell.wakers);
    drop(state);
    wakers.into_iter().for_each(Waker::wake);
}

/// A request that waits. Dropping it withdraws the request, or gives back its grant.
pub(crate) struct Wait<K> {
    shared: Arc<Shared<K>>,
    /// `None` once it has heard the answer.
    place: Option<Place>,
}

impl<K: Send + 'static> Wait<K> {
    pub fn new(shared: &Arc<Shared<K>>, place: Place) -> Self {
        Self { shared: shared.clone(), place: Some(place) }
    }

    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let Some(place) = self.place else { return Poll::Ready(Ok(())) };
        let mut waker = Some(context.waker().clone());
        let (granted, vacancy) = self.shared.with(|state| {
            let granted = state.desk.collect(place, &mut waker);
            (granted, if granted { None } else { state.desk.bell.hire_keeper() })
        });
        if granted {
            self.place = None;
            return Poll::Ready(Ok(()));
        }
        if let Some(term) = vacancy {
            let keeper = Keeper { shared: self.shared.clone(), term };
            if !runtime::spawn(self.shared.clock, |alarm| keeper.run(alarm)) {
                return Poll::Ready(Err(Error::NoRuntime));
            }
        }
        Poll::Pending
    }

    /// Its deadline has passed, but its turn may have come too.
    pub fn expire(&mut self) -> Result<(), Error> {
        let Some(place) = self.place.take() else { return Ok(()) };
        let mut waker = None;
        self.shared.with(|state| state.desk.expire(place, &mut waker))
    }
}

impl<K> Drop for Wait<K> {
    fn drop(&mut self) {
        if let Some(place) = self.place {
            let mut waker = None;
            self.shared.with(|state| state.desk.cancel(place, &mut waker));
        }
    }
}

/// The task that keeps time. At most one is on duty, and none while nothing waits.
struct Keeper<K> {
    shared: Arc<Shared<K>>,
    term: Term,
}

impl<K> Keeper<K> {
    fn run(self, mut alarm: Alarm) -> impl Future<Output = ()> {
        poll_fn(move |context| {
            loop {
                let mut waker = Some(context.waker().clone());
                let Some(time) = self.set_alarm(&mut waker) else {
                    return Poll::Ready(());
                };
                std::task::ready!(alarm.poll_until(time, context));
            }
        })
    }

    /// A method, so that the task's closure owns the whole keeper.
    fn set_alarm(&self, waker: &mut Option<Waker>) -> Option<Time> {
        self.shared.with(|state| state.desk.set_alarm(self.term, waker))
    }
}

/// If its runtime shuts down, the waiters are woken, so that one on another runtime starts a new keeper.
impl<K> Drop for Keeper<K> {
    fn drop(&mut self) {
        self.shared.with(|state| state.desk.lose_keeper(self.term));
    }
}
