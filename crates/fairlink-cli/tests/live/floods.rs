//! A call inside its floor, beside a flood that the shaper cannot read as fast as it comes.

use std::time::Duration;

use crate::net::Net;
use crate::testbed::flood::{self, Origin};

fn a_call_is_unharmed(origin: Origin) {
    let Some(net) = Net::with_bpf(&["nft", "ping"]) else { return };
    flood::prepare(net.hosts()).unwrap();
    let _shaper = net.shape(flood::POLICY, "p.toml --dev out");
    let overruns = || net.status()["directions"][0]["overrun_packets"].as_u64().unwrap();
    // A hypervisor can delay any try, or hold the flood back. Neither excuses a loss.
    let mut tries = Vec::new();
    let is_prompt = (0..4).any(|_| {
        let before = overruns();
        let call = flood::call_beside(net.hosts(), origin).unwrap();
        let overrun = overruns() - before;
        assert!(call.lost.is_empty(), "of {} datagrams, {:?} were lost", call.sent, call.lost);
        tries.push(format!("p50 {:?}, p99 {:?}, {overrun} overruns", call.p50, call.p99));
        overrun > 0 && call.p99 < Duration::from_millis(5)
    });
    assert!(is_prompt, "{tries:#?}");
}

#[test]
fn a_call_is_unharmed_by_a_flood_from_its_own_host() {
    a_call_is_unharmed(Origin::CallersHost);
}

#[test]
fn a_call_is_unharmed_by_a_flood_from_another_host() {
    a_call_is_unharmed(Origin::AnotherHost);
}

#[test]
fn a_call_is_unharmed_by_a_flood_from_a_thousand_hosts() {
    a_call_is_unharmed(Origin::ThousandHosts);
}
