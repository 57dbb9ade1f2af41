//! The headers that `which` asks about on the control socket.

#![no_main]

use std::sync::LazyLock;

use fairlink_policy::{Classifier, PacketQuery, Policy, explain};

static POLICY: LazyLock<Policy> = LazyLock::new(fairlink_fuzz::policy);

libfuzzer_sys::fuzz_target!(|request: &[u8]| {
    let Ok(packet) = serde_json::from_slice::<PacketQuery>(request) else { return };
    let headers = packet.headers_for(&POLICY);
    let (explanation, class) = (explain(&POLICY, &headers), Classifier::new(&POLICY).classify(&headers));
    assert_eq!(explanation.matched, class.is_some());
    assert_eq!(explanation.class.as_deref(), Some(class.map_or("default", |it| &POLICY.classes[it].name)));
});
