//! Keeping time on a busy machine, without starving it, and saying so when time is lost.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::net::{Net, PLAIN, Program, SERVER, eventually, pause, sh, skip};
use crate::testbed::busy::{self, Spinner};
use crate::testbed::{cpu_time, flood, shell};

/// Runs its arguments with no right to a real-time policy.
const WITHOUT_REAL_TIME: &str = "prlimit --rtprio=0 setpriv --inh-caps -sys_nice --bounding-set -sys_nice";

/// A frame of 1,000 bytes takes 5 ms, so 1,000 of them keep the link busy for five seconds.
const SLOW: &str = "link.rate = '1600kbit'\nclass = [{ name = 'default' }]";

// The kernel's numbers for its scheduling policies.
const SCHED_OTHER: u32 = 0;
const SCHED_FIFO: u32 = 1;
const SCHED_RR: u32 = 2;
const SCHED_BATCH: u32 = 3;

/// A network on a machine that allows a real-time policy.
fn real_time_net(programs: &[&str]) -> Option<Net> {
    let net = Net::new(&[programs, &["chrt"]].concat())?;
    if !shell("chrt --fifo 1 true").output().unwrap().status.success() {
        return skip("it needs the right to a real-time policy");
    }
    Some(net)
}

#[derive(Debug)]
struct Scheduling {
    policy: u32,
    priority: u32,
}

fn scheduling_of(shaper: &Program, thread: &str) -> Scheduling {
    let folder = shaper.thread(thread).unwrap_or_else(|| panic!("no thread is named {thread}"));
    let stat = std::fs::read_to_string(folder.join("stat")).unwrap();
    // proc_pid_stat(5) numbers the fields from 1, and the second is the name in brackets.
    let fields: Vec<_> = stat.rsplit_once(')').unwrap().1.split_whitespace().collect();
    let field = |number: usize| fields[number - 3].parse().unwrap();
    Scheduling { priority: field(40), policy: field(41) }
}

/// Starts a shaper of both directions by way of `launcher`, and asserts what `status` calls its scheduling.
#[track_caller]
fn start_with_scheduling(net: &Net, launcher: &str, arguments: &str, expected: &str) -> Program {
    let shaper = net.shape_by(launcher, PLAIN, &format!("p.toml --ingress p.toml --dev out {arguments}"));
    // Packets have then been through its threads, which have therefore set themselves up.
    net.flow(SERVER, 1);
    let status = net.status();
    for direction in 0..2 {
        assert_eq!(status["directions"][direction]["scheduling"], expected, "{launcher}");
    }
    shaper
}

fn lost_link_time(net: &Net) -> f64 {
    net.status()["directions"][0]["lost_link_time_s"].as_f64().expect("status has lost_link_time_s")
}

/// Asserts that less than so many seconds of link time are lost, in at least one of five tries.
#[track_caller]
fn assert_loses_under(seconds: f64, net: &Net, attempt: impl Fn()) {
    let mut losses = Vec::new();
    let has_passed = (0..5).any(|_| {
        let before = lost_link_time(net);
        attempt();
        let loss = lost_link_time(net) - before;
        losses.push(loss);
        loss < seconds
    });
    assert!(has_passed, "{losses:?}");
}

/// Stops the shaper for 50 ms at a time, with as long between.
fn stop_repeatedly(shaper: &Program, times: u32) {
    for _ in 0..times {
        shaper.signal(Signal::STOP);
        pause(50);
        shaper.signal(Signal::CONT);
        pause(50);
    }
}

#[test]
fn beside_eight_spinning_services_it_keeps_htbs_rate() {
    let Some(net) = real_time_net(&["setsid"]) else { return };
    sh(&net.router, busy::HTB);
    let htb = busy::tcp_rate_beside_spinners(net.hosts()).unwrap();
    assert!((70e6..81e6).contains(&htb), "HTB gave {htb}");
    sh(&net.router, "tc qdisc del dev out root");

    let _shaper = net.shape(busy::POLICY, "p.toml --dev out");
    // One of several tries will do, since a hypervisor can take the CPU from any policy.
    let mut rates = Vec::new();
    let keeps_up = (0..4).any(|_| {
        let rate = busy::tcp_rate_beside_spinners(net.hosts()).unwrap();
        rates.push(rate);
        (0.99 * htb..81e6).contains(&rate)
    });
    assert!(keeps_up, "{rates:?} beside HTB's {htb}");
}

#[test]
fn its_packet_threads_run_in_real_time_where_that_is_allowed() {
    let Some(net) = real_time_net(&["prlimit", "setpriv"]) else { return };
    for (launcher, name, policy) in
        [("", "real-time", SCHED_FIFO), (WITHOUT_REAL_TIME, "normal", SCHED_OTHER)]
    {
        let mut shaper = start_with_scheduling(&net, launcher, "", name);
        for thread in ["egress", "ingress"] {
            assert_eq!(scheduling_of(&shaper, thread).policy, policy, "{thread}, {name}");
        }
        shaper.stop();

        let mut shaper = start_with_scheduling(&net, launcher, "--senders 1", name);
        assert_eq!(scheduling_of(&shaper, "egress-send0").policy, policy, "{name}");
        shaper.stop();
    }
}

