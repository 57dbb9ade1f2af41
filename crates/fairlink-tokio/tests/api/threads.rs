//! Plain threads, on the real clock. No test here depends on how quick the machine is.

use std::io::{Read, Write, copy, repeat, sink};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::scope;
use std::time::Instant;

use fairlink_tokio::{Error, Limiter, Plan, Rate};

use crate::load::{cost, limiter, ms, rate, secs};

#[test]
fn threads_lose_no_count() {
    let limiter = limiter(1_000_000_000, &[]);
    scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..10_000).for_each(|key| limiter.try_acquire(&(key % 2), 1).unwrap()));
        }
    });
    assert_eq!([0, 1].map(|key| limiter.stats(&key).unwrap().granted), [20_000; 2]);
}

#[test]
fn threads_that_race_for_a_bucket_get_exactly_what_it_holds() {
    let weekly = Rate::new(1, secs(7 * 86_400)).unwrap();
    let limiter = Limiter::<usize>::builder(weekly).burst(5000).build();
    let granted = AtomicUsize::new(0);
    scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let count = (0..5000).filter(|key| limiter.try_acquire(&(key % 200), 1).is_ok()).count();
                granted.fetch_add(count, SeqCst);
            });
        }
    });
    assert_eq!(granted.into_inner(), 5000);
}

#[test]
fn blocked_threads_keep_to_the_rate_and_to_the_seats_with_no_runtime() {
    let limiter = Limiter::<usize>::builder(rate(200)).burst(1).max_in_flight(2).build();
    let began = Instant::now();
    let in_flight = AtomicUsize::new(0);
    scope(|scope| {
        for key in 0..5 {
            let (limiter, in_flight) = (&limiter, &in_flight);
            scope.spawn(move || {
                for _ in 0..5 {
                    limiter.acquire_blocking(&key, 1).unwrap();
                    let _permit = limiter.request(&key, 1).reserve_blocking().unwrap();
                    assert!(in_flight.fetch_add(1, SeqCst) < 2);
                    std::thread::sleep(ms(15));
                    in_flight.fetch_sub(1, SeqCst);
                }
            });
        }
    });
    assert!(began.elapsed() >= ms(245), "{:?}", began.elapsed());
    assert_eq!(limiter.total_stats().granted, 50);
}

#[test]
fn a_blocked_thread_hears_of_its_deadline_and_of_closing() {
    let limiter = Limiter::<usize>::builder(rate(1000)).max_in_flight(0).build();
    let deadline = Instant::now() + ms(30);
    let refusal = limiter.request(&0, 1).deadline(deadline).reserve_blocking();
    assert!(matches!(refusal, Err(Error::TimedOut { .. })), "{refusal:?}");
    assert!(Instant::now() >= deadline);
    scope(|scope| {
        let blocked = scope.spawn(|| limiter.request(&0, 1).reserve_blocking().map(drop));
        while limiter.total_stats().waiting == 0 {
            std::thread::yield_now();
        }
        limiter.close();
        assert_eq!(blocked.join().unwrap(), Err(Error::Closed));
    });
}

#[test]
fn a_blocking_reader_and_writer_keep_to_a_cap_and_pay_for_what_they_move() {
    let limiter = Limiter::<usize>::builder(rate(1 << 30)).usual_cost(1000).build();
    limiter.set_default_plan(Plan::new().cap(rate(200_000))).unwrap();
    let began = Instant::now();
    let mut writer = limiter.pace_blocking(0, Vec::new());
    writer.write_all(&[7; 24_000]).unwrap();
    assert_eq!(writer.into_inner(), [7; 24_000]);
    assert_eq!(copy(&mut limiter.pace_blocking(1, repeat(0).take(24_000)), &mut sink()).unwrap(), 24_000);
    assert!(began.elapsed() >= ms(200), "{:?}", began.elapsed());

    assert_eq!(limiter.pace_blocking(2, &mut [0; 10][..]).write(&[0; 500]).unwrap(), 10);
    assert_eq!([0, 1, 2].map(|key| cost(&limiter, key)), [24_000, 24_000, 10]);

    // Bytes that have been read are passed on, and the next read fails.
    let mut reader = limiter.pace_blocking(3, repeat(0));
    limiter.close();
    assert_eq!(reader.read(&mut [0; 10]).unwrap(), 10);
    assert!(reader.read(&mut [0; 10]).unwrap_err().to_string().contains("closed"));
}
