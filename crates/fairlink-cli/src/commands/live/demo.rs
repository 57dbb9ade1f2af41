//! `fairlink demo`

use std::io::{self, Write};

use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_shaper::Direction;
use fairlink_shaper::netns::{self, Namespace, Shaped};
use fairlink_text::{Diagnostic, Problem};
use fairlink_text::{Table, show};
use serde::Serialize;

use super::traffic::{self, ADDRESSES, Outcome, Sender};
use crate::output;

const DEVICE: &str = "demo0";

/// A veth pair has no rate of its own, so this stands in for the line.
const MODEM: &str = r#"link = { rate = "20Mbit", discipline = "fifo" }
class = [{ name = "default", buffer = "200ms" }]"#;

const POLICY: &str = r#"[link]
rate = "19Mbit"   # just under the modem's, so that the queue forms here
queue = "fq-codel"

[[class]]
name = "office"
weight = 3
match = [{ dst_port = [5001, 7] }]

[[class]]
name = "backup"
match = [{ dst_port = 5002 }]

[[class]]
name = "guests"
max = "3Mbit"
match = [{ dst_port = 5003 }]
"#;

/// One for each class of the policy, in its order.
const SENDERS: [(u16, Sender); 3] =
    [(5001, Sender::Tcp(1)), (5002, Sender::Tcp(4)), (5003, Sender::Udp(12e6))];

#[derive(Serialize)]
struct Report {
    policy: &'static str,
    classes: Vec<Class>,
    ping_without: Ping,
    ping_with: Ping,
}

#[derive(Serialize)]
struct Class {
    name: String,
    traffic: String,
    without_bps: f64,
    with_bps: f64,
    allocated_bps: f64,
}

#[derive(Serialize)]
struct Ping {
    p50_s: Option<f64>,
    max_s: Option<f64>,
    loss: f64,
}

impl Ping {
    fn of(Outcome { pings, pings_sent, .. }: &Outcome) -> Self {
        let loss = 1.0 - pings.len() as f64 / (*pings_sent).max(1) as f64;
        Self { p50_s: pings.get(pings.len() / 2).copied(), max_s: pings.last().copied(), loss }
    }
}

fn failed(error: io::Error) -> Diagnostic {
    let help = "run it as root; or allow user namespaces, and check that the kernel has veth";
    Problem::new(format!("cannot set up its network namespaces: {error}"), help).at("demo", None)
}

/// Each trial has a network of its own.
fn trial(policy: Option<&Policy>) -> Result<Outcome, Diagnostic> {
    let ends = [Namespace::new().map_err(failed)?, Namespace::new().map_err(failed)?];
    ends[0].connect(&ends[1], DEVICE, ADDRESSES).map_err(failed)?;
    let _modem = Shaped::start(&ends[1], DEVICE, Direction::Ingress, Policy::parse("demo", MODEM)?)?;
    let _shaper = policy
        .map(|policy| Shaped::start(&ends[0], DEVICE, Direction::Egress, policy.clone()))
        .transpose()?;
    traffic::run(&ends, &SENDERS).map_err(failed)
}

pub fn run(json: bool) -> Result<(), Diagnostic> {
    netns::gain_rights().map_err(failed)?;
    let policy = Policy::parse("demo", POLICY)?;
    _ = writeln!(
        io::stderr(),
        "Sending through a 20 Mbit/s modem, without a shaper and then with one. It takes 10 s."
    );
    let (without, with) = (trial(None)?, trial(Some(&policy))?);

    let shares = CompiledPolicy::new(&policy, policy.link.discipline).allocate(&policy, |_| true);
    let classes = SENDERS.iter().enumerate().map(|(class, &(_, sender))| Class {
        name: policy.classes[class].name.clone(),
        traffic: match sender {
            Sender::Tcp(flows) => show::count(flows as u64, "TCP flow"),
            Sender::Udp(rate) => format!("UDP at {}", show::rate(rate)),
        },
        without_bps: without.rates[class],
        with_bps: with.rates[class],
        allocated_bps: shares[class].map_or(0.0, |share| share.rate.as_bits_per_second()),
    });
    let report = Report {
        policy: POLICY,
        classes: classes.collect(),
        ping_without: Ping::of(&without),
        ping_with: Ping::of(&with),
    };
    if json { output::print_json(&report) } else { output::print(|out| write(out, &report)) }
}

fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    writeln!(out, "\n{POLICY}")?;
    let mut table = Table::new(&["class", "traffic", "without", "with Fairlink", "the policy says"])
        .starting_with_words(2);
    for class in &report.classes {
        let rates = [class.without_bps, class.with_bps, class.allocated_bps].map(show::rate);
        table.row([class.name.clone(), class.traffic.clone()].into_iter().chain(rates));
    }
    let mut ping = |what: &str, figure: fn(&Ping) -> String| {
        table.row([
            "office".to_owned(),
            what.to_owned(),
            figure(&report.ping_without),
            figure(&report.ping_with),
        ]);
    };
    ping("ping, median", |ping| show::or_nothing(ping.p50_s, show::time));
    ping("ping, worst", |ping| show::or_nothing(ping.max_s, show::time));
    ping("ping, lost", |ping| show::percent(ping.loss));
    table.write(out)?;
    writeln!(out, "\nTo do this on a real interface: sudo fairlink shape policy.toml --dev eth0")
}
