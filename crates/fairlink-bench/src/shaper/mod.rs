//! `fairlink shape` beside the kernel's HTB, on a router between a client and a server.

mod binary;
mod capture;
mod cost;
mod cost_cases;
mod live_change;
mod network;
mod prediction;
mod promises;
mod reload;
mod reload_cases;
mod reload_steps;
mod testbed;

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rustix::thread::{CpuSet, sched_setaffinity};

use self::network::{Network, Shaper};
use self::testbed::{Received, SERVER};
use crate::timing::median;

/// The first argument with which this program runs itself, to get a process that may change its user
/// namespace and its cores. The name of a benchmark or of a part follows.
pub const INSIDE: &str = "--shaper-in-namespaces";

/// Each figure is the median of so many rounds, which alternate between HTB and us.
const ROUNDS: usize = 3;

/// The four classes' rates in percent of the link, and what the three that are busy should get.
const RATES: [u64; 4] = [10, 15, 25, 50];
const IDEAL: [f64; 3] = [0.28, 0.42, 0.30];
const PORTS: [u16; 3] = [5201, 5202, 5203];

type Part = fn() -> Result<()>;

/// The parts of the benchmarks that need namespaces. Each is named by its benchmark, a colon and its own name.
const PARTS: &[(&str, Part)] = &[
    ("shaper:shares", shares),
    ("shaper:ping", ping),
    ("shaper:tcp", top_rate),
    ("shaper:small", small_packets),
    ("shaper:idle", idle),
    ("promises:busy", promises::busy),
    ("promises:floods", promises::floods),
    ("promises:marks", promises::marks),
    ("promises:nat", promises::nat),
    ("cost:packets", cost::one_class),
    ("cost:isp", cost::isp),
    ("cost:tcp", cost::top_tcp_rate),
    ("reload:all", reload::run),
    ("reload:set", live_change::run),
    ("prediction:mixed", prediction::run),
];

/// Runs a benchmark, or one part of it, in a process of its own.
pub fn run(name: &str) -> Result<()> {
    let status = std::process::Command::new(std::env::current_exe()?).args([INSIDE, name]).status()?;
    ensure!(status.success(), "the benchmark failed");
    Ok(())
}

/// Runs the benchmark or the part that the only argument names.
pub fn inside(arguments: &[String]) -> Result<()> {
    let [wanted] = arguments else { bail!("{INSIDE} takes one name") };
    let is_wanted = |name: &str| name == wanted || benchmark_of(name) == wanted;
    let parts: Vec<_> = PARTS.iter().filter(|(name, _)| is_wanted(name)).collect();
    let names: Vec<_> = PARTS.iter().map(|&(name, _)| name).collect();
    ensure!(!parts.is_empty(), "no part is named {wanted}; use {}", names.join(", "));

    // Sender, shaper and receiver run at once, so it cannot keep to one core.
    let mut all = CpuSet::new();
    for cpu in 0..CpuSet::MAX_CPU {
        all.set(cpu);
    }
    sched_setaffinity(None, &all)?;
    fairlink_shaper::netns::gain_rights()?;

    match benchmark_of(wanted) {
        "shaper" => println!("| Measure | HTB | Fairlink |\n|---|--:|--:|"),
        "promises" => promises::print_header(),
        _ => {}
    }
    parts.into_iter().try_for_each(|(_, run_part)| run_part())
}

fn benchmark_of(name: &str) -> &str {
    name.split_once(':').map_or(name, |(benchmark, _)| benchmark)
}

/// The medians of each of the figures, for each shaper.
fn rounds<const S: usize, const F: usize>(
    shapers: [Shaper; S],
    measure: impl Fn(&mut Network) -> Result<[f64; F]>,
) -> Result<[[f64; F]; S]> {
    let mut figures = [(); S].map(|()| Vec::new());
    for _ in 0..ROUNDS {
        for (shaper, figures) in shapers.iter().zip(&mut figures) {
            figures.push(measure(&mut Network::new(shaper)?)?);
        }
    }
    Ok(figures.map(|rounds| std::array::from_fn(|at| median(rounds.iter().map(|round| round[at]).collect()))))
}

/// Four classes under HTB, and the same four under Fairlink. `bits` is the link's rate, and `tuning` goes
/// with each of HTB's classes.
fn four_classes(bits: u64, tuning: &str) -> [Shaper; 2] {
    let mut htb = format!(
        "qdisc add dev out root handle 1: htb default 13\nclass add dev out parent 1: classid 1:1 htb rate {bits} {tuning}\n"
    );
    let mut policy = format!("link.rate = '{bits}bit'\n");
    for (class, percent) in RATES.into_iter().enumerate() {
        let rate = bits / 100 * percent;
        let ceil = if class == 2 { bits / 100 * 30 } else { bits };
        htb += &format!(
            "class add dev out parent 1:1 classid 1:1{class} htb rate {rate} ceil {ceil} {tuning}\n"
        );
        let name = if class == 3 { "default".to_owned() } else { class.to_string() };
        policy += &format!(
            "[[class]]\nname = '{name}'\nweight = {percent}\nmin = '{rate}bit'\nmax = '{ceil}bit'\n"
        );
        if let Some(port) = PORTS.get(class) {
            htb += &format!(
                "filter add dev out parent 1: protocol ip prio 1 u32 match ip dport {port} 0xffff flowid 1:1{class}\n"
            );
            policy += &format!("match = [{{ dst_port = {port} }}]\n");
        }
    }
    [Shaper::Htb(htb), Shaper::Fairlink(policy)]
}

