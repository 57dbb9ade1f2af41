//! Replays in which the TCP connections of a capture react.

use serde_json::Value;

use crate::sandbox::{Run, Sandbox};
use crate::tcp_capture::{ACK, HEADERS, MSS, SEGMENT, SYN, Segment, pcap};

/// So fast that a transfer takes only its round trips.
const FAST: &str = "link.rate = '100Gbit'\n[[class]]\nname = 'default'\n";

const SLOW: &str = "link.rate = '10Mbit'\n[[class]]\nname = 'default'\nbuffer = '40kB'\n";

const DATA: Segment = Segment { payload: MSS, sequence: 1, acknowledgement: 1, ..SEGMENT };

fn sim(policy: &str, segments: &[Segment], flags: &str) -> Run {
    Sandbox::new(policy)
        .write("t", pcap(segments))
        .run(format!("sim p.toml --trace t --json {flags}").trim_end())
}

fn first_class(run: &Run) -> Value {
    run.json()["classes"][0].clone()
}

#[track_caller]
fn assert_within(value: &Value, low: f64, high: f64) {
    assert!((low..=high).contains(&value.as_f64().unwrap()), "{value} is not from {low} to {high}");
}

/// A handshake as a router sees it, `server_ms` from the server and `client_ms` from the client.
fn handshake(server_ms: f64, client_ms: f64) -> Vec<Segment> {
    vec![
        Segment { up: true, flags: SYN, ..SEGMENT },
        Segment { ms: server_ms, flags: SYN | ACK, acknowledgement: 1, ..SEGMENT },
        Segment { ms: server_ms + client_ms, up: true, sequence: 1, acknowledgement: 1, ..SEGMENT },
    ]
}

/// The milliseconds that eleven segments take at 2 s, after these packets. The initial window lets ten go, so that
/// is one round trip.
fn round_trip_after(packets: &[Segment], flags: &str) -> (f64, String) {
    let data = Segment { ms: 2000.0, sequence: 1001, ..DATA }.repeated(11, 0.0);
    let run = sim(FAST, &[packets, &data].concat(), &format!("--tcp cubic {flags}"));
    ((first_class(&run)["transfers"]["max_s"].as_f64().unwrap() * 1e3).round(), run.err)
}

#[test]
fn a_plain_replay_of_a_fast_download_loses_most_and_warns_and_a_sender_that_reacts_loses_little() {
    // 12 MB at 30 Mbit/s.
    let packets = [handshake(15.0, 5.0), Segment { ms: 40.0, ..DATA }.repeated(8000, 0.4)].concat();
    let plain = sim(SLOW, &packets, "");
    assert_within(&first_class(&plain)["loss"], 0.6, 0.7);
    assert!(plain.err.contains("--tcp cubic") && plain.err.contains("`default`"), "{}", plain.err);
    assert_eq!((&first_class(&plain)["transfers"], &plain.json()["tcp"]), (&Value::Null, &Value::Null));

    for name in ["cubic", "reno"] {
        let run = sim(SLOW, &packets, &format!("--tcp {name}"));
        let class = first_class(&run);
        assert_eq!((run.err.as_str(), &run.json()["tcp"]), ("", &name.into()));
        assert_within(&class["loss"], 0.0005, 0.02);
        assert_within(&class["throughput_bps"], 9.5e6, 10e6);
        assert_eq!(class["sent_bytes"], 8000 * 1514 + 3 * HEADERS);
        assert_within(&class["transfers"]["max_s"], 8000.0 * 1514.0 * 8.0 / 10e6, 10.0);
        assert_within(&class["transfers"]["captured_max_s"], 3.199, 3.2);
    }
}

#[test]
fn a_plain_replay_that_drops_little_tcp_does_not_warn() {
    let packets =
        [DATA.repeated(40, 0.0), Segment { ms: 100.0, port: 1, ..DATA }.repeated(2000, 2.0)].concat();
    let run = sim(SLOW, &packets, "");
    assert_within(&first_class(&run)["dropped_packets"], 10.0, 20.0);
    assert_eq!(run.err, "");
}

#[test]
fn the_round_trip_comes_from_the_handshake_wherever_it_was_captured() {
    for (server_ms, client_ms) in [(0.0, 30.0), (12.0, 18.0), (30.0, 0.0)] {
        assert_eq!(round_trip_after(&handshake(server_ms, client_ms), ""), (30.0, String::new()));
    }
}

