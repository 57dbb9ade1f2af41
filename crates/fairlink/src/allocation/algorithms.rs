//! The paper's three ways to find the level.
//!
//! They order classes by `cap/weight`. The paper's saturation index gives the same order, but
//! divides by zero when a cap equals the plain weighted share.

use alloc::vec::Vec;
use core::cmp::Ordering;

use super::{Claim, Level, Sum};

/// A way to find the [`Level`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// The paper's Fig. 3: give the first class that is over its cap that cap, and start again. O(n²).
    Intuitive,
    /// Fig. 4: sort the classes, and saturate them in order. O(n log n).
    MergeSort,
    /// Figs. 5 and 6: halve the candidates around a random pivot. O(n) expected. Unlike the printed
    /// one, it ends on an empty range, subtracts each class once, and stays linear on equal classes.
    Partition,
}

/// Up to here, starting again costs less than ordering. The `allocation` benchmark shows the crossing.
const FEW: usize = 16;

impl Algorithm {
    pub(super) fn fastest(claims: usize) -> Self {
        if claims <= FEW { Self::Intuitive } else { Self::Partition }
    }

    /// `level` is that of plain weighted sharing.
    pub(super) fn run(self, level: Level, claims: &[Claim]) -> Level {
        match self {
            Self::Intuitive => intuitive(level, claims),
            Self::MergeSort => merge_sort(level, claims),
            Self::Partition => partition(level, claims),
        }
    }
}

fn intuitive(mut level: Level, claims: &[Claim]) -> Level {
    let mut candidates = Vec::with_capacity(claims.len());
    candidates.extend(claims.iter().filter(|claim| claim.cap.is_some()));
    while let Some(at) = candidates.iter().position(|&claim| level.saturates(claim)) {
        level = level.without(Sum::of(candidates.swap_remove(at)));
    }
    level
}

/// Saturates those that plain weighted sharing puts over their caps. Returns the other capped ones.
fn first_scan(plain: Level, claims: &[Claim]) -> (Level, Vec<Claim>) {
    let (mut level, mut candidates) = (plain, Vec::with_capacity(claims.len()));
    for &claim in claims.iter().filter(|claim| claim.cap.is_some()) {
        if plain.saturates(claim) {
            level = level.without(Sum::of(claim));
        } else {
            candidates.push(claim);
        }
    }
    (level, candidates)
}

fn merge_sort(plain: Level, claims: &[Claim]) -> Level {
    let (mut level, mut candidates) = first_scan(plain, claims);
    candidates.sort_by(Claim::saturation_order);
    for claim in candidates {
        if !level.saturates(claim) {
            break;
        }
        level = level.without(Sum::of(claim));
    }
    level
}

fn partition(plain: Level, claims: &[Claim]) -> Level {
    let (mut level, mut candidates) = first_scan(plain, claims);
    let mut candidates = candidates.as_mut_slice();
    let mut random = claims.len() as u64;
    while !candidates.is_empty() {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        let pivot = candidates[(random >> 32) as usize % candidates.len()];

        // Lower keys end up before `lower`, higher ones from `higher` on.
        let (mut lower, mut at, mut higher) = (0, 0, candidates.len());
        let mut not_higher = Sum::default();
        while at < higher {
            let order = candidates[at].saturation_order(&pivot);
            if order == Ordering::Greater {
                higher -= 1;
                candidates.swap(at, higher);
                continue;
            }
            not_higher = not_higher + Sum::of(candidates[at]);
            if order == Ordering::Less {
                candidates.swap(at, lower);
                lower += 1;
            }
            at += 1;
        }

        let trial = level.without(not_higher);
        (level, candidates) = if trial.saturates(pivot) {
            (trial, &mut candidates[higher..])
        } else {
            (level, &mut candidates[..lower])
        };
    }
    level
}
