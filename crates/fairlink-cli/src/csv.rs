//! The CSV files of `--packets` and `--series`.

use fairlink::Discipline;
use fairlink_policy::{Policy, TrafficSpec};
use fairlink_sim::record::{Bin, Series};
use fairlink_sim::{Departure, Observer, Packet};
use fairlink_text::Diagnostic;
use fairlink_text::show::Seconds;

use crate::atomic_file::AtomicFile;

/// Escapes text as a CSV field.
///
/// A leading apostrophe keeps a spreadsheet from running a cell as a formula. A spreadsheet that splits
/// rows at semicolons does so even inside quotes, so the text after each semicolon is guarded too.
fn field(text: &str) -> String {
    let guarded = |cell: &str| {
        let is_formula =
            cell.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        format!("{}{cell}", if is_formula { "'" } else { "" })
    };
    let text: String = text.split_inclusive(';').map(guarded).collect();
    if text.contains([',', ';', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

fn class_fields(spec: TrafficSpec<'_>) -> Vec<String> {
    spec.targets().map(|target| field(target.name)).collect()
}

/// An observer that writes a row for each packet, when it is sent or dropped.
pub struct PacketFile {
    out: AtomicFile,
    /// Each class's name, escaped.
    classes: Vec<String>,
}

impl PacketFile {
    pub fn new<'a>(mut out: AtomicFile, spec: impl Into<TrafficSpec<'a>>) -> Self {
        writeln!(out, "class,size,arrival,start,departure,outcome");
        Self { out, classes: class_fields(spec.into()) }
    }

    pub fn into_file(self) -> AtomicFile {
        self.out
    }

    fn begin_row(&mut self, packet: &Packet) {
        write!(
            self.out,
            "{},{},{}",
            self.classes[packet.class as usize],
            packet.size,
            Seconds(packet.arrival)
        );
    }
}

impl Observer for PacketFile {
    fn sent(&mut self, departure: &Departure) {
        self.begin_row(&departure.packet);
        writeln!(self.out, ",{},{},sent", Seconds(departure.start), Seconds(departure.end));
    }

    fn dropped(&mut self, _: u64, packet: &Packet) {
        self.begin_row(packet);
        writeln!(self.out, ",,,dropped");
    }

    fn progress(&mut self, _: u64, _: Option<f64>) -> Result<(), Diagnostic> {
        self.out.check()
    }
}

pub fn write_series_header(out: &mut AtomicFile) {
    writeln!(
        out,
        "discipline,class,start,end,offered_bytes,sent_bytes,dropped_bytes,throughput_bps,max_delay_s"
    );
}

/// Writes one run's series: a row for each interval and leaf.
pub fn write_series(out: &mut AtomicFile, policy: &Policy, discipline: Discipline, series: &Series) {
    let classes = class_fields(policy.into());
    for (interval, start) in series.starts().enumerate() {
        let end = Seconds(start.saturating_add(series.width()));
        let start = Seconds(start);
        for (index, class) in classes.iter().enumerate() {
            if !policy.classes[index].is_leaf() {
                continue;
            }
            let Bin { offered, sent, dropped, max_delay } = series.bin(index, interval);
            let rate = 8e9 * sent as f64 / series.width() as f64;
            let delay = if sent > 0 { Seconds(max_delay).to_string() } else { String::new() };
            writeln!(out, "{discipline},{class},{start},{end},{offered},{sent},{dropped},{rate},{delay}");
        }
    }
}
