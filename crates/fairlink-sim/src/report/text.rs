//! A run's results as sentences and tables, for the terminal and for pages.

use std::io::{self, Write};

use fairlink_policy::pipeline::DropCounts;
use fairlink_text::{Table, show};

use super::{Check, Class, Report, Traffic, Transfers};

pub(crate) const PROMISED_NOTE: &str = "The promised delay is the bound for this traffic, shown where a class kept to the rate that the bound is for.";

const REACTING_NOTE: &str = "Rates are over the time of the capture. What was offered, and neither got nor lost, was sent after its end.";

pub(crate) const LATENESS_NOTE: &str = "Lateness is against a private link of the class's reserved rate, which `fairlink check` gives; below zero is early.";

pub(crate) const SHORT_HEADING: &str = "These leaves got less than their shares while they were busy:";

pub(crate) const SHORT_NOTE: &str =
    "Only the guaranteed rate is promised. fairlink check names the classes that a burst would help.";

/// The classes to show, in order, each with its depth.
pub(crate) type Rows<'a> = &'a [(usize, usize)];

/// A check's worst case and its bound.
fn cells(check: Option<Check>, show: fn(f64) -> String) -> [String; 2] {
    match check {
        Some(check) => [show(check.worst), check.bound.map_or("none".to_owned(), show)],
        None => [show::NOTHING.to_owned(), String::new()],
    }
}

fn mark(ok: bool) -> &'static str {
    if ok { "" } else { "BROKEN" }
}

impl Class<'_> {
    /// Its delay bound, if it kept to its reserved rate. The bound of a class that lived on spare capacity
    /// grows with the run, and tells nobody anything.
    pub(crate) fn promised_delay(&self) -> Option<f64> {
        // Senders that react may go on at a higher rate after the capture's time, over which throughput is measured.
        let used =
            if self.transfers.is_some() { self.traffic.offered_bps } else { self.traffic.throughput_bps };
        let within_guarantee = self.reserved_bps.is_some_and(|rate| used <= rate * 1.01);
        self.delay_bound_s.filter(|_| within_guarantee)
    }

    /// Its cells under the [`TRAFFIC`] headings. An inner class has no delays.
    fn traffic_cells(&self) -> impl Iterator<Item = String> {
        let each = self.host_cap_bps.map(|cap| show::rate(cap) + " each");
        let limits = [
            show::or_nothing(self.guaranteed_bps, show::rate),
            each.unwrap_or_else(|| show::or_nothing(self.cap_bps, show::rate)),
        ];
        let promised = show::or_nothing(self.promised_delay(), show::time);
        let shown = if self.leaf { TRAFFIC.len() } else { 5 };
        limits.into_iter().chain(self.traffic.cells()).chain([promised]).take(shown)
    }
}

impl Traffic {
    /// Its cells under the headings from "offered" to "max".
    pub fn cells(&self) -> impl Iterator<Item = String> {
        let delays = [self.mean_delay_s, self.p50_delay_s, self.p99_delay_s, self.max_delay_s];
        [show::rate(self.offered_bps), show::rate(self.throughput_bps), show::percent(self.loss)]
            .into_iter()
            .chain(delays.map(|delay| show::or_nothing(delay, show::time)))
    }
}

const TRAFFIC: &[&str] =
    &["guaranteed", "cap", "offered", "got", "lost", "delay: mean", "p50", "p99", "max", "promised"];

