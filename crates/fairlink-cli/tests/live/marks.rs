//! Packets leave with the firewall marks and the priorities that they came with.

use fairlink_shaper::Direction;

use crate::net::{Net, PLAIN, assert_all_in_order, sh};
use crate::testbed::marks;
use crate::testbed::nft::{self, Counters};

#[track_caller]
fn assert_all_are_kept(net: &Net, case: &str) {
    for direction in [Direction::Egress, Direction::Ingress] {
        let kept = marks::kept(net.hosts(), direction).unwrap();
        assert_eq!(kept.marks, kept.packets, "marks on {direction:?}, {case}");
        assert_eq!(kept.priorities, kept.packets, "priorities on {direction:?}, {case}");
    }
}

fn each_method_keeps_all(more_arguments: &str) {
    let Some(net) = Net::with_bpf(&["nft", "ping"]) else { return };
    marks::prepare(net.hosts()).unwrap();
    for method in net.bpf_methods() {
        let arguments = format!("p.toml --ingress p.toml --dev br0 --attach {method} {more_arguments}");
        let mut shaper = net.shape(marks::POLICY, &arguments);
        assert_all_are_kept(&net, method);
        let status = net.status();
        for direction in 0..2 {
            let sent = &status["directions"][direction]["classes"][0]["sent_packets"];
            assert!(sent.as_u64() > Some(5000), "{method} shaped only {sent}");
        }
        shaper.stop();
    }
}

#[test]
fn interleaved_marks_and_priorities_are_kept_each_way_on_udp_and_gso_packets() {
    each_method_keeps_all("");
}

#[test]
fn marks_and_priorities_are_kept_by_several_senders() {
    each_method_keeps_all("--senders 2");
}

/// A tunnel's outer packet is routed by the mark of its inner one, after that has been shaped.
#[test]
fn a_rule_on_the_mark_still_picks_the_uplink_under_a_shaped_tunnel() {
    let Some(net) = Net::with_bpf(&["nft"]) else { return };
    net.router.connect(&net.server, "backup", [[10, 0, 3, 1].into(), [10, 0, 3, 2].into()]).unwrap();
    let tunnel = "ip link add tunnel up type vxlan id 5 dstport 4789 nolearning";
    sh(
        &net.router,
        &format!(
            "ip route add 10.9.9.9 via 10.0.2.2; ip route add 10.9.9.9 via 10.0.3.2 table 7
             ip rule add fwmark 7 table 7
             {tunnel} remote 10.9.9.9; ip address add 10.5.0.1/24 dev tunnel"
        ),
    );
    sh(
        &net.server,
        &format!(
            "ip address add 10.9.9.9/32 dev lo; echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter
             {tunnel} remote 10.0.2.1; ip address add 10.5.0.2/24 dev tunnel"
        ),
    );
    let marking = "table ip marking {
        chain label { type filter hook forward priority 0; udp dport 7 meta mark set 7; }
    }";
    let counting = "table ip counting {
        counter by_out {}
        counter by_backup {}
        chain count {
            type filter hook prerouting priority 0
            udp dport 4789 meta length > 1000 iifname out counter name by_out
            udp dport 4789 meta length > 1000 iifname backup counter name by_backup
        }
    }";
    nft::load(&net.router, marking).unwrap();
    nft::load(&net.server, counting).unwrap();
    let marked = net.flow("10.5.0.2", 7);
    let unmarked = net.flow("10.5.0.2", 8);
    let assert_each_takes_its_uplink = |case: &str| {
        let before = Counters::read(&net.server).unwrap();
        marked.send(0..30);
        unmarked.send(0..20);
        assert_all_in_order(&marked.receive(30), 30);
        assert_all_in_order(&unmarked.receive(20), 20);
        let after = Counters::read(&net.server).unwrap();
        let count = |name| after.packets(name).unwrap() - before.packets(name).unwrap();
        assert_eq!(count("by_backup"), 30, "{case}");
        assert_eq!(count("by_out"), 20, "{case}");
    };

    assert_each_takes_its_uplink("unshaped");
    for method in net.bpf_methods() {
        let mut shaper = net.shape(PLAIN, &format!("p.toml --dev tunnel --attach {method}"));
        assert_each_takes_its_uplink(method);
        assert!(net.class("default")["sent_packets"].as_u64() >= Some(50), "{method}");
        shaper.stop();
    }
}
