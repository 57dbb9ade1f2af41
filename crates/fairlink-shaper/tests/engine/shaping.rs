//! Rates, control traffic, memory, reloading and stopping.

use fairlink::Time;
use fairlink_policy::LinkType;
use fairlink_policy::pipeline::DropCause;
use fairlink_shaper::{Reload, VIRTIO_HEADER};

use crate::rig::{MS, Rig, SECOND, Wrap, bytes, ethernet, ip, label, prepared, udp, udp_packet, wrap};

const TWO: &str = "link = { rate = '100Mbit', buffer = '2000 packets' }
[[class]]
name = 'a'
max = '8Mbit'
match = [{ dst_port = 1 }]
[[class]]
name = 'b'
max = '4Mbit'
match = [{ dst_port = 2 }]
";

/// The documented burst is 3 L, what the cap sends in 2 ms, and next to nothing for the wait.
#[test]
fn an_hour_of_idleness_saves_up_nothing() {
    let mut rig = Rig::new("link.rate = '1Gbit'\nclass = [{ name = 'default', max = '15Mbit' }]");
    rig.offer(&udp(1, 0));
    rig.run(3600 * SECOND);
    let sent = bytes(&rig.flood(1000, &vec![udp(1, 0); 10]));
    assert!((1_875_000..=1_875_000 + 3 * 1514 + 3750).contains(&sent), "{sent}");
}

#[test]
fn one_customer_has_one_cap_over_ipv4_ipv6_vlans_and_pppoe() {
    let mut rig = Rig::new(
        "link.rate = '100Mbit'\nclass = [{ name = 'customer', max = '5Mbit', match = [{ dst = ['10.0.0.7', '2001:db8::/64'] }] }]",
    );
    let kinds = [(4, Wrap::Plain), (6, Wrap::Plain), (4, Wrap::Vlan), (6, Wrap::Pppoe)];
    let frames = kinds.map(|(version, how)| wrap(how, &udp_packet(version, [9, 9], &[0; 1000])));
    let sent = rig.flood(4000, &frames);
    assert!((bytes(&sent) as f64 / 2.5e6 - 1.0).abs() < 0.002, "{}", bytes(&sent));
    assert_eq!(rig.side().unmatched_packets, 0);
    assert!(frames.iter().all(|frame| sent.iter().any(|sent| sent.1 == *frame)));
}

fn control_frames() -> [Vec<u8>; 7] {
    let mut solicitation = Vec::new();
    ip(6).icmpv6_raw(135, 0, [0; 4]).write(&mut solicitation, &[0; 16]).unwrap();
    [
        ethernet(0x0806, &[1; 28]),
        wrap(Wrap::Vlan, &solicitation),
        wrap(Wrap::Plain, &udp_packet(4, [68, 67], &[0; 300])),
        wrap(Wrap::Plain, &udp_packet(6, [546, 547], &[0; 100])),
        ethernet(0x8863, &[0x11, 9, 0, 0, 0, 0]),
        ethernet(0x8864, &[0x11, 0, 0, 1, 0, 10, 0xc0, 0x21, 9, 1, 0, 8, 0, 0, 0, 0]),
        ethernet(0x8809, &[1; 110]),
    ]
}

#[test]
fn control_traffic_passes_a_flood_at_once_even_a_flood_of_its_own_kind() {
    let (mut rig, upkeep) =
        (Rig::new("link.rate = '8Mbit'\nclass = [{ name = 'default' }]"), control_frames());
    for flood in [vec![udp(1, 0); 3], vec![upkeep[0].clone(); 30]] {
        rig.flood(2000, &flood);
        for frame in upkeep.iter().filter(|&frame| *frame != flood[0]) {
            let began = rig.now;
            rig.offer(frame);
            let (time, _) = rig.flood(1000, &flood).into_iter().find(|sent| sent.1 == *frame).unwrap();
            assert!(time - began <= if flood.len() == 3 { 0 } else { 80 * MS }, "{} ms", (time - began) / MS);
        }
    }
}

#[test]
fn control_traffic_is_capped_and_counts_against_the_link() {
    let (mut rig, arp) =
        (Rig::new("link.rate = '8Mbit'\nclass = [{ name = 'default' }]"), control_frames()[0].clone());
    let flood: Vec<_> = [vec![udp(1, 0); 2], vec![arp.clone(); 30]].concat();
    rig.flood(1000, &flood);
    let sent = rig.flood(10_000, &flood);
    let of_arp = sent.iter().filter(|sent| sent.1 == arp).count() * (arp.len() - VIRTIO_HEADER);
    assert!(of_arp.abs_diff(100_000) < 100, "{of_arp}");
    assert!(bytes(&sent).abs_diff(10_000_000) < 2000, "{}", bytes(&sent));
}

