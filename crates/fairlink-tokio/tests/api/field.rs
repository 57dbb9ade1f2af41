//! What goes wrong with a limiter in front of an LLM, where one request is worth far more than the credit.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::mpsc;

use fairlink_tokio::{Builder, Error, Limiter, Plan, Priority, Resource};
use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::load::{
    Random, assert_rates, assert_rates_within, busy, cost, ms, per_minute, poll_once, rate, rates, secs,
    timed, weight, working,
};

const TOTAL: u64 = 1_000_000;
const TOTAL_PER_SECOND: f64 = TOTAL as f64 / 60.0;

fn tokens() -> Builder<usize> {
    Limiter::builder(per_minute(TOTAL))
}

/// The total as a steady pace, and saved up for a quarter of a minute.
fn both_totals() -> [Limiter<usize>; 2] {
    [tokens().build(), tokens().burst(TOTAL / 4).build()]
}

fn with_free_plan(limiter: Limiter<usize>) -> Limiter<usize> {
    limiter.set_default_plan(Plan::new().cap(per_minute(1000))).unwrap();
    limiter
}

#[tokio::test(start_paused = true)]
async fn a_stranger_s_large_request_does_not_delay_a_newcomer() {
    for limiter in both_totals().map(with_free_plan) {
        limiter.acquire(&0, 4000).await.unwrap();
        assert_eq!(timed(limiter.acquire(&1, 2000)).await, ms(0));
        // One of the same size waits for the total to pay for one request, not for a cap.
        assert!(timed(limiter.acquire(&2, 2000)).await <= ms(121));
    }
}