fn shares() -> Result<()> {
    for (megabits, warm_up, seconds) in [(1, 8, 20), (100, 1, 4), (1000, 1, 4)] {
        let bytes = megabits as f64 * 125e3;
        let [[htb_error, htb_excess], [our_error, our_excess]] =
            rounds(four_classes(megabits * 1_000_000, ""), |network| {
                for port in PORTS {
                    network.tcp(port, 1)?;
                }
                network.background_ping()?;
                let frames = network.capture(warm_up, seconds)?;
                let error =
                    |(port, ideal): (u16, f64)| (frames.rate(Some(port)) / (ideal * bytes) - 1.0).abs();
                Ok([
                    PORTS.into_iter().zip(IDEAL).map(error).fold(0.0, f64::max),
                    frames.excess(PORTS[2], IDEAL[2] * bytes),
                ])
            })?;
        let theirs = 100.0 * htb_error;
        let error = 100.0 * our_error;
        println!("| Worst share error under TCP at {megabits} Mbit/s | {theirs:.1}% | {error:.2}% |");
        println!(
            "| The capped class's worst excess there, kB | {:.1} | {:.1} |",
            htb_excess / 1e3,
            our_excess / 1e3
        );
    }
    Ok(())
}

fn ping() -> Result<()> {
    let htb = "qdisc add dev out root handle 1: htb default 10\nclass add dev out parent 1: classid 1:1 htb rate 100mbit\n\
               class add dev out parent 1:1 classid 1:10 htb rate 20mbit";
    let policy = "link.rate = '100Mbit'\nclass = [{ name = 'default', max = '20Mbit', queue = 'fq-codel' }]";
    let [[htb_p50, htb_p99], [our_p50, our_p99]] =
        rounds([Shaper::Htb(htb.to_owned()), Shaper::Fairlink(policy.to_owned())], |network| {
            network.tcp(PORTS[0], 4)?;
            let rate = network.capture(2, 2)?.rate(None);
            ensure!(rate > 0.9 * 2.5e6, "the flows did not fill the class");
            let times = network.ping(500)?;
            Ok([times[times.len() / 2], times[times.len() * 99 / 100]])
        })?;
    println!(
        "| Ping beside four TCP flows in a class of 20 Mbit/s, p50 and p99, ms | {:.1}, {:.1} | {:.2}, {:.2} |",
        htb_p50, htb_p99, our_p50, our_p99
    );
    Ok(())
}

/// The bits a second of a link so fast that the CPU is the limit.
const FAST_RATE: u64 = 200_000_000_000;

/// HTB's settings at that rate. With less of a burst, its timer and not the CPU would be its limit.
const FAST_TUNING: &str = "burst 25m cburst 25m quantum 200000";

fn top_rate() -> Result<()> {
    let gigabits = |network: &mut Network| {
        network.tcp(PORTS[0], 1)?;
        Ok([network.capture(1, 2)?.rate(None) * 8e-9])
    };
    let [[htb], [ours]] = rounds(four_classes(FAST_RATE, FAST_TUNING), gigabits)?;
    let ratio = ours / htb;
    println!("| Top rate of one TCP flow, Gbit/s | {htb:.1} | {ours:.1} ({ratio:.2}×) |");
    let [[htb], [ours]] = rounds(four_classes(5_000_000_000, ""), gigabits)?;
    println!("| One TCP flow on a link of 5 Gbit/s | {htb:.2} | {ours:.2} |");
    Ok(())
}

fn small_packets() -> Result<()> {
    const MANY: u16 = 10_000;
    let flood = |ports: Vec<u16>| {
        move |network: &mut Network| {
            let socket = network.client.run(|| UdpSocket::bind("0.0.0.0:0"))?;
            let began = Instant::now();
            let before = Received::now(network.hosts())?.packets;
            for batch in
                ports.repeat(64).chunks(64).cycle().take_while(|_| began.elapsed() < Duration::from_secs(2))
            {
                for &port in batch.iter() {
                    _ = socket.send_to(&[0; 22], (SERVER, port));
                }
            }
            Ok([(Received::now(network.hosts())?.packets - before) as f64
                / began.elapsed().as_secs_f64()
                / 1e3])
        }
    };
    let class = |port| {
        format!(
            "[[class]]\nname = '{port}'\nmin = '1Mbit'\nmax = '1Gbit'\nmatch = [{{ dst_port = {port} }}]\n"
        )
    };
    let many = format!("link.rate = '{}bit'\n{}", FAST_RATE, (1..=MANY).map(class).collect::<String>());
    let [htb, four] = four_classes(FAST_RATE, FAST_TUNING);
    let few_ports = flood(PORTS.to_vec());
    let all_ports = flood((0..MANY).map(|at| 1 + (u32::from(at) * 7919 % u32::from(MANY)) as u16).collect());
    let [[htb], [four], [many]] = rounds([htb, four, Shaper::Fairlink(many)], |network| {
        if network.classes() > 4 { all_ports(network) } else { few_ports(network) }
    })?;
    let ratio = four / htb;
    println!("| Thousands of 64-byte packets a second | {htb:.0} | {four:.0} ({ratio:.2}×) |");
    let ratio = many / four;
    println!("| The same with 10,000 classes | | {many:.0} ({ratio:.2}×) |");
    Ok(())
}

fn idle() -> Result<()> {
    let [_, ours] = four_classes(100_000_000, "");
    let network = Network::new(&ours)?;
    let before = network.shaper_cpu()?;
    std::thread::sleep(Duration::from_secs(5));
    println!(
        "| An idle shaper's part of a core | 0 | {:.3}% |",
        (network.shaper_cpu()? - before) / 5.0 * 100.0
    );
    Ok(())
}
