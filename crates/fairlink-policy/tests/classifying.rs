//! Which leaf a packet goes to, and what is read from its headers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fairlink_policy::{Classifier, ControlProtocol, FlowKey, Fragment, Headers, LinkType, Policy};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

/// Each class is a name and the rest of its table.
fn policy<N: AsRef<str>, R: AsRef<str>>(classes: impl IntoIterator<Item = (N, R)>) -> Policy {
    let tables = classes
        .into_iter()
        .map(|(name, rest)| format!("[[class]]\nname = '{}'\n{}\n", name.as_ref(), rest.as_ref()));
    Policy::parse("p.toml", &format!("[link]\nrate = '1Gbit'\n{}", tables.collect::<String>())).unwrap()
}

fn udp(dst: &str, port: u16) -> Headers {
    Headers {
        dst: dst.parse().ok(),
        proto: Some(17),
        src_port: Some(1),
        dst_port: Some(port),
        ..Headers::default()
    }
}

fn names<const N: usize>(policy: &Policy, packets: [Headers; N]) -> [&str; N] {
    let mut classifier = Classifier::new(policy);
    packets.map(|packet| classifier.classify(&packet).map_or("", |class| &policy.classes[class].name))
}

#[test]
fn an_entry_needs_all_its_keys_and_a_class_any_entry() {
    let policy = policy([
        (
            "a",
            "match = [{ proto = 'udp', dst_port = [53, '1000-2000'], dst = '10.0.0.0/8' }, { dscp = 'ef' }]",
        ),
        ("b", "match = [{ dst = '::/0' }, { vlan = '7..9', src = ['1.2.3.4', '1.2.0.0/16'] }]"),
    ]);
    let tagged = Headers { vlan: Some(9), src: "1.2.200.1".parse().ok(), ..Headers::default() };
    let hits = [
        udp("10.9.9.9", 53),
        udp("10.0.0.1", 2000),
        Headers { dscp: Some(46), ..tagged },
        udp("2001:db8::1", 1),
        tagged,
    ];
    assert_eq!(names(&policy, hits), ["a", "a", "a", "b", "b"]);
    let tcp = Headers { proto: Some(6), ..udp("10.0.0.1", 53) };
    let misses = [
        udp("11.0.0.0", 53),
        udp("10.0.0.1", 2001),
        tcp,
        Headers { vlan: Some(10), ..tagged },
        Headers::default(),
    ];
    assert_eq!(names(&policy, misses), [""; 5]);
}

#[test]
fn the_first_leaf_in_the_file_wins_unless_an_order_says_otherwise() {
    let policy = policy([
        ("wide", "match = [{ dst = '10.0.0.0/8' }]"),
        ("narrow", "match = [{ dst = '10.1.0.0/16' }, { dst_port = 1, order = 20 }]"),
        ("urgent", "match = [{ dst = '10.2.0.0/16', order = 10 }]"),
    ]);
    assert_eq!(
        names(&policy, [udp("10.1.0.1", 9), udp("10.1.0.1", 1), udp("10.2.0.1", 1)]),
        ["wide", "narrow", "urgent"]
    );
}

#[test]
fn a_leaf_needs_its_ancestors_rules_and_one_with_none_takes_what_they_leave() {
    let policy = policy([
        ("site", "match = [{ dst = '10.0.1.0/24' }]"),
        ("rest", "parent = 'site'"),
        ("group", "parent = 'site'"),
        ("dns", "parent = 'group'\nmatch = [{ dst_port = 53 }]"),
        ("any", "match = [{ dst = '10.0.0.0/8' }]"),
        ("unreachable", ""),
    ]);
    let packets = [udp("10.0.1.5", 53), udp("10.0.1.5", 80), udp("10.0.2.5", 53), udp("11.0.0.0", 53)];
    assert_eq!(names(&policy, packets), ["dns", "rest", "any", ""]);
}

