//! The `[[class]]` tables together: their names, their parents, and what they inherit.
//!
//! Only one table is in memory at a time. The first pass reads each class on its own, and keeps a few
//! [`Notes`] of what depends on other classes. The later passes parse a table again only if its notes call
//! for that, or to place an error.

use std::cmp::Reverse;

use fairlink_text::{Diagnostic, Problem, quoted, units};

use super::class::{self, LEAF_KEYS, Profiles};
use super::queues::QueueKeys;
use super::table::{Table, TableList};
use super::values::{MAX_CLASSES, too_many, valid_name};
use super::{keys, tree};
use crate::model::rule::RuleSet;
use crate::model::{Class, DEFAULT, LinkSettings, NameIndex, Profile, path};

/// A policy's classes, with their names and their rules.
pub(super) struct Classes {
    pub classes: Vec<Class>,
    pub by_name: NameIndex,
    pub rules: RuleSet,
}

/// What the later passes need to know of a class's table.
struct Notes {
    /// Its `parent` was not among the classes before it, or is faulty.
    has_unresolved_parent: bool,
    has_buffer: bool,
    has_police: bool,
    has_leaf_keys: bool,
    /// Its `queue` and `codel`, or `None` if one is faulty. Errors in the tree are reported before those.
    queue: Option<QueueKeys>,
}

struct Reader<'a> {
    tables: TableList<'a>,
    link: &'a LinkSettings,
    classes: Vec<Class>,
    notes: Vec<Notes>,
    by_name: NameIndex,
    rules: RuleSet,
    profiles: Profiles,
}

pub(super) fn read(
    root: Table<'_>,
    link_table: Table<'_>,
    link: &LinkSettings,
) -> Result<Classes, Diagnostic> {
    let tables = root.list("class", "[[class]]");
    if tables.len() == 0 {
        let help = r#"add the lines [[class]] and name = "default""#;
        return Err(root.error(Problem::new("there are no classes", help)));
    }
    let count = tables.len().min(MAX_CLASSES);
    let mut reader = Reader {
        tables,
        link,
        // The spare slot lets `Policy::ensure_default` add its class without moving the others.
        classes: Vec::with_capacity(count + 1),
        notes: Vec::with_capacity(count),
        by_name: NameIndex::default(),
        rules: RuleSet::default(),
        profiles: Profiles::default(),
    };
    for index in 0..tables.len() {
        tables.read(index, |table| reader.add_class(table))?;
    }
    reader.by_name.shrink_to_fit();
    reader.rules.finish();

    reader.link_parents()?;
    tree::check(&reader.classes, tables)?;
    reader.check_queue_keys()?;
    let link_queue = QueueKeys::read(link_table)?;
    for index in 0..count {
        reader.inherit(index, &link_queue)?;
    }
    reader.warn_of_unused_codel(link_table)?;
    default_floors(&mut reader.classes);
    Ok(Classes { classes: reader.classes, by_name: reader.by_name, rules: reader.rules })
}

