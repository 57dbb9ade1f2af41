//! What gets through, and how fast.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use fairlink_shaper::netns::Namespace;
use serde_json::Value;

use crate::net::{BINARY, Flow, Net, SERVER, assert_near, pause, rates, sh, skip, turn};

/// Sends so many bytes by TCP, checks each of them, and returns the Mbit/s of full frames that this comes to.
pub fn transfer(from: &Namespace, to: &Namespace, address: &str, size: usize) -> f64 {
    let data: Vec<u8> = (0..size).map(|at| (at % 251 + at / 1000) as u8).collect();
    let listener = to.run(|| TcpListener::bind((address, 0))).unwrap();
    let limit = std::time::Duration::from_secs(8);
    let mut sender = from.run(|| TcpStream::connect_timeout(&listener.local_addr()?, limit)).unwrap();
    let (mut receiver, _) = listener.accept().unwrap();
    let began = Instant::now();
    let mut received = vec![0; size];
    receiver.set_read_timeout(Some(limit)).unwrap();
    sender.set_write_timeout(Some(limit)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| sender.write_all(&data).unwrap());
        receiver.read_exact(&mut received).unwrap();
    });
    let rate = 8e-6 * size as f64 / began.elapsed().as_secs_f64();
    assert!(received == data);
    rate * 1514.0 / if address.contains(':') { 1428.0 } else { 1448.0 }
}

#[test]
fn tcp_arrives_intact_and_at_the_rate_each_way_forwarded_or_local_in_ipv4_or_ipv6() {
    tcp_arrives_intact_and_at_the_rate("");
}

pub fn tcp_arrives_intact_and_at_the_rate(more_arguments: &str) {
    let Some(net) = Net::new(&[]) else { return };
    let Net { client, router, server, .. } = &net;
    net.write("in.toml", "link.rate = '20Mbit'\nclass = [{ name = 'default' }]");
    for method in net.methods() {
        let policy = "link.rate = '40Mbit'\nclass = [{ name = 'default' }]";
        let mut shaper = net
            .shape(policy, &format!("p.toml --ingress in.toml --dev out --attach {method} {more_arguments}"));
        for (from, to, address, rate) in [
            (client, server, SERVER, 40.0),
            (router, server, "fd00:2::2", 40.0),
            (server, client, "fd00:1::2", 20.0),
            (server, router, "10.0.2.1", 20.0),
        ] {
            // A transfer takes a third of a second, so one stall of the machine can slow it. None can speed it up.
            let mut attempts = (0..3).map(|_| transfer(from, to, address, rate as usize * 40_000));
            let unstalled = attempts.find(|&got| got > 0.9 * rate);
            assert_near(unstalled.expect("three transfers were too slow"), rate, 0.1);
        }
        shaper.stop();
    }
}

#[test]
fn under_the_fast_discipline_a_host_keeps_to_its_cap_before_and_after_a_reload() {
    let Some(net) = Net::new(&[]) else { return };
    let policy = |cap: u32| {
        format!(
            "link = {{ rate = '100Mbit', discipline = 'wf2q-m-fast', queue = 'fq-codel' }}
             class = [{{ name = 'default', per = 'dst', max = '{cap}Mbit' }}]"
        )
    };
    let mut shaper = net.shape(&policy(20), "p.toml --dev out");
    assert_near(transfer(&net.client, &net.server, SERVER, 1_600_000), 20.0, 0.1);
    net.write("p.toml", &policy(40).replace("class = [", "class = [{ name = 'far', weight = 1e8 }, "));
    let out_of_range = net.fairlink("reload");
    assert!(String::from_utf8_lossy(&out_of_range.stderr).contains("wf2q-m+"), "{out_of_range:?}");
    net.write("p.toml", &policy(40));
    assert!(net.fairlink("reload").status.success());
    assert_near(transfer(&net.client, &net.server, SERVER, 3_200_000), 40.0, 0.1);
    shaper.stop();
}

/// With offloads on, veth neither computes nor verifies checksums, so a chunk's wrong one would go unnoticed.
#[test]
fn chunks_of_any_size_have_right_checksums_on_an_interface_with_no_offloads() {
    let Some(net) = Net::new(&["ethtool"]) else { return };
    sh(&net.router, "ethtool -K out tx off");
    sh(&net.server, "ethtool -K out rx off");
    for (rate, size) in [("50Mbit", 1_000_000), ("500Mbit", 10_000_000)] {
        let mut shaper =
            net.shape(&format!("link.rate = '{rate}'\nclass = [{{ name = 'default' }}]"), "p.toml --dev out");
        for address in [SERVER, "fd00:2::2"] {
            transfer(&net.client, &net.server, address, size);
        }
        assert!(net.class("default")["sent_bytes"].as_u64() > Some(2 * size as u64));
        shaper.stop();
    }
    assert!(sh(&net.server, "nstat -asz TcpInCsumErrors").split_whitespace().nth(2) == Some("0"));
}

#[test]
fn oversold_floors_shrink_with_a_warning_and_the_parents_cap_holds() {
    oversold_floors_shrink("");
}

