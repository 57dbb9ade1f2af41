//! A light tenant's wait while another keeps 10,000 requests waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fairlink_tokio::{Limiter, Plan, Rate};
use tokio::task::JoinSet;
use tokio::time::sleep;

const WAITERS: usize = 10_000;
const RATE: u64 = 10_000;
const SAMPLES: usize = 500;

/// The light tenant's waits, and the rate of grants to both tenants.
struct Waits {
    median_ms: f64,
    p99_ms: f64,
    grants_per_second: f64,
}

/// Floods tenant 0 through `acquire`, and times the requests of tenant 1.
async fn waits<F: Future<Output = bool> + Send>(
    acquire: impl Fn(u8) -> F + Clone + Send + 'static,
) -> Result<Waits> {
    let grants = Arc::new(AtomicU64::new(0));
    let flood = (0..WAITERS).map(|_| {
        let acquire = acquire.clone();
        let grants = grants.clone();
        async move {
            while acquire(0).await {
                grants.fetch_add(1, Relaxed);
            }
        }
    });
    let mut flood: JoinSet<()> = flood.collect();
    let mut light = JoinSet::new();
    sleep(Duration::from_secs(2)).await;
    let began = Instant::now();
    let before = grants.load(Relaxed);
    for _ in 0..SAMPLES {
        let acquire = acquire.clone();
        let asked = Instant::now();
        light.spawn(async move { acquire(1).await.then(|| asked.elapsed().as_secs_f64() * 1e3) });
        sleep(Duration::from_millis(10)).await;
    }
    let mut waits: Vec<f64> = light.join_all().await.into_iter().flatten().collect();
    ensure!(waits.len() == SAMPLES && flood.try_join_next().is_none(), "a request was refused");
    let rate = (grants.load(Relaxed) - before + SAMPLES as u64) as f64 / began.elapsed().as_secs_f64();
    flood.shutdown().await;
    waits.sort_by(f64::total_cmp);
    Ok(Waits { median_ms: waits[SAMPLES / 2], p99_ms: waits[SAMPLES * 99 / 100], grants_per_second: rate })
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
        async move {
            request.await;
            true
        }
    });
    let other = other.await?;

    println!("\n| Beside a flood | Median wait, ms | p99, ms | Grants a second |\n|---|--:|--:|--:|");
    for (name, Waits { median_ms, p99_ms, grants_per_second }) in
        [("`fairlink-tokio`", &ours), ("One leaky bucket", &other)]
    {
        println!("| {name} | {median_ms:.1} | {p99_ms:.1} | {grants_per_second:.0} |");
    }
    println!("\nThe p99 is 1/{:.0} of the bucket's.", other.p99_ms / ours.p99_ms);
    Ok(())
}
