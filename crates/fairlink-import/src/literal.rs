//! Values as a policy file writes them.

use fairlink_text::printable;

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
