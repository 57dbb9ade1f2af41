//! The CPU time that the shaper takes for a packet, and its top rate, beside an earlier binary.
//!
//! Each case has a network and a shaper of its own for the whole run, and they take short turns under the load.
//! A ratio is the median of the rounds' own ratios, since the machine's speed drifts from round to round.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cpu_time::ThreadTime;

use super::binary::{Binary, Refused};
use super::cost_cases::{Case, Kind, PORT};
use super::network::Network;
use super::testbed::load::SmallPackets;
use super::testbed::{Received, busy};
use crate::timing::median;

const ROUNDS: usize = 7;
const TURN: Duration = Duration::from_millis(400);

/// The load, unless the variable gives another. A packet costs less as more of them share a wake-up.
const PACKETS_PER_SECOND: f64 = 100_000.0;
const RATE_VARIABLE: &str = "FAIRLINK_PACKET_RATE";

pub fn one_class() -> Result<()> {
    compare(&[
        Case { kind: Kind::OneClass, senders: 0 },
        Case { kind: Kind::MarksAndNat, senders: 0 },
        Case { kind: Kind::OneClass, senders: 1 },
        Case { kind: Kind::OneClass, senders: 2 },
    ])
}

pub fn isp() -> Result<()> {
    compare(&[Case { kind: Kind::Isp, senders: 0 }, Case { kind: Kind::Isp, senders: 2 }])
}

/// What one turn cost, in microseconds for each packet that arrived.
struct Turn {
    process: f64,
    threads: BTreeMap<String, f64>,
    /// The process and the thread that sends the load, in whose time the kernel routes and diverts each packet.
    with_sender: f64,
    lost: u64,
}

impl Turn {
    fn scheduler(&self) -> f64 {
        self.threads.get("egress").copied().unwrap_or(f64::NAN)
    }
}

/// A running shaper, its load, and its turns so far.
struct Contender {
    network: Network,
    load: SmallPackets,
    /// It is never read. Without it the server would answer with errors.
    _sink: UdpSocket,
    turns: Vec<Turn>,
}

impl Contender {
    fn start(binary: &Binary, case: Case) -> Result<Self> {
        let mut network = Network::unshaped()?;
        case.prepare(&network)?;
        network.shape(binary, &case.policy()?, &case.arguments())?;
        let load = SmallPackets::new(&network.client, &case.flows())?;
        let sink = network.hosts().server.run(|| UdpSocket::bind(("0.0.0.0", PORT)))?;
        Ok(Self { network, load, _sink: sink, turns: Vec::new() })
    }

    fn take_turn(&mut self, per_second: f64) -> Result<()> {
        let count = (per_second * TURN.as_secs_f64()) as usize;
        // Caches, neighbours and the firewall's connections are warm after this.
        self.load.send_paced(count / 8, per_second)?;
        let received_before = self.received_when_quiet()?;
        let threads_before = self.network.shaper_threads()?;
        let began = ThreadTime::now();
        self.load.send_paced(count, per_second)?;
        let sender = began.elapsed();
        let arrived = self.received_when_quiet()? - received_before;
        ensure!(arrived > 0, "no packet arrived");

        let per_packet = |time: Duration| time.as_secs_f64() * 1e6 / arrived as f64;
        let mut threads = BTreeMap::new();
        for (name, time) in self.network.shaper_threads()? {
            let before = threads_before.get(&name).copied().unwrap_or_default();
            threads.insert(name, per_packet(time.saturating_sub(before)));
        }
        let process = threads.values().sum();
        let lost = (count as u64).saturating_sub(arrived);
        self.turns.push(Turn { process, threads, with_sender: process + per_packet(sender), lost });
        Ok(())
    }

    /// How many packets have reached the server, once no more are coming.
    fn received_when_quiet(&self) -> Result<u64> {
        let mut earlier = Received::now(self.network.hosts())?.packets;
        loop {
            std::thread::sleep(Duration::from_millis(10));
            let packets = Received::now(self.network.hosts())?.packets;
            if packets == earlier {
                return Ok(packets);
            }
            earlier = packets;
        }
    }

    fn median(&self, figure: impl Fn(&Turn) -> f64) -> f64 {
        median(self.turns.iter().map(figure).collect())
    }

