//! The attributes of a netlink reply.

#![no_main]

#[allow(dead_code)]
#[path = "../../crates/fairlink-shaper/src/sys/netlink.rs"]
mod netlink;

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &[u8])| {
    let (mut fixed, kind, mut reply) = (usize::from(input.0), input.1.into(), input.2);
    while let Some(value) = netlink::attribute(reply, fixed, kind) {
        assert!(fixed + 4 + value.len() <= reply.len());
        assert!(!netlink::text(value).contains('\0'));
        assert_eq!(netlink::u32_at(value, 0).is_some(), value.len() >= 4);
        (fixed, reply) = (0, value);
    }
});
