//! The policers and the regulator.

use std::time::Duration;

use fairlink::policing::{Policer, Regulator};
use fairlink::{Buffer, Time};

use crate::scenario::{BYTE, LINK, Random, SECOND, at, rate};

/// Times are whole multiples of [`BYTE`], so tokens can be counted in whole bytes.
fn arrivals(seed: u64) -> Vec<(u64, u32)> {
    let random = &mut Random::new(seed);
    let mut now = 0;
    let mut arrival = || {
        now += random.pick(&[0, 1, 1, 4]) * random.below(12);
        (now, random.size(10))
    };
    (0..200).map(|_| arrival()).collect()
}

#[test]
fn policers_pass_what_counting_tokens_passes() {
    for seed in 0..300 {
        let depth = 8 + seed % 30;
        let token_rate = rate(LINK);
        let leak_rate = rate(2 * LINK);
        let token = Policer::token_bucket(token_rate, depth);
        let leaky = Policer::leaky_bucket(leak_rate);
        let kinds =
            [(token.clone(), true, false), (leaky.clone(), false, true), (token.then(leaky), true, true)];
        for (mut policer, has_tokens, leaks) in kinds {
            let mut tokens = depth;
            let mut water = 0_u64;
            let mut last = 0;
            for (time, size) in arrivals(seed) {
                tokens = depth.min(tokens + time - last);
                water = water.saturating_sub(2 * (time - last));
                let expected = (!has_tokens || tokens >= size.into()) && (!leaks || water == 0);
                if expected {
                    tokens = tokens.saturating_sub(size.into());
                    water = size.into();
                }
                last = time;
                assert_eq!(policer.admit(at(time * BYTE), size), expected, "seed {seed}, time {time}");
            }
        }
    }
}

#[test]
fn a_flow_at_just_the_rate_passes_though_its_times_are_rounded() {
    let mut policer = Policer::leaky_bucket(rate(3));
    assert!((0..10_000).all(|count| policer.admit(at(count * SECOND / 3), 1)));
    let mut policer = Policer::leaky_bucket(rate(3));
    assert!(!(0..10).all(|count| policer.admit(at(count * (SECOND / 3 - 1)), 1)));
}

#[test]
fn a_regulator_spaces_items_at_its_rate_and_keeps_their_order() {
    for seed in 0..100 {
        let mut regulator = Regulator::new(rate(LINK), Buffer::Unlimited);
        let mut free = 0;
        let mut releases = Vec::new();
        for (serial, (time, size)) in arrivals(seed).into_iter().enumerate() {
            releases.push(time.max(free) * BYTE);
            free = time.max(free) + u64::from(size);
            assert_eq!(regulator.push(at(time * BYTE), size, serial), Ok(at(releases[serial])));
        }
        for (serial, &release) in releases.iter().enumerate() {
            assert_eq!(regulator.next_release(), Some(at(release)));
            assert!(release == 0 || regulator.pop(at(release - 1)).is_none());
            assert_eq!(regulator.pop(at(release)), Some(serial));
        }
        assert_eq!(regulator.pop(Time::MAX), None);
    }
}

#[test]
fn a_full_regulator_gives_the_item_back() {
    let millis = |count| Buffer::Time(Duration::from_millis(count));
    for (buffer, room) in
        [(Buffer::Items(3), 3), (Buffer::Size(2999), 2), (Buffer::Size(1), 0), (millis(4), 4), (millis(0), 1)]
    {
        let mut regulator = Regulator::new(rate(LINK), buffer);
        assert_eq!((0..9).find_map(|item| regulator.push(Time::ZERO, 1000, item).err()), Some(room));
        assert_eq!(regulator.pop(Time::ZERO).is_some(), regulator.push(Time::ZERO, 1000, 9).is_ok());
    }
}

#[test]
fn a_regulator_tells_the_true_release_after_a_change_of_rate_or_a_withdrawal() {
    let mut regulator = Regulator::new(rate(1000), Buffer::Unlimited);
    for item in 0..4 {
        regulator.push(Time::ZERO, 1000, item).unwrap();
    }
    assert_eq!(regulator.pop(Time::ZERO), Some(0));
    assert_eq!(regulator.pop_newest(), Some(3));
    assert_eq!(regulator.push(Time::ZERO, 1000, 4), Ok(at(3 * SECOND)));

    // Half of the first item is left, and takes a quarter of a second at twice the rate.
    regulator.update(at(SECOND / 2), rate(2000), Buffer::Items(4));
    assert_eq!(regulator.push(at(SECOND / 2), 1000, 5), Ok(at(9 * SECOND / 4)));
    assert_eq!(regulator.push(at(SECOND / 2), 1000, 6), Err(6));
    for (item, quarters) in [(1, 3), (2, 5), (4, 7), (5, 9)] {
        assert_eq!(regulator.pop(at(quarters * SECOND / 4 - 1)), None);
        assert_eq!(regulator.pop(at(quarters * SECOND / 4)), Some(item));
    }
}
