//! From words to fields: variables, arithmetic, the output of commands, and splitting.

use super::conditions::is_start_action;
use super::glob;
use super::state::{Exec, Shell, concatenate};
use super::status::Status;
use super::syntax::{Operator, Piece, Variable, Word, literal};
use super::tool::Assumption;
use super::unknown::{Unknown, is_known, shown};

/// The value of `IFS` when a shell starts.
pub const DEFAULT_SEPARATORS: &str = " \t\n";

const MAX_SEPARATORS: usize = 32;
const UNKNOWN_SEPARATORS: &str = "\0?$IFS\0";

/// A word like `10.0.0.{1..9}`.
struct BraceRange<'a> {
    prefix: &'a str,
    first: i64,
    last: i64,
    suffix: &'a str,
}

impl<'a> BraceRange<'a> {
    /// Reads one. An end like `01`, which asks for padding, is not supported.
    fn parse(word: &'a str) -> Option<Self> {
        let (prefix, rest) = word.split_once('{')?;
        let (range, suffix) = rest.split_once('}')?;
        let (first, last) = range.split_once("..")?;
        let plain = |end: &str| end.parse().ok().filter(|number: &i64| number.to_string() == end);
        Some(Self { prefix, first: plain(first)?, last: plain(last)?, suffix })
    }
}

