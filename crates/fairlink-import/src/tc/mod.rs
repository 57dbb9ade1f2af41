//! Linux's HTB, from a script of `tc` commands or from what `tc … show` prints.
//!
//! Either becomes [statements](statement), which build each [device] as the kernel would. The HTB of one
//! device is then [converted](convert), and the result is compared with a [model](tree) of HTB.

mod args;
mod class;
mod convert;
mod device;
mod differences;
mod fields;
mod filter;
mod flower;
mod listing;
mod loads;
mod placement;
mod printed;
mod qdisc;
mod restate;
mod rules;
mod script;
mod statement;
mod tables;
mod tree;
mod u32;

use std::collections::BTreeMap;

use self::device::{Attached, Device};
use super::draft::Draft;
use super::{Imported, Input};
use fairlink_text::{Diagnostic, Problem, quoted};

/// By name, which is empty if a listing gives none.
type Devices = BTreeMap<String, Device>;

fn foreign_class() -> Problem {
    Problem::new("a class of another qdisc than HTB is left out", "write it as a [[class]] by hand")
}

/// Imports the HTB of the `device`, which need not be named if only one has any.
///
/// # Errors
/// The first command that tc or a shell would not accept; or if there is no HTB to import, or several.
pub fn tc(input: &Input, device: Option<&str>) -> Result<Imported, Diagnostic> {
    let mut notes = input.notes();
    let read = if printed::is_listing(&input.text) {
        listing::read(&printed::records(input, &mut notes)?, device, &mut notes)
            .map(|devices| (devices, None))
    } else {
        script::read(&input.text, &mut notes)
    };
    let (devices, skipped) = read.map_err(|(line, problem)| problem.at(&input.name, line))?;

    let shaped: Vec<_> = devices
        .iter()
        .filter_map(|(name, it)| Some((name.as_str(), it.htb().filter(|htb| !htb.classes.is_empty())?)))
        .collect();
    if shaped.is_empty() {
        let refused = devices.values().find_map(|device| device.refused.clone());
        return Err(match skipped.or(refused) {
            Some((line, problem)) => {
                Problem::new(format!("there are no HTB classes: {}", problem.message), problem.help)
                    .at(&input.name, line)
            }
            None => {
                let help =
                    "give a script that adds some, or what `tc -d qdisc|class|filter show dev IFACE` prints";
                Problem::new("there are no HTB classes in it", help).at(&input.name, None)
            }
        });
    }
    let (name, htb) = choose(&devices, &shaped, device).map_err(|problem| problem.at(&input.name, None))?;

    for (line, problem) in &devices[name].remarks {
        notes.add(*line, problem.clone());
    }
    for (other, device) in devices.iter().filter(|(other, _)| *other != name) {
        let (message, help) = match device.htb() {
            Some(_) => {
                (format!("this is for another device, {}", quoted(other)), "import that one too, with --dev")
            }
            // Its redirect is how the packets come to the chosen device.
            None if device.redirects.contains(name)
                && device.qdiscs.is_empty()
                && device.remarks.len() == 1 =>
            {
                let (line, other) = (device.remarks[0].0, quoted(other));
                let message =
                    format!("the redirect is left out, and the policy is for all that arrives on {other}");
                notes.add(line, Problem::new(message, "apply it to that direction"));
                continue;
            }
            None => (
                format!("this is for another device, {}, which has no HTB", quoted(other)),
                "only HTB is imported",
            ),
        };
        device.lines.iter().for_each(|&line| notes.add(line, Problem::new(message.clone(), help)));
    }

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

/// A device's name, and whose arrivals it shapes.
fn described(devices: &Devices, name: &str) -> String {
    match devices.iter().find(|(other, device)| *other != name && device.redirects.contains(name)) {
        Some((source, _)) => format!("{} (what arrives on {})", quoted(name), quoted(source)),
        None => quoted(name),
    }
}

fn choose<'a>(
    devices: &Devices,
    shaped: &[(&'a str, &'a Attached)],
    wanted: Option<&str>,
) -> Result<(&'a str, &'a Attached), Problem> {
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
