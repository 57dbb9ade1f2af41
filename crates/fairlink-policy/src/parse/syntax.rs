//! Text that is not TOML: finding that out early, and saying why.

use toml::de::DeTable;
use toml_parser::parser::{RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{ParseError, Source};

/// How deeply the `toml` crate lets values nest.
const MAX_NESTING: u32 = 80;

/// Whether a text follows TOML's grammar. It may still have duplicate keys, or values such as `5Mbit`.
fn is_well_formed(text: &str) -> bool {
    let source = Source::new(text);
    let tokens = source.lex().into_vec();
    let mut ignore_events = ();
    let mut whitespace = ValidateWhitespace::new(&mut ignore_events, source);
    let mut error: Option<ParseError> = None;
    parse_document(&tokens, &mut RecursionGuard::new(&mut whitespace, MAX_NESTING), &mut error);
    error.is_none()
}

/// The text with spaces in place of each `key = value` line that breaks TOML's grammar, and the errors in those.
///
/// `None` if that does not mend it, as with a bracket that is left open. Nothing after such a fault can be trusted.
pub(super) fn without_garbled_lines(text: &str) -> Option<(String, Vec<toml::de::Error>)> {
    /// Each line costs another parse of the whole text.
    const MAX_LINES: usize = 10;
    let mut text = text.to_owned();
    let mut errors = Vec::new();
    while !is_well_formed(&text) {
        let error = DeTable::parse(&text).err()?;
        let at = error.span()?.start;
        let start = text.get(..at)?.rfind('\n').map_or(0, |newline| newline + 1);
        let line = text[start..].lines().next()?;
        if errors.len() == MAX_LINES || !line.contains('=') || line.trim_start().starts_with('[') {
            return None;
        }
        let length = line.len();
        text.replace_range(start..start + length, &" ".repeat(length));
        errors.push(error);
    }
    Some((text, errors))
}

/// The text up to its first statement, if that is neither a header nor a key's. Then the file is something
/// else, such as a trace, and parsing all of it would take many times its size.
pub(super) fn false_start(text: &str) -> Option<&str> {
    /// The parser needs no more characters of the statement than this to find its fault.
    const MAX_CHARACTERS: usize = 1000;
    let is_blank = |line: &&str| {
        let content = line.trim_start_matches('\u{feff}').trim_ascii_start();
        content.is_empty() || content.starts_with('#')
    };
    let start: usize = text.split_inclusive('\n').take_while(is_blank).map(str::len).sum();
    let line = text[start..].lines().next()?;
    if line.contains(['=', '[']) {
        return None;
    }
    let length = line.char_indices().nth(MAX_CHARACTERS).map_or(line.len(), |(at, _)| at);
    Some(&text[..start + length])
}

/// What to do about a `line` of which the parser gave this `message`.
pub(super) fn help(line: &str, message: &str) -> String {
    let is_odd_space =
        |it: char| !it.is_ascii() && it.is_whitespace() || matches!(it, '\u{200b}' | '\u{feff}');
    match line.trim_ascii() {
        header @ ("[class]" | "[source]" | "[hop]" | "[flow]") => {
            return format!("write [{header}], once for each");
        }
        _ if message.contains("duplicate") => "give each key once in a table",
        line if line.contains('\0') => {
            "this is not text, or is UTF-16 with no byte-order mark; save it as UTF-8"
        }
        line if line.contains('\r') => "its lines end in a lone carriage return; save it with LF or CRLF",
        line if line.starts_with("```") => "remove the Markdown fence",
        line if line.contains(['“', '”', '„', '‘', '’']) => {
            r#"replace the curly quotes with plain ones: ""#
        }
        line if line.contains(is_odd_space) => "replace the no-break or invisible space with a plain one",
        line if has_decimal_comma(line) => "write decimals with a point, and thousands with nothing",
        _ => r#"write `key = value`, with names and values that have units in plain quotes: rate = "10Mbit""#,
    }
    .to_owned()
}

fn has_decimal_comma(line: &str) -> bool {
    let parts = line.split_once('=').and_then(|(_, value)| value.trim().split_once(','));
    parts.is_some_and(|(whole, rest)| whole.parse::<u64>().is_ok() && rest.starts_with(char::is_numeric))
}