pub fn oversold_floors_shrink(more_arguments: &str) {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = net.shape(
        "link = { rate = '100Mbit', buffer = '100ms' }
         class = [{ name = 'site', max = '10Mbit' },
                  { name = 'a', parent = 'site', min = '12Mbit', match = [{ dst_port = 1 }] },
                  { name = 'b', parent = 'site', min = '4Mbit', match = [{ dst_port = 2 }] }]",
        &format!("p.toml --dev out {more_arguments}"),
    );
    let [a, b] = rates([&net.flow(SERVER, 1), &net.flow(SERVER, 2)]);
    assert!(shaper.said().contains("floors are oversold"), "{a} {b}");
    assert!(a + b < 10.2, "{a} {b}");
    assert_near(a, 7.5, 0.05);
    assert_near(b, 2.5, 0.05);
}

#[test]
fn an_idle_class_saves_up_nothing() {
    a_cap_holds_after_a_pause("");
}

pub fn a_cap_holds_after_a_pause(more_arguments: &str) {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(
        "link.rate = '1Gbit'\nclass = [{ name = 'default', max = '15Mbit', buffer = '3000 packets' }]",
        &format!("p.toml --dev out {more_arguments}"),
    );
    let flow = net.flow(SERVER, 1);
    pause(1000);
    let began = Instant::now();
    let received = std::thread::scope(|scope| {
        scope.spawn(|| flow.send(0..2200));
        flow.receive(2200)
    });
    let bytes = 1000 * received.iter().filter(|arrival| (arrival.time - began).as_secs() == 0).count();
    assert!((1_700_000..=1_875_000 + 3 * 1514 + 3750).contains(&bytes), "{bytes}");
}

#[test]
fn one_customer_has_one_cap_for_both_address_families_and_strangers_are_counted() {
    let Some(net) = Net::new(&[]) else { return };
    sh(&net.server, "ip address add 10.0.2.3/24 dev out");
    let _shaper = net.shape(
        "link.rate = '100Mbit'
         class = [{ name = 'customer', max = '5Mbit', buffer = '100ms', queue = 'fq-codel', match = [{ dst = ['10.0.2.2', 'fd00:2::2'] }] }]",
        "p.toml --dev out",
    );
    let [four, six] = rates([&net.flow(SERVER, 1), &net.flow("fd00:2::2", 1)]);
    assert_near(four + six * 1.02, 5.0, 0.05);
    let unmatched = || net.status()["directions"][0]["unmatched_packets"].as_u64().unwrap();
    let stranger = net.flow("10.0.2.3", 1);
    let before = unmatched();
    stranger.send(0..50);
    assert_eq!(stranger.receive(50).len(), 50);
    assert!((50..55).contains(&(unmatched() - before)));
}

#[test]
fn neighbours_and_dhcp_get_through_a_flood() {
    let Some(net) = Net::new(&["ping"]) else { return };
    let policy = "link.rate = '1Mbit'\nclass = [{ name = 'default' }, { name = 'ping', match = [{ proto = ['icmp', 'icmpv6'] }] }]";
    let _shaper = net.shape(policy, "p.toml --dev out");
    let bind = |namespace: &Namespace, address| namespace.run(|| std::net::UdpSocket::bind(address)).unwrap();
    let relay = bind(&net.router, "[fd00:2::1]:547");
    let dhcp = bind(&net.server, "[fd00:2::2]:547");
    dhcp.set_read_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    net.flow(SERVER, 1).send(0..1500);
    for _ in 0..3 {
        sh(
            &net.router,
            "ip neighbour flush dev out; ping -c 1 -W 0.3 10.0.2.2 && ping -c 1 -W 0.3 fd00:2::2",
        );
        relay.send_to(b"solicit", "[fd00:2::2]:547").unwrap();
        assert_eq!(dhcp.recv(&mut [0; 9]).unwrap(), 7);
    }
    let status = net.status();
    assert!(net.class("default")["queued_packets"].as_u64() > Some(500));
    assert!(status["directions"][0]["upkeep"]["sent_packets"].as_u64() >= Some(9), "{status}");

    for _ in 0..2000 {
        _ = relay.send_to(&[0; 500], "[fd00:2::2]:547");
    }
    pause(100);
    let upkeep = &net.status()["directions"][0]["upkeep"];
    assert!(upkeep["sent_bytes"].as_u64() < Some(20_000), "{upkeep}");
    assert!(upkeep["dropped_packets"].as_u64() > Some(1500), "{upkeep}");
}

#[test]
fn a_download_does_not_delay_a_ping_in_its_class() {
    let Some(net) = Net::new(&["iperf3", "ping"]) else { return };
    let _shaper = net.shape(
        "link = { rate = '20Mbit', queue = 'fq-codel' }\nclass = [{ name = 'default' }]",
        "p.toml --dev out",
    );
    let server = net.spawn(&net.server, "exec iperf3 -s --forceflush");
    server.wait_until_it_says("listening");
    let _client = net.spawn(&net.client, &format!("exec iperf3 -c {SERVER} -P 4 -t 5"));
    pause(1200);
    let printed = sh(&net.client, &format!("ping -i 0.02 -c 40 {SERVER}"));
    let quick = printed
        .split(" time=")
        .skip(1)
        .filter(|rest| rest.split(' ').next().unwrap().parse::<f64>().unwrap() < 5.0);
    assert!(quick.count() >= 30, "{printed}");
    assert_near(net.class("default")["rate_bps"].as_f64().unwrap(), 20e6, 0.1);
}

