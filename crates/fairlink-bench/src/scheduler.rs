//! `wf2q-m+` beside DPDK's `rte_sched`: the cost of one enqueue and one dequeue.

use anyhow::Result;

use crate::dpdk::{self, Dpdk};
use crate::load::{Load, Ours};
use crate::timing::{PASSES, median, verdict};

pub fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let program = dpdk::build(folder.path())?;
    println!(
        "| Busy classes | Caps | `wf2q-m+`, ns | `rte_sched`, ns | Ratio | Target |\n|--:|---|--:|--:|--:|---|"
    );
    for with_caps in [true, false] {
        for (classes, target) in [(16, 1.0), (1024, 1.5), (65_536, 2.0)] {
            let load = Load::new(classes, with_caps);
            let (mut ours, mut peer) = (Ours::new(&load)?, Dpdk::start(&program, &load)?);
            let (mut our_times, mut peer_times) = (Vec::new(), Vec::new());
            // The first pass spends the credit that both start with, and warms the caches.
            (_, _) = (ours.pass()?, peer.pass()?);
            for _ in 0..PASSES {
                for (who, pass, times) in
                    [("Fairlink", ours.pass()?, &mut our_times), ("DPDK", peer.pass()?, &mut peer_times)]
                {
                    load.verify(who, &pass)?;
                    times.push(pass.nanoseconds_per_packet);
                }
            }
            let (ours, peer) = (median(our_times), median(peer_times));
            let (caps, target) = match with_caps {
                true => ("half bind", format!("at most {target:.1}: {}", verdict(ours / peer <= target))),
                false => ("none", String::new()),
            };
            println!("| {classes} | {caps} | {ours:.0} | {peer:.0} | {:.2} | {target} |", ours / peer);
        }
    }
    Ok(())
}
