//! The locking and the wake-ups, through the public interface, under thousands of shuttle's seeded interleavings.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use shuttle::future::block_on;
use shuttle::scheduler::RandomScheduler;
use shuttle::thread::{JoinHandle, spawn};

use crate::runtime::Clock;
use crate::{Limiter, Plan, Rate};

fn explore(test: fn(Limiter<u8>)) {
    let limiter = || Limiter::builder(Rate::per_second(1).unwrap()).usual_cost(0).build();
    shuttle::Runner::new(RandomScheduler::new_from_seed(1, 3000), Default::default())
        .run(move || test(limiter()));
}

fn acquire(limiter: &Limiter<u8>, key: u8, times: usize) -> JoinHandle<()> {
    let limiter = limiter.clone();
    spawn(move || (0..times).for_each(|_| block_on(limiter.acquire(&key, 1)).unwrap()))
}

fn once_a_day() -> Plan {
    Plan::new().cap(Rate::new(1, Duration::from_secs(86_400)).unwrap())
}

#[test]
fn no_wake_up_is_lost_as_timers_come_and_go() {
    explore(|limiter| {
        [0, 0, 1].map(|key| acquire(&limiter, key, 2)).into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!([0, 1].map(|key| limiter.stats(&key).unwrap().granted), [4, 2]);
        assert!(Clock.now() >= 5_000_000_000);
    });
}

#[test]
fn a_sleeping_timer_hears_of_an_earlier_turn_and_of_a_change() {
    explore(|limiter| {
        limiter.set_plan(&0, once_a_day()).unwrap();
        let held = acquire(&limiter, 0, 2);
        acquire(&limiter, 1, 2).join().unwrap();
        limiter.set_plan(&0, Plan::new().cap(Rate::per_second(1).unwrap())).unwrap();
        held.join().unwrap();
        assert_eq!(limiter.stats(&0).unwrap().granted, 2);
    });
}

#[test]
fn a_request_that_is_dropped_as_it_is_granted_counts_once() {
    explore(|limiter| {
        limiter.set_plan(&2, once_a_day()).unwrap();
        let other = acquire(&limiter, 0, 2);
        let mut heard = 0;
        for key in [0, 2, 2] {
            heard += u64::from(
                pin!(limiter.acquire(&key, 1)).poll(&mut Context::from_waker(Waker::noop())).is_ready(),
            );
        }
        other.join().unwrap();
        let all = limiter.all_stats();
        let sum = |part: fn(&crate::Stats) -> u64| all.iter().map(|(_, stats)| part(stats)).sum::<u64>();
        assert_eq!(
            [sum(|it| it.cost), sum(|it| it.cancelled), sum(|it| it.waiting)],
            [2 + heard, 3 - heard, 0]
        );
    });
}

/// Uses the limiter when it is woken, and when it is dropped.
struct Reentrant(Limiter<u8>);

impl Wake for Reentrant {
    fn wake(self: Arc<Self>) {
        self.0.stats(&0);
    }
}

impl Drop for Reentrant {
    fn drop(&mut self) {
        self.0.stats(&0);
    }
}

#[test]
fn a_waker_may_use_the_limiter() {
    explore(|limiter| {
        let (other, mut request) = (acquire(&limiter, 1, 2), Box::pin(limiter.acquire(&0, 1)));
        let waker = || Waker::from(Arc::new(Reentrant(limiter.clone())));
        let heard = (0..2).any(|_| request.as_mut().poll(&mut Context::from_waker(&waker())).is_ready());
        drop(request);
        other.join().unwrap();
        assert_eq!(limiter.stats(&0).unwrap().granted, u64::from(heard));
    });
}
