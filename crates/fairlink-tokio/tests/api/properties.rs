//! What must always hold, among tenants that ask for anything, at rates from one an hour up.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fairlink_tokio::{Error, Limiter, Plan, Plans, Priority, Rate, Resource};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::load::{Random, busy, ms, per_minute, rate, timed, weight};

const CREDIT: f64 = 0.01;
const TIMER_STEP: f64 = 0.001;

/// `FAIRLINK_SEEDS` makes the search longer.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("FAIRLINK_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

fn runtime() -> tokio::runtime::Builder {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true);
    builder
}

/// A total, and the cost of a usual request.
#[derive(Clone, Copy, Debug)]
struct Scale {
    per_second: f64,
    usual: u64,
    burst: Option<u64>,
}

impl Scale {
    fn random(random: &mut Random) -> Self {
        let (per_second, usual) = random.pick(&[
            (1.0 / 3600.0, 1),
            (1.0, 3),
            (500.0, 1),
            (1e6 / 60.0, 50),
            (1e6 / 60.0, 2000),
            (1e9, 1_000_000),
            (1e13, 1 << 40),
        ]);
        Self { per_second, usual, burst: random.pick(&[None, None, Some(4 * usual), Some(300 * usual)]) }
    }

    fn limiter(self) -> Limiter<usize> {
        let builder = Limiter::builder(self.part(1.0));
        self.burst.into_iter().fold(builder, |builder, burst| builder.burst(burst)).build()
    }

    fn part(self, part: f64) -> Rate {
        let weekly = self.per_second * part * 604_800.0;
        Rate::new(weekly.round().max(1.0) as u64, Duration::from_secs(604_800)).unwrap()
    }

    /// The time that so many usual requests take at the total.
    fn time(self, requests: f64) -> Duration {
        Duration::from_secs_f64(requests * self.usual as f64 / self.per_second)
    }

    /// Mostly near the usual cost, and with `is_wild` sometimes anything.
    fn cost(self, random: &mut Random, is_wild: bool) -> u64 {
        match random.below(20) {
            0 if is_wild => random.any_cost(),
            1 => random.below(100 * self.usual),
            _ => random.below(4 * self.usual + 1) >> random.below(3),
        }
    }
}

/// What a tenant has been granted or, if negative, refunded.
struct Entry {
    at: Instant,
    key: usize,
    cost: f64,
}

type Ledger = Arc<Mutex<Vec<Entry>>>;

/// Asks in every way there is, gives up, and corrects its charges, rightly or not.
async fn misbehave(
    limiter: Limiter<usize>,
    key: usize,
    scale: Scale,
    mut random: Random,
    ledger: Ledger,
    pace: f64,
) {
    let note = |cost: f64| ledger.lock().unwrap().push(Entry { at: Instant::now(), key, cost });
    let is_wild = random.below(3) == 0;
    loop {
        let cost = scale.cost(&mut random, is_wild);
        let patience = scale.time(pace * random.pick(&[0.1, 3.0, 1000.0]));
        let is_granted = match random.below(4) {
            0 => limiter.try_acquire(&key, cost).is_ok(),
            1 => limiter.acquire_until(&key, cost, Instant::now() + patience).await.is_ok(),
            2 => matches!(timeout(patience, limiter.acquire(&key, cost)).await, Ok(Ok(()))),
            _ => limiter.request(&key, cost).deadline(Instant::now() + patience).reserve().await.is_ok(),
        };
        if is_granted {
            note(cost as f64);
        }
        sleep(scale.time(pace * random.fraction()).max(ms(1))).await;
        if random.below(4) == 0 {
            let charged = if random.below(4) == 0 { scale.cost(&mut random, is_wild) } else { cost };
            let actual = scale.cost(&mut random, is_wild);
            let before = crate::load::cost(&limiter, key);
            limiter.correct(&key, charged, actual).unwrap();
            note(-(charged.saturating_sub(actual).min(before) as f64));
        }
    }
}

