//! Reading a live change to a class's rates straight into its model, which is far quicker than reading its file again.

use std::sync::Arc;

use fairlink_text::{Problem, units};

use super::changes::{NONE, Settings};
use super::class::{is_out_of_reach, priority, weight};
use crate::model::{Class, Profile};

/// A class with new values for `weight`, `min`, `max`, `burst`, `priority` or `suspended`. If it has no `min` then, its
/// floor is left for the caller to work out.
///
/// `None` if there is another key, or if the file's reader would have an error or a warning. Only that words those.
pub(crate) fn with_rates(class: &Class, settings: &Settings) -> Option<Class> {
    let mut changed = class.clone();
    let mut profile = Profile::clone(&class.profile);
    let mut max = class.written_cap();
    let mut min = class.written_floor();
    for (key, text) in settings {
        match key.as_str() {
            "weight" => changed.weight = optional(text, weight)?.unwrap_or(1.0),
            "min" => min = optional(text, units::rate)?,
            "max" => max = optional(text, units::rate)?,
            "burst" => profile.written_burst = optional(text, units::size)?,
            "priority" => changed.priority = optional(text, priority)?.unwrap_or_default(),
            "suspended" => changed.suspended = text != NONE && text.parse().ok()?,
            _ => return None,
        }
    }
    changed.cap = profile.place_cap(max);
    changed.floor = min;
    changed.has_own_floor = min.is_some();

    let is_above_cap = min.zip(changed.cap).is_some_and(|(min, cap)| min > cap);
    let ignores_burst = max.is_none() && profile.written_burst.is_some();
    if is_above_cap || ignores_burst || is_out_of_reach(min, profile.per_host) {
        return None;
    }
    if profile != *class.profile {
        changed.profile = Arc::new(profile);
    }
    Some(changed)
}

/// `Some(None)` for a key that is taken away, and `None` for a faulty value.
fn optional<T>(text: &str, parse: impl FnOnce(&str) -> Result<T, Problem>) -> Option<Option<T>> {
    if text == NONE { Some(None) } else { parse(text).ok().map(Some) }
}