impl Shell<'_> {
    /// Expands a word to one string, with no splitting, as in an assignment.
    pub fn joined(&mut self, word: &Word) -> Exec<String> {
        let mut text = String::new();
        for part in word {
            text += &self.values(&part.piece)?.join(" ");
        }
        Ok(text)
    }

    /// Expands words to the fields that a command gets as its arguments.
    pub fn fields(&mut self, words: &[Word]) -> Exec<Vec<String>> {
        let mut fields = Vec::new();
        for word in words {
            if let Some(BraceRange { prefix, first, last, suffix }) =
                literal(word).and_then(BraceRange::parse)
            {
                let step = if first <= last { 1 } else { -1 };
                let numbers = self.range(first, step, last, prefix.len() + suffix.len())?;
                fields.extend(numbers.iter().map(|number| format!("{prefix}{number}{suffix}")));
            } else {
                self.split_word(word, &mut fields)?;
            }
        }
        Ok(fields)
    }

    /// Expands a word, and adds its fields. Only the results of unquoted expansions are split.
    fn split_word(&mut self, word: &Word, fields: &mut Vec<String>) -> Exec<()> {
        // The field that is being built. It differs from an empty one: `""` gives a field, and `$EMPTY` none.
        let mut current: Option<String> = None;
        for part in word {
            let splits = !part.quoted && !matches!(part.piece, Piece::Text(_));
            for (index, value) in self.values(&part.piece)?.iter().enumerate() {
                if index > 0 {
                    fields.extend(current.take());
                }
                if !splits {
                    current.get_or_insert_default().push_str(value);
                    continue;
                }
                for (index, piece) in self.split(value).iter().enumerate() {
                    if index > 0 {
                        fields.extend(current.take());
                    }
                    if !piece.is_empty() {
                        current.get_or_insert_default().push_str(piece);
                    }
                }
            }
        }
        fields.extend(current);
        Ok(())
    }

    /// The characters of `IFS`, at which fields are split. Each is compared with every character of every value,
    /// so an absurdly long list counts as unknown.
    fn separators(&self) -> &str {
        match self.variables.get("IFS").and_then(<[String]>::first) {
            None => DEFAULT_SEPARATORS,
            Some(separators) if separators.len() <= MAX_SEPARATORS => separators,
            Some(_) => UNKNOWN_SEPARATORS,
        }
    }

    /// Splits a value by `IFS`. The result is unknown where the shell might make an empty field.
    fn split(&self, value: &str) -> Vec<String> {
        let separators = self.separators();
        let pieces: Vec<String> = value.split(|it| separators.contains(it)).map(str::to_owned).collect();
        if separators.trim().is_empty() {
            pieces
        } else if value.is_empty() || !is_known(value) {
            vec![value.to_owned()]
        } else if is_known(separators) && !pieces.iter().any(String::is_empty) {
            pieces
        } else {
            vec![Unknown::Computed.named(&format!("{value}, split by IFS"))]
        }
    }

    /// Joins values as `$*` does, with the first character of `IFS`.
    fn join(&self, values: &[String]) -> String {
        match self.separators() {
            known if is_known(known) => values.join(&known.chars().take(1).collect::<String>()),
            _ => Unknown::Computed.named("$IFS"),
        }
    }

    /// The numbers from `first` to `last`. Each is charged for the `extra` bytes that will be joined to it.
    pub fn range(&mut self, first: i64, step: i64, last: i64, extra: usize) -> Exec<Vec<i64>> {
        let mut numbers = Vec::new();
        for number in std::iter::successors(Some(first), |number| number.checked_add(step)) {
            let is_past_last = if step > 0 { number > last } else { number < last };
            if is_past_last {
                break;
            }
            self.spend(64 + extra)?;
            numbers.push(number);
        }
        Ok(numbers)
    }

    /// Expands one piece of a word. That gives one value, except for `$@` and `${array[@]}`.
    fn values(&mut self, piece: &Piece) -> Exec<Vec<String>> {
        let values = match piece {
            Piece::Text(text) => vec![text.clone()],
            Piece::Variable(variable) => self.nested(|shell| shell.variable(variable))?,
            Piece::Arithmetic(expression) => {
                let expression = self.nested(|shell| shell.joined(expression))?;
                vec![match self.calculate(&expression) {
                    Some(value) => value.to_string(),
                    None => Unknown::Computed.named(&format!("$(({}))", shown(&expression).replace(' ', ""))),
                }]
            }
            Piece::Substitution { commands, excerpt } => {
                let (status, output) = self.captured(|shell| shell.list(commands))?;
                self.status = status;
                let text = concatenate(output);
                // A program's unknown output has no name until it gets that of the substitution.
                if text.contains(&Unknown::Computed.named("")) {
                    vec![Unknown::Computed.named(&format!("$({excerpt})"))]
                } else {
                    vec![text.trim_end_matches('\n').to_owned()]
                }
            }
        };
        // Splitting may make a field at each separator, and every field is an allocation.
        let separators = self.separators();
        let fields = |value: &String| value.matches(|it| separators.contains(it)).count();
        let work = values.iter().map(|value| 8 + value.len() + 16 * fields(value)).sum();
        self.spend(work)?;
        Ok(values)
    }

    /// The values of a variable, or of a special parameter such as `$1`, before its operator is applied.
    fn look_up(&mut self, Variable { name, index, .. }: &Variable) -> Exec<Vec<String>> {
        let index = index.as_ref().map(|index| self.joined(index)).transpose()?;
        let position = match &index {
            Some(index) => self.calculate(index).and_then(|position| usize::try_from(position).ok()),
            None => Some(0),
        };
        let unknown = |kind: Unknown| vec![kind.named(&format!("${name}"))];
        let element =
            |values: &[String], position: usize| vec![values.get(position).cloned().unwrap_or_default()];
        Ok(match (name.as_str(), name.parse::<usize>(), &self.arguments) {
            ("?", ..) => match self.status {
                Status::Success => vec!["0".to_owned()],
                Status::Failure => vec!["1".to_owned()],
                Status::Unknown => unknown(Unknown::Computed),
            },
            ("@", _, Some(arguments)) => arguments.clone(),
            ("*", _, Some(arguments)) => vec![self.join(arguments)],
            ("#", _, Some(arguments)) => vec![arguments.len().to_string()],
            (_, Ok(number @ 1..), Some(arguments)) => element(arguments, number - 1),
            (_, Ok(1..), None) | ("@" | "*", ..) => unknown(Unknown::Argument),
            ("" | "0" | "#" | "$" | "!" | "-", ..) => unknown(Unknown::Computed),
            _ => match (self.variables.get(name), index.as_deref()) {
                (None, _) => unknown(Unknown::Unset),
                (Some(values), Some("@")) => values.to_vec(),
                (Some(values), Some("*")) => vec![self.join(values)],
                // One unknown value may stand for a whole array.
                (Some([only]), Some(_)) if !is_known(only) => unknown(Unknown::Computed),
                (Some(values), _) => match position {
                    Some(position) => element(values, position),
                    None => unknown(Unknown::Computed),
                },
            },
        })
    }

    /// Expands `$name` or `${…}`.
    fn variable(&mut self, variable: &Variable) -> Exec<Vec<String>> {
        let values = self.look_up(variable)?;
        if matches!(variable.operator, Operator::None) {
            return Ok(values);
        }
        let value = values.join(" ");
        self.spend(value.len() + values.len())?;
        // Where a script has a default for an argument or for the environment, the default is taken.
        let is_absent = |or_empty: bool| {
            Unknown::Unset.is(&value) || Unknown::Argument.is(&value) || or_empty && value.is_empty()
        };
        let result = match variable.operator {
            Operator::UseDefault { or_empty } | Operator::AssignDefault { or_empty }
                if !is_absent(or_empty) =>
            {
                return Ok(values);
            }
            Operator::UseDefault { .. } => Some(self.joined(&variable.operand)?),
            Operator::AssignDefault { .. } => {
                let default = self.joined(&variable.operand)?;
                self.assign(&variable.name, Some(vec![default.clone()]), false);
                Some(default)
            }
            Operator::UseAlternative { or_empty } if is_absent(or_empty) => Some(String::new()),
            _ if !is_known(&value) => None,
            Operator::UseAlternative { .. } => Some(self.joined(&variable.operand)?),
            Operator::Length if variable.is_whole_array() => {
                self.variables.get(&variable.name).map(|all| all.len().to_string())
            }
            Operator::Length => Some(value.chars().count().to_string()),
            Operator::Trim { end, longest } => {
                let pattern = self.joined(&variable.operand)?;
                // The pattern is matched once for each way to split the value.
                self.spend(
                    value.len().min(glob::MAX_LENGTH).pow(2) * pattern.len().min(glob::MAX_LENGTH) / 16,
                )?;
                glob::trim(&value, &pattern, end, longest)
            }
            Operator::None | Operator::Unsupported => None,
        };
        let is_outside = Unknown::Unset.is(&value) || Unknown::Argument.is(&value);
        if let Some(taken) = result.as_ref().filter(|taken| is_outside && !is_start_action(taken)) {
            self.tool.assume(self.line, Assumption::Absent { name: shown(&value), value: shown(taken) });
        }
        Ok(vec![result.unwrap_or_else(|| Unknown::Computed.named(&format!("${{{}…}}", variable.name)))])
    }
}
