//! Tunnels, bridges, offloads and other programs that a real router has around the shaper.

use std::net::UdpSocket;
use std::os::unix::fs::{PermissionsExt, chown};
use std::time::Duration;

use etherparse::{SlicedPacket, TransportSlice};
use fairlink_shaper::VIRTIO_HEADER;

use crate::net::{BINARY, Flow, Net, PLAIN, SERVER, eventually, pause, sh, skip};
use crate::rates::transfer;

const VXLAN_HEADER: usize = 8;

const FAST: &str = "link.rate = '100Gbit'\nclass = [{ name = 'default' }]";

fn bytes_that_reached_the_server(net: &Net) -> u64 {
    let links: serde_json::Value = serde_json::from_str(&sh(&net.server, "ip -j -s link show out")).unwrap();
    links[0]["stats64"]["rx"]["bytes"].as_u64().unwrap()
}

/// The name of the TAP device for what leaves by `out`.
fn egress_tap(net: &Net) -> String {
    sh(&net.router, "ip -o link | grep -o 'fl[0-9]*e'").trim().to_owned()
}

#[test]
fn a_tunnel_that_needs_each_packets_route_is_refused_with_the_cause() {
    let Some(net) = Net::new(&[]) else { return };
    sh(&net.router, "ip link add vx up type vxlan dstport 4789 external");
    net.write("p.toml", PLAIN);
    let mut refused = net.spawn(&net.router, &format!("exec {BINARY} shape p.toml --dev vx"));
    assert_eq!(refused.exit_code(), Some(2));
    assert!(refused.said().contains("this tunnel is in external mode"), "{}", refused.said());
    assert!(refused.said().contains("shape the interface that carries the tunnel"));

    net.shape(PLAIN, "--ingress p.toml --dev vx").stop();
    sh(&net.router, "ip link add fixed up type vxlan id 7 dstport 4790 remote 10.0.2.2");
    net.shape(PLAIN, "p.toml --dev fixed").stop();
}

/// A veth pair leaves a checksum as it finds it, so the far end sees whether the shaper has finished it.
#[test]
fn vxlan_over_a_shaped_interface_has_its_inner_checksum_finished() {
    let Some(net) = Net::new(&[]) else { return };
    sh(
        &net.router,
        "ip link add vx up type vxlan id 7 dstport 4789 remote 10.0.2.2; ip address add 10.0.7.1/24 dev vx
         ip neighbour add 10.0.7.2 lladdr 02:00:00:00:00:02 dev vx",
    );
    let sender = net.router.run(|| UdpSocket::bind("10.0.7.1:0")).unwrap();
    let far_end = net.server.run(|| UdpSocket::bind((SERVER, 4789))).unwrap();
    far_end.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
    for method in net.methods() {
        let mut shaper = net.shape(PLAIN, &format!("p.toml --dev out --attach {method}"));
        sender.send_to(b"inner", "10.0.7.2:9").unwrap();
        let mut datagram = [0; 2000];
        // The tunnel carries IPv6's own announcements too.
        loop {
            let length = far_end.recv(&mut datagram).unwrap();
            let inner = SlicedPacket::from_ethernet(&datagram[VXLAN_HEADER..length]).unwrap();
            let Some(TransportSlice::Udp(udp)) = inner.transport else { continue };
            let right = udp.to_header().calc_checksum_ipv4_raw([10, 0, 7, 1], [10, 0, 7, 2], udp.payload());
            assert_eq!(Ok(udp.checksum()), right, "{method}");
            break;
        }
        shaper.stop();
    }
}

