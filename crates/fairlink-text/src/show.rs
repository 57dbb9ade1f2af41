//! Numbers as people read them: three or four digits and a unit.

/// What stands in a cell that has no value.
pub const NOTHING: &str = "-";

/// `units` are each a thousand times the one before.
fn scaled(value: f64, units: &[&str]) -> String {
    let (mut value, mut unit) = (value, 0);
    while value.abs() >= 999.95 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    format!("{} {}", number(value), units[unit])
}

/// Four significant digits at least, without trailing zeros.
pub fn number(value: f64) -> String {
    let decimals = if value == 0.0 { 0.0 } else { (3.0 - value.abs().log10().floor()).clamp(0.0, 15.0) };
    let text = format!("{value:.*}", decimals as usize);
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

/// In bits a second and their multiples.
pub fn rate(bits_per_second: f64) -> String {
    scaled(bits_per_second, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"])
}

/// From nanoseconds to seconds.
pub fn time(seconds: f64) -> String {
    if seconds == 0.0 { "0 s".to_owned() } else { scaled(seconds * 1e9, &["ns", "µs", "ms", "s"]) }
}

/// In decimal multiples.
pub fn bytes(bytes: f64) -> String {
    scaled(bytes, &["B", "kB", "MB", "GB", "TB"])
}

/// A loss too small for two decimals is not shown as none.
pub fn percent(part: f64) -> String {
    match part * 100.0 {
        0.0 => "0".to_owned(),
        ..0.005 => "<0.01%".to_owned(),
        percent => format!("{percent:.2}%"),
    }
}

/// With commas between the thousands.
pub fn grouped(count: u64) -> String {
    let digits = count.to_string();
    digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect::<Vec<_>>().join(",")
}

/// With its noun, which takes an s in the plural.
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
