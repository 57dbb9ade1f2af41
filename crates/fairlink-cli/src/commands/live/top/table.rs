//! The text of `top`'s tables, in as many columns as there is room for.

use std::collections::HashMap;

use fairlink_policy::pipeline::{DropCause, DropCounts};
use fairlink_shaper::status::{Side, Status};
use fairlink_text::{Table, show};
use unicode_width::UnicodeWidthStr;

use super::rows::{Arrangement, Row, Subject};
use super::status;

/// The width of a class's bar, in characters.
const BAR_WIDTH: usize = 20;

/// A column, with what its heading means. One that is `dispensable` is left out of a narrow terminal, the highest first.
pub struct Column {
    pub heading: &'static str,
    pub meaning: &'static str,
    dispensable: u8,
}

const fn column(heading: &'static str, dispensable: u8, meaning: &'static str) -> Column {
    Column { heading, meaning, dispensable }
}

pub const COLUMNS: [Column; 10] = [
    column("class", 0, "a class or an address; + is folded, - is unfolded"),
    column("rate", 0, "what it sent in the last half second"),
    column("load", 5, "its rate up to the least cap on its path; | is its floor"),
    column("floor", 4, "its `min`"),
    column("cap", 1, "its `max`"),
    column("mean delay", 0, "the mean wait here in the last half second"),
    column("max delay", 2, "the longest wait here in about the last second"),
    column("drops/s", 0, "packets dropped a second, in the last half second"),
    column("limited by", 0, "what holds it back now, or how many below it are held back"),
    column("dropped by", 3, "the causes of its drops since the last update"),
];

/// The columns that are left out where no row has a value.
const SETTINGS: [&str; 2] = ["floor", "cap"];

/// The table of one direction.
pub struct Section {
    pub title: String,
    pub headings: String,
    /// Its rows, and then remarks.
    pub lines: Vec<Line>,
}

#[derive(Default)]
pub struct Line {
    pub text: String,
    /// The class or the address, unless it is a remark.
    pub name: Option<String>,
    /// Whether the rows below it are hidden. `None` if it has none.
    pub is_folded: Option<bool>,
}

/// The latest status, and the one before it, which shows the causes of recent drops.
pub struct Updates {
    pub now: Status,
    before: Option<Status>,
}

/// The drops of each class, and of each address in its class.
type Drops<'a> = HashMap<(&'a str, Option<&'a str>), &'a DropCounts>;

impl Updates {
    pub fn new(now: Status) -> Self {
        Self { now, before: None }
    }

    pub fn push(&mut self, status: Status) {
        self.before = Some(std::mem::replace(&mut self.now, status));
    }

    /// The table of each direction, for a terminal of this width.
    pub fn sections(&self, arrangement: &Arrangement, width: usize) -> Vec<Section> {
        let section = |(index, side)| {
            let earlier = self.before.as_ref().and_then(|before| before.directions.get(index));
            section(side, &earlier.map(drops).unwrap_or_default(), arrangement, width)
        };
        self.now.directions.iter().enumerate().map(section).collect()
    }
}

fn drops(side: &Side) -> Drops<'_> {
    let classes = side.classes.iter().map(|class| ((&*class.name, None), &class.counts.dropped_by));
    let hosts = side.hosts.iter().chain(&side.unmatched);
    classes.chain(hosts.map(|host| ((&*host.class, Some(&*host.address)), &host.counts.dropped_by))).collect()
}

fn section(side: &Side, earlier: &Drops<'_>, arrangement: &Arrangement, width: usize) -> Section {
    let rows = arrangement.rows(side);
    let longest_name = (width / 3).max(16);
    let cells: Vec<_> =
        rows.iter().map(|row| cells(row, earlier, arrangement.is_flat, longest_name)).collect();
    let shown = columns_that_fit(&cells, width);

    let headings: Vec<&str> = shown.iter().map(|&column| COLUMNS[column].heading).collect();
    let mut table = Table::new(&headings).ending_in_words();
    if headings.contains(&"dropped by") {
        table = table.ending_in_words();
    }
    for mut row in cells {
        table.row(shown.iter().map(|&column| std::mem::take(&mut row[column])));
    }
    let mut texts = table.lines();
    let headings = texts.next().unwrap_or_default();
    let line = |(text, row): (String, &Row<'_>)| Line {
        text,
        name: Some(row.subject.name().to_owned()),
        is_folded: row.is_folded,
    };
    let mut lines: Vec<Line> = texts.zip(&rows).map(line).collect();
    if lines.is_empty() {
        lines.push(Line { text: "Nothing matches the search or the filters.".to_owned(), ..Line::default() });
    }
    lines.extend(status::remarks(side).into_iter().map(|text| Line { text, ..Line::default() }));
    Section { title: status::side_headline(side), headings, lines }
}

