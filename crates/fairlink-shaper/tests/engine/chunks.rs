//! Super-packets, marks, and frames that make no sense.

use etherparse::checksum::Sum16BitWords;
use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use fairlink_shaper::VIRTIO_HEADER;
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use crate::rig::{MS, Rig, SECOND, SEGMENT, Wrap, gso_packet, udp_packet, wrap};

fn field(bytes: &[u8], at: usize) -> usize {
    u16::from_ne_bytes([bytes[at], bytes[at + 1]]).into()
}

/// Finishes a chunk's checksum, as a network card would. Gives its IP packet.
fn on_the_wire(bytes: &[u8], how: Wrap) -> Vec<u8> {
    let (mut frame, start) = (bytes[VIRTIO_HEADER..].to_vec(), field(bytes, 6));
    let checksum = Sum16BitWords::new().add_slice(&frame[start..]).ones_complement();
    frame[start + field(bytes, 8)..][..2].copy_from_slice(&checksum.to_ne_bytes());
    let packet = frame[14 + 4 * how as usize..].to_vec();
    assert_eq!(wrap(how, &packet)[VIRTIO_HEADER..], frame);
    packet
}

#[test]
fn a_gso_packet_is_cut_into_valid_segments_and_charged_for_each() {
    let data: Vec<u8> = (0..20_000).map(|at| (at % 251) as u8).collect();
    for (version, how) in
        [4, 6].into_iter().flat_map(|it| [Wrap::Plain, Wrap::Vlan, Wrap::Pppoe].map(|how| (it, how)))
    {
        let mut rig = Rig::new("link = { rate = '10Mbit', overhead = 24 }\nclass = [{ name = 'default' }]");
        let whole = gso_packet(version, how, 80, &data);
        rig.offer(&whole);
        let (mut received, chunks) = (Vec::<u8>::new(), rig.run(SECOND));
        for (at, (_, chunk)) in chunks.iter().enumerate() {
            let packet = on_the_wire(chunk, how);
            let sliced = SlicedPacket::from_ip(&packet).unwrap();
            let Some(TransportSlice::Tcp(tcp)) = &sliced.transport else { panic!() };
            let checksum = match sliced.net.unwrap() {
                NetSlice::Ipv4(ip) => {
                    let header = ip.header().to_header();
                    assert_eq!(
                        (header.header_checksum, header.identification),
                        (header.calc_header_checksum(), at as u16)
                    );
                    tcp.calc_checksum_ipv4(header.source, header.destination)
                }
                NetSlice::Ipv6(ip) => tcp.calc_checksum_ipv6(ip.header().source(), ip.header().destination()),
                NetSlice::Arp(_) => panic!(),
            };
            assert_eq!((chunk[1], tcp.checksum()), (0, checksum.unwrap()), "{version} {how:?}");
            assert_eq!(tcp.sequence_number(), (u32::MAX - 2000).wrapping_add(received.len() as u32));
            assert_eq!([tcp.cwr(), tcp.psh(), tcp.fin()], [at == 0, at == 14, at == 14]);
            received.extend(tcp.payload());
        }
        assert!(received == data);
        let (counts, headers) = (rig.counts("default"), (whole.len() - VIRTIO_HEADER - data.len()) as u64);
        assert_eq!((counts.sent_packets, counts.sent_bytes), (15, 20_000 + 15 * (headers + 24)));
    }
}

/// The segments in the largest chunk of the last 10 ms, where each class is kept busy.
fn largest_chunks(policy: &str) -> [usize; 2] {
    let (mut rig, frames) =
        (Rig::new(policy), [1, 2].map(|port| gso_packet(4, Wrap::Plain, port, &[0; 45 * SEGMENT])));
    let frames: Vec<_> = std::iter::repeat_n(&frames[0], 25).chain([&frames[1]]).cloned().collect();
    rig.flood(40, &frames);
    let sent = rig.flood(10, &frames);
    [1, 2].map(|port| {
        sent.iter().filter(|it| it.1[47] == port).map(|it| (it.1.len() - 64) / SEGMENT).max().unwrap()
    })
}

#[test]
fn chunks_suit_their_own_classes_rate() {
    let policy = |rate| {
        format!(
            "link = {{ rate = '{rate}', buffer = '5ms' }}
             class = [{{ name = 'default' }}, {{ name = 'slow', max = '20Mbit', match = [{{ dst_port = 2 }}] }}]"
        )
    };
    assert_eq!(
        ["100Mbit", "1Gbit", "10Gbit"].map(|rate| largest_chunks(&policy(rate))),
        [[1, 1], [10, 1], [45, 1]]
    );
}

