//! Finds the delimiter and the columns of a CSV trace.

use csv::StringRecord;
use fairlink_text::delimited::{self, Header};
use fairlink_text::{Diagnostic, Problem};

/// Where a trace's values are. Columns are counted from 0.
pub(super) struct Layout {
    pub delimiter: u8,
    /// The number of lines before the first row: the header and any title above it.
    pub header_lines: usize,
    /// The number of columns.
    pub width: usize,
    pub time: usize,
    pub class: usize,
    pub size: usize,
    pub flow: Option<usize>,
    pub host: Option<usize>,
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
    let has = |column: &&str| fields.iter().any(|field| normalize(field) == *column);
    ["time", "class", "size"].into_iter().filter(has).count() >= 2
}

fn layout_of_header(name: &str, header: &Header<'_>) -> Result<Layout, Diagnostic> {
    let line = header.above.len() + 1;
    let titles: Vec<String> = header.fields.iter().map(normalize).collect();
    let position = |column: &str| titles.iter().position(|title| title == column);
    let required = |column: &str| {
        let Some(index) = position(column) else {
            let help = "name the columns time, class and size";
            return Err(Problem::new(format!("there is no `{column}` column"), help).at(name, line as u64));
        };
        if titles[index + 1..].iter().any(|title| title == column) {
            let message = format!("there are two `{column}` columns");
            return Err(Problem::new(message, "rename or remove one").at(name, line as u64));
        }
        Ok(index)
    };
    let time = required("time")?;
    let class = required("class")?;
    let size = required("size")?;
    for (number, text) in (1..).zip(&header.above) {
        let row = delimited::split_line(text, header.delimiter);
        if is_numeric(&row, time) && is_numeric(&row, size) {
            let problem = Problem::new("this row is above the header", "move the header to the top");
            return Err(problem.at(name, number));
        }
    }
    Ok(Layout {
        delimiter: header.delimiter,
        header_lines: line,
        time,
        class,
        size,
        width: titles.len(),
        flow: position("flow"),
        host: position("host"),
    })
}

/// Finds the layout from the `start` of the file called `name`.
pub(super) fn find_layout(name: &str, start: &str) -> Result<Layout, Diagnostic> {
    let lines = start.split_inclusive('\n');
    if let Some(header) = delimited::find_header(lines.clone(), is_header) {
        return layout_of_header(name, &header);
    }
    // A file with no header must have just the three columns, and its first row shows the delimiter.
    let is_row = |row: &StringRecord| row.len() == 3 && is_numeric(row, 0) && is_numeric(row, 2);
    if let Some(Header { delimiter, .. }) = delimited::find_header(lines.take(1), is_row) {
        return Ok(Layout {
            delimiter,
            header_lines: 0,
            time: 0,
            class: 1,
            size: 2,
            width: 3,
            flow: None,
            host: None,
        });
    }

    if start.is_empty() {
        return Err(Problem::new("it is empty", "check what was to write it").at(name, None));
    }
    let problem = if start.contains('\0') && start.replace('\0', "").to_lowercase().contains("class") {
        Problem::new("this looks like UTF-16 with no byte-order mark", "save the trace as CSV in UTF-8")
    } else {
        let help =
            "give a pcap or pcapng file, or a CSV that begins with time,class,size; only gzip is unpacked";
        Problem::new("this is neither a capture nor a CSV trace", help)
    };
    Err(problem.at(name, 1))
}
