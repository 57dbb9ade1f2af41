//! The files of `--packets` and `--series`.

use fairlink::Discipline;
use fairlink_policy::{Policy, TrafficSpec};
use fairlink_sim::record::{Cell, Series};
use fairlink_sim::{Departure, Observer, Packet};
use fairlink_text::Diagnostic;
use fairlink_text::show::Seconds;

use crate::atomic_file::AtomicFile;

/// Text as a field. A leading apostrophe keeps a spreadsheet from taking it for a formula. One that splits
/// rows at semicolons does so inside our quotes too, so a cell may also begin after each of those.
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

pub struct PacketFile {
    out: AtomicFile,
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

pub fn write_series<'a>(
    out: &mut AtomicFile,
    policy: &Policy,
    runs: impl Iterator<Item = (Discipline, &'a Series)>,
) {
    writeln!(
        out,
        "discipline,class,start,end,offered_bytes,sent_bytes,dropped_bytes,throughput_bps,max_delay_s"
    );
    let classes = class_fields(policy.into());
    for (discipline, series) in runs {
        for (interval, start) in series.starts().enumerate() {
            let (start, end) = (Seconds(start), Seconds(start.saturating_add(series.width())));
            for (leaf, class) in
                classes.iter().enumerate().filter(|(leaf, _)| policy.classes[*leaf].is_leaf())
            {
                let Cell { offered, sent, dropped, max_delay } = series.cell(leaf, interval);
                let rate = 8e9 * sent as f64 / series.width() as f64;
                let delay = if sent > 0 { Seconds(max_delay).to_string() } else { String::new() };
                writeln!(out, "{discipline},{class},{start},{end},{offered},{sent},{dropped},{rate},{delay}");
            }
        }
    }
}
