//! `status`, `top`, `which`, metrics, the control socket, and systemd.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use serde_json::Value;

use crate::net::{BINARY, Net, PLAIN, SERVER, assert_near, eventually, pause, sh};

const SITE: &str = r#"link.rate = '100Mbit'
[[class]]
name = 'site'
[[class]]
name = 'a "b" \'
parent = 'site'
min = '1Mbit'
max = '2Mbit'
buffer = '500 packets'
match = [{ proto = 'udp', dst_port = 1 }]
"#;

fn get(net: &Net, request: &str) -> String {
    let mut stream = net.router.run(|| TcpStream::connect("127.0.0.1:9750")).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn status_top_and_metrics_tell_of_the_same_traffic() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(SITE, "p.toml --dev out --metrics 127.0.0.1:9750");
    net.flow(SERVER, 1).send(0..800);
    pause(1200);
    let site = net.class("site");
    let leaf = net.class("a \"b\" \\");
    let count = |key: &str| leaf[key].as_u64().unwrap();
    assert!(
        (801..=803).contains(&(count("sent_packets") + count("dropped_packets") + count("queued_packets"))),
        "{leaf}"
    );
    assert_eq!(site["dropped_packets"], leaf["dropped_packets"], "{leaf}");
    assert!(leaf["max_delay_s"].as_f64() > Some(1.0), "{leaf}");
    assert_near(leaf["rate_bps"].as_f64().unwrap(), 2e6, 0.05);

    let table = net.printed("status");
    assert!(table.starts_with("out: shaping ("), "{table}");
    assert!(table.contains("  a \"b\" \\  1 Mbit/s  2 Mbit/s"), "{table}");
    let top = net.printed("top --count 2 --interval 100ms");
    assert_eq!(top.matches("█████████|█████████").count(), 2, "{top}");
    let updates = net.printed("top --json --count 2 --interval 100ms");
    assert!(
        updates
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()["device"] == "out")
            .eq([true; 2])
    );

    let metrics = get(&net, "GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n");
    let labels = r#"{device="out",direction="egress",class="a \"b\" \\",parent="site"}"#;
    for line in [
        format!("fairlink_class_dropped_packets_total{labels} {}.0\n", count("dropped_packets")),
        format!("fairlink_class_cap_bits_per_second{labels} 2000000.0\n"),
        "fairlink_shaping{device=\"out\"} 1.0\n".to_owned(),
    ] {
        assert!(metrics.starts_with("HTTP/1.1 200"), "{line} in {metrics}");
        assert!(metrics.contains(&line), "{line} in {metrics}");
    }
    assert!(get(&net, "GET / HTTP/1.1\r\n\r\n").contains(" 404 "));
    assert!(get(&net, "\0\r\n\r\n").contains(" 400 "));
}

#[test]
fn top_draws_on_a_terminal_and_puts_it_back() {
    let Some(net) = Net::new(&["script"]) else { return };
    let _shaper = net.shape(SITE, "p.toml --dev out");
    let mut top = net.spawn(
        &net.router,
        &format!("(sleep 0.7; printf b; sleep 0.2; printf q) | script -qec '{BINARY} top' /dev/null"),
    );
    assert_eq!(top.exit_code(), Some(0));
    let screen = top.said();
    let last_frame = screen.rsplit_once("out: shaping").unwrap().1;
    assert!(screen.contains("site"), "{screen:?}");
    assert!(!last_frame.contains("site"), "{screen:?}");
    assert!(screen.ends_with("\x1b[?1049l"), "{screen:?}");
}

#[test]
fn which_asks_the_policy_that_runs_and_not_its_file() {
    let Some(net) = Net::new(&[]) else { return };
    net.write("in.toml", PLAIN);
    let _shaper = net.shape(SITE, "p.toml --ingress in.toml --dev out");
    net.write("p.toml", PLAIN);
    let answer = net.printed("which --proto udp --dst-port 1");
    assert!(answer.contains("p.toml (egress): site > a \"b\" \\\n"), "{answer}");
    assert!(answer.contains("line 10 (dst_port, proto)"), "{answer}");
    assert!(answer.contains("in.toml (ingress): default\n"), "{answer}");
    assert!(net.printed("which --proto udp --src-port 68 --dst-port 67").contains("control traffic"));
}

#[test]
fn which_gives_a_shaper_the_length_and_the_names() {
    let Some(net) = Net::new(&[]) else { return };
    let policy = "link.rate = '8Mbit'\nclass = [{ name = 'small', match = [{ length = '0-128' }] }]";
    let _shaper = net.shape(policy, "p.toml --dev out");
    let answer = net.printed("which --length 128 --mark 7 --in-dev lo --cgroup system.slice");
    assert!(answer.contains("p.toml (egress): small\n"), "{answer}");
    assert!(net.printed("which --length 129").contains("p.toml (egress): default\n"));
}

#[test]
fn only_its_owner_can_reach_the_control_socket_and_no_port_is_open_unasked() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(PLAIN, "p.toml --dev out");
    assert_eq!(sh(&net.router, "ss -Hltun"), "");
    let folder = net.folder.path().join("run");
    let socket = net.control_socket();
    assert_eq!(
        [&folder, &socket].map(|path| path.metadata().unwrap().permissions().mode() & 0o777),
        [0o700, 0o600]
    );

    // Neither a silent client nor nonsense keeps the next from an answer.
    let _silent = UnixStream::connect(&socket).unwrap();
    let mut malformed = UnixStream::connect(&socket).unwrap();
    malformed.write_all(b"{\"which\": 7}\n").unwrap();
    let mut answer = String::new();
    malformed.read_to_string(&mut answer).unwrap();
    assert!(answer.contains("does not know this request"));
    assert_eq!(net.status()["state"], "shaping");
}

#[test]
fn with_two_shapers_a_command_must_say_which() {
    let Some(net) = Net::new(&[]) else { return };
    let _shapers = ["in", "out"].map(|device| net.shape(PLAIN, &format!("p.toml --dev {device}")));
    let refusal = String::from_utf8(net.fairlink("status").stderr).unwrap();
    assert!(refusal.contains("there are shapers on `in`, `out`"));
    assert!(net.printed("status --dev in").starts_with("in: "));
}

#[test]
fn systemd_hears_that_it_is_ready_and_alive() {
    let Some(net) = Net::new(&[]) else { return };
    let socket = UnixDatagram::bind(net.folder.path().join("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    net.write("p.toml", PLAIN);
    let _shaper =
        net.spawn(&net.router, &format!("NOTIFY_SOCKET=$PWD/notify exec {BINARY} shape p.toml --dev out"));
    let mut message = [0; 64];
    for expected in ["READY=1", "WATCHDOG=1"] {
        let size = socket.recv(&mut message).unwrap();
        assert_eq!(&message[..size], expected.as_bytes());
    }
}

/// Counting its wake-ups, and not its time, makes this the same on any machine.
#[test]
fn an_idle_shaper_sleeps() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = net.shape(PLAIN, "p.toml --ingress p.toml --dev out");
    eventually("it shapes", || net.crossing_time() > 0.09);
    let wakes = || -> u64 {
        let counts = sh(
            &net.router,
            &format!("cat /proc/{}/task/*/status | grep ctxt_switches | cut -f2", shaper.id()),
        );
        counts.lines().map(|count| count.parse::<u64>().unwrap()).sum()
    };
    let before = wakes();
    pause(1000);
    assert!((4..40).contains(&(wakes() - before)), "{}", wakes() - before);
}
