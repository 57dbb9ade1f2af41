//! A request that waits, on a runtime or on a plain thread, and the timers that keep time for it.
//!
//! No request has a timer of its own, so one that is never polled again holds up nobody.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::thread::{self, Thread};
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::Error;
use crate::runtime::{self, Alarm};
use crate::shared::Shared;
use crate::state::{Generation, Grant, Host, WaiterId};

/// Dropping it withdraws the request, or undoes its grant.
pub(crate) struct Wait<K> {
    shared: Arc<Shared<K>>,
    /// `None` once it has heard the answer.
    waiter: Option<WaiterId>,
    cost: u64,
}

impl<K: Send + 'static> Wait<K> {
    pub fn new(shared: &Arc<Shared<K>>, waiter: WaiterId, cost: u64) -> Self {
        Self { shared: shared.clone(), waiter: Some(waiter), cost }
    }

    /// It is to be dropped once it is ready.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Grant, Error>> {
        self.poll_on(runtime::current().map(Host::Runtime), context.waker())
    }

    pub async fn until(mut self, deadline: Option<Instant>) -> Result<Grant, Error> {
        let answer = poll_fn(|context| self.poll(context));
        match deadline {
            Some(deadline) => timeout_at(deadline, answer).await.unwrap_or_else(|_| self.expire()),
            None => answer.await,
        }
    }

    pub fn block_until(mut self, deadline: Option<Instant>) -> Result<Grant, Error> {
        let waker = waker_of_this_thread();
        loop {
            if let Poll::Ready(answer) = self.poll_on(Some(Host::Thread), &waker) {
                return answer;
            }
            match deadline.map(|deadline| deadline.duration_since(Instant::now())) {
                Some(Duration::ZERO) => return self.expire(),
                Some(left) => thread::park_timeout(left),
                None => thread::park(),
            }
        }
    }

    /// Its deadline has passed, but its turn may have come too.
    pub fn expire(&mut self) -> Result<Grant, Error> {
        let waiter = self.waiter.take().expect("a request hears one answer");
        let mut waker = None;
        let answer = self.shared.lock().state.expire(waiter, &mut waker);
        self.shared.events.answered(self.cost, answer.as_ref().map(|grant| grant.waited));
        answer
    }

    fn poll_on(&mut self, host: Option<Host>, waker: &Waker) -> Poll<Result<Grant, Error>> {
        let waiter = self.waiter.expect("a request hears one answer");
        let mut waker = Some(waker.clone());
        let mut tenants = self.shared.lock();
        if let Some(answer) = tenants.state.poll_answer(waiter, &mut waker) {
            drop(tenants);
            self.waiter = None;
            self.shared.events.answered(self.cost, answer.as_ref().map(|grant| grant.waited));
            return Poll::Ready(answer);
        }
        let host = host.ok_or(Error::NoRuntime)?;
        let vacancy = tenants.state.wakeups.add_timer(host);
        drop(tenants);
        if let Some(generation) = vacancy {
            Timer { shared: self.shared.clone(), generation }.start(host)?;
        }
        Poll::Pending
    }
}

impl<K> Drop for Wait<K> {
    fn drop(&mut self) {
        if let Some(waiter) = self.waiter {
            let mut waker = None;
            self.shared.lock().state.cancel(waiter, &mut waker);
            self.shared.events.cancelled();
        }
    }
}

/// Moves the state on whenever an event is due, and ends when no request waits.
struct Timer<K> {
    shared: Arc<Shared<K>>,
    generation: Generation,
}

impl<K: Send + 'static> Timer<K> {
    fn start(self, host: Host) -> Result<(), Error> {
        match host {
            Host::Runtime(_) => runtime::spawn(self.shared.clock, |alarm| self.run_as_task(alarm)),
            Host::Thread => {
                let builder = thread::Builder::new().name("fairlink-timer".into());
                builder.spawn(|| self.run_as_thread()).map_err(|cause| Error::NoThread(cause.kind()))?;
            }
        }
        Ok(())
    }

    fn run_as_task(self, mut alarm: Alarm) -> impl Future<Output = ()> {
        poll_fn(move |context| {
            while let Some(nanos) = self.set_alarm(context.waker()) {
                ready!(alarm.poll_until(nanos, context));
            }
            Poll::Ready(())
        })
    }

    fn run_as_thread(self) {
        let waker = waker_of_this_thread();
        while let Some(nanos) = self.set_alarm(&waker) {
            thread::park_timeout(Duration::from_nanos(nanos.saturating_sub(self.shared.clock.now())));
        }
    }

    fn set_alarm(&self, waker: &Waker) -> Option<u64> {
        let mut waker = Some(waker.clone());
        self.shared.lock().state.set_alarm(self.generation, &mut waker)
    }
}

impl<K> Drop for Timer<K> {
    fn drop(&mut self) {
        self.shared.lock().state.lose_timer(self.generation);
    }
}

fn waker_of_this_thread() -> Waker {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    Arc::new(Unpark(thread::current())).into()
}
