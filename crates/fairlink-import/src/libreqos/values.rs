//! Values that both of LibreQoS's files have.

use fairlink_text::units::Decimal;
use fairlink_text::{Problem, quoted};

use crate::draft::HIGHEST_RATE;

/// In bits a second.
pub const MEGABIT: u64 = 1_000_000;

/// The least rate that LibreQoS gives a circuit, in bits a second.
pub const LEAST_RATE: u64 = 10_000;

/// Which way the traffic goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the subscribers.
    Download,
    /// From the subscribers.
    Upload,
}

/// Reads a number of Mbit/s, as bits a second.
pub fn megabits(text: &str) -> Result<u64, Problem> {
    const HELP: &str = "write Mbit/s as a plain number, like 25 or 0.5, up to 80000000";
    match Decimal::parse(text.trim()).and_then(|number| number.times(MEGABIT)) {
        Some(bits) if bits <= HIGHEST_RATE => Ok(bits),
        _ if text.is_empty() => Err(Problem::new("the rate is missing", HELP)),
        _ => Err(Problem::new(format!("{} is not a rate", quoted(text)), HELP)),
    }
}
