//! The limit on the work of proofs, which keeps it linear in the size of any policy.

use std::cell::Cell;

/// Each question may take this many steps. Most take under twenty, and one about a deep tree or deeply nested
/// prefixes a hundred or two.
const STEPS_PER_QUESTION: usize = 256;

/// A question may take this many more for each prefix of the class that it is about.
const STEPS_PER_PREFIX: usize = 16;

/// All questions share this many more, which take about a tenth of a second. Few policies of under a
/// thousand classes can use them up.
const SHARED_STEPS: usize = 2_000_000;

/// One question may take at most one in so many of the shared steps that are left, so that a hard one leaves
/// some for the rest.
const SHARED_PARTS: usize = 4;

/// Steps that are left. A step is one search of an index, or one rule that is tried.
pub(super) struct Budget {
    own: Cell<usize>,
    borrowed: Cell<usize>,
    shared: Cell<usize>,
}

impl Budget {
    pub fn new() -> Self {
        Self { own: Cell::new(0), borrowed: Cell::new(0), shared: Cell::new(SHARED_STEPS) }
    }

    /// Begins a question about a class with so many prefixes.
    pub fn renew(&self, prefixes: usize) {
        let shared = self.shared.get() + self.borrowed.get();
        self.own.set(STEPS_PER_QUESTION + STEPS_PER_PREFIX * prefixes);
        self.borrowed.set(shared / SHARED_PARTS);
        self.shared.set(shared - self.borrowed.get());
    }

    /// Takes one step, if there is one left.
    pub fn step(&self) -> bool {
        let steps = if self.own.get() > 0 { &self.own } else { &self.borrowed };
        steps.replace(steps.get().saturating_sub(1)) > 0
    }
}