#[test]
fn one_direction_shows_it_by_the_wait_after_the_syn() {
    let syn = Segment { flags: SYN | ACK, ..SEGMENT };
    let answer = Segment { ms: 25.0, sequence: 1, ..SEGMENT };
    assert_eq!(round_trip_after(&[syn, answer], "").0, 25.0);
    let repeated = [syn, Segment { ms: 1000.0, ..syn }, Segment { ms: 1025.0, ..answer }];
    assert_eq!(round_trip_after(&repeated, "").0, 25.0);
    // Two seconds of silence are a connection that was opened ahead of need.
    assert_eq!(round_trip_after(&[syn], "").0, 40.0);
}

#[test]
fn without_a_handshake_time_stamps_show_it() {
    let server = |ms, value, echo| Segment { ms, sequence: 1001, timestamps: Some([value, echo]), ..SEGMENT };
    let client = |ms, value, echo| Segment { up: true, ..server(ms, value, echo) };
    let packets = [
        server(0.0, 7, 0),
        client(1.0, 90, 6),
        server(10.0, 8, 90),
        client(13.0, 91, 8),
        server(70.0, 9, 91),
    ];
    assert_eq!(round_trip_after(&packets, ""), (60.0, String::new()));
}

#[test]
fn one_that_is_not_shown_is_that_of_the_same_hosts_or_else_the_flags_with_a_warning() {
    let on =
        |host| handshake(10.0, 7.0).into_iter().map(|it| Segment { host, port: 9, ..it }).collect::<Vec<_>>();
    let (time, warning) = round_trip_after(&on(1), "--rtt 90ms");
    assert_eq!(time, 17.0);
    assert!(warning.contains("--rtt: it has no effect"), "{warning}");
    let (time, warning) = round_trip_after(&on(2), "--rtt 90ms");
    assert_eq!(time, 90.0);
    assert!(warning.contains("1 of its 1 TCP sender") && warning.contains("--rtt"), "{warning}");
}

#[test]
fn each_byte_is_sent_once_however_the_capture_has_it() {
    let start = u32::MAX - 3 * MSS;
    let nth = |ms: f64, index: u32| Segment { ms, sequence: start.wrapping_add(index * MSS), ..DATA };
    let packets = [
        // The third was lost before the capture and the second after it, and then both come again as one.
        vec![nth(0.0, 0), nth(1.0, 1), nth(2.0, 3), nth(3.0, 4), Segment { payload: 2 * MSS, ..nth(4.0, 1) }],
        // A copy from another interface, a keep-alive, and the client's acknowledgements.
        vec![nth(5.0, 4), Segment { payload: 1, ..nth(9000.0, 4) }],
        Segment { ms: 6.0, up: true, ..SEGMENT }.repeated(5, 1.0),
    ];
    let class = first_class(&sim(FAST, &packets.concat(), "--tcp reno"));
    assert_eq!((&class["offered_bytes"], &class["transfers"]["count"]), (&(5 * 1514).into(), &1.into()));
}

#[test]
fn ports_that_are_used_again_are_a_new_connection() {
    let connection = |ms: f64, sequence: u32| {
        let data = Segment { ms: ms + 5.0, sequence: sequence + 1, ..DATA }.repeated(4, 0.0);
        [vec![Segment { ms, flags: SYN | ACK, sequence, ..SEGMENT }], data].concat()
    };
    let class =
        first_class(&sim(FAST, &[connection(0.0, 9000), connection(100.0, 1000)].concat(), "--tcp cubic"));
    assert_eq!((&class["offered_packets"], &class["transfers"]["count"]), (&10.into(), &2.into()));
}

#[test]
fn no_byte_is_sent_before_the_capture_has_it_and_a_pause_begins_a_transfer_with_a_small_window() {
    let burst = |index: u32| {
        Segment { ms: 5000.0 * f64::from(index), sequence: index * 70 * MSS, ..DATA }.repeated(70, 0.0)
    };
    let run = sim(FAST, &[burst(0), burst(1), burst(2)].concat(), "--tcp reno --rtt 50ms");
    let transfers = &first_class(&run)["transfers"];
    assert_eq!(transfers["count"], 3);
    // Ten, twenty and forty segments.
    assert_within(&transfers["mean_s"], 0.1, 0.101);

    let paced = sim(FAST, &DATA.repeated(100, 20.0), "--tcp cubic");
    assert_within(&first_class(&paced)["transfers"]["max_s"], 1.98, 1.9801);
}

#[test]
fn cubic_probes_for_a_lost_tail_where_reno_waits_for_a_time_out() {
    let policy = "link.rate = '1Gbit'\n[[class]]\nname = 'default'\nbuffer = '7 packets'\n";
    let time = |name: &str| {
        let run = sim(policy, &DATA.repeated(10, 0.0), &format!("--rtt 10ms --tcp {name}"));
        first_class(&run)["transfers"]["max_s"].clone()
    };
    assert_within(&time("cubic"), 0.03, 0.05);
    assert_within(&time("reno"), 0.21, 0.25);
}

