//! Numbers as people read them: three or four digits and a unit.

/// What stands in a cell that has no value.
pub const NOTHING: &str = "-";

/// The value in the largest of the `units` that leaves it at least 1. Each is 1,000 times the one before.
fn scaled(mut value: f64, units: &[&str]) -> String {
    // From here on a value would be rounded to 1000.
    const NEXT_UNIT: f64 = 999.95;
    let mut unit = 0;
    while value.abs() >= NEXT_UNIT && unit + 1 < units.len() {
        value /= 1000.0;
        unit += 1;
    }
    format!("{} {}", number(value), units[unit])
}

/// A number with at least four significant digits, without trailing zeros.
pub fn number(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { (3.0 - value.abs().log10().floor()).clamp(0.0, 15.0) };
    let text = format!("{value:.*}", decimals as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

/// A rate, in a unit from bit/s to Tbit/s.
pub fn rate(bits_per_second: f64) -> String {
    scaled(bits_per_second, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"])
}

/// A time, in a unit from ns to s.
pub fn time(seconds: f64) -> String {
    if seconds == 0.0 { "0 s".to_owned() } else { scaled(seconds * 1e9, &["ns", "µs", "ms", "s"]) }
}

/// A size, in a decimal unit from B to TB.
pub fn bytes(bytes: f64) -> String {
    scaled(bytes, &["B", "kB", "MB", "GB", "TB"])
}

/// A fraction as a percentage. One too small for two decimals is shown as `<0.01%`, not as zero.
pub fn percent(part: f64) -> String {
    match part * 100.0 {
        0.0 => "0".to_owned(),
        ..0.005 => "<0.01%".to_owned(),
        percent => format!("{percent:.2}%"),
    }
}

/// A count with commas between the thousands.
pub fn grouped(count: u64) -> String {
    let digits = count.to_string();
    digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect::<Vec<_>>().join(",")
}

/// A count with its noun, which takes an s in the plural.
pub fn count(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", grouped(count), if count == 1 { "" } else { "s" })
}

/// The value, or [`NOTHING`].
pub fn or_nothing(value: Option<f64>, show: impl FnOnce(f64) -> String) -> String {
    value.map_or_else(|| NOTHING.to_owned(), show)
}

/// A class's name, indented to its depth in the tree.
pub fn indented(name: &str, depth: usize) -> String {
    format!("{}{name}", "  ".repeat(depth - 1))
}

/// Nanoseconds, written exactly as seconds with nine decimals.
pub struct Seconds(pub u64);

impl std::fmt::Display for Seconds {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{:09}", self.0 / 1_000_000_000, self.0 % 1_000_000_000)
    }
}