impl Reader<'_> {
    fn add_class(&mut self, table: Table<'_>) -> Result<(), Diagnostic> {
        table.allow(keys::CLASS)?;
        if self.classes.len() == MAX_CLASSES {
            return Err(table.error(too_many("class")));
        }
        let name = table.require("name", r#""video""#)?;
        let mut class =
            class::read(table, name.read(valid_name)?, self.link, &mut self.rules, &mut self.profiles)?;
        if let Some(&first) = self.by_name.get(&class.name) {
            let line = self.classes[first].line.unwrap_or(1);
            let message = format!("{} is already the class on line {line}", quoted(&class.name));
            return Err(name.error(Problem::new(message, "give each class a name of its own")));
        }
        if let Ok(Some(parent)) = table.optional("parent", |name| Ok(self.valid_parent(name))) {
            class.parent = parent;
        }
        self.notes.push(Notes {
            has_unresolved_parent: class.parent.is_none() && table.has("parent"),
            has_buffer: table.has("buffer"),
            has_police: table.has("police"),
            has_leaf_keys: LEAF_KEYS.iter().any(|key| table.has(key)),
            queue: QueueKeys::read(table).ok(),
        });
        self.by_name.push(&class.name);
        self.classes.push(class);
        Ok(())
    }

    /// The class with this name, if it has been read and may have children.
    fn valid_parent(&self, name: &str) -> Option<usize> {
        if name == DEFAULT { None } else { self.by_name.get(name).copied() }
    }

    /// Why `child` cannot have the parent with this name.
    fn bad_parent(&self, child: usize, name: &str) -> Problem {
        if self.by_name.get(name).is_some() {
            return Problem::new(
                "`default` takes the packets that match nothing, so it must be a leaf",
                "rename it, and call one of its children `default`",
            );
        }
        let others = self.classes.iter().enumerate().filter(|&(other, _)| other != child);
        let mut problem = Problem::unknown("class", name, others.map(|(_, class)| class.name.as_str()));
        if self.classes.len() == 1 {
            problem.help = "declare it, or remove `parent`".to_owned();
        }
        problem
    }

    /// Finds the parents that are declared after their children, and lists each class's children.
    fn link_parents(&mut self) -> Result<(), Diagnostic> {
        for index in 0..self.classes.len() {
            if self.notes[index].has_unresolved_parent {
                let find = |name: &str| self.valid_parent(name).ok_or_else(|| self.bad_parent(index, name));
                self.classes[index].parent =
                    self.tables.read(index, |table| table.optional("parent", find))?;
            }
            if let Some(parent) = self.classes[index].parent {
                self.classes[parent].children.push(index);
            }
        }
        for class in &mut self.classes {
            class.children.shrink_to_fit();
        }
        Ok(())
    }

    /// Reports the first faulty `queue` or `codel`, by reading it again.
    fn check_queue_keys(&self) -> Result<(), Diagnostic> {
        if let Some(faulty) = self.notes.iter().position(|notes| notes.queue.is_none()) {
            self.tables.read(faulty, QueueKeys::read)?;
        }
        Ok(())
    }

    /// Gives a class what it takes from those above it, and reads the keys that depend on that.
    fn inherit(&mut self, index: usize, link_queue: &QueueKeys) -> Result<(), Diagnostic> {
        let is_leaf = self.classes[index].is_leaf();
        let path = || path(&self.classes, index);
        let mut profile = Profile::clone(&self.classes[index].profile);

        if let Some(owner) = path().find(|&class| self.notes[class].has_buffer) {
            profile.buffer = self.classes[owner].buffer;
        }
        profile.max_frame =
            path().map(|class| self.classes[class].max_frame).fold(self.link.max_frame, u32::min);
        profile.max_packet = self.link.overhead.charge(profile.max_frame);
        if is_leaf {
            let queues = path().filter_map(|class| self.notes[class].queue.as_ref());
            profile.flow_queues = QueueKeys::flow_queues(queues.chain([link_queue]));
        } else {
            profile.quantum = None;
        }

        let notes = &self.notes[index];
        if notes.has_police || (notes.has_leaf_keys && !is_leaf) {
            self.tables.read(index, |table| {
                if let Some(value) = table.get("police") {
                    profile.police = Some(class::read_police(value, profile.max_packet)?);
                }
                if is_leaf { Ok(()) } else { class::check_inner(table) }
            })?;
        }
        if profile != *self.classes[index].profile {
            self.classes[index].profile = self.profiles.intern(profile);
        }
        Ok(())
    }

    /// Warns of each `codel` key that has no leaf with flow queues below it.
    fn warn_of_unused_codel(&self, link_table: Table<'_>) -> Result<(), Diagnostic> {
        let warn = |table: Table<'_>| {
            table.warn("codel", "ignored, since no leaf here has flow queues", r#"add queue = "fq-codel""#);
            Ok(())
        };
        let mut has_flow_queues = vec![false; self.classes.len()];
        for leaf in (0..self.classes.len()).filter(|&class| self.classes[class].flow_queues.is_some()) {
            for class in path(&self.classes, leaf) {
                has_flow_queues[class] = true;
            }
        }
        for (index, notes) in self.notes.iter().enumerate() {
            if !has_flow_queues[index] && notes.queue.as_ref().is_some_and(QueueKeys::has_codel) {
                self.tables.read(index, warn)?;
            }
        }
        if has_flow_queues.contains(&true) { Ok(()) } else { warn(link_table) }
    }
}

/// Gives each inner class with no `min` the sum of its children's floors, at most its cap.
fn default_floors(classes: &mut [Class]) {
    let mut inner: Vec<usize> = (0..classes.len()).filter(|&class| !classes[class].is_leaf()).collect();
    // The deepest go first, so that each sum is of floors that are final.
    inner.sort_by_cached_key(|&class| Reverse(path(classes, class).count()));
    for index in inner {
        let class = &classes[index];
        if class.floor.is_none()
            && let Some(sum) = units::sum(class.children.iter().filter_map(|&child| classes[child].floor))
        {
            classes[index].floor = Some(class.cap.map_or(sum, |cap| sum.min(cap)));
        }
    }
}
