//! What `fairlink sim` predicts from a capture of unshaped traffic, beside what the shaper does to the same load.

mod delay;
mod load;

use std::fmt::Write as _;
use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use etherparse::{LaxSlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;
use serde_json::Value;

use self::delay::with_delay;
use self::load::Sender::{self, Tcp, Udp};
use super::binary::Binary;
use super::network::{CapturePoint, Network, Shaper};
use super::testbed::SERVER;
use crate::timing::median;

/// A leaf of the policy, and its load.
struct Class {
    name: &'static str,
    keys: &'static str,
    sender: Sender,
}

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

const CLASSES: [Class; 5] = [
    Class {
        name: "downloads",
        keys: "weight = 2\nbuffer = '60kB'",
        sender: Tcp { count: 3, interval: ms(100), bytes: 5_000_000 },
    },
    Class {
        name: "backup",
        keys: "max = '4Mbit'\nqueue = 'fq-codel'",
        sender: Tcp { count: 2, interval: ms(100), bytes: 2_500_000 },
    },
    Class {
        name: "web",
        keys: "weight = 2\nbuffer = '40kB'",
        sender: Tcp { count: 20, interval: ms(500), bytes: 100_000 },
    },
    Class {
        name: "video",
        keys: "max = '2Mbit'\nbuffer = '20kB'",
        sender: Udp { count: 2500, interval: ms(4), bytes: 1200 },
    },
    Class {
        name: "voice",
        keys: "min = '500kbit'",
        sender: Udp { count: 500, interval: ms(20), bytes: 172 },
    },
];

/// A class of short transfers loses only a handful of packets in a round, so its loss takes several to tell.
const ROUNDS: usize = 5;

/// The port of the first class. The others follow.
const FIRST_PORT: u16 = 6001;

/// What a class got.
#[derive(Clone, Copy)]
struct Figures {
    /// In bits a second, from its first departure to its last.
    rate: f64,
    loss: f64,
    /// The mean seconds from a packet's arrival until it began to leave.
    wait: f64,
    /// The median seconds of a transfer, or NaN.
    transfer: f64,
}

fn policy() -> Result<String> {
    let mut policy = "link.rate = '20Mbit'\n".to_owned();
    for (port, Class { name, keys, .. }) in (FIRST_PORT..).zip(&CLASSES) {
        writeln!(policy, "[[class]]\nname = '{name}'\nmatch = [{{ dst_port = {port} }}]\n{keys}")?;
    }
    Ok(policy)
}

pub fn run() -> Result<()> {
    println!(
        "| Round trip | Class | Mbit/s: shaper, `--tcp cubic`, plain | Loss, % | Mean wait, ms | Median transfer, s | `--tcp cubic` to the shaper: rate, loss, wait |\n\
         |---|---|--:|--:|--:|--:|---|"
    );
    for round_trip in [ms(0), ms(20)] {
        let rounds = (0..ROUNDS).map(|_| round(round_trip)).collect::<Result<Vec<_>>>()?;
        for (index, class) in CLASSES.iter().enumerate() {
            let medians = |figure: fn(Figures) -> f64| -> [f64; 3] {
                std::array::from_fn(|way| {
                    median(rounds.iter().map(|round| figure(round[way][index])).collect())
                })
            };
            let rate = medians(|figures| figures.rate);
            let loss: [f64; 3] = std::array::from_fn(|way| {
                rounds.iter().map(|round| round[way][index].loss).sum::<f64>() / ROUNDS as f64
            });
            let wait = medians(|figures| figures.wait);
            let transfer = medians(|figures| figures.transfer);
            let ratios = [rate, loss, wait]
                .map(|[live, simulated, _]| if live == simulated { 1.0 } else { simulated / live });
            println!(
                "| {round_trip:?} | {} | {} | {} | {} | {} | {} |",
                class.name,
                cell(&rate, 1e-6, 2),
                cell(&loss, 100.0, 2),
                cell(&wait, 1e3, 1),
                cell(&transfer, 1.0, 2),
                cell(&ratios, 1.0, 2)
            );
        }
    }
    Ok(())
}

fn cell(figures: &[f64], scale: f64, decimals: usize) -> String {
    let shown = figures
        .iter()
        .filter(|figure| !figure.is_nan())
        .map(|figure| format!("{:.decimals$}", figure * scale));
    shown.collect::<Vec<_>>().join(", ")
}

/// Each class's figures in the shaper, in a replay whose senders react, and in a plain one.
fn round(round_trip: Duration) -> Result<[Vec<Figures>; 3]> {
    let network = Network::unshaped()?;
    let capture = network.start_capture(CapturePoint::BeforeShaper, "ip")?;
    run_load(&network, round_trip)?;
    let capture = capture.finish()?;
    let reacting = simulate(&capture, &["--tcp", "cubic"])?;
    let plain = simulate(&capture, &["--split-gso"])?;
    Ok([shape(round_trip)?, reacting, plain])
}

/// Returns the seconds that each class's transfers took.
fn run_load(network: &Network, round_trip: Duration) -> Result<Vec<Vec<f64>>> {
    let senders: Vec<_> = (FIRST_PORT..).zip(CLASSES.map(|class| class.sender)).collect();
    with_delay(network.hosts(), round_trip, || load::run(network.hosts(), &senders))
}

fn class_in<'a>(classes: &'a Value, name: &str) -> Result<&'a Value> {
    let classes = classes.as_array().context("there is no list of classes")?;
    classes.iter().find(|class| class["name"] == name).with_context(|| format!("there is no class {name}"))
}

