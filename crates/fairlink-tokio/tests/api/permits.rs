//! Permits, seats and several resources.

use std::pin::pin;

use fairlink_tokio::{Cost, Error, Limiter, Permit, Plan, Priority, Resource};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::load::{
    assert_rates, assert_rates_within, busy, ms, per_minute, poll_once, rate, secs, timed, weight,
    with_plans, working,
};

fn seats(count: usize, plans: &[Plan]) -> Limiter<usize> {
    with_plans(Limiter::builder(rate(1_000_000)).max_in_flight(count).build(), plans)
}

#[tokio::test(start_paused = true)]
async fn a_seat_is_held_until_its_permit_is_settled_or_dropped() {
    fn is_send<T: Send + Sync + 'static>(_: &T) {}
    let limiter = seats(2, &[]);
    let first: Permit = limiter.reserve(&0, 10).await.unwrap();
    let second = limiter.reserve(&1, 10).await.unwrap();
    is_send(&first);
    let (mut third, mut fourth) = (pin!(limiter.reserve(&2, 10)), Box::pin(limiter.reserve(&3, 10)));
    assert!(poll_once(third.as_mut()).is_pending());
    assert!(poll_once(fourth.as_mut()).is_pending());
    assert!(matches!(limiter.request(&4, 1).try_reserve(), Err(Error::Busy { .. })));
    // A plain request needs no seat.
    assert_eq!(timed(limiter.acquire(&4, 1)).await, ms(0));

    first.settle(3);
    drop(second);
    // One that is granted and never hears of it gives its seat and its cost back.
    drop(fourth);
    let _third = third.await.unwrap();
    let stats =
        [0, 1, 2, 3].map(|key| limiter.stats(&key).map(|stats| (stats.cost, stats.in_flight)).unwrap());
    assert_eq!(stats, [(3, 0), (10, 0), (10, 1), (0, 0)]);
    assert!(limiter.request(&4, 1).try_reserve().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_refund_goes_back_to_the_total_and_the_cap_and_an_extra_cost_is_owed() {
    let limiter = Limiter::<usize>::builder(rate(100)).burst(1000).build();
    limiter.set_plan(&0, Plan::new().cap(rate(10)).exact_burst(800)).unwrap();
    let remaining = || [0, 1].map(|key| limiter.quota(&key).unwrap().remaining);
    let mut permit = limiter.reserve(&0, 700).await.unwrap();
    assert_eq!(remaining(), [100, 300]);
    permit.correct(200).unwrap();
    assert_eq!(remaining(), [600, 800]);
    permit.settle(900);
    assert_eq!(remaining(), [0, 100]);
    assert_eq!(timed(limiter.acquire(&0, 10)).await, secs(11));
}

#[tokio::test(start_paused = true)]
async fn seats_are_shared_by_the_time_for_which_they_are_held() {
    for slow in [ms(1000), ms(30_000)] {
        let limiter = seats(10, &[]);
        let _load = working(&limiter, &[(0, 20, 1, ms(100), 1), (1, 20, 1, slow, 1)]);
        assert_rates_within(&limiter, secs(1200), &[50.0, 5.0 / slow.as_secs_f64()], 0.03).await;
    }
}

#[tokio::test(start_paused = true)]
async fn seats_follow_priorities_groups_and_each_plan_s_limit_also_as_those_change() {
    let limiter = seats(12, &[]);
    limiter.set_group("few", weight(100.0).max_in_flight(4)).unwrap();
    let plans = [
        weight(3.0).group("few"),
        weight(1.0).group("few"),
        Plan::new().priority(Priority::new(0).unwrap()).max_in_flight(2),
        weight(2.0),
        weight(1.0),
        Plan::new().priority(Priority::new(7).unwrap()),
    ];
    let limiter = with_plans(limiter, &plans);
    let _load = working(&limiter, &[0, 1, 2, 3, 4, 5].map(|key| (key, 30, 1, ms(100 + key as u64), 1)));
    let per_second =
        |seats: [f64; 6]| std::array::from_fn::<_, 6, _>(|key| seats[key] / (0.1 + key as f64 / 1000.0));
    assert_rates_within(&limiter, secs(100), &per_second([3.0, 1.0, 2.0, 4.0, 2.0, 0.0]), 0.02).await;

    limiter.set_group("few", weight(100.0).max_in_flight(8)).unwrap();
    limiter.set_plan(&3, weight(4.0).group("few")).unwrap();
    assert_rates_within(&limiter, secs(100), &per_second([3.0, 1.0, 2.0, 4.0, 2.0, 0.0]), 0.02).await;
    assert_eq!(limiter.group_stats()["few"].in_flight, 8);
}

#[tokio::test(start_paused = true)]
async fn a_heavy_tenant_keeps_its_seats_beside_thousands() {
    let limiter = seats(10, &[weight(3000.0)]);
    let mut loads: Vec<_> = (1..=3000).map(|key| (key, 1, 1, ms(100), 1)).collect();
    loads.push((0, 20, 1, ms(100), 1));
    let _load = working(&limiter, &loads);
    for _ in 0..20 {
        assert_rates_within(&limiter, secs(5), &[50.0], 0.05).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_tenant_that_waits_for_its_cap_or_for_tokens_holds_no_seat() {
    let limiter = Limiter::<usize>::builder(rate(1000)).burst(100_000).max_in_flight(2).build();
    limiter.set_default_plan(Plan::new().cap(per_minute(1))).unwrap();
    limiter.set_plan(&0, weight(1000.0)).and(limiter.set_plan(&1, Plan::new())).unwrap();
    let mut loads: Vec<_> = (2..20).map(|key| (key, 3, 100, ms(1), 100)).collect();
    loads.extend([(0, 5, 10, ms(100), 10), (1, 5, 100_000, ms(1), 100_000)]);
    let _load = working(&limiter, &loads);
    assert_rates(&limiter, secs(50), &[200.0]).await;
}

#[tokio::test(start_paused = true)]
async fn tokens_go_by_weight_when_the_seats_nearly_bind_too() {
    for burst in [None, Some(20_000)] {
        let builder = Limiter::builder(rate(10_000)).max_in_flight(12);
        let limiter =
            with_plans(burst.into_iter().fold(builder, |it, size| it.burst(size)).build(), &[weight(3.0)]);
        let _load = working(&limiter, &[(0, 30, 1000, ms(1000), 1000), (1, 30, 1000, ms(1000), 1000)]);
        assert_rates_within(&limiter, secs(200), &[7500.0, 2500.0], 0.03).await;
    }
}

/// Nine processors and 18 GB, for tasks of (1, 4) and of (3, 1): the example in "Dominant Resource Fairness: Fair
/// Allocation of Multiple Resource Types" by Ghodsi and others, whose answer is three tasks and two.
#[tokio::test(start_paused = true)]
async fn several_resources_are_shared_by_the_dominant_one() {
    let memory = Resource::new("memory", rate(18)).burst(36);
    let limiter = Limiter::<usize>::builder(rate(9)).burst(18).resource(memory).build();
    let mut tasks = JoinSet::new();
    for (key, processors, memory) in [(0, 1, 4), (1, 3, 1)] {
        let limiter = limiter.clone();
        tasks.spawn(async move {
            loop {
                drop(
                    limiter
                        .request(&key, Cost::new(processors).with("memory", memory))
                        .reserve()
                        .await
                        .unwrap(),
                );
            }
        });
    }
    assert_rates_within(&limiter, secs(600), &[3.0, 6.0], 0.02).await;
}

#[tokio::test(start_paused = true)]
async fn a_plan_or_a_group_caps_each_resource() {
    let requests = Resource::new("requests", rate(1000)).per_request(1);
    let limiter = Limiter::<usize>::builder(rate(1_000_000)).resource(requests).build();
    limiter.set_group("both", Plan::new().cap_of("requests", rate(40), 4)).unwrap();
    let own = Plan::new().cap(rate(5000)).cap_of("requests", rate(10), 2);
    let limiter =
        with_plans(limiter, &[own.clone(), own, weight(3.0).group("both"), weight(1.0).group("both")]);
    let _load = busy(&limiter, &[(0, 3, 1), (1, 3, 1000), (2, 3, 5000), (3, 3, 5000)]);
    assert_rates(&limiter, secs(100), &[10.0, 5000.0, 150_000.0, 50_000.0]).await;
    assert_eq!(limiter.quota_of(&0, "requests").unwrap().limit, 2);

    let unknown = Err(Error::NoSuchResource("bytes".into()));
    assert_eq!(limiter.set_plan(&0, Plan::new().cap_of("bytes", rate(1), 1)), unknown);
    assert_eq!(limiter.request(&9, Cost::new(1).with("bytes", 1)).try_reserve().map(drop), unknown);
}

#[tokio::test(start_paused = true)]
async fn each_resource_is_settled_by_itself() {
    let output = Resource::new("output", per_minute(1)).burst(1000);
    let limiter = Limiter::<usize>::builder(per_minute(1)).burst(1000).resource(output).build();
    let remaining =
        || [limiter.quota(&0), limiter.quota_of(&0, "output")].map(|quota| quota.unwrap().remaining);
    let mut permit = limiter.request(&0, Cost::new(100).with("output", 900)).reserve().await.unwrap();
    permit.correct(Cost::new(150).with("output", 50)).unwrap();
    assert_eq!(remaining(), [850, 950]);
    sleep(secs(60)).await;
    permit.settle(120);
    assert_eq!(remaining(), [881, 951]);
}

#[tokio::test(start_paused = true)]
async fn large_estimates_keep_their_shares_whether_the_seats_are_ample_or_nearly_bind() {
    for seats in [1000, 4] {
        let limiter = Limiter::builder(rate(5000)).burst(32_000).max_in_flight(seats).build();
        let limiter = with_plans(limiter, &[Plan::new().floor(rate(1000)), weight(1.0), weight(4.0)]);
        let _load = working(
            &limiter,
            &[(0, 8000), (1, 1000), (2, 4000)].map(|(key, estimate)| (key, 10, estimate, ms(200), 800)),
        );
        assert_rates_within(&limiter, secs(600), &[1667.0, 667.0, 2667.0], 0.05).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_counts_for_the_next_request_of_a_tenant_that_has_only_one_in_flight() {
    let limiter = Limiter::builder(rate(5000)).burst(250_000).build();
    let _load = working(&limiter, &[(0, 1, 8000, ms(20), 800), (1, 60, 1000, ms(200), 800)]);
    assert_rates_within(&limiter, secs(600), &[2500.0, 2500.0], 0.1).await;
}

#[tokio::test(start_paused = true)]
async fn a_hint_allows_for_the_refunds_that_permits_have_been_getting() {
    let limiter =
        with_plans(Limiter::new(rate(1_000_000)), &[Plan::new().cap(per_minute(2000)).exact_burst(2000)]);
    let _load = working(&limiter, &[(0, 4, 1000, ms(400), 10)]);
    sleep(secs(5)).await;
    let hint = limiter.request(&0, 1000).try_reserve().unwrap_err().retry_after().unwrap();
    assert!((ms(400)..secs(5)).contains(&hint), "{hint:?}");
}
