//! What must hold of the classes together.

use std::collections::HashMap;

use fairlink::MAX_DEPTH;

use super::document::Table;
use crate::model::{Class, path};
use fairlink_text::{Diagnostic, Problem, quoted};

/// Between siblings. At this ratio the lighter one's weight is still kept to two digits.
const WIDEST_RATIO: f64 = 1e9;

/// In all classes together. It leaves the scheduler room for those of earlier policies to drain.
const MOST_HOSTS: u64 = 2_000_000;

pub(super) fn check(classes: &[Class], tables: &[Table<'_>]) -> Result<(), Diagnostic> {
    check_paths(classes, tables)?;
    check_weights(classes, tables)?;
    check_hosts(classes, tables)
}

/// The fault is placed at the class's `key`, or else at its table.
fn error_at(table: Table<'_>, key: &'static str, problem: Problem) -> Diagnostic {
    match table.get(key) {
        Some(value) => value.error(problem),
        None => table.error(problem),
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
        let message =
            format!("class {} is deeper than the limit of {MAX_DEPTH} levels", quoted(&classes[stray].name));
        return Err(error_at(
            tables[stray],
            "parent",
            Problem::new(message, "remove some of the classes above it"),
        ));
    };
    let length = 1 + path(member).skip(1).take_while(|&class| class != member).count();
    let first = path(member).take(length).min().unwrap_or(member);
    let names: Vec<String> =
        path(first).take(length.min(8) + 1).map(|class| quoted(&classes[class].name)).collect();
    let message =
        format!("the parents form a cycle: {}{}", names.join(" → "), if length > 8 { " → …" } else { "" });
    Err(error_at(
        tables[first],
        "parent",
        Problem::new(message, "remove `parent` from the class that belongs under the link"),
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
            let message = format!("{other} weighs over a billion times as much as its sibling {own}");
            Err(error_at(
                tables[light],
                "weight",
                Problem::new(message, "bring the two weights closer together"),
            ))
        }
        None => Ok(()),
    }
}

fn check_hosts(classes: &[Class], tables: &[Table<'_>]) -> Result<(), Diagnostic> {
    let mut hosts = 0;
    for (index, class) in classes.iter().enumerate() {
        let Some(per_host) = class.per_host else { continue };
        hosts += u64::from(per_host.limit);
        let problem = if !class.is_leaf() {
            Problem::new("a class per host cannot have other children", "put `per` on a leaf below it")
        } else if path(classes, index).count() == MAX_DEPTH {
            let message = format!("its hosts would be deeper than the limit of {MAX_DEPTH} levels");
            Problem::new(message, "remove some of the classes above it")
        } else if hosts > MOST_HOSTS {
            let message = format!("all classes together may have more than the limit of {MOST_HOSTS} hosts");
            Problem::new(message, "lower `max_hosts`, which is 1000 unless given")
        } else {
            continue;
        };
        return Err(error_at(tables[index], "per", problem));
    }
    Ok(())
}