#[test]
fn shaping_what_enters_a_bridge_warns_of_br_netfilter() {
    let Some(net) = Net::new(&[]) else { return };
    if !sh(&net.router, "ls /proc/sys/net").contains("bridge") {
        _ = skip::<()>("the module br_netfilter is not loaded");
        return;
    }
    sh(&net.router, "ip link add br0 up type bridge");
    for (setting, arguments, warns) in [(1, "--ingress", true), (1, "", false), (0, "--ingress", false)] {
        sh(&net.router, &format!("echo {setting} | tee /proc/sys/net/bridge/bridge-nf-call-*tables"));
        let mut shaper = net.shape(PLAIN, &format!("{arguments} p.toml --dev br0"));
        shaper.stop();
        assert_eq!(shaper.said().contains("shape the bridge's port instead"), warns, "{}", shaper.said());
    }
}

#[test]
fn a_frame_to_a_bridge_ports_own_address_passes() {
    let Some(net) = Net::new(&[]) else { return };
    sh(
        &net.router,
        "ip link add br0 address 02:00:00:00:00:01 up type bridge; ip address flush dev out
         ip link set out address 02:00:00:00:00:02 master br0; ip address add 10.0.2.1/24 dev br0",
    );
    sh(&net.server, "ip neighbour replace 10.0.2.1 lladdr 02:00:00:00:00:02 dev out");
    let flow = Flow::new(&net.server, &net.router, "10.0.2.1", 1);
    for method in net.methods() {
        for device in ["out", "br0"] {
            let mut shaper = net.shape(PLAIN, &format!("--ingress p.toml --dev {device} --attach {method}"));
            flow.send(0..10);
            assert_eq!(flow.receive(10).len(), 10, "{method} {device}");
            assert!(net.class("default")["sent_packets"].as_u64() >= Some(10), "{method} {device}");
            shaper.stop();
        }
    }
}

#[test]
fn a_frame_to_another_hosts_address_is_not_taken_for_this_ones() {
    let Some(net) = Net::new(&[]) else { return };
    let flow = Flow::new(&net.server, &net.router, "10.0.2.1", 1);
    sh(&net.server, "ip neighbour replace 10.0.2.1 lladdr 02:00:00:00:00:09 dev out");
    for method in net.methods() {
        let mut shaper = net.shape(PLAIN, &format!("--ingress p.toml --dev out --attach {method}"));
        assert!(!flow.gets_through(), "{method}");
        shaper.stop();
    }
}

#[test]
fn a_tcx_link_that_someone_detaches_is_attached_again() {
    let Some(net) = Net::new(&["bpftool"]) else { return };
    if !net.methods().contains(&"tcx") {
        return;
    }
    let shaper = net.shape(PLAIN, "p.toml --dev out --attach tcx");
    let list_links = format!("cat /proc/{}/fdinfo/* | sed -n 's/^link_id://p'", shaper.id());
    // First the returning link, and then the diverting one.
    for position in 0..2 {
        let links = sh(&net.router, &list_links);
        sh(&net.router, &format!("bpftool link detach id {}", links.lines().nth(position).unwrap()));
        eventually("it attaches again", || shaper.said().matches(": shaping ").count() == position + 2);
        assert!(net.crossing_time() > 0.09);
    }
}

#[test]
fn big_tcp_is_read_whole() {
    let Some(net) = Net::new(&["tcpdump"]) else { return };
    let Some(&method) = net.methods().first().filter(|&&method| method != "classic") else { return };
    sh(&net.router, "ip link set out gso_max_size 185000");
    let _shaper = net.shape(FAST, &format!("p.toml --dev out --attach {method}"));
    let tap = egress_tap(&net);
    let mut capture =
        net.spawn(&net.router, &format!("exec tcpdump -i {tap} -Z root -s 100 -c 1 greater 70000"));
    capture.wait_until_it_says("listening");
    transfer(&net.router, &net.server, "fd00:2::2", 50_000_000);
    assert_eq!(capture.exit_code(), Some(0));
    assert_eq!(net.status()["directions"][0]["refused_packets"], 0);
}

