//! `sim` with a full `total_buffer`.

use std::fmt::Write;

use crate::sandbox::{Sandbox, repository};

#[test]
fn a_class_of_the_first_priority_inside_its_guarantee_loses_nothing() {
    let policy = std::fs::read_to_string(repository().join("crates/fairlink-sim/tests/data/push-out.toml"));
    let sandbox = Sandbox::new(&policy.unwrap());
    let run = sandbox.run("sim p.toml --json");
    let dropped = run.column("dropped_packets");
    assert_eq!(dropped[0], 0.0);
    assert!(dropped[1] > 30_000.0, "{dropped:?}");
    let check = serde_json::json!({ "worst": 0.0, "bound": 0.0, "ok": true });
    assert_eq!(run.json()["audit"]["wrongly_pushed_out_packets"], check);
    let text = sandbox.run("sim p.toml").ok().out;
    assert!(
        text.contains("Pushed out while inside its share of the buffer: 0 packets (bound: 0)\n"),
        "{text}"
    );
}

#[test]
fn equal_classes_lose_equally_with_less_room_than_a_packet_each() {
    let mut policy = "[link]\nrate = '30Mbit'\ntotal_buffer = '200 packets'\n".to_owned();
    for class in 0..300 {
        writeln!(policy, "[[class]]\nname = 'c{class}'").unwrap();
        writeln!(policy, "[[source]]\nclass = 'c{class}'\nkind = 'cbr'\nrate = '300kbit'\nstop = '10s'")
            .unwrap();
    }
    let run = Sandbox::new(&policy).run("sim p.toml --json");
    let sent = run.column("sent_packets");
    let least = sent.iter().copied().fold(f64::INFINITY, f64::min);
    let most = sent.iter().copied().fold(0.0, f64::max);
    assert!(least > 75.0, "{least}");
    assert!(most - least <= 2.0, "{least} to {most}");
}

/// Ranking all hosts again for each packet would take 10¹⁰ steps and more.
#[test]
fn a_flood_of_new_hosts_takes_linear_time_and_spares_a_class_with_a_floor() {
    let sandbox = Sandbox::new(
        "[link]\nrate = '8Mbit'\ntotal_buffer = '100000 packets'\n\
         [[class]]\nname = 'voice'\nmin = '1Mbit'\n\
         [[class]]\nname = 'guests'\nper = 'src'\nmax_hosts = 1000000\n",
    );
    let mut trace = "time,class,size,host\n".to_owned();
    for packet in 0..400_000_u32 {
        let class = if packet % 100 == 0 { "voice" } else { "guests" };
        let source = std::net::Ipv4Addr::from(0x0a00_0000 + packet);
        writeln!(trace, "{:.5},{class},100,{source}", f64::from(packet) * 1e-5).unwrap();
    }
    let run = sandbox.write("t.csv", trace).run("sim p.toml --trace t.csv --json");
    let dropped = run.column("dropped_packets");
    assert_eq!(dropped[0], 0.0);
    assert!(dropped[1] > 250_000.0, "{dropped:?}");
    assert!(run.json()["audit"]["busy_leaves"].as_u64().unwrap() > 99_000);
}