#[test]
fn a_scheduling_policy_that_the_operator_set_is_kept() {
    let Some(net) = real_time_net(&[]) else { return };
    for (launcher, name, policy, priority) in
        [("chrt --rr 7", "real-time", SCHED_RR, 7), ("chrt --batch 0", "normal", SCHED_BATCH, 0)]
    {
        let mut shaper = start_with_scheduling(&net, launcher, "", name);
        for thread in ["egress", "ingress"] {
            let scheduling = scheduling_of(&shaper, thread);
            assert_eq!(scheduling.policy, policy, "{launcher}, {thread}");
            assert_eq!(scheduling.priority, priority, "{launcher}, {thread}");
        }
        shaper.stop();
    }
}

#[test]
fn under_a_flood_it_leaves_a_tenth_of_its_cpu_to_an_ordinary_process() {
    let Some(net) = real_time_net(&["nft", "ping", "taskset"]) else { return };
    let cpus = sched_getaffinity(None).unwrap();
    if cpus.count() < 2 {
        return skip("it needs two CPUs").unwrap_or_default();
    }
    // The flood comes from the first CPU.
    let cpu = (0..CpuSet::MAX_CPU).rfind(|&cpu| cpus.is_set(cpu)).unwrap();
    let pinned = format!("taskset --cpu-list {cpu}");

    flood::prepare(net.hosts()).unwrap();
    let shaper = net.shape_by(&pinned, flood::POLICY, "p.toml --dev out");
    // With this weight it gets nearly all that the shaper leaves, whatever else the machine is doing.
    let spinner = Spinner::start(&format!("{pinned} nice -n -20")).unwrap();
    let spinner_folder = PathBuf::from(format!("/proc/{}", spinner.0.id()));
    let flood = flood::start(net.hosts(), flood::Origin::AnotherHost).unwrap();
    pause(300);
    let began = Instant::now();
    let before = cpu_time(&spinner_folder).unwrap();
    pause(2000);
    let share = (cpu_time(&spinner_folder).unwrap() - before).div_duration_f64(began.elapsed());
    drop(flood);

    assert_eq!(scheduling_of(&shaper, "egress").policy, SCHED_FIFO);
    assert!(net.status()["directions"][0]["overrun_packets"].as_u64() > Some(0), "it kept up with the flood");
    assert!(share >= 0.1, "the process got {share} of the CPU");
}

#[test]
fn no_link_time_is_lost_while_it_is_punctual_or_has_nothing_to_send() {
    let Some(net) = real_time_net(&[]) else { return };
    let shaper = net.shape(SLOW, "p.toml --dev out");
    let flow = net.flow(SERVER, 1);
    // One of several tries will do, since the kernel sends IPv6 multicast reports by itself on a new link.
    assert_loses_under(0.04, &net, || stop_repeatedly(&shaper, 5));

    flow.send(0..1000);
    // Here a hypervisor can spoil a try, by taking the CPU from any policy.
    assert_loses_under(0.007, &net, || pause(700));
    assert!(net.class("default")["queued_packets"].as_u64() > Some(0));
}

#[test]
fn link_time_is_lost_while_packets_wait_to_be_read_though_none_was_queued() {
    let Some(net) = Net::with_bpf(&[]) else { return };
    let shaper = net.shape(PLAIN, "p.toml --dev out");
    let flow = net.flow(SERVER, 1);
    let before = lost_link_time(&net);
    for packet in 0..4 {
        shaper.signal(Signal::STOP);
        pause(100);
        flow.send(packet..packet + 1);
        pause(100);
        shaper.signal(Signal::CONT);
        assert_eq!(flow.receive(1).len(), 1);
    }
    // Only the time after each packet came counts.
    let lost = lost_link_time(&net) - before;
    assert!((0.39..0.75).contains(&lost), "{lost}");
}

#[test]
fn a_stall_in_which_packets_passed_unshaped_is_logged() {
    let Some(net) = Net::new(&[]) else { return };
    let shaper = net.shape(PLAIN, "p.toml --dev out");
    pause(600);
    assert!(!shaper.said().contains("unshaped"), "{}", shaper.said());
    shaper.signal(Signal::STOP);
    pause(1300);
    shaper.signal(Signal::CONT);
    shaper.wait_until_it_says("packets passed unshaped for up to");
}

#[test]
fn link_time_lost_to_lateness_is_counted_with_a_warning_that_names_the_cure() {
    let Some(net) = Net::new(&["prlimit", "setpriv"]) else { return };
    let shaper = net.shape_by(WITHOUT_REAL_TIME, SLOW, "p.toml --dev out --metrics 127.0.0.1:9750");
    net.flow(SERVER, 1).send(0..1000);
    eventually("a backlog", || net.class("default")["queued_packets"].as_u64() > Some(500));
    let before = lost_link_time(&net);
    let began = Instant::now();
    stop_repeatedly(&shaper, 20);
    let lost = lost_link_time(&net);
    // It was stopped for a second, less a frame's time and its slack at each stop.
    assert!(lost - before > 0.8, "{before}, then {lost}");
    assert!(lost - before < began.elapsed().as_secs_f64() - 0.3, "{before}, then {lost}");
    shaper.wait_until_it_says("of the link's time was lost");
    shaper.wait_until_it_says("CAP_SYS_NICE");

    let mut stream = net.router.run(|| TcpStream::connect("127.0.0.1:9750")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(8))).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut scrape = String::new();
    stream.read_to_string(&mut scrape).unwrap();
    let sample = scrape.lines().find(|line| line.starts_with("fairlink_lost_link_seconds_total{"));
    let metric: f64 = sample.expect("the metric is there").rsplit(' ').next().unwrap().parse().unwrap();
    assert!((lost - 1e-6..=lost_link_time(&net) + 1e-6).contains(&metric), "{metric} after {lost}");
}
