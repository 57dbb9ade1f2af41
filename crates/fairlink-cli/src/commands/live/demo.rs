//! `fairlink demo`: sends real traffic through an emulated modem, without a shaper and then with one.
//!
//! The network is a veth pair between two namespaces that the command makes for itself.

use std::io::{self, Write};

use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_shaper::Direction;
use fairlink_shaper::netns::{self, Namespace, Shaped};
use fairlink_text::{Diagnostic, Problem, Table, show};
use serde::Serialize;

use super::traffic::{self, Ends, Outcome, RECEIVER_ADDRESS, SENDER_ADDRESS, Sender, Workload};
use crate::output;

const DEVICE: &str = "demo0";

/// A veth pair has no rate of its own, so a shaper with this policy emulates a slow line with a deep buffer.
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

/// The traffic of each class of [`POLICY`], in its order.
const SENDERS: [Sender; 3] = [
    Sender { port: 5001, workload: Workload::Tcp { flows: 1 } },
    Sender { port: 5002, workload: Workload::Tcp { flows: 4 } },
    Sender { port: 5003, workload: Workload::Udp { rate_bps: 12e6 } },
];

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

fn setup_failed(error: io::Error) -> Diagnostic {
    let help = "run it as root; or allow user namespaces, and check that the kernel has veth";
    Problem::new(format!("cannot set up its network namespaces: {error}"), help).at("demo", None)
}

/// Runs the traffic on a fresh network, with a shaper in front of the modem if there is a `policy`.
fn trial(policy: Option<&Policy>) -> Result<Outcome, Diagnostic> {
    let ends = Ends {
        sender: Namespace::new().map_err(setup_failed)?,
        receiver: Namespace::new().map_err(setup_failed)?,
    };
    ends.sender.connect(&ends.receiver, DEVICE, [SENDER_ADDRESS, RECEIVER_ADDRESS]).map_err(setup_failed)?;
    let _modem = Shaped::start(&ends.receiver, DEVICE, Direction::Ingress, Policy::parse("demo", MODEM)?)?;
    let _shaper = match policy {
        Some(policy) => Some(Shaped::start(&ends.sender, DEVICE, Direction::Egress, policy.clone())?),
        None => None,
    };
    traffic::run(&ends, &SENDERS).map_err(setup_failed)
}

pub fn run(json: bool) -> Result<(), Diagnostic> {
    netns::gain_rights().map_err(setup_failed)?;
    let policy = Policy::parse("demo", POLICY)?;
    _ = writeln!(
        io::stderr(),
        "Sending through a 20 Mbit/s modem, without a shaper and then with one. It takes 10 s."
    );
    let without = trial(None)?;
    let with = trial(Some(&policy))?;

    let shares = CompiledPolicy::new(&policy, policy.link.discipline).allocate(&policy, |_| true);
    let classes = SENDERS.iter().enumerate().map(|(class, sender)| Class {
        name: policy.classes[class].name.clone(),
        traffic: match sender.workload {
            Workload::Tcp { flows } => show::count(flows as u64, "TCP flow"),
            Workload::Udp { rate_bps } => format!("UDP at {}", show::rate(rate_bps)),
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
    output::print_report(json, &report, |out| write(out, &report))
}

fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    writeln!(out, "\n{POLICY}")?;
    let mut table = Table::new(&["class", "traffic", "without", "with Fairlink", "the policy says"])
        .starting_with_words(2);
    for class in &report.classes {
        let rates = [class.without_bps, class.with_bps, class.allocated_bps].map(show::rate);
        table.row([class.name.clone(), class.traffic.clone()].into_iter().chain(rates));
    }
    let mut ping_row = |what: &str, figure: fn(&Ping) -> String| {
        table.row([
            "office".to_owned(),
            what.to_owned(),
            figure(&report.ping_without),
            figure(&report.ping_with),
        ]);
    };
    ping_row("ping, median", |ping| show::or_nothing(ping.p50_s, show::time));
    ping_row("ping, worst", |ping| show::or_nothing(ping.max_s, show::time));
    ping_row("ping, lost", |ping| show::percent(ping.loss));
    table.write(out)?;
    writeln!(out, "\nTo do this on a real interface: sudo fairlink shape policy.toml --dev eth0")
}