#[test]
fn what_only_looks_like_control_traffic_goes_by_the_policy() {
    let (mut rig, mut routed) =
        (Rig::new("link.rate = '8Mbit'\nclass = [{ name = 'default' }]"), control_frames()[1].clone());
    routed[VIRTIO_HEADER + 18 + 7] = 254;
    [routed, udp(67, 0)].iter().for_each(|frame| rig.offer(frame));
    assert_eq!((rig.counts("default").queued_packets, rig.side().upkeep.queued_packets), (2, 0));
}

/// A packet of an IP protocol that has no ports.
fn portless(protocol: u8, destination: [u8; 4], ttl: u8) -> Vec<u8> {
    let header = etherparse::Ipv4Header::new(20, ttl, protocol.into(), [10, 0, 0, 1], destination).unwrap();
    wrap(Wrap::Plain, &[&header.to_bytes()[..], &[0; 20]].concat())
}

#[test]
fn routing_protocols_are_control_traffic_unless_they_come_from_afar() {
    let ospf_hello = portless(89, [224, 0, 0, 5], 1);
    let ospf_to_neighbour = portless(89, [10, 0, 0, 7], 1);
    let vrrp = portless(112, [224, 0, 0, 18], 255);
    let bfd = wrap(Wrap::Plain, &udp_packet(6, [49152, 3784], &[0; 24]));
    let mut rig = Rig::new("link.rate = '8Mbit'\nclass = [{ name = 'default' }]");
    rig.flood(2000, &vec![udp(1, 0); 3]);
    for frame in [ospf_hello, ospf_to_neighbour, vrrp, bfd] {
        rig.offer(&frame);
        assert!(rig.run(1).iter().any(|sent| sent.1 == frame));
        rig.flood(20, &vec![udp(1, 0); 3]);
    }
    rig.offer(&portless(89, [10, 0, 0, 7], 60));
    rig.offer(&udp(3784, 0));
    let upkeep = rig.side().upkeep;
    assert_eq!(upkeep.sent_packets + upkeep.queued_packets, 4);
}

/// CAKE's `ethernet` is 38 bytes more than the IP packet.
#[test]
fn a_preset_overhead_charges_the_same_with_or_without_an_ethernet_header() {
    let packet = udp_packet(4, [9, 9], &[0; 972]);
    let bare = [&[0; VIRTIO_HEADER][..], &packet].concat();
    for (link_type, frame) in [(LinkType::Ethernet, wrap(Wrap::Plain, &packet)), (LinkType::RawIp, bare)] {
        let mut rig =
            Rig::new("link = { rate = '8Mbit', overhead = 'ethernet' }\nclass = [{ name = 'default' }]");
        rig.engine.set_interface(Time::ZERO, link_type, 1500);
        rig.offer(&frame);
        assert_eq!(rig.counts("default").queued_bytes, 1038);
    }
}

#[test]
fn memory_is_bounded_whatever_the_policy_allows() {
    let floods = [
        ("", udp(1, 0), 30_000),
        ("regulate = '1kbit', ", udp(1, 0), 80_000),
        ("", ethernet(0x1234, &[]), 600_000),
    ];
    for (keys, frame, count) in floods {
        let mut rig = Rig::new(&format!(
            "link.rate = '1Mbit'\nclass = [{{ {keys}name = 'default', buffer = 'unlimited' }}]"
        ));
        (0..count).for_each(|_| rig.offer(&frame));
        let (side, counts) = (rig.side(), rig.counts("default"));
        assert!(side.memory_bytes <= 80_000_000, "{keys}: {side:?}");
        assert!(counts.dropped_packets > 0, "{keys}: {side:?}");
        assert_eq!(counts.queued_packets + counts.dropped_packets, count);
    }
}

#[test]
fn a_flood_that_fills_the_memory_costs_other_classes_nothing() {
    // The second frame is so small that it fills the memory long before the total buffer.
    let floods =
        [("regulate = '1kbit'", udp(9, 0), 80_000), ("max = '1kbit'", ethernet(0x1234, &[]), 600_000)];
    for (keys, frame, count) in floods {
        let mut rig = Rig::new(&format!("{TWO}[[class]]\nname = 'default'\nbuffer = 'unlimited'\n{keys}"));
        for _ in 0..count {
            rig.offer(&frame);
        }
        for number in 0..1000 {
            rig.offer(&udp(1, number));
        }
        rig.run(2 * SECOND);
        assert_eq!(rig.counts("a").sent_packets, 1000, "{keys}");
        let flood = rig.counts("default");
        assert!(flood.dropped_packets > 1000, "{keys}: {flood:?}");
        assert_eq!(flood.dropped_by[DropCause::Memory], flood.dropped_packets, "{keys}");
    }
}