/// Its thread wakes up to 300 µs late.
#[test]
fn shares_and_caps_hold_for_chunks_far_larger_than_max_packet() {
    for discipline in ["wf2q-m+", "wf2q-m-fast"] {
        let mut rig = Rig::new(&format!(
            "link = {{ rate = '4Gbit', buffer = '4ms', discipline = '{discipline}' }}
             class = [{{ name = 'a', weight = 10, match = [{{ dst_port = 1 }}] }},
                      {{ name = 'b', weight = 15, match = [{{ dst_port = 2 }}] }},
                      {{ name = 'c', weight = 25, max = '1.2Gbit', match = [{{ dst_port = 3 }}] }}]"
        ));
        let frames = [1, 2, 3].map(|port| gso_packet(4, Wrap::Plain, port, &[0; 45 * SEGMENT])).to_vec();
        let frames: Vec<_> = std::iter::repeat_n(frames, 5).flatten().collect();
        rig.tick = 300_000;
        (0..50).for_each(|_| _ = rig.flood(10, &frames));
        let shares = ["a", "b", "c"].map(|class| rig.counts(class).sent_bytes as f64 / 250e6);
        assert!(
            shares.iter().zip([0.28, 0.42, 0.3]).all(|(share, ideal)| (share / ideal - 1.0).abs() < 0.003),
            "{discipline}: {shares:?}"
        );
    }
}

#[test]
fn a_late_packet_that_allows_it_is_marked_with_its_checksum_kept_right() {
    for (version, how) in [(4, Wrap::Plain), (4, Wrap::Pppoe), (6, Wrap::Vlan)] {
        let mut packet = udp_packet(version, [9, 9], &[0; 900]);
        packet[1] |= if version == 4 { 2 } else { 0x20 };
        if let Ok((mut header, _)) = etherparse::Ipv4Header::from_slice(&packet) {
            header.header_checksum = header.calc_header_checksum();
            packet[..20].copy_from_slice(&header.to_bytes());
        }
        let mut rig =
            Rig::new("link = { rate = '8Mbit', queue = 'fq-codel' }\nclass = [{ name = 'default' }]");
        let frame = wrap(how, &packet);
        (0..300).for_each(|_| rig.offer(&frame));
        let marked: Vec<_> = rig.run(SECOND).into_iter().filter(|sent| sent.1 != frame).collect();
        assert!(
            marked.len() == 3
                && rig.counts("default").marked_packets == 3
                && rig.counts("default").sent_packets == 300
        );
        match SlicedPacket::from_ip(&marked[0].1[frame.len() - packet.len()..]).unwrap().net.unwrap() {
            NetSlice::Ipv4(ip) => {
                let header = ip.header().to_header();
                assert_eq!((header.ecn.value(), header.header_checksum), (3, header.calc_header_checksum()));
            }
            NetSlice::Ipv6(ip) => assert_eq!(ip.header().traffic_class(), 3),
            NetSlice::Arp(_) => panic!(),
        }
    }
}

#[test]
fn a_frame_that_cannot_be_parsed_goes_to_the_default_class_as_it_is() {
    let mut rig = Rig::new("link.rate = '1Mbit'\nclass = [{ name = 'ip', match = [{ dst = '0.0.0.0/0' }] }]");
    let frames = [
        crate::rig::ethernet(0x0800, &[0xff; 50]),
        crate::rig::ethernet(0x1234, &[]),
        vec![0; VIRTIO_HEADER + 3],
    ];
    frames.iter().for_each(|frame| rig.offer(frame));
    assert!(rig.run(SECOND).into_iter().map(|sent| sent.1).eq(frames));
    assert_eq!(
        (rig.counts("default").sent_packets, rig.side().unmatched_packets, rig.side().unmatched_bytes),
        (3, 3, 81)
    );
}

#[test]
fn damaged_frames_and_virtio_headers_are_all_accounted_for() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut below = move |limit: usize| random.next_u64() as usize % limit;
    let mut rig = Rig::new(
        "link = { rate = '1Gbit', queue = 'fq-codel', overhead = 'conservative', codel = { target = '1ns', interval = '1ns' } }
         class = [{ name = 'default', per = 'src', max_hosts = 5 }]",
    );
    for step in 0..60_000 {
        let mut bytes =
            gso_packet([4, 6][below(2)], [Wrap::Plain, Wrap::Vlan, Wrap::Pppoe][below(3)], 80, &[0; 3000]);
        (0..below(4)).for_each(|_| bytes[below(100)] = [0, 1, 4, 58, 255, below(256) as u8][below(6)]);
        bytes.truncate([usize::MAX, below(120)][below(2)]);
        rig.offer(&bytes);
        rig.run(if step % 20 == 0 { 10 * MS } else { 0 });
    }
    rig.run(100 * SECOND);
    assert!(rig.side().memory_bytes == 0 && rig.counts("default").sent_packets > 60_000);
}
