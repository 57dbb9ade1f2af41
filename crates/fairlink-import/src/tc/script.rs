//! The devices as a script would leave them.

use std::collections::BTreeMap;

use fairlink_text::{Problem, quoted};

use super::device::Devices;
use super::statement::{Object, Request, Statement, Verb, foreign_class};
use super::values::Id;
use crate::notes::{LineProblem, Notes};
use crate::shell::{self, Assumption, CURE, Call, Invocation, Status, Tool, unknown};

/// What a script leaves behind.
pub struct ScriptResult {
    pub devices: Devices,
    /// The first class, or else the first command, that was left out. It is the likely cause if there is no shaper.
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
    /// What was taken for granted, by its line and its description.
    assumptions: BTreeMap<(u64, String), Assumption>,
    untouched: bool,
}

/// Interprets a script, and applies its `tc` commands.
pub fn read(script: &str, invocation: &Invocation, notes: &mut Notes) -> Result<ScriptResult, LineProblem> {
    let mut reader = Reader {
        devices: Devices::new(),
        notes,
        first_skipped: None,
        skipped_class: None,
        assumptions: BTreeMap::new(),
        untouched: true,
    };
    let result = shell::interpret(script, invocation, &mut reader);
    let Reader { devices, notes, first_skipped, skipped_class, assumptions, .. } = reader;
    let mut assumed = assumptions.into_iter().filter(|(_, it)| matters(it, &devices)).map(|(key, _)| key);
    if let Err(mut error) = result {
        // A command that lacks a value is more likely the result of an assumption than a mistake.
        if let Some((line, message)) = assumed.find(|(line, _)| *line <= error.line) {
            error.problem.message += &format!(" (on line {line}, {message})");
            error.problem.help += &format!("; or {CURE}");
        }
        return Err(error);
    }
    for (line, message) in assumed {
        notes.add(line, Problem::new(message, format!("if it is started otherwise, {CURE}")));
    }
    Ok(ScriptResult { devices, first_skipped: skipped_class.or(first_skipped) })
}

/// Whether an assumption could change the policy. The name of the device, and where tc is, cannot.
fn matters(assumption: &Assumption, devices: &Devices) -> bool {
    let Assumption::Absent { value, .. } = assumption else { return true };
    !devices.contains_key(value) && value.rsplit('/').next() != Some("tc")
}

fn describe(assumption: &Assumption) -> String {
    match assumption {
        Assumption::NoOptions => "`getopts` is given no options, so the script's defaults apply".to_owned(),
        Assumption::BadOption(letter) => {
            format!(
                "`getopts` does not know the option {}, or misses its value",
                quoted(&format!("-{letter}"))
            )
        }
        Assumption::Absent { name, value } if !value.is_empty() => {
            format!("{} is not given, so its default, {}, applies", quoted(name), quoted(value))
        }
        Assumption::Absent { name, .. } | Assumption::Empty { name } => {
            format!("{} is not given, and is taken to be empty", quoted(name))
        }
    }
}

/// Why the command cannot be applied, if it cannot: it is uncertain, or has an unknown value.
fn obstacle(call: &Call<'_>) -> Option<Problem> {
    if let Some(line) = call.unknown_condition {
        let message = format!(
            "this command is left out, since only running line {line} would tell whether it is reached"
        );
        return Some(Problem::new(message, format!("to settle the condition, {CURE}")));
    }
    // An unknown device is no obstacle: the name of its variable tells it from the others.
    let is_device = |index: usize| index > 0 && call.words[index - 1] == "dev";
    let name = (0..call.words.len())
        .filter(|&index| !is_device(index))
        .find_map(|index| unknown::first_name(&call.words[index]))?;
    let message = match name.as_str() {
        "" => "what a program writes to `tc -batch` is left out".to_owned(),
        _ => format!(
            "this command is left out, since the value of {} is not in the script, or is computed in a way that is not followed",
            quoted(&name)
        ),
    };
    Some(Problem::new(message, CURE))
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

    fn assume(&mut self, line: u64, assumption: Assumption) {
        self.assumptions.insert((line, describe(&assumption)), assumption);
    }

    fn is_untouched(&self) -> bool {
        self.untouched
    }
}
