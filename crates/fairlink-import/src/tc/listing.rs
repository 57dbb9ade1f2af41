//! The devices that a listing describes.

use std::collections::{BTreeMap, HashMap};

use super::args::{Args, Id};
use super::device::{Device, LEVELS};
use super::printed::Record;
use super::qdisc::Qdisc;
use super::restate::statement;
use super::statement::{Object, Statement, Verb};
use super::{Devices, foreign_class};
use crate::notes::Notes;
use crate::shell::Failure;
use fairlink_text::{Problem, quoted};

fn is_htb(statement: &Statement) -> Option<u16> {
    match &statement.object {
        Object::Qdisc(qdisc) if qdisc.kind == "htb" => Some(qdisc.handle),
        _ => None,
    }
}

/// Gives the records that name no device to that which has their HTB, or else to the `wanted` one.
fn name_devices(statements: &mut [Statement], wanted: Option<&str>) -> Result<(), Failure> {
    let mut owners: HashMap<Option<u16>, Vec<String>> = HashMap::new();
    for statement in statements.iter().filter(|statement| is_htb(statement).is_some()) {
        for handle in [is_htb(statement), None] {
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
    for statement in statements.iter_mut().filter(|statement| statement.device.is_empty()) {
        let handle = match &statement.object {
            Object::Class(id, _) => Some(id.major),
            _ => is_htb(statement).or(statement.parent.map(|parent| parent.major)),
        };
        let name = match owners.get(&handle).or(owners.get(&None)).map(Vec::as_slice) {
            Some([one, other]) => {
                let message = format!("this could be on {} or on {}", quoted(one), quoted(other));
                return Err((
                    statement.line,
                    Problem::new(message, "name the device that was listed with --dev"),
                ));
            }
            names => names.and_then(<[_]>::first).map(String::as_str).filter(|name| !name.is_empty()),
        };
        statement.device = name.or(wanted).unwrap_or_default().to_owned();
    }
    Ok(())
}

/// Removes what was listed twice, as with and without `-d`, and keeps the fuller.
fn without_repeats(statements: Vec<Statement>) -> Result<Vec<Statement>, Failure> {
    let (mut kept, mut places) = (Vec::<Statement>::new(), BTreeMap::new());
    for statement in statements {
        let key = match &statement.object {
            Object::Qdisc(_) => (false, statement.parent),
            Object::Class(id, _) => (true, Some(*id)),
            Object::Filter(_) => (true, None),
        };
        let place = *places.entry((statement.device.clone(), key)).or_insert(kept.len());
        let Some(first) = kept.get_mut(place).filter(|_| key.1.is_some()) else {
            kept.push(statement);
            continue;
        };
        let (same, fuller) = match (&first.object, &statement.object) {
            (Object::Class(_, Some(old)), Object::Class(_, Some(new))) => {
                let near = |old: u64, new: u64| old.abs_diff(new) <= old / 500;
                (
                    near(old.rate, new.rate) && near(old.ceil, new.ceil) && old.prio == new.prio,
                    new.quantum > old.quantum,
                )
            }
            (Object::Qdisc(old), Object::Qdisc(new)) => {
                (old.kind == new.kind && old.options == new.options, new.stab.is_some())
            }
            _ => (false, false),
        };
        if !same || first.parent != statement.parent {
            let message =
                format!("this differs from line {}, so the listing is of more than one device", first.line);
            let help = "import each by itself, or put a line like `# tc class show dev eth0` above each part";
            return Err((statement.line, Problem::new(message, help)));
        }
        if fuller {
            *first = statement;
        }
    }
    Ok(kept)
}

/// Into an order in which they could have been added.
fn sort(statements: &mut [Statement]) {
    let class = |it: &Statement| {
        if let Object::Class(id, _) = it.object { Some((it.device.clone(), id)) } else { None }
    };
    let parents: HashMap<_, _> = statements.iter().filter_map(|it| Some((class(it)?, it.parent?))).collect();
    statements.sort_by_cached_key(|statement| match (&statement.object, class(statement)) {
        (_, Some(class)) => {
            let above =
                |(device, id): &(String, Id)| Some((device.clone(), *parents.get(&(device.clone(), *id))?));
            2 + std::iter::successors(Some(class), above).take(LEVELS + 2).count()
        }
        (Object::Qdisc(_), _) => usize::from(statement.parent != Some(Id::ROOT)),
        _ => usize::MAX,
    });
}

pub fn read(records: &[Record], wanted: Option<&str>, notes: &mut Notes) -> Result<Devices, Failure> {
    let mut statements = Vec::new();
    for record in records {
        match statement(record).map_err(|problem| (record.line, problem))? {
            // The kernel's own qdiscs have no handle.
            Some(Statement { object: Object::Qdisc(qdisc), .. }) if qdisc.handle == 0 => {}
            Some(statement) => statements.push(statement),
            // Each busy flow of these is listed as a class.
            None if ["fq_codel", "sfq", "cake"].contains(&record.words[1].as_str()) => {}
            None => notes.add(record.line, foreign_class()),
        }
    }
    name_devices(&mut statements, wanted)?;
    let (mut statements, mut devices) = (without_repeats(statements)?, Devices::new());
    sort(&mut statements);

    for statement in statements {
        let device = devices.entry(statement.device.clone()).or_insert_with(Device::listed);
        if let Object::Class(id, _) = statement.object
            && !device.qdiscs.contains_key(&id.major)
            && device.handle_at(Id::ROOT).is_none()
        {
            let (line, message) = (
                statement.line,
                "the HTB qdisc is not listed, so its `default` and the leaves' queues are unknown",
            );
            device
                .remarks
                .push((line, Problem::new(message, "add what `tc -d qdisc show dev IFACE` prints")));
            let object = Object::Qdisc(
                Qdisc::parse(line, id.major, None, "htb", Args(&[])).map_err(|problem| (line, problem))?,
            );
            device.apply(Statement {
                line,
                verb: Verb::Add,
                device: String::new(),
                parent: Some(Id::ROOT),
                object,
            });
        }
        device.apply(statement);
    }
    Ok(devices)
}
