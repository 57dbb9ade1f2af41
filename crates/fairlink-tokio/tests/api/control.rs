//! Deadlines, pausing, closing, and what can be seen.

use std::pin::pin;
use std::task::Poll;

use fairlink_tokio::{Error, Limiter, Plan};
use tokio::time::{Instant, sleep};

use crate::load::{assert_rates, busy, limiter, ms, per_minute, poll_once, rate, secs, timed, weight};

#[tokio::test(start_paused = true)]
async fn a_deadline_that_cannot_be_met_fails_at_once_and_one_that_can_does_not() {
    let capped = limiter(1000, &[Plan::new().cap(rate(10)).exact_burst(100)]);
    let saved_up = Limiter::builder(rate(10)).burst(100).build();
    for limiter in [capped, saved_up, limiter(10, &[])] {
        limiter.acquire(&0, 100).await.unwrap();
        let began = Instant::now();
        let within = |time| limiter.request(&0, 100).deadline(began + time).reserve();
        let refusal = within(ms(9900)).await.unwrap_err();
        assert!(
            matches!(refusal, Error::TimedOut { retry_after, .. } if retry_after == secs(10)),
            "{refusal:?}"
        );
        assert_eq!(began.elapsed(), ms(0));

        let (first, second, third) =
            tokio::join!(timed(within(secs(10))), within(secs(19)), timed(within(secs(21))));
        assert!(second.is_err());
        assert_eq!((first, third), (secs(10), secs(20)));
        assert_eq!(limiter.stats(&0).map(|stats| (stats.cost, stats.refused)), Some((300, 2)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_that_takes_too_long_at_its_share_fails_at_once_and_a_wait_for_a_seat_in_time() {
    let limiter = Limiter::builder(rate(100)).max_in_flight(1).build();
    let _load = busy(&limiter, &(0..10).map(|key| (key, 20, 10)).collect::<Vec<_>>());
    sleep(secs(5)).await;
    let began = Instant::now();
    assert!(limiter.request(&0, 10).deadline(began + secs(15)).reserve().await.is_err());
    assert_eq!(began.elapsed(), ms(0));

    let _held = limiter.request(&0, 10).deadline(began + secs(25)).reserve().await.unwrap();
    let deadline = Instant::now() + secs(60);
    assert!(limiter.request(&10, 1).deadline(deadline).reserve().await.is_err());
    assert_eq!(Instant::now(), deadline);
}

#[tokio::test(start_paused = true)]
async fn a_pause_grants_nothing_saves_nothing_up_and_keeps_the_queues() {
    for limiter in
        [limiter(1_000_000, &[weight(3.0)]), Limiter::builder(rate(1_000_000)).burst(500_000).build()]
    {
        limiter.set_plan(&0, weight(3.0)).unwrap();
        (0..200).for_each(|_| limiter.try_acquire(&2, 1).unwrap());
        limiter.pause_for(secs(1));
        assert_eq!(
            limiter.try_acquire(&2, 1).unwrap_err().retry_after().map(|it| it.as_millis()),
            Some(1000)
        );
        let _load = busy(&limiter, &[(0, 5, 20_000), (1, 5, 20_000)]);
        sleep(secs(3)).await;

        let before = limiter.total_stats();
        limiter.pause_for(secs(30));
        limiter.pause_for(secs(1));
        sleep(ms(29_999)).await;
        assert_eq!(limiter.total_stats().cost, before.cost);
        assert_eq!(limiter.quota(&2).unwrap().remaining, 0);
        sleep(ms(101)).await;
        assert!((80_000..=120_000).contains(&(limiter.total_stats().cost - before.cost)));
        assert_rates(&limiter, secs(20), &[750_000.0, 250_000.0]).await;

        limiter.pause_for(std::time::Duration::MAX);
        sleep(secs(100)).await;
        limiter.resume();
        assert_rates(&limiter, secs(20), &[750_000.0, 250_000.0]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn closing_fails_those_that_wait_and_all_later_ones() {
    let limiter = Limiter::builder(rate(1 << 30)).max_in_flight(1).build();
    (0..200).for_each(|_| limiter.try_acquire(&0, 1).unwrap());
    let permit = limiter.reserve(&1, 10).await.unwrap();
    let waiter = tokio::spawn({
        let limiter = limiter.clone();
        async move { limiter.reserve(&2, 1).await.map(drop) }
    });
    sleep(ms(1)).await;
    assert!(!limiter.is_closed());
    limiter.close();
    assert_eq!([waiter.await.unwrap(), limiter.try_acquire(&0, 1)], [const { Err(Error::Closed) }; 2]);
    permit.settle(4);
    assert!(limiter.is_closed());
    assert_eq!(limiter.stats(&1).unwrap().cost, 4);
}

#[tokio::test(start_paused = true)]
async fn a_cost_over_a_limit_is_refused_also_if_the_limit_comes_while_it_waits() {
    let limiter = Limiter::<usize>::builder(rate(1 << 30)).burst(1 << 20).build();
    limiter.set_group("small", Plan::new()).and(limiter.set_plan(&0, Plan::new().group("small"))).unwrap();
    (0..200).for_each(|_| limiter.try_acquire(&0, 51).unwrap());
    limiter.set_group("small", Plan::new().max_cost(50)).unwrap();
    limiter.try_acquire(&0, 50).unwrap();
    let refusal = limiter.try_acquire(&0, 51).unwrap_err();
    assert!(refusal.to_string().starts_with("a cost of 51 is over the 50 that"), "{refusal}");
    assert_eq!(refusal.retry_after(), None);
    assert!(matches!(limiter.acquire(&1, u64::MAX).await, Err(Error::TooLarge { limit: 0x10_0000, .. })));

    limiter.pause_for(secs(1));
    let mut request = pin!(limiter.acquire(&1, 100));
    assert!(poll_once(request.as_mut()).is_pending());
    limiter.set_plan(&1, Plan::new().max_cost(99)).unwrap();
    assert!(matches!(poll_once(request), Poll::Ready(Err(Error::TooLarge { .. }))));
}

#[tokio::test(start_paused = true)]
async fn a_quota_says_what_can_be_spent_and_when_all_is_back() {
    let limiter = Limiter::<usize>::builder(per_minute(60_000)).burst(60_000).build();
    limiter.set_plan(&0, Plan::new().cap(per_minute(60)).exact_burst(60)).unwrap();
    limiter.set_plan(&1, Plan::new().cap(per_minute(60)).burst(10)).unwrap();
    let quota = |key| limiter.quota(&key).map(|quota| (quota.limit, quota.remaining, quota.reset)).unwrap();
    limiter.try_acquire(&0, 45).unwrap();
    sleep(secs(5)).await;
    assert_eq!([quota(0), quota(2)], [(60, 20, secs(40)), (60_000, 60_000, secs(0))]);
    for key in [0, 1, 2] {
        let (_, remaining, _) = quota(key);
        assert_eq!((0..100_000).filter(|_| limiter.try_acquire(&key, 1).is_ok()).count() as u64, remaining);
        assert_eq!(quota(key).1, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_s_totals_outlast_its_tenants_and_the_groups_in_it() {
    let limiter = Limiter::<usize>::builder(rate(1 << 30)).max_tenants(10).build();
    limiter
        .set_group("outer", Plan::new())
        .and(limiter.set_group("inner", Plan::new().group("outer")))
        .unwrap();
    limiter.set_default_plan(Plan::new().group("inner").max_cost(5)).unwrap();
    for key in 0..100 {
        limiter.try_acquire(&key, 2).unwrap();
        limiter.try_acquire(&key, 6).unwrap_err();
    }
    limiter.set_default_plan(Plan::new()).unwrap();
    limiter.try_acquire(&99, 1000).unwrap();
    let totals = |name: &str| limiter.group_stats().get(name).map(|it| (it.granted, it.cost, it.refused));
    assert_eq!([totals("inner"), totals("outer")], [Some((100, 200, 100)); 2]);
    limiter.remove_group("inner").unwrap();
    assert_eq!([totals("inner"), totals("outer")], [None, Some((100, 200, 100))]);
    assert_eq!(limiter.total_stats().cost, 1200);
}

#[tokio::test(start_paused = true)]
async fn a_stranger_s_debt_does_not_show_in_a_quota() {
    let limiter = Limiter::<usize>::builder(rate(1000)).burst(10_000).build();
    limiter.reserve(&0, 10).await.unwrap().settle(1_000_000);
    sleep(secs(6)).await;
    assert_eq!(limiter.quota(&1).map(|quota| (quota.remaining, quota.reset)), Ok((6000, secs(4))));
    limiter.try_acquire(&1, 6000).unwrap();
    assert!(matches!(limiter.set_plan(&1, Plan::new().exact_burst(5)), Err(Error::InvalidPlans(_))));
}