fn crowd(
    limiter: &Limiter<usize>,
    scale: Scale,
    random: &mut Random,
    keys: std::ops::Range<usize>,
) -> (JoinSet<()>, Ledger) {
    let ledger = Ledger::default();
    let pace = keys.len() as f64 * random.pick(&[0.5, 2.0, 8.0]);
    let mut tasks = JoinSet::new();
    for key in keys {
        for _ in 0..=random.below(2) {
            let own = Random::new(random.below(u64::MAX));
            tasks.spawn(misbehave(limiter.clone(), key, scale, own, ledger.clone(), pace));
        }
    }
    (tasks, ledger)
}

#[test]
fn no_stranger_delays_a_tenant_inside_its_floor_or_share() {
    for seed in seeds(150) {
        runtime().build().unwrap().block_on(async {
            let mut random = Random::new(seed);
            let scale = Scale::random(&mut random);
            let limiter = scale.limiter();
            let strangers = random.pick(&[1, 5, 40, 300]);
            limiter.set_group("near", weight(1.0)).unwrap();
            limiter.set_group("capped", weight(1.0).cap(scale.part(0.1))).unwrap();
            // Strangers lie beside the tenant and in two groups. Those beside it have floors of a quarter at most.
            let has_floor = random.below(2) == 0;
            for key in 1..=strangers {
                let plan =
                    random.pick(&[Plan::new(), Plan::new().group("near"), Plan::new().group("capped")]);
                let plan = plan.cap(random.pick(&[None, Some(scale.part(0.01)), Some(scale.part(0.5))]));
                let plan = plan.floor(random.pick(&[None, None, Some(scale.part(0.25 / strangers as f64))]));
                let priority = if has_floor { random.below(8) } else { 4 + random.below(4) };
                limiter.set_plan(&key, plan.priority(Priority::new(priority as u8).unwrap())).unwrap();
            }
            let all_floors =
                scale.part(0.25 / strangers as f64).as_per_second() / scale.per_second * strangers as f64;
            let rivals = strangers as f64 + 2.0;
            let (plan, share) = match (has_floor, random.below(2)) {
                (true, _) => (Plan::new().floor(scale.part(0.25)), 0.25 / (0.25 + all_floors).max(1.0)),
                (false, 0) => (weight(rivals), (1.0 - all_floors) / 2.0),
                (false, _) => (weight(1.0), (1.0 - all_floors) / (rivals + 1.0)),
            };
            if share <= 0.0 {
                return;
            }
            limiter.set_plan(&0, plan).unwrap();

            let _crowd = crowd(&limiter, scale, &mut random, 1..strangers + 1);
            for _ in 0..if share < 0.02 { 3 } else { 30 } {
                let cost = (random.below(4 * scale.usual) >> random.pick(&[0, 0, 2, 6])).max(1);
                let fluid_time = cost as f64 / (share * scale.per_second);
                let waited = timed(limiter.acquire(&0, cost)).await.as_secs_f64();
                let bound = 3.0 * fluid_time + 3.0 * CREDIT + TIMER_STEP;
                assert!(
                    waited <= bound,
                    "seed {seed}, {scale:?}, {strangers}: {cost} waited {waited}, over {bound}"
                );
                sleep(Duration::from_secs_f64(fluid_time * (1.0 + random.fraction()))).await;
            }
        });
    }
}

/// Fails if the entries pass a rate in any window by more than `burst` and so many of the largest request so far.
fn assert_holds<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    rate: Rate,
    burst: f64,
    requests: f64,
    place: &str,
) {
    let (mut level, mut largest, mut last) = (0.0_f64, 0.0_f64, None);
    for entry in entries {
        let passed = last.replace(entry.at).map_or(0.0, |last| (entry.at - last).as_secs_f64());
        largest = largest.max(entry.cost);
        // At one instant, a grant may be heard after a refund that it came before.
        if passed > 0.0 {
            level = (level - passed * rate.as_per_second()).max(0.0);
        }
        level += entry.cost;
        let bound = burst + requests * largest;
        assert!(level <= bound * (1.0 + 1e-6), "{place}: {level} is over {bound}");
    }
}

