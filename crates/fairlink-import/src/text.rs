//! Users' text made fit for a policy, and numbers made fit for users.

use std::collections::HashMap;

use fairlink_policy::DEFAULT;
use fairlink_text::printable;

/// Of the 256 characters that a name may have, this leaves room for what tells equal names apart.
const LONGEST_STEM: usize = 200;

/// A TOML string.
pub fn string(text: &str) -> String {
    format!("\"{}\"", printable(text).replace('\\', r"\\").replace('"', "\\\""))
}

/// A rate in bits a second, exactly, in the largest unit that needs at most three decimals.
pub fn rate(bits: u64) -> String {
    let units = [(1_000_000_000, "Gbit"), (1_000_000, "Mbit"), (1000, "kbit")];
    match units.into_iter().find(|&(size, _)| bits >= size && bits.is_multiple_of(size / 1000)) {
        Some((size, unit)) => format!("{}{unit}", (bits / (size / 1000)) as f64 / 1000.0),
        None => format!("{bits}bit"),
    }
}

/// Hands out valid class names, each once, and never `default`.
pub struct Names {
    /// Each name that is taken, with the last number that was put after it.
    taken: HashMap<String, u64>,
}

impl Names {
    pub fn new() -> Self {
        Self { taken: HashMap::from([(DEFAULT.to_owned(), 1)]) }
    }

    /// `wanted`, or else that with the `id` or with a number after it.
    pub fn claim(&mut self, wanted: &str, id: &str) -> String {
        let tidy = |text: &str, length| {
            printable(text).trim().chars().take(length).collect::<String>().trim_end().to_owned()
        };
        let (wanted, short_id) = (tidy(wanted, LONGEST_STEM), tidy(id, 40));
        let stem = match (wanted.is_empty(), short_id.is_empty()) {
            (true, true) => "unnamed".to_owned(),
            (true, false) => short_id,
            (false, false) if self.taken.contains_key(&wanted) => format!("{wanted} ({short_id})"),
            (false, _) => wanted,
        };
        let mut name = stem.clone();
        while self.taken.contains_key(&name) {
            let number = self.taken.entry(stem.clone()).or_default();
            *number += 1;
            name = format!("{stem} #{number}");
        }
        self.taken.insert(name.clone(), 1);
        name
    }
}
