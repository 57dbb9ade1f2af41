//! Tenants whose requests a load balancer spreads at random, so that each replica sees few.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fairlink_tokio::{Limiter, Plan, Rate};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::{Service, rate, secs, weight};

struct Balancer(Vec<Limiter<usize>>, Xoshiro256PlusPlus);

impl Balancer {
    fn new(service: &Service, seed: u64) -> Self {
        Self(
            service.replicas.iter().map(|it| it.limiter.clone()).collect(),
            Xoshiro256PlusPlus::seed_from_u64(seed),
        )
    }

    fn next(&mut self) -> Limiter<usize> {
        self.0[self.1.next_u64() as usize % self.0.len()].clone()
    }

    /// Waits for the next of so many random arrivals a second.
    async fn arrival(&mut self, per_second: f64) -> Limiter<usize> {
        let fraction = (self.1.next_u64() >> 11) as f64 / (1_u64 << 53) as f64;
        sleep(secs(-(1.0 - fraction).ln() / per_second)).await;
        self.next()
    }
}

async fn service(total: u64, plan: Plan) -> Service {
    Service::start(3, move || {
        let limiter = Limiter::new(rate(total));
        limiter.set_plan(&0, plan.clone()).unwrap();
        limiter
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn a_client_with_one_request_in_flight_gets_most_of_its_share_and_much_of_a_small_cap() {
    let mut parts = Vec::new();
    for (plan, has_rival, share) in
        [(Plan::new(), false, 300.0), (weight(3.0), true, 225.0), (Plan::new().cap(rate(20)), false, 20.0)]
    {
        let mut service = service(300, plan).await;
        let mut balancer = Balancer::new(&service, 1);
        service.replicas[0].load.spawn(async move { while balancer.next().acquire(&0, 1).await.is_ok() {} });
        service.replicas[1].busy(&[1][..usize::from(has_rival)], 1);
        sleep(secs(15.0)).await;
        parts.push(service.rates(60.0, 1).await[0] / share);
    }
    // Under a cap of a few requests a second, it waits at one replica while the others' parts go unused.
    assert!(parts.iter().zip([0.9, 0.9, 0.4]).all(|(&part, least)| part >= least), "{parts:?}");
}

#[tokio::test(start_paused = true)]
async fn light_random_traffic_leaves_most_of_the_rest_to_a_busy_tenant() {
    let mut results = Vec::new();
    for (cost, per_second, waits) in [(10, 3.5, true), (1, 50.0, false)] {
        let mut service = service(300, weight(3.0)).await;
        service.replicas[0].busy(&[1], 10);
        let mut balancer = Balancer::new(&service, 2);
        service.replicas[0].load.spawn(async move {
            let mut requests = JoinSet::new();
            loop {
                let limiter = balancer.arrival(per_second).await;
                requests.spawn(async move {
                    if waits { limiter.acquire(&0, cost).await } else { limiter.try_acquire(&0, cost) }
                });
            }
        });
        sleep(secs(10.0)).await;
        let rates = service.rates(200.0, 2).await;
        results.push([rates[0] / (cost as f64 * per_second), (rates[0] + rates[1]) / 300.0]);
    }
    assert!(results.iter().flatten().all(|&part| part >= 0.85), "{results:?}");
}

#[tokio::test(start_paused = true)]
async fn a_tenant_at_half_of_an_exact_cap_is_seldom_refused() {
    let service = service(10_000, Plan::new().cap(rate(10)).exact_burst(10)).await;
    let mut balancer = Balancer::new(&service, 3);
    let mut refused = 0;
    for _ in 0..1000 {
        refused += u32::from(balancer.arrival(5.0).await.try_acquire(&0, 1).is_err());
    }
    assert!(refused <= 100, "{refused}");
}

#[tokio::test(start_paused = true)]
async fn a_client_that_obeys_hints_gets_five_an_hour_and_is_then_told_to_wait_long() {
    let service = service(1000, Plan::new().cap(Rate::new(5, secs(3600.0)).unwrap()).exact_burst(5)).await;
    let mut balancer = Balancer::new(&service, 4);
    let began = Instant::now();
    let mut hint = Duration::ZERO;
    while hint < secs(60.0) {
        assert!(began.elapsed() < secs(60.0), "{} were granted", service.cost(0));
        sleep(hint).await;
        let limiter =
            if service.cost(0) < 3.0 { balancer.next() } else { service.replicas[0].limiter.clone() };
        hint = limiter
            .try_acquire(&0, 1)
            .map_or_else(|refusal| refusal.retry_after().unwrap(), |()| Duration::ZERO);
    }
    assert_eq!(service.cost(0), 5.0);
}

#[tokio::test(start_paused = true)]
async fn no_replica_waits_long_for_a_tenant_s_few_seats_and_tokens() {
    let tokens = Plan::new().cap(Rate::per_minute(20_000).unwrap()).exact_burst(20_000);
    let mut results = Vec::new();
    for (plan, hold) in [(tokens.max_in_flight(4), 2.0), (Plan::new().max_in_flight(1), 0.2)] {
        let mut service = service(1_000_000, plan).await;
        let longest_ms = Arc::new(AtomicU64::new(0));
        for replica in &mut service.replicas {
            for (limiter, longest_ms) in std::iter::repeat_n((replica.limiter.clone(), longest_ms.clone()), 2)
            {
                replica.load.spawn(async move {
                    loop {
                        let began = Instant::now();
                        let permit = limiter.reserve(&0, 4000).await.unwrap();
                        longest_ms.fetch_max(began.elapsed().as_millis() as u64, Relaxed);
                        sleep(secs(hold)).await;
                        permit.settle(400);
                    }
                });
            }
        }
        let limit = if hold > 1.0 { 20_000.0 / 60.0 } else { 400.0 / hold };
        results.push((service.rates(600.0, 1).await[0] / limit, longest_ms.load(Relaxed)));
    }
    assert!(results[0].0 >= 0.8 && results[1].0 >= 0.4, "{results:?}");
    assert!(results.iter().all(|&(_, longest_ms)| longest_ms <= 20_000), "{results:?}");
}

#[tokio::test(start_paused = true)]
async fn a_client_that_obeys_hints_gets_much_of_a_slow_cap() {
    let service = service(1000, Plan::new().cap(Rate::per_minute(20).unwrap()).exact_burst(5)).await;
    let mut balancer = Balancer::new(&service, 5);
    let began = Instant::now();
    while began.elapsed() < secs(600.0) {
        if let Err(refusal) = balancer.next().try_acquire(&0, 1) {
            sleep(refusal.retry_after().unwrap()).await;
        }
    }
    assert!((140.0..=205.0).contains(&service.cost(0)), "{}", service.cost(0));
}

#[tokio::test(start_paused = true)]
async fn tokens_move_to_a_large_request_without_stopping_small_ones() {
    let mut service = Service::start(3, || Limiter::builder(rate(1000)).burst(6000).build()).await;
    let mut balancer = Balancer::new(&service, 6);
    service.replicas[0].load.spawn(async move { while balancer.next().acquire(&0, 5000).await.is_ok() {} });
    service.replicas[1].busy(&[1], 20);
    let mut longest = Duration::ZERO;
    let began = Instant::now();
    while began.elapsed() < secs(300.0) {
        let asked = Instant::now();
        service.replicas[1].limiter.acquire(&1, 20).await.unwrap();
        longest = longest.max(asked.elapsed());
    }
    let rates = [0, 1].map(|key| service.cost(key) / 300.0);
    assert!(longest < secs(3.0) && rates.iter().all(|&rate| rate >= 300.0), "{longest:?}, {rates:?}");
}