#[test]
fn the_total_and_every_cap_hold_whatever_is_corrected() {
    for seed in seeds(150) {
        runtime().build().unwrap().block_on(async {
            let mut random = Random::new(seed);
            let scale = Scale::random(&mut random);
            let limiter = scale.limiter();
            let tenants = random.pick(&[4, 12, 100]);
            let cap = scale.part(random.pick(&[0.02, 0.3]));
            let burst = random.pick(&[0, 5, 50]) * scale.usual;
            let plans = [
                Plan::new().cap(cap).burst(burst),
                Plan::new().cap(cap).exact_burst(burst + 4 * scale.usual),
            ];
            limiter.set_group("0", plans[0].clone()).and(limiter.set_group("1", plans[1].clone())).unwrap();
            let rule = move |key: &usize| match key % 6 {
                kind @ (0 | 1) => Some(plans[kind].clone()),
                kind @ (2 | 3) => Some(Plan::new().group(&(kind - 2).to_string())),
                _ => None,
            };
            limiter.set_rule(rule).unwrap();

            let mut all = Vec::new();
            for _ in 0..2 {
                let (tasks, ledger) = crowd(&limiter, scale, &mut random, 0..tenants);
                sleep(scale.time(600.0)).await;
                drop(tasks);
                sleep(scale.time(random.pick(&[1.0, 500.0]))).await;
                all.append(&mut ledger.lock().unwrap());
            }

            let check = |keys: &dyn Fn(usize) -> bool, rate: Rate, burst: u64, is_exact: bool, name: &str| {
                let (time, requests) = if is_exact { (TIMER_STEP, 0.0) } else { (3.0 * CREDIT, 3.0) };
                let burst = burst as f64 + rate.as_per_second() * time;
                let entries = all.iter().filter(|entry| keys(entry.key));
                assert_holds(entries, rate, burst, requests, &format!("seed {seed}, {scale:?}, {name}"));
            };
            check(&|_| true, scale.part(1.0), scale.burst.unwrap_or(0), scale.burst.is_some(), "the total");
            check(&|key| key == 0, cap, burst + 1, false, "a cap");
            check(&|key| key == 1, cap, burst + 4 * scale.usual, true, "an exact cap");
            check(&|key| key % 6 == 2, cap, burst + 1, false, "a group's cap");
            check(&|key| key % 6 == 3, cap, burst + 4 * scale.usual, true, "a group's exact cap");
        });
    }
}

#[test]
fn costs_that_are_known_only_afterwards_keep_to_the_total() {
    for seed in seeds(40) {
        runtime().build().unwrap().block_on(async {
            let mut random = Random::new(seed);
            let scale = Scale::random(&mut random);
            let limiter = scale.limiter();
            let tenants = random.pick(&[1, 3, 20]);
            let mut tasks = JoinSet::new();
            for key in 0..tenants {
                let (limiter, estimate) = (limiter.clone(), random.pick(&[0, 1, scale.usual]));
                let actual = scale.usual * (1 + random.below(10));
                tasks.spawn(async move {
                    loop {
                        limiter.reserve(&key, estimate).await.unwrap().settle(actual);
                    }
                });
            }
            let time = scale.time(3000.0);
            sleep(time).await;
            let used = limiter.total_stats().cost as f64;
            let total = time.as_secs_f64() * scale.per_second;
            let slack = scale.burst.unwrap_or(0) as f64 + 3.0 * CREDIT * scale.per_second;
            let debts = (10 * scale.usual * (tenants as u64 + 1)) as f64;
            assert!(
                (0.99 * total..=total + slack + debts).contains(&used),
                "seed {seed}, {scale:?}: {used} of {total}"
            );
        });
    }
}

#[test]
fn the_work_follows_the_requests_not_their_costs_or_the_time() {
    // In the last, a higher priority stops a request just before it would get credit.
    for seed in seeds(100).chain([4219]) {
        let mut random = Random::new(seed);
        let scale = Scale::random(&mut random);
        let parks = Arc::new(AtomicUsize::new(0));
        let counter = parks.clone();
        let runtime = runtime().on_thread_park(move || _ = counter.fetch_add(1, Relaxed)).build().unwrap();
        let requests = 60;
        // Every event that is replayed allocates, so this counts them without a clock.
        let allocations = allocation_counter::measure(|| {
            runtime.block_on(async {
                let limiter = scale.limiter();
                limiter.set_group("capped", weight(1.0).cap(scale.part(0.3))).unwrap();
                let mut tasks = JoinSet::new();
                for key in 0..requests {
                    let plan = random.pick(&[weight(1e-6), weight(1e6), Plan::new().group("capped")]);
                    let plan = plan.floor(random.pick(&[None, Some(scale.part(0.01))]));
                    limiter.set_plan(&key, plan.cap(random.pick(&[None, Some(scale.part(0.02))]))).unwrap();
                    limiter.correct(&key, 0, random.any_cost() * random.below(2)).unwrap();
                    let (limiter, cost) = (limiter.clone(), random.any_cost());
                    tasks.spawn(async move { limiter.acquire(&key, cost).await });
                }
                sleep(Duration::from_secs(365 * 86_400)).await;
                drop(tasks);
                sleep(Duration::from_secs(365 * 86_400)).await;
                limiter.stats(&0);
            });
        });
        assert!(parks.load(Relaxed) <= 30 * requests, "seed {seed}: {parks:?} wake-ups");
        assert!(allocations.count_total <= 300 * requests as u64, "seed {seed}: {allocations:?}");
    }
}

