//! A home line, shaped by one command or by the policy that `init` writes for it.

use std::net::UdpSocket;

use fairlink_shaper::Direction;

use crate::net::{Flow, Net, SERVER, assert_near, rates, sh};
use crate::testbed::nat::{self, Protocol};

#[test]
fn one_line_shares_each_direction_among_the_hosts_behind_nat() {
    let Some(net) = Net::with_bpf(&["nft", "ping"]) else { return };
    nat::prepare(net.hosts()).unwrap();
    for (direction, link_bps) in [(Direction::Egress, 8e6), (Direction::Ingress, 12e6)] {
        let shaper = net.shape("", "--dev out --up 8Mbit --down 12Mbit");
        let rates = nat::rates(net.hosts(), direction, Protocol::Udp).unwrap();
        assert_near(rates.many_flows, rates.one_flow, 0.05);
        assert_near(rates.many_flows + rates.one_flow, link_bps, 0.15);
        assert!(!shaper.said().contains("warning"), "{}", shaper.said());

        assert!(net.refusal("reload").contains("started without a file"));
        let one_host = net.printed(&format!("status {}", nat::ONE_FLOW));
        assert!(one_host.contains("egress (up): 10.0.1.3 is in link > default"), "{one_host}");
        assert!(!one_host.contains("10.0.1.2"), "{one_host}");
    }
}

#[test]
fn the_policy_from_init_gives_each_ipv6_host_of_the_lan_a_share_and_charges_the_overhead() {
    let Some(net) = Net::new(&[]) else { return };
    net.printed("init home.toml --up 8Mbit --overhead ethernet");
    let _shaper = net.shape("", "home.toml --dev out");
    sh(&net.client, "ip address add fd00:1::3/64 dev in");
    let from = |source: &str| {
        let sender = net.client.run(|| UdpSocket::bind((source, 0))).unwrap();
        Flow::from_socket(sender, &net.server, "fd00:2::2", 0)
    };
    let [first, second, third] = rates([&from("fd00:1::2"), &from("fd00:1::2"), &from("fd00:1::3")]);
    assert_near(first + second, third, 0.05);
    assert_near(first, second, 0.05);
    // IPv6 makes each frame 20 bytes longer, and the preset 24.
    assert_near(first + second + third, 8.0 * 1000.0 / 1044.0, 0.03);

    let status = net.status();
    assert_eq!(status["directions"].as_array().unwrap().len(), 1);
    let hosts = status["directions"][0]["hosts"].as_array().unwrap();
    assert!(hosts.iter().any(|host| host["address"] == "fd00:1::3"), "{hosts:?}");
}

#[test]
fn an_inner_interface_sends_what_goes_down() {
    let Some(net) = Net::new(&[]) else { return };
    let policy = "link.rate = { up = '8Mbit', down = '80Mbit' }
        class = [{ name = 'pc', max = { up = '2Mbit', down = '4Mbit' }, match = { local = '10.0.1.2' } }]";
    let _shaper = net.shape(policy, "p.toml --dev in --inner");
    let upload = net.flow(SERVER, 0);
    let download = Flow::new(&net.server, &net.client, "10.0.1.2", 0);
    let [up, down] = rates([&upload, &download]);
    assert_near(up, 2.0, 0.05);
    assert_near(down, 4.0, 0.05);
    assert_eq!(net.status()["directions"][0]["stream"], "down");

    net.write("p.toml", "link.rate = '8Mbit'\nclass = [{ name = 'pc' }]");
    assert!(net.refusal("reload").contains("it was for both directions"));
}