#[test]
fn what_a_daemon_sends_on_the_tap_device_never_reaches_the_wire() {
    let Some(net) = Net::new(&[]) else { return };
    for method in net.methods() {
        let mut shaper = net.shape(PLAIN, &format!("p.toml --dev out --attach {method}"));
        let tap = egress_tap(&net);
        sh(&net.router, &format!("ip link set {tap} address 02:00:00:00:00:07"));
        pause(200);
        let before = bytes_that_reached_the_server(&net);
        let lldp = [
            &[0; VIRTIO_HEADER][..],
            &[1, 0x80, 0xc2, 0, 0, 0xe],
            &[2, 0, 0, 0, 0, 7],
            &[0x88, 0xcc],
            &[0; 1000],
        ];
        // The eBPF methods drop the frames at once, which their sender sees.
        _ = net.router.inject(&tap, &vec![lldp.concat(); 10]);
        pause(100);
        let arrived = bytes_that_reached_the_server(&net) - before;
        assert!(arrived < 1000, "{method}: {arrived}");
        shaper.stop();
    }
}

#[test]
fn bfd_gets_through_a_flood_in_a_fifo_leaf() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape("link.rate = '1Mbit'\nclass = [{ name = 'default' }]", "p.toml --dev out");
    let peer = net.server.run(|| UdpSocket::bind((SERVER, 3784))).unwrap();
    let own = net.router.run(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    own.set_ttl(255).unwrap();
    peer.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    let flood = net.flow(SERVER, 1);
    for _ in 0..10 {
        flood.send(0..1100);
        own.send_to(&[0; 24], (SERVER, 3784)).unwrap();
        assert_eq!(peer.recv(&mut [0; 99]).unwrap(), 24);
    }
    assert!(net.class("default")["dropped_packets"].as_u64() > Some(1000));
}

#[test]
fn an_mtu_too_large_for_the_programs_is_shaped_by_the_classic_method() {
    let Some(net) = Net::new(&[]) else { return };
    let mut shaper = net.shape(FAST, "p.toml --dev out");
    for namespace in [&net.router, &net.server] {
        sh(namespace, "ip link set out mtu 60000");
    }
    shaper.wait_until_it_says("shaping egress (classic); this method erases marks");
    transfer(&net.router, &net.server, SERVER, 1_000_000);
    shaper.stop();

    let mut refused =
        net.spawn(&net.router, &format!("exec {BINARY} shape p.toml --dev out --attach filter"));
    assert_eq!(refused.exit_code(), Some(2));
    assert!(refused.said().contains("takes an MTU of at most 15000"), "{}", refused.said());
}

/// It runs the unit's command as systemd would for `fairlink@br-lan`, with the unit's capabilities.
#[test]
fn the_unit_starts_for_a_name_with_a_dash_and_a_policy_that_another_user_owns() {
    let Some(net) = Net::new(&["setpriv"]) else { return };
    let policy = net.folder.path().join("br-lan.toml");
    net.write("br-lan.toml", PLAIN);
    if chown(&policy, Some(1234), Some(1234)).is_err() {
        _ = skip::<()>("it needs a second user");
        return;
    }
    std::fs::set_permissions(&policy, PermissionsExt::from_mode(0o640)).unwrap();
    sh(&net.router, "ip link add br-lan up type bridge");

    let unit = include_str!("../../../../packaging/fairlink@.service");
    let unit = unit.replace("%i", "br-lan").replace("%I", "br/lan");
    let setting = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let command =
        setting("ExecStart=").replace("/usr/local/bin/fairlink", BINARY).replace("/etc/fairlink/", "");
    let capabilities =
        setting("CapabilityBoundingSet=").to_lowercase().replace("cap_", "+").replace(' ', ",");
    let mut shaper =
        net.spawn(&net.router, &format!("exec setpriv --bounding-set -all,{capabilities} {command}"));
    shaper.wait_until_it_says(": shaping ");
    assert_eq!(net.status()["attach"], net.methods()[0]);
    shaper.stop();
}
