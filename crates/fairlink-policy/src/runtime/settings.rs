//! From a policy's class to the settings that the scheduler is given for it.

use fairlink::allocation::Claim;
use fairlink::{Discipline, Weight};

use crate::{Class, Policy};

/// The settings of one of the scheduler's classes, all but its parent.
#[derive(Clone, PartialEq)]
pub(super) struct ClassSettings {
    pub class: fairlink::Class,
    /// For a leaf that gives each host a class of its own.
    pub hosts: Option<Box<HostSettings>>,
}

/// The settings of the classes that a leaf makes on demand, one for each host.
#[derive(Clone, PartialEq)]
pub(super) struct HostSettings {
    pub template: fairlink::Class,
    pub limit: u32,
}

impl ClassSettings {
    /// Leaves out what the discipline does not honour. `claim` has the weight and the cap, which a
    /// discipline without trees derives from the whole path.
    pub fn new(written: &Class, claim: Claim, discipline: Discipline) -> Self {
        let mut queue = fairlink::Class::new().buffer(written.buffer).max_size(written.max_packet);
        if discipline.supports_flow_queues() {
            queue = queue.flow_queues(written.flow_queues);
        }
        let hosts = match &written.per_host {
            Some(per_host) if discipline.supports_trees() => {
                let template = queue.clone().cap(per_host.cap).burst(per_host.burst);
                Some(Box::new(HostSettings { template, limit: per_host.limit }))
            }
            _ => None,
        };
        let mut class = queue.weight(claim.weight()).cap(claim.cap()).quantum(written.quantum);
        if discipline.honours_floors() {
            class = class.floor(written.floor).priority(written.priority).burst(written.burst);
        }
        Self { class, hosts }
    }
}

/// The least and the greatest weight that the library takes.
const LEAST_WEIGHT: f64 = 1e-6;
const GREATEST_WEIGHT: f64 = 1e6;

/// From this up, a weight keeps seven digits.
const PRECISE_WEIGHT: f64 = 1.0;

/// Each class's weight among its siblings, in the library's range.
pub(super) fn sibling_weights(policy: &Policy) -> Vec<Weight> {
    let factors = factors_by(policy, |siblings| best_factor(weights_of(policy, siblings)));
    policy.classes.iter().zip(factors).map(|(class, factor)| scaled(class.weight, factor)).collect()
}

/// A class's weight in a running policy, as it is written there, and what that is multiplied by.
#[derive(Clone, Copy)]
pub(super) struct RunningWeight {
    pub written: f64,
    pub factor: f64,
}

/// For each class, the factor by which its weight and its siblings' are brought into the library's range.
///
/// Siblings keep the factor that they are `running` with, if that still suits them. A reload changes one weight at a
/// time, so a new factor would make all their shares wrong for a moment, though only the heaviest had been removed.
pub(super) fn weight_factors(policy: &Policy, running: impl Fn(usize) -> Option<RunningWeight>) -> Vec<f64> {
    factors_by(policy, |siblings| {
        let suits = |factor: &f64| {
            siblings.iter().all(|&class| {
                let weight = policy.classes[class].weight;
                let is_unchanged =
                    running(class).is_some_and(|old| old.written == weight && old.factor == *factor);
                is_unchanged || (PRECISE_WEIGHT..=GREATEST_WEIGHT).contains(&(weight * factor))
            })
        };
        let kept = siblings.iter().find_map(|&class| running(class)).map(|old| old.factor).filter(suits);
        kept.unwrap_or_else(|| factor_with_headroom(weights_of(policy, siblings)))
    })
}

/// For each class, the factor that `choose` gives for it and its siblings.
fn factors_by(policy: &Policy, choose: impl Fn(&[usize]) -> f64) -> Vec<f64> {
    let mut factors = vec![1.0; policy.classes.len()];
    let top = policy.top();
    for siblings in std::iter::once(&top).chain(policy.classes.iter().map(|class| &class.children)) {
        let factor = choose(siblings);
        for &class in siblings {
            factors[class] = factor;
        }
    }
    factors
}

fn weights_of(policy: &Policy, classes: &[usize]) -> impl Iterator<Item = f64> + Clone {
    classes.iter().map(|&class| policy.classes[class].weight)
}

/// A power of ten that lets a running class become up to a thousand times as heavy as its heaviest sibling, as
/// far as that costs the lightest no digits.
fn factor_with_headroom(weights: impl Iterator<Item = f64> + Clone) -> f64 {
    let least = weights.clone().fold(f64::INFINITY, f64::min);
    let mut factor = best_factor(weights);
    for _ in 0..3 {
        if least * factor / 10.0 >= PRECISE_WEIGHT {
            factor /= 10.0;
        }
    }
    factor
}

/// A weight times the factor that its siblings are running with, if that is in range and keeps five digits.
pub(super) fn scaled_live(weight: f64, factor: f64) -> Option<Weight> {
    (PRECISE_WEIGHT / 100.0..=GREATEST_WEIGHT).contains(&(weight * factor)).then(|| scaled(weight, factor))
}

/// Scales weights to the top of the library's range, where it keeps the most digits. Only their ratios matter.
pub(super) fn scale_weights(weights: &[f64]) -> Vec<Weight> {
    let factor = best_factor(weights.iter().copied());
    weights.iter().map(|&weight| scaled(weight, factor)).collect()
}

/// The power of ten that brings the greatest of these weights to the top of the library's range.
fn best_factor(weights: impl Iterator<Item = f64>) -> f64 {
    let greatest = weights.fold(0.0, f64::max);
    let mut factor = 1.0;
    while greatest * factor > GREATEST_WEIGHT {
        factor /= 10.0;
    }
    while greatest > 0.0 && greatest * factor <= GREATEST_WEIGHT / 10.0 {
        factor *= 10.0;
    }
    factor
}

/// A weight times a factor. One that is still too small gets the least there is.
pub(super) fn scaled(weight: f64, factor: f64) -> Weight {
    Weight::new((weight * factor).clamp(LEAST_WEIGHT, GREATEST_WEIGHT)).unwrap_or_default()
}
