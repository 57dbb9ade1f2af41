//! What holds across the replicas while nothing fails.

use fairlink_tokio::{Limiter, Plan, Priority, Rate, Resource};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::{Service, rate, secs, weight};

fn with_plans(limiter: Limiter<usize>, plans: &[Plan]) -> Limiter<usize> {
    plans.iter().enumerate().for_each(|(key, plan)| limiter.set_plan(&key, plan.clone()).unwrap());
    limiter
}

#[tokio::test(start_paused = true)]
async fn weights_floors_caps_and_groups_hold_for_tenants_that_reach_one_some_or_all() {
    for (cost, burst) in [(5, None), (5, Some(6000)), (200, Some(6000))] {
        let mut service = Service::start(4, move || {
            let limiter =
                burst.into_iter().fold(Limiter::builder(rate(12_000)), |it, size| it.burst(size)).build();
            limiter.set_group("group", weight(2.0)).unwrap();
            limiter.set_group("capped", weight(9.0).cap(rate(1000))).unwrap();
            let plans = [
                weight(3.0),
                weight(1.0),
                weight(9.0).cap(rate(1200)),
                Plan::new().floor(rate(800)).priority(Priority::new(7).unwrap()),
                weight(3.0).group("group"),
                weight(1.0).group("group"),
                weight(1.0).group("capped"),
                weight(1.0).group("capped"),
            ];
            with_plans(limiter, &plans)
        })
        .await;
        for (replica, keys) in service.replicas.iter_mut().zip([
            &[0, 1, 2, 5][..],
            &[1, 2, 3, 5, 6],
            &[1, 2, 4, 6],
            &[1, 3, 6, 7],
        ]) {
            replica.busy(keys, cost);
        }
        sleep(secs(10.0)).await;
        let expected = [4500.0, 1500.0, 1200.0, 800.0, 2250.0, 750.0, 500.0, 500.0];
        service.assert_rates(if cost > 5 { 120.0 } else { 10.0 }, &expected, 0.02).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_light_tenant_gets_what_it_asks_and_a_busy_one_the_rest() {
    let mut service = Service::start(4, || Limiter::new(rate(10_000))).await;
    service.replicas[0].busy(&[0], 10);
    for replica in &mut service.replicas[1..] {
        let limiter = replica.limiter.clone();
        replica.load.spawn(async move {
            let mut ticks = tokio::time::interval(secs(0.01));
            loop {
                ticks.tick().await;
                limiter.acquire(&1, 8).await.unwrap();
            }
        });
    }
    sleep(secs(15.0)).await;
    service.assert_rates(20.0, &[7600.0, 2400.0], 0.02).await;
}

#[tokio::test(start_paused = true)]
async fn shares_follow_demand_that_moves_within_three_refreshes() {
    let mut service = Service::start(4, || {
        with_plans(Limiter::new(rate(10_000)), &[weight(3.0), weight(9.0).cap(rate(2000))])
    })
    .await;
    service.replicas[3].busy(&[2], 10);
    for step in 0..12 {
        service.replicas[(step + 2) % 3].load = JoinSet::new();
        // In every other round, the replica that they leave stays busy.
        service.replicas[(step + 2) % 3].busy(&[2][..step % 2], 10);
        service.replicas[step % 3].busy(&[0, 1], 10);
        sleep(secs(2.0)).await;
        service.assert_rates(1.0, &[6000.0, 2000.0, 2000.0], 0.05).await;
        sleep(secs(0.37)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_replica_can_spend_all_that_is_saved_up_and_only_once() {
    let service = Service::start(4, || Limiter::builder(rate(100)).burst(100_000).build()).await;
    let began = Instant::now();
    for _ in 0..24 {
        service.replicas[0].limiter.acquire(&0, 4000).await.unwrap();
    }
    assert!(began.elapsed() < secs(3.0), "{:?}", began.elapsed());
    // The next needs 6,000 more than are left.
    service.replicas[1].limiter.acquire(&1, 10_000).await.unwrap();
    assert!((57.0..66.0).contains(&began.elapsed().as_secs_f64()), "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn reserving_and_settling_uses_the_quota() {
    let mut service = Service::start(3, || {
        with_plans(Limiter::builder(rate(15_000)).burst(250_000).build(), &[weight(2.0)])
    })
    .await;
    service.replicas[0].working(0, 60, 4000, secs(0.5), 400);
    service.replicas[1].working(1, 60, 4000, secs(0.7), 400);
    service.replicas[2].working(1, 60, 4000, secs(0.3), 400);
    sleep(secs(60.0)).await;
    service.assert_rates(120.0, &[10_000.0, 5000.0], 0.03).await;
}

#[tokio::test(start_paused = true)]
async fn a_cost_that_is_settled_late_is_a_debt_at_every_replica() {
    let mut service =
        Service::start(3, || with_plans(Limiter::new(rate(10_000)), &[Plan::new().cap(rate(100))])).await;
    service.replicas[0].limiter.reserve(&0, 1).await.unwrap().settle(6000);
    service.replicas[1].busy(&[0], 1);
    sleep(secs(55.0)).await;
    assert!(service.cost(0) < 6100.0, "{}", service.cost(0));
    sleep(secs(15.0)).await;
    assert!((6700.0..=7100.0).contains(&service.cost(0)), "{}", service.cost(0));
    service.assert_rates(10.0, &[100.0], 0.02).await;

    // A debt to the total is paid at its tenant's share, although that asks for nothing more.
    service.replicas[1].load = JoinSet::new();
    service.replicas[1].busy(&[1], 10);
    service.replicas[2].limiter.reserve(&2, 1).await.unwrap().settle(200_000);
    let got = service.rates(100.0, 2).await[1];
    assert!((got - 8000.0).abs() < 160.0, "{got}");
}

#[tokio::test(start_paused = true)]
async fn a_cap_of_five_an_hour_is_exact() {
    let hourly = Rate::new(5, secs(3600.0)).unwrap();
    for (plan, at_once) in [(Plan::new().cap(hourly).exact_burst(5), 5), (Plan::new().cap(hourly), 2)] {
        let mut service =
            Service::start(4, move || with_plans(Limiter::new(rate(1000)), std::slice::from_ref(&plan)))
                .await;
        for turn in 0..at_once {
            let began = Instant::now();
            service.replicas[turn % 4].limiter.acquire(&0, 1).await.unwrap();
            assert!(began.elapsed() < secs(2.5), "{turn}: {:?}", began.elapsed());
        }
        service.replicas.iter_mut().for_each(|replica| replica.busy(&[0], 1));
        for more in 0..6 {
            sleep(secs(if more == 0 { 700.0 } else { 660.0 })).await;
            assert_eq!(service.cost(0), (at_once + more) as f64);
            sleep(secs(60.0)).await;
            assert_eq!(service.cost(0), (at_once + more + 1) as f64);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn several_resources_are_shared_by_the_dominant_one() {
    let mut service = Service::start(3, || {
        Limiter::builder(rate(10_000))
            .burst(10_000)
            .resource(Resource::new("requests", rate(100)).burst(100).per_request(1))
            .build()
    })
    .await;
    // Each is dominant in one resource, and takes a fifth as much of the other. So each gets five sixths of its own.
    service.replicas[0].busy(&[0], 500);
    service.replicas[1].busy(&[1], 20);
    service.replicas[2].busy(&[1], 20);
    sleep(secs(10.0)).await;
    service.assert_rates(60.0, &[10_000.0 * 5.0 / 6.0, 20.0 * 100.0 * 5.0 / 6.0], 0.02).await;
}

#[tokio::test(start_paused = true)]
async fn seats_go_by_weight_and_are_never_too_many() {
    let mut service = Service::start(4, || {
        with_plans(
            Limiter::builder(rate(1_000_000)).max_in_flight(42).build(),
            &[weight(3.0), weight(1.0), weight(9.0).max_in_flight(2)],
        )
    })
    .await;
    for (replica, keys) in service.replicas.iter_mut().zip([&[0, 2][..], &[0, 1, 2], &[1, 2], &[1]]) {
        keys.iter().for_each(|&key| replica.working(key, 40, 1, secs(0.1), 1));
    }
    sleep(secs(5.0)).await;
    let watch = async {
        loop {
            sleep(secs(0.013)).await;
            let held = |key| {
                service
                    .replicas
                    .iter()
                    .filter_map(|it| it.limiter.stats(&key))
                    .map(|it| it.in_flight)
                    .sum::<u64>()
            };
            assert!(held(2) <= 2);
            assert!(held(0) + held(1) + held(2) <= 42);
        }
    };
    let got = tokio::select! { got = service.rates(120.0, 3) => got, never = watch => never };
    // A seat that changes replicas is empty for a moment, so a tenant with fewer seats than replicas loses up to half.
    assert!(
        (got[0] / 300.0 - 1.0).abs() < 0.05 && (got[1] / 100.0 - 1.0).abs() < 0.1 && got[2] > 10.0,
        "{got:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn plans_and_the_total_can_change_and_a_replica_that_leaves_hands_its_share_back() {
    let mut service = Service::start(3, || Limiter::new(rate(9000))).await;
    (0..3).for_each(|key| service.replicas[key].busy(&[key], 10));
    for replica in &service.replicas {
        replica.limiter.set_total(rate(12_000));
        replica.limiter.set_group("group", weight(2.0)).unwrap();
        replica.limiter.set_plan(&0, Plan::new().group("group")).unwrap();
    }
    sleep(secs(3.0)).await;
    service.assert_rates(5.0, &[6000.0, 3000.0, 3000.0], 0.02).await;

    service.replicas[0].load = JoinSet::new();
    service.replicas[0].member.take().unwrap().leave().await.unwrap();
    sleep(secs(1.5)).await;
    service.assert_rates(1.0, &[0.0, 6000.0, 6000.0], 0.02).await;
    service.replicas[0].busy(&[0], 10);
    service.assert_rates(5.0, &[12_000.0], 0.02).await;
}
