//! Assignments, alone or in front of a command.

use fairlink_text::Problem;

use super::invocation::CURE;
use super::state::{Exec, Shell};
use super::status::Status;
use super::syntax::{Assignment, DECLARATION_COMMANDS, Value, Word, name_at};
use super::unknown::{Unknown, is_known};
use super::variables::ScopeKind;

/// Whether the value is the unknown output of a `$(…)`, and nothing else.
fn is_unknown_output(value: &str) -> bool {
    Unknown::Computed.is(value) && value.contains("$(")
}

impl Shell<'_> {
    /// Sets a variable. It becomes unknown if `values` is `None`, or if an uncertain command changes it.
    pub fn assign(&mut self, name: &str, values: Option<Vec<String>>, local: bool) {
        let is_usable = |values: &Vec<String>| {
            let holds_either_way = self.is_certain() || local || self.variables.get(name) == Some(values);
            // In a message, the variable's name says more than the command that filled it.
            holds_either_way && !values.iter().any(|value| is_unknown_output(value))
        };
        let values = match values {
            Some(values) if is_usable(&values) => values,
            _ => vec![Unknown::Computed.named(&format!("${name}"))],
        };
        self.variables.set(name, Some(values), local);
    }

    /// Runs a simple command: assignments, a program with its arguments, or both.
    pub fn simple(&mut self, assignments: &[Assignment], words: &[Word]) -> Exec<Status> {
        let words = self.fields(words)?;
        // Assignments with no command act like `export`.
        let first = words.first().map_or("export", String::as_str);
        if DECLARATION_COMMANDS.contains(&first) {
            return self.declare(first, &words, assignments);
        }
        // Assignments before a command are for that command alone.
        self.variables.enter(ScopeKind::Call);
        let result = self.assign_all(assignments, true).and_then(|()| self.run(&words));
        self.variables.leave();
        result
    }

    /// Runs `export`, `local` or the like. The `words` are the command, its flags and names with no value.
    fn declare(&mut self, command: &str, words: &[String], assignments: &[Assignment]) -> Exec<Status> {
        let local = !["export", "readonly"].contains(&command);
        if command == "local" {
            for name in words.iter().filter(|&word| word != command && name_at(word) == word) {
                self.variables.set(name, Some(vec![String::new()]), true);
            }
        }
        let has_flag = |letter: char| words.iter().any(|word| word.starts_with('-') && word.contains(letter));
        if has_flag('i') {
            let names = words.iter().skip(1).chain(assignments.iter().map(|assignment| &assignment.name));
            self.integers.extend(names.cloned());
        }
        self.assign_all(assignments, local)?;
        // An associative array and a reference are unknown, and so is what the reference could change.
        let is_reference = has_flag('n') && command != "export";
        if has_flag('A') || is_reference {
            for Assignment { name, .. } in assignments {
                let target = self.variables.get(name).and_then(<[String]>::first).cloned();
                if let Some(target) = target.filter(|_| is_reference) {
                    self.assign(&target, None, false);
                    let message = "a reference is not followed, so what is assigned through it is left out";
                    self.tool.skip(self.line, Problem::new(message, CURE));
                }
                self.assign(name, None, local);
            }
        }
        let all_known = assignments.iter().all(|Assignment { name, .. }| {
            self.variables.get(name).is_some_and(|values| values.iter().all(|value| is_known(value)))
        });
        Ok(if all_known { Status::Success } else { Status::Unknown })
    }

    fn assign_all(&mut self, assignments: &[Assignment], local: bool) -> Exec<()> {
        for Assignment { name, appends, value } in assignments {
            let mut values =
                if *appends { self.variables.get(name).unwrap_or_default().to_vec() } else { Vec::new() };
            self.spend_on_copy(&values)?;
            match value {
                Value::One(word) if self.integers.contains(name) => {
                    let old = values.first().filter(|old| !old.is_empty()).map_or("0", String::as_str);
                    let sum = format!("{old} + ({})", self.joined(word)?);
                    let value = self.calculate(&sum).map(|number| vec![number.to_string()]);
                    self.assign(name, value, local);
                }
                Value::One(word) => {
                    values.resize(values.len().max(1), String::new());
                    values[0] += &self.joined(word)?;
                    self.assign(name, Some(values), local);
                }
                Value::Array(words) => {
                    values.extend(self.fields(words)?);
                    self.assign(name, Some(values), local);
                }
                Value::Element => self.assign(name, None, local),
            }
        }
        Ok(())
    }
}
