//! Assignments, alone or in front of a command.

use super::grammar::DECLARERS;
use super::syntax::{Assignment, Value, Word, name_at};
use super::unknown::{Unknown, is_known};
use super::{Flow, Shell, Status};

impl Shell<'_> {
    /// `None` is a value that we cannot know. So is a new one that is given in doubt.
    pub fn assign(&mut self, name: &str, values: Option<Vec<String>>, local: bool) {
        let unchanged = |values: &Vec<String>| self.variables.get(name) == Some(values);
        let values = values.filter(|values| self.doubt.is_none() || local || unchanged(values));
        // The variable's name says more than the command that filled it.
        let from_program = |value: &String| Unknown::Computed.is(value) && value.contains("$(");
        let values = values.filter(|values| !values.iter().any(from_program));
        let values = values.unwrap_or_else(|| vec![Unknown::Computed.named(&format!("${name}"))]);
        self.variables.set(name, Some(values), local);
    }

    pub fn simple(&mut self, assignments: &[Assignment], words: &[Word]) -> Flow<Status> {
        let words = self.fields(words)?;
        let first = words.first().map_or("export", String::as_str);
        if !DECLARERS.contains(&first) {
            // Assignments before a command are for that command alone.
            self.variables.enter(false);
            let result = self.assign_all(assignments, true).and_then(|()| self.run(&words));
            self.variables.leave();
            return result;
        }
        let local = !["export", "readonly"].contains(&first);
        for name in words.iter().filter(|&word| first == "local" && word != first && name_at(word) == word) {
            self.variables.set(name, Some(vec![String::new()]), true);
        }
        self.assign_all(assignments, local)?;
        // `declare -i` and `-A` change what an assignment means.
        if words.iter().any(|word| word.starts_with('-') && word.contains(['i', 'A', 'n'])) {
            for Assignment { name, .. } in assignments {
                let text = self.variables.get(name).map(|values| values.join(" ")).unwrap_or_default();
                let number = self.calculate(&text).filter(|_| words.iter().any(|word| word == "-i"));
                self.assign(name, number.map(|number| vec![number.to_string()]), local);
            }
        }
        let known = |it: &Assignment| {
            self.variables.get(&it.name).is_some_and(|all| all.iter().all(|it| is_known(it)))
        };
        Ok(assignments.iter().all(known).then_some(true))
    }

    fn assign_all(&mut self, assignments: &[Assignment], local: bool) -> Flow<()> {
        for Assignment { name, appends, value } in assignments {
            let mut values = self.variables.get(name).filter(|_| *appends).unwrap_or_default().to_vec();
            self.spend(values.iter().map(|old| old.len() + 8).sum())?;
            match value {
                Value::One(word) => {
                    values.resize(values.len().max(1), String::new());
                    values[0] += &self.joined(word)?;
                }
                Value::Array(words) => values.extend(self.fields(words)?),
                Value::Element => {}
            }
            self.assign(name, (!matches!(value, Value::Element)).then_some(values), local);
        }
        Ok(())
    }
}