#[test]
fn a_reload_keeps_each_packet_in_its_place_and_each_count_with_its_name() {
    let mut rig = Rig::new(&TWO.replace("max = '4Mbit'", "regulate = '4Mbit'"));
    (0..2000).for_each(|number| (1..=2).for_each(|port| rig.offer(&udp(port, number))));
    let mut sent = rig.run(SECOND);
    let new = TWO.replace(
        "[[class]]\nname = 'a'\nmax = '8Mbit'",
        "[[class]]\nname = 'c'\n[[class]]\nname = 'a'\nmax = '2Mbit'",
    );
    rig.reload(&new);
    let other_discipline = prepared(&TWO.replace("rate =", "discipline = 'drr', rate ="));
    assert!(Reload::new(&rig.engine.info(), other_discipline).is_err());
    sent.extend(rig.run(2 * SECOND));
    let counts = rig.counts("a");
    assert!((counts.rate_bps / 2e6 - 1.0).abs() < 0.01, "{counts:?}");
    assert!(counts.sent_packets.abs_diff(1500) < 5, "{counts:?}");

    // The second gives `e` the slot of a class whose packets still wait.
    rig.reload("link.rate = '100Mbit'\nclass = [{ name = 'd' }]");
    rig.reload("link.rate = '100Mbit'\nclass = [{ name = 'e' }, { name = 'd' }]");
    sent.extend(rig.run(10 * SECOND));
    for port in 1..=2 {
        assert!(sent.iter().map(|sent| label(&sent.1)).filter(|it| it.0 == port).map(|it| it.1).eq(0..2000));
    }
    assert_eq!(rig.counts("d").sent_packets, 0);
    assert_eq!(rig.counts("e").sent_packets, 0);
    assert_eq!(rig.side().memory_bytes, 0);
}

#[test]
fn a_flow_keeps_its_order_when_its_regulated_class_gains_flow_queues() {
    let policy = |keys: &str| {
        format!(
            "link = {{ rate = '100Mbit', buffer = 'unlimited', codel.target = '1h' }}
            class = [{{ name = 'default', max = '1Mbit', {keys} }}]"
        )
    };
    for keys in ["queue = 'fq-codel'", "queue = 'fq-codel', regulate = '2Mbit'"] {
        let mut rig = Rig::new(&policy("regulate = '2Mbit'"));
        for number in 0..50 {
            rig.offer(&udp(1, number));
        }
        rig.reload(&policy(keys));
        for number in 50..100 {
            rig.offer(&udp(1, number));
        }
        let numbers: Vec<u32> = rig.run(SECOND).iter().map(|sent| label(&sent.1).1).collect();
        assert_eq!(numbers, Vec::from_iter(0..100), "{keys}");
    }
}

#[test]
fn the_packets_of_a_removed_class_are_still_counted() {
    let policy = |name: &str| {
        format!(
            "link.rate = '1Mbit'\nclass = [{{ name = '{name}', queue = 'fq-codel', match = [{{ dst_port = 1 }}] }}]"
        )
    };
    let mut rig = Rig::new(&policy("old"));
    for number in 0..300 {
        rig.offer(&udp(1, number));
    }
    let waiting = rig.counts("old").queued_packets;
    rig.reload(&policy("new"));
    assert_eq!(rig.side().removed.queued_packets, waiting);

    let sent = rig.run(10 * SECOND).len() as u64;
    let removed = rig.side().removed;
    assert!(sent < waiting, "CoDel dropped none of {waiting}");
    assert_eq!((removed.queued_packets, removed.sent_packets), (0, sent));
    assert_eq!(removed.dropped_by[DropCause::Codel], waiting - sent);
}

#[test]
fn a_reload_refills_no_policers_bucket() {
    let policy =
        "link.rate = '100Mbit'\nclass = [{ name = 'default', police = { rate = '8kbit', burst = '50kB' } }]";
    let mut rig = Rig::new(policy);
    for _ in 0..10 {
        (0..50).for_each(|number| rig.offer(&udp(1, number)));
        rig.run(10 * MS);
        rig.reload(policy);
    }
    assert_eq!(rig.counts("default").sent_packets, 50);
}

#[test]
fn stopping_waits_for_what_was_queued_and_then_gives_up_the_rest_in_order() {
    let mut rig = Rig::new(&TWO.replace("buffer =", "queue = 'fq-codel', buffer ="));
    (0..50).for_each(|number| rig.offer(&udp(1, number)));
    assert!(!rig.engine.has_drained(Time::from_nanos(rig.now)));
    rig.run(MS);
    (0..1500).for_each(|number| rig.offer(&udp(2, number)));
    rig.run(40 * MS);
    assert!(!rig.engine.has_drained(Time::from_nanos(rig.now)));
    rig.run(20 * MS);
    assert!(rig.engine.has_drained(Time::from_nanos(rig.now)));
    let first = rig.counts("b").sent_packets as u32;
    let flushed = rig.engine.flush(Time::from_nanos(rig.now));
    assert!(flushed.iter().map(|frame| label(&frame.bytes).1).eq(first..1500));
}

#[test]
fn packets_with_no_link_header_are_classified() {
    let mut rig = Rig::new(TWO);
    rig.engine.set_interface(Time::ZERO, LinkType::RawIp, 1420);
    rig.offer(&[&[0; VIRTIO_HEADER][..], &udp_packet(6, [9, 2], &[0; 52])].concat());
    assert_eq!(rig.counts("b").queued_bytes, 100);
}
