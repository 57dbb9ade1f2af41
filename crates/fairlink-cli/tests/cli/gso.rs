//! Captures from a host with offloads on, whose packets are far larger than the MTU.

use crate::sandbox::{Run, Sandbox};
use crate::tcp_capture::{ACK, HEADERS, MSS, SEGMENT, SYN, Segment, pcap};

const CAPPED: &str = "link.rate = '100Mbit'\n[[class]]\nname = 'default'\nmax = '10Mbit'\n";

fn sim(policy: &str, segments: &[Segment], flags: &str) -> Run {
    Sandbox::new(policy)
        .write("t", pcap(segments))
        .run(format!("sim p.toml --trace t --json {flags}").trim_end())
}

/// The packets and the bytes that the first class was offered.
fn offered(run: &Run) -> [u32; 2] {
    ["offered_packets", "offered_bytes"].map(|key| run.column(key)[0] as u32)
}

#[test]
fn left_whole_they_take_a_class_over_its_cap_with_a_warning_and_cut_they_do_not() {
    let packets = Segment { payload: 44 * MSS, ..SEGMENT }.repeated(3, 0.1);
    let whole = sim(CAPPED, &packets, "");
    assert!(whole.column("throughput_bps")[0] > 12e6);
    assert!(whole.err.contains("3 packets") && whole.err.contains("--split-gso"), "{}", whole.err);

    for flags in ["--split-gso", "--tcp cubic --rtt 1ms"] {
        let cut = sim(CAPPED, &packets, flags);
        assert_eq!(offered(&cut), [3 * 44, 3 * 44 * 1514]);
        assert!((9.9e6..10.2e6).contains(&cut.column("throughput_bps")[0]), "{}", cut.out);
        assert_eq!(cut.json()["audit"]["max_packet"], 1514);
        assert!(!cut.err.contains("GSO") && !cut.err.contains("max_packet"), "{}", cut.err);
    }
}

#[test]
fn each_segment_is_charged_its_headers_and_the_overhead_and_length_matches_it() {
    let policy =
        "link = { rate = '1Gbit', overhead = 24 }\n[[class]]\nname = 'a'\nmatch = [{ length = 1500 }]\n";
    let big_tcp = [Segment { payload: 100 * MSS + 7, ..SEGMENT }];
    assert_eq!(offered(&sim(policy, &big_tcp, "--split-gso")), [101, 100 * MSS + 7 + 101 * (HEADERS + 24)]);
    assert_eq!(sim(policy, &big_tcp, "").json()["unmatched_packets"], 1);
    let other_length = policy.replace("1500", "1400");
    assert_eq!(sim(&other_length, &big_tcp, "--split-gso").json()["unmatched_packets"], 101);
}

#[test]
fn segments_are_as_large_as_the_handshake_and_the_link_allow() {
    let with_mss = |policy: &str, client, server| {
        let packets = [
            Segment { up: true, flags: SYN, mss: Some(client), ..SEGMENT },
            Segment { ms: 1.0, flags: SYN | ACK, mss: Some(server), ..SEGMENT },
            Segment { ms: 2.0, sequence: 1, payload: 60_000, timestamps: Some([1, 1]), ..SEGMENT },
        ];
        offered(&sim(policy, &packets, "--split-gso"))[0] - 2
    };
    // The time stamps take 12 bytes of each.
    assert_eq!(with_mss(CAPPED, 1212, 1460), 50);
    assert_eq!(with_mss(CAPPED, 1460, 1012), 60);
    assert_eq!(with_mss(CAPPED, 8960, 8960), 42);
    assert_eq!(with_mss(&format!("link.max_packet = 9014\n{CAPPED}"), 8960, 8960), 7);
    assert_eq!(with_mss(CAPPED, 0, 0), 1250);
}

#[test]
fn full_frames_are_left_alone_even_under_a_small_max_packet() {
    let packets = Segment { payload: MSS, ..SEGMENT }.repeated(5, 1.0);
    assert_eq!(sim(CAPPED, &packets, "").ok().err, "");
    assert_eq!(
        offered(&sim(&format!("link.max_packet = 600\n{CAPPED}"), &packets, "--split-gso")),
        [5, 5 * 1514]
    );
}

#[test]
fn udp_is_cut_too() {
    // The same bytes under UDP's protocol number have a header of 8, and so 12 more of payload.
    let mut capture = pcap(&[Segment { payload: 10 * 1472 - 12, ..SEGMENT }]);
    capture[24 + 16 + 14 + 9] = 17;
    for flags in ["--split-gso", "--tcp cubic"] {
        let run =
            Sandbox::new(CAPPED).write("t", &capture).run(&format!("sim p.toml --trace t --json {flags}"));
        assert_eq!(offered(&run), [10, 10 * 1514]);
    }
}
