//! Rates, sizes and times as people write them. Decimals are read exactly, never through a float.

use std::time::Duration;

use fairlink::{Buffer, Rate};

use crate::{Problem, quoted};

/// A [`Rate`] counts bytes, and n millibits a second are n bytes in this time.
const MILLIBIT_PERIOD: Duration = Duration::from_secs(8000);

/// An exact decimal number: `digits × 10^exponent`.
#[derive(Clone, Copy, Debug)]
pub struct Decimal {
    digits: u128,
    exponent: i32,
}

impl Decimal {
    /// Reads a number with no sign from the start of `text`, and returns it and what follows.
    pub fn split(text: &str) -> Option<(Self, &str)> {
        let mut number = Self { digits: 0, exponent: 0 };
        let mut in_fraction = false;
        let mut has_digits = false;
        let mut end = 0;
        for byte in text.bytes() {
            match byte {
                // Digits past the 24th cannot matter.
                b'0'..=b'9' if number.digits >= 10_u128.pow(24) => number.exponent += i32::from(!in_fraction),
                b'0'..=b'9' => {
                    number.digits = number.digits * 10 + u128::from(byte - b'0');
                    number.exponent -= i32::from(in_fraction);
                    has_digits = true;
                }
                b'.' if !in_fraction => in_fraction = true,
                b'_' if has_digits => {}
                _ => break,
            }
            end += 1;
        }
        let mut rest = &text[end..];
        if let Some(power) = rest.strip_prefix(['e', 'E']) {
            let length =
                power.find(|c: char| !c.is_ascii_digit() && c != '-' && c != '+').unwrap_or(power.len());
            number.exponent += i32::from(power[..length].parse::<i16>().ok()?);
            rest = &power[length..];
        }
        has_digits.then_some((number, rest.trim()))
    }

    /// Reads a number with no sign and no unit.
    pub fn parse(text: &str) -> Option<Self> {
        let (number, rest) = Self::split(text)?;
        rest.is_empty().then_some(number)
    }

    /// The number times `factor`, rounded to the nearest whole number, if that fits.
    pub fn times(self, factor: u64) -> Option<u64> {
        self.scaled(factor).map(|(whole, _)| whole)
    }

    /// The number times `factor`, if that is a whole number and fits.
    pub fn exactly(self, factor: u64) -> Option<u64> {
        self.scaled(factor).and_then(|(whole, exact)| exact.then_some(whole))
    }

    /// The rounded product, and whether it is exact.
    fn scaled(mut self, mut factor: u64) -> Option<(u64, bool)> {
        // Powers of ten go into the exponent, where they cannot overflow the product.
        while factor.is_multiple_of(10) && factor > 0 {
            factor /= 10;
            self.exponent += 1;
        }
        let product = self.digits.checked_mul(factor.into())?;
        let power = 10_u128.checked_pow(self.exponent.unsigned_abs());
        let (whole, exact) = match power {
            _ if product == 0 => (0, true),
            _ if self.exponent >= 0 => (product.checked_mul(power?)?, true),
            Some(power) => {
                (product / power + u128::from(product % power >= power.div_ceil(2)), product % power == 0)
            }
            None => (0, false),
        };
        Some((whole.try_into().ok()?, exact))
    }
}

/// A number and its unit, which may be empty.
fn quantity<'a>(text: &'a str, thing: &str, help: &str) -> Result<(Decimal, &'a str), Problem> {
    let text = text.trim();
    match Decimal::split(text) {
        Some((_, unit)) if unit.starts_with(',') => Err(Problem::new(
            format!("the comma in {} could be a decimal mark or a thousands separator", quoted(text)),
            "write decimals with a point, and thousands with nothing",
        )),
        Some(quantity) => Ok(quantity),
        None if text.starts_with('-') => Err(Problem::new(format!("a {thing} cannot be negative"), help)),
        None => Err(Problem::new(format!("{} is not a {thing}", quoted(text)), help)),
    }
}

fn bad_unit(text: &str, unit: &str, thing: &str, help: &str) -> Problem {
    let problem =
        if unit.is_empty() { "no unit".to_owned() } else { format!("an unknown unit, {}", quoted(unit)) };
    Problem::new(format!("the {thing} {} has {problem}", quoted(text)), help)
}

/// Splits off k, M, G or T (powers of 1000) or Ki, Mi, Gi or Ti (of 1024), in either case.
fn prefix(unit: &str) -> (u64, &str) {
    let Some(power) = unit.chars().next().and_then(|first| "kmgt".find(first.to_ascii_lowercase())) else {
        return (1, unit);
    };
    let power = power as u32 + 1;
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024_u64.pow(power), rest),
        None => (1000_u64.pow(power), &unit[1..]),
    }
}

