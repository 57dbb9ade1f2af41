//! Our disciplines beside DPDK's `rte_sched`: the cost of one enqueue and one dequeue.

use std::path::Path;

use anyhow::Result;
use fairlink::Discipline;

use crate::dpdk::{self, Dpdk};
use crate::load::{Load, Ours, Pass};
use crate::timing::{PASSES, median, verdict};

/// Measures the nanoseconds a packet for each of the disciplines, and for the peer.
fn compare<const N: usize>(
    program: &Path,
    load: &Load,
    disciplines: [Discipline; N],
) -> Result<([f64; N], f64)> {
    let mut ours = disciplines.iter().map(|&it| Ours::new(load, it)).collect::<Result<Vec<_>>>()?;
    let mut peer = Dpdk::start(program, load)?;
    let mut our_times = [const { Vec::new() }; N];
    let mut peer_times = Vec::new();
    // The first pass spends the credit that all start with, and warms the caches.
    for ours in ours.iter_mut() {
        ours.pass()?;
    }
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
        for (classes, target) in [(16, 0.5), (1024, 0.8), (65_536, 1.0)] {
            let ([ours], peer) = compare(&program, &Load::new(classes, with_caps), [Discipline::Wf2qMPlus])?;
            let caps = if with_caps { "half bind" } else { "none" };
            let target = if with_caps { against(ours / peer, target) } else { String::new() };
            println!("| {classes} | {caps} | {ours:.0} | {peer:.0} | {:.2} | {target} |", ours / peer);
        }
    }
    Ok(())
}

/// Compares a tree, and a million classes, with 65,536 classes directly under the link.
pub fn scale() -> Result<()> {
    let flat = || Load::new(65_536, true);
    let loads = [flat(), Load { is_tree: true, ..flat() }, Load::new(1_000_000, true)];
    let mut runs = Vec::new();
    for load in &loads {
        let mut ours = Ours::new(load, Discipline::Wf2qMPlus)?;
        // The credit that all start with takes longer to spend among more classes.
        for _ in 0..=load.classes.len() / 100_000 {
            ours.pass()?;
        }
        runs.push((ours, vec![0; load.classes.len()], Vec::new()));
    }
    for _ in 0..PASSES {
        for (ours, bytes, times) in &mut runs {
            let pass = ours.pass()?;
            for (sum, bytes) in bytes.iter_mut().zip(pass.bytes) {
                *sum += bytes;
            }
            times.push(pass.nanoseconds_per_packet);
        }
    }
    // Among a million classes, one pass is too short to serve each.
    let verified = loads.iter().zip(runs).map(|(load, (_, bytes, times))| {
        load.verify("wf2q-m+", &Pass { nanoseconds_per_packet: median(times), bytes })
    });
    let times = verified.collect::<Result<Vec<_>>>()?;
    println!("| Busy classes | ns | Ratio | Target |\n|---|--:|--:|---|\n| 65,536 | {:.0} | | |", times[0]);
    for (name, time, target) in [("65,536, in three levels", times[1], 1.5), ("1,000,000", times[2], 2.5)] {
        println!("| {name} | {time:.0} | {:.2} | {} |", time / times[0], against(time / times[0], target));
    }
    Ok(())
}

/// Compares `pdrr` and `drr` with DPDK. They have no caps, so the peer has none either.
pub fn round_robin() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let program = dpdk::build(folder.path())?;
    println!(
        "| Busy classes | `pdrr`, ns | `drr` | `rte_sched` | `pdrr` / `rte_sched` | Target | `pdrr` / `drr` | Target |"
    );
    println!("|--:|--:|--:|--:|--:|---|--:|---|");
    for (classes, target) in [(16, 0.4), (1024, 0.4), (65_536, 1.0)] {
        let ([pdrr, drr], peer) =
            compare(&program, &Load::new(classes, false), [Discipline::Pdrr, Discipline::Drr])?;
        let [to_peer, to_drr] = [(pdrr / peer, target), (pdrr / drr, 1.5)]
            .map(|(ratio, target)| format!("{ratio:.2} | {}", against(ratio, target)));
        println!("| {classes} | {pdrr:.1} | {drr:.1} | {peer:.1} | {to_peer} | {to_drr} |");
    }
    Ok(())
}