#[test]
fn a_hint_is_exact_for_a_tenant_that_has_no_rivals() {
    for seed in seeds(300) {
        runtime().build().unwrap().block_on(async {
            let mut random = Random::new(seed);
            let scale = Scale::random(&mut random);
            let limiter = scale.limiter();
            let capped = Plan::new().cap(scale.part(random.pick(&[0.01, 0.7])));
            let plan = random.pick(&[Plan::new(), capped.clone(), capped.exact_burst(10 * scale.usual)]);
            limiter.set_group("group", plan.clone()).unwrap();
            let is_in_group = random.below(2) == 0;
            limiter.set_default_plan(if is_in_group { Plan::new().group("group") } else { plan }).unwrap();
            for _ in 0..50 {
                let cost = scale.cost(&mut random, true);
                if random.below(8) == 0 {
                    limiter.correct(&0, 0, scale.cost(&mut random, true)).unwrap();
                }
                let Err(Error::Busy { retry_after, .. }) = limiter.try_acquire(&0, cost) else { continue };
                if retry_after > Duration::from_secs(365 * 86_400) {
                    return;
                }
                let place = format!("seed {seed}, {scale:?}: {cost} was told {retry_after:?}");
                let retry_at = Instant::now() + retry_after;
                // A group's cap may give credit that the hint does not count on.
                if let Some(too_soon) = retry_after.mul_f64(0.99).checked_sub(ms(25))
                    && !is_in_group
                    && random.below(2) == 0
                {
                    sleep(too_soon).await;
                    assert!(limiter.try_acquire(&0, cost).is_err(), "{place}");
                }
                tokio::time::sleep_until(retry_at).await;
                assert_eq!(limiter.try_acquire(&0, cost), Ok(()), "{place}");
            }
        });
    }
}

#[test]
fn a_hint_comes_true_nine_times_in_ten_beside_rivals_and_two_in_three_at_worst() {
    let mut parts = Vec::new();
    // The last is the worst that is known, in which other callers go ahead just before each retry.
    for seed in seeds(60).chain([1913]) {
        runtime().build().unwrap().block_on(async {
            let mut random = Random::new(seed);
            let mut scale = Scale::random(&mut random);
            // An exact bucket can keep tokens for a retry only if it has room for other requests besides.
            scale.burst = scale.burst.map(|burst| burst.max(16 * scale.usual));
            let limiter = scale.limiter();
            let (clients, waiters) = random.pick(&[(1, 3), (1, 30), (5, 5), (3, 0), (30, 0)]);
            let mut cost = || 1 + random.below(4 * scale.usual);
            let _load =
                busy(&limiter, &(clients..clients + waiters).map(|key| (key, 2, cost())).collect::<Vec<_>>());
            let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
            let mut tasks = JoinSet::new();
            for key in 0..clients {
                let (limiter, counts, cost) = (limiter.clone(), counts.clone(), cost());
                tasks.spawn(async move {
                    let mut is_retry = false;
                    loop {
                        let answer = limiter.try_acquire(&key, cost);
                        counts[usize::from(answer.is_ok())].fetch_add(is_retry.into(), Relaxed);
                        is_retry = answer.is_err();
                        if let Err(refusal) = answer {
                            sleep(refusal.retry_after().unwrap()).await;
                        }
                    }
                });
            }
            sleep(scale.time(500.0)).await;
            counts.iter().for_each(|count| count.store(0, Relaxed));
            let before = limiter.total_stats().cost;
            sleep(scale.time(3000.0)).await;
            let [failed, worked] = [0, 1].map(|index| counts[index].load(Relaxed));
            let used = (limiter.total_stats().cost - before) as f64 / (3000 * scale.usual) as f64;
            let place = format!("seed {seed}, {scale:?}, {clients} beside {waiters}");
            assert!(worked >= 2 * failed.max(1), "{place}: {worked} worked, {failed} failed");
            assert!(used >= 0.85, "{place}: {used} of the total was used");
            parts.push(worked as f64 / (worked + failed) as f64);
        });
    }
    let good = parts.iter().filter(|&&part| part >= 0.9).count();
    assert!(good * 100 >= parts.len() * 95, "{parts:?}");
}

