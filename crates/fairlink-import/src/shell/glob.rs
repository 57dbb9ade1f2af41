//! The patterns of `case`, `[[ … ]]` and `${name#pattern}`, with the wildcards `*` and `?`.

use super::status::Status;
use super::syntax::End;
use super::unknown::is_known;

/// The longest pattern or text that is matched, in bytes. Matching takes the product of their lengths.
pub const MAX_LENGTH: usize = 256;

/// Whether `text` matches the pattern. It is unknown if either is, or is too long, or the pattern has brackets.
pub fn matches(pattern: &str, text: &str) -> Status {
    let too_long = pattern.len().max(text.len()) > MAX_LENGTH;
    if !is_known(pattern) || !is_known(text) || pattern.contains('[') || too_long {
        return Status::Unknown;
    }
    let text: Vec<char> = text.chars().collect();
    // `matched[n]` is whether the first n characters match the pattern so far.
    let mut matched = vec![false; text.len() + 1];
    matched[0] = true;
    for symbol in pattern.chars() {
        if symbol == '*' {
            for length in 1..=text.len() {
                matched[length] |= matched[length - 1];
            }
        } else {
            for length in (1..=text.len()).rev() {
                matched[length] = matched[length - 1] && (symbol == '?' || symbol == text[length - 1]);
            }
            matched[0] = false;
        }
    }
    Status::from(matched[text.len()])
}

/// Removes the shortest or `longest` match of the pattern from one end of the text. `None` if that is unknown.
pub fn trim(text: &str, pattern: &str, end: End, longest: bool) -> Option<String> {
    if matches(pattern, text) == Status::Unknown {
        return None;
    }
    // Each way to split the text into what is removed and what is kept, with the shortest removal first.
    let mut splits: Vec<(&str, &str)> = Vec::new();
    for length in 0..=text.len() {
        splits.extend(match end {
            End::Prefix => text.split_at_checked(length),
            End::Suffix => text.split_at_checked(text.len() - length).map(|(kept, removed)| (removed, kept)),
        });
    }
    if longest {
        splits.reverse();
    }
    let found = splits.into_iter().find(|(removed, _)| matches(pattern, removed) == Status::Success);
    Some(found.map_or(text, |(_, kept)| kept).to_owned())
}
