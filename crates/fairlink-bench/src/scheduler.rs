//! Our disciplines beside DPDK's `rte_sched`: the cost of one enqueue and one dequeue.

use std::path::Path;

use anyhow::Result;
use fairlink::Discipline;

use crate::dpdk::{self, Dpdk};
use crate::load::{Load, Ours};
use crate::timing::{PASSES, median, verdict};

/// Nanoseconds a packet: for each of the disciplines, and for the peer.
fn race<const N: usize>(
    program: &Path,
    load: &Load,
    disciplines: [Discipline; N],
) -> Result<([f64; N], f64)> {
    let mut ours = disciplines.iter().map(|&it| Ours::new(load, it)).collect::<Result<Vec<_>>>()?;
    let mut peer = Dpdk::start(program, load)?;
    let (mut our_times, mut peer_times) = ([const { Vec::new() }; N], Vec::new());
    // The first pass spends the credit that all start with, and warms the caches.
    ours.iter_mut().try_for_each(|ours| ours.pass().map(drop))?;
    peer.pass()?;
    for _ in 0..PASSES {
        for ((ours, times), discipline) in ours.iter_mut().zip(&mut our_times).zip(disciplines) {
            times.push(load.verify(discipline.name(), &ours.pass()?)?);
        }
        peer_times.push(load.verify("DPDK", &peer.pass()?)?);
    }
    Ok((our_times.map(median), median(peer_times)))
}

fn against(ratio: f64, target: f64) -> String {
    format!("at most {target:.1}: {}", verdict(ratio <= target))
}

pub fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let program = dpdk::build(folder.path())?;
    println!(
        "| Busy classes | Caps | `wf2q-m+`, ns | `rte_sched`, ns | Ratio | Target |\n|--:|---|--:|--:|--:|---|"
    );
    for with_caps in [true, false] {
        for (classes, target) in [(16, 1.0), (1024, 1.5), (65_536, 2.0)] {
            let ([ours], peer) = race(&program, &Load::new(classes, with_caps), [Discipline::Wf2qMPlus])?;
            let (caps, target) = match with_caps {
                true => ("half bind", against(ours / peer, target)),
                false => ("none", String::new()),
            };
            println!("| {classes} | {caps} | {ours:.0} | {peer:.0} | {:.2} | {target} |", ours / peer);
        }
    }
    Ok(())
}

/// These have no caps, so the peer has none either.
pub fn round_robin() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let program = dpdk::build(folder.path())?;
    println!(
        "| Busy classes | `pdrr`, ns | `drr` | `rte_sched` | `pdrr` / `rte_sched` | Target | `pdrr` / `drr` | Target |"
    );
    println!("|--:|--:|--:|--:|--:|---|--:|---|");
    for (classes, target) in [(16, 0.4), (1024, 0.4), (65_536, 1.0)] {
        let ([pdrr, drr], peer) =
            race(&program, &Load::new(classes, false), [Discipline::Pdrr, Discipline::Drr])?;
        let [to_peer, to_drr] = [(pdrr / peer, target), (pdrr / drr, 1.5)]
            .map(|(ratio, target)| format!("{ratio:.2} | {}", against(ratio, target)));
        println!("| {classes} | {pdrr:.1} | {drr:.1} | {peer:.1} | {to_peer} | {to_drr} |");
    }
    Ok(())
}
