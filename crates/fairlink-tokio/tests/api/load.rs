//! Tenants that keep a limiter busy.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fairlink_tokio::{Limiter, Plan, Rate, Weight};
use tokio::task::JoinSet;
use tokio::time::sleep;

pub fn rate(per_second: u64) -> Rate {
    Rate::per_second(per_second).unwrap()
}

pub fn weight(weight: f64) -> Plan {
    Plan::new().weight(Weight::new(weight).unwrap())
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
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

pub fn cost(limiter: &Limiter<usize>, key: usize) -> u64 {
    limiter.stats(&key).unwrap_or_default().cost
}

/// After a fifth of `time` to settle, the tenants get these rates for that long, within 1% or one unit.
pub async fn assert_rates(limiter: &Limiter<usize>, time: Duration, expected: &[f64]) {
    sleep(time / 5).await;
    let before: Vec<_> = (0..expected.len()).map(|key| cost(limiter, key)).collect();
    sleep(time).await;
    let seconds = time.as_secs_f64();
    let got: Vec<_> =
        before.iter().enumerate().map(|(key, old)| (cost(limiter, key) - old) as f64 / seconds).collect();
    let is_close =
        |(got, expected): (&f64, &f64)| (got - expected).abs() <= (expected / 100.0).max(1.001 / seconds);
    assert!(got.iter().zip(expected).all(is_close), "{got:?}, not {expected:?}");
}
