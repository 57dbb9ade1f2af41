//! What must hold of the tree of classes as a whole.

use std::collections::HashMap;

use fairlink::MAX_DEPTH;
use fairlink_text::{Problem, quoted};

use super::list::TableList;
use crate::model::{Class, path};

/// The greatest ratio between siblings' weights. At this ratio the lighter is still kept to two digits.
pub(crate) const MAX_WEIGHT_RATIO: f64 = 1e9;

/// The most hosts of all classes together. It leaves the scheduler room for the hosts of earlier
/// policies, which drain after a reload.
const MAX_HOSTS: u64 = 2_000_000;

/// A message about a cycle names at most so many of its classes' parents.
const MAX_CYCLE_SHOWN: usize = 8;

/// Checks the weights and the hosts, once each class has its children.
pub(super) fn check_siblings(classes: &[Class], tables: TableList<'_>) {
    check_weights(classes, tables);
    check_hosts(classes, tables);
}

/// Checks that every class reaches the link within the limit on depth. It cuts each cycle that it reports, to find
/// the next. Returns whether all classes then do.
pub(super) fn check_paths(classes: &mut [Class], tables: TableList<'_>) -> bool {
    for class in tables.indices() {
        if path(classes, class).nth(MAX_DEPTH).is_none() {
            continue;
        }
        // After as many steps as there are classes, a path has ended or is going round its cycle.
        let in_cycle = path(classes, class).nth(classes.len());
        if let Some(in_cycle) = in_cycle {
            let first = refuse_cycle(classes, in_cycle, tables);
            classes[first].parent = None;
        }
        if path(classes, class).nth(MAX_DEPTH).is_some() {
            if in_cycle.is_none() {
                let name = quoted(&classes[class].name);
                let message = format!("class {name} is deeper than the limit of {MAX_DEPTH} levels");
                tables.refuse(class, "parent", Problem::new(message, "remove some of the classes above it"));
            }
            return false;
        }
    }
    true
}

/// Reports the cycle that a class is in, at its first class in the file. Returns that.
fn refuse_cycle(classes: &[Class], in_cycle: usize, tables: TableList<'_>) -> usize {
    let path = |class| path(classes, class);
    let length = 1 + path(in_cycle).skip(1).take_while(|&class| class != in_cycle).count();
    let first = path(in_cycle).take(length).min().unwrap_or(in_cycle);
    let shown = path(first).take(length.min(MAX_CYCLE_SHOWN) + 1);
    let mut names: Vec<String> = shown.map(|class| quoted(&classes[class].name)).collect();
    if length > MAX_CYCLE_SHOWN {
        names.push("…".to_owned());
    }
    let message = format!("the parents form a cycle: {}", names.join(" → "));
    let problem = Problem::new(message, "remove `parent` from the class that belongs under the link");
    tables.refuse(first, "parent", problem);
    first
}

fn check_weights(classes: &[Class], tables: TableList<'_>) {
    let mut heaviest_child: HashMap<Option<usize>, &Class> = HashMap::new();
    for class in classes {
        let heaviest = heaviest_child.entry(class.parent).or_insert(class);
        if class.weight > heaviest.weight {
            *heaviest = class;
        }
    }
    for (index, class) in classes.iter().enumerate() {
        let heaviest = heaviest_child[&class.parent];
        // The margin lets a ratio of just a billion pass, however the division rounds.
        if heaviest.weight / class.weight > MAX_WEIGHT_RATIO * 1.000_001 {
            let message = format!(
                "{} weighs over a billion times as much as its sibling {}",
                quoted(&heaviest.name),
                quoted(&class.name)
            );
            let problem = Problem::new(message, "bring the two weights closer together");
            return tables.refuse(index, "weight", problem);
        }
    }
}

fn check_hosts(classes: &[Class], tables: TableList<'_>) {
    let mut hosts = 0;
    for (index, class) in classes.iter().enumerate() {
        let Some(per_host) = class.per_host else { continue };
        hosts += u64::from(per_host.limit);
        let problem = if !class.is_leaf() {
            Problem::new("a class per host cannot have other children", "put `per` on a leaf below it")
        } else if path(classes, index).count() == MAX_DEPTH {
            let message = format!("its hosts would be deeper than the limit of {MAX_DEPTH} levels");
            Problem::new(message, "remove some of the classes above it")
        } else if hosts > MAX_HOSTS {
            // The limit is reported once, and not for every class that follows.
            hosts = 0;
            let message = format!("all classes together may have more than the limit of {MAX_HOSTS} hosts");
            Problem::new(message, "lower `max_hosts`, which is 1000 unless given")
        } else {
            continue;
        };
        tables.refuse(index, "per", problem);
    }
}
