//! The `[[class]]` tables together: their names, their parents, and what they inherit.
//!
//! Only one table is in memory at a time. The first pass reads each class on its own, and keeps a few
//! [`Notes`] of what depends on other classes. The later passes parse a table again only if its notes call
//! for that, or to place an error.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use fairlink_text::{Diagnostic, Problem, quoted, units};

use super::class::{self, LEAF_KEYS, Profiles};
use super::list::TableList;
use super::queues::QueueKeys;
use super::table::Table;
use super::values::{MAX_CLASSES, too_many, valid_name};
use super::{keys, tree};
use crate::model::rule::RuleSet;
use crate::model::{
    Class, DEFAULT, LinkSettings, NameIndex, Profile, implied_default_weight, path, top_weight,
};

/// A policy's classes, with their names and their rules.
pub(super) struct Classes {
    pub classes: Vec<Class>,
    pub by_name: NameIndex,
    pub rules: RuleSet,
    pub labels: BTreeMap<usize, Box<str>>,
}

/// What the later passes need to know of a class's table.
#[derive(Default)]
struct Notes {
    /// Its `parent` was not among the classes before it, or is faulty.
    has_unresolved_parent: bool,
    has_buffer: bool,
    has_police: bool,
    has_leaf_keys: bool,
    queue: QueueKeys,
}

struct Reader<'a> {
    tables: TableList<'a>,
    link: &'a LinkSettings,
    classes: Vec<Class>,
    notes: Vec<Notes>,
    by_name: NameIndex,
    rules: RuleSet,
    labels: BTreeMap<usize, Box<str>>,
    profiles: Profiles,
    /// Whether a class's name could not be read. An unknown parent may then be that class.
    lacks_a_name: bool,
}

pub(super) fn read(
    root: Table<'_>,
    link_table: Table<'_>,
    link: &LinkSettings,
) -> Result<Classes, Diagnostic> {
    let tables = TableList::of(root, "class", "[[class]]");
    if tables.len() == 0 {
        let help = r#"add the lines [[class]] and name = "default""#;
        return Err(root.missing(Problem::new("there are no classes", help)));
    }
    let count = tables.len();
    if count > MAX_CLASSES {
        return Err(root.error(too_many("class")));
    }
    let mut reader = Reader {
        tables,
        link,
        // The spare slot lets a `default` class be added without moving the others.
        classes: Vec::with_capacity(count + 1),
        notes: Vec::with_capacity(count + 1),
        by_name: NameIndex::default(),
        rules: RuleSet::default(),
        labels: BTreeMap::new(),
        profiles: Profiles::default(),
        lacks_a_name: false,
    };
    for index in tables.indices() {
        reader.add_class(index);
    }
    reader.find_later_parents();
    if root.document().changes.classes.contains_key(DEFAULT) && reader.by_name.get(DEFAULT).is_none() {
        reader.add_implied_default();
    }
    reader.by_name.shrink_to_fit();
    reader.rules.finish();

    let has_paths = tree::check_paths(&mut reader.classes, reader.tables);
    let findings = &root.document().findings;
    if let Some(error) = findings.borrow().last_error()
        && (reader.lacks_a_name || !has_paths || findings.borrow().is_full())
    {
        return Err(error);
    }
    reader.list_children();
    tree::check_siblings(&reader.classes, reader.tables);
    let link_queue = QueueKeys::read(link_table);
    for index in reader.tables.indices() {
        reader.inherit(index, &link_queue);
    }
    reader.warn_of_unused_codel(link_table);
    default_floors(&mut reader.classes);
    Ok(Classes {
        classes: reader.classes,
        by_name: reader.by_name,
        rules: reader.rules,
        labels: reader.labels,
    })
}

