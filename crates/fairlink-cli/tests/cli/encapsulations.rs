//! IP behind other headers, fragments, and frames whose IP cannot be reached.

use crate::capture_files::{POLICY, field_case, offered, pcap};
use crate::sandbox::Sandbox;

const ADDRESSES: [u8; 12] = [2; 12];
const LABEL: &[u8] = &[0, 1, 0, 64];
const LAST_LABEL: &[u8] = &[0, 1, 1, 64];
const MPLS: &[u8] = &[0x88, 0x47];
const TAG: &[u8] = &[0x81, 0, 0, 5];
const PPPOE: &[u8] = &[0x88, 0x64, 0x11, 0, 0, 1, 0, 99];
const SNAP: &[u8] = &[0xaa, 0xaa, 3, 0, 0, 0];

/// To the customer. `fragment` is the flags and the offset.
fn ipv4(id: u16, fragment: u16, port: u16) -> Vec<u8> {
    let words = [0x4500, 100, id, fragment, 0x4011, 0, 0x0a00, 1, 0xc000, 0x0207, 9, port];
    [words.map(u16::to_be_bytes).concat(), vec![0; 76]].concat()
}

/// To the customer, with a fragment header and then destination options. `fragment` is the offset and the flag.
fn ipv6(id: u16, fragment: u16, port: u16) -> Vec<u8> {
    let header = [0x6000, 0, 60, 0x2c40, 0x2001, 0xdb8, 0, 0, 0, 0, 0, 1, 0x2001, 0xdb8, 7, 0, 0, 0, 0, 1];
    let options = if fragment >> 3 == 0 { [0x1100, 0x0104, 0, 0] } else { [0xffff; 4] };
    let words = [&header[..], &[0x3c00, fragment, 0, id], &options, &[9, port], &[0; 20]].concat();
    words.into_iter().flat_map(u16::to_be_bytes).collect()
}

/// An IPv4 packet to the customer, behind Ethernet's addresses and these headers.
fn in_ethernet(headers: &[&[u8]]) -> Vec<u8> {
    [&ADDRESSES[..], &headers.concat(), &ipv4(0, 0, 9)].concat()
}

#[test]
fn the_field_cases_give_their_counts() {
    for (name, packets) in [("mpls-and-snap.pcap", 4.0), ("ppp.pcap", 3.0)] {
        assert_eq!(offered(POLICY, &field_case(name)), (vec![packets, 0.0], String::new()), "{name}");
    }
    let policy = String::from_utf8(field_case("fragments.toml")).unwrap();
    assert_eq!(offered(&policy, &field_case("fragments.pcap")).0, [3.0, 0.0]);
}

#[test]
fn ip_is_found_in_any_nesting_in_ethernet() {
    for (kind, ppp, packet) in [([8, 0], 0x21, ipv4(0, 0, 9)), ([0x86, 0xdd], 0x57, ipv6(0, 0, 9))] {
        let pbb = [&[0x88, 0xa8, 0, 1, 0x88, 0xe7, 0, 0, 0, 1][..], &ADDRESSES].concat();
        let nestings: [&[&[u8]]; 14] = [
            &[MPLS, LAST_LABEL],
            &[TAG, TAG, MPLS, &LABEL.repeat(40), LAST_LABEL],
            &[PPPOE, &[2, 0x81], LABEL, LAST_LABEL],
            &[PPPOE, &[ppp]],
            // Pseudowires, with a control word, and without one before addresses that look like other things.
            &[MPLS, LAST_LABEL, &[0, 0, 0, 7], &ADDRESSES, &kind],
            &[MPLS, LAST_LABEL, &[0; 12], &kind],
            &[MPLS, LAST_LABEL, &[0x45; 12], &kind],
            &[MPLS, LAST_LABEL, &[0x60; 12], TAG, PPPOE, &[0, ppp]],
            &[&[0, 108], SNAP, &kind],
            &[TAG, &[0, 116], SNAP, TAG, MPLS, LAST_LABEL],
            &[&[0x88, 0x70], SNAP, &kind],
            &[&pbb, &kind],
            &[&pbb, TAG, PPPOE, &[0, ppp]],
            &[MPLS, LAST_LABEL, &[0; 4], &ADDRESSES, &pbb, &[0, 108], SNAP, &kind],
        ];
        let frames = nestings.map(|headers| [&ADDRESSES[..], &headers.concat(), &packet].concat());
        assert_eq!(offered(POLICY, &pcap(1, &frames)), (vec![14.0, 0.0], String::new()));
    }
}

