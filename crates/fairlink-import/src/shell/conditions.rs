//! `test`, `[` and `[[`, where an answer may be unknown.

use super::glob;
use super::state::Shell;
use super::status::Status;
use super::tool::Assumption;
use super::unknown::{Unknown, is_known, shown};

/// The arguments that start an init script. A script is read as if it had been given one of these.
const START_ACTIONS: [&str; 2] = ["start", "up"];

/// The other usual arguments of an init script.
const OTHER_ACTIONS: [&str; 10] =
    ["stop", "down", "restart", "reload", "status", "show", "clear", "help", "-h", "--help"];

pub fn is_start_action(word: &str) -> bool {
    START_ACTIONS.contains(&word)
}

/// What the right side of `=` is.
#[derive(Clone, Copy)]
pub enum RightSide {
    /// Plain text, as in `test` and `[`.
    Text,
    /// A pattern, as in `[[`.
    Pattern,
}

impl Shell<'_> {
    /// Evaluates the arguments of a test. A variable that the script never sets counts as empty.
    pub fn test(&mut self, words: &[String], right_side: RightSide) -> Status {
        for word in words.iter().filter(|word| Unknown::Unset.is(word)) {
            self.tool.assume(self.line, Assumption::Empty { name: shown(word) });
        }
        evaluate(words, right_side)
    }
}

fn evaluate(words: &[String], right_side: RightSide) -> Status {
    let words: Vec<&str> = words.iter().map(|word| if Unknown::Unset.is(word) { "" } else { word }).collect();
    if words.contains(&"(") {
        return Status::Unknown;
    }
    let conjunction =
        |terms: &[&str]| Status::all(terms.split(|&word| word == "-a").map(|term| primary(term, right_side)));
    Status::any(words.split(|&word| word == "-o").map(conjunction))
}

/// Evaluates one test with no `-a` or `-o` in it.
fn primary(words: &[&str], right_side: RightSide) -> Status {
    match *words {
        [] => Status::Failure,
        [text] | ["-n", text] => !is_empty(text),
        ["-z", text] => is_empty(text),
        [left, "=" | "==", right] => equal(left, right, right_side),
        [left, "!=", right] => !equal(left, right, right_side),
        ["!", ref rest @ ..] if rest.len() <= 3 => !primary(rest, right_side),
        [left, operator, right] => compare_integers(left, operator, right),
        _ => Status::Unknown,
    }
}

fn is_empty(text: &str) -> Status {
    if is_known(text) { Status::from(text.is_empty()) } else { Status::Unknown }
}

fn equal(left: &str, right: &str, right_side: RightSide) -> Status {
    if Unknown::Argument.is(left) && (is_start_action(right) || OTHER_ACTIONS.contains(&right)) {
        return Status::from(is_start_action(right));
    }
    match right_side {
        RightSide::Pattern => glob::matches(right, left),
        RightSide::Text if is_known(left) && is_known(right) => Status::from(left == right),
        RightSide::Text => Status::Unknown,
    }
}

fn compare_integers(left: &str, operator: &str, right: &str) -> Status {
    let (Ok(left), Ok(right)) = (left.trim().parse::<i64>(), right.trim().parse::<i64>()) else {
        return Status::Unknown;
    };
    Status::from(match operator {
        "-eq" => left == right,
        "-ne" => left != right,
        "-lt" => left < right,
        "-le" => left <= right,
        "-gt" => left > right,
        "-ge" => left >= right,
        _ => return Status::Unknown,
    })
}
