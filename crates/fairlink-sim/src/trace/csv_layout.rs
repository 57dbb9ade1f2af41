//! Finds the delimiter and the columns of a CSV trace.

use csv::StringRecord;
use fairlink_text::delimited::{self, Header};
use fairlink_text::{Diagnostic, Problem};

use super::packet_list::{PacketList, is_packet_list};

/// The titles that a column may have: ours, and then those of Wireshark and tshark. The first that is there counts.
const TIME: &[&str] =
    &["time", "frame.time_relative", "frame.time_epoch", "_ws.col.time", "_ws.col.cls_time"];
const SIZE: &[&str] = &["size", "length", "frame.len", "_ws.col.length", "_ws.col.packet_length"];
const CLASS: &[&str] = &["class"];

/// The columns that name a packet's class, flow and host.
#[derive(Clone, Copy, Default)]
pub(super) struct NameColumns {
    pub class: Option<usize>,
    pub flow: Option<usize>,
    pub host: Option<usize>,
}

/// What a row says of its packet beside its time and size.
pub(super) enum Labels {
    Names(NameColumns),
    Headers(PacketList),
}

/// Where a trace's values are.
pub(super) struct Layout {
    pub labels: Labels,
    pub grid: Grid,
}

/// What all layouts have. Columns are counted from 0.
#[derive(Clone, Copy)]
pub(super) struct Grid {
    pub delimiter: u8,
    /// The number of lines before the first row: the header and any title above it.
    pub header_lines: usize,
    /// The number of columns.
    pub width: usize,
    pub time: usize,
    pub size: usize,
}

/// A field without its spaces and stray quotes, in lower case.
fn normalize(field: &str) -> String {
    field.trim().trim_matches('"').to_lowercase()
}

/// Whether a row has that field, and it begins with a digit.
fn is_numeric(row: &StringRecord, index: usize) -> bool {
    row.get(index).is_some_and(|field| normalize(field).starts_with(|first: char| first.is_ascii_digit()))
}

/// Two of the three names are enough, so that a missing column is reported as such.
fn is_header(fields: &StringRecord) -> bool {
    let has = |titles: &&[&str]| fields.iter().any(|field| titles.contains(&normalize(field).as_str()));
    let is_from_tshark =
        fields.len() > 1 && fields.iter().any(|field| normalize(field).starts_with("frame."));
    is_from_tshark || [TIME, CLASS, SIZE].into_iter().filter(has).count() >= 2
}

fn layout_of_header(name: &str, header: &Header<'_>) -> Result<Layout, Diagnostic> {
    let line = header.above.len() + 1;
    let titles: Vec<String> = header.fields.iter().map(normalize).collect();
    let position = |column: &str| titles.iter().position(|title| title == column);
    let optional = |names: &[&str]| {
        let Some(index) = names.iter().find_map(|name| position(name)) else { return Ok(None) };
        if titles[index + 1..].contains(&titles[index]) {
            let message = format!("there are two `{}` columns", titles[index]);
            return Err(Problem::new(message, "rename or remove one").at(name, line as u64));
        }
        Ok(Some(index))
    };
    let required = |names: &[&str]| {
        let help =
            "name the columns time, class and size, or give tshark -e frame.time_relative -e frame.len";
        let missing =
            || Problem::new(format!("there is no `{}` column", names[0]), help).at(name, line as u64);
        optional(names)?.ok_or_else(missing)
    };
    let time = required(TIME)?;
    let class = optional(CLASS)?;
    let size = required(SIZE)?;
    for (number, text) in (1..).zip(&header.above) {
        let row = delimited::split_line(text, header.delimiter);
        if is_numeric(&row, time) && is_numeric(&row, size) {
            let problem = Problem::new("this row is above the header", "move the header to the top");
            return Err(problem.at(name, number));
        }
    }
    let labels = if class.is_none() && is_packet_list(&titles) {
        Labels::Headers(PacketList::new(&titles))
    } else {
        Labels::Names(NameColumns { class, flow: position("flow"), host: position("host") })
    };
    let grid = Grid { delimiter: header.delimiter, header_lines: line, width: titles.len(), time, size };
    Ok(Layout { labels, grid })
}

/// Finds the layout from the `start` of the file called `name`.
pub(super) fn find_layout(name: &str, start: &str) -> Result<Layout, Diagnostic> {
    let lines = start.split_inclusive('\n');
    if let Some(header) = delimited::find_header(lines.clone(), is_header) {
        return layout_of_header(name, &header);
    }
    // A file with no header must have just a time, perhaps a class, and a size. Its first row shows the delimiter.
    let is_row = |row: &StringRecord| {
        matches!(row.len(), 2 | 3) && is_numeric(row, 0) && is_numeric(row, row.len() - 1)
            // With decimal commas, a split at commas leaves the true delimiter inside a field.
            && !row[row.len() - 1].trim().contains([';', '\t', '|'])
    };
    if let Some(Header { delimiter, fields, .. }) = delimited::find_header(lines.take(1), is_row) {
        let width = fields.len();
        let labels =
            Labels::Names(NameColumns { class: (width == 3).then_some(1), ..NameColumns::default() });
        return Ok(Layout {
            labels,
            grid: Grid { delimiter, header_lines: 0, width, time: 0, size: width - 1 },
        });
    }

    if start.is_empty() {
        return Err(Problem::new("it is empty", "check what was to write it").at(name, None));
    }
    let problem = if start.contains('\0') && start.replace('\0', "").to_lowercase().contains("class") {
        Problem::new("this looks like UTF-16 with no byte-order mark", "save the trace as CSV in UTF-8")
    } else if !start.contains('\0')
        && start.trim_start().starts_with(|first: char| first.is_ascii_digit() || first == '"')
    {
        let help = "begin it with a header such as time,class,size; give tshark -T fields -E header=y";
        Problem::new("it has no header that names its columns", help)
    } else {
        let help = "give a pcap or pcapng file, which editcap makes of other captures, or a CSV that begins \
                    with time,class,size";
        Problem::new("this is neither a capture nor a CSV trace", help)
    };
    Err(problem.at(name, 1))
}