#[test]
fn a_sender_whose_packets_are_marked_slows_down_without_loss() {
    let policy = "link.rate = '10Mbit'\n[[class]]\nname = 'default'\nqueue = 'fq-codel'\n";
    let class = first_class(&sim(
        policy,
        &Segment { ecn: true, ..DATA }.repeated(8000, 0.4),
        "--tcp cubic --rtt 10ms",
    ));
    assert_eq!(class["dropped_packets"], 0);
    assert_within(&class["marked_packets"], 10.0, 400.0);
    assert_within(&class["p50_delay_s"], 0.0, 0.015);
}

#[test]
fn a_sender_that_never_gets_through_gives_up() {
    let policy = "link.rate = '1Gbit'\n[[class]]\nname = 'default'\nbuffer = '500B'\n";
    let transfers = &first_class(&sim(policy, &DATA.repeated(100, 0.0), "--tcp cubic"))["transfers"];
    assert_eq!(
        (&transfers["count"], &transfers["failed"], &transfers["max_s"]),
        (&1.into(), &1.into(), &Value::Null)
    );
}

#[test]
fn thousands_of_connections_at_once_all_end_and_share_a_class_per_host() {
    let policy = "link.rate = '100Mbit'\n[[class]]\nname = 'default'\nper = 'dst'\nbuffer = '30kB'\n";
    let connection = |port: u16| Segment { port, host: 1 + (port % 200) as u8, ..DATA }.repeated(10, 0.01);
    let run = sim(policy, &(1000..5000).flat_map(connection).collect::<Vec<_>>(), "--tcp cubic");
    let class = first_class(&run);
    assert_eq!((&class["transfers"]["count"], &class["transfers"]["failed"]), (&4000.into(), &0.into()));
    assert_eq!(class["sent_packets"], 40_000);
    assert_within(&class["dropped_packets"], 30_000.0, 80_000.0);
}

#[test]
fn compare_gives_each_discipline_what_sim_does_and_tables_and_pages_show_the_transfers() {
    let policy = format!("{SLOW}[[class]]\nname = 'web'\nweight = 9\nmatch = [{{ dst_port = 80 }}]\n");
    let packets =
        [DATA.repeated(2000, 0.4), Segment { ms: 300.0, port: 80, ..DATA }.repeated(200, 0.4)].concat();
    let sandbox = Sandbox::new(&policy);
    sandbox.write("t", pcap(&packets));
    let both =
        sandbox.run("compare p.toml --trace - --tcp cubic --discipline wf2q-m+,fifo --json < t").json();
    let fifo = sandbox.run("sim p.toml --trace t --tcp cubic --discipline fifo --json").json();
    assert_eq!(both["disciplines"][1]["classes"], fifo["classes"]);
    let web_time = |report: &Value| report["classes"][1]["transfers"]["max_s"].as_f64().unwrap();
    assert!(web_time(&both["disciplines"][0]) < 0.8 * web_time(&fifo), "{both}");

    let text = sandbox.run("sim p.toml --trace t --tcp cubic --report r.html").ok().out;
    for shown in [text, sandbox.read("r.html")] {
        assert!(shown.contains("in the capture: p50") && shown.contains("with cubic senders"), "{shown}");
    }
}

#[test]
fn flags_that_cannot_be_followed_are_refused() {
    let sandbox = Sandbox::new(SLOW);
    sandbox.write("t", pcap(&[DATA])).write("t.csv", "0,default,100\n");
    sandbox.run("sim p.toml --trace t --tcp bbr").refused(&["--tcp", "bbr", "cubic"]);
    sandbox.run("sim p.toml --trace t --tcp cubic --rtt 2h").refused(&["--rtt"]);
    sandbox.run("sim p.toml --trace t.csv --tcp cubic").refused(&["--tcp", "not a capture"]);
    sandbox.run("compare p.toml --trace t.csv --split-gso").refused(&["--split-gso", "not a capture"]);
    sandbox.write("list.csv", "Time,Source,Destination,Length\n0,10.0.0.1,10.0.0.2,100\n");
    sandbox.run("sim p.toml --trace list.csv").ok();
    sandbox.run("sim p.toml --trace list.csv --tcp cubic").refused(&["--tcp", "not a capture"]);
    let no_data = sandbox.write("t", pcap(&[SEGMENT])).run("sim p.toml --trace t --tcp cubic").ok();
    assert!(no_data.err.contains("no TCP data"), "{}", no_data.err);
}
