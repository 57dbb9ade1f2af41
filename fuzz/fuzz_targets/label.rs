//! The wire form of a label.

#![no_main]

use std::time::Duration;

use fairlink::Time;
use fairlink::stamps::Label;

libfuzzer_sys::fuzz_target!(|input: ([u8; 12], u64, Duration)| {
    let (bytes, now, transit) = (input.0, Time::from_nanos(input.1), input.2);
    let label = Label::from_bytes(bytes, now);
    assert!(label.stamp().since(now).max(now.since(label.stamp())) <= Label::REACH);
    let next = label.advanced(transit);
    assert!(next.stamp() >= label.stamp());
    for label in [label, next] {
        assert!(label.to_bytes(now).is_none_or(|bytes| Label::from_bytes(bytes, now) == label));
    }
});