    /// The median ratio of one of its figures to one of another contender's in the same round.
    fn ratio(&self, figure: fn(&Turn) -> f64, other: &Self, other_figure: fn(&Turn) -> f64) -> f64 {
        median(
            self.turns.iter().zip(&other.turns).map(|(own, its)| figure(own) / other_figure(its)).collect(),
        )
    }

    fn print_row(&self, name: &str, baseline: &Self, first: Option<&Self>) {
        let process: fn(&Turn) -> f64 = |turn| turn.process;
        let with_sender: fn(&Turn) -> f64 = |turn| turn.with_sender;
        let mut threads = Vec::new();
        for thread in self.turns[0].threads.keys() {
            let time = self.median(|turn| turn.threads.get(thread).copied().unwrap_or_default());
            if time >= 0.005 {
                threads.push(format!("`{thread}` {time:.2}"));
            }
        }
        let to_first = first.map(|first| format!("{:.2}×", self.ratio(process, first, process)));
        println!(
            "| {name} | {:.2} | {:.2}× | {} | {} | {:.2}× | {:.2} ({:.2}×) | {} |",
            self.median(process),
            self.ratio(process, baseline, process),
            to_first.unwrap_or_default(),
            threads.join(", "),
            self.ratio(Turn::scheduler, baseline, process),
            self.median(with_sender),
            self.ratio(with_sender, baseline, with_sender),
            self.turns.iter().map(|turn| turn.lost).sum::<u64>(),
        );
    }
}

/// Prints a table of the cases, with the baseline on the first of them.
fn compare(cases: &[Case]) -> Result<()> {
    let per_second = match std::env::var(RATE_VARIABLE) {
        Ok(text) => {
            let rate = text.parse().ok().filter(|rate| (1e3..=1e7).contains(rate));
            rate.with_context(|| {
                format!("{RATE_VARIABLE} is {text}; give 1000 to 10000000 packets a second")
            })?
        }
        Err(_) => PACKETS_PER_SECOND,
    };
    let mut baseline = Contender::start(&Binary::baseline()?, cases[0])?;
    let mut contenders = Vec::new();
    for &case in cases {
        contenders.push(match Contender::start(&Binary::current()?, case) {
            Ok(contender) => Ok(contender),
            Err(error) => Err(error.downcast::<Refused>()?),
        });
    }
    for _ in 0..ROUNDS {
        baseline.take_turn(per_second)?;
        for contender in contenders.iter_mut().flatten() {
            contender.take_turn(per_second)?;
        }
    }

    println!(
        "| {per_second} packets of 64 bytes a second | Process, µs a packet | To the baseline | To the first case \
         | Threads, µs | `egress` to the baseline's process | With the sender's thread, µs | Lost |"
    );
    println!("|---|--:|--:|--:|---|--:|--:|--:|");
    baseline.print_row(&format!("Baseline: {}", cases[0]), &baseline, None);
    for (case, contender) in cases.iter().zip(&contenders) {
        match contender {
            Ok(contender) => contender.print_row(&case.to_string(), &baseline, contenders[0].as_ref().ok()),
            Err(refused) => println!("| {case} | {refused} | | | | | | |"),
        }
    }
    println!();
    Ok(())
}

pub fn top_tcp_rate() -> Result<()> {
    let start = |binary: Binary| {
        let mut network = Network::unshaped()?;
        network.shape(
            &binary,
            "link.rate = '200Gbit'\nclass = [{ name = 'default' }]",
            "policy.toml --dev out",
        )?;
        anyhow::Ok(network)
    };
    let baseline = start(Binary::baseline()?)?;
    let current = start(Binary::current()?)?;
    let gigabits = |network: &Network| anyhow::Ok(busy::tcp_rate(network.hosts(), TURN / 4, TURN)? / 1e9);
    let mut earlier_rates = Vec::new();
    let mut rates = Vec::new();
    for _ in 0..ROUNDS {
        earlier_rates.push(gigabits(&baseline)?);
        rates.push(gigabits(&current)?);
    }
    let ratio = median(rates.iter().zip(&earlier_rates).map(|(rate, earlier)| rate / earlier).collect());
    println!("| Measure | Baseline | Fairlink |\n|---|--:|--:|");
    println!(
        "| Top rate of one TCP flow, Gbit/s | {:.1} | {:.1} ({ratio:.2}×) |",
        median(earlier_rates),
        median(rates)
    );
    Ok(())
}
