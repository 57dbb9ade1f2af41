//! The devices that a listing describes.

use std::collections::{BTreeMap, HashMap};

use fairlink_text::quoted;

use super::attached::SHAPERS;
use super::device::{Device, Devices, MAX_HFSC_LEVELS};
use super::qdisc::Qdisc;
use super::records::Record;
use super::restate::statement;
use super::statement::{Object, Statement, Verb, foreign_class};
use super::values::Id;
use crate::notes::{LineProblem, Notes};

/// The handle of the shaper that the statement adds, if it adds one.
fn shaper_handle(statement: &Statement) -> Option<u16> {
    match &statement.object {
        Object::Qdisc(qdisc) if SHAPERS.contains(&qdisc.kind.as_str()) => Some(qdisc.handle),
        _ => None,
    }
}

/// Gives the records that name no device to that which has their shaper, or else to the `wanted` one.
fn name_devices(statements: &mut [Statement], wanted: Option<&str>) -> Result<(), LineProblem> {
    // For each handle of a shaper, and under `None` for any, the devices that have one. It lists only the
    // `wanted` device if that is among them, and otherwise at most two, which is enough to show an ambiguity.
    let mut owners: HashMap<Option<u16>, Vec<String>> = HashMap::new();
    for statement in statements.iter().filter(|statement| shaper_handle(statement).is_some()) {
        for handle in [shaper_handle(statement), None] {
            let names = owners.entry(handle).or_default();
            if wanted == Some(&statement.device) {
                *names = vec![statement.device.clone()];
            } else if names.len() < 2
                && names.first().is_none_or(|it| *it != statement.device && Some(it.as_str()) != wanted)
            {
                names.push(statement.device.clone());
            }
        }
    }
    // If a command was pasted above only some parts of one device's listing, it names the device for all.
    let mut named = statements.iter().map(|statement| &statement.device).filter(|name| !name.is_empty());
    let has_named_shaper = owners.values().flatten().any(|name| !name.is_empty());
    let only = named.next().filter(|&first| !has_named_shaper && named.all(|name| name == first)).cloned();
    for statement in statements.iter_mut().filter(|statement| statement.device.is_empty()) {
        let handle = match &statement.object {
            Object::Class(id, _) => Some(id.major),
            _ => shaper_handle(statement).or(statement.parent.map(|parent| parent.major)),
        };
        let name = match owners.get(&handle).or(owners.get(&None)).map(Vec::as_slice) {
            Some([one, other]) => {
                let message = format!("this could be on {} or on {}", quoted(one), quoted(other));
                return Err(LineProblem::new(
                    statement.line,
                    message,
                    "name the device that was listed with --dev",
                ));
            }
            names => names.and_then(<[_]>::first).map(String::as_str).filter(|name| !name.is_empty()),
        };
        statement.device = name.or(wanted).or(only.as_deref()).unwrap_or_default().to_owned();
    }
    Ok(())
}

/// What tells one qdisc or class of a device from the others.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Identity {
    QdiscAt(Id),
    Class(Id),
}

/// Removes what was listed twice, as with and without `-d`, and keeps the more detailed of the two.
fn without_repeats(statements: Vec<Statement>) -> Result<Vec<Statement>, LineProblem> {
    let mut kept = Vec::<Statement>::new();
    let mut positions = BTreeMap::new();
    for statement in statements {
        let identity = match (&statement.object, statement.parent) {
            (Object::Qdisc(_), Some(parent)) => Identity::QdiscAt(parent),
            (Object::Class(id, _), _) => Identity::Class(*id),
            _ => {
                kept.push(statement);
                continue;
            }
        };
        let position = *positions.entry((statement.device.clone(), identity)).or_insert(kept.len());
        let Some(first) = kept.get_mut(position) else {
            kept.push(statement);
            continue;
        };
        // The text form rounds a rate, and the JSON form does not.
        let near = |old: u64, new: u64| old.abs_diff(new) <= old / 500;
        let (same, more_detailed) = match (&first.object, &statement.object) {
            (Object::Class(_, Some(old)), Object::Class(_, Some(new))) => (
                near(old.rate, new.rate) && near(old.ceil, new.ceil) && old.prio == new.prio,
                new.quantum > old.quantum,
            ),
            (Object::Qdisc(old), Object::Qdisc(new)) => (
                old.kind == new.kind && old.options == new.options && near(old.rate(), new.rate()),
                new.stab.is_some(),
            ),
            _ => (false, false),
        };
        if !same || first.parent != statement.parent {
            let message =
                format!("this differs from line {}, so the listing is of more than one device", first.line);
            let help = "import each by itself, or put a line like `# tc class show dev eth0` above each part";
            return Err(LineProblem::new(statement.line, message, help));
        }
        if more_detailed {
            *first = statement;
        }
    }
    Ok(kept)
}

