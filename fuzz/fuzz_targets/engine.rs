//! One frame behind its virtio header, offered to the shaper's engine until CoDel marks it.

#![no_main]

use std::time::Duration;

use fairlink::Time;
use fairlink_policy::{LinkType, Policy};
use fairlink_shaper::{Engine, PreparedPolicy, VIRTIO_HEADER};

const POLICY: &str = r#"link = { rate = "100Mbit", overhead = "pppoa-vcmux", buffer = "unlimited" }
class = [{ name = "default", queue = "fq-codel", codel = { target = "1ms", interval = "2ms" } }]"#;

thread_local!(static PARSED: Policy = Policy::parse("p.toml", POLICY).unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(frame) = bytes.get(VIRTIO_HEADER..) else { return };
    for link_type in [LinkType::Ethernet, LinkType::RawIp] {
        let (mut engine, mut now) =
            (Engine::new(PreparedPolicy::new(PARSED.with(Policy::clone)), 1), Time::ZERO);
        engine.set_interface(now, link_type, 1500);
        let mut out = Vec::new();
        for _ in 0..8 {
            engine.receive(now, &mut bytes.to_vec(), engine.parse(bytes));
        }
        while let Some(next) = engine.poll(now, &mut out) {
            now = next.max(now) + Duration::from_secs(1);
            if out.len() >= 64 {
                out.extend(engine.flush(now));
                break;
            }
        }
        // Each is the frame or a chunk of it.
        assert!(out.iter().all(|chunk| (VIRTIO_HEADER..=bytes.len()).contains(&chunk.bytes.len())));
        assert!(frame.len() > 1000 || !out.is_empty());
    }
});
