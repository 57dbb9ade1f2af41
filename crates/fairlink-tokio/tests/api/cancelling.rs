//! Requests that are dropped, neglected, refused or late.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use fairlink_tokio::{Error, LimitLayer, Limiter, Plan};
use tokio::runtime::{Builder, Handle};
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};

use crate::load::{busy, cost, limiter, ms, poll_once, rate, with_plans};

#[tokio::test(start_paused = true)]
async fn a_waiter_that_is_never_polled_again_holds_up_nobody() {
    let (limiter, began) = (limiter(10, &[]), Instant::now());
    limiter.acquire(&0, 1).await.unwrap();
    let mut neglected = pin!(limiter.acquire(&0, 1));
    assert!(poll_once(neglected.as_mut()).is_pending());
    let timed = async || limiter.acquire(&0, 1).await.map(|()| began.elapsed().as_millis());
    assert_eq!(tokio::join!(timed(), timed(), timed()), (Ok(200), Ok(300), Ok(400)));
    assert_eq!(poll_once(neglected), Poll::Ready(Ok(())));
}

#[tokio::test(start_paused = true)]
async fn clones_share_one_cap_and_dropped_requests_leak_none_of_it() {
    let limiter = with_plans(
        Limiter::builder(rate(50)).usual_cost(0).credit(ms(0)).build(),
        &[Plan::new().cap(rate(2))],
    );
    let (began, inner) = (Instant::now(), service_fn(async |()| Ok::<_, Error>(Instant::now())));
    let service = LimitLayer::new(limiter.clone(), |(): &()| (0, 1)).layer(inner);
    let mut calls: Vec<_> = (0..100).map(|_| Box::pin(service.clone().oneshot(()))).collect();
    let ready: Vec<_> = calls.iter_mut().map(|call| poll_once(call.as_mut()).is_ready()).collect();
    assert_eq!((ready[0], ready[1..].contains(&true)), (true, false));

    // The second is dropped once granted, and fifty while queued. The third then takes the second's turn.
    sleep(ms(600)).await;
    calls.drain(3..53);
    calls.drain(..2);
    for (call, turn) in calls.into_iter().zip(0..) {
        assert_eq!(call.await.unwrap() - began, ms(600 + 500 * turn));
    }
    let stats = limiter.stats(&0).unwrap();
    assert_eq!((stats.granted, stats.cost, stats.cancelled, stats.waiting), (49, 49, 51, 0));
}

#[test]
fn a_blocked_request_is_woken_once_and_an_idle_limiter_never() {
    let parks = Arc::new(AtomicUsize::new(0));
    let counter = parks.clone();
    let mut runtime = Builder::new_current_thread();
    runtime.enable_time().start_paused(true).on_thread_park(move || _ = counter.fetch_add(1, Relaxed));
    runtime.build().unwrap().block_on(async {
        let (limiter, mut polls) = (limiter(1000, &[Plan::new().cap(rate(2))]), 0);
        limiter.acquire(&0, 1).await.and(limiter.correct(&0, 1, 3)).unwrap();
        let mut request = pin!(limiter.acquire(&0, 1));
        poll_fn(|context| (polls += 1, request.as_mut().poll(context)).1).await.unwrap();
        // A few for each of four turns, in about a second.
        assert_eq!(polls, 2);
        assert!(parks.load(Relaxed) < 20, "{parks:?}");

        // Neither a debt nor a request that has been withdrawn keeps a task alive.
        limiter.correct(&0, 1, 1000).unwrap();
        assert!(matches!(
            limiter.acquire_until(&0, 1, Instant::now() + ms(5)).await,
            Err(Error::TimedOut { .. })
        ));
        sleep(ms(1)).await;
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    });
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_and_says_when_to_retry() {
    let limiter = limiter(10, &[Plan::new().max_waiting(2), Plan::new().max_waiting(0)]);
    let ask = || limiter.acquire(&0, 1);
    assert!(matches!(
        tokio::join!(ask(), ask(), ask(), ask()),
        (Ok(()), Ok(()), Ok(()), Err(Error::QueueFull { retry_after, .. })) if retry_after == ms(300)
    ));
    let stats = limiter.stats(&0).unwrap();
    assert_eq!((stats.granted, stats.refused, stats.waited), (3, 1, ms(300)));
    assert!(
        matches!(limiter.acquire(&1, 1).await, Err(Error::QueueFull { retry_after, .. }) if retry_after == ms(100))
    );
}

#[tokio::test(start_paused = true)]
async fn a_tenant_whose_requests_keep_timing_out_still_gets_its_share() {
    let limiter = limiter(20, &[]);
    let _load = busy(&limiter, &[(1, 5, 1), (2, 5, 1), (3, 5, 1)]);
    for _ in 0..2000 {
        let limiter = limiter.clone();
        tokio::spawn(async move { limiter.acquire_until(&0, 1, Instant::now() + ms(25)).await });
        sleep(ms(10)).await;
    }
    let stats = limiter.stats(&0).unwrap();
    assert!((99..=101).contains(&stats.granted), "{stats:?}");
    assert_eq!(stats.granted + stats.refused + stats.waiting, 2000, "{stats:?}");
}

#[tokio::test(start_paused = true)]
async fn a_large_request_that_left_delays_neither_the_one_behind_it_nor_other_tenants() {
    let limiter = Limiter::builder(rate(100)).credit(ms(2)).build();
    let _load = busy(&limiter, &[(1, 50, 1)]);
    sleep(ms(100)).await;
    let (mut large, mut small) = (Box::pin(limiter.acquire(&0, 1_000_000)), pin!(limiter.acquire(&0, 1)));
    assert!(poll_once(large.as_mut()).is_pending());
    assert!(poll_once(small.as_mut()).is_pending());
    drop(large);
    sleep(ms(30)).await;
    assert_eq!((poll_once(small), cost(&limiter, 0)), (Poll::Ready(Ok(())), 1));
    crate::load::assert_rates(&limiter, ms(1000), &[0.0, 100.0]).await;
}

#[test]
fn waiters_outlive_the_runtime_that_kept_their_time() {
    let runtime = || Builder::new_current_thread().enable_time().build().unwrap();
    let limiter = limiter(20, &[]);
    limiter.try_acquire(&0, 1).and(limiter.correct(&0, 1, 4)).unwrap();
    assert_eq!(poll_once(pin!(limiter.acquire(&0, 1))), Poll::Ready(Err(Error::NoRuntime)));

    let (first, mut request) = (runtime(), pin!(limiter.acquire(&0, 1)));
    assert!(first.block_on(async { poll_once(request.as_mut()) }).is_pending());
    let began = Instant::now();
    let answer = runtime().block_on(async {
        tokio::spawn(async { first.shutdown_background() });
        tokio::time::timeout(ms(5000), request).await
    });
    // The timeout polls the request once more, so only the time shows that it was woken.
    assert_eq!(answer, Ok(Ok(())));
    assert!(began.elapsed() < ms(5000), "{:?}", began.elapsed());
}

#[test]
fn a_runtime_that_stands_still_after_its_request_has_left_holds_up_no_other() {
    let [first, second] = [(); 2].map(|()| Builder::new_current_thread().enable_time().build().unwrap());
    let limiter = limiter(20, &[]);
    limiter.try_acquire(&0, 1).and(limiter.correct(&0, 1, 4)).unwrap();
    assert!(first.block_on(async { poll_once(pin!(limiter.acquire(&0, 1))) }).is_pending());
    let began = Instant::now();
    second.block_on(limiter.acquire_until(&0, 1, began + ms(5000))).unwrap();
    assert!(began.elapsed() < ms(4000));
}
