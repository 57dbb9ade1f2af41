//! What holds while replicas, links and the store fail.

use fairlink_tokio::{Limiter, Plan};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::store::{HEALTHY, Link, Model};
use super::{Replica, Service, rate, secs};
use crate::{Mode, Outage};

fn modes(service: &Service) -> Vec<Mode> {
    service.replicas.iter().flat_map(|replica| &replica.member).map(|member| member.status().mode).collect()
}

#[tokio::test(start_paused = true)]
async fn without_a_store_a_replica_keeps_its_lease_and_then_does_as_it_was_told() {
    for (outage, mode, share) in [
        (Outage::SafeShare, Mode::SafeShare, 0.25),
        (Outage::Open, Mode::Open, 1.0),
        (Outage::Closed, Mode::Closed, 0.0),
    ] {
        let mut service = Service::with_outage(4, outage, || Limiter::new(rate(8000))).await;
        service.replicas[0].busy(&[0], 10);
        sleep(secs(3.0)).await;
        service.replicas.iter().for_each(|replica| replica.set_link(Link::Refused));
        service.assert_rates(1.9, &[8000.0], 0.02).await;
        assert_eq!(modes(&service), [Mode::Leased; 4]);
        assert!(service.replicas[0].member.as_ref().unwrap().status().error.is_some());

        service.replicas[1].busy(&[1], 10);
        sleep(secs(4.3)).await;
        assert_eq!(modes(&service), [mode; 4]);
        service.assert_rates(5.0, &[8000.0 * share; 2], 0.02).await;

        *service.server.model.lock().unwrap() = Model::default();
        service.replicas.iter().for_each(|replica| replica.set_link(HEALTHY));
        sleep(secs(4.0)).await;
        assert_eq!(modes(&service), [Mode::Leased; 4]);
        service.assert_rates(5.0, &[4000.0; 2], 0.02).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_replica_s_safe_share_is_kept_until_another_takes_its_place() {
    let mut service = Service::start(4, || Limiter::new(rate(8000))).await;
    (0..4).for_each(|key| service.replicas[key].busy(&[usize::from(key == 3)], 10));
    sleep(secs(3.0)).await;
    service.replicas[3].set_link(Link::LosesAnswers);
    sleep(secs(7.0)).await;
    service.assert_rates(5.0, &[6000.0, 2000.0], 0.02).await;

    // The others remember it for a store that has lost its data.
    service.replicas[3].set_link(Link::LosesCalls);
    sleep(secs(3.0)).await;
    *service.server.model.lock().unwrap() = Model::default();
    service.assert_rates(20.0, &[6000.0, 2000.0], 0.02).await;
    let status = service.replicas[0].member.as_ref().unwrap().status();
    assert_eq!((status.replicas, status.silent), (3, 1));

    service.replicas[3].kill();
    service.add(1).await;
    sleep(secs(3.0)).await;
    service.assert_rates(5.0, &[8000.0, 0.0], 0.02).await;
}

#[tokio::test(start_paused = true)]
async fn a_store_that_has_lost_its_data_gives_out_nothing_that_a_lease_may_still_hold() {
    let mut service = Service::start(4, || Limiter::new(rate(8000))).await;
    service.replicas[0].busy(&[0], 10);
    sleep(secs(3.0)).await;
    service.replicas[0].set_link(Link::LosesCalls);
    *service.server.model.lock().unwrap() = Model::default();
    service.replicas[1].busy(&[1], 10);
    sleep(secs(0.9)).await;
    let used: f64 = service.rates(1.0, 2).await.iter().sum();
    assert!((7800.0..=8050.0).contains(&used), "{used}");
    assert_eq!(modes(&service)[1], Mode::Learning);
}

#[tokio::test(start_paused = true)]
async fn a_lease_expires_although_its_task_stands_still() {
    let mut service = Service::start(4, || Limiter::new(rate(8000))).await;
    service.replicas[0].busy(&[0], 10);
    sleep(secs(3.0)).await;
    service.replicas[0].member.as_ref().unwrap().task.abort();
    sleep(secs(3.0)).await;
    service.assert_rates(5.0, &[2000.0], 0.02).await;
}

/// How far what has been granted is ahead of a rate, over the worst window that ends now.
struct Excess {
    rate: f64,
    last: f64,
    level: f64,
}

impl Excess {
    fn update(&mut self, cost: f64, step: f64) -> f64 {
        self.level =
            (self.level + cost - std::mem::replace(&mut self.last, cost) - self.rate * step).max(0.0);
        self.level
    }
}

async fn random_faults(seed: u64, count: usize, seconds: f64) {
    const STEP: f64 = 0.1;
    const TOTAL: u64 = 10_000;
    const CAP: u64 = 2000;
    const COST: u64 = 10;
    const SEATS: usize = 20;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut below = |limit: usize| random.next_u64() as usize % limit;
    let burst = (seed % 3 == 2).then_some(2000);
    let mut service = Service::start(count, move || {
        let builder = Limiter::builder(rate(TOTAL)).max_in_flight(SEATS);
        let limiter = burst.into_iter().fold(builder, |builder, size| builder.burst(size)).build();
        limiter.set_plan(&0, Plan::new().cap(rate(CAP))).unwrap();
        limiter
    })
    .await;
    let mut excesses = [TOTAL, CAP].map(|rate| Excess { rate: rate as f64, last: 0.0, level: 0.0 });
    let mut backup = Model::default();
    let links = [
        HEALTHY,
        HEALTHY,
        Link::Refused,
        Link::LosesCalls,
        Link::LosesAnswers,
        Link::Delay(secs(0.7)),
        Link::Delay(secs(4.0)),
    ];
    for _ in 0..(seconds / STEP) as usize {
        let mut alive: Vec<_> =
            service.replicas.iter_mut().filter(|replica| replica.member.is_some()).collect();
        let some = below(alive.len())..alive.len();
        let one = some.start;
        match below(120) {
            0..=9 => {
                alive[one].load = JoinSet::new();
                alive[one].busy([&[][..], &[0], &[1], &[0, 1, 2]][below(4)], COST);
            }
            22..=25 => alive[one].working(3, SEATS, COST, secs(0.09), COST),
            10 => alive[some].iter_mut().for_each(|replica| replica.busy(&[0, 1], COST)),
            11 => alive[some].iter_mut().for_each(|replica| replica.load = JoinSet::new()),
            12..=14 => alive[one].set_link(links[below(links.len())]),
            15 => {
                let link = links[below(links.len())];
                alive[some].iter().for_each(|replica| replica.set_link(link));
            }
            16 => alive.iter().for_each(|replica| replica.set_link(HEALTHY)),
            17 => *service.server.model.lock().unwrap() = Model::default(),
            18 if alive.len() > 2 => alive[one].kill(),
            // Its task stands still for good, while its other threads go on.
            21 if alive.len() > 2 => alive[one].member.as_ref().unwrap().task.abort(),
            19 => backup = service.server.model.lock().unwrap().clone(),
            20 if below(4) == 0 => *service.server.model.lock().unwrap() = backup.clone(),
            _ => {}
        }
        sleep(secs(STEP)).await;
        let in_flight: u64 =
            service.replicas.iter().map(|replica| replica.limiter.total_stats().in_flight).sum();
        assert!(in_flight <= SEATS as u64, "seed {seed}, {count} replicas: {in_flight} in flight");
        let costs = [(0..4).map(|key| service.cost(key)).sum(), service.cost(0)];
        // Beside the bucket, a second's worth of it may lie in parts that lack tokens elsewhere, and safe shares come full.
        let bursts = [burst.map_or(TOTAL / 4, |size| 3 * size), CAP / 4];
        for ((excess, cost), burst) in excesses.iter_mut().zip(costs).zip(bursts) {
            let bound = 0.03 * excess.rate + (burst + 3 * COST * count as u64) as f64;
            let level = excess.update(cost, STEP);
            assert!(
                level <= bound,
                "seed {seed}, {count} replicas: {level} over a rate of {}, not {bound}",
                excess.rate
            );
        }
    }

    // Once all is mended, the whole quota is used again.
    let is_stuck =
        |replica: &&mut Replica| replica.member.as_ref().is_some_and(|member| member.task.is_finished());
    service.replicas.iter_mut().filter(is_stuck).for_each(Replica::kill);
    let killed = service.replicas.iter().filter(|replica| replica.member.is_none()).count();
    service.replicas.iter().for_each(|replica| replica.set_link(HEALTHY));
    sleep(secs(9.0)).await;
    service.add(killed).await;
    service.replicas.iter_mut().for_each(|replica| replica.load = JoinSet::new());
    service
        .replicas
        .iter_mut()
        .filter(|replica| replica.member.is_some())
        .take(5)
        .for_each(|replica| replica.busy(&[0, 1], COST));
    sleep(secs(6.0)).await;
    service.assert_rates(3.0, &[CAP as f64, (TOTAL - CAP) as f64], 0.03).await;
}

#[tokio::test(start_paused = true)]
async fn the_quota_holds_through_seeded_faults() {
    let seeds = std::env::var("FAIRLINK_SEEDS").map_or(12, |count| count.parse().unwrap());
    for seed in 0..seeds {
        random_faults(seed, [2, 3, 5, 10][seed as usize % 4], 60.0).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_quota_holds_through_seeded_faults_among_a_hundred_replicas() {
    random_faults(1, 100, 40.0).await;
}
