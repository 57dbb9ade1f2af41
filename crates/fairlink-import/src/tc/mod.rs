//! Linux's traffic control, from the kernel, from a script of `tc` commands, or from what `tc … show` prints.
//!
//! # Overview
//!
//! 1. **Statements.** A [`script`] is interpreted, and gives `tc` commands. A [`listing`], which may be of
//!    the [`running`] kernel, is cut into [`records`], each of which is [restated](restate) as the command
//!    that would add it. Either way a command is parsed as iproute2 parses it, into a [`statement`] about a
//!    [`qdisc`], [`class`] or [`filter`].
//! 2. **Devices.** The statements are applied to a model of each [`device`] by the kernel's rules, so a
//!    command that the kernel would refuse has no effect. [`tables`] holds a qdisc's filters, and [`choice`]
//!    picks a device and a direction.
//! 3. **Conversion.** The chosen device's qdiscs are [converted](mod@convert) into a draft.

mod args;
mod attached;
mod cake;
mod choice;
mod class;
mod convert;
mod curves;
mod device;
mod filter;
mod filter_command;
mod flower;
mod framing;
mod ingress;
mod json_words;
mod listing;
mod prio;
mod qdisc;
mod records;
mod restate;
mod running;
mod script;
mod statement;
mod tables;
mod tbf;
mod u32;
mod values;

use std::collections::BTreeSet;

use fairlink::Rate;
use fairlink_text::{Diagnostic, Problem, printable, quoted};

use self::choice::Choice;
use self::convert::{Assembler, Place, convert_policers};
use self::device::Devices;
use self::script::ScriptResult;
use crate::draft::{Draft, Imported};
use crate::input::Input;
use crate::notes::{LineProblem, Notes};
use crate::shell::{CURE, Invocation};

/// What to import, and what the input does not say.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The device. It need not be named if only one is shaped.
    pub device: Option<String>,
    /// Whether to import what shapes or polices the packets that arrive, and not those that leave.
    pub ingress: bool,
    /// The line's rate. The default is what the qdiscs allow.
    pub rate: Option<Rate>,
    /// How a script is started.
    pub invocation: Invocation,
}

/// Imports the kernel's present state, which the installed `tc` lists.
///
/// # Errors
/// If tc cannot be run or fails; or if there is nothing to import, or several devices have something.
pub fn tc_running(options: &Options) -> Result<Imported, Diagnostic> {
    let input = running::listing(options.device.as_deref(), options.ingress)?;
    let mut imported = tc(&input, options)?;
    // The user has no file in which to look the lines up.
    let cited: BTreeSet<u64> = imported.notes.iter().flat_map(|note| &note.lines).copied().collect();
    if !cited.is_empty() {
        imported.policy += &format!("\n# The lines of `{}` that are named at the top:\n", input.name);
    }
    for (number, line) in (1..).zip(input.text.lines()).filter(|(number, _)| cited.contains(number)) {
        imported.policy += &format!("# {number}: {}\n", printable(line.trim()));
    }
    Ok(imported)
}

/// Imports a script or a listing.
///
/// # Errors
/// The first command that tc or a shell would not accept; or if there is nothing to import, or several
/// devices have something.
pub fn tc(input: &Input, options: &Options) -> Result<Imported, Diagnostic> {
    let mut notes = input.notes();
    let ScriptResult { devices, first_skipped } = read(input, options, &mut notes)?;
    let wanted = options.device.as_deref();
    let candidates = choice::candidates(&devices, options.ingress);
    let is_passed_over = wanted.is_some_and(|wanted| {
        devices.contains_key(wanted)
            && choice::feeder(&devices, wanted).is_none()
            && candidates.iter().all(|(name, _)| *name != wanted)
    });
    if candidates.is_empty() || is_passed_over {
        let considered = devices.iter().filter(|(name, _)| !is_passed_over || wanted == Some(name));
        let cause = first_skipped.or(choice::obstacle(considered.map(|(_, device)| device), options.ingress));
        return Err(nothing_to_import(cause, input));
    }
    let choice = choice::choose(&devices, candidates, wanted).map_err(|it| it.at(&input.name, None))?;
    choice::note_the_rest(&devices, &choice, options.ingress, &mut notes);
    convert(&devices, &choice, &input.name, options, &mut notes)?.finish(notes.finish())
}

