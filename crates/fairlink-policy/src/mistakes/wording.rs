//! How the warnings name things, and fold many of a kind into one.

use fairlink_text::{Diagnostic, Problem, quoted};

use crate::model::prefix::Prefix;
use crate::{Class, Policy};

/// The first mistake of one kind, and how many there are.
#[derive(Default)]
pub(super) struct Folded {
    first: Option<Diagnostic>,
    repeats: usize,
}

impl Folded {
    /// Counts a mistake in a class. Only the first is put into words.
    pub fn add(&mut self, policy: &Policy, class: usize, problem: impl FnOnce() -> Problem) {
        match self.first {
            Some(_) => self.repeats += 1,
            None => self.first = Some(problem().at(&policy.file, policy.classes[class].line)),
        }
    }

    pub fn finish(self) -> Option<Diagnostic> {
        let mut warning = self.first?;
        if self.repeats > 0 {
            warning.problem.message += &format!(" (and {} more like it)", self.repeats);
        }
        Some(warning)
    }
}

/// A class other than the one at whose line the warning stands.
pub(super) fn with_line(class: &Class) -> String {
    match class.line {
        Some(line) => format!("{} (line {line})", quoted(&class.name)),
        None => quoted(&class.name),
    }
}

/// An address or a network, as a policy spells it.
pub(super) fn address(prefix: Prefix) -> String {
    let address = prefix.first_address();
    if prefix.is_single() { address.to_string() } else { format!("{address}/{}", prefix.length) }
}