/// The router masquerades on `out`, so only `in` sees the client's own address.
#[test]
fn behind_nat_both_directions_are_shaped_by_private_address_on_the_inner_interface() {
    let Some(net) = Net::new(&["nft"]) else { return };
    sh(
        &net.router,
        "nft 'add table ip nat; add chain ip nat post { type nat hook postrouting priority 100; }; add rule ip nat post oifname out masquerade'",
    );
    let policy = |key, rate| {
        format!(
            "link.rate = '100Mbit'\nclass = [{{ name = 'pc', max = '{rate}', match = [{{ {key} = '10.0.1.2' }}] }}]"
        )
    };
    let mut outer = net.shape(&policy("src", "10Mbit"), "p.toml --dev out");
    transfer(&net.client, &net.server, SERVER, 100_000);
    assert_eq!(net.class("pc")["sent_packets"], 0);
    outer.stop();

    net.write("up.toml", &policy("src", "10Mbit"));
    let _inner = net.shape(&policy("dst", "20Mbit"), "p.toml --ingress up.toml --dev in");
    assert_near(transfer(&net.client, &net.server, SERVER, 500_000), 10.0, 0.1);
    let listener = net.server.run(|| TcpListener::bind((SERVER, 0))).unwrap();
    let mut download = net.client.run(|| TcpStream::connect(listener.local_addr()?)).unwrap();
    let (mut serving, from) = listener.accept().unwrap();
    let began = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| serving.write_all(&[0; 1_000_000]));
        download.read_exact(&mut vec![0; 1_000_000]).unwrap();
    });
    assert_eq!(from.ip().to_string(), "10.0.2.1");
    assert_near(8.0 * 1514.0 / 1448.0 / began.elapsed().as_secs_f64(), 20.0, 0.1);
}

#[test]
fn a_bridges_port_is_shaped_each_way() {
    let Some(net) = Net::new(&[]) else { return };
    sh(
        &net.router,
        "ip link add br0 up type bridge; for d in in out; do ip address flush dev $d; ip link set $d master br0; done",
    );
    sh(&net.client, "ip address add 10.0.2.9/24 dev in");
    for method in net.methods() {
        let policy = "link.rate = '20Mbit'\nclass = [{ name = 'default' }]";
        let mut shaper = net.shape(policy, &format!("p.toml --ingress p.toml --dev out --attach {method}"));
        Flow::new(&net.client, &net.server, SERVER, 1);
        assert_near(transfer(&net.client, &net.server, SERVER, 800_000), 20.0, 0.1);
        assert_near(transfer(&net.server, &net.client, "10.0.2.9", 800_000), 20.0, 0.1);
        shaper.stop();
    }
}

/// A command that runs a program with none of root's rights over the network.
fn without_privileges(program: &Path) -> Command {
    let is_real_root = rustix::process::geteuid().is_root()
        && std::fs::read_to_string("/proc/self/uid_map").is_ok_and(|map| map.contains("4294967295"));
    let mut command = Command::new(program);
    if !is_real_root {
        return command;
    }
    if std::fs::metadata("/dev/net/tun").is_ok_and(|tun| tun.permissions().mode() & 0o006 == 0o006) {
        command.uid(65_534);
        return command;
    }
    // Where only root may open the device, it stays root but loses its capabilities. Linux asks for the
    // one that is left before root may be root in a user namespace too.
    let mut command = Command::new("setpriv");
    command.args(["--inh-caps=-all", "--bounding-set=-all,+setfcap"]).arg(program);
    command
}

#[test]
fn the_demo_needs_no_root_and_leaves_nothing_behind() {
    let _turn = turn();
    let folder = tempfile::tempdir().unwrap();
    let mut demo = without_privileges(&folder.path().join("fairlink"));
    std::fs::copy(BINARY, folder.path().join("fairlink")).unwrap();
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
    let output =
        demo.args(["demo", "--json"]).current_dir(&folder).env("TMPDIR", folder.path()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    if said.contains("Operation not permitted") || said.contains("Permission denied") {
        return skip(&said).unwrap_or_default();
    }
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    for class in report["classes"].as_array().unwrap() {
        assert_near(class["with_bps"].as_f64().unwrap(), class["allocated_bps"].as_f64().unwrap(), 0.1);
    }
    assert!(report["classes"][2]["without_bps"].as_f64() > Some(6e6), "{report}");
    assert!(
        report["ping_with"]["p50_s"].as_f64().unwrap() * 10.0
            < report["ping_without"]["p50_s"].as_f64().unwrap(),
        "{report}"
    );
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 1);
}
