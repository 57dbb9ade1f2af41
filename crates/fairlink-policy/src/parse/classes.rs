//! The `[[class]]` tables, and the tree that they form.

use std::collections::HashMap;

use fairlink::{Priority, Rate};

use super::document::{Table, Value, whole_number};
use super::queues::{Queue, read_per};
use super::{MAX_CLASSES, bucket_depth, keys, packet_size, read_buffer, rules, tree};
use crate::model::{Class, DEFAULT, LinkSettings, Police, TokenBucket, path};
use fairlink_text::{Diagnostic, Problem, quoted, units};

/// The most characters in the name of a class, a hop or a flow.
pub const LONGEST_NAME: usize = 256;

pub(super) fn too_many() -> Problem {
    Problem::new(
        format!("there are more than the limit of {MAX_CLASSES} classes"),
        "merge some, or split the policy",
    )
}

/// The classes, and the index of each name.
pub(super) fn read(
    root: Table<'_>,
    link_table: Table<'_>,
    link: &LinkSettings,
) -> Result<(Vec<Class>, HashMap<String, usize>), Diagnostic> {
    let (mut tables, mut classes, mut by_name) = (Vec::new(), Vec::<Class>::new(), HashMap::new());
    for value in root.get("class").into_iter().flat_map(Value::items) {
        let table = value.table("[[class]]", "[[class]]")?.allow(keys::CLASS)?;
        if classes.len() == MAX_CLASSES {
            return Err(table.error(too_many()));
        }
        let name = table.require("name", r#""video""#)?;
        let class = read_class(table, name.read(class_name)?, link)?;
        if let Some(first) = by_name.insert(class.name.clone(), classes.len()) {
            let message = format!(
                "{} is already the class on line {}",
                quoted(&class.name),
                classes[first].line.unwrap_or(1)
            );
            return Err(name.error(Problem::new(message, "give each class a name of its own")));
        }
        tables.push(table);
        classes.push(class);
    }
    if classes.is_empty() {
        return Err(root
            .error(Problem::new("there are no classes", r#"add the lines [[class]] and name = "default""#)));
    }

    for (index, table) in tables.iter().enumerate() {
        let find = |name: &str| match by_name.get(name) {
            Some(_) if name == DEFAULT => Err(Problem::new(
                "`default` takes the packets that match nothing, so it must be a leaf",
                "rename it, and call one of its children `default`",
            )),
            Some(&parent) => Ok(parent),
            None => {
                let others = classes.iter().enumerate().filter(|&(other, _)| other != index);
                let mut problem =
                    Problem::unknown("class", name, others.map(|(_, class)| class.name.as_str()));
                if classes.len() == 1 {
                    problem.help = "declare it, or remove `parent`".to_owned();
                }
                Err(problem)
            }
        };
        if let Some(parent) = table.optional("parent", find)? {
            classes[index].parent = Some(parent);
            classes[parent].children.push(index);
        }
    }
    tree::check(&classes, &tables)?;
    inherit(&mut classes, &tables, link_table, link)?;
    default_floors(&mut classes);
    Ok((classes, by_name))
}

/// Gives each class what it takes from those above it, and reads what depends on that.
fn inherit(
    classes: &mut [Class],
    tables: &[Table<'_>],
    link_table: Table<'_>,
    link: &LinkSettings,
) -> Result<(), Diagnostic> {
    let queues: Vec<Queue> = tables.iter().map(|&table| Queue::read(table)).collect::<Result<_, _>>()?;
    let (link_queue, mut has_flows) = (Queue::read(link_table)?, vec![false; classes.len()]);
    for index in 0..classes.len() {
        let path = || path(classes, index);
        let buffer =
            path().find(|&class| tables[class].get("buffer").is_some()).map(|owner| classes[owner].buffer);
        let queue = path().map(|class| queues[class]).fold(Queue::default(), Queue::or).or(link_queue);
        let flow_queues = queue.flow_queues().filter(|_| classes[index].is_leaf());
        path().filter(|_| flow_queues.is_some()).for_each(|class| has_flows[class] = true);
        let max_frame = path().map(|class| classes[class].max_frame).fold(link.max_frame, u32::min);

        let class = &mut classes[index];
        (class.buffer, class.flow_queues) = (buffer.unwrap_or(link.buffer), flow_queues);
        (class.max_frame, class.max_packet) = (max_frame, link.overhead.charge(max_frame));
        class.police =
            tables[index].get("police").map(|value| read_police(value, class.max_packet)).transpose()?;
        if !class.is_leaf() {
            check_inner(tables[index])?;
            class.quantum = None;
        }
    }
    let any = has_flows.contains(&true);
    let idle = tables.iter().zip(has_flows).chain([(&link_table, any)]).filter(|&(_, used)| !used);
    for value in idle.filter_map(|(table, _)| table.get("codel")) {
        value.warn(|| {
            Problem::new("ignored, since no leaf here has flow queues", r#"add queue = "fq-codel""#)
        });
    }
    Ok(())
}

/// An inner class with no `min` gets the sum of its children's floors, at most its cap.
fn default_floors(classes: &mut [Class]) {
    let mut inner: Vec<usize> = (0..classes.len()).filter(|&class| !classes[class].is_leaf()).collect();
    inner.sort_by_cached_key(|&class| std::cmp::Reverse(path(classes, class).count()));
    for class in inner {
        let sum = units::sum(classes[class].children.iter().filter_map(|&child| classes[child].floor));
        let Class { floor, cap, .. } = &mut classes[class];
        *floor = floor.or(sum.map(|sum| cap.map_or(sum, |cap| sum.min(cap))));
    }
}

/// What it inherits is filled in later.
fn read_class(table: Table<'_>, name: String, link: &LinkSettings) -> Result<Class, Diagnostic> {
    let (cap, burst) = (table.optional("max", units::rate)?, table.optional("burst", units::size)?);
    if let Some(burst) = table.get("burst").filter(|_| cap.is_none()) {
        burst.warn(|| {
            Problem::new("ignored, since the class has no cap", "give it a `max`, or remove this key")
        });
    }
    let per_host = read_per(table, cap, burst)?;
    let most = per_host.and_then(|each| Some(each.cap?.as_per_second() * f64::from(each.limit + 1)));
    let (cap, out_of_reach) = (cap.filter(|_| per_host.is_none()), |floor: Rate| {
        most.is_some_and(|most| floor.as_per_second() > most)
    });
    let floor = table.optional("min", |text| floor(text, cap))?;
    if let Some(value) = table.get("min").filter(|_| floor.is_some_and(out_of_reach)) {
        value.warn(|| {
            Problem::new(
                "all its hosts together cannot use so much",
                "lower it, or raise `max` or `max_hosts`",
            )
        });
    }
    let priority = table.optional("priority", whole_number(0, 7))?;
    Ok(Class {
        name,
        line: Some(table.line),
        parent: None,
        children: Vec::new(),
        weight: table.optional("weight", weight)?.unwrap_or(1.0),
        cap,
        burst: cap.and(burst),
        floor,
        priority: priority.and_then(|number| Priority::new(number as u8).ok()).unwrap_or_default(),
        per_host,
        flow_queues: None,
        buffer: read_buffer(table, "buffer", link.max_packet)?.unwrap_or(link.buffer),
        arrival_burst: table.optional("arrival_burst", units::size)?,
        max_frame: table.optional("max_packet", |text| max_frame(text, link))?.unwrap_or(link.max_frame),
        max_packet: link.max_packet,
        quantum: table.optional("quantum", quantum)?,
        police: None,
        regulate: table.optional("regulate", units::rate)?,
        rules: table.get("match").map(rules::read).transpose()?,
    })
}

fn floor(text: &str, cap: Option<Rate>) -> Result<Rate, Problem> {
    match units::rate(text)? {
        floor if cap.is_some_and(|cap| floor > cap) => {
            Err(Problem::new("the floor is above the class's `max`", "lower `min` or raise `max`"))
        }
        floor => Ok(floor),
    }
}

/// Some keys are for leaves only.
fn check_inner(table: Table<'_>) -> Result<(), Diagnostic> {
    for (key, what) in [("arrival_burst", "a delay bound"), ("quantum", "a quantum")] {
        if let Some(value) = table.get(key) {
            value.warn(|| {
                Problem::new(format!("ignored, since only leaves have {what}"), "put it on the leaves")
            });
        }
    }
    let help = "put it on the leaves, or limit their sum with `max` or `police`";
    table
        .get("regulate")
        .map_or(Ok(()), |value| Err(value.error(Problem::new("only a leaf can have a regulator", help))))
}

fn read_police(value: Value<'_>, largest: u32) -> Result<Police, Diagnostic> {
    const EXAMPLE: &str = r#"police = { rate = "4Mbit", burst = "50kB" }"#;
    let table = value.table("the policer", EXAMPLE)?.allow(keys::POLICE)?;
    let peak = table.optional("peak", units::rate)?;
    if peak.is_some() && table.get("rate").or(table.get("burst")).is_none() {
        return Ok(Police { average: None, peak });
    }
    let rate = table.require("rate", r#""4Mbit""#)?.read(units::rate)?;
    let burst = table.require("burst", r#""50kB""#)?.read(|text| bucket_depth(text, largest))?;
    Ok(Police { average: Some(TokenBucket { rate, burst }), peak })
}

fn max_frame(text: &str, link: &LinkSettings) -> Result<u32, Problem> {
    match packet_size(text, 1)? {
        size if size <= link.max_frame => Ok(size),
        _ => Err(Problem::new(
            format!("it is above the link's `max_packet`, {} bytes", link.max_frame),
            "lower it, or raise the link's",
        )),
    }
}

fn quantum(text: &str) -> Result<u32, Problem> {
    let size = units::size(text)?;
    u32::try_from(size).ok().filter(|&size| size > 0).ok_or_else(|| {
        Problem::new(
            format!("{size} bytes is out of range"),
            format!("give from 1 to {}, such as 1514", u32::MAX),
        )
    })
}

pub(super) fn class_name(name: &str) -> Result<String, Problem> {
    let problem = match name {
        "" => "is empty",
        _ if name.chars().count() > LONGEST_NAME => "is too long",
        _ if name.chars().any(char::is_control) => "has a control character",
        _ if name.trim() != name => "begins or ends with a space",
        _ => return Ok(name.to_owned()),
    };
    let help = format!("use 1 to {LONGEST_NAME} printable characters, with no space at either end");
    Err(Problem::new(format!("{} {problem}", quoted(name)), help))
}

fn weight(text: &str) -> Result<f64, Problem> {
    const HELP: &str = "give a positive number such as 1 or 2.5; to hold a class back, give it a `max`";
    match text.trim().parse::<f64>() {
        Ok(weight) if (1e-12..=1e15).contains(&weight) => Ok(weight),
        Ok(0.0) => Err(Problem::new("a class of weight zero would never be served", HELP)),
        Ok(weight) if weight > 0.0 => {
            Err(Problem::new(format!("{} is out of range", quoted(text)), "give from 1e-12 to 1e15"))
        }
        _ => Err(Problem::new(format!("{} is not a positive number", quoted(text)), HELP)),
    }
}