impl Reader<'_> {
    /// Reads the table with this index. A faulty one gives a class too, so that the indices of both stay the same.
    fn add_class(&mut self, index: usize) {
        let tables = self.tables;
        let (class, notes) = tables.read(index, |table| Ok(self.read_class(table))).unwrap_or_else(|| {
            self.lacks_a_name = true;
            (Class::undeclared(&placeholder(index), 1.0, self.link), Notes::default())
        });
        self.by_name.push(&class.name);
        self.classes.push(class);
        self.notes.push(notes);
    }

    fn read_class(&mut self, table: Table<'_>) -> (Class, Notes) {
        table.allow(keys::CLASS);
        let name = table.note(self.read_name(table)).unwrap_or_else(|| placeholder(self.classes.len()));
        let mut class = class::read(table, name, self.link, &mut self.rules, &mut self.profiles);
        let parent = table.optional("parent", |name| Ok(self.valid_parent(name)));
        class.parent = parent.flatten();
        if let Some(label) = table.optional("label", valid_name) {
            self.labels.insert(self.classes.len(), label.into());
        }
        let notes = Notes {
            has_unresolved_parent: parent == Some(None),
            has_buffer: table.has("buffer"),
            has_police: table.has("police"),
            has_leaf_keys: LEAF_KEYS.iter().any(|key| table.has(key)),
            queue: QueueKeys::read(table),
        };
        (class, notes)
    }

    fn read_name(&mut self, table: Table<'_>) -> Result<String, Diagnostic> {
        let value = table.require("name", r#""video""#);
        let name = value.clone().and_then(|value| value.read(valid_name));
        self.lacks_a_name |= name.is_err();
        let name = name?;
        if let Some(&first) = self.by_name.get(&name) {
            let line = self.classes[first].line.unwrap_or(1);
            let message = format!("{} is already the class on line {line}", quoted(&name));
            return Err(value?.error(Problem::new(message, "give each class a name of its own")));
        }
        Ok(name)
    }

    /// Adds the `default` class that the file leaves out, with its live changes.
    fn add_implied_default(&mut self) {
        if self.tables.document.has_too_many_errors() {
            return;
        }
        let index = self.classes.len();
        self.tables = self.tables.with_implied_default(implied_default_weight(top_weight(&self.classes)));
        self.add_class(index);
        self.classes[index].line = None;
        self.find_parent(index);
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
        let names = others.map(|(_, class)| class.name.as_str()).filter(|name| valid_name(name).is_ok());
        let mut problem = Problem::unknown("class", name, names);
        if self.classes.len() == 1 {
            problem.help = "declare it, or remove `parent`".to_owned();
        }
        problem
    }

    /// Finds the parents that are declared after their children.
    fn find_later_parents(&mut self) {
        if !self.lacks_a_name {
            for index in self.tables.indices() {
                self.find_parent(index);
            }
        }
    }

    fn find_parent(&mut self, index: usize) {
        if self.notes[index].has_unresolved_parent {
            let find = |name: &str| self.valid_parent(name).ok_or_else(|| self.bad_parent(index, name));
            self.classes[index].parent =
                self.tables.read(index, |table| Ok(table.optional("parent", find))).flatten();
        }
    }

    fn list_children(&mut self) {
        for index in 0..self.classes.len() {
            if let Some(parent) = self.classes[index].parent {
                self.classes[parent].children.push(index);
            }
        }
        for class in &mut self.classes {
            class.children.shrink_to_fit();
        }
    }

    /// Gives a class what it takes from those above it, and reads the keys that depend on that.
    fn inherit(&mut self, index: usize, link_queue: &QueueKeys) {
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
            let queues = path().map(|class| &self.notes[class].queue);
            profile.flow_queues = QueueKeys::flow_queues(queues.chain([link_queue]));
        } else {
            profile.quantum = None;
        }

        let notes = &self.notes[index];
        if notes.has_police || (notes.has_leaf_keys && !is_leaf) {
            self.tables.read(index, |table| {
                if let Some(value) = table.get("police") {
                    profile.police = table.note(class::read_police(value, profile.max_packet));
                }
                if is_leaf { Ok(()) } else { class::check_inner(table) }
            });
        }
        if profile != *self.classes[index].profile {
            self.classes[index].profile = self.profiles.intern(profile);
        }
    }

    /// Warns of each `codel` key that has no leaf with flow queues below it.
    fn warn_of_unused_codel(&self, link_table: Table<'_>) {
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
            if !has_flow_queues[index] && notes.queue.has_codel() {
                self.tables.read(index, warn);
            }
        }
        if !has_flow_queues.contains(&true) {
            link_table.note(warn(link_table));
        }
    }
}

/// A name for the class with this index, whose own is faulty. No valid name is like it.
fn placeholder(index: usize) -> String {
    format!(" #{}", index + 1)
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
            classes[index].floor = Some(class.floor_from_children(sum));
        }
    }
}
