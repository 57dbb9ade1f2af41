//! Readers, writers and streams.

use std::io;

use fairlink_tokio::{Limiter, Plan};
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, duplex, repeat, sink};
use tokio::time::{Instant, timeout};

use crate::load::{assert_rates, cost, ms, rate, weight, with_plans};

fn bytes(total: u64, plans: &[Plan]) -> Limiter<usize> {
    with_plans(Limiter::builder(rate(total)).usual_cost(1500).build(), plans)
}

#[tokio::test(start_paused = true)]
async fn a_reader_a_writer_and_a_stream_get_their_shares_at_10_and_1000_mbit() {
    for (total, time) in [(1_250_000, 10_000), (125_000_000, 2000)] {
        let limiter = bytes(total, &[weight(1.0), weight(2.0), weight(4.0).cap(rate(total * 2 / 5))]);
        let (mut reader, mut writer) = (limiter.pace_reads(0, repeat(0)), limiter.pace_writes(2, sink()));
        let chunks = limiter.pace_stream(1, stream::repeat_with(|| io::Result::Ok(&[0_u8; 4000][..])));
        let (mut void, mut source) = (sink(), repeat(0));
        let expected = [0.2, 0.4, 0.4].map(|part| part * total as f64);
        tokio::select! {
            () = assert_rates(&limiter, ms(time), &expected) => {}
            _ = copy(&mut reader, &mut void) => panic!("the reader ended"),
            _ = copy(&mut source, &mut writer) => panic!("the writer ended"),
            _ = chunks.count() => panic!("the stream ended"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn calls_that_keep_being_cancelled_lose_no_byte_and_pay_for_each_once() {
    let (limiter, (near, far)) = (bytes(100_000, &[]), duplex(700));
    let (mut writer, mut reader) = (limiter.pace_writes(0, near), limiter.pace_reads(1, far));
    let (sent, began): (Vec<u8>, _) = ((0..50_000_u32).map(|at| (at % 251) as u8).collect(), Instant::now());
    let write = async {
        let mut left = &sent[..];
        while !left.is_empty() {
            left = &left[timeout(ms(1), writer.write(left)).await.map_or(0, Result::unwrap)..];
        }
        writer.shutdown().await.unwrap();
    };
    let read = async {
        let (mut got, mut buffer) = (Vec::<u8>::new(), [0; 900]);
        for size in [900, 1, 77].into_iter().cycle() {
            match timeout(ms(1), reader.read(&mut buffer[..size])).await.map(Result::unwrap) {
                Ok(0) => break,
                count => got.extend(&buffer[..count.unwrap_or(0)]),
            }
        }
        got
    };
    assert!(tokio::join!(write, read).1 == sent);
    assert_eq!([0, 1].map(|key| cost(&limiter, key)), [50_000; 2]);
    assert!((970..=1100).contains(&began.elapsed().as_millis()), "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn what_is_not_moved_is_not_charged_and_what_was_read_can_be_had_back() {
    let (limiter, (near, far)) = (bytes(1000, &[]), duplex(10));
    let mut both = limiter.pace_reads(1, limiter.pace_writes(0, near));
    assert!(timeout(ms(1000), both.read(&mut [0; 100])).await.is_err());
    assert_eq!(both.write(&[7; 100]).await.unwrap(), 10);
    drop(both);
    assert_eq!([0, 1].map(|key| cost(&limiter, key)), [10, 0]);

    limiter.correct(&1, 0, 5000).unwrap();
    let mut reader = limiter.pace_reads(1, far);
    assert!(timeout(ms(1), reader.read(&mut [0; 100])).await.is_err());
    assert_eq!(reader.into_parts().1, [7; 10]);
}

#[tokio::test(start_paused = true)]
async fn errors_pass_through_and_a_refused_chunk_is_kept() {
    let limiter = bytes(1000, &[]);
    limiter.set_rule(|_| Some(Plan::new().group("late"))).unwrap();
    let mut chunks =
        limiter.pace_stream(0, stream::iter([Ok("one"), Err(io::Error::other("cut off")), Ok("two")]));
    assert!(chunks.next().await.unwrap().unwrap_err().to_string().contains("no group"));
    assert!(limiter.pace_writes(0, sink()).write(b"x").await.unwrap_err().to_string().contains("no group"));
    limiter.set_group("late", Plan::new()).unwrap();
    let rest: Vec<_> =
        chunks.map(|chunk| chunk.map_or_else(|error| error.to_string(), String::from)).collect().await;
    assert_eq!(rest, ["one", "cut off", "two"]);
}

#[tokio::test(start_paused = true)]
async fn a_chunk_that_is_larger_than_the_bucket_is_paid_for_in_parts() {
    let limiter = Limiter::builder(rate(1000)).burst(300).build();
    let began = Instant::now();
    let mut chunks = limiter.pace_stream(0, stream::iter([io::Result::Ok([0_u8; 2300])]));
    assert_eq!(chunks.next().await.unwrap().unwrap().len(), 2300);
    assert_eq!(began.elapsed(), ms(2000));
    assert_eq!(limiter.stats(&0).map(|stats| (stats.cost, stats.refused)), Some((2300, 0)));
}
