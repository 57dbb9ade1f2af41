//! Three ways to find the [`Level`], from "Bandwidth allocation algorithms for weighted maximum rate
//! constrained link sharing policy" by Lee, Chen, Ko and Liao. [`Algorithm`] gives the cost of each.
//!
//! Each starts from the level of plain weighted sharing, and gives their caps to classes that are
//! *saturated*: those whose share at the level is above their cap. That only raises the level, so a class
//! that is found to be saturated stays so, and the saturated classes are a prefix in order of `cap/weight`.
//!
//! The paper's saturation index gives the same order as `cap/weight`, but divides by zero when a cap equals
//! the plain weighted share.

use alloc::vec::Vec;
use core::cmp::Ordering;

use super::{Claim, Level, Sum};

/// A way to find the [`Level`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// The paper's Fig. 3: give the first class that is over its cap that cap, and start again. O(n²).
    Intuitive,
    /// The paper's Fig. 4: sort the classes, and saturate them in order. O(n log n).
    MergeSort,
    /// The paper's Figs. 5 and 6: halve the candidates around a random pivot. O(n) expected. Unlike the
    /// printed one, it ends on an empty range, subtracts each class once, and stays linear on equal classes.
    Partition,
}

/// The most claims for which [`Algorithm::Intuitive`] is faster than [`Algorithm::Partition`]. The
/// `allocation` benchmark shows where they cross.
const INTUITIVE_MAX_CLAIMS: usize = 16;

impl Algorithm {
    pub(super) fn fastest(claims: usize) -> Self {
        if claims <= INTUITIVE_MAX_CLAIMS { Self::Intuitive } else { Self::Partition }
    }

    /// Finds the final level, given the `level` of plain weighted sharing.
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

/// Gives their caps to the classes that plain weighted sharing already saturates. Returns the level that
/// results, and the other capped claims, which may yet saturate.
fn first_scan(plain: Level, claims: &[Claim]) -> (Level, Vec<Claim>) {
    let mut level = plain;
    let mut candidates = Vec::with_capacity(claims.len());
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
        // Knuth's linear congruential generator, whose high bits are the random ones.
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        let pivot = candidates[(random >> 32) as usize % candidates.len()];

        // A three-way partition: lower ratios end up before `lower`, and higher ones from `higher` on.
        let mut lower = 0;
        let mut at = 0;
        let mut higher = candidates.len();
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

        // If the pivot saturates, so does every claim that is not higher. If not, no higher one does.
        let trial = level.without(not_higher);
        if trial.saturates(pivot) {
            level = trial;
            candidates = &mut candidates[higher..];
        } else {
            candidates = &mut candidates[..lower];
        }
    }
    level
}
