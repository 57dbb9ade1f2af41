//! Linux's HTB, from a script of `tc` commands or from what `tc … show` prints.
//!
//! # Overview
//!
//! 1. **Statements.** A [`script`] is interpreted, and gives `tc` commands. A [`listing`] is cut into
//!    [`records`], each of which is [restated](restate) as the command that would add it. Either way a
//!    command is parsed as iproute2 parses it, into a [`statement`] about a [`qdisc`], [`class`] or [`filter`].
//! 2. **Devices.** The statements are applied to a model of each [`device`] by the kernel's rules, so a
//!    command that the kernel would refuse has no effect. [`tables`] holds a qdisc's filters.
//! 3. **Conversion.** The HTB of one device is [converted](convert) to a draft: `rate` becomes `min`,
//!    `ceil` becomes `max`, and `quantum` and `prio` become `weight` and `priority`. [`rules`] walks the
//!    filters to find what leads to each leaf, and [`fields`] turns the bits that `u32` tests into fields.
//! 4. **Comparison.** HTB lends to leaves across subtrees, while a policy shares among siblings. So
//!    [`differences`] compares the draft with a fluid model of HTB ([`tree`]) under several [`loads`], and
//!    notes where the rates differ.

mod args;
mod class;
mod convert;
mod device;
mod differences;
mod fields;
mod filter;
mod filter_command;
mod flower;
mod framing;
mod listing;
mod loads;
mod qdisc;
mod records;
mod restate;
mod rules;
mod script;
mod statement;
mod tables;
mod tree;
mod u32;
mod values;

use fairlink_text::{Diagnostic, Problem, quoted};

use self::device::{AttachedQdisc, Devices};
use self::script::ScriptResult;
use crate::draft::{Draft, Imported};
use crate::input::Input;
use crate::notes::{LineProblem, Notes};

/// Imports the HTB of the `device`, which need not be named if only one has any.
///
/// # Errors
/// The first command that tc or a shell would not accept; or if there is no HTB to import, or several.
pub fn tc(input: &Input, device: Option<&str>) -> Result<Imported, Diagnostic> {
    let mut notes = input.notes();
    let read = if records::is_listing(&input.text) {
        let records = records::read(input, &mut notes)?;
        listing::read(&records, device, &mut notes)
            .map(|devices| ScriptResult { devices, first_skipped: None })
    } else {
        script::read(&input.text, &mut notes)
    };
    let ScriptResult { devices, first_skipped } = read.map_err(|error| error.in_file(&input.name))?;

    let shaped: Vec<_> = devices
        .iter()
        .filter_map(|(name, it)| Some((name.as_str(), it.htb().filter(|htb| !htb.classes.is_empty())?)))
        .collect();
    if shaped.is_empty() {
        let first_refused = devices.values().find_map(|device| device.first_refused.clone());
        return Err(no_classes(first_skipped.or(first_refused), &input.name));
    }
    let (name, htb) = choose(&devices, &shaped, device).map_err(|problem| problem.at(&input.name, None))?;

    for note in &devices[name].notes {
        notes.add(note.line, note.problem.clone());
    }
    note_other_devices(&devices, name, &mut notes);

    let subject = if name.is_empty() {
        "an HTB".to_owned()
    } else {
        format!("the HTB on {}", described(&devices, name))
    };
    let draft = Draft { source: input.name.clone(), subject, ..Draft::default() };
    let mut conversion = convert::convert(&devices[name], htb, draft, &mut notes)?;
    differences::find(&mut conversion, devices[name].listed, &mut notes)?;
    conversion.draft.finish(notes.finish())
}

/// The error for a file that gives no HTB classes. The `cause` is the command most likely to blame.
fn no_classes(cause: Option<LineProblem>, file: &str) -> Diagnostic {
    let Some(LineProblem { line, problem }) = cause else {
        let help = "give a script that adds some, or what `tc -d qdisc|class|filter show dev IFACE` prints";
        return Problem::new("there are no HTB classes in it", help).at(file, None);
    };
    Problem::new(format!("there are no HTB classes: {}", problem.message), problem.help).at(file, line)
}

/// Notes the commands for all devices but the `chosen` one.
fn note_other_devices(devices: &Devices, chosen: &str, notes: &mut Notes) {
    for (name, device) in devices.iter().filter(|(name, _)| *name != chosen) {
        let name = quoted(name);
        // All that this device does is to redirect its ingress to the chosen one, which is then an IFB.
        if let [redirect] = device.notes.as_slice()
            && device.redirects.contains(chosen)
            && device.qdiscs.is_empty()
        {
            let message =
                format!("the redirect is left out, and the policy is for all that arrives on {name}");
            notes.add(redirect.line, Problem::new(message, "apply it to that direction"));
            continue;
        }
        let problem = if device.htb().is_some() {
            Problem::new(format!("this is for another device, {name}"), "import that one too, with --dev")
        } else {
            Problem::new(
                format!("this is for another device, {name}, which has no HTB"),
                "only HTB is imported",
            )
        };
        for &line in &device.lines {
            notes.add(line, problem.clone());
        }
    }
}

/// A device's name for a message, with that of the device whose ingress is redirected to it.
fn described(devices: &Devices, name: &str) -> String {
    match devices.iter().find(|(other, device)| *other != name && device.redirects.contains(name)) {
        Some((source, _)) => format!("{} (what arrives on {})", quoted(name), quoted(source)),
        None => quoted(name),
    }
}

/// The `wanted` one of the devices that have HTB classes, or else the only one.
fn choose<'a>(
    devices: &Devices,
    shaped: &[(&'a str, &'a AttachedQdisc)],
    wanted: Option<&str>,
) -> Result<(&'a str, &'a AttachedQdisc), Problem> {
    const LISTED: usize = 12;
    let message = match (wanted, shaped) {
        (None, &[only]) => return Ok(only),
        (None, _) => format!("{} devices have an HTB, and a policy is for one", shaped.len()),
        (Some(wanted), _) => match shaped.iter().find(|(name, _)| *name == wanted) {
            Some(&found) => return Ok(found),
            None => format!("there are no HTB classes on {}", quoted(wanted)),
        },
    };
    let names: Vec<String> = shaped.iter().take(LISTED).map(|(name, _)| described(devices, name)).collect();
    let more = if shaped.len() > LISTED { ", …" } else { "" };
    Err(Problem::new(message, format!("choose with --dev from {}{more}", names.join(", "))))
}