/// The time from the first of these to the last.
fn span(times: &[f64]) -> Result<f64> {
    Ok(times.last().context("a class sent nothing")? - times[0])
}

fn simulate(capture: &Path, flags: &[&str]) -> Result<Vec<Figures>> {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("policy.toml"), policy()?)?;
    let mut command = Command::new(Binary::current()?.0);
    command.current_dir(&folder).args(["sim", "policy.toml", "--json", "--packets", "packets.csv"]);
    let output = command.args(flags).arg("--trace").arg(capture).output()?;
    ensure!(output.status.success(), "sim failed: {}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let packets = std::fs::read_to_string(folder.path().join("packets.csv"))?;

    let mut figures = Vec::new();
    for class in &CLASSES {
        let mut starts = Vec::new();
        let mut waited = 0.0;
        for row in packets.lines() {
            if let [name, _, arrival, start, _, "sent"] = row.split(',').collect::<Vec<_>>()[..]
                && name == class.name
            {
                starts.push(start.parse()?);
                waited += start.parse::<f64>()? - arrival.parse::<f64>()?;
            }
        }
        let class = class_in(&report["classes"], class.name)?;
        figures.push(Figures {
            rate: 8.0 * class["sent_bytes"].as_f64().context("no bytes")? / span(&starts)?,
            loss: class["loss"].as_f64().context("no loss")?,
            wait: waited / starts.len() as f64,
            transfer: class["transfers"]["p50_s"].as_f64().unwrap_or(f64::NAN),
        });
    }
    Ok(figures)
}

fn shape(round_trip: Duration) -> Result<Vec<Figures>> {
    let network = Network::new(&Shaper::Fairlink(policy()?))?;
    let capture = network.start_capture(CapturePoint::AtServer, &format!("dst host {SERVER}"))?;
    let transfers = run_load(&network, round_trip)?;
    let arrivals = arrivals_by_class(&capture.finish()?)?;
    let status = network.status()?;

    let mut figures = Vec::new();
    for ((class, times), arrivals) in CLASSES.iter().zip(transfers).zip(arrivals) {
        let class = class_in(&status["directions"][0]["classes"], class.name)?;
        let count = |key: &str| class[key].as_f64().with_context(|| format!("`status` has no {key}"));
        let sent = count("sent_packets")?;
        let dropped = count("dropped_packets")?;
        figures.push(Figures {
            rate: 8.0 * count("sent_bytes")? / span(&arrivals)?,
            loss: dropped / (sent + dropped),
            wait: count("total_delay_s")? / sent,
            transfer: if times.is_empty() { f64::NAN } else { median(times) - round_trip.as_secs_f64() },
        });
    }
    Ok(figures)
}

/// The times of each class's packets in a capture.
fn arrivals_by_class(capture: &Path) -> Result<Vec<Vec<f64>>> {
    let mut arrivals = vec![Vec::new(); CLASSES.len()];
    let mut reader = PcapReader::new(File::open(capture)?)?;
    while let Some(record) = reader.next_raw_packet().transpose()? {
        let port = match LaxSlicedPacket::from_ethernet(&record.data)?.transport {
            Some(TransportSlice::Tcp(tcp)) => tcp.destination_port(),
            Some(TransportSlice::Udp(udp)) => udp.destination_port(),
            _ => continue,
        };
        arrivals[usize::from(port - FIRST_PORT)]
            .push(f64::from(record.ts_sec) + f64::from(record.ts_frac) / 1e6);
    }
    Ok(arrivals)
}