#[test]
fn ip_is_found_under_each_link_type() {
    let links: [(u32, &[&[u8]]); 20] = [
        (9, &[&[0xff, 3, 0, 0x21]]),
        (9, &[&[0x21]]),
        (50, &[&[0xff, 3, 2, 0x81], LAST_LABEL]),
        (50, &[&[0x0f, 0, 8, 0]]),
        (51, &[&PPPOE[2..], &[0, 0x21]]),
        (104, &[&[0x8f, 0], MPLS, LAST_LABEL]),
        (166, &[&[1, 3, 0, 0x21]]),
        (204, &[&[1, 0xff, 3, 0, 0x21]]),
        (204, &[&[0, 0, 0x21]]),
        (205, &[&[1, 0x0f, 0, 8, 0]]),
        (107, &[&[0x18, 0x41, 3, 0xcc]]),
        (107, &[&[0x18, 0x41, 8, 0]]),
        (100, &[&[0xaa, 0xaa, 3, 0, 0x80, 0xc2, 0, 7, 0, 0], &ADDRESSES, &[8, 0]]),
        (10, &[&[0x50], &ADDRESSES, SNAP, &[8, 0]]),
        (109, &[&[0; 12]]),
        (113, &[&[0; 14], &[0, 4], SNAP, &[8, 0]]),
        (117, &[&[61], &[0; 63]]),
        (219, &[LAST_LABEL]),
        // NFLOG's attributes in either byte order, with a prefix that needs padding.
        (239, &[&[2, 0, 0, 0], &[8, 0, 1, 0, 8, 0, 1, 0], &[5, 0, 10, 0, 0, 0, 0, 0], &[104, 0, 9, 0]]),
        (239, &[&[7, 0, 0, 0], &[0, 8, 0, 1, 8, 0, 1, 0], &[0, 104, 0, 9]]),
    ];
    for (link, headers) in links {
        let capture = pcap(link, &[[headers.concat(), ipv4(0, 0, 9)].concat()]);
        assert_eq!(offered(POLICY, &capture), (vec![1.0, 0.0], String::new()), "{link}: {headers:?}");
    }
}

#[test]
fn frames_that_may_hide_ip_are_counted_and_others_are_not() {
    let plain: [&[&[u8]]; 6] = [
        &[&[8, 6]],
        &[TAG, &[0x88, 0xcc]],
        &[&[0, 38, 0x42, 0x42, 3]],
        &[&[0, 99, 0xaa, 0xaa, 3, 0, 0, 0x0c, 0x20, 0]],
        &[PPPOE, &[0xc0, 0x21]],
        &[MPLS, LAST_LABEL, &[0; 4], &ADDRESSES, &[8, 6]],
    ];
    // MACsec, compressed PPP, an unknown pseudowire, a wrong version of IP, and an unknown EtherType.
    let hiding: [&[&[u8]]; 5] = [
        &[&[0x88, 0xe5]],
        &[PPPOE, &[0, 0xfd]],
        &[MPLS, LAST_LABEL, &[0xee; 20]],
        &[&[8, 0, 0x55]],
        &[&[0x12, 0x34]],
    ];
    let mut frames = plain.map(in_ethernet).to_vec();
    assert_eq!(offered(POLICY, &pcap(1, &frames)), (vec![0.0, 6.0], String::new()));

    frames.extend(hiding.map(in_ethernet));
    frames.push([&ADDRESSES[..], MPLS, LABEL].concat());
    let run = Sandbox::new(POLICY).write("t", pcap(1, &frames)).run("sim p.toml --trace t --json");
    assert_eq!(run.json()["unparsed_packets"], 6);
    assert!(run.err.contains("in 6 packets") && run.err.contains("the first is packet 7"), "{}", run.err);
}

#[test]
fn later_fragments_follow_their_own_first_until_it_is_forgotten() {
    let policy =
        "link.rate = '8Gbit'\nclass = [{ name = 'vpn', match = [{ proto = 'udp', dst_port = 4500 }] }]";
    let four =
        [ipv4(1, 0x2000, 4500), ipv4(2, 0x2000, 80), ipv4(1, 0x2010, 0), ipv4(2, 16, 4500), ipv4(1, 32, 0)];
    let six = [ipv6(1, 1, 4500), ipv6(2, 1, 80), ipv6(1, 0x81, 0), ipv6(2, 0x80, 4500), ipv6(1, 0x100, 0)];
    for frames in [four, six] {
        let capture = pcap(101, &frames);
        assert_eq!(offered(policy, &capture).0, [3.0, 2.0]);
        let report = Sandbox::new("").write("t", capture).run("fit t --by flow --rate 1Mbit --json").json();
        assert_eq!(report["flows"].as_array().unwrap().len(), 2, "{report}");
    }

    for (others, followed) in [(4095, 2.0), (8192, 1.0)] {
        let mut frames = vec![ipv4(0, 0x2000, 4500)];
        frames.extend((1..=others).map(|id| ipv4(id, 0x2000, 80)));
        frames.push(ipv4(0, 16, 0));
        assert_eq!(offered(policy, &pcap(101, &frames)).0[0], followed);
    }
}
