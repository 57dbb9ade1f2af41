//! What to say of a key that a table does not have.

use fairlink_text::Problem;

use super::keys::Key;

/// Words that other tools use, and the keys that mean the same here.
const SYNONYMS: [(&str, &str); 17] = [
    ("ceil", "max"),
    ("cap", "max"),
    ("limit", "max"),
    ("rate", "max"),
    ("floor", "min"),
    ("prio", "priority"),
    ("protocol", "proto"),
    ("port", "dst_port"),
    ("dport", "dst_port"),
    ("sport", "src_port"),
    ("fwmark", "mark"),
    ("iif", "in_dev"),
    ("iifname", "in_dev"),
    ("len", "length"),
    ("size", "length"),
    ("bandwidth", "rate"),
    ("mtu", "max_packet"),
];

/// The problem with a `key` that is not among the `keys` of a table, which messages call `table`.
pub(super) fn unknown_key(key: &str, keys: &[Key], table: &str) -> Problem {
    let knows = |name: &str| keys.iter().any(|key| key.name == name);
    let mut problem = Problem::unknown("key", key, keys.iter().map(|key| key.name));
    if let Some((_, ours)) = SYNONYMS.iter().find(|(theirs, ours)| *theirs == key && knows(ours)) {
        problem.help = format!("did you mean `{ours}`?");
    }
    problem.message += &format!(" in {table}");
    problem
}