/// Each class under each discipline.
pub(crate) fn side_by_side(reports: &[&Report<'_>], rows: Rows<'_>) -> Table {
    let headings = [&["class", "discipline"], TRAFFIC, &["audit"]].concat();
    let mut table = Table::new(&headings).starting_with_words(2).ending_in_words();
    for &(index, depth) in rows {
        for report in reports {
            let class = &report.classes[index];
            let mut row = vec![show::indented(class.name, depth), report.discipline.to_owned()];
            row.extend(class.traffic_cells());
            row.resize(headings.len() - 1, String::new());
            table.row(row.into_iter().chain([if class.is_ok() { "ok" } else { mark(false) }.to_owned()]));
        }
    }
    table
}

/// The drops of each leaf by cause, under each discipline if there are several. `None` if there were none.
fn drops_table(reports: &[&Report<'_>], rows: Rows<'_>) -> Option<Table> {
    let headings = if reports.len() > 1 { &["class", "discipline"][..] } else { &["class"] };
    let mut drops = Vec::new();
    for &(index, _) in rows {
        for report in reports {
            let class = &report.classes[index];
            if class.leaf {
                let labels = [class.name, report.discipline].into_iter().take(headings.len());
                drops.push((labels.map(str::to_owned).collect(), class.traffic.dropped_by));
            }
        }
    }
    DropCounts::table(headings, drops)
}

/// The traffic of each name that sources have, under each discipline if there are several. `None` if no
/// source has a name.
fn sources_table(reports: &[&Report<'_>]) -> Option<Table> {
    let words = if reports.len() > 1 { &["source", "class", "discipline"][..] } else { &["source", "class"] };
    let mut table = Table::new(&[words, &TRAFFIC[2..9]].concat()).starting_with_words(words.len());
    for index in 0..reports.first()?.sources.len() {
        for report in reports {
            let source = &report.sources[index];
            let names = [source.name, source.class, report.discipline].map(str::to_owned);
            table.row(names.into_iter().take(words.len()).chain(source.traffic.cells()));
        }
    }
    (!reports[0].sources.is_empty()).then_some(table)
}

/// The times of each leaf's TCP transfers, under each discipline if there are several. `None` if there were none.
fn transfers_table(reports: &[&Report<'_>], rows: Rows<'_>) -> Option<Table> {
    let words = if reports.len() > 1 { &["class", "discipline"][..] } else { &["class"] };
    let figures = ["transfers", "failed", "time: mean", "p50", "p99", "max", "in the capture: p50", "max"];
    let mut table = Table::new(&[words, &figures].concat()).starting_with_words(words.len());
    for &(index, _) in rows {
        for report in reports {
            let class = &report.classes[index];
            let Some(Transfers {
                count,
                failed,
                mean_s,
                p50_s,
                p99_s,
                max_s,
                captured_p50_s,
                captured_max_s,
            }) = class.transfers
            else {
                continue;
            };
            let names = [class.name, report.discipline].map(str::to_owned).into_iter().take(words.len());
            let times = [mean_s, p50_s, p99_s, max_s, captured_p50_s, captured_max_s];
            let times = times.map(|time| show::or_nothing(time, show::time));
            table.row(names.chain([count, failed].map(show::grouped)).chain(times));
        }
    }
    // The first row holds the headings.
    (table.rows().len() > 1).then_some(table)
}

/// The tables that follow that of the classes.
pub(crate) fn detail_tables(reports: &[&Report<'_>], rows: Rows<'_>) -> impl Iterator<Item = Table> {
    [drops_table(reports, rows), sources_table(reports), transfers_table(reports, rows)].into_iter().flatten()
}

/// Writes what follows the table of classes: the other tables, and the notes on queues.
fn write_details(out: &mut dyn Write, reports: &[&Report<'_>], rows: Rows<'_>) -> io::Result<()> {
    for table in detail_tables(reports, rows) {
        writeln!(out)?;
        table.write(out)?;
    }
    writeln!(out)?;
    for report in reports {
        for note in report.queue_notes(rows, reports.len() > 1) {
            writeln!(out, "{note}")?;
        }
    }
    Ok(())
}

impl Report<'_> {
    /// Sentences on senders that react, on what CoDel did, and on where there were too many hosts. If `labelled`, each names the discipline.
    pub(crate) fn queue_notes(&self, rows: Rows<'_>, labelled: bool) -> Vec<String> {
        let label = if labelled { format!("Under {}: ", self.discipline) } else { String::new() };
        let mut notes = Vec::new();
        if self.tcp.is_some() && !labelled {
            notes.push(REACTING_NOTE.to_owned());
        }
        let dropped = self.total(|traffic| traffic.late_packets);
        let marked = self.total(|traffic| traffic.marked_packets);
        if dropped + marked > 0 {
            let dropped = show::count(dropped, "packet");
            notes.push(format!("{label}CoDel dropped {dropped} and marked {}.", show::grouped(marked)));
        }
        for &(index, _) in rows {
            let class = &self.classes[index];
            if class.leaf && class.overflow_packets > 0 {
                let name = class.name;
                let packets = show::count(class.overflow_packets, "packet");
                notes.push(format!(
                    "{label}{name} had more hosts than its max_hosts, so {packets} shared one class."
                ));
            }
        }
        notes
    }

    /// The sum of a count over all leaves.
    fn total(&self, count: fn(&Traffic) -> u64) -> u64 {
        self.classes.iter().filter(|class| class.leaf).map(|class| count(&class.traffic)).sum()
    }

    /// Writes runs on the same traffic for a terminal, as one table. `outline` is the policy's.
    pub fn write_comparison(out: &mut dyn Write, reports: &[Self], outline: Rows<'_>) -> io::Result<()> {
        let Some(first) = reports.first() else { return Ok(()) };
        writeln!(
            out,
            "{} on {}\n",
            show::count(reports.len() as u64, "discipline"),
            first.describe_traffic()
        )?;
        let all: Vec<_> = reports.iter().collect();
        side_by_side(&all, outline).write(out)?;
        write_details(out, &all, outline)?;
        writeln!(out, "{PROMISED_NOTE}")?;
        for report in reports.iter().filter(|report| !report.is_ok()) {
            writeln!(
                out,
                "{0}: {1}; `fairlink sim --discipline {0}` shows which.",
                report.discipline,
                report.verdict()
            )?;
        }
        if reports.iter().all(Report::is_ok) {
            writeln!(out, "Each discipline kept all of its own promises.")?;
        }
        Ok(())
    }

    /// Writes it for a terminal. `outline` is the policy's.
    pub fn write(&self, out: &mut dyn Write, outline: Rows<'_>) -> io::Result<()> {
        writeln!(out, "{} on {}\n", self.discipline, self.describe_traffic())?;
        self.traffic_table(outline).write(out)?;
        write_details(out, &[self], outline)?;
        writeln!(out, "{PROMISED_NOTE}\n\nAudit against {}: {}.\n", self.audit.promises_of, self.verdict())?;
        self.audit_table(outline).write(out)?;
        writeln!(out, "\n{}\n{LATENESS_NOTE}", self.link_checks().join("\n"))?;
        if let Some(table) = self.shares_table(outline) {
            writeln!(out, "\n{SHORT_HEADING}\n")?;
            table.write(out)?;
            writeln!(out, "\n{SHORT_NOTE}")?;
        }
        Ok(())
    }

    /// A sentence that begins with the link's rate.
    pub(crate) fn describe_traffic(&self) -> String {
        let packets = show::count(self.total(|class| class.offered_packets), "packet");
        let mut text = format!("{}: {packets} in {}", show::rate(self.link_bps), show::time(self.duration_s));
        if let Some(tcp) = self.tcp {
            text += &format!(", with {tcp} senders");
        }
        if let Some(seed) = self.seed {
            text += &format!(", seed {seed}");
        }
        if let Some(unmatched) = self.unmatched_packets {
            // With senders that react, other packets are offered than were captured.
            let noun = if self.tcp.is_some() { "captured packet" } else { "packet" };
            text += &format!("; {} matched no rule", show::count(unmatched, noun));
        }
        let policed = self.total(|traffic| traffic.policed_packets);
        if policed > 0 {
            text += &format!("; policers refused {}", show::count(policed, "packet"));
        }
        text + "."
    }

    pub(crate) fn verdict(&self) -> String {
        match self.audit.broken {
            0 => "every promise was kept".to_owned(),
            broken => format!("{} BROKEN", show::count(broken as u64, "promise")),
        }
    }

    pub(crate) fn traffic_table(&self, rows: Rows<'_>) -> Table {
        let mut table = Table::new(&[&["class"], TRAFFIC].concat());
        for &(index, depth) in rows {
            let class = &self.classes[index];
            table.row([show::indented(class.name, depth)].into_iter().chain(class.traffic_cells()));
        }
        table
    }

    pub(crate) fn audit_table(&self, rows: Rows<'_>) -> Table {
        let checks =
            ["worst excess over cap", "worst lateness", "latency in a backlog", "unfairness", "fair index"];
        let headings = checks.into_iter().flat_map(|check| [check, "bound"]);
        let mut table = Table::new(&["class"].into_iter().chain(headings).chain([""]).collect::<Vec<_>>());
        for &(index, depth) in rows {
            let class = &self.classes[index];
            let [excess, times @ ..] = class.checks();
            let checks = cells(excess, show::bytes)
                .into_iter()
                .chain(times.into_iter().flat_map(|it| cells(it, show::time)));
            table.row(
                [show::indented(class.name, depth)]
                    .into_iter()
                    .chain(checks)
                    .chain([mark(class.is_ok()).to_owned()]),
            );
        }
        table.ending_in_words().without_empty(5..11)
    }

    /// The leaves that fell short of their guaranteed rates, or of what `allocate` gives them. `None` if none did.
    pub(crate) fn shares_table(&self, rows: Rows<'_>) -> Option<Table> {
        let headings = [
            "class",
            "busy for",
            "allocate",
            "got",
            "short by",
            "guaranteed",
            "most behind that",
            "bound",
            "",
        ];
        let mut table = Table::new(&headings).ending_in_words();
        for &(index, _) in rows {
            let class = &self.classes[index];
            let is_ok = class.behind_guarantee_bytes.is_none_or(|check| check.ok);
            if is_ok && !class.share.is_some_and(|share| share.short) {
                continue;
            }
            let mut row = vec![class.name.to_owned()];
            row.extend(match class.share {
                Some(share) => [
                    show::time(share.busy_s),
                    show::rate(share.allocated_bps),
                    show::rate(share.got_bps),
                    show::percent((1.0 - share.got_bps / share.allocated_bps).max(0.0)),
                ],
                None => [show::NOTHING; 4].map(str::to_owned),
            });
            row.push(show::or_nothing(class.guaranteed_bps, show::rate));
            row.extend(cells(class.behind_guarantee_bytes, show::bytes));
            table.row(row.into_iter().chain([mark(is_ok).to_owned()]));
        }
        // The first row holds the headings.
        (table.rows().len() > 1).then_some(table)
    }

    /// A line for each check of the whole link that is worth showing.
    pub(crate) fn link_checks(&self) -> Vec<String> {
        let packets = |check: Check| show::count(check.worst as u64, "packet");
        let line = |text: String, check: Check| format!("{text}  {}", mark(check.ok)).trim_end().to_owned();
        let idle = self.audit.idle_s;
        let [time, bound] = cells(Some(idle), show::time);
        let mut lines = vec![line(format!("Idle while a class was ready: {time} (bound: {bound})"), idle)];
        if let Some(check) = self.audit.wrongly_pushed_out_packets {
            lines.push(line(
                format!("Pushed out while inside its share of the buffer: {} (bound: 0)", packets(check)),
                check,
            ));
        }
        let shares: Vec<_> = self.classes.iter().filter_map(|class| class.share).collect();
        if !shares.is_empty() {
            let busy = show::grouped(shares.len() as u64);
            let short = show::grouped(shares.iter().filter(|share| share.short).count() as u64);
            lines.push(format!(
                "Leaves below their fair shares: {short} of the {busy} that were busy for long enough to tell"
            ));
        }
        let impossible = self.audit.impossible_packets;
        if !impossible.ok {
            let text =
                format!("Lost, reordered, overlapping or not at the link's rate: {}", packets(impossible));
            lines.push(line(text, impossible));
        }
        lines
    }
}
