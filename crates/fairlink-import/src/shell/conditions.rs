//! `test`, `[` and `[[`, where an answer may be unknown.

use super::Status;
use super::expand::fits;
use super::unknown::{Unknown, is_known};

/// What an init script's argument may be. We read it as if it were one of the first two.
const ACTIONS: [&str; 12] =
    ["start", "up", "stop", "down", "restart", "reload", "status", "show", "clear", "help", "-h", "--help"];

pub fn starts(action: &str) -> bool {
    ACTIONS[..2].contains(&action)
}

/// Whether any holds. That is known as soon as one does.
pub fn any(statuses: impl IntoIterator<Item = Status>) -> Status {
    let statuses: Vec<Status> = statuses.into_iter().collect();
    if statuses.contains(&Some(true)) { Some(true) } else { (!statuses.contains(&None)).then_some(false) }
}

pub fn not(status: Status) -> Status {
    status.map(|success| !success)
}

/// With `patterns`, the right side of `=` is one.
pub fn test(words: &[String], patterns: bool) -> Status {
    let words: Vec<&str> = words.iter().map(|word| if Unknown::Unset.is(word) { "" } else { word }).collect();
    if words.contains(&"(") {
        return None;
    }
    let all =
        |terms: &[&str]| not(any(terms.split(|&word| word == "-a").map(|term| not(primary(term, patterns)))));
    any(words.split(|&word| word == "-o").map(all))
}

fn primary(words: &[&str], patterns: bool) -> Status {
    let equal = |left: &str, right: &str| match () {
        () if Unknown::Argument.is(left) && ACTIONS.contains(&right) => Some(starts(right)),
        () if patterns => fits(right, left),
        () => (is_known(left) && is_known(right)).then_some(left == right),
    };
    match *words {
        [] => Some(false),
        [text] | ["-n", text] => is_known(text).then_some(!text.is_empty()),
        ["-z", text] => is_known(text).then_some(text.is_empty()),
        [left, "=" | "==", right] => equal(left, right),
        [left, "!=", right] => not(equal(left, right)),
        ["!", ref rest @ ..] if rest.len() <= 3 => not(primary(rest, patterns)),
        [left, operator, right] => {
            let order = left.trim().parse::<i64>().ok()?.cmp(&right.trim().parse().ok()?);
            Some(match operator {
                "-eq" => order.is_eq(),
                "-ne" => order.is_ne(),
                "-lt" => order.is_lt(),
                "-le" => order.is_le(),
                "-gt" => order.is_gt(),
                "-ge" => order.is_ge(),
                _ => return None,
            })
        }
        _ => None,
    }
}
