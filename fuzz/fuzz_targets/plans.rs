//! A file of plans for the async limiter.

#![no_main]

use fairlink_tokio::{Limiter, Plans, Rate};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(plans) = toml::from_str::<Plans<String>>(text) else { return };
    let limiter = Limiter::<String>::new(Rate::per_second(1000).unwrap());
    if limiter.apply(plans).is_err() {
        // A refused file changes nothing, so a new limiter still grants.
        limiter.try_acquire("anyone", 1).unwrap();
    }
    for key in ["anyone", "secret-one"] {
        for cost in [1, 1000, u64::MAX] {
            _ = limiter.try_acquire(key, cost);
        }
        _ = limiter.quota(key);
    }
});
