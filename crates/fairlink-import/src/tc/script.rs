//! The devices as a script would leave them.

use super::args::Id;
use super::statement::{Object, Request, Statement, Verb};
use super::{Devices, foreign_class};
use crate::notes::Notes;
use crate::shell::{self, Call, Failure, Status, Tool, unknown};
use fairlink_text::{Problem, quoted};

struct Reader<'a> {
    devices: Devices,
    notes: &'a mut Notes,
    /// The first thing that could not be followed, and the first such class.
    first_skipped: Option<Failure>,
    skipped_class: Option<Failure>,
    blank: bool,
}

/// Also returns the first thing that was left out, which is the likely cause if there is no HTB.
pub fn read(script: &str, notes: &mut Notes) -> Result<(Devices, Option<Failure>), Failure> {
    let mut reader =
        Reader { devices: Devices::new(), notes, first_skipped: None, skipped_class: None, blank: true };
    shell::follow(script, &mut reader)?;
    Ok((reader.devices, reader.skipped_class.or(reader.first_skipped)))
}

/// Why the command cannot be followed, if it cannot. An unknown device is told from others by its name.
fn obstacle(call: &Call<'_>) -> Option<Problem> {
    let unknown =
        |at: usize| unknown::first_name(&call.words[at]).filter(|_| at == 0 || call.words[at - 1] != "dev");
    if let Some(line) = call.doubt {
        let message = format!(
            "this command is left out, since only running line {line} would tell whether it is reached"
        );
        return Some(Problem::new(message, "remove the condition, or give its variables values at the top"));
    }
    let name = (0..call.words.len()).find_map(unknown)?;
    let message = match name.as_str() {
        "" => "what a program writes to `tc -batch` is left out".to_owned(),
        _ => format!("this command is left out, since the value of {} is not in the script", quoted(&name)),
    };
    Some(Problem::new(message, "write the value in its place, or set it at the top of the script"))
}

impl Reader<'_> {
    /// Whether it adds a class whose parent does not exist.
    fn is_orphan(&self, statement: &Statement) -> bool {
        let (Object::Class(..), Some(parent)) = (&statement.object, statement.parent) else { return false };
        let htb = self.devices.get(&statement.device).and_then(|device| device.qdiscs.get(&parent.major));
        parent.minor > 0
            && parent != Id::ROOT
            && htb.is_some_and(|htb| !htb.classes.contains_key(&parent.minor))
    }
}

impl Tool for Reader<'_> {
    fn run(&mut self, call: &Call<'_>) -> Result<Status, Failure> {
        let words: Vec<String> = call.words.iter().map(|word| unknown::shown(word)).collect();
        let (request, line) = (Request::of(&words), call.line);
        match (&request, obstacle(call)) {
            (Ok(Request::Show(_)), _) => return Ok(None),
            (Ok(Request::Change(_, Verb::Delete, _)), Some(_)) if self.blank => return Ok(Some(true)),
            (_, Some(problem)) => {
                if matches!(request, Ok(Request::Change("class", ..))) {
                    self.skipped_class.get_or_insert_with(|| (line, problem.clone()));
                }
                self.blank &= call.doubt.is_some();
                self.first_skipped.get_or_insert_with(|| (line, problem.clone()));
                self.skip(line, problem);
                return Ok(Some(true));
            }
            _ => {}
        }
        let Request::Change(object, verb, args) = request.map_err(|problem| (line, problem))? else {
            self.skip(
                line,
                Problem::new(
                    "only qdiscs, classes and filters are imported",
                    "check that this shapes nothing",
                ),
            );
            return Ok(Some(true));
        };
        self.blank &= verb == Verb::Delete;
        let Some(statement) =
            Statement::parse(line, object, verb, args).map_err(|problem| (line, problem))?
        else {
            self.skip(line, foreign_class());
            return Ok(Some(true));
        };
        // Its parent was left out, and without that the tree would be another one.
        if let Some(failure) = self.skipped_class.clone().filter(|_| self.is_orphan(&statement)) {
            return Err(failure);
        }
        Ok(Some(self.devices.entry(statement.device.clone()).or_default().apply(statement)))
    }

    fn skip(&mut self, line: u64, problem: Problem) {
        self.notes.add(line, problem);
    }

    fn is_blank(&self) -> bool {
        self.blank
    }
}
