//! An axis: its range, its ticks and its unit.

use std::ops::Range;

use fairlink_text::show;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

/// What the values are, in their base unit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Unit {
    Seconds,
    BitsPerSecond,
    Bytes,
    /// A fraction, shown as a percentage.
    Percent,
    /// A plain number. The axis's label says what is counted.
    Count,
    /// Named rows, from the top. The first is at 0, the second at −1.
    Names(Vec<String>),
}

#[derive(Clone, Debug)]
pub(crate) struct Axis {
    label: String,
    unit: Unit,
    log: bool,
    from_zero: bool,
    /// `low..high` is the range of the values so far. `low` is above `high` until there is one.
    low: f64,
    high: f64,
}

/// The multiple of a base unit in which an axis's numbers are written, such as ms for seconds.
struct Scale {
    symbol: &'static str,
    /// The size of the multiple, in base units.
    size: f64,
}

impl Axis {
    /// A linear axis whose range includes zero and all that is drawn.
    pub fn new(label: &str, unit: Unit) -> Self {
        Self { label: label.to_owned(), unit, log: false, from_zero: true, low: f64::MAX, high: f64::MIN }
    }

    /// Makes the axis logarithmic.
    pub fn log(self) -> Self {
        Self { log: true, from_zero: false, ..self }
    }

    /// Lets the range leave out zero.
    pub fn tight(self) -> Self {
        Self { from_zero: false, ..self }
    }

    /// Widens the range to include these values.
    pub fn with(mut self, values: impl IntoIterator<Item = f64>) -> Self {
        for value in values {
            if self.can_show(value) {
                self.low = self.low.min(value);
                self.high = self.high.max(value);
            }
        }
        self
    }

    pub(super) fn can_show(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || !self.log)
    }

    pub(super) fn is_log(&self) -> bool {
        self.log
    }

    pub(super) fn names(&self) -> Option<&[String]> {
        if let Unit::Names(names) = &self.unit { Some(names) } else { None }
    }

    /// Fixes the range for drawing. Each end gets the fraction `padding` of it as a margin, unless it starts at zero.
    pub(super) fn padded(mut self, padding: f64) -> Self {
        let has_no_values = self.low > self.high;
        if has_no_values {
            self.low = 1.0;
            self.high = 1.0;
        }
        if let Some(names) = self.names() {
            self.low = 0.5 - names.len().max(1) as f64;
            self.high = 0.5;
        } else if self.log {
            // A range of less than an octave is widened, so that it has some ticks.
            let least_factor = if self.high < 2.0 * self.low { 2.0 } else { 1.0 };
            let factor = (self.high / self.low).powf(padding).max(least_factor);
            self.low /= factor;
            self.high *= factor;
        } else {
            if self.from_zero {
                self = self.with([0.0]);
            }
            let span = self.high - self.low;
            let is_one_value = span < (self.high.abs() * 1e-9).max(1e-12);
            let margin = if is_one_value { (self.high.abs() * 0.1).max(1.0) } else { span * padding };
            if self.low != 0.0 {
                self.low -= margin;
            }
            self.high += margin;
        }
        self
    }

    /// The scale of a linear axis: the largest in which its furthest value is at least 1.5.
    fn scale(&self) -> Scale {
        let (smallest, symbols): (f64, &[&str]) = match self.unit {
            Unit::Seconds => (1e-9, &["ns", "µs", "ms", "s"]),
            Unit::BitsPerSecond => (1.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]),
            Unit::Bytes => (1.0, &["B", "kB", "MB", "GB", "TB"]),
            Unit::Percent => (0.01, &["%"]),
            Unit::Count | Unit::Names(_) => (1.0, &[""]),
        };
        let thousands = (self.high.max(-self.low) / smallest / 1.5).log10() / 3.0;
        let step = (thousands.max(0.0) as usize).min(symbols.len() - 1);
        Scale { symbol: symbols[step], size: smallest * 1000_f64.powi(step as i32) }
    }

    /// The distance between a linear axis's ticks: 1, 2 or 5 times a power of ten, for at most six steps.
    fn step(&self) -> f64 {
        let least_step = (self.high - self.low) / 6.0;
        let power = 10_f64.powf(least_step.log10().floor());
        [1.0, 2.0, 5.0].into_iter().find(|&digit| digit * power >= least_step).unwrap_or(10.0) * power
    }

    /// The label with its unit. A logarithmic axis has none there, since each tick carries its own.
    pub(super) fn title(&self) -> String {
        if self.log {
            return format!("{} (log scale)", self.label);
        }
        match self.scale().symbol {
            "" => self.label.clone(),
            unit => format!("{} ({unit})", self.label),
        }
    }

    /// The ticks of a logarithmic axis, some of which lie outside its range. The wider it is, the sparser they are.
    fn log_ticks(&self) -> Vec<f64> {
        let decades = (self.high / self.low).log10();
        let digits: &[f64] = match decades {
            ..0.8 => &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0],
            ..2.0 => &[1.0, 2.0, 5.0],
            _ => &[1.0],
        };
        let powers = self.low.log10().floor() as i32..=self.high.log10().ceil() as i32;
        let mut ticks = Vec::new();
        for power in powers.step_by(decades as usize / 7 + 1) {
            ticks.extend(digits.iter().map(|digit| digit * 10_f64.powi(power)));
        }
        ticks
    }

    /// Where a value lies, from 0 at the low end to 1 at the high end.
    fn position(&self, value: f64) -> f64 {
        let warp = |value: f64| if self.log { value.ln() } else { value };
        (warp(value) - warp(self.low)) / (warp(self.high) - warp(self.low))
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start, end): (i32, i32)) -> i32 {
        start + (self.position(*value).clamp(0.0, 1.0) * f64::from(end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        // `plotters` asks separately for the "light" points, of a minor grid, which these charts lack.
        let mut ticks: Vec<f64> = if hint.weight().allow_light_points() {
            Vec::new()
        } else if let Some(names) = self.names() {
            (0..names.len()).map(|row| -(row as f64)).collect()
        } else if self.log {
            self.log_ticks()
        } else {
            (0..8).map(|tick| ((self.low / self.step()).ceil() + f64::from(tick)) * self.step()).collect()
        };
        ticks.retain(|&tick| (-1e-9..=1.0 + 1e-9).contains(&self.position(tick)));
        ticks
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, &value: &f64) -> String {
        match &self.unit {
            Unit::Names(names) => names.get(-value as usize).cloned().unwrap_or_default(),
            Unit::Seconds if self.log => show::time(value),
            Unit::BitsPerSecond if self.log => show::rate(value),
            Unit::Bytes if self.log => show::bytes(value),
            Unit::Percent if self.log => show::number(value * 100.0) + "%",
            Unit::Count if self.log && value >= 1.0 => show::grouped(value.round() as u64),
            Unit::Count if self.log => show::number(value),
            _ => {
                let size = self.scale().size;
                let decimals = (-(self.step() / size).log10() - 1e-6).ceil().max(0.0);
                // Adding zero turns −0 into 0.
                format!("{:.*}", decimals as usize, value / size + 0.0).replace('-', "−")
            }
        }
    }
}
