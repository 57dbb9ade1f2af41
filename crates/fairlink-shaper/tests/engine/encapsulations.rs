//! IP behind MPLS, SNAP and PBB, fragments, and frames whose IP cannot be reached.

use etherparse::{Ipv4Header, Ipv4HeaderSlice};
use fairlink_shaper::VIRTIO_HEADER;

use crate::rig::{MS, Rig, SEGMENT, Wrap, ethernet, gso_packet, udp_packet, wrap};

const POLICY: &str = "link.rate = '1Gbit'
class = [{ name = 'customer', max = '8Mbit', queue = 'fq-codel', match = [{ dst_port = 7 }] }, { name = 'default' }]";

/// Each is an EtherType, and what lies between that and an IPv4 packet.
const WRAPPINGS: [(u16, &[u8]); 3] = [
    (0x8847, &[0, 1, 0, 64, 0, 2, 1, 64]),
    (1000, &[0xaa, 0xaa, 3, 0, 0, 0, 8, 0]),
    (0x88e7, &[0, 0, 0, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 8, 0]),
];

/// An IPv4 packet to the customer's port, with its header edited.
fn edited(edit: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let packet = udp_packet(4, [9, 7], &[0; 964]);
    let (mut header, rest) = Ipv4Header::from_slice(&packet).unwrap();
    edit(&mut header);
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes()[..], rest].concat()
}

#[test]
fn a_wrapped_packet_keeps_to_its_cap_and_is_marked_in_its_own_header() {
    let packet = edited(|header| header.ecn = 2.try_into().unwrap());
    for (kind, between) in WRAPPINGS {
        let mut rig = Rig::new(POLICY);
        let frame = ethernet(kind, &[between, &packet].concat());
        let sent = rig.flood(300, &[frame.clone(), frame.clone()]);
        assert!((280..330).contains(&sent.len()), "{}", sent.len());

        let ip = frame.len() - packet.len();
        let (_, marked) = sent.iter().find(|(_, bytes)| *bytes != frame).expect("CoDel marks some");
        let header = Ipv4HeaderSlice::from_slice(&marked[ip..]).unwrap().to_header();
        assert_eq!(marked[..ip], frame[..ip]);
        assert_eq!((header.ecn.value(), header.header_checksum), (3, header.calc_header_checksum()));
    }
}

#[test]
fn a_gso_packet_behind_mpls_leaves_as_single_segments() {
    let (kind, labels) = WRAPPINGS[0];
    let plain = gso_packet(4, Wrap::Plain, 80, &[5; 3 * SEGMENT]);
    let mut bytes = ethernet(kind, &[labels, &plain[VIRTIO_HEADER + 14..]].concat());
    bytes[..VIRTIO_HEADER].copy_from_slice(&plain[..VIRTIO_HEADER]);
    bytes[6..8].copy_from_slice(&(14 + 8 + 20_u16).to_ne_bytes());
    let mut rig = Rig::new(POLICY);
    // A class that has been fast would get chunks of several segments.
    rig.flood(600, &[gso_packet(4, Wrap::Plain, 80, &[5; 40 * SEGMENT])]);
    rig.run(10 * MS);
    rig.offer(&bytes);
    let lengths: Vec<_> = rig.run(MS).iter().map(|(_, chunk)| chunk.len()).collect();
    assert_eq!(lengths, [VIRTIO_HEADER + 14 + 8 + 40 + SEGMENT; 3]);
}

#[test]
fn later_fragments_follow_the_first() {
    let mut rig = Rig::new(POLICY);
    for (id, offset) in [(1, 0), (1, 120), (2, 120), (1, 240)] {
        let fragment = edited(|header| {
            header.identification = id;
            header.more_fragments = offset < 240;
            header.fragment_offset = offset.try_into().unwrap();
        });
        rig.offer(&wrap(Wrap::Plain, &fragment));
    }
    rig.run(20 * MS);
    assert_eq!(["customer", "default"].map(|class| rig.counts(class).sent_packets), [3, 1]);
}
