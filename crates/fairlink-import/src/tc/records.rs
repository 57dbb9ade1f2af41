//! What `tc … show` prints, as text or JSON, cut into one record for each qdisc, class and filter.

use fairlink_text::{Diagnostic, Problem};

use super::json_words::flatten;
use super::statement::Request;
use super::values::{ID, Id};
use crate::input::Input;
use crate::json::Json;
use crate::notes::Notes;

/// One qdisc, class or filter of a listing.
pub struct Record {
    pub line: u64,
    /// The words of its text form, beginning with `qdisc`, `class` or `filter`. Each line break is a word, `\n`.
    pub words: Vec<String>,
    pub query: Query,
}

/// The arguments of the `tc … show` above a record, if that line was pasted along. tc leaves them out of its output.
#[derive(Clone, Default)]
pub struct Query {
    pub device: Option<String>,
    pub parent: Option<Id>,
}

/// How a line of the graph that `tc -g` prints begins.
const GRAPH_START: &str = "+---(";

fn begins_json(text: &str) -> bool {
    let inside = text.strip_prefix('[').map(str::trim_start);
    let key = inside.and_then(|inside| inside.strip_prefix('{')).map(str::trim_start);
    key.is_some_and(|key| key.starts_with('"')) || text.starts_with("[]") || text.starts_with("[ ]")
}

fn begins_record(line: &str) -> bool {
    let mut words = line.split_whitespace();
    match (words.next(), words.next(), words.next()) {
        (Some("qdisc" | "class"), _, Some(id)) => id.contains(':'),
        (Some("filter"), Some(next), _) => ["parent", "protocol", "dev"].contains(&next),
        _ => false,
    }
}

/// Whether the text is a listing, and not a script.
pub fn is_listing(text: &str) -> bool {
    let mut rest = text;
    for line in text.split_inclusive('\n') {
        if begins_record(line) || line.starts_with('[') && begins_json(rest) || line.starts_with(GRAPH_START)
        {
            return true;
        }
        rest = &rest[line.len()..];
    }
    false
}

/// Reads a line like `$ tc class show dev eth0`.
fn parse_query(line: &str) -> Option<Query> {
    let after = line.split_whitespace().skip_while(|word| word.rsplit(['/', '#', '$']).next() != Some("tc"));
    let words: Vec<String> = after.map(String::from).collect();
    let Request::Show(args) = Request::of(words.get(1..)?).ok()? else { return None };
    let value = |key: &str| args.rest.iter().skip_while(|word| *word != key).nth(1);
    let hook = args.rest.iter().find_map(|word| match word.as_str() {
        "ingress" => Some(Id::INGRESS),
        "egress" => Some(Id::EGRESS),
        _ => None,
    });
    Some(Query {
        device: value("dev").cloned(),
        parent: hook.or(value("parent").and_then(|id| (ID.parse)(id))),
    })
}

/// Reads the JSON arrays that follow each other from byte `start`, and returns the byte after the last.
fn read_json(
    input: &Input,
    mut start: usize,
    query: &Query,
    records: &mut Vec<Record>,
) -> Result<usize, Diagnostic> {
    while begins_json(&input.text[start..]) {
        let (list, end) = Json::read(input, start, "some versions of tc print broken JSON; leave out -j")?;
        for item in list.items().unwrap_or_default() {
            records.push(Record {
                line: input.line_of(item.source),
                words: flatten(item),
                query: query.clone(),
            });
        }
        start = input.text.len() - input.text[end..].trim_start().len();
    }
    Ok(start)
}

/// Cuts a listing into records. It may mix text, JSON and the commands that printed them.
pub fn read(input: &Input, notes: &mut Notes) -> Result<Vec<Record>, Diagnostic> {
    let mut records = Vec::<Record>::new();
    let mut query = Query::default();
    let mut offset = 0;
    // The indent of the last record, while further lines may belong to it.
    let mut open_indent = None;
    while let Some(text) = input.text[offset..].split_inclusive('\n').next() {
        let line = input.line_at(offset);
        let indent = text.len() - text.trim_start().len();
        let words = || text.split_whitespace().map(String::from);
        if text[indent..].starts_with('[') && begins_json(&input.text[offset + indent..]) {
            offset = read_json(input, offset + indent, &query, &mut records)?;
            open_indent = None;
            continue;
        }
        offset += text.len();
        let continues_record = open_indent.is_some_and(|open| indent > open || text.starts_with("action"));
        if begins_record(text) {
            records.push(Record { line, words: words().collect(), query: query.clone() });
            open_indent = Some(indent);
        } else if let Some(new) = parse_query(text) {
            query = new;
            open_indent = None;
        } else if text.starts_with(GRAPH_START) {
            return Err(Problem::new("the graph that `tc -g` prints is not read", "leave out -g")
                .at(&input.name, line));
        } else if continues_record && let Some(record) = records.last_mut() {
            record.words.push("\n".to_owned());
            record.words.extend(words());
        } else if !text.trim().is_empty() && !text.trim().starts_with('#') {
            let help = "give a script or a listing, but not both in one file";
            notes.add(line, Problem::new("this line is no part of a listing, and is left out", help));
        }
    }
    Ok(records)
}
