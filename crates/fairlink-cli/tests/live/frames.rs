//! VLAN, PPPoE, GSO and malformed frames, sent raw and captured beyond the shaper.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use etherparse::PacketBuilder;
use fairlink_shaper::VIRTIO_HEADER;
use pcap_file::pcap::PcapReader;
use rustix::process::Signal;

use crate::net::{Net, eventually, sh, skip};

const POLICY: &str = "link.rate = '100Mbit'
class = [{ name = 'tagged', match = [{ vlan = 30 }] }, { name = 'customer', max = '5Mbit', match = [{ dst_port = 7 }] }]";

/// The frames' source, by which they are captured.
const SOURCE: [u8; 6] = [2, 0, 0, 0, 0, 9];

fn tcp(data: &[u8], sequence: u32, id: u16) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([10, 9, 0, 1], [10, 9, 0, 2], 64)
        .tcp(9, 7, sequence, 100)
        .write(&mut packet, data)
        .unwrap();
    let (mut header, _) = etherparse::Ipv4Header::from_slice(&packet).unwrap();
    header.identification = id;
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes()[..], &packet[20..]].concat()
}

/// The packet under VLAN 30, under two tags, under VLAN 31, and in PPPoE. Each starts after the Ethernet addresses.
fn wrappings(packet: &[u8]) -> [Vec<u8>; 4] {
    let length = (packet.len() as u16 + 2).to_be_bytes();
    [
        [&[0x81, 0, 0xa0, 30, 8, 0][..], packet].concat(),
        [&[0x88, 0xa8, 0, 30, 0x81, 0, 0, 40, 8, 0][..], packet].concat(),
        [&[0x81, 0, 0, 31, 8, 0][..], packet].concat(),
        [&[0x88, 0x64, 0x11, 0, 0, 1][..], &length, &[0, 0x21], packet].concat(),
    ]
}

/// Sends frames across the bridge, shaped as they enter by `in` and as they leave by `out`. Returns what arrives.
fn through_the_shapers(net: &Net, method: &str, frames: &[Vec<u8>], expected: usize) -> Vec<Vec<u8>> {
    let mut inward = net.shape(POLICY, &format!("--ingress p.toml --dev in --attach {method}"));
    let mut outward = net.shape(POLICY, &format!("p.toml --dev out --attach {method}"));
    let mut capture = net.spawn(
        &net.server,
        "exec tcpdump -i out -Z root --immediate-mode -U -w out.pcap ether src 02:00:00:00:00:09",
    );
    capture.wait_until_it_says("listening");
    net.client.inject("in", frames).unwrap();
    let read = || {
        let mut reader = PcapReader::new(File::open(net.folder.path().join("out.pcap")).ok()?).ok()?;
        Some(std::iter::from_fn(|| Some(reader.next_raw_packet()?.ok()?.data.to_vec())).collect::<Vec<_>>())
    };
    eventually("all frames arrive", || read().is_some_and(|frames| frames.len() >= expected));
    capture.signal(Signal::INT);
    capture.exit_code();
    for device in ["in", "out"] {
        let status =
            String::from_utf8(net.fairlink(&format!("status --json --dev {device}")).stdout).unwrap();
        let status: serde_json::Value = serde_json::from_str(&status).unwrap();
        let sent = |class: usize| {
            status["directions"][0]["classes"][class]["sent_packets"].as_u64().unwrap() as usize
        };
        assert!(sent(0) > 0, "{method}: {status}");
        assert!(sent(1) > 0, "{method}: {status}");
        assert!(sent(0) + sent(1) + sent(2) >= expected, "{method}: {status}");
    }
    inward.stop();
    outward.stop();
    read().unwrap()
}

fn bridged() -> Option<Net> {
    let net = Net::new(&["tcpdump", "ethtool"])?;
    if !std::fs::read_to_string("/proc/self/uid_map").is_ok_and(|map| map.contains("4294967295")) {
        return skip("tcpdump does not run in a user namespace");
    }
    sh(
        &net.router,
        "ip link add br0 up type bridge; for d in in out; do ip link set $d master br0; done; ethtool -K out tx off",
    );
    sh(&net.router, "echo 0 | tee /proc/sys/net/bridge/bridge-nf-call-*tables || true");
    Some(net)
}

