//! Crowds of clients and signals: idle, slow, never reading, and all at once.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;
use serde_json::Value;

use crate::net::{BINARY, Net, PLAIN, Program, eventually, eventually_within, pause, sh};

const ARGUMENTS: &str = "p.toml --dev out --metrics 127.0.0.1:9750";
const SCRAPE: &[u8] = b"GET /metrics HTTP/1.1\r\n\r\n";
const STATUS: &[u8] = b"\"status\"\n";
const RELOAD: &[u8] = b"\"reload\"\n";

/// A client that hears nothing for this long counts as blocked.
const BLOCKED: Duration = Duration::from_secs(10);

/// The shaper keeps up to 128 connections on each of its two sockets, and has one more while it makes room.
const MAX_CONNECTIONS: usize = 2 * 128 + 1;

/// A policy with this many classes, whose names are `prefix` and a number, and with `default`.
fn crowd(prefix: &str, classes: usize) -> String {
    let mut policy = "link.rate = '10Gbit'\n[[class]]\nname = 'default'\n".to_owned();
    for number in 0..classes {
        let address = std::net::Ipv4Addr::from_bits(0x0b00_0000 + number as u32);
        policy += &format!(
            "[[class]]\nname = '{prefix}{number}'\nmax = '50Mbit'\nmatch = [{{ dst = '{address}' }}]\n"
        );
    }
    policy
}

/// Connects to the control socket, and sends these bytes.
fn control_client(net: &Net, request: &[u8]) -> UnixStream {
    let mut stream = UnixStream::connect(net.control_socket()).unwrap();
    stream.set_read_timeout(Some(BLOCKED)).unwrap();
    stream.write_all(request).unwrap();
    stream
}

/// Connects to the metrics port, and sends these bytes.
fn http_client(net: &Net, request: &[u8]) -> TcpStream {
    let address = "127.0.0.1:9750".parse().unwrap();
    let mut stream = net.router.run(|| TcpStream::connect_timeout(&address, BLOCKED)).unwrap();
    stream.set_read_timeout(Some(BLOCKED)).unwrap();
    stream.write_all(request).unwrap();
    stream
}

/// The body of a successful scrape, or `None` if HTTP's framing shows that it was cut short.
fn read_scrape(stream: impl Read) -> Option<String> {
    let mut reader = BufReader::new(stream);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(reader.read_line(&mut head).expect("the scrape is answered"), 0, "{head}");
    }
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    let mut body = Vec::new();
    if !head.contains("Transfer-Encoding: chunked") {
        reader.read_to_end(&mut body).unwrap();
        return Some(String::from_utf8(body).unwrap());
    }
    loop {
        let mut line = String::new();
        reader.read_line(&mut line).unwrap();
        let size = usize::from_str_radix(line.strip_suffix("\r\n")?, 16).unwrap();
        let mut chunk = vec![0; size + 2];
        reader.read_exact(&mut chunk).ok()?;
        body.extend(chunk.strip_suffix(b"\r\n").unwrap());
        if size == 0 {
            return Some(String::from_utf8(body).unwrap());
        }
    }
}

/// Asserts that a scrape is whole, and has a sample for each of this many leaves.
#[track_caller]
fn assert_whole_scrape(stream: impl Read, leaves: usize) {
    let body = read_scrape(stream).expect("the scrape is whole");
    assert!(body.ends_with("\n# EOF\n"));
    assert_eq!(body.matches("\nfairlink_class_sent_bytes_total{").count(), leaves);
    assert_eq!(body.matches("\nfairlink_class_queued_bytes{").count(), leaves);
}

fn read_json(stream: UnixStream) -> serde_json::Result<Value> {
    serde_json::from_reader(BufReader::new(stream))
}

fn count_classes(status: &Value) -> usize {
    status["directions"][0]["classes"].as_array().unwrap().len()
}

#[track_caller]
fn assert_all_are_answered(net: &Net, leaves: usize) {
    assert_eq!(count_classes(&net.status()), leaves);
    let answer = read_json(control_client(net, RELOAD)).expect("the reload is answered");
    assert!(answer["Ok"].is_array(), "{answer}");
    assert_whole_scrape(http_client(net, SCRAPE), leaves);
}

fn count_descriptors(program: &Program) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", program.id())).unwrap().count()
}

/// Restarts the kernel's record of a program's peak memory, and returns its present memory in kB.
fn reset_peak_memory(program: &Program) -> u64 {
    std::fs::write(format!("/proc/{}/clear_refs", program.id()), "5").unwrap();
    program.status_field("VmRSS")
}

