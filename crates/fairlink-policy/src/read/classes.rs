//! The `[[class]]` tables, and the tree that they form.

use std::collections::HashMap;

use fairlink::MAX_DEPTH;

use super::document::{Table, Value, one_of, whole_number};
use super::{MAX_CLASSES, bucket_depth, packet_size, read_buffer, rules, unsupported};
use crate::policy::{DEFAULT, path};
use crate::{Bucket, Class, Diagnostic, Fault, LinkSettings, Police, quoted, units};

const KEYS: &[&str] = &[
    "name",
    "parent",
    "weight",
    "max",
    "buffer",
    "match",
    "arrival_burst",
    "min",
    "priority",
    "burst",
    "queue",
    "quantum",
    "max_packet",
    "police",
    "regulate",
];

const LONGEST_NAME: usize = 256;

/// Between siblings. At this ratio the lighter one's weight is still kept to two digits.
const WIDEST_RATIO: f64 = 1e9;

pub(super) fn too_many() -> Fault {
    Fault::new(
        format!("there are more than the limit of {MAX_CLASSES} classes"),
        "merge some, or split the policy",
    )
}

/// The classes, and the index of each name.
pub(super) fn read(
    root: Table<'_>,
    link: &LinkSettings,
) -> Result<(Vec<Class>, HashMap<String, usize>), Diagnostic> {
    let (mut tables, mut classes, mut by_name) = (Vec::new(), Vec::<Class>::new(), HashMap::new());
    for value in root.get("class").into_iter().flat_map(Value::items) {
        let table = value.table("[[class]]", "[[class]]")?.allow(KEYS)?;
        if classes.len() == MAX_CLASSES {
            return Err(table.error(too_many()));
        }
        let name = table.require("name", r#""video""#)?;
        let class = read_class(table, name.read(class_name)?, link)?;
        if let Some(first) = by_name.insert(class.name.clone(), classes.len()) {
            let cause = format!(
                "{} is already the class on line {}",
                quoted(&class.name),
                classes[first].line.unwrap_or(1)
            );
            return Err(name.error(Fault::new(cause, "give each class a name of its own")));
        }
        tables.push(table);
        classes.push(class);
    }
    if classes.is_empty() {
        return Err(
            root.error(Fault::new("there are no classes", r#"add the lines [[class]] and name = "default""#))
        );
    }

    for (index, table) in tables.iter().enumerate() {
        let find = |name: &str| match by_name.get(name) {
            Some(_) if name == DEFAULT => Err(Fault::new(
                "`default` takes the packets that match nothing, so it must be a leaf",
                "rename it, and call one of its children `default`",
            )),
            Some(&parent) => Ok(parent),
            None => {
                let others = classes.iter().enumerate().filter(|&(other, _)| other != index);
                let mut fault = Fault::unknown("class", name, others.map(|(_, class)| class.name.as_str()));
                if classes.len() == 1 {
                    fault.cure = "declare it, or remove `parent`".to_owned();
                }
                Err(fault)
            }
        };
        if let Some(parent) = table.optional("parent", find)? {
            classes[index].parent = Some(parent);
            classes[parent].children.push(index);
        }
    }
    check_paths(&classes, &tables)?;
    check_weights(&classes, &tables)?;

    for index in 0..classes.len() {
        let owner = path(&classes, index).find(|&class| tables[class].get("buffer").is_some());
        if let Some(owner) = owner {
            classes[index].buffer = classes[owner].buffer;
        }
        let largest = path(&classes, index).map(|class| classes[class].max_packet).min();
        let class = &mut classes[index];
        class.max_packet = largest.unwrap_or(link.max_packet);
        class.police =
            tables[index].get("police").map(|value| read_police(value, class.max_packet)).transpose()?;
        if !class.is_leaf() {
            check_inner(tables[index])?;
            class.quantum = None;
        }
    }
    Ok((classes, by_name))
}

fn read_class(table: Table<'_>, name: String, link: &LinkSettings) -> Result<Class, Diagnostic> {
    let cap = table.optional("max", units::rate)?;
    if let Some(floor) = table.get("min") {
        if cap.is_some_and(|cap| floor.read(units::rate).is_ok_and(|floor| floor > cap)) {
            return Err(
                floor.error(Fault::new("the floor is above the class's `max`", "lower `min` or raise `max`"))
            );
        }
        floor.read(units::rate)?;
        unsupported(floor, "floors");
    }
    if let Some(priority) = table.get("priority") {
        priority.read(whole_number(0, 7))?;
        unsupported(priority, "priorities");
    }
    if let Some(burst) = table.get("burst") {
        burst.read(units::size)?;
        unsupported(burst, "way to set a cap's burst");
    }
    if let Some(queue) = table.get("queue")
        && queue.read(|text| one_of("queue", &[("fifo", false), ("fq-codel", true)], text))?
    {
        unsupported(queue, "fq-codel");
    }
    Ok(Class {
        name,
        line: Some(table.line),
        parent: None,
        children: Vec::new(),
        weight: table.optional("weight", weight)?.unwrap_or(1.0),
        cap,
        buffer: read_buffer(table, "buffer", link.max_packet)?.unwrap_or(link.buffer),
        arrival_burst: table.optional("arrival_burst", units::size)?,
        max_packet: table.optional("max_packet", |text| max_packet(text, link))?.unwrap_or(link.max_packet),
        quantum: table.optional("quantum", quantum)?,
        police: None,
        regulate: table.optional("regulate", units::rate)?,
        rules: table.get("match").map(rules::read).transpose()?,
    })
}

/// Some keys are for leaves only.
fn check_inner(table: Table<'_>) -> Result<(), Diagnostic> {
    for (key, what) in [("arrival_burst", "a delay bound"), ("quantum", "a quantum")] {
        if let Some(value) = table.get(key) {
            value.warn(|| {
                Fault::new(format!("ignored, since only leaves have {what}"), "put it on the leaves")
            });
        }
    }
    let cure = "put it on the leaves, or limit their sum with `max` or `police`";
    table
        .get("regulate")
        .map_or(Ok(()), |value| Err(value.error(Fault::new("only a leaf can have a regulator", cure))))
}

fn read_police(value: Value<'_>, largest: u32) -> Result<Police, Diagnostic> {
    const EXAMPLE: &str = r#"police = { rate = "4Mbit", burst = "50kB" }"#;
    let table = value.table("the policer", EXAMPLE)?.allow(&["rate", "burst", "peak"])?;
    let peak = table.optional("peak", units::rate)?;
    if peak.is_some() && table.get("rate").or(table.get("burst")).is_none() {
        return Ok(Police { average: None, peak });
    }
    let rate = table.require("rate", r#""4Mbit""#)?.read(units::rate)?;
    let burst = table.require("burst", r#""50kB""#)?.read(|text| bucket_depth(text, largest))?;
    Ok(Police { average: Some(Bucket { rate, burst }), peak })
}

fn max_packet(text: &str, link: &LinkSettings) -> Result<u32, Fault> {
    match packet_size(text, 1)? + link.overhead {
        size if size <= link.max_packet => Ok(size),
        _ => Err(Fault::new(
            format!("it is above the link's `max_packet`, {} bytes", link.max_packet - link.overhead),
            "lower it, or raise the link's",
        )),
    }
}

fn quantum(text: &str) -> Result<u32, Fault> {
    let size = units::size(text)?;
    u32::try_from(size).ok().filter(|&size| size > 0).ok_or_else(|| {
        Fault::new(
            format!("{size} bytes is out of range"),
            format!("give from 1 to {}, such as 1514", u32::MAX),
        )
    })
}

fn class_name(name: &str) -> Result<String, Fault> {
    let problem = match name {
        "" => "is empty",
        _ if name.chars().count() > LONGEST_NAME => "is too long",
        _ if name.chars().any(char::is_control) => "has a control character",
        _ if name.trim() != name => "begins or ends with a space",
        _ => return Ok(name.to_owned()),
    };
    let cure = format!("use 1 to {LONGEST_NAME} printable characters, with no space at either end");
    Err(Fault::new(format!("{} {problem}", quoted(name)), cure))
}

fn weight(text: &str) -> Result<f64, Fault> {
    const CURE: &str = "give a positive number such as 1 or 2.5; to hold a class back, give it a `max`";
    match text.trim().parse::<f64>() {
        Ok(weight) if (1e-12..=1e15).contains(&weight) => Ok(weight),
        Ok(0.0) => Err(Fault::new("a class of weight zero would never be served", CURE)),
        Ok(weight) if weight > 0.0 => {
            Err(Fault::new(format!("{} is out of range", quoted(text)), "give from 1e-12 to 1e15"))
        }
        _ => Err(Fault::new(format!("{} is not a positive number", quoted(text)), CURE)),
    }
}

/// The fault is placed at the class's `key`, or else at its table.
fn error_at(table: Table<'_>, key: &'static str, fault: Fault) -> Diagnostic {
    match table.get(key) {
        Some(value) => value.error(fault),
        None => table.error(fault),
    }
}

/// Every class must reach the link within the limit on depth.
fn check_paths(classes: &[Class], tables: &[Table<'_>]) -> Result<(), Diagnostic> {
    let path = |class| path(classes, class);
    let Some(stray) = (0..classes.len()).find(|&class| path(class).nth(MAX_DEPTH).is_some()) else {
        return Ok(());
    };

    // After as many steps as there are classes, a path has ended or is going round its cycle.
    let Some(member) = path(stray).nth(classes.len()) else {
        let cause =
            format!("class {} is deeper than the limit of {MAX_DEPTH} levels", quoted(&classes[stray].name));
        return Err(error_at(
            tables[stray],
            "parent",
            Fault::new(cause, "remove some of the classes above it"),
        ));
    };
    let length = 1 + path(member).skip(1).take_while(|&class| class != member).count();
    let first = path(member).take(length).min().unwrap_or(member);
    let names: Vec<String> =
        path(first).take(length.min(8) + 1).map(|class| quoted(&classes[class].name)).collect();
    let cause =
        format!("the parents form a cycle: {}{}", names.join(" → "), if length > 8 { " → …" } else { "" });
    Err(error_at(
        tables[first],
        "parent",
        Fault::new(cause, "remove `parent` from the class that belongs under the link"),
    ))
}

fn check_weights(classes: &[Class], tables: &[Table<'_>]) -> Result<(), Diagnostic> {
    let mut heaviest: HashMap<Option<usize>, &Class> = HashMap::new();
    for class in classes {
        let rival = heaviest.entry(class.parent).or_insert(class);
        if class.weight > rival.weight {
            *rival = class;
        }
    }
    match classes
        .iter()
        .position(|class| heaviest[&class.parent].weight / class.weight > WIDEST_RATIO * 1.000_001)
    {
        Some(light) => {
            let (own, other) = (quoted(&classes[light].name), quoted(&heaviest[&classes[light].parent].name));
            let cause = format!("{other} weighs over a billion times as much as its sibling {own}");
            Err(error_at(tables[light], "weight", Fault::new(cause, "bring the two weights closer together")))
        }
        None => Ok(()),
    }
}