#[test]
fn the_index_agrees_with_a_scan() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut below = |limit: u32| random.next_u32() % limit;
    for _ in 0..20 {
        let rules: Vec<_> = (0..200)
            .map(|_| (below(64) << 26, below(7), below(300) as u16, below(40) as u16, below(3)))
            .collect();
        let policy = policy(rules.iter().enumerate().map(|(class, &(address, length, low, span, keys))| {
            let (dst, ports) = (
                format!("dst = '{}/{length}'", Ipv4Addr::from(address)),
                format!("dst_port = '{low}-{}'", low + span),
            );
            let keys = if keys == 0 && length > 4 { dst } else { format!("{dst}, {ports}") };
            (class.to_string(), format!("match = [{{ {keys} }}]"))
        }));
        let mut classifier = Classifier::new(&policy);
        for _ in 0..500 {
            let (dst, port) = (below(u32::MAX), below(400) as u16);
            let expected = rules.iter().position(|&(address, length, low, span, keys)| {
                (address ^ dst).leading_zeros() >= length
                    && ((keys == 0 && length > 4) || (low..=low + span).contains(&port))
            });
            assert_eq!(classifier.classify(&udp(&Ipv4Addr::from(dst).to_string(), port)), expected);
        }
    }
}

#[test]
fn a_hundred_thousand_prefixes_are_not_scanned() {
    let address = |host: u32| match host % 2 {
        0 => (IpAddr::from(Ipv4Addr::from(0x0a00_0000 + host * 4)), 30),
        _ => (IpAddr::from(Ipv6Addr::from(0x2001_0db8 << 96 | u128::from(host) << 72)), 56),
    };
    let prefix = |host| format!("'{}/{}'", address(host).0, address(host).1);
    let rule = |host| format!("match = [{{ proto = 'udp', src_port = 1, dst = {} }}]", prefix(host));
    let on_leaves = policy((0..100_000).map(|host| (host.to_string(), rule(host))));
    let on_parents = policy((0..100_000).flat_map(|host| {
        [
            (format!("p{host}"), rule(host)),
            (host.to_string(), format!("parent = 'p{host}'\nmatch = [{{ dst_port = 53 }}]")),
        ]
    }));
    let in_one_list = policy([(
        "all",
        format!("match = [{{ dst = [{}] }}]", (0..100_000).map(prefix).collect::<Vec<_>>().join(",")),
    )]);

    for (policy, by_host) in [(on_leaves, true), (on_parents, true), (in_one_list, false)] {
        let mut classifier = Classifier::new(&policy);
        for host in (0..100_000).step_by(99) {
            let class = classifier.classify(&udp(&address(host).0.to_string(), 53)).unwrap();
            assert_eq!(policy.classes[class].name, if by_host { host.to_string() } else { "all".to_owned() });
        }
        assert!(classifier.rules_tried() <= 2 * 1011, "{}", classifier.rules_tried());
    }
}

const PORTS: [u8; 4] = [0x04, 0xd2, 0x00, 0x35];

/// UDP from port 1234 to 53 with DSCP 46, with IP options, cut off after the ports.
fn ipv4(fragment: [u8; 2]) -> Vec<u8> {
    [
        &[0x46, 46 << 2, 0x05, 0xdc, 0, 0][..],
        &fragment,
        &[64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 1, 1, 1, 0],
        &PORTS,
    ]
    .concat()
}

/// An IPv6 packet with a hop-by-hop and a fragment header.
fn ipv6(fragment: [u8; 2]) -> Vec<u8> {
    let addresses = [Ipv6Addr::from(1).octets(), Ipv6Addr::from(2).octets()].concat();
    [
        &[0x6b, 0x80, 0, 0, 0x05, 0xb4, 0, 64][..],
        &addresses,
        &[44, 0, 1, 4, 0, 0, 0, 0, 17, 0],
        &fragment,
        &[0; 4],
        &PORTS,
    ]
    .concat()
}

