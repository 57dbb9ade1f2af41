//! Keys, plans and forgetting.

use fairlink_tokio::{Error, Limiter, Plan};
use tokio::time::sleep;

use crate::load::{busy, limiter, ms, rate};

#[tokio::test(start_paused = true)]
async fn endless_new_keys_take_bounded_memory_and_one_share_between_them() {
    let limiter = Limiter::builder(rate(100_000)).max_tenants(100).build();
    limiter.set_default_plan(Plan::new().cap(rate(10))).unwrap();
    limiter.set_plan(&usize::MAX, Plan::new()).unwrap();
    let mut granted = 0;
    for key in 0..100_000 {
        granted += u64::from(limiter.try_acquire(&key, 1).is_ok());
        if key % 10 == 0 {
            sleep(ms(1)).await;
        }
    }
    // For ten seconds, 100 places and the overflow are each worth 10 a second.
    assert!((9500..=10_210).contains(&granted), "{granted}");
    let all = limiter.all_stats();
    let overflow = all.iter().find(|(key, _)| key.is_none()).unwrap().1;
    assert!(all.len() <= 102, "{}", all.len());
    assert!((100..=103).contains(&overflow.granted), "{overflow:?}");
    assert!(limiter.stats(&usize::MAX).is_some());
}

#[tokio::test(start_paused = true)]
async fn a_tenant_is_forgotten_only_when_it_is_idle_and_has_paid() {
    let limiter = Limiter::<String>::builder(rate(100_000)).keep_idle(ms(2000)).build();
    limiter.set_default_plan(Plan::new().cap(rate(10)).burst(100)).unwrap();
    limiter.acquire("debtor", 100).await.and(limiter.acquire("visitor", 1).await).unwrap();
    let mut known = Vec::new();
    for (round, pause) in [1900, 200, 7800, 200].into_iter().enumerate() {
        sleep(ms(pause)).await;
        (0..50).for_each(|key| limiter.try_acquire(&format!("{round}/{key}"), 1).unwrap());
        known.push(["visitor", "debtor"].map(|key| limiter.stats(key).is_some()));
    }
    assert_eq!(known, [[true, true], [false, true], [false, true], [false, false]]);
}

#[tokio::test(start_paused = true)]
async fn a_plan_that_cannot_be_had_is_refused_and_changes_nothing() {
    let (limiter, missing) = (limiter(100, &[]), Err(Error::NoSuchGroup("gold".into())));
    let gold = || Plan::new().group("gold").cap(rate(1));
    let _load = busy(&limiter, &[(0, 2, 1)]);
    sleep(ms(1)).await;
    assert_eq!(
        [limiter.set_plan(&0, gold()), limiter.set_default_plan(gold())],
        [missing.clone(), missing.clone()]
    );
    assert_eq!(limiter.set_rule(move |_| Some(gold())), missing);
    limiter.acquire(&1, 1).await.unwrap();
    limiter.set_rule(move |&key| (key == 2).then(gold)).unwrap();
    assert_eq!(limiter.acquire(&2, 1).await, missing);
    assert_eq!(
        missing.unwrap_err().to_string(),
        r#"there is no group "gold"; make it with `set_group` first"#
    );

    limiter.set_group("a", Plan::new()).and(limiter.set_group("b", Plan::new().group("a"))).unwrap();
    assert_eq!(limiter.set_group("a", Plan::new().group("b")), Err(Error::Cycle));
    let nest =
        |depth: usize| limiter.set_group(&"b".repeat(depth), Plan::new().group(&"b".repeat(depth - 1)));
    assert_eq!((2..40).try_for_each(nest), Err(Error::TooDeep));
    crate::load::assert_rates(&limiter, ms(1000), &[100.0]).await;
}
