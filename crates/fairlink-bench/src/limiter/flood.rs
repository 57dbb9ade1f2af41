//! A light tenant's wait while another keeps 10,000 requests waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fairlink_tokio::{Limiter, Plan, Rate};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::timing::verdict;

const WAITERS: usize = 10_000;
const RATE: u64 = 10_000;
const SAMPLES: usize = 500;

/// The light tenant's median and 99th percentile in milliseconds, and the grants a second.
async fn waits<F: Future<Output = bool> + Send>(
    acquire: impl Fn(u8) -> F + Clone + Send + 'static,
) -> Result<[f64; 3]> {
    let grants = Arc::new(AtomicU64::new(0));
    let flood = (0..WAITERS).map(|_| {
        let (acquire, grants) = (acquire.clone(), grants.clone());
        async move {
            while acquire(0).await {
                grants.fetch_add(1, Relaxed);
            }
        }
    });
    let (mut flood, mut light): (JoinSet<()>, _) = (flood.collect(), JoinSet::new());
    sleep(Duration::from_secs(2)).await;
    let (began, before) = (Instant::now(), grants.load(Relaxed));
    for _ in 0..SAMPLES {
        let (acquire, asked) = (acquire.clone(), Instant::now());
        light.spawn(async move { acquire(1).await.then(|| asked.elapsed().as_secs_f64() * 1e3) });
        sleep(Duration::from_millis(10)).await;
    }
    let mut waits: Vec<f64> = light.join_all().await.into_iter().flatten().collect();
    ensure!(waits.len() == SAMPLES && flood.try_join_next().is_none(), "a request was refused");
    let rate = (grants.load(Relaxed) - before + SAMPLES as u64) as f64 / began.elapsed().as_secs_f64();
    flood.shutdown().await;
    waits.sort_by(f64::total_cmp);
    Ok([waits[SAMPLES / 2], waits[SAMPLES * 99 / 100], rate])
}

pub async fn run() -> Result<()> {
    let limiter = Limiter::new(Rate::per_second(RATE)?);
    limiter.set_default_plan(Plan::new().max_waiting(WAITERS))?;
    let ours = waits(move |key| {
        let limiter = limiter.clone();
        async move { limiter.acquire(&key, 1).await.is_ok() }
    });
    let ours = ours.await?;
    let refill = RATE as usize / 100;
    let bucket = leaky_bucket::RateLimiter::builder()
        .max(refill)
        .refill(refill)
        .interval(Duration::from_millis(10))
        .build();
    let bucket = Arc::new(bucket);
    let other = waits(move |_| {
        let request = bucket.clone().acquire_owned(1);
        async move { (request.await, true).1 }
    });
    let other = other.await?;

    println!("\n| Beside a flood | Median wait, ms | p99, ms | Grants a second |\n|---|--:|--:|--:|");
    for (name, [median, p99, rate]) in [("`fairlink-tokio`", ours), ("One leaky bucket", other)] {
        println!("| {name} | {median:.1} | {p99:.1} | {rate:.0} |");
    }
    println!(
        "\nThe p99 is 1/{:.0} of the bucket's; at most a hundredth: {}.",
        other[1] / ours[1],
        verdict(ours[1] * 100.0 <= other[1])
    );
    Ok(())
}
