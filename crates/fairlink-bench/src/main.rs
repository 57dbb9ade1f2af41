//! Fairlink's benchmarks. Run them with `scripts/bench`; `docs/benchmarks.md` has the methods.
//!
//! Each prints a Markdown table, and fails if either side did not do the work that it is timed on.

mod allocation;
mod bursts;
mod counts;
mod dpdk;
mod htb;
mod htb_kernel;
mod htb_libreqos;
mod limiter;
mod load;
mod memory;
mod paper;
mod peer;
mod printed;
mod scaling;
mod scheduler;
#[cfg(target_os = "linux")]
mod shaper;
mod sim;
mod stamps;
mod subscribers;
mod tail;
mod timing;

use anyhow::{Context, Result, ensure};

type Benchmark = fn() -> Result<()>;

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("scheduler", scheduler::run),
    ("counts", counts::run),
    ("tail", tail::run),
    ("paper", paper::run),
    ("memory", memory::run),
    ("sim", sim::run),
    ("allocation", allocation::run),
    ("htb", htb::run),
    ("libreqos", htb_libreqos::run),
    ("subscribers", subscribers::run),
    ("stamps", stamps::run),
    ("limiter", limiter::run),
    ("cluster", limiter::cluster::run),
    #[cfg(target_os = "linux")]
    ("shaper", || shaper::run("shaper")),
    #[cfg(target_os = "linux")]
    ("promises", || shaper::run("promises")),
    #[cfg(target_os = "linux")]
    ("cost", || shaper::run("cost")),
    #[cfg(target_os = "linux")]
    ("reload", || shaper::run("reload")),
    #[cfg(target_os = "linux")]
    ("prediction", || shaper::run("prediction")),
];

fn main() -> Result<()> {
    let all = BENCHMARKS.iter().map(|&(name, _)| name.to_owned()).collect::<Vec<_>>();
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    if chosen.first().is_some_and(|first| first == htb_kernel::INSIDE) {
        return htb_kernel::inside(&chosen[1..]);
    }
    if chosen.first().is_some_and(|first| first == counts::INSIDE) {
        return counts::inside(&chosen[1..]);
    }
    #[cfg(target_os = "linux")]
    if chosen.first().is_some_and(|first| first == shaper::INSIDE) {
        return shaper::inside(&chosen[1..]);
    }
    if chosen.iter().any(|argument| argument == "--json") {
        let is_scheduler = chosen.len() == 2 && chosen.iter().any(|name| name == "scheduler");
        ensure!(is_scheduler, "only `scheduler` has --json, and must then run alone");
        return scheduler::print_json();
    }
    for wanted in if chosen.is_empty() { &all[..] } else { &chosen } {
        #[cfg(target_os = "linux")]
        if wanted.contains(':') {
            println!("\n## {wanted}\n");
            shaper::run(wanted)?;
            continue;
        }
        let benchmark = BENCHMARKS.iter().find(|(name, _)| name == wanted);
        let (_, run) =
            benchmark.with_context(|| format!("no benchmark is named {wanted}; use {}", all.join(", ")))?;
        println!("\n## {wanted}\n");
        run()?;
    }
    Ok(())
}