/// Reads a rate. `10Mbit`, `10 Mbit/s`, `10Mbps`, `10mbps` and `0.01Gbit` are one rate; `MB/s` is bytes.
///
/// # Errors
/// If it has no unit, is zero, or is out of range.
pub fn rate(text: &str) -> Result<Rate, Problem> {
    const HELP: &str = r#"write it like "100Mbit" or "512kbit", or like "12.5MB/s" for bytes"#;
    let (number, unit) = quantity(text, "rate", HELP)?;
    let (multiple, base) = prefix(unit);
    let bits = match (base, base.to_ascii_lowercase().as_str()) {
        ("Bps" | "BPS", _) => {
            return Err(Problem::new(format!("{} could mean bits or bytes", quoted(unit)), HELP));
        }
        ("B/s" | "B/S" | "B/sec", _) | (_, "byte/s" | "bytes/s") => 8,
        (_, "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec" | "bps" | "b/s") => 1,
        _ => return Err(bad_unit(text, unit, "rate", HELP)),
    };
    let millibits = number.times(1000 * bits * multiple);
    millibits.and_then(|amount| Rate::new(amount, MILLIBIT_PERIOD).ok()).ok_or_else(|| {
        let problem = if millibits == Some(0) { "is zero" } else { "is too high" };
        Problem::new(format!("the rate {} {problem}", quoted(text)), "give a rate from 0.001bit to 80Tbit")
    })
}

/// The sum of some rates that [`rate`] gave, at most the highest there is. `None` if there are none.
pub fn sum(rates: impl Iterator<Item = Rate>) -> Option<Rate> {
    from_millibits(rates.map(millibits).sum())
}

/// A rate that [`rate`] gave, in thousandths of a bit a second. Sums of these are exact.
pub fn millibits(rate: Rate) -> u128 {
    (rate.as_bits_per_second() * 1000.0).round() as u128
}

/// The rate of so many [`millibits`], at most the highest there is. `None` for zero.
pub fn from_millibits(millibits: u128) -> Option<Rate> {
    Rate::new(millibits.min(80_000_000_000_000_000) as u64, MILLIBIT_PERIOD).ok()
}

/// The highest rate that [`rate`] gives.
pub fn highest_rate() -> Rate {
    from_millibits(u128::MAX).expect("the highest rate is in range")
}

/// Reads a size in bytes: `1500`, `1500B`, `3kB` (3,000), `3KiB` (3,072) or `24kbit`.
///
/// # Errors
/// If the unit is unknown or could mean bits, or the size is not a whole number of bytes.
pub fn size(text: &str) -> Result<u64, Problem> {
    const HELP: &str = r#"write it in bytes, like 1500, "3kB" or "2MiB""#;
    let (number, unit) = quantity(text, "size", HELP)?;
    let (multiple, base) = prefix(unit);
    let bits = match (base, base.to_ascii_lowercase().as_str()) {
        ("b", _) => return Err(Problem::new(format!("{} could mean bits or bytes", quoted(unit)), HELP)),
        (_, "b" | "byte" | "bytes") => 8,
        (_, "bit" | "bits") => 1,
        _ if unit.is_empty() => 8,
        _ => return Err(bad_unit(text, unit, "size", HELP)),
    };
    let bytes = number.exactly(bits * multiple).filter(|bits| bits.is_multiple_of(8)).map(|bits| bits / 8);
    bytes.ok_or_else(|| {
        Problem::new(format!("{} is not a whole number of bytes, or is too large", quoted(text)), HELP)
    })
}

fn nanoseconds_in(unit: &str) -> Option<u64> {
    Some(match unit.to_lowercase().as_str() {
        "ns" => 1,
        "us" | "µs" | "μs" => 1000,
        "ms" => 1_000_000,
        "s" | "sec" => 1_000_000_000,
        "min" => 60_000_000_000,
        "h" => 3_600_000_000_000,
        _ => return None,
    })
}

/// Reads a time, such as `50ms`, `1.5s` or `2min`, to the nearest nanosecond. Zero needs no unit.
///
/// # Errors
/// If it has no unit, or is longer than the clock.
pub fn duration(text: &str) -> Result<Duration, Problem> {
    const HELP: &str = r#"write it like "50ms" or "10s"; the units are ns, us, ms, s, min and h"#;
    let (number, unit) = quantity(text, "time", HELP)?;
    if unit.is_empty() && number.digits == 0 {
        return Ok(Duration::ZERO);
    }
    let factor = nanoseconds_in(unit).ok_or_else(|| bad_unit(text, unit, "time", HELP))?;
    let too_long =
        || Problem::new(format!("the time {} is too long", quoted(text)), "give at most 584 years");
    number.times(factor).map(Duration::from_nanos).ok_or_else(too_long)
}

/// Reads a buffer's limit: `unlimited`, `256kB`, `100 packets` or `50ms`.
///
/// # Errors
/// If it has no unit, or holds nothing.
pub fn buffer(text: &str) -> Result<Buffer, Problem> {
    const HELP: &str = r#"write it like "256kB", "100 packets", "50ms" or "unlimited""#;
    if text.trim().eq_ignore_ascii_case("unlimited") {
        return Ok(Buffer::Unlimited);
    }
    let (number, unit) = quantity(text, "buffer", HELP)?;
    if number.digits == 0 {
        return Err(Problem::new("a buffer of zero would lose every packet", HELP));
    }
    match unit.to_ascii_lowercase().as_str() {
        "" => Err(bad_unit(text, unit, "buffer", HELP)),
        "p" | "pkt" | "pkts" | "packet" | "packets" => (number.exactly(1).map(Buffer::Items))
            .ok_or_else(|| Problem::new(format!("{} is not a whole number of packets", quoted(text)), HELP)),
        _ if nanoseconds_in(unit).is_some() => duration(text).map(Buffer::Time),
        _ => size(text).map(Buffer::Size).map_err(|problem| Problem::new(problem.message, HELP)),
    }
}
