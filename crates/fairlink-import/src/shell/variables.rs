//! Variables, and the scopes that give them back their old values.

use std::collections::HashMap;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScopeKind {
    /// The call of a function or a program. Only its local variables are restored.
    Call,
    /// A subshell. Every variable that it sets is restored.
    Subshell,
}

struct Scope {
    kind: ScopeKind,
    /// The values to restore at its end. `None` unsets the variable.
    saved: HashMap<String, Option<Vec<String>>>,
}

/// The shell's variables. Each is an array, and a plain one has one element.
#[derive(Default)]
pub struct Variables {
    values: HashMap<String, Vec<String>>,
    /// The values that the user gave, which hide all others.
    pinned: HashMap<String, Vec<String>>,
    scopes: Vec<Scope>,
    /// Counts the assignments that changed a value, by which a loop that makes no progress is found.
    pub changes: u64,
}

impl Variables {
    pub fn get(&self, name: &str) -> Option<&[String]> {
        self.pinned.get(name).or(self.values.get(name)).map(Vec::as_slice)
    }

    /// Gives a variable a value that no assignment changes.
    pub fn pin(&mut self, name: &str, value: &str) {
        self.pinned.insert(name.to_owned(), vec![value.to_owned()]);
    }

    /// Sets a variable, or for `None` unsets it. A `local` one lasts until the end of the function.
    pub fn set(&mut self, name: &str, value: Option<Vec<String>>, local: bool) {
        if self.pinned.contains_key(name) {
            return;
        }
        self.changes += u64::from(self.get(name) != value.as_deref());
        let old = self.replace(name.to_owned(), value);
        let restores_it =
            |scope: &&mut Scope| local || scope.kind == ScopeKind::Subshell || scope.saved.contains_key(name);
        if let Some(scope) = self.scopes.iter_mut().rev().find(restores_it) {
            scope.saved.entry(name.to_owned()).or_insert(old);
        }
    }

    pub fn enter(&mut self, kind: ScopeKind) {
        self.scopes.push(Scope { kind, saved: HashMap::new() });
    }

    /// Ends the innermost scope, and restores what it saved.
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