#[test]
fn every_framing_gives_the_same_fields_from_a_short_snap() {
    let versions = [
        (ipv4([0x20, 0]), [0x08, 0x00], 0x21, ["10.0.0.1", "10.0.0.2"]),
        (ipv6([0, 1]), [0x86, 0xdd], 0x57, ["::1", "::2"]),
    ];
    for (packet, kind, ppp, [src, dst]) in versions {
        let pppoe = [0x11, 0, 0, 1, 0x05, 0xde, 0, ppp];
        let framings: [(LinkType, Vec<u8>, Option<u16>); 9] = [
            (LinkType::RawIp, vec![], None),
            (LinkType::Loopback, vec![2, 0, 0, 0], None),
            (LinkType::Ethernet, [&[0; 12][..], &kind].concat(), None),
            (
                LinkType::Ethernet,
                [&[0; 12][..], &[0x88, 0xa8, 0xe0, 30, 0x81, 0, 0, 40], &kind].concat(),
                Some(30),
            ),
            (LinkType::Ethernet, [&[0; 12][..], &[0x88, 0x64], &pppoe].concat(), None),
            (LinkType::Ethernet, [&[0; 12][..], &[0x81, 0, 0, 7, 0x88, 0x64], &pppoe].concat(), Some(7)),
            (LinkType::Pppoe, pppoe.to_vec(), None),
            (LinkType::Cooked, [&[0; 14][..], &kind].concat(), None),
            (LinkType::CookedV2, [&kind[..], &[0; 18]].concat(), None),
        ];
        for (link_type, header, vlan) in framings {
            let frame = [header, packet.clone()].concat();
            let expected =
                Headers { vlan, src: src.parse().ok(), dscp: Some(46), src_port: Some(1234), ..udp(dst, 53) };
            assert_eq!(
                Headers::parse(link_type, &frame),
                Headers {
                    fragment: true,
                    which_fragment: Some(Fragment { id: 0, is_first: true }),
                    length: Some(1500),
                    ..expected
                },
                "{link_type:?}"
            );
            assert!((0..frame.len()).all(|cut| Headers::parse(link_type, &frame[..cut]).dst_port.is_none()));
        }
    }
}

#[test]
fn a_later_fragment_has_no_ports() {
    for packet in [ipv4([0, 185]), ipv6([0x05, 0xa8])] {
        let headers = Headers::parse(LinkType::RawIp, &packet);
        assert_eq!((headers.proto, headers.src_port, headers.dst_port), (Some(17), None, None));
    }
}

/// Segmentation offload leaves it so in a capture.
#[test]
fn a_total_length_of_zero_hides_nothing() {
    let (mut four, mut six) = (ipv4([0, 0]), ipv6([0, 0]));
    four[2..4].fill(0);
    six[4..6].fill(0);
    for packet in [four, six] {
        assert_eq!(Headers::parse(LinkType::RawIp, &packet).dst_port, Some(53));
        let present = packet.len() as u32;
        assert_eq!(Headers::parse(LinkType::RawIp, &packet).length, Some(present));
        assert_eq!(Headers::parse_snapped(LinkType::RawIp, &packet, 70_000).length, Some(present + 70_000));
    }
}

#[test]
fn the_ip_length_leaves_out_padding_and_counts_the_ipv6_header() {
    let mut padded = ipv4([0, 0]);
    padded[2..4].copy_from_slice(&32_u16.to_be_bytes());
    padded.resize(46, 0);
    assert_eq!(Headers::parse(LinkType::RawIp, &padded).length, Some(32));

    let mut largest = ipv6([0, 0]);
    largest[4..6].fill(0xff);
    assert_eq!(Headers::parse(LinkType::RawIp, &largest).length, Some(65_575));
}

