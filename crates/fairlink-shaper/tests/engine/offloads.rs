//! BIG TCP, tunnels' checksums, and what a GSO packet's chunks keep of it.

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use fairlink::Time;
use fairlink_shaper::{Metadata, VIRTIO_HEADER};

use crate::rig::{MS, Rig, SECOND, SEGMENT, Wrap, gso_packet, udp_packet, wrap};

const FAST: &str = "link.rate = '100Gbit'\nclass = [{ name = 'default' }]";

/// Where the IP header is in a plain frame behind its virtio header.
const IP: usize = VIRTIO_HEADER + 14;

/// A GSO packet of over 64 kB, whose IP header says that its length is 0.
fn big_tcp(version: u8, has_jumbo_header: bool, data: &[u8]) -> Vec<u8> {
    let mut bytes = gso_packet(version, Wrap::Plain, 80, &[]);
    bytes[IP + if version == 4 { 2 } else { 4 }..][..2].fill(0);
    if has_jumbo_header {
        bytes[IP + 6] = 0;
        let length = (8 + 20 + data.len() as u32).to_be_bytes();
        bytes.splice(IP + 40..IP + 40, [[6, 0, 0xc2, 4], length].concat());
        bytes[6..8].copy_from_slice(&(14 + 40 + 8_u16).to_ne_bytes());
    }
    [&bytes, data].concat()
}

#[test]
fn big_tcp_leaves_in_the_largest_chunks_that_the_kernel_takes() {
    let data: Vec<u8> = (0..180_000).map(|at| (at % 251) as u8).collect();
    for (version, has_jumbo_header) in [(4, false), (6, false), (6, true)] {
        let mut rig = Rig::new(FAST);
        let packet = big_tcp(version, has_jumbo_header, &data);
        // Chunks grow with the rate of their class.
        rig.flood(40, &vec![packet.clone(); 4]);
        rig.offer(&packet);
        let chunks = rig.run(MS);
        assert_eq!(chunks.len(), 3, "{version} {has_jumbo_header}");
        let mut received: Vec<u8> = Vec::new();
        for (_, chunk) in &chunks {
            let sliced = SlicedPacket::from_ethernet(&chunk[VIRTIO_HEADER..]).unwrap();
            assert!(!matches!(sliced.net, Some(NetSlice::Ipv6(ip)) if !ip.extensions().is_empty()));
            let Some(TransportSlice::Tcp(tcp)) = sliced.transport else { panic!() };
            received.extend(tcp.payload());
        }
        assert!(received == data);
    }
}

#[test]
fn the_checksum_inside_a_tunnel_is_finished_and_any_other_is_left_to_the_card() {
    // An odd length, since that is padded.
    let finished = udp_packet(4, [7, 9], b"inner");
    let mut partial = finished.clone();
    let pseudo_header: u16 = 0x0a00 + 1 + 0x0a00 + 7 + 17 + 13;
    partial[26..28].copy_from_slice(&pseudo_header.to_be_bytes());
    let in_vxlan = |inner: &[u8]| {
        let mut packet = Vec::new();
        let payload = [&[8, 0, 0, 0, 0, 0, 7, 0][..], &wrap(Wrap::Plain, inner)[VIRTIO_HEADER..]].concat();
        PacketBuilder::ipv4([1; 4], [2; 4], 64).udp(9, 4789).write(&mut packet, &payload).unwrap();
        // The outer header has no checksum.
        packet[26..28].fill(0);
        wrap(Wrap::Plain, &packet)
    };
    let needing_checksum = |mut bytes: Vec<u8>| {
        let start = (bytes.len() - VIRTIO_HEADER - 13) as u16;
        bytes[0] = 1;
        bytes[6..10].copy_from_slice([start, 6].map(u16::to_ne_bytes).as_flattened());
        bytes
    };

    let mut rig = Rig::new(FAST);
    rig.offer(&needing_checksum(in_vxlan(&partial)));
    assert_eq!(rig.run(MS)[0].1, in_vxlan(&finished));
    let plain = needing_checksum(wrap(Wrap::Plain, &partial));
    rig.offer(&plain);
    assert_eq!(rig.run(MS)[0].1, plain);
}

#[test]
fn a_gso_packet_matches_by_its_segments_length_and_every_chunk_keeps_its_mark() {
    let mut rig =
        Rig::new("link.rate = '10Mbit'\nclass = [{ name = 'full', match = [{ length = '1400-1500' }] }]");
    let mut bytes = gso_packet(4, Wrap::Plain, 80, &[0; 10 * SEGMENT]);
    // The kernel says so when the first segment has CWR.
    bytes[1] |= 0x80;
    let mut arrival = rig.engine.parse(&bytes);
    arrival.metadata = Metadata { mark: 7, priority: 0x1_0003, is_for_other_host: true };
    rig.engine.receive(Time::ZERO, &mut bytes, arrival);
    assert_eq!(rig.counts("full").queued_packets, 10);
    let chunks = rig.engine.flush(Time::from_nanos(SECOND));
    assert_eq!(chunks.len(), 10);
    assert!(chunks.iter().all(|chunk| chunk.metadata == arrival.metadata));
}
