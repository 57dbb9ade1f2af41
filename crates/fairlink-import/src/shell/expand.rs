//! From words to fields: variables, arithmetic, the output of commands, and splitting.

use super::syntax::{Piece, Variable, Word, literal};
use super::unknown::{Unknown, is_known, shown};
use super::{Flow, Shell};

/// Whether `text` fits a pattern with `*` and `?`. `None` for one with brackets, or an unknown value.
pub fn fits(pattern: &str, text: &str) -> Option<bool> {
    if !is_known(pattern) || !is_known(text) || pattern.contains('[') || pattern.len().max(text.len()) > 256 {
        return None;
    }
    let text: Vec<char> = text.chars().collect();
    // Which beginnings of the text fit the pattern so far.
    let mut fitting: Vec<bool> = (0..=text.len()).map(|length| length == 0).collect();
    for symbol in pattern.chars() {
        if symbol == '*' {
            (1..fitting.len()).for_each(|length| fitting[length] |= fitting[length - 1]);
        } else {
            fitting.rotate_right(1);
            fitting[0] = false;
            fitting[1..].iter_mut().zip(&text).for_each(|(fit, &it)| *fit &= symbol == '?' || symbol == it);
        }
    }
    fitting.pop()
}

/// `${text#pattern}` and its three relatives.
fn trimmed(text: &str, operator: &str, pattern: &str) -> Option<String> {
    fits(pattern, text)?;
    let mut cuts: Vec<usize> = (0..=text.len()).filter(|&at| text.is_char_boundary(at)).collect();
    if ["##", "%"].contains(&operator) {
        cuts.reverse();
    }
    let halves = cuts.into_iter().map(|at| text.split_at(at));
    let mut halves =
        halves.map(|(head, tail)| if operator.starts_with('#') { (head, tail) } else { (tail, head) });
    Some(halves.find(|(cut, _)| fits(pattern, cut) == Some(true)).map_or(text, |(_, kept)| kept).to_owned())
}

/// What comes before, the two ends, and what comes after, in a word like `10.0.0.{1..9}`.
fn counted(word: &str) -> Option<(&str, i64, i64, &str)> {
    let (before, rest) = word.split_once('{')?;
    let (range, after) = rest.split_once('}')?;
    let (first, last) = range.split_once("..")?;
    let plain = |end: &str| end.parse().ok().filter(|number: &i64| number.to_string() == end);
    Some((before, plain(first)?, plain(last)?, after))
}