/// When a statement can be applied. Those of an earlier phase go first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    RootQdisc,
    OtherQdisc,
    Class { depth: usize },
    Filter,
}

/// Sorts the statements so that each class comes after its qdisc and its parent, and the filters come last.
fn sort(statements: &mut [Statement]) {
    let mut parents = HashMap::new();
    for statement in statements.iter() {
        if let (Object::Class(id, _), Some(parent)) = (&statement.object, statement.parent) {
            parents.insert((statement.device.clone(), *id), parent);
        }
    }
    statements.sort_by_cached_key(|statement| match statement.object {
        Object::Qdisc(_) if statement.parent == Some(Id::ROOT) => Phase::RootQdisc,
        Object::Qdisc(_) => Phase::OtherQdisc,
        Object::Class(id, _) => {
            let parent_of = |&id: &Id| parents.get(&(statement.device.clone(), id)).copied();
            // The parents in a damaged listing may form a cycle.
            Phase::Class {
                depth: std::iter::successors(Some(id), parent_of).take(MAX_HFSC_LEVELS + 2).count(),
            }
        }
        Object::Filter(_) => Phase::Filter,
    });
}

/// Gives a parent to the filters whose listing leaves it out, since the command named it.
///
/// One that leads to a class is on the qdisc of that class. One that redirects or only polices is most likely on ingress.
fn infer_parents(statements: &mut [Statement]) {
    // The headings of a preference come before its filters, so those are visited first.
    let mut following: Option<(Option<u32>, Id)> = None;
    for Statement { parent, object, .. } in statements.iter_mut().rev() {
        let (None, Object::Filter(command)) = (*parent, object) else {
            following = None;
            continue;
        };
        let own = command.filter.as_ref().and_then(|filter| match filter.class {
            _ if filter.redirect().is_some() => Some(Id::INGRESS),
            Some(Id { major: major @ 1.., .. }) => Some(Id { major, minor: 0 }),
            _ => filter.actions.iter().any(|word| word == "police").then_some(Id::INGRESS),
        });
        *parent = own.or(following.filter(|it| it.0 == command.preference).map(|it| it.1));
        following = parent.map(|parent| (command.preference, parent));
    }
}

/// Whether the record is of a class that its qdisc makes by itself: a flow, a band, a queue, or HFSC's root.
fn is_implied_class(record: &Record) -> bool {
    const KINDS: [&str; 6] = ["fq_codel", "sfq", "cake", "tbf", "prio", "mq"];
    matches!(record.words.as_slice(), [object, kind, id, ..]
        if object == "class" && (KINDS.contains(&kind.as_str()) || kind == "hfsc" && id.ends_with(':')))
}

/// Adds the qdisc that the classes of a listing imply.
fn add_implied_qdisc(device: &mut Device, kind: &str, handle: u16, line: u64) {
    let message = format!(
        "the {} qdisc is not listed, so its `default` and the leaves' queues are unknown",
        kind.to_uppercase()
    );
    device.notes.push(LineProblem::new(line, message, "add what `tc -d qdisc show dev IFACE` prints"));
    let qdisc = Qdisc::bare(line, handle, kind);
    device.apply(Statement {
        line,
        verb: Verb::Add,
        device: String::new(),
        parent: Some(Id::ROOT),
        object: Object::Qdisc(qdisc),
    });
}

/// Builds the devices. `wanted` is the device that the user named, if any.
pub fn read(records: &[Record], wanted: Option<&str>, notes: &mut Notes) -> Result<Devices, LineProblem> {
    let mut statements = Vec::new();
    for record in records.iter().filter(|record| !is_implied_class(record)) {
        match statement(record).map_err(|problem| LineProblem { line: record.line, problem })? {
            // The kernel's own qdiscs have no handle.
            Some(Statement { object: Object::Qdisc(qdisc), .. }) if qdisc.handle == 0 => {}
            Some(statement) => statements.push(statement),
            None => notes.add(record.line, foreign_class()),
        }
    }
    infer_parents(&mut statements);
    name_devices(&mut statements, wanted)?;
    let mut statements = without_repeats(statements)?;
    sort(&mut statements);

    let mut devices = Devices::new();
    for statement in statements {
        let device = devices.entry(statement.device.clone()).or_insert_with(Device::listed);
        if let Object::Class(id, Some(class)) = &statement.object
            && !device.qdiscs.contains_key(&id.major)
            && device.handle_at(Id::ROOT).is_none()
        {
            add_implied_qdisc(device, class.kind(), id.major, statement.line);
        }
        device.apply(statement);
    }
    Ok(devices)
}
