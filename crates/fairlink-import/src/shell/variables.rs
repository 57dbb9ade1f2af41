//! Variables, and the scopes that give them back their old values.

use std::collections::HashMap;

/// A function's call or a subshell, and what to restore at its end.
struct Scope {
    is_subshell: bool,
    saved: HashMap<String, Option<Vec<String>>>,
}

/// Every variable is an array. A plain one has one element.
#[derive(Default)]
pub struct Variables {
    values: HashMap<String, Vec<String>>,
    scopes: Vec<Scope>,
    /// How often one has been given a new value.
    pub changes: u64,
}

impl Variables {
    pub fn get(&self, name: &str) -> Option<&[String]> {
        self.values.get(name).map(Vec::as_slice)
    }

    /// `None` unsets it. A `local` one lasts until the end of the function.
    pub fn set(&mut self, name: &str, value: Option<Vec<String>>, local: bool) {
        self.changes += u64::from(self.get(name) != value.as_deref());
        let old = self.replace(name.to_owned(), value);
        let keeps = |scope: &&mut Scope| local || scope.is_subshell || scope.saved.contains_key(name);
        if let Some(scope) = self.scopes.iter_mut().rev().find(keeps) {
            scope.saved.entry(name.to_owned()).or_insert(old);
        }
    }

    pub fn enter(&mut self, is_subshell: bool) {
        self.scopes.push(Scope { is_subshell, saved: HashMap::new() });
    }

    pub fn leave(&mut self) {
        for (name, old) in self.scopes.pop().into_iter().flat_map(|scope| scope.saved) {
            self.replace(name, old);
        }
    }

    fn replace(&mut self, name: String, value: Option<Vec<String>>) -> Option<Vec<String>> {
        match value {
            Some(value) => self.values.insert(name, value),
            None => self.values.remove(&name),
        }
    }
}
