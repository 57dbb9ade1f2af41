//! Pieces of a policy file, from which the experiments put their scenarios together.
//!
//! Each table takes `more`: further lines to go in it, such as those that [`key`] makes.

use fairlink::Discipline;

/// A `[link]` table.
pub(super) fn link(rate: &str, discipline: Discipline, max_packet: u32, more: &str) -> String {
    format!("[link]\nrate = \"{rate}\"\ndiscipline = \"{discipline}\"\nmax_packet = {max_packet}\n{more}")
}

/// A `[[class]]` table.
pub(super) fn class(name: &str, weight: f64, more: &str) -> String {
    format!("\n[[class]]\nname = \"{name}\"\nweight = {weight}\n{more}")
}

/// A `[[source]]` table.
pub(super) fn source(class: &str, kind: &str, more: &str) -> String {
    format!("\n[[source]]\nclass = \"{class}\"\nkind = \"{kind}\"\n{more}")
}

/// A line that sets a key to a value in quotes.
pub(super) fn key(key: &str, value: impl std::fmt::Display) -> String {
    format!("{key} = \"{value}\"\n")
}
