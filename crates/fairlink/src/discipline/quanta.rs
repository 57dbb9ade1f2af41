//! The quanta of the round-robin disciplines, and PDRR's number of priority queues.
//!
//! The rule is eq. 2 of "Pre-order Deficit Round Robin" by Tsao and Lin. The *reference class* is the one
//! whose largest item is greatest for its weight. Its quantum is just that item, and the other quanta are
//! in proportion to the weights. So every class can send its largest item in each round.
//!
//! Quanta and deficit counters are floats. Whole numbers are exact in them, and a quantum that is not whole
//! need not be rounded, which would spoil the shares where items cost 1.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::cmp::Ordering;

use crate::collections::table::put;
use crate::{Class, Link, MAX_LEVELS, Weight};

/// The settings of a class that its quantum depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QuantumParams {
    weight: Weight,
    /// The size of the class's largest item: at least 1, and otherwise no more than the link's.
    pub max_size: u32,
    /// The quantum that the user set, which overrides the rule.
    explicit_quantum: Option<u32>,
}

impl QuantumParams {
    pub fn new(class: &Class, link_max_size: u32) -> Self {
        let max_size = class.max_size.unwrap_or(link_max_size).min(link_max_size).max(1);
        Self { weight: class.weight, max_size, explicit_quantum: class.quantum }
    }

    /// Compares two classes by `max_size / weight`. It cross-multiplies, so that nothing is rounded.
    fn cmp_size_per_weight(&self, other: &Self) -> Ordering {
        let left = u128::from(self.max_size) * u128::from(other.weight.units());
        let right = u128::from(other.max_size) * u128::from(self.weight.units());
        left.cmp(&right)
    }
}

/// The rule that turns weights into quanta, for one set of classes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct QuantumRule {
    /// The quantum of a class whose weight is `reference_weight`.
    reference_size: u32,
    reference_weight: Weight,
    /// Z, the number of PDRR's priority queues.
    pub levels: u32,
}

impl QuantumRule {
    /// The rule for these classes. Unless `explicit_levels` is given, Z is the greatest number of its own
    /// largest items that any class's quantum is worth, rounded up.
    pub fn new(classes: impl Iterator<Item = QuantumParams> + Clone, explicit_levels: Option<u32>) -> Self {
        let mut rule = Self { reference_size: 1, reference_weight: Weight::ONE, levels: 1 };
        if let Some(reference) = classes.clone().max_by(QuantumParams::cmp_size_per_weight) {
            rule.reference_size = reference.max_size;
            rule.reference_weight = reference.weight;
        }
        let items_per_quantum =
            |class: QuantumParams| round_up(rule.quantum(class) / f64::from(class.max_size));
        let levels = match explicit_levels {
            Some(levels) => u64::from(levels),
            None => classes.map(items_per_quantum).max().unwrap_or(1),
        };
        rule.levels = levels.clamp(1, MAX_LEVELS.into()) as u32;
        rule
    }

    /// A class's quantum: the one that the user set, or else `reference_size × weight / reference_weight`.
    pub fn quantum(&self, class: QuantumParams) -> f64 {
        if let Some(quantum) = class.explicit_quantum {
            return f64::from(quantum);
        }
        let numerator = u128::from(self.reference_size) * u128::from(class.weight.units());
        let denominator = u128::from(self.reference_weight.units());
        // The whole part is divided as an integer, so that a whole quantum is exact.
        (numerator / denominator) as f64 + (numerator % denominator) as f64 / denominator as f64
    }
}

/// `value` rounded up, saturating. `f64::ceil` needs `std`.
fn round_up(value: f64) -> u64 {
    let truncated = value as u64;
    let has_fraction = (truncated as f64) < value;
    truncated.saturating_add(u64::from(has_fraction))
}

/// How many more quanta could be added to `deficit` and still leave it less than `size`.
pub(super) fn rounds_without_sending(deficit: f64, quantum: f64, size: u32) -> u64 {
    round_up((f64::from(size) - deficit) / quantum).saturating_sub(1)
}

/// Keeps the [`QuantumRule`] up to date as classes are added, changed and removed.
pub(super) struct Quanta {
    pub rule: QuantumRule,
    /// Whether the rule must be [refreshed](Self::refresh) before a quantum is used.
    pub stale: bool,
    link_max_size: u32,
    explicit_levels: Option<u32>,
    classes: Vec<QuantumParams>,
    /// How many classes have each distinct set of parameters. The rule depends only on the keys, so
    /// adding or removing a class that is like another does not make it stale.
    counts: BTreeMap<QuantumParams, u32>,
}

impl Quanta {
    pub fn new(link: &Link) -> Self {
        Self {
            rule: QuantumRule::new(core::iter::empty(), link.levels),
            stale: false,
            link_max_size: link.max_size,
            explicit_levels: link.levels,
            classes: Vec::new(),
            counts: BTreeMap::new(),
        }
    }

    /// Records a new class, and returns its quantum under the present rule, which may be stale.
    pub fn add(&mut self, index: u32, class: &Class) -> f64 {
        self.insert(index, QuantumParams::new(class, self.link_max_size))
    }

    /// Changes a class's weight, and returns its quantum under the present rule, which may be stale.
    pub fn set_weight(&mut self, class: u32, weight: Weight) -> f64 {
        self.remove(class);
        self.insert(class, QuantumParams { weight, ..self.classes[class as usize] })
    }

    pub fn remove(&mut self, class: u32) {
        let params = self.classes[class as usize];
        let count = self.counts.entry(params).or_insert(1);
        *count -= 1;
        if *count == 0 {
            self.counts.remove(&params);
            self.stale = true;
        }
    }

    /// Works out the rule again. If the quanta have changed, calls `set_quantum` with each class's index and
    /// new quantum.
    #[cold]
    pub fn refresh(&mut self, mut set_quantum: impl FnMut(usize, f64)) {
        let old = self.rule;
        self.rule = QuantumRule::new(self.counts.keys().copied(), self.explicit_levels);
        self.stale = false;
        if old.reference_size != self.rule.reference_size
            || old.reference_weight != self.rule.reference_weight
        {
            for (class, &params) in self.classes.iter().enumerate() {
                set_quantum(class, self.rule.quantum(params));
            }
        }
    }

    fn insert(&mut self, class: u32, params: QuantumParams) -> f64 {
        put(&mut self.classes, class, params);
        let count = self.counts.entry(params).or_default();
        if *count == 0 {
            self.stale = true;
        }
        *count += 1;
        self.rule.quantum(params)
    }
}
