//! Valid and distinct class names, made from users' text.

use std::collections::HashMap;

use fairlink_policy::DEFAULT;
use fairlink_text::printable;

/// A name may have 256 characters. These two limits leave room for the ` (id) #2` of a duplicate.
const MAX_STEM: usize = 200;
const MAX_ID: usize = 40;

/// The printable form of the text, trimmed and cut to `length` characters.
pub fn shortened(text: &str, length: usize) -> String {
    let cut: String = printable(text).trim().chars().take(length).collect();
    cut.trim_end().to_owned()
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

    /// Takes the name `wanted`, with the `id` or a number after it if it is taken already.
    pub fn claim(&mut self, wanted: &str, id: &str) -> String {
        let wanted = shortened(wanted, MAX_STEM);
        let id = shortened(id, MAX_ID);
        let stem = if wanted.is_empty() {
            if id.is_empty() { "unnamed".to_owned() } else { id }
        } else if !id.is_empty() && self.taken.contains_key(&wanted) {
            format!("{wanted} ({id})")
        } else {
            wanted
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
