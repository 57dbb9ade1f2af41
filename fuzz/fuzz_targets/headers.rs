//! A frame's headers, under each framing, and the class that they lead to.

#![no_main]

use std::sync::LazyLock;

use fairlink_policy::{Classifier, FlowKey, Headers, LinkType, Policy};

static POLICY: LazyLock<Policy> = LazyLock::new(fairlink_fuzz::policy);

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    let mut classifier = Classifier::new(&POLICY);
    for link_type in (0..300).filter_map(LinkType::from_number) {
        let headers = Headers::parse(link_type, frame);
        assert!(link_type.ip_offset(frame).map_or(headers.src.is_none(), |offset| offset <= frame.len()));
        assert!(!headers.unparsed || headers.src.is_none());
        assert!(headers.dscp < Some(64) && headers.vlan < Some(4096));
        assert!(classifier.classify(&headers).is_none_or(|class| POLICY.classes[class].is_leaf()));
        FlowKey::new(1).of(&headers);
    }
});