/// Any plan at all, in one of three groups or in none.
fn wild_plan(random: &mut Random) -> Plan {
    let rates = [None, Some(per_minute(1)), Some(rate(1000)), Some(rate(1 << 40))];
    let mut plan = weight(random.pick(&[1e-6, 1.0, 1e6])).floor(random.pick(&rates)).cap(random.pick(&rates));
    plan = plan.priority(Priority::new(random.pick(&[0, 4, 4, 7])).unwrap());
    match random.below(6) {
        0 => plan = plan.burst(random.any_cost()),
        1 => plan = plan.exact_burst(random.any_cost()),
        2 => plan = plan.cap_of("requests", per_minute(1 + random.below(1000)), random.below(5)),
        3 => plan = plan.max_in_flight(random.below(3) as usize),
        _ => {}
    }
    if random.below(2) == 0 { plan } else { plan.group(&random.below(3).to_string()) }
}

#[test]
fn no_change_at_any_moment_loses_a_seat_or_leaves_a_request_waiting() {
    for seed in seeds(200) {
        runtime().build().unwrap().block_on(async {
            let mut random = Random::new(seed);
            let requests = Resource::new("requests", rate(1000)).per_request(1);
            let builder = Limiter::builder(rate(1000)).max_in_flight(3).max_tenants(6).resource(requests);
            let limiter = if seed % 2 == 0 { builder.burst(2000).build() } else { builder.build() };
            let mut tasks = JoinSet::new();
            for _ in 0..300 {
                let key = random.below(10) as usize;
                let name = random.below(3).to_string();
                let cost = random.pick(&[0, 5, 300, 2000]);
                match random.below(20) {
                    0 | 1 => _ = limiter.set_plan(&key, (key < 4).then(|| wild_plan(&mut random))),
                    2 | 3 => _ = limiter.set_group(&name, wild_plan(&mut random)),
                    4 => _ = limiter.remove_group(&name),
                    5 => {
                        _ = limiter.apply(
                            Plans::new().group(&name, Plan::new()).default_plan(wild_plan(&mut random)),
                        )
                    }
                    6 => limiter.set_total(random.pick(&[per_minute(1), rate(1000), rate(1 << 40)])),
                    7 => limiter.pause_for(ms(random.below(100))),
                    8 => _ = limiter.correct(&key, cost, random.any_cost() >> random.pick(&[0, 54, 54])),
                    9 | 10 => _ = limiter.try_acquire(&key, cost),
                    _ => {
                        let (limiter, hold, actual) =
                            (limiter.clone(), ms(random.below(200)), random.below(500));
                        tasks.spawn(timeout(ms(random.pick(&[30, 1 << 50])), async move {
                            if let Ok(permit) = limiter.reserve(&key, cost).await {
                                sleep(hold).await;
                                permit.settle(actual);
                            }
                        }));
                    }
                }
                sleep(ms(random.below(40))).await;
                assert!(limiter.total_stats().in_flight <= 3, "seed {seed}");
            }

            limiter.apply(Plans::new().total(rate(10_000_000_000_000))).unwrap();
            let all = timeout(Duration::from_secs(20 * 365 * 86_400), tasks.join_all()).await;
            let stats = limiter.total_stats();
            assert_eq!((all.is_ok(), stats.in_flight, stats.waiting), (true, 0, 0), "seed {seed}");
        });
    }
}
