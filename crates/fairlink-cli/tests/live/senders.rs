//! `--senders`: one scheduler that feeds several sending threads.

use crate::net::{BINARY, Net, PLAIN, SERVER, assert_all_in_order, pause};
use crate::{failing, rates};

const SEVERAL: [&str; 2] = ["--senders 2", "--senders 3"];

#[test]
fn each_of_many_flows_keeps_its_order() {
    const DATAGRAMS: u32 = 200;
    const BURST: u32 = 10;
    let Some(net) = Net::new(&[]) else { return };
    let flows: Vec<_> = (1..=16).map(|port| net.flow(SERVER, port)).collect();
    for senders in SEVERAL {
        // On the first link the packets wait, and on the second each burst leaves at once.
        for rate in ["100Mbit", "10Gbit"] {
            let policy = format!(
                "link = {{ rate = '{rate}', buffer = 'unlimited' }}\nclass = [{{ name = 'default' }}]"
            );
            let mut shaper = net.shape(&policy, &format!("p.toml --dev out {senders}"));
            for first in (0..DATAGRAMS).step_by(BURST as usize) {
                for flow in &flows {
                    flow.send(first..first + BURST);
                }
                pause(1);
            }
            for flow in &flows {
                assert_all_in_order(&flow.receive(DATAGRAMS as usize), DATAGRAMS);
            }
            assert!(net.sent_packets(0, "default") >= u64::from(DATAGRAMS) * flows.len() as u64);
            shaper.stop();
        }
    }
}

#[test]
fn after_sigterm_nothing_is_lost() {
    for senders in SEVERAL {
        failing::queues_drain_after_sigterm(senders);
    }
}

#[test]
fn tcp_arrives_intact_and_at_the_rate() {
    rates::tcp_arrives_intact_and_at_the_rate("--senders 2");
}

#[test]
fn shares_and_a_parents_cap_hold() {
    for senders in SEVERAL {
        rates::oversold_floors_shrink(senders);
    }
}

#[test]
fn a_leafs_cap_holds() {
    for senders in SEVERAL {
        rates::a_cap_holds_after_a_pause(senders);
    }
}

#[test]
fn there_are_as_many_as_asked_for_up_to_sixteen() {
    let Some(net) = Net::new(&[]) else { return };
    for (arguments, count) in [("", 0), ("--senders 0", 0), ("--senders 3", 3), ("--senders 16", 16)] {
        let mut shaper = net.shape(PLAIN, &format!("p.toml --dev out {arguments}"));
        assert!(net.crossing_time() > 0.09, "{arguments}");
        let running = (0..20).filter(|number| shaper.thread(&format!("egress-send{number}")).is_some());
        assert_eq!(running.count(), count, "{arguments}");
        shaper.stop();
    }
    let mut refused = net.spawn(&net.router, &format!("exec {BINARY} shape p.toml --dev out --senders 17"));
    assert_eq!(refused.exit_code(), Some(2), "{}", refused.said());
    assert!(refused.said().contains("--senders"), "{}", refused.said());
    assert!(refused.said().contains("16"), "{}", refused.said());
}
