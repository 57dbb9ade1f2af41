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

/// Each class's weight among its siblings, in the library's range.
pub(super) fn sibling_weights(policy: &Policy) -> Vec<Weight> {
    let mut weights = vec![Weight::ONE; policy.classes.len()];
    let mut scale = |siblings: &[usize]| {
        let written: Vec<f64> = siblings.iter().map(|&class| policy.classes[class].weight).collect();
        for (&class, weight) in siblings.iter().zip(scale_weights(&written)) {
            weights[class] = weight;
        }
    };
    scale(&policy.top());
    for class in &policy.classes {
        scale(&class.children);
    }
    weights
}

/// Scales weights by a power of ten to the top of the library's range, where it keeps the most digits.
/// Only their ratios matter. A weight that is still too small gets the least there is.
pub(super) fn scale_weights(weights: &[f64]) -> Vec<Weight> {
    let greatest = weights.iter().copied().fold(0.0, f64::max);
    let mut factor = 1.0;
    while greatest * factor > 1e6 {
        factor /= 10.0;
    }
    while greatest > 0.0 && greatest * factor <= 1e5 {
        factor *= 10.0;
    }
    weights.iter().map(|weight| Weight::new((weight * factor).clamp(1e-6, 1e6)).unwrap_or_default()).collect()
}