fn read(input: &Input, options: &Options, notes: &mut Notes) -> Result<ScriptResult, Diagnostic> {
    if !records::is_listing(&input.text) {
        options.invocation.check(&input.text).map_err(|problem| problem.at(&input.name, None))?;
        return script::read(&input.text, &options.invocation, notes).map_err(|it| it.in_file(&input.name));
    }
    if options.invocation != Invocation::default() {
        let problem =
            Problem::new("a listing has no variables or arguments", "leave out --set and what follows --");
        return Err(problem.at(&input.name, None));
    }
    let repaired = json_words::repair(input)?;
    let records = records::read(repaired.as_ref().unwrap_or(input), notes)?;
    let devices = listing::read(&records, options.device.as_deref(), notes);
    Ok(ScriptResult { devices: devices.map_err(|it| it.in_file(&input.name))?, first_skipped: None })
}

fn convert(
    devices: &Devices,
    choice: &Choice<'_>,
    source: &str,
    options: &Options,
    notes: &mut Notes,
) -> Result<Draft, Diagnostic> {
    let (Choice::Qdiscs(name) | Choice::Policers(name)) = *choice;
    let device = &devices[name];
    let (part, what, line) = match device.shaper().filter(|_| matches!(choice, Choice::Qdiscs(_))) {
        Some(top) => {
            let ingress = choice::feeder(devices, name).is_some() || name.starts_with("ifb");
            let place = Place { sets_link: options.rate.is_none(), nested: false, ingress };
            let what = match top.qdisc.kind.as_str() {
                kind @ ("prio" | "mq") => quoted(kind),
                kind => kind.to_uppercase(),
            };
            (Assembler::run(device, top, place, source, notes)?, what, Some(top.qdisc.line))
        }
        None => {
            let part = convert_policers(&device.ingress, notes).map_err(|error| error.in_file(source))?;
            (part, "policers of ingress".to_owned(), None)
        }
    };
    let given = options.rate.map(|rate| (rate.as_bits_per_second().round() as u64).max(1));
    let Some(rate) = given.or(part.rate) else {
        let message = format!("the {what} sets no rate, and a policy needs the link's");
        return Err(Problem::new(message, "give the line's rate with --rate").at(source, line));
    };
    let subject = match name {
        "" => format!("the {what}"),
        _ => format!("the {what} on {}", choice::described(devices, name)),
    };
    let mut draft = Draft { source: source.to_owned(), subject, rate, ..Draft::default() };
    convert::complete(part, &mut draft, given.is_some(), notes);
    Ok(draft)
}

/// The error for an input that gives no shaper. The `cause` is the command most likely to blame.
fn nothing_to_import(cause: Option<LineProblem>, input: &Input) -> Diagnostic {
    if let Some(LineProblem { line, problem }) = cause {
        return Problem::new(format!("nothing can be imported: {}", problem.message), problem.help)
            .at(&input.name, line);
    }
    let names_shaper = |line: &str| {
        let code = line.split('#').next().unwrap_or_default();
        code.split(|it: char| !it.is_ascii_alphanumeric()).any(|word| attached::SHAPERS.contains(&word))
    };
    match (1..).zip(input.text.lines()).find(|(_, line)| names_shaper(line)) {
        Some((line, _)) => {
            let message = "nothing can be imported: this line could not be followed to a shaper that stays";
            Problem::new(message, CURE).at(&input.name, line)
        }
        None => {
            let help = "give a script that adds one, or use --running with a --dev that `tc qdisc show` lists one for";
            Problem::new("there are no HTB classes in it, nor any other shaper", help).at(&input.name, None)
        }
    }
}