/// Starts a shaper, and waits until it has all its threads and descriptors.
fn start(net: &Net, policy: &str) -> Program {
    net.write("p.toml", policy);
    let shaper = net.spawn(&net.router, &format!("exec {BINARY} shape {ARGUMENTS}"));
    eventually_within(Duration::from_secs(60), "it shapes", || shaper.said().contains(": shaping "));
    assert!(net.fairlink("which --dst 10.0.0.1").status.success());
    pause(100);
    shaper
}

#[test]
fn control_clients_that_send_a_byte_a_second_block_nobody() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = start(&net, PLAIN);
    let mut slow_clients = [(); 3].map(|()| control_client(&net, b" "));
    let (keep_sending, stop) = channel::<()>();
    let sender = std::thread::spawn(move || {
        while stop.recv_timeout(Duration::from_secs(1)) == Err(RecvTimeoutError::Timeout) {
            for client in &mut slow_clients {
                _ = client.write_all(b" ");
            }
        }
    });
    assert_all_are_answered(&net, 1);
    drop(keep_sending);
    sender.join().unwrap();
}

#[test]
fn hundreds_of_idle_connections_block_nobody_and_take_bounded_resources() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = start(&net, PLAIN);
    let threads = shaper.status_field("Threads");
    let descriptors = count_descriptors(&shaper);

    let mut idle_http: Vec<_> = (0..12).map(|_| http_client(&net, b"")).collect();
    assert_all_are_answered(&net, 1);

    idle_http.extend((0..300).map(|_| http_client(&net, b"GET /met")));
    let _idle_control: Vec<_> = (0..300).map(|_| control_client(&net, b"")).collect();
    assert_all_are_answered(&net, 1);
    assert_eq!(shaper.status_field("Threads"), threads);
    assert!(count_descriptors(&shaper) <= descriptors + MAX_CONNECTIONS);
}

#[test]
fn hundreds_of_clients_that_never_read_block_nobody_and_take_bounded_resources() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = start(&net, &crowd("c", 5000));
    let threads = shaper.status_field("Threads");
    let descriptors = count_descriptors(&shaper);
    let memory = reset_peak_memory(&shaper);

    let stalled_control: Vec<_> = (0..200).map(|_| control_client(&net, STATUS)).collect();
    let stalled_http: Vec<_> = (0..200).map(|_| http_client(&net, SCRAPE)).collect();
    assert_eq!(count_classes(&net.status()), 5001);
    assert_whole_scrape(http_client(&net, SCRAPE), 5001);
    // A status of these classes is 2 MB and a scrape 5 MB, so copies for the clients would be hundreds.
    let growth = shaper.status_field("VmHWM") - memory;
    assert!(growth < 20_000, "{growth} kB");
    assert_all_are_answered(&net, 5001);
    assert_eq!(shaper.status_field("Threads"), threads);
    assert!(count_descriptors(&shaper) <= descriptors + MAX_CONNECTIONS);

    drop(stalled_control);
    drop(stalled_http);
    eventually("it has closed their connections", || count_descriptors(&shaper) <= descriptors);
}

#[test]
fn a_paused_client_gets_its_whole_answer_unless_the_classes_change_and_then_can_tell() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = start(&net, &crowd("c", 5000));
    let begin_and_pause = || {
        let status = control_client(&net, STATUS);
        let scrape = http_client(&net, SCRAPE);
        let old_scrape = http_client(&net, b"GET /metrics HTTP/1.0\r\n\r\n");
        rustix::net::recv(&status, &mut [0_u8], rustix::net::RecvFlags::PEEK).unwrap();
        scrape.peek(&mut [0]).unwrap();
        old_scrape.peek(&mut [0]).unwrap();
        (status, scrape, old_scrape)
    };

    let (status, scrape, old_scrape) = begin_and_pause();
    assert_all_are_answered(&net, 5001);
    assert_eq!(count_classes(&read_json(status).unwrap()["Ok"]), 5001);
    assert_whole_scrape(scrape, 5001);
    assert_whole_scrape(old_scrape, 5001);

    let (status, scrape, old_scrape) = begin_and_pause();
    net.write("p.toml", &crowd("renamed", 5000));
    assert!(net.fairlink("reload").status.success());
    assert_eq!(net.class("renamed7")["cap_bps"], 50e6);
    assert!(read_json(status).is_err_and(|error| error.is_eof()));
    assert!(read_scrape(scrape).is_none());
    let truncated = read_scrape(old_scrape).unwrap();
    assert!(!truncated.contains("# EOF"));
    assert!(!truncated.contains("renamed"));
}

