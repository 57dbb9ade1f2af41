//! Our disciplines beside DPDK's `rte_sched`: the cost of one enqueue and one dequeue.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use fairlink::Discipline::{self, Drr, Fifo, Pdrr, Wf2qMFast, Wf2qMPlus};
use serde_json::json;

use crate::bursts::in_bursts;
use crate::dpdk;
use crate::load::{Load, Ours, Pass, Shape, singly};
use crate::peer::Peer;
use crate::timing::{PASSES, median};

/// The passes of a load that takes seconds for each.
const SLOW_PASSES: usize = 3;

/// Among a million classes, so many passes of each kind of call last longer than the slowest cap keeps a class waiting.
const MILLION_PASSES: usize = 7;

/// One discipline under one load. Times are nanoseconds a packet.
struct Row {
    discipline: Discipline,
    classes: usize,
    shape: Shape,
    in_bursts: f64,
    singly: f64,
    peer_name: &'static str,
    peer: f64,
}

impl Row {
    fn shape_name(&self) -> &'static str {
        match self.shape {
            Shape::Flat => "flat",
            Shape::Tree => "tree",
            Shape::Isp => "isp",
        }
    }
}

const SIZES: [u64; 3] = [16, 1024, 65_536];

/// Measures the disciplines and a peer, in passes that alternate.
fn compare(
    load: &Load,
    disciplines: &[Discipline],
    peer_name: &'static str,
    peer: Command,
    passes: usize,
) -> Result<Vec<Row>> {
    let mut peer = Peer::start(peer, load)?;
    let mut peer_times = Vec::new();
    let mut runs = Vec::new();
    // The first pass spends the credit that all start with, and warms the caches.
    for &discipline in disciplines {
        let mut ours = Ours::new(load, discipline)?;
        ours.pass(in_bursts)?;
        runs.push((discipline, ours, Vec::new(), Vec::new()));
    }
    peer.pass()?;
    for _ in 0..passes {
        for (discipline, ours, burst_times, single_times) in &mut runs {
            single_times.push(load.verify(discipline.name(), &ours.pass(singly)?)?);
            burst_times.push(load.verify(discipline.name(), &ours.pass(in_bursts)?)?);
        }
        peer_times.push(load.verify(peer_name, &peer.pass()?)?);
    }
    let peer = median(peer_times);
    let rows = runs.into_iter().map(|(discipline, _, burst_times, single_times)| Row {
        discipline,
        classes: load.classes.len(),
        shape: load.shape,
        in_bursts: median(burst_times),
        singly: median(single_times),
        peer_name,
        peer,
    });
    Ok(rows.collect())
}

/// Compares a million classes with 65,536 under the same discipline.
fn million(discipline: Discipline) -> Result<Row> {
    let few = Load::new(65_536, true);
    let many = Load::new(1_000_000, true);
    let mut peer = Ours::new(&few, discipline)?;
    let mut ours = Ours::new(&many, discipline)?;
    peer.pass(in_bursts)?;
    // The credit that all start with takes longer to spend among more classes.
    for _ in 0..6 {
        ours.pass(in_bursts)?;
    }
    let mut bytes = vec![0; many.classes.len()];
    let mut times = [const { Vec::new() }; 3];
    for _ in 0..MILLION_PASSES {
        for (times, circulate) in times.iter_mut().zip([in_bursts, singly]) {
            let pass = ours.pass(circulate)?;
            for (sum, bytes) in bytes.iter_mut().zip(pass.bytes) {
                *sum += bytes;
            }
            times.push(pass.nanoseconds_per_packet);
        }
        times[2].push(few.verify(discipline.name(), &peer.pass(in_bursts)?)?);
    }
    // Among a million classes, one pass is too short to serve each.
    many.verify(discipline.name(), &Pass { nanoseconds_per_packet: 0.0, bytes })?;
    let [in_bursts, singly, peer] = times.map(median);
    let peer_name = "itself at 65,536";
    Ok(Row {
        discipline,
        classes: many.classes.len(),
        shape: Shape::Flat,
        in_bursts,
        singly,
        peer_name,
        peer,
    })
}

fn measure(dpdk: &Path) -> Result<Vec<Row>> {
    let released = std::env::var_os("FAIRLINK_RELEASED_PEER").context("run this with scripts/bench")?;
    let with_trees = [Wf2qMFast, Wf2qMPlus];
    let beside_dpdk = |load: &Load, disciplines: &[Discipline], passes: usize| {
        compare(load, disciplines, "`rte_sched`", dpdk::command(dpdk), passes)
    };
    let mut rows = Vec::new();
    for classes in SIZES {
        rows.extend(beside_dpdk(&Load::new(classes, true), &with_trees, PASSES)?);
    }
    // These have no caps, so the peer has none either.
    for classes in SIZES {
        rows.extend(beside_dpdk(&Load::new(classes, false), &[Pdrr, Drr, Fifo], PASSES)?);
    }
    rows.extend(beside_dpdk(
        &Load { shape: Shape::Tree, ..Load::new(65_536, true) },
        &with_trees,
        SLOW_PASSES,
    )?);
    rows.extend(compare(
        &Load::isp(),
        &with_trees,
        "the first release",
        Command::new(released),
        SLOW_PASSES,
    )?);
    for discipline in with_trees {
        rows.push(million(discipline)?);
    }
    rows.sort_by_key(|row| with_trees.iter().chain(&[Pdrr, Drr, Fifo]).position(|&it| it == row.discipline));
    Ok(rows)
}

fn rows() -> Result<Vec<Row>> {
    let folder = tempfile::tempdir()?;
    measure(&dpdk::build(folder.path())?)
}

pub fn run() -> Result<()> {
    println!(
        "| Discipline | Busy classes | Shape | In bursts, ns | Singly, ns | Peer | Peer, ns | Ratio | Singly |"
    );
    println!("|---|--:|---|--:|--:|---|--:|--:|--:|");
    for row in rows()? {
        let Row { discipline, classes, in_bursts, singly, peer_name, peer, .. } = row;
        let ratio = in_bursts / peer;
        println!(
            "| `{discipline}` | {classes} | {} | {in_bursts:.0} | {singly:.0} | {peer_name} | {peer:.0} | {ratio:.2} | {:.2} |",
            row.shape_name(),
            singly / peer,
        );
    }
    Ok(())
}

pub fn print_json() -> Result<()> {
    let object = |row: &Row| {
        json!({
            "discipline": row.discipline.name(),
            "classes": row.classes,
            "shape": row.shape_name(),
            "ns": row.in_bursts,
            "single_ns": row.singly,
            "peer_ns": row.peer,
        })
    };
    println!("{:#}", rows()?.iter().map(object).collect::<serde_json::Value>());
    Ok(())
}
