//! Which device and direction are imported, and the notes on all the others.

use fairlink_text::{Problem, quoted};

use super::device::{Device, Devices};
use crate::notes::{LineProblem, Notes};

/// What to import.
pub enum Choice<'a> {
    /// The qdiscs of this device.
    Qdiscs(&'a str),
    /// The policers on what arrives at this device.
    Policers(&'a str),
}

/// Whether what arrives on `source` is redirected to the device of this name.
fn feeds(source: &Device, name: &str) -> bool {
    source.ingress.redirects.iter().any(|redirect| redirect.device == name)
}

/// The device whose ingress is redirected to this one.
pub fn feeder<'a>(devices: &'a Devices, name: &str) -> Option<&'a str> {
    devices
        .iter()
        .find(|(other, device)| *other != name && feeds(device, name))
        .map(|(other, _)| other.as_str())
}

/// A device's name for a message, with that of the device whose ingress is redirected to it.
pub fn described(devices: &Devices, name: &str) -> String {
    match feeder(devices, name) {
        Some(source) => format!("{} (what arrives on {})", quoted(name), quoted(source)),
        None => quoted(name),
    }
}

/// Each device that has something to import in this direction, and what that is.
pub fn candidates(devices: &Devices, ingress: bool) -> Vec<(&str, Choice<'_>)> {
    let is_shaped = |name: &str| devices.get(name).is_some_and(|device| device.shaper().is_some());
    let mut candidates = Vec::new();
    for (name, device) in devices {
        let mut targets = device.ingress.redirects.iter().map(|redirect| redirect.device.as_str());
        let choice = match targets.find(|target| ingress && is_shaped(target)) {
            Some(target) => Choice::Qdiscs(target),
            None if ingress && device.ingress.has_policers() => Choice::Policers(name),
            None if !ingress && is_shaped(name) => Choice::Qdiscs(name),
            None => continue,
        };
        candidates.push((name.as_str(), choice));
    }
    candidates
}

/// The `wanted` one of the candidates, or else the only one, or else the only HTB.
pub fn choose<'a>(
    devices: &Devices,
    mut candidates: Vec<(&'a str, Choice<'a>)>,
    wanted: Option<&str>,
) -> Result<Choice<'a>, Problem> {
    const LISTED: usize = 12;
    let fits = |(name, choice): &(&str, Choice<'_>)| match wanted {
        Some(wanted) => *name == wanted || matches!(choice, Choice::Qdiscs(target) if *target == wanted),
        None if candidates.len() == 1 => true,
        None => matches!(choice, Choice::Qdiscs(target)
            if devices[*target].shaper().is_some_and(|top| top.qdisc.kind == "htb")),
    };
    let fitting: Vec<usize> = (0..candidates.len()).filter(|&index| fits(&candidates[index])).collect();
    let message = match (fitting.as_slice(), wanted) {
        (&[index], _) | (&[index, ..], Some(_)) => return Ok(candidates.swap_remove(index).1),
        (_, None) => format!("{} devices are shaped, and a policy is for one", candidates.len()),
        (_, Some(wanted)) => {
            format!("there are no HTB classes on {}, nor any other shaper of this direction", quoted(wanted))
        }
    };
    let names: Vec<String> =
        candidates.iter().take(LISTED).map(|(name, _)| described(devices, name)).collect();
    let more = if candidates.len() > LISTED { ", …" } else { "" };
    Err(Problem::new(message, format!("choose with --dev from {}{more}", names.join(", "))))
}

