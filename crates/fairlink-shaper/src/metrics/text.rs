//! A status in the OpenMetrics text format, written a few lines at a time.
//!
//! The Prometheus client libraries write a whole scrape in one call, which cannot pause for a slow client.

use std::io::{self, Write};

use fairlink_policy::pipeline::DropCause;

use super::families::{Classes, FAMILIES, Family, Kind, Samples};
use super::query::Selection;
use crate::engine::DELAY_BUCKETS_US;
use crate::status::{Counts, Side, Status};

type Labels<'a> = [(&'a str, &'a str)];

/// A position in the text of a scrape.
pub(super) struct Encoder {
    selection: Selection,
    /// An index in [`FAMILIES`].
    family: usize,
    /// Whether that family's description, and its samples that are not by class, have been written.
    has_begun_family: bool,
    /// The direction and the class of the next sample, in a family that is by class.
    side: usize,
    class: usize,
}

impl Encoder {
    pub fn new(selection: Selection) -> Self {
        Self { selection, family: 0, has_begun_family: false, side: 0, class: 0 }
    }

    /// Appends lines until `out` has at least `limit` bytes. Returns whether it has written the last line.
    pub fn write(&mut self, status: &Status, limit: usize, out: &mut Vec<u8>) -> io::Result<bool> {
        while out.len() < limit {
            let Some(family) = FAMILIES.get(self.family) else {
                out.extend(b"# EOF\n");
                return Ok(true);
            };
            if self.has_begun_family {
                self.write_next_class(status, family, out)?;
            } else {
                begin_family(status, family, out)?;
                self.has_begun_family = true;
            }
        }
        Ok(false)
    }

    /// Writes the samples of the next class if it has any, or moves on to the next direction or family.
    fn write_next_class(&mut self, status: &Status, family: &Family, out: &mut Vec<u8>) -> io::Result<()> {
        let is_by_class =
            matches!(family.samples, Samples::Class(_) | Samples::DropCause(_) | Samples::ClassDelays(_));
        if !is_by_class || self.side >= status.directions.len() {
            *self = Self { family: self.family + 1, ..Self::new(self.selection) };
            return Ok(());
        }
        let side = &status.directions[self.side];
        let Some(class) = side.classes.get(self.class) else {
            self.side += 1;
            self.class = 0;
            return Ok(());
        };
        self.class += 1;
        if class.depth > self.selection.depth {
            return Ok(());
        }
        let kind = if class.leaf { Classes::Leaves } else { Classes::Groups };
        let wants_histogram = !class.leaf || self.selection.leaf_histograms;
        let labels = [
            ("device", status.device.as_str()),
            ("direction", side.direction.name()),
            ("class", class.name.as_str()),
            ("parent", class.parent.as_deref().unwrap_or_default()),
        ];
        match family.samples {
            Samples::Class(value_of) => {
                if let Some(value) = value_of(class) {
                    write_sample(family, &labels, value, out)?;
                }
            }
            Samples::DropCause(classes) if classes == kind => {
                write_drops(family, &labels, &class.counts, out)?
            }
            Samples::ClassDelays(classes) if classes == kind && wants_histogram => {
                write_histogram(family, &labels, side, &class.counts, out)?;
            }
            _ => {}
        }
        Ok(())
    }
}

/// Writes a family's description, and its samples unless they are by class.
fn begin_family(status: &Status, family: &Family, out: &mut Vec<u8>) -> io::Result<()> {
    let kind = match family.kind {
        Kind::Counter => "counter",
        Kind::Gauge => "gauge",
        Kind::Histogram => "histogram",
    };
    writeln!(out, "# HELP fairlink_{} {}", family.name, family.help)?;
    writeln!(out, "# TYPE fairlink_{} {kind}", family.name)?;
    let device = ("device", status.device.as_str());
    if let Samples::Device(value_of) = family.samples {
        return write_sample(family, &[device], value_of(status), out);
    }
    for side in &status.directions {
        let labels = [device, ("direction", side.direction.name())];
        match family.samples {
            Samples::Direction(value_of) => write_sample(family, &labels, value_of(side), out)?,
            Samples::DirectionDropCause => write_drops(family, &labels, &side.total, out)?,
            Samples::RemovedDropCause => write_drops(family, &labels, &side.removed, out)?,
            Samples::DirectionDelays => write_histogram(family, &labels, side, &side.total, out)?,
            _ => {}
        }
    }
    Ok(())
}

fn write_drops(family: &Family, labels: &Labels<'_>, counts: &Counts, out: &mut Vec<u8>) -> io::Result<()> {
    for cause in DropCause::ALL {
        let labels = [labels, &[("cause", cause.key())]].concat();
        write_sample(family, &labels, counts.dropped_by[cause] as f64, out)?;
    }
    Ok(())
}

fn write_histogram(
    family: &Family,
    labels: &Labels<'_>,
    side: &Side,
    counts: &Counts,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let ends =
        DELAY_BUCKETS_US.iter().map(|&end| format!("{:?}", end as f64 / 1e6)).chain(["+Inf".to_owned()]);
    let mut packets = 0;
    for (end, count) in ends.zip(counts.delay_histogram(&side.histograms)) {
        packets += count;
        write_line(family, "_bucket", &[labels, &[("le", &end)]].concat(), packets as f64, out)?;
    }
    write_line(family, "_count", labels, packets as f64, out)?;
    write_line(family, "_sum", labels, counts.total_delay_s, out)
}

fn write_sample(family: &Family, labels: &Labels<'_>, value: f64, out: &mut Vec<u8>) -> io::Result<()> {
    let suffix = if let Kind::Counter = family.kind { "_total" } else { "" };
    write_line(family, suffix, labels, value, out)
}

fn write_line(
    family: &Family,
    suffix: &str,
    labels: &Labels<'_>,
    value: f64,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    out.extend(b"fairlink_");
    out.extend(family.name.as_bytes());
    out.extend(suffix.as_bytes());
    for (position, (name, text)) in labels.iter().enumerate() {
        out.push(if position == 0 { b'{' } else { b',' });
        out.extend(name.as_bytes());
        out.extend(b"=\"");
        write_escaped(text, out);
        out.push(b'"');
    }
    // `Debug` keeps the ".0" of a whole number, which marks it as a float.
    writeln!(out, "}} {value:?}")
}

fn write_escaped(label_value: &str, out: &mut Vec<u8>) {
    for byte in label_value.bytes() {
        match byte {
            b'\\' | b'"' => out.extend([b'\\', byte]),
            b'\n' => out.extend(b"\\n"),
            _ => out.push(byte),
        }
    }
}
