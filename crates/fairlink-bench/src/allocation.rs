//! The three allocation algorithms and the incremental form, on random weights and caps.

use anyhow::{Result, ensure};
use fairlink::allocation::{Algorithm, Claim, Incremental, Level};
use fairlink::{Rate, Weight};

use crate::timing::{PASSES, Random, median, timed};

/// Small sets are many, so that the processor cannot learn the branches of one.
const CLAIMS_PER_PASS: usize = 100_000;

pub fn run() -> Result<()> {
    println!(
        "| Classes | Intuitive, µs | Merge sort | Partition | `Level::find` | Leave, join and find the level |"
    );
    println!("|--:|--:|--:|--:|--:|--:|");
    for count in [4, 16, 32, 64, 256, 10_000, 1_000_000] {
        let mut random = Random::new();
        let capacity = Rate::per_second(1_000_000 * count as u64)?;
        let mut claim = || {
            let weight = Weight::new(1.0 + random.below(100) as f64)?;
            Ok(Claim::new(weight, Rate::per_second(1 + random.below(2_500_000) as u64)?))
        };
        let claims: Vec<Claim> =
            (0..count.max(CLAIMS_PER_PASS / count * count)).map(|_| claim()).collect::<Result<_>>()?;
        let sets = claims.len() / count;
        let first = &claims[..count];
        let expected = Level::find(capacity, first);
        let agrees = |level: Level| first.iter().all(|&claim| level.rate(claim) == expected.rate(claim));

        let mut row = format!("| {count} |");
        for algorithm in
            [Some(Algorithm::Intuitive), Some(Algorithm::MergeSort), Some(Algorithm::Partition), None]
        {
            if algorithm == Some(Algorithm::Intuitive) && count > 10_000 {
                row += " |";
                continue;
            }
            let find = |set| {
                algorithm.map_or_else(|| Level::find(capacity, set), |by| Level::find_by(by, capacity, set))
            };
            ensure!(agrees(find(first)), "{algorithm:?} gives other rates");
            let pass =
                || timed(|| claims.chunks(count).for_each(|set| _ = std::hint::black_box(find(set)))).0;
            row += &format!(" {:.2} |", median((0..PASSES).map(|_| pass() / 1e3 / sets as f64).collect()));
        }

        let mut busy = Incremental::new();
        for &claim in first.iter() {
            busy.join(claim);
        }
        let (nanoseconds, ()) = timed(|| {
            for claim in (0..CLAIMS_PER_PASS).map(|_| first[random.below(count)]) {
                busy.leave(claim);
                busy.join(claim);
                std::hint::black_box(busy.level(capacity));
            }
        });
        ensure!(agrees(busy.level(capacity)), "the incremental form gives other rates");
        println!("{row} {:.2} |", nanoseconds / 1e3 / CLAIMS_PER_PASS as f64);
    }
    Ok(())
}
