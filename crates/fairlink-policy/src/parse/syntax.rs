//! Text that is not TOML: finding that out early, and saying why.

/// The text up to its first statement, if that is neither a header nor a key's. Then the file is something
/// else, such as a trace, and parsing all of it would take many times its size.
pub(super) fn false_start(text: &str) -> Option<&str> {
    const ENOUGH: usize = 1000;
    let is_blank = |line: &&str| {
        line.trim_start_matches('\u{feff}').trim_ascii_start().chars().next().is_none_or(|first| first == '#')
    };
    let start: usize = text.split_inclusive('\n').take_while(is_blank).map(str::len).sum();
    let line = text[start..].lines().next().filter(|line| !line.contains(['=', '[']))?;
    Some(&text[..start + line.char_indices().nth(ENOUGH).map_or(line.len(), |(at, _)| at)])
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
