//! Parses the values of flags, so that a bad one gets a diagnostic that names its flag.

use fairlink::Discipline;
use fairlink_text::{Diagnostic, Problem};

/// Parses the `value` of a `flag` that may have been left out.
pub fn parse_optional<T>(
    flag: &str,
    value: Option<&str>,
    parse: impl FnOnce(&str) -> Result<T, Problem>,
) -> Result<Option<T>, Diagnostic> {
    match value {
        Some(value) => parse(value).map(Some).map_err(|problem| problem.at(flag, None)),
        None => Ok(None),
    }
}

/// The help of a flag that takes a discipline: `text`, followed by the names of all disciplines.
pub fn discipline_help(text: &str) -> String {
    let names: Vec<_> = Discipline::ALL.iter().map(|discipline| discipline.name()).collect();
    format!("{text}: {}", names.join(", "))
}