#[tokio::test(start_paused = true)]
async fn a_tenant_inside_its_floor_is_granted_after_a_free_one_s_huge_request() {
    for limiter in both_totals().map(with_free_plan) {
        limiter.set_plan(&1, Plan::new().floor(per_minute(TOTAL / 2))).unwrap();
        limiter.try_acquire(&0, 200_000).unwrap();
        for _ in 0..100 {
            limiter.try_acquire(&1, 500).unwrap();
            sleep(ms(60)).await;
        }
        let hint = limiter.try_acquire(&0, 1).unwrap_err().retry_after().unwrap();
        assert_eq!((hint + secs(6)).as_secs() / 60, 199);
        sleep(hint).await;
        limiter.try_acquire(&0, 1).unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_capped_tenant_s_cost_of_a_billion_delays_nobody() {
    for is_correction in [false, true] {
        let limiter = with_free_plan(tokens().build());
        limiter.set_plan(&1, Plan::new().priority(Priority::new(0).unwrap())).unwrap();
        limiter.set_plan(&2, Plan::new().priority(Priority::new(7).unwrap())).unwrap();
        if is_correction {
            limiter.acquire(&0, 1).await.and(limiter.correct(&0, 1, 1_000_000_000)).unwrap();
        } else {
            limiter.acquire(&0, 1_000_000_000).await.unwrap();
        }
        for _ in 0..20 {
            assert_eq!(timed(limiter.acquire(&1, 500)).await, ms(0));
            sleep(ms(31)).await;
        }
        // The debt is paid only from what others leave, even those of a lower priority.
        let _load = busy(&limiter, &[(2, 2, 500)]);
        assert_rates(&limiter, secs(30), &[0.0, 0.0, TOTAL_PER_SECOND]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_after_a_pause_does_no_more_work_for_larger_debts() {
    let mut allocations = Vec::new();
    for debt in [4, 4000, 4_000_000_000] {
        let limiter = with_free_plan(tokens().build());
        (0..2000).for_each(|key| limiter.correct(&key, 0, debt).unwrap());
        sleep(secs(60)).await;
        // Every event that is replayed allocates, so this counts them without a clock.
        allocations.push(allocation_counter::measure(|| _ = limiter.try_acquire(&2000, 1)).count_total);
    }
    assert!(allocations.iter().all(|&count| count < 2000), "{allocations:?}");
}

#[tokio::test(start_paused = true)]
async fn a_paid_tenant_gets_its_own_plan_when_free_keys_fill_the_limiter() {
    let free = || Plan::new().cap(per_minute(1000));
    for is_free_by_rule in [false, true] {
        let limiter = with_free_plan(tokens().max_tenants(100).build());
        let rule = move |&key: &usize| if key < 2 { Some(Plan::new()) } else { is_free_by_rule.then(free) };
        limiter.set_rule(rule).unwrap();
        (2..1000).for_each(|key| limiter.correct(&key, 0, 4000).unwrap());
        sleep(secs(30)).await;
        assert!(limiter.all_stats().len() <= 101);

        let _load = busy(&limiter, &[(0, 2, 500), (1, 2, 500)]);
        assert_rates_within(&limiter, secs(60), &[TOTAL_PER_SECOND / 2.0; 2], 0.02).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_at_the_hint_works_beside_busy_rivals() {
    for (rivals, rival_cost, own_cost) in
        [(10, 500, 500), (100, 500, 500), (100, 20, 4000), (10, 4000, 20), (100, 1, 1)]
    {
        for limiter in both_totals() {
            let _load = busy(&limiter, &(1..=rivals).map(|key| (key, 2, rival_cost)).collect::<Vec<_>>());
            limiter.acquire(&1, TOTAL / 4).await.unwrap();
            sleep(secs(20)).await;
            let (began, mut retries, mut granted) = (Instant::now(), 0, 0);
            while retries < 20 {
                if let Err(refusal) = limiter.try_acquire(&0, own_cost) {
                    sleep(refusal.retry_after().unwrap()).await;
                    retries += 1;
                    granted += u32::from(limiter.try_acquire(&0, own_cost).is_ok());
                }
            }
            let share =
                cost(&limiter, 0) as f64 / began.elapsed().as_secs_f64() / TOTAL_PER_SECOND * rivals as f64;
            assert!(granted >= 18, "{rivals} of {rival_cost} beside {own_cost}: {granted}");
            assert!((0.8..1.3).contains(&share), "{rivals} of {rival_cost} beside {own_cost}: {share}");
        }
    }
}

#[tokio::test]
async fn a_loop_of_calls_that_need_not_wait_lets_a_timeout_fire() {
    let limiter = Limiter::<usize>::new(rate(1 << 40));
    let calls = async {
        for _ in 0..200_000_000 {
            limiter.acquire(&0, 1).await.unwrap();
        }
    };
    assert!(timeout(ms(10), calls).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn requests_that_keep_timing_out_are_charged_nothing() {
    for limiter in both_totals() {
        let _load = busy(&limiter, &[(1, 10, 2000)]);
        sleep(secs(20)).await;
        let give_up = async {
            loop {
                _ = limiter.acquire_until(&0, 2000, Instant::now() + ms(20)).await;
            }
        };
        let got = tokio::select! { got = rates(&limiter, secs(60), 2) => got, never = give_up => never };
        assert!(limiter.stats(&0).unwrap().refused > 2000);
        assert!(got[0] + got[1] >= 0.99 * TOTAL_PER_SECOND, "{got:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_panics_leaves_the_old_one() {
    let limiter = tokens().build();
    limiter.set_rule(|_| Some(Plan::new().max_cost(7))).unwrap();
    (0..10).for_each(|key| limiter.try_acquire(&key, 1).unwrap());
    let faulty = |&key: &usize| if key == 5 { panic!("a bug in the rule") } else { Some(Plan::new()) };
    assert!(catch_unwind(AssertUnwindSafe(|| limiter.set_rule(faulty))).is_err());
    for key in 0..20 {
        assert!(matches!(limiter.try_acquire(&key, 8), Err(Error::TooLarge { limit: 7, .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_for_a_key_that_was_never_charged_gives_nothing() {
    for limiter in both_totals() {
        let _load = busy(&limiter, &[(0, 5, 500)]);
        let refund = async {
            loop {
                sleep(ms(3)).await;
                limiter.correct(&1, 1_000_000, 0).unwrap();
            }
        };
        tokio::select! { () = assert_rates(&limiter, secs(30), &[TOTAL_PER_SECOND]) => {}, () = refund => {} }
    }
}

#[test]
fn a_runtime_that_does_blocking_work_holds_up_no_waiter_on_another() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let limiter = Limiter::<usize>::new(rate(20));
    limiter.set_plan(&0, Plan::new().cap(per_minute(1))).unwrap();
    limiter.correct(&0, 0, 5).unwrap();
    let (has_timer, timer_is_there) = mpsc::channel();
    let (done, work_ends) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let limiter = &limiter;
        scope.spawn(move || {
            runtime().block_on(async {
                let mut request = pin!(limiter.acquire(&0, 1));
                assert!(poll_once(request.as_mut()).is_pending());
                tokio::task::yield_now().await;
                has_timer.send(()).unwrap();
                _ = work_ends.recv();
            });
        });
        timer_is_there.recv().unwrap();
        let requests = async { timeout(secs(20), join_all([(); 5].map(|()| limiter.acquire(&1, 1)))).await };
        let began = Instant::now();
        let answers = runtime().block_on(requests);
        drop(done);
        assert_eq!(answers.unwrap(), [const { Ok(()) }; 5]);
        // The timeout polls the requests once more, so only the time shows that they were woken.
        assert!(began.elapsed() < secs(20));
    });
}

#[tokio::test(start_paused = true)]
async fn a_saved_up_total_grants_a_burst_and_a_light_random_load() {
    let limiter = Limiter::<usize>::builder(per_minute(60)).burst(10).build();
    let granted =
        |keys: std::ops::Range<usize>| keys.filter(|key| limiter.try_acquire(key, 1).is_ok()).count();
    assert_eq!(granted(0..30), 10);
    sleep(secs(3)).await;
    assert_eq!(granted(30..60), 3);
    sleep(secs(3600)).await;
    assert_eq!((0..30).filter(|_| limiter.try_acquire(&0, 1).is_ok()).count(), 10);

    sleep(secs(60)).await;
    let mut random = Random::new(1);
    for _ in 0..2000 {
        sleep(secs(1).mul_f64(-(1.0 - random.fraction()).ln() / 0.3)).await;
        limiter.try_acquire(&(random.below(5) as usize), 1).unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn an_exact_burst_lets_exactly_so_many_go_at_once() {
    for total in [1000, 1 << 40] {
        let limiter = Limiter::<usize>::new(rate(total));
        limiter.set_default_plan(Plan::new().cap(rate(1)).exact_burst(5)).unwrap();
        let mut grants = Vec::new();
        for pause in [0, 999, 1, 2000, 100_000] {
            sleep(ms(pause)).await;
            grants.push((0..50).filter(|_| limiter.try_acquire(&0, 1).is_ok()).count());
        }
        assert_eq!(grants, [5, 0, 1, 2, 5]);
        assert!(matches!(limiter.acquire(&1, 6).await, Err(Error::TooLarge { cost: 6, limit: 5, .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn reserving_much_and_settling_little_uses_the_quota() {
    for limiter in both_totals() {
        let _load = working(&limiter, &[(0, 100, 4000, ms(500), 400), (1, 100, 4000, ms(730), 400)]);
        assert_rates_within(&limiter, secs(200), &[TOTAL_PER_SECOND / 2.0; 2], 0.04).await;
    }
}

#[tokio::test(start_paused = true)]
async fn seats_go_by_weight() {
    let limiter = Limiter::<usize>::builder(rate(1_000_000)).max_in_flight(10).build();
    limiter.set_plan(&0, weight(100.0)).unwrap();
    let mut loads: Vec<_> = (1..=30).map(|key| (key, 3, 1, ms(100), 1)).collect();
    loads.push((0, 20, 1, ms(100), 1));
    let _load = working(&limiter, &loads);
    let mut expected = vec![100.0 / 130.0; 31];
    expected[0] *= 100.0;
    assert_rates_within(&limiter, secs(100), &expected, 0.03).await;
    assert_eq!(limiter.total_stats().in_flight, 10);
}

#[tokio::test(start_paused = true)]
async fn both_limits_hold_at_the_moment_of_the_grant() {
    let requests = Resource::new("requests", per_minute(600)).burst(20).per_request(1);
    let limiter = Limiter::<usize>::builder(per_minute(600_000)).burst(300_000).resource(requests).build();
    // Large requests use up the tokens, and a backlog of small ones builds up behind them.
    let began = Instant::now();
    let mut calls = JoinSet::new();
    for tokens in [300_000; 3].into_iter().chain([10; 900]) {
        let limiter = limiter.clone();
        calls.spawn(
            async move { limiter.acquire(&0, tokens).await.map(|()| (began.elapsed(), tokens)).unwrap() },
        );
    }
    let mut grants = calls.join_all().await;
    grants.sort();
    for (first, &(start, _)) in grants.iter().enumerate() {
        let mut tokens = 0;
        for (earlier, &(time, cost)) in grants[first..].iter().enumerate() {
            let seconds = (time - start).as_secs_f64() + 0.001;
            tokens += cost;
            assert!(earlier as f64 + 1.0 <= 20.0 + 10.0 * seconds, "{earlier} in {seconds} s");
            assert!(tokens as f64 <= 300_000.0 + 10_000.0 * seconds, "{tokens} in {seconds} s");
        }
    }
    assert_eq!(began.elapsed().as_secs(), 148);
}
