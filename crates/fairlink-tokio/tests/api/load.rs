//! Tenants that keep a limiter busy.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fairlink_tokio::{Limiter, Plan, Rate, Weight};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

pub fn rate(per_second: u64) -> Rate {
    Rate::per_second(per_second).unwrap()
}

pub fn per_minute(amount: u64) -> Rate {
    Rate::per_minute(amount).unwrap()
}

pub fn weight(weight: f64) -> Plan {
    Plan::new().weight(Weight::new(weight).unwrap())
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// How long it takes.
pub async fn timed<T, E: std::fmt::Debug>(request: impl Future<Output = Result<T, E>>) -> Duration {
    let began = Instant::now();
    request.await.unwrap();
    began.elapsed()
}

pub fn poll_once<F: Future + ?Sized>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// The keys are the places of the plans.
pub fn limiter(total: u64, plans: &[Plan]) -> Limiter<usize> {
    with_plans(Limiter::new(rate(total)), plans)
}

pub fn with_plans(limiter: Limiter<usize>, plans: &[Plan]) -> Limiter<usize> {
    plans.iter().enumerate().for_each(|(key, plan)| limiter.set_plan(&key, plan.clone()).unwrap());
    limiter
}

/// Until it is dropped, each `(key, requests in flight, cost)` asks again just after each grant.
pub fn busy(limiter: &Limiter<usize>, loads: &[(usize, usize, u64)]) -> JoinSet<()> {
    let each =
        loads.iter().flat_map(|&(key, count, cost)| (0..count).map(move |_| (limiter.clone(), key, cost)));
    let ask = async |(limiter, key, cost): (Limiter<usize>, usize, u64)| loop {
        limiter.acquire(&key, cost).await.unwrap();
        tokio::task::yield_now().await;
    };
    each.map(ask).collect()
}

/// Until it is dropped, each `(key, workers, estimate, time, actual cost)` reserves, works and settles, again and again.
pub fn working(limiter: &Limiter<usize>, loads: &[(usize, usize, u64, Duration, u64)]) -> JoinSet<()> {
    let mut workers = JoinSet::new();
    for &(key, count, estimate, time, actual) in loads {
        for limiter in std::iter::repeat_n(limiter.clone(), count) {
            workers.spawn(async move {
                loop {
                    let permit = limiter.reserve(&key, estimate).await.unwrap();
                    sleep(time).await;
                    permit.settle(actual);
                }
            });
        }
    }
    workers
}

pub fn cost(limiter: &Limiter<usize>, key: usize) -> u64 {
    limiter.stats(&key).unwrap_or_default().cost
}

/// The first tenants' rates for `time`, after a fifth of that to settle.
pub async fn rates(limiter: &Limiter<usize>, time: Duration, tenants: usize) -> Vec<f64> {
    sleep(time / 5).await;
    let before: Vec<_> = (0..tenants).map(|key| cost(limiter, key) as f64).collect();
    sleep(time).await;
    before
        .iter()
        .enumerate()
        .map(|(key, old)| (cost(limiter, key) as f64 - old) / time.as_secs_f64())
        .collect()
}

/// The tenants get these [`rates`], within 1% or one unit.
pub async fn assert_rates(limiter: &Limiter<usize>, time: Duration, expected: &[f64]) {
    assert_rates_within(limiter, time, expected, 0.01).await;
}

pub async fn assert_rates_within(limiter: &Limiter<usize>, time: Duration, expected: &[f64], part: f64) {
    let got = rates(limiter, time, expected.len()).await;
    let is_close = |(got, expected): (&f64, &f64)| {
        (got - expected).abs() <= (expected * part).max(1.001 / time.as_secs_f64())
    };
    assert!(got.iter().zip(expected).all(is_close), "{got:?}, not {expected:?}");
}

/// Seeded, so that a failure can be run again.
pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.0.next_u64() % limit
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize].clone()
    }

    /// From 0 to 1.
    pub fn fraction(&mut self) -> f64 {
        self.below(1 << 53) as f64 / (1_u64 << 53) as f64
    }

    /// From 0 to `u64::MAX`, with each length in bits as likely as another.
    pub fn any_cost(&mut self) -> u64 {
        let top = u64::MAX.checked_shr(self.below(65) as u32).unwrap_or(0);
        if self.below(4) == 0 { top } else { self.0.next_u64() & top }
    }
}
