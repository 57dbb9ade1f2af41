//! `--state`: counts and live changes across restarts and crashes, and files that cannot be used.

use std::ops::Range;

use rustix::process::Signal;
use serde_json::Value;

use crate::net::{Net, SERVER, eventually};

const POLICY: &str = "link.rate = '80Mbit'
    class = [{ name = 'site' }, { name = 'alice', parent = 'site', match = { dst_port = 1001 } }]";
const ARGUMENTS: &str = "p.toml --dev out --state state.json --state-interval 1s";

fn read(net: &Net, name: &str) -> String {
    std::fs::read_to_string(net.folder.path().join(name)).unwrap()
}

/// Sends packets through the class `alice`, and returns how many it has sent in all.
fn send(net: &Net, numbers: Range<u32>) -> u64 {
    let flow = net.flow(SERVER, 1001);
    flow.send(numbers.clone());
    assert_eq!(flow.receive(numbers.len()).len(), numbers.len());
    net.sent_packets(0, "alice")
}

#[test]
fn counts_and_live_changes_outlast_a_stop_and_a_crash() {
    let Some(net) = Net::new(&[]) else { return };
    let mut shaper = net.shape(POLICY, "p.toml --dev out --state state.json --state-interval 1h");
    net.printed("set alice max=40Mbit");
    let before_stop = send(&net, 0..100);
    shaper.stop();

    let mut shaper = net.shape(POLICY, ARGUMENTS);
    assert_eq!([net.sent_packets(0, "alice"), net.sent_packets(0, "site")], [before_stop; 2]);
    let before_crash = send(&net, 0..100);
    assert!(before_crash > before_stop + 100);
    eventually("they are saved", || {
        read(&net, "state.json").contains(&format!("\"sent_packets\":{before_crash},"))
    });
    net.printed("set alice suspended=true");
    eventually("it is saved", || read(&net, "state.json").contains("\"suspended\":\"true\""));
    shaper.signal(Signal::KILL);
    shaper.exit_code();

    let _shaper = net.shape(POLICY, ARGUMENTS);
    let alice = net.class("alice");
    assert_eq!(alice["sent_packets"], before_crash);
    assert_eq!(alice["cap_bps"], 40e6);
    assert_eq!(alice["limit"], "suspended");
}

#[test]
fn a_class_that_is_removed_by_mistake_gets_its_counts_back() {
    let Some(net) = Net::new(&[]) else { return };
    let mut shaper = net.shape(POLICY, ARGUMENTS);
    let sent = send(&net, 0..50);
    let without = POLICY.replace("'alice'", "'other'");
    for policy in [&without, POLICY, &without] {
        net.write("p.toml", policy);
        net.printed("reload");
    }
    assert_eq!(net.sent_packets(0, "other"), 0);
    shaper.stop();

    // Nor does a run without that direction lose them.
    net.shape(POLICY, "--ingress p.toml --dev out --state state.json").stop();
    let _shaper = net.shape(POLICY, ARGUMENTS);
    assert_eq!([net.sent_packets(0, "alice"), net.sent_packets(0, "site")], [sent; 2]);
}

#[test]
fn a_damaged_file_is_set_aside_and_never_overwritten() {
    let Some(net) = Net::new(&[]) else { return };
    let whole = include_str!("../format-1/state.json");
    for (number, damaged) in (1..).zip([&whole[..whole.len() / 2], "", "{\"format\": 1}"]) {
        net.write("state.json", damaged);
        let mut shaper = net.shape(POLICY, ARGUMENTS);
        assert!(shaper.said().contains("warning: state.json: it is damaged"), "{}", shaper.said());
        assert!(net.printed("status").contains("WARNING: state.json: it is damaged"));
        shaper.stop();
        assert_eq!(read(&net, &format!("state.json.damaged-{number}")), damaged);
        assert_eq!(serde_json::from_str::<Value>(&read(&net, "state.json")).unwrap()["format"], 1);
    }
}

#[test]
fn a_file_that_cannot_be_used_is_refused_and_left_alone() {
    let Some(net) = Net::new(&[]) else { return };
    let _other = net.shape(POLICY, "p.toml --dev in --state taken.json");
    net.write("later.json", "{\"format\": 2}");
    for (file, words) in [
        ("later.json", "reads state of format 1, not 2"),
        ("p.toml", "it is the policy"),
        ("taken.json", "another fairlink"),
        ("run", "not a file"),
        ("absent/state.json", "cannot save the state there"),
    ] {
        let refusal = net.refusal(&format!("shape p.toml --dev out --state {file}"));
        assert!(refusal.contains(words), "{file}: {refusal}");
    }
    assert_eq!(read(&net, "later.json"), "{\"format\": 2}");
    assert_eq!(read(&net, "p.toml"), POLICY);
}

#[test]
fn a_state_file_of_format_1_opens_whole() {
    let Some(net) = Net::new(&[]) else { return };
    let saved = include_str!("../format-1/state.json");
    net.write("state.json", saved);
    // With no interface, no packet adds to the counts.
    net.write("p.toml", POLICY);
    let mut shaper = net.spawn(
        &net.router,
        &format!("exec {} shape p.toml --dev absent --state state.json", crate::net::BINARY),
    );
    eventually("it answers", || net.fairlink("status").status.success());
    let alice = net.class("alice");
    assert_eq!(alice["sent_bytes"], 5_000_000_123_u64);
    assert_eq!(alice["dropped_by"]["codel"], 40);
    assert_eq!(alice["cap_bps"], 40e6);
    assert_eq!(net.status()["directions"][0]["link_bps"], 70e6);
    shaper.stop();
    let directions = |text: &str| serde_json::from_str::<Value>(text).unwrap()["directions"].clone();
    assert_eq!(directions(&read(&net, "state.json")), directions(saved));
}