/// The first line that explains why these devices have nothing to import in this direction.
pub fn obstacle<'a>(devices: impl Iterator<Item = &'a Device>, ingress: bool) -> Option<LineProblem> {
    let mut causes = Vec::new();
    for device in devices {
        let redirect = device.ingress.redirects.first();
        if ingress {
            causes.extend(device.ingress.notes.first().cloned().map(|cause| (0, cause)));
            causes.extend(redirect.map(|redirect| {
                let message =
                    format!("what arrives is sent to {}, which has no shaper here", quoted(&redirect.device));
                (1, LineProblem::new(redirect.line, message, "add that device's commands, or use --running"))
            }));
            causes.extend(device.shaper().map(|top| {
                let message = "this shapes what leaves, and no policer or redirect is on ingress";
                (2, LineProblem::new(top.qdisc.line, message, "leave out --direction ingress"))
            }));
            continue;
        }
        causes.extend(device.first_refused.clone().map(|cause| (0, cause)));
        for qdisc in device.qdiscs.values().map(|attached| &attached.qdisc) {
            let kind = quoted(&qdisc.kind);
            let (message, help) = match qdisc.kind.as_str() {
                "htb" | "hfsc" => (
                    format!("the {kind} qdisc is given no class"),
                    "if the script needs arguments to add them, give those after --; or use --running",
                ),
                _ => (
                    format!("the {kind} qdisc cannot be imported by itself"),
                    "HTB, HFSC, CAKE, TBF and prio are imported, with the queues on their leaves",
                ),
            };
            causes.push((1, LineProblem::new(qdisc.line, message, help)));
        }
        let arriving = device.ingress.lines.first().copied().or(redirect.map(|redirect| redirect.line));
        causes.extend(arriving.map(|line| {
            (1, LineProblem::new(line, "this is for what arrives", "import it with --direction ingress"))
        }));
    }
    causes.into_iter().min_by_key(|(rank, cause)| (*rank, cause.line)).map(|(_, cause)| cause)
}

/// Gives the notes of what was chosen, and notes the commands for the other direction and for other devices.
pub fn note_the_rest(devices: &Devices, choice: &Choice<'_>, ingress: bool, notes: &mut Notes) {
    let (Choice::Qdiscs(chosen) | Choice::Policers(chosen)) = *choice;
    let device = &devices[chosen];
    let own_notes = match choice {
        Choice::Qdiscs(_) => {
            for &line in &device.ingress.lines {
                let message = "a filter on ingress is left out, since this policy is for what leaves";
                notes.add(line, Problem::new(message, "import what arrives too, with --direction ingress"));
            }
            &device.notes
        }
        Choice::Policers(_) => {
            for attached in device.qdiscs.values() {
                let message = "this qdisc is left out with all in it, since this policy is for what arrives";
                notes
                    .add(attached.qdisc.line, Problem::new(message, "import it without --direction ingress"));
            }
            &device.ingress.notes
        }
    };
    for note in own_notes {
        notes.add(note.line, note.problem.clone());
    }
    for redirect in &device.ingress.redirects {
        let message =
            format!("what arrives is sent to {}, and is not in this policy", quoted(&redirect.device));
        notes.add(redirect.line, Problem::new(message, "import that device too, with --dev"));
    }
    for (name, other) in devices.iter().filter(|(name, _)| *name != chosen) {
        note_other_device(name, other, chosen, ingress, notes);
    }
}

fn note_other_device(name: &str, device: &Device, chosen: &str, ingress: bool, notes: &mut Notes) {
    let name = quoted(name);
    let Some(redirect) = device.ingress.redirects.iter().find(|redirect| redirect.device == chosen) else {
        return note_lines(device, &other_device(&name, device), notes);
    };
    if !redirect.is_whole {
        let message =
            format!("only a part of what arrives on {name} is redirected, and the policy is for all of it");
        notes.add(redirect.line, Problem::new(message, "to spare the rest, give it a class of its own"));
    } else if !ingress && device.qdiscs.is_empty() {
        let message = format!("the redirect is left out, and the policy is for all that arrives on {name}");
        notes.add(redirect.line, Problem::new(message, "apply it to that direction"));
    }
    if !device.qdiscs.is_empty() || !device.ingress.lines.is_empty() || device.ingress.redirects.len() > 1 {
        let problem = if ingress && device.shaper().is_some() {
            Problem::new(format!("this is for what leaves {name}"), "import it without --direction ingress")
        } else {
            other_device(&name, device)
        };
        note_lines(device, &problem, notes);
    }
}

fn other_device(name: &str, device: &Device) -> Problem {
    if device.shaper().is_some() || device.ingress.has_policers() {
        Problem::new(format!("this is for another device, {name}"), "import that one too, with --dev")
    } else {
        let message = format!("this is for another device, {name}, which has no shaper");
        Problem::new(message, "HTB, HFSC, CAKE, TBF, prio and policers are imported")
    }
}

fn note_lines(device: &Device, problem: &Problem, notes: &mut Notes) {
    for &line in &device.lines {
        notes.add(line, problem.clone());
    }
}