impl Shell<'_> {
    /// The word as one string, as in an assignment.
    pub fn joined(&mut self, word: &Word) -> Flow<String> {
        word.iter().map(|part| Ok(self.values(&part.piece)?.join(" "))).collect()
    }

    pub fn fields(&mut self, words: &[Word]) -> Flow<Vec<String>> {
        let mut fields = Vec::new();
        for word in words {
            if let Some((before, first, last, after)) = literal(word).and_then(counted) {
                let numbers =
                    self.count(first, if first <= last { 1 } else { -1 }, last, before.len() + after.len())?;
                fields.extend(numbers.iter().map(|number| format!("{before}{number}{after}")));
                continue;
            }
            let mut open: Option<String> = None;
            for part in word {
                let splits = !part.quoted && !matches!(part.piece, Piece::Text(_));
                for (at, value) in self.values(&part.piece)?.iter().enumerate() {
                    fields.extend(open.take_if(|_| at > 0));
                    for (at, piece) in value.split(|it: char| splits && it.is_ascii_whitespace()).enumerate()
                    {
                        fields.extend(open.take_if(|_| at > 0));
                        if !splits || !piece.is_empty() {
                            open.get_or_insert_default().push_str(piece);
                        }
                    }
                }
            }
            fields.extend(open);
        }
        Ok(fields)
    }

    /// The numbers from `first` to `last`. Each will be joined to `extra` bytes.
    pub fn count(&mut self, first: i64, step: i64, last: i64, extra: usize) -> Flow<Vec<i64>> {
        let numbers = std::iter::successors(Some(first), |number| number.checked_add(step));
        let numbers = numbers.take_while(|&number| if step > 0 { number <= last } else { number >= last });
        numbers.map(|number| self.spend(64 + extra).map(|()| number)).collect()
    }

    /// Only `$@` and `${array[@]}` give other than one.
    fn values(&mut self, piece: &Piece) -> Flow<Vec<String>> {
        let values = match piece {
            Piece::Text(text) => vec![text.clone()],
            Piece::Variable(variable) => self.deeper(|shell| shell.variable(variable))?,
            Piece::Arithmetic(expression) => {
                let expression = self.deeper(|shell| shell.joined(expression))?;
                let unknown =
                    || Unknown::Computed.named(&format!("$(({}))", shown(&expression).replace(' ', "")));
                vec![self.calculate(&expression).map_or_else(unknown, |value| value.to_string())]
            }
            Piece::Output(list, source) => {
                let (status, output) = self.captured(|shell| shell.list(list))?;
                self.status = status;
                let text: String = output.into_iter().map(|(_, text)| text).collect();
                vec![match text.contains(&Unknown::Computed.named("")) {
                    true => Unknown::Computed.named(&format!("$({source})")),
                    false => text.trim_end_matches('\n').to_owned(),
                }]
            }
        };
        // A value may split into a field for every two bytes.
        let cost =
            |value: &String| 8 + value.len() + 16 * value.bytes().filter(u8::is_ascii_whitespace).count();
        self.spend(values.iter().map(cost).sum())?;
        Ok(values)
    }

    fn look_up(&mut self, Variable { name, index, .. }: &Variable) -> Flow<Vec<String>> {
        let index = index.as_ref().map(|index| self.joined(index)).transpose()?;
        let place = index.as_deref().map_or(Some(0), |index| usize::try_from(self.calculate(index)?).ok());
        let missing = |kind: Unknown| vec![kind.named(&format!("${name}"))];
        let values = match (name.as_str(), name.parse::<usize>(), &self.arguments) {
            ("?", ..) => self.status.map(|success| vec![u8::from(!success).to_string()]),
            ("@", _, Some(arguments)) => Some(arguments.clone()),
            ("*", _, Some(arguments)) => Some(vec![arguments.join(" ")]),
            ("#", _, Some(arguments)) => Some(vec![arguments.len().to_string()]),
            (_, Ok(number @ 1..), Some(arguments)) => {
                Some(vec![arguments.get(number - 1).cloned().unwrap_or_default()])
            }
            (_, Ok(1..), None) | ("@" | "*", ..) => Some(missing(Unknown::Argument)),
            ("" | "0" | "#" | "$" | "!" | "-", ..) => None,
            _ => match (self.variables.get(name), index.as_deref()) {
                (None, _) => Some(missing(Unknown::Unset)),
                (Some(values), Some("@")) => Some(values.to_vec()),
                (Some(values), Some("*")) => Some(vec![values.join(" ")]),
                (Some([only]), Some(_)) if !is_known(only) => None,
                (Some(values), _) => place.map(|place| vec![values.get(place).cloned().unwrap_or_default()]),
            },
        };
        Ok(values.unwrap_or_else(|| missing(Unknown::Computed)))
    }

    fn variable(&mut self, variable: &Variable) -> Flow<Vec<String>> {
        let (values, operator) = (self.look_up(variable)?, variable.operator);
        if ["", "?", ":?"].contains(&operator) {
            return Ok(values);
        }
        let value = values.join(" ");
        self.spend(value.len() + values.len())?;
        // A script that has a default for something is read as if it were not given.
        let absent = Unknown::Unset.is(&value)
            || Unknown::Argument.is(&value)
            || operator.starts_with(':') && value.is_empty();
        let result = match operator.trim_start_matches(':') {
            "-" | "=" if !absent => return Ok(values),
            "-" => Some(self.joined(&variable.operand)?),
            "=" => {
                let default = self.joined(&variable.operand)?;
                self.assign(&variable.name, Some(vec![default.clone()]), false);
                Some(default)
            }
            "+" if absent => Some(String::new()),
            _ if !is_known(&value) => None,
            "+" => Some(self.joined(&variable.operand)?),
            "length" if variable.is_whole_array() => {
                self.variables.get(&variable.name).map(|all| all.len().to_string())
            }
            "length" => Some(value.chars().count().to_string()),
            "#" | "##" | "%" | "%%" => {
                let pattern = self.joined(&variable.operand)?;
                self.spend(value.len().min(256).pow(2) * pattern.len().min(256) / 16)?;
                trimmed(&value, operator, &pattern)
            }
            _ => None,
        };
        Ok(vec![result.unwrap_or_else(|| Unknown::Computed.named(&format!("${{{}…}}", variable.name)))])
    }
}
