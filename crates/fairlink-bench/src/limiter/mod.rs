//! `fairlink-tokio`, beside governor and leaky-bucket.

pub mod cluster;
mod flood;
mod proxy;

use std::num::NonZeroU32;
use std::pin::pin;
use std::sync::Barrier;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fairlink_tokio::{Limiter, Plan, Rate};
use governor::{Quota, RateLimiter};

use crate::timing::{PASSES, Random, median};

const CALLS: usize = 1_000_000;

/// Lets this thread, and those that it starts, run on this core alone, if the machine has it.
fn move_to_core(core: usize) {
    #[cfg(target_os = "linux")]
    {
        let mut only = rustix::thread::CpuSet::new();
        only.set(core);
        _ = rustix::thread::sched_setaffinity(None, &only);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = core;
}

/// The nanoseconds that a call takes each of the threads, which call with random keys side by side.
fn time(tenants: usize, threads: usize, call: impl Fn(u32) -> bool + Sync) -> Result<f64> {
    let start = Barrier::new(threads);
    let pass = |thread: usize| {
        move_to_core(thread);
        let mut random = Random::new();
        for _ in 0..thread * 12_345 {
            _ = random.next();
        }
        start.wait();
        let began = Instant::now();
        let granted = (0..CALLS).filter(|_| call(random.below(tenants) as u32)).count();
        (granted == CALLS).then(|| began.elapsed().as_nanos() as f64 / CALLS as f64)
    };
    let times: Option<Vec<f64>> = std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|thread| scope.spawn(move || pass(thread))).collect();
        running.into_iter().map(|thread| thread.join().ok().flatten()).collect()
    });
    ensure!(times.is_some(), "a call was refused or had to wait");
    Ok(times.into_iter().flatten().sum::<f64>() / threads as f64)
}

fn is_granted_at_once<T>(request: impl Future<Output = T>, is_grant: impl Fn(T) -> bool) -> bool {
    matches!(pin!(request).poll(&mut Context::from_waker(Waker::noop())).map(is_grant), Poll::Ready(true))
}

fn calls() -> Result<()> {
    println!("| Tenants | Threads | `acquire`, ns | governor, ns | leaky-bucket, ns | Ratio to governor |");
    println!("|--:|--:|--:|--:|--:|--:|");
    for (threads, tenants) in
        [1, 2].into_iter().flat_map(|threads| [16, 1024, 65_536].map(|tenants| (threads, tenants)))
    {
        let ours = Limiter::new(Rate::per_second(10_000_000_000)?);
        ours.set_default_plan(Plan::new().cap(Rate::per_second(1_000_000_000)?))?;
        let governor = RateLimiter::keyed(Quota::per_second(NonZeroU32::try_from(1_000_000_000)?));
        let bucket = || {
            leaky_bucket::RateLimiter::builder()
                .max(1 << 30)
                .initial(1 << 30)
                .interval(Duration::from_secs(1))
                .build()
        };
        let buckets: std::collections::HashMap<u32, _> =
            (0..tenants as u32).map(|key| (key, bucket())).collect();
        let mut times = [const { Vec::new() }; 3];
        for _ in 0..PASSES {
            times[0].push(time(tenants, threads, |key| {
                is_granted_at_once(ours.acquire(&key, 1), |answer| answer.is_ok())
            })?);
            times[1].push(time(tenants, threads, |key| governor.check_key(&key).is_ok())?);
            times[2].push(time(tenants, threads, |key| {
                is_granted_at_once(buckets[&key].acquire_one(), |()| true)
            })?);
        }
        let counted: u64 = ours.all_stats().iter().map(|(_, stats)| stats.granted).sum();
        ensure!(counted == (PASSES * threads * CALLS) as u64, "the limiter lost count");
        let [ours, governor, bucket] = times.map(median);
        let ratio = ours / governor;
        println!("| {tenants} | {threads} | {ours:.0} | {governor:.0} | {bucket:.0} | {ratio:.2} |");
    }
    Ok(())
}

pub fn run() -> Result<()> {
    calls()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(flood::run())?;
    runtime.block_on(proxy::run())
}
