//! The quanta of the round-robin disciplines, and PDRR's number of priority queues.
//!
//! By the rule of "Pre-order Deficit Round Robin" (Tsao and Lin, eq. 2), the class whose largest
//! item is greatest for its weight earns just that item a round, and the others earn in proportion.
//!
//! Quanta and credits are floats. Whole numbers are exact in them, and a quantum that is not whole
//! need not be rounded, which would spoil the shares where items cost 1.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use crate::collections::table::put;
use crate::{Class, Link, MAX_LEVELS, Weight};

/// What a class's quantum depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Terms {
    weight: Weight,
    pub largest: u32,
    given: Option<u32>,
}

impl Terms {
    pub fn new(class: &Class, link_largest: u32) -> Self {
        let largest = class.max_size.unwrap_or(link_largest).min(link_largest).max(1);
        Self { weight: class.weight, largest, given: class.quantum }
    }
}

/// A class of this weight earns this size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rule {
    size: u32,
    weight: Weight,
    pub levels: u32,
}

impl Rule {
    pub fn of(classes: impl Iterator<Item = Terms> + Clone, levels: Option<u32>) -> Self {
        let cross = |a: &Terms, b: &Terms| u128::from(a.largest) * u128::from(b.weight.units());
        let neediest = classes.clone().max_by(|a, b| cross(a, b).cmp(&cross(b, a)));
        let (size, weight) = neediest.map_or((1, Weight::ONE), |terms| (terms.largest, terms.weight));
        let rule = Self { size, weight, levels: 1 };
        let fitting = classes.map(|terms| round_up(rule.quantum(terms) / f64::from(terms.largest))).max();
        let levels = levels.map(u64::from).or(fitting).unwrap_or(1).clamp(1, MAX_LEVELS.into());
        Self { levels: levels as u32, ..rule }
    }

    pub fn quantum(&self, terms: Terms) -> f64 {
        let work = u128::from(self.size) * u128::from(terms.weight.units());
        let per = u128::from(self.weight.units());
        terms.given.map_or_else(|| (work / per) as f64 + (work % per) as f64 / per as f64, f64::from)
    }
}

fn round_up(value: f64) -> u64 {
    (value as u64).saturating_add(((value as u64 as f64) < value).into())
}

/// How many more rounds would leave `credit` still short of `size`.
pub(super) fn rounds_short(credit: f64, quantum: f64, size: u32) -> u64 {
    round_up((f64::from(size) - credit) / quantum).saturating_sub(1)
}

/// Keeps the rule as classes come, change and go.
pub(super) struct Quanta {
    pub rule: Rule,
    /// Whether the rule must be [revised](Self::revise) before a quantum is used.
    pub stale: bool,
    link_largest: u32,
    given_levels: Option<u32>,
    classes: Vec<Terms>,
    /// How many classes have each. Most classes are like many others, and so change nothing.
    kinds: BTreeMap<Terms, u32>,
}

impl Quanta {
    pub fn new(link: &Link) -> Self {
        Self {
            rule: Rule::of(core::iter::empty(), link.levels),
            stale: false,
            link_largest: link.max_size,
            given_levels: link.levels,
            classes: Vec::new(),
            kinds: BTreeMap::new(),
        }
    }

    /// Returns the class's quantum under the present rule.
    pub fn add(&mut self, index: u32, class: &Class) -> f64 {
        self.enter(index, Terms::new(class, self.link_largest))
    }

    /// Likewise.
    pub fn reweigh(&mut self, class: u32, weight: Weight) -> f64 {
        self.remove(class);
        self.enter(class, Terms { weight, ..self.classes[class as usize] })
    }

    pub fn remove(&mut self, class: u32) {
        let terms = self.classes[class as usize];
        let count = self.kinds.entry(terms).or_insert(1);
        *count -= 1;
        if *count == 0 {
            self.kinds.remove(&terms);
            self.stale = true;
        }
    }

    /// If the rule has changed, gives `set` every class's new quantum.
    #[cold]
    pub fn revise(&mut self, mut set: impl FnMut(usize, f64)) {
        let old = core::mem::replace(&mut self.rule, Rule::of(self.kinds.keys().copied(), self.given_levels));
        self.stale = false;
        if (old.size, old.weight) != (self.rule.size, self.rule.weight) {
            self.classes.iter().enumerate().for_each(|(class, &terms)| set(class, self.rule.quantum(terms)));
        }
    }

    fn enter(&mut self, class: u32, terms: Terms) -> f64 {
        put(&mut self.classes, class, terms);
        let count = self.kinds.entry(terms).or_default();
        self.stale |= *count == 0;
        *count += 1;
        self.rule.quantum(terms)
    }
}