fn frame(rest: &[u8]) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 8][..], &SOURCE, rest].concat()
}

#[test]
fn tagged_pppoe_and_meaningless_frames_are_classified_and_arrive_as_they_were() {
    let Some(net) = bridged() else { return };
    let nonsense = [[&[0x12, 0x34][..], &[7; 60]].concat(), [&[8, 0][..], &[0xff; 60]].concat()];
    let mut frames: Vec<_> =
        wrappings(&tcp(&[5; 1400], 0, 0)).iter().chain(&nonsense).map(|rest| frame(rest)).collect();
    frames.sort();
    let raw: Vec<_> = frames.iter().map(|frame| [&[0; VIRTIO_HEADER][..], frame].concat()).collect();
    for method in net.methods() {
        let mut arrived = through_the_shapers(&net, method, &raw, frames.len());
        arrived.sort();
        assert!(
            arrived == frames,
            "{method}: {:02x?}",
            arrived.iter().map(|it| &it[12..24]).collect::<Vec<_>>()
        );
    }
}

/// The kernel cannot be made to send a GSO packet in PPPoE, so only the engine's own tests cover that.
#[test]
fn tagged_gso_packets_arrive_as_their_segments() {
    let Some(net) = bridged() else { return };
    let data: Vec<u8> = (0..5000).map(|at| at as u8).collect();
    let with_header = |rest: &Vec<u8>| {
        let mut frame = frame(rest);
        let start = 12 + rest.len() - data.len() - 20;
        let pseudo_header = 0x0a09 + 1 + 0x0a09 + 2 + 6 + 5020_u16;
        frame[start + 16..][..2].copy_from_slice(&pseudo_header.to_be_bytes());
        [
            &[1, 1][..],
            [start + 20, 1000, start, 16].map(|it| (it as u16).to_ne_bytes()).as_flattened(),
            &frame,
        ]
        .concat()
    };
    let raw: Vec<_> = wrappings(&tcp(&data, 0, 0))[..3].iter().map(with_header).collect();
    let segments = (0..)
        .zip(data.chunks(1000))
        .flat_map(|(at, data)| wrappings(&tcp(data, 1000 * u32::from(at), at)).into_iter().take(3));
    let mut expected: Vec<_> = segments.map(|rest| frame(&rest)).collect();
    expected.sort();
    for method in net.methods() {
        let mut arrived = through_the_shapers(&net, method, &raw, expected.len());
        arrived.sort();
        assert!(arrived == expected, "{method}");
    }
}

#[test]
fn ip_behind_mpls_is_classified_and_frames_that_may_hide_ip_are_counted_and_warned_of() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = net.shape(POLICY, "--ingress p.toml --dev in --metrics 127.0.0.1:9750");
    let packet = tcp(&[5; 100], 0, 0);
    let mpls: &[u8] = &[0x88, 0x47, 0, 1, 1, 64];
    let macsec: &[u8] = &[0x88, 0xe5];
    let lldp: &[u8] = &[0x88, 0xcc];
    let frames = [macsec, macsec, lldp, mpls]
        .map(|header| [vec![0; VIRTIO_HEADER], frame(&[header, &packet].concat())].concat());
    net.client.inject("in", &frames).unwrap();
    eventually("the customer's packet is sent", || net.sent_packets(0, "customer") == 1);
    assert_eq!(net.status()["directions"][0]["unparsed_packets"], 2);
    assert!(net.printed("status").contains("No IP header could be reached in 2 frames"));
    shaper.wait_until_it_says("no IP header could be reached in 2 frames on ingress");

    let mut stream = net.router.run(|| TcpStream::connect("127.0.0.1:9750")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(8))).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut scrape = String::new();
    stream.read_to_string(&mut scrape).unwrap();
    let sample = scrape.lines().find(|line| line.starts_with("fairlink_unparsed_packets_total{"));
    assert_eq!(sample.and_then(|sample| sample.rsplit(' ').next()?.parse().ok()), Some(2.0), "{scrape}");
}
