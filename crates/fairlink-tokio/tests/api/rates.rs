//! Who gets what.

use std::time::Duration;

use fairlink_tokio::{Error, Limiter, Plan, Priority, Rate};
use tokio::time::{Instant, sleep};

use crate::load::{assert_rates, busy, cost, limiter, ms, rate, weight, with_plans};

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test(start_paused = true)]
async fn a_tenant_with_one_request_in_flight_gets_its_weight_beside_one_that_keeps_100_waiting() {
    for total in [2, 40, 100, 300, 700, 1000, 2500, 10_000, 100_000] {
        let limiter = limiter(total, &[weight(3.0), weight(1.0)]);
        let _load = busy(&limiter, &[(0, 1, 1), (1, 100, 1)]);
        assert_rates(&limiter, ms((4_000_000 / total).max(1000)), &[0.75, 0.25].map(|it| it * total as f64))
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn floors_priorities_caps_and_groups_hold_with_one_request_in_flight() {
    for unit in [1, 100] {
        let limiter = limiter(1000 * unit, &[]);
        limiter.set_group("inner", weight(1.0).cap(rate(200 * unit))).unwrap();
        limiter.set_group("outer", weight(3.0)).unwrap();
        limiter.set_group("inner", weight(1.0).cap(rate(200 * unit)).group("outer")).unwrap();
        let plans = [
            weight(3.0).group("inner"),
            weight(1.0).group("inner"),
            weight(1.0).group("outer"),
            weight(1.0),
            Plan::new().floor(rate(150 * unit)).priority(Priority::new(7).unwrap()),
            Plan::new().cap(rate(50 * unit)).priority(Priority::new(0).unwrap()),
        ];
        let limiter = with_plans(limiter, &plans);
        let _load = busy(&limiter, &[0, 1, 2, 3, 4, 5].map(|key| (key, 1, 1)));
        let expected = [150.0, 50.0, 400.0, 200.0, 150.0, 50.0].map(|it| it * unit as f64);
        assert_rates(&limiter, ms(if unit == 1 { 20_000 } else { 2000 }), &expected).await;
    }
}

#[tokio::test(start_paused = true)]
async fn weights_floors_caps_and_the_total_change_while_it_runs() {
    let limiter = limiter(1000, &[weight(1.0)]);
    let _load = busy(&limiter, &[(0, 3, 1), (1, 3, 1)]);
    assert_rates(&limiter, ms(5000), &[500.0, 500.0]).await;
    limiter.set_default_plan(weight(4.0)).unwrap();
    assert_rates(&limiter, ms(5000), &[200.0, 800.0]).await;
    limiter.set_total(rate(2000));
    limiter.set_plan(&0, weight(1.0).floor(rate(1000))).unwrap();
    assert_rates(&limiter, ms(5000), &[1200.0, 800.0]).await;
    limiter.set_rule(|&key| (key == 1).then(|| Plan::new().cap(rate(100)))).unwrap();
    assert_rates(&limiter, ms(5000), &[1900.0, 100.0]).await;
    limiter.set_rule(|_| None).unwrap();
    limiter.set_plan(&0, None).unwrap();
    assert_rates(&limiter, ms(5000), &[1000.0, 1000.0]).await;
}

#[tokio::test(start_paused = true)]
async fn switching_a_cap_back_and_forth_gains_nothing() {
    let limiter = limiter(1000, &[Plan::new().cap(rate(10))]);
    let _load = busy(&limiter, &[(0, 50, 1)]);
    for step in 1..=100 {
        sleep(ms(100)).await;
        limiter.set_plan(&0, Plan::new().cap(rate(10 + step % 2))).unwrap();
    }
    assert!((105..=108).contains(&cost(&limiter, 0)), "{}", cost(&limiter, 0));
}

#[tokio::test(start_paused = true)]
async fn one_an_hour_works_as_a_total_and_as_a_strict_cap() {
    let hourly = Rate::new(1, HOUR).unwrap();
    let capped = with_plans(Limiter::builder(rate(1000)).usual_cost(0).build(), &[Plan::new().cap(hourly)]);
    for (limiter, slack) in [(Limiter::new(hourly), ms(0)), (capped, ms(10))] {
        let began = Instant::now();
        limiter.try_acquire(&0, 1).unwrap();
        assert!(
            matches!(limiter.try_acquire(&0, 1), Err(Error::Busy { retry_after, .. }) if retry_after == HOUR - slack)
        );
        for hours in 1..=48 {
            limiter.acquire(&0, 1).await.unwrap();
            assert_eq!(began.elapsed(), hours * HOUR - slack);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_huge_cost_is_paid_in_full_and_stalls_no_other_tenant() {
    let (limiter, began) = (limiter(1000, &[]), Instant::now());
    limiter.acquire(&0, 10_000).await.unwrap();
    assert_eq!(began.elapsed(), ms(0));
    let light = async {
        for _ in 0..100 {
            sleep(ms(100)).await;
            limiter.acquire_until(&2, 20, Instant::now() + ms(200)).await.unwrap();
        }
    };
    let done = async |key, cost| limiter.acquire(&key, cost).await.map(|()| began.elapsed().as_secs());
    // Only the debtor waits for its debt, which is paid once all 15,000 are.
    assert_eq!(tokio::join!(light, done(1, 3000), done(0, 1)), ((), Ok(0), Ok(15)));

    let limiter = self::limiter(1 << 30, &[]);
    let began = Instant::now();
    limiter.acquire(&0, 100 << 30).await.and(limiter.acquire(&0, 1).await).unwrap();
    assert_eq!(began.elapsed().as_secs_f64().round(), 100.0);
    limiter.try_acquire(&1, u64::MAX).unwrap();
    assert!(limiter.try_acquire(&1, u64::MAX).unwrap_err().retry_after().unwrap() > 1000 * HOUR);
}

#[tokio::test(start_paused = true)]
async fn a_cost_that_is_corrected_counts_as_corrected() {
    let limiter = limiter(10_000, &[]);
    let guess = async |key: usize, guess, actual| loop {
        limiter.acquire(&key, guess).await.unwrap();
        limiter.correct(&key, guess, actual).unwrap();
    };
    let _honest = busy(&limiter, &[(3, 2, 10)]);
    tokio::select! {
        () = assert_rates(&limiter, ms(20_000), &[2500.0; 4]) => {}
        _ = async { tokio::join!(guess(0, 1, 50), guess(1, 10, 2), guess(2, 0, 30)) } => {}
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_will_not_wait_is_told_when_and_is_not_shut_out() {
    let limiter = limiter(20, &[Plan::new().cap(rate(2))]);
    let (began, mut refusals) = (Instant::now(), 0);
    for _ in 0..20 {
        if let Err(refusal) = limiter.try_acquire(&0, 1) {
            sleep(refusal.retry_after().unwrap()).await;
            limiter.try_acquire(&0, 1).unwrap();
            refusals += 1;
        }
    }
    assert_eq!((refusals, limiter.stats(&0).unwrap().refused, began.elapsed().as_secs()), (19, 19, 8));

    let _load = busy(&limiter, &[(1, 10, 1)]);
    for _ in 0..1000 {
        sleep(ms(10)).await;
        _ = limiter.try_acquire(&2, 1);
    }
    assert!([1, 2].iter().all(|&key| (98..=103).contains(&cost(&limiter, key))), "{:?}", limiter.all_stats());
}

#[tokio::test(start_paused = true)]
async fn a_debt_to_a_low_cap_shuts_nobody_out_of_an_idle_limiter() {
    let limiter = limiter(1000, &[]);
    limiter.set_default_plan(Plan::new().cap(rate(10))).unwrap();
    // Each is in debt to its cap for 50 s, but is worth only half a second of the total.
    for key in 0..1000 {
        _ = limiter.try_acquire(&key, 500);
        sleep(ms(10)).await;
    }
    let granted: u64 = limiter.all_stats().iter().map(|(_, stats)| stats.cost).sum();
    assert!((9000..=10_500).contains(&granted), "{granted}");
}

#[tokio::test(start_paused = true)]
async fn with_room_to_spare_nobody_waits_for_the_timer() {
    let (limiter, began) = (limiter(100_000, &[]), Instant::now());
    for key in 0..500 {
        limiter.acquire(&key, 1).await.unwrap();
    }
    assert_eq!(began.elapsed(), ms(0));
}

#[tokio::test(start_paused = true)]
async fn a_burst_can_be_spent_at_once_and_only_once() {
    let limiter = limiter(100_000, &[Plan::new().cap(rate(10)).burst(100)]);
    let mut grants = Vec::new();
    for pause in [0, 5, 3000, 100_000] {
        sleep(ms(pause)).await;
        grants.push((0..500).filter(|_| limiter.try_acquire(&0, 1).is_ok()).count());
    }
    // Any cap lets two usual costs go at once.
    assert_eq!(grants, [102, 0, 30, 102]);
}

/// The most that is granted in any window beyond `per_second`. `totals` are at each millisecond.
fn worst_excess(totals: &[u64], per_second: u64) -> f64 {
    let levels = totals.iter().zip(0..).map(|(&total, ms)| total as f64 - (per_second * ms) as f64 / 1000.0);
    levels.fold((0.0_f64, 0.0_f64), |(least, worst), level| (least.min(level), worst.max(level - least))).1
}

#[tokio::test(start_paused = true)]
async fn no_mix_of_crowds_pauses_and_stalls_passes_the_stated_bounds() {
    for mut seed in 0..60_u64 {
        let mut below = |limit: u64| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            (seed >> 33) % limit
        };
        let (total, tenants) = ([300, 5000, 40_000][below(3) as usize], [3, 12, 200][below(3) as usize]);
        let (cap, largest) = (total / (2 + below(8)), [1, 1, 30][below(3) as usize]);
        let limiter = limiter(total, &[Plan::new().cap(rate(cap))]);
        limiter.set_group("some", Plan::new().cap(rate(cap))).unwrap();
        limiter.set_rule(|key| (key % 2 == 1).then(|| Plan::new().group("some"))).unwrap();
        let (mut totals, mut loads) = ([vec![], vec![], vec![]], Vec::new());
        while totals[0].len() < 400 {
            match below(40) {
                0 => loads.clear(),
                1 | 2 => {
                    let crowd = (0..tenants).map(|key| (key, below(3) as usize, 1 + below(largest)));
                    loads.push(busy(&limiter, &crowd.collect::<Vec<_>>()));
                }
                _ => {}
            }
            let step = if below(50) == 0 { 100 } else { 1 };
            totals.iter_mut().for_each(|sums| sums.extend(vec![sums.last().copied().unwrap_or(0); step - 1]));
            tokio::time::advance(ms(step as u64)).await;
            for _ in 0..30 {
                tokio::task::yield_now().await;
            }
            let sum = |keys: &mut dyn Iterator<Item = usize>| keys.map(|key| cost(&limiter, key)).sum();
            let sums = [sum(&mut (0..tenants)), cost(&limiter, 0), sum(&mut (1..tenants).step_by(2))];
            totals.iter_mut().zip(sums).for_each(|(all, sum)| all.push(sum));
        }
        let requests = 3.0 * largest as f64;
        let usual = 3.0 + (cap * (tenants as u64 + 1)) as f64 / total as f64;
        let of_cap = cap as f64 * 0.04 + requests + usual;
        let bounds = [(total, total as f64 * 0.03 + requests), (cap, of_cap), (cap, of_cap)];
        for (totals, (rate, bound)) in totals.iter().zip(bounds) {
            assert!(
                worst_excess(totals, rate) <= bound,
                "{total} {cap} {tenants} {largest}: {} > {bound}",
                worst_excess(totals, rate)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_request_in_flight_gets_its_weight_of_a_saved_up_total() {
    for total in [2, 40, 300, 2500, 100_000] {
        // A bucket must hold what a step of the timer is worth.
        for burst in [total / 200 + 1, total / 10 + 5] {
            let limiter =
                with_plans(Limiter::builder(rate(total)).burst(burst).build(), &[weight(3.0), weight(1.0)]);
            let _load = busy(&limiter, &[(0, 1, 1), (1, 100, 1)]);
            let expected = [0.75, 0.25].map(|it| it * total as f64);
            assert_rates(&limiter, ms((4_000_000 / total).max(1000)), &expected).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn shares_hold_among_requests_of_very_different_costs() {
    for burst in [None, Some(100_000)] {
        let builder = Limiter::builder(rate(100_000));
        let limiter = burst.into_iter().fold(builder, |builder, size| builder.burst(size)).build();
        limiter.set_group("capped", weight(10.0).cap(rate(20_000))).unwrap();
        let plans = [
            weight(1.0),
            weight(2.0),
            weight(1.0).floor(rate(20_000)),
            weight(10.0).cap(rate(10_000)),
            weight(1.0),
            weight(3.0).group("capped"),
            weight(1.0).group("capped"),
        ];
        let limiter = with_plans(limiter, &plans);
        let costs = [50_000, 100, 30_000, 20_000, 7000, 40_000, 300];
        let _load = busy(&limiter, &std::array::from_fn::<_, 7, _>(|key| (key, 2, costs[key])));
        let expected = [10_000.0, 20_000.0, 30_000.0, 10_000.0, 10_000.0, 15_000.0, 5000.0];
        crate::load::assert_rates_within(&limiter, ms(600_000), &expected, 0.02).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_crowd_of_large_requests_is_let_in_one_by_one_and_delays_no_heavy_tenant() {
    let limiter = limiter(10_000, &[weight(3000.0)]);
    let _load = busy(&limiter, &(1..=3000).map(|key| (key, 1, 4000)).collect::<Vec<_>>());
    for second in 1..=100 {
        assert!(crate::load::timed(limiter.acquire(&0, 500)).await <= ms(101));
        sleep(ms(900)).await;
        assert!(limiter.total_stats().cost <= second * 10_000 + 2 * 4000);
    }
    assert!(limiter.total_stats().cost >= 900_000);
}

#[tokio::test(start_paused = true)]
async fn shares_floors_and_caps_hold_among_thousands_of_groups() {
    for (cost, time) in [(1, ms(4000)), (200, ms(800_000))] {
        let plans = [Plan::new().floor(rate(4000)), weight(1000.0), weight(5000.0).group("capped")];
        let limiter = limiter(20_000, &[]);
        limiter.set_group("capped", weight(5000.0).cap(rate(4000))).unwrap();
        let limiter = with_plans(limiter, &plans);
        for key in 3..2002 {
            let cap = (key % 2 == 0).then(|| rate(100));
            limiter.set_group(&key.to_string(), Plan::new().cap(cap)).unwrap();
            limiter.set_plan(&key, Plan::new().group(&key.to_string())).unwrap();
        }
        let _load = busy(&limiter, &(0..2002).map(|key| (key, 1, cost)).collect::<Vec<_>>());
        let mut expected = vec![4.0; 2002];
        expected[..3].copy_from_slice(&[4004.0, 4000.0, 4000.0]);
        let got = crate::load::rates(&limiter, time, 2002).await;
        // At either end of the time, a request may have been granted early.
        let two_requests = 2.0 * cost as f64 / time.as_secs_f64();
        for (key, (got, expected)) in got.into_iter().zip(expected).enumerate() {
            assert!(
                (got - expected).abs() <= two_requests + expected / 100.0,
                "cost {cost}: {key} got {got}, not {expected}"
            );
        }
    }
}