#[test]
fn control_protocols_are_told_by_protocol_and_ports() {
    let cases = [
        (17, 68, 67, Some(ControlProtocol::Dhcp)),
        (17, 546, 547, Some(ControlProtocol::Dhcpv6)),
        (17, 520, 520, Some(ControlProtocol::Rip)),
        (17, 521, 521, Some(ControlProtocol::Rip)),
        (17, 49_152, 3784, Some(ControlProtocol::Bfd)),
        (17, 49_152, 3785, Some(ControlProtocol::Bfd)),
        (17, 49_152, 6784, Some(ControlProtocol::Bfd)),
        (17, 6696, 6696, Some(ControlProtocol::Babel)),
        (88, 0, 0, Some(ControlProtocol::Eigrp)),
        (89, 0, 0, Some(ControlProtocol::Ospf)),
        (103, 0, 0, Some(ControlProtocol::Pim)),
        (112, 0, 0, Some(ControlProtocol::Vrrp)),
        (17, 49_152, 67, None),
        (17, 68, 547, None),
        (17, 3784, 443, None),
        (6, 520, 520, None),
    ];
    for (proto, src_port, dst_port, expected) in cases {
        let packet = Headers { proto: Some(proto), src_port: Some(src_port), ..udp("10.0.0.1", dst_port) };
        assert_eq!(packet.control_protocol(), expected, "{packet:?}");
    }
}

#[test]
fn the_ecn_field_says_whether_a_packet_may_be_marked() {
    for bits in 0..4 {
        let (mut four, mut six) = (ipv4([0, 0]), ipv6([0, 0]));
        four[1] |= bits;
        six[1] |= bits << 4;
        assert_eq!(
            [four, six].map(|packet| Headers::parse(LinkType::RawIp, &packet).markable),
            [bits > 0; 2]
        );
    }
}

#[test]
fn a_flows_hash_goes_by_its_five_fields_and_the_secret() {
    let (key, one) =
        (FlowKey::new(1), Headers { src: "10.0.0.1".parse().ok(), src_port: Some(7), ..udp("10.0.0.2", 53) });
    let others = [
        Headers { src: "10.0.0.3".parse().ok(), ..one },
        Headers { dst: "10.0.0.3".parse().ok(), ..one },
        Headers { src_port: Some(8), ..one },
        Headers { dst_port: Some(54), ..one },
        Headers { proto: Some(6), ..one },
    ];
    assert!(
        others.iter().all(|other| key.of(other) != key.of(&one)) && FlowKey::new(2).of(&one) != key.of(&one)
    );
    assert_eq!(key.of(&Headers { dscp: Some(46), markable: true, ..one }), key.of(&one));

    let [first, later] = [[0x20, 0], [0, 185]].map(|offset| Headers::parse(LinkType::RawIp, &ipv4(offset)));
    assert_eq!(key.of(&first), key.of(&later));
}

#[test]
fn a_host_is_an_ipv4_address_or_an_ipv6_network_unless_told_otherwise() {
    let same = |keys: &str, a: &str, b: &str| {
        let text = format!("[link]\nrate = '1Mbit'\n[[class]]\nname = 'a'\n{keys}");
        let per_host = Policy::parse("p.toml", &text).unwrap().classes[0].per_host.unwrap();
        per_host.host_of(&udp(a, 1)) == per_host.host_of(&udp(b, 2))
    };
    let dst = "per = 'dst'";
    assert!(!same(dst, "10.0.0.1", "10.0.0.2") && same("per = 'src'", "10.0.0.1", "10.0.0.2"));
    assert!(same(dst, "2001:db8::1", "2001:db8::2") && !same(dst, "2001:db8::1", "2001:db8:0:1::1"));
    let wide = "per = 'dst'\nipv4_prefix = 24\nipv6_prefix = 56";
    assert!(same(wide, "10.0.0.1", "10.0.0.255") && !same(wide, "10.0.0.1", "10.0.1.1"));
    assert!(same(wide, "2001:db8::1", "2001:db8:0:ff::1") && !same(wide, "2001:db8::1", "2001:db8:0:100::1"));
}
