//! Rates, sizes, times and buffers.

#![no_main]

use fairlink_text::units::{self, Decimal};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let problems = [
        units::rate(text).err(),
        units::size(text).err(),
        units::duration(text).err(),
        units::buffer(text).err(),
    ];
    problems.into_iter().flatten().for_each(|problem| fairlink_fuzz::check(&problem.at("--flag", None)));

    // Where the standard library reads the number too, the two agree.
    if let (Some((ours, "")), Ok(theirs)) = (Decimal::split(text), text.parse::<f64>()) {
        match ours.times(1000) {
            Some(ours) => assert!((ours as f64 - 1000.0 * theirs).abs() <= 0.501 + theirs * 1e-12),
            None => assert!(theirs > 1.8e16),
        }
    }
});
