//! An axis: its range, its ticks and its unit.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use fairlink_text::show;

/// What the values are, in their base unit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Unit {
    Seconds,
    BitsPerSecond,
    Bytes,
    /// A part of one.
    Percent,
    /// The axis's label says what is counted.
    Count,
    /// Rows, from the top. The first is at 0, the second at −1.
    Names(Vec<String>),
}

#[derive(Clone, Debug)]
pub(crate) struct Axis {
    label: String,
    unit: Unit,
    log: bool,
    from_zero: bool,
    low: f64,
    high: f64,
}

impl Axis {
    /// It takes in zero, and all that is drawn.
    pub fn new(label: &str, unit: Unit) -> Self {
        Self { label: label.to_owned(), unit, log: false, from_zero: true, low: f64::MAX, high: f64::MIN }
    }

    pub fn log(self) -> Self {
        Self { log: true, from_zero: false, ..self }
    }

    /// It need not take in zero.
    pub fn tight(self) -> Self {
        Self { from_zero: false, ..self }
    }

    /// It takes in these values too.
    pub fn with(mut self, values: impl IntoIterator<Item = f64>) -> Self {
        for value in values {
            if self.can_show(value) {
                (self.low, self.high) = (self.low.min(value), self.high.max(value));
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

    /// Fixes the range, with this part of it to spare at each end that is not zero.
    pub(super) fn settle(mut self, spare: f64) -> Self {
        if self.low > self.high {
            (self.low, self.high) = (1.0, 1.0);
        }
        if let Some(names) = self.names() {
            (self.low, self.high) = (0.5 - names.len().max(1) as f64, 0.5);
        } else if self.log {
            let margin =
                (self.high / self.low).powf(spare).max(if self.high < 2.0 * self.low { 2.0 } else { 1.0 });
            (self.low, self.high) = (self.low / margin, self.high * margin);
        } else {
            self = if self.from_zero { self.with([0.0]) } else { self };
            let (span, least) = (self.high - self.low, (self.high.abs() * 1e-9).max(1e-12));
            let margin = if span < least { (self.high.abs() * 0.1).max(1.0) } else { span * spare };
            self.low -= if self.low == 0.0 { 0.0 } else { margin };
            self.high += margin;
        }
        self
    }

    /// The unit of a linear axis's numbers, and its size.
    fn scale(&self) -> (&'static str, f64) {
        let (least, names): (f64, &[&str]) = match self.unit {
            Unit::Seconds => (1e-9, &["ns", "µs", "ms", "s"]),
            Unit::BitsPerSecond => (1.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]),
            Unit::Bytes => (1.0, &["B", "kB", "MB", "GB", "TB"]),
            Unit::Percent => (0.01, &["%"]),
            Unit::Count | Unit::Names(_) => (1.0, &[""]),
        };
        let thousands = (self.high.max(-self.low) / least / 1.5).log10() / 3.0;
        let step = (thousands.max(0.0) as usize).min(names.len() - 1);
        (names[step], least * 1000_f64.powi(step as i32))
    }

    fn step(&self) -> f64 {
        let rough = (self.high - self.low) / 6.0;
        let power = 10_f64.powf(rough.log10().floor());
        [1.0, 2.0, 5.0].into_iter().find(|&digit| digit * power >= rough).unwrap_or(10.0) * power
    }

    /// The ticks of a logarithmic axis carry their own units.
    pub(super) fn title(&self) -> String {
        match self.scale().0 {
            _ if self.log => format!("{} (log scale)", self.label),
            "" => self.label.clone(),
            unit => format!("{} ({unit})", self.label),
        }
    }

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
        let mut ticks: Vec<f64> = if hint.weight().allow_light_points() {
            Vec::new()
        } else if let Some(names) = self.names() {
            (0..names.len()).map(|row| -(row as f64)).collect()
        } else if self.log {
            let decades = (self.high / self.low).log10();
            let digits: &[f64] = match decades {
                ..0.8 => &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0],
                ..2.0 => &[1.0, 2.0, 5.0],
                _ => &[1.0],
            };
            let powers = (self.low.log10().floor() as i32..=self.high.log10().ceil() as i32)
                .step_by(decades as usize / 7 + 1);
            powers.flat_map(|power| digits.iter().map(move |digit| digit * 10_f64.powi(power))).collect()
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
                let size = self.scale().1;
                let decimals = (-(self.step() / size).log10() - 1e-6).ceil().max(0.0);
                format!("{:.*}", decimals as usize, value / size + 0.0).replace('-', "−")
            }
        }
    }
}
