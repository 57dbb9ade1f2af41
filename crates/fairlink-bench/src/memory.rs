//! Heap memory for each idle class, and allocations for each packet.

use allocation_counter::measure;
use anyhow::{Result, ensure};
use fairlink::{Class, Discipline, Link, Rate, Scheduler};

use crate::bursts::in_bursts;
use crate::load::{LINK, Load, Ours, PACKETS_PER_PASS};

pub fn run() -> Result<()> {
    println!("| Discipline | Measure | Figure |\n|---|---|--:|");
    [Discipline::Wf2qMPlus, Discipline::Wf2qMFast].into_iter().try_for_each(print_rows)
}

fn print_rows(discipline: Discipline) -> Result<()> {
    let mut scheduler = Scheduler::<usize>::new(Link::new(Rate::per_second(LINK)?).discipline(discipline));
    let class = Class::new().cap(Rate::per_second(1000)?);
    let mut held = 0;
    let mut worst = 0.0_f64;
    for count in 1..=1_000_000 {
        let mut added = false;
        held += measure(|| added = scheduler.add_class(class.clone()).is_ok()).bytes_current;
        ensure!(added, "class {count} was refused");
        if count >= 1000 {
            worst = worst.max(held as f64 / f64::from(count));
        }
    }

    let mut ours = Ours::new(&Load::new(1024, true), discipline)?;
    let mut result = Ok(());
    in_bursts(&mut ours)?;
    let allocations = measure(|| result = in_bursts(&mut ours)).count_total;
    result?;

    println!(
        "| `{discipline}` | Bytes per idle capped class, at worst from 1,000 to a million | {worst:.0} |"
    );
    println!("| `{discipline}` | Allocations in {PACKETS_PER_PASS} packets | {allocations} |");
    Ok(())
}
