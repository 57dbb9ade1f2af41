//! Heap memory for each idle class, and allocations for each packet.

use std::alloc::System;

use anyhow::Result;
use fairlink::{Class, Link, Rate, Scheduler};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

use crate::load::{LINK, Load, Ours, PACKETS_PER_PASS};
use crate::timing::verdict;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

pub fn run() -> Result<()> {
    let (region, mut worst) = (Region::new(ALLOCATOR), 0.0_f64);
    let mut scheduler = Scheduler::<usize>::new(Link::new(Rate::per_second(LINK)?));
    for count in 1..=1_000_000 {
        scheduler.add_class(Class::new().cap(Rate::per_second(1000)?))?;
        if count >= 1000 {
            let change = region.change();
            worst = worst.max((change.bytes_allocated - change.bytes_deallocated) as f64 / f64::from(count));
        }
    }

    let mut ours = Ours::new(&Load::new(1024, true))?;
    ours.pass()?;
    let region = Region::new(ALLOCATOR);
    ours.pass()?;
    // The pass itself allocates its counts.
    let allocations = region.change().allocations + region.change().reallocations - 1;

    println!("| Measure | `wf2q-m+` | Target |\n|---|--:|---|");
    let met = verdict(worst <= 192.0);
    println!(
        "| Bytes per idle capped class, at worst from 1,000 to a million | {worst:.0} | at most 192: {met} |"
    );
    println!(
        "| Allocations in {PACKETS_PER_PASS} packets | {allocations} | none: {} |",
        verdict(allocations == 0)
    );
    Ok(())
}