/// The indices of the columns to show.
fn columns_that_fit(rows: &[[String; COLUMNS.len()]], width: usize) -> Vec<usize> {
    /// Figures change their widths at each update. Columns would come and go, if they were not given these.
    const RATE_WIDTH: usize = 12;
    const WORDS_WIDTH: usize = 16;
    const GAP: usize = 2;
    let is_empty = |column: usize| rows.iter().all(|row| ["", show::NOTHING].contains(&row[column].as_str()));
    let mut shown: Vec<(usize, usize)> = Vec::new();
    for (index, column) in COLUMNS.iter().enumerate() {
        let needed = match column.heading {
            heading if SETTINGS.contains(&heading) && is_empty(index) => continue,
            "class" | "load" | "floor" | "cap" => {
                rows.iter().map(|row| row[index].width()).max().unwrap_or(0)
            }
            "rate" => RATE_WIDTH,
            "limited by" | "dropped by" => WORDS_WIDTH,
            _ => 0,
        };
        shown.push((index, needed.max(column.heading.len()) + GAP));
    }
    for rank in (1..=COLUMNS.len() as u8).rev() {
        if shown.iter().map(|(_, needed)| needed).sum::<usize>() > width {
            shown.retain(|&(index, _)| COLUMNS[index].dispensable != rank);
        }
    }
    shown.into_iter().map(|(index, _)| index).collect()
}

fn cells(row: &Row<'_>, earlier: &Drops<'_>, is_flat: bool, longest_name: usize) -> [String; COLUMNS.len()] {
    let counts = row.subject.counts();
    let ([name, floor, cap], limit, key) = match row.subject {
        Subject::Class(class) => {
            let limit = status::limit_in_brief(class.limit, class.limited_by.as_deref());
            (status::terms(class), limit, (&*class.name, None))
        }
        Subject::Host(host) | Subject::Unmatched(host) => {
            let name = match row.subject {
                Subject::Unmatched(_) => format!("{} (no rule)", host.address),
                _ if is_flat => format!("{} ({})", host.address, host.class),
                _ => host.address.clone(),
            };
            let limit = status::limit_in_brief(host.limit, host.limited_by.as_deref());
            ([name, String::new(), String::new()], limit, (&*host.class, Some(&*host.address)))
        }
    };
    let marker = match row.is_folded {
        _ if is_flat => "",
        Some(true) => "+ ",
        Some(false) => "- ",
        None => "  ",
    };
    [
        show::indented(&format!("{marker}{}", shortened(name.trim_start(), longest_name)), row.depth),
        show::rate(counts.rate_bps),
        bar(row),
        floor,
        cap,
        show::time(counts.mean_delay_s),
        show::time(counts.max_delay_s),
        show::number(counts.dropped_packets_per_s.round()),
        if limit.is_empty() && row.limited_below > 0 {
            format!("({} below)", row.limited_below)
        } else {
            limit
        },
        earlier.get(&key).map(|earlier| recent_causes(earlier, &counts.dropped_by)).unwrap_or_default(),
    ]
}

/// A name without its middle if it is too long. Both ends tend to tell it from others.
fn shortened(name: &str, most: usize) -> String {
    let characters: Vec<char> = name.chars().collect();
    if characters.len() <= most {
        return name.to_owned();
    }
    let end = &characters[characters.len() - most / 2..];
    characters[..most - most / 2 - 1].iter().chain(&['…']).chain(end).collect()
}

fn recent_causes(earlier: &DropCounts, later: &DropCounts) -> String {
    let mut recent = DropCounts::default();
    for cause in DropCause::ALL {
        recent[cause] = later[cause].saturating_sub(earlier[cause]);
    }
    status::causes(&recent).into_iter().map(DropCause::name).collect::<Vec<_>>().join(", ")
}

/// A bar of the rate that is full at the least cap on the path, with a mark at a class's floor.
fn bar(row: &Row<'_>) -> String {
    let cells = |rate: f64| ((rate / row.least_cap_bps * BAR_WIDTH as f64).round() as usize).min(BAR_WIDTH);
    let mut bar = ['·'; BAR_WIDTH];
    bar[..cells(row.subject.counts().rate_bps)].fill('█');
    if let Subject::Class(class) = row.subject
        && let Some(floor) = class.floor_bps
    {
        bar[cells(floor).saturating_sub(1)] = '|';
    }
    bar.iter().collect()
}
