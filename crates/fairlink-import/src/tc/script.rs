//! The devices as a script would leave them.

use fairlink_text::{Problem, quoted};

use super::device::Devices;
use super::statement::{Object, Request, Statement, Verb, foreign_class};
use super::values::Id;
use crate::notes::{LineProblem, Notes};
use crate::shell::{self, Call, Status, Tool, unknown};

/// What a script leaves behind.
pub struct ScriptResult {
    pub devices: Devices,
    /// The first class, or else the first command, that was left out. It is the likely cause if there is no HTB.
    pub first_skipped: Option<LineProblem>,
}

/// The stand-in for `tc`.
struct Reader<'a> {
    devices: Devices,
    notes: &'a mut Notes,
    /// The first command that could not be applied.
    first_skipped: Option<LineProblem>,
    /// The first command for a class that could not be applied.
    skipped_class: Option<LineProblem>,
    untouched: bool,
}

/// Interprets a script, and applies its `tc` commands.
pub fn read(script: &str, notes: &mut Notes) -> Result<ScriptResult, LineProblem> {
    let mut reader =
        Reader { devices: Devices::new(), notes, first_skipped: None, skipped_class: None, untouched: true };
    shell::interpret(script, &mut reader)?;
    Ok(ScriptResult { devices: reader.devices, first_skipped: reader.skipped_class.or(reader.first_skipped) })
}

/// Why the command cannot be applied, if it cannot: it is uncertain, or has an unknown value.
fn obstacle(call: &Call<'_>) -> Option<Problem> {
    if let Some(line) = call.unknown_condition {
        let message = format!(
            "this command is left out, since only running line {line} would tell whether it is reached"
        );
        return Some(Problem::new(message, "remove the condition, or give its variables values at the top"));
    }
    // An unknown device is no obstacle: the name of its variable tells it from the others.
    let is_device = |index: usize| index > 0 && call.words[index - 1] == "dev";
    let name = (0..call.words.len())
        .filter(|&index| !is_device(index))
        .find_map(|index| unknown::first_name(&call.words[index]))?;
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
    fn run(&mut self, call: &Call<'_>) -> Result<Status, LineProblem> {
        let words: Vec<String> = call.words.iter().map(|word| unknown::shown(word)).collect();
        let request = Request::of(&words);
        let line = call.line;
        match (&request, obstacle(call)) {
            (Ok(Request::Show(_)), _) => return Ok(Status::Unknown),
            (Ok(Request::Change { verb: Verb::Delete, .. }), Some(_)) if self.untouched => {
                return Ok(Status::Success);
            }
            (_, Some(problem)) => {
                if matches!(request, Ok(Request::Change { object: "class", .. })) {
                    self.skipped_class.get_or_insert_with(|| LineProblem { line, problem: problem.clone() });
                }
                self.untouched &= call.unknown_condition.is_some();
                self.first_skipped.get_or_insert_with(|| LineProblem { line, problem: problem.clone() });
                self.skip(line, problem);
                return Ok(Status::Success);
            }
            _ => {}
        }
        let Request::Change { object, verb, args } =
            request.map_err(|problem| LineProblem { line, problem })?
        else {
            self.skip(
                line,
                Problem::new(
                    "only qdiscs, classes and filters are imported",
                    "check that this shapes nothing",
                ),
            );
            return Ok(Status::Success);
        };
        self.untouched &= verb == Verb::Delete;
        let Some(statement) =
            Statement::parse(line, object, verb, args).map_err(|problem| LineProblem { line, problem })?
        else {
            self.skip(line, foreign_class());
            return Ok(Status::Success);
        };
        // If its parent was left out, the import would give a different tree, so it fails instead.
        if let Some(cause) = &self.skipped_class
            && self.is_orphan(&statement)
        {
            return Err(cause.clone());
        }
        Ok(Status::from(self.devices.entry(statement.device.clone()).or_default().apply(statement)))
    }

    fn skip(&mut self, line: u64, problem: Problem) {
        self.notes.add(line, problem);
    }

    fn is_untouched(&self) -> bool {
        self.untouched
    }
}