#[test]
fn a_command_says_when_its_answer_was_cut_short() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = start(&net, PLAIN);
    let path = net.control_socket();
    std::fs::remove_file(&path).unwrap();
    let stand_in = UnixListener::bind(&path).unwrap();
    // The command connects once to see that a shaper listens, and then again to ask.
    std::thread::spawn(move || {
        for mut stream in stand_in.incoming().flatten().take(2) {
            _ = BufReader::new(&stream).read_line(&mut String::new());
            _ = stream.write_all(br#"{"Ok":{"device":"out","#);
        }
    });
    let output = net.fairlink("status");
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("was cut short"), "{output:?}");
}

#[test]
fn scrapes_and_statuses_of_100_000_classes_together_take_the_memory_of_one_status() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = start(&net, &crowd("customer-", 100_000));
    let memory = reset_peak_memory(&shaper);

    // Each of these asks after the last has been answered, so no two could share one instant's figures.
    let mut stalled = Vec::new();
    for _ in 0..4 {
        let mut client = control_client(&net, STATUS);
        client.read_exact(&mut [0]).unwrap();
        stalled.push(client);
    }
    std::thread::scope(|scope| {
        for _ in 0..2 {
            let client = http_client(&net, SCRAPE);
            scope.spawn(|| assert_whole_scrape(client, 100_001));
        }
    });
    // One status is about 55 MB while it is taken, and the text of one scrape over 100.
    let growth = shaper.status_field("VmHWM") - memory;
    println!("{memory} kB grew by {growth} kB");
    assert!(growth < 60_000, "{growth} kB");
}

/// Makes the policy file a pipe and sends SIGHUP. The reload then runs until the returned end is closed.
fn begin_endless_reload(net: &Net, shaper: &Program) -> File {
    let path = net.folder.path().join("p.toml");
    sh(&net.router, &format!("rm {0}; mkfifo {0}", path.display()));
    shaper.signal(Signal::HUP);
    let mut writer = None;
    // Without blocking, a pipe can be opened for writing only once it has a reader.
    eventually("the reload opens the file", || {
        writer =
            rustix::fs::open(&path, OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()).ok();
        writer.is_some()
    });
    std::fs::remove_file(&path).unwrap();
    writer.unwrap().into()
}

#[test]
fn thirty_sighups_during_a_reload_make_no_thread_and_exactly_one_more_reload() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = start(&net, PLAIN);
    let threads = shaper.status_field("Threads");
    let mut pipe = begin_endless_reload(&net, &shaper);

    net.write("p.toml", &PLAIN.replace("8Mbit", "9Mbit"));
    for _ in 0..30 {
        shaper.signal(Signal::HUP);
        // Otherwise the kernel would merge the signals itself.
        pause(10);
    }
    pause(500);
    assert_eq!(shaper.status_field("Threads"), threads);

    pipe.write_all(PLAIN.as_bytes()).unwrap();
    drop(pipe);
    eventually("the newer file is in force", || net.status()["directions"][0]["link_bps"] == 9e6);
    pause(300);
    assert_eq!(shaper.said().matches("reloaded").count(), 2);
}

#[test]
fn reload_commands_during_a_reload_share_the_next_and_do_not_block_status() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = start(&net, PLAIN);
    let mut pipe = begin_endless_reload(&net, &shaper);

    // The running reload will succeed, so only a later one can report this file.
    net.write("p.toml", "link.rate = 'fast'");
    let clients: Vec<_> = (0..200).map(|_| control_client(&net, RELOAD)).collect();
    assert_eq!(net.status()["state"], "shaping");
    assert_whole_scrape(http_client(&net, SCRAPE), 1);

    pipe.write_all(PLAIN.as_bytes()).unwrap();
    drop(pipe);
    let answers: Vec<_> = clients.into_iter().map(|client| read_json(client).unwrap().to_string()).collect();
    let count = |words: &str| answers.iter().filter(|answer| answer.contains(words)).count();
    assert_eq!(count("old policy stays"), 48);
    assert_eq!(count("too many clients are waiting"), 152);
    assert_eq!(shaper.said().matches("old policy stays").count(), 1);
}
