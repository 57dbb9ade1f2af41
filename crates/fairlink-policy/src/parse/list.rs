//! A list of tables such as `[[class]]`, each of which is parsed when it is read and then dropped.

use fairlink_text::{Diagnostic, Problem};

use super::document::Document;
use super::sections::LaterTables;
use super::table::{Table, Value};
use crate::model::DEFAULT;

#[derive(Clone, Copy)]
pub(super) struct TableList<'a> {
    pub document: &'a Document<'a>,
    key: &'static str,
    header: &'static str,
    /// The first table, or all of them if the list is written inline.
    in_root: Option<Value<'a>>,
    later: &'a LaterTables,
    /// The weight of a `default` class that follows the file's.
    implied_default: Option<f64>,
}

impl<'a> TableList<'a> {
    /// The list under a key of the `root`, such as `class` with the `header` `[[class]]`.
    pub fn of(root: Table<'a>, key: &'static str, header: &'static str) -> Self {
        let document = root.document();
        let later = document.later_tables(key);
        Self { document, key, header, in_root: root.get_whole(key), later, implied_default: None }
    }

    /// Adds a table for the `default` class that the file leaves out, so that live changes can apply to it.
    pub fn with_implied_default(self, weight: f64) -> Self {
        Self { implied_default: Some(weight), ..self }
    }

    pub fn len(self) -> usize {
        self.len_in_root() + self.later.len() + usize::from(self.implied_default.is_some())
    }

    fn len_in_root(self) -> usize {
        self.in_root.map_or(0, |list| list.items().len())
    }

    /// The indices of its tables, for as long as it is worth reading on.
    pub fn indices(self) -> impl Iterator<Item = usize> {
        (0..self.len()).take_while(move |_| !self.document.has_too_many_errors())
    }

    /// Parses the table with this index, and hands it to `read`. An error is noted, and gives `None`.
    pub fn read<T>(self, index: usize, read: impl FnOnce(Table<'_>) -> Result<T, Diagnostic>) -> Option<T> {
        let with_changes = |table: Table<'_>| {
            if self.key != "class" || self.document.changes.classes.is_empty() {
                return read(table);
            }
            match table.optional("name", |name| Ok(name.to_owned())) {
                Some(name) => table.with_changes(Some(&name), read),
                None => read(table),
            }
        };
        self.document.note(self.read_as_written(index, with_changes))
    }

    fn read_as_written<T>(
        self,
        index: usize,
        read: impl FnOnce(Table<'_>) -> Result<T, Diagnostic>,
    ) -> Result<T, Diagnostic> {
        if let Some(value) = self.in_root.and_then(|list| list.item(index)) {
            return read(value.table(self.header, self.header)?);
        }
        let later = index - self.len_in_root();
        let fragment = match self.implied_default {
            Some(weight) if later == self.later.len() => {
                let text = format!("[[class]]\nname = '{DEFAULT}'\nweight = {weight:e}");
                self.document.addition(text, format!("class `{DEFAULT}`"), 1)
            }
            _ => self.document.fragment(self.later.get(later)),
        };
        let entries = fragment.parse()?;
        let root = Table::root(&fragment, &entries);
        match root.get_whole(self.key).and_then(|list| list.item(0)) {
            Some(value) => read(value.table(self.header, self.header)?),
            None => Err(root.missing(Problem::new("a table cannot be read", "correct its header"))),
        }
    }

    /// Notes an error at a table's `key`, or at the table if it lacks that key.
    pub fn refuse(self, index: usize, key: &'static str, problem: Problem) {
        self.read::<()>(index, |table| match table.get(key) {
            Some(value) => Err(value.error(problem)),
            None => Err(table.error(problem)),
        });
    }
}
