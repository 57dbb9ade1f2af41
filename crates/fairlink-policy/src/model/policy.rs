//! A policy that has been read and checked.

use std::collections::HashMap;

use fairlink_text::{Diagnostic, Problem, quoted};

use super::class::{Class, path};
use super::link::LinkSettings;
use super::source::Source;

/// The leaf that takes the packets that match nothing.
pub const DEFAULT: &str = "default";

/// A link, a tree of classes, and traffic to simulate.
#[derive(Clone, Debug)]
pub struct Policy {
    /// Its name in diagnostics.
    pub file: String,
    /// The link.
    pub link: LinkSettings,
    /// In the order of the file, in which a child may come before its parent.
    pub classes: Vec<Class>,
    /// In the order of the file.
    pub sources: Vec<Source>,
    /// What was read but will have no effect.
    pub warnings: Vec<Diagnostic>,
    pub(crate) by_name: HashMap<String, usize>,
}

impl Policy {
    /// The leaf with this name.
    ///
    /// # Errors
    /// If there is no such class, or it has children.
    pub fn leaf_named(&self, name: &str) -> Result<usize, Problem> {
        let leaves = self.classes.iter().filter(|class| class.is_leaf()).map(|class| class.name.as_str());
        let class = *self.by_name.get(name).ok_or_else(|| Problem::unknown("class", name, leaves))?;
        match self.classes[class].children.first() {
            None => Ok(class),
            Some(&child) => Err(Problem::new(
                format!("class {} has children, so it queues nothing itself", quoted(name)),
                format!("name a leaf below it; its first child is {}", quoted(&self.classes[child].name)),
            )),
        }
    }

    /// Whether there is a class named `default`.
    pub fn has_default(&self) -> bool {
        self.by_name.contains_key(DEFAULT)
    }

    /// The `default` leaf. If none was declared it is added, with a hundredth of its siblings' weight.
    pub fn ensure_default(&mut self) -> usize {
        *self.by_name.entry(DEFAULT.to_owned()).or_insert_with(|| {
            let siblings = self.classes.iter().filter(|class| class.parent.is_none());
            let weight = siblings.map(|class| class.weight).sum::<f64>() / 100.0;
            self.classes.push(Class { weight, ..Class::plain(DEFAULT.to_owned(), &self.link) });
            self.classes.len() - 1
        })
    }

    /// The class and its ancestors, upwards.
    pub fn path(&self, class: usize) -> impl Iterator<Item = usize> {
        path(&self.classes, class)
    }

    /// The classes directly under the link.
    pub fn top(&self) -> Vec<usize> {
        (0..self.classes.len()).filter(|&class| self.classes[class].parent.is_none()).collect()
    }

    /// Every class and its depth, each followed by its descendants.
    pub fn outline(&self) -> Vec<(usize, usize)> {
        let mut outline = Vec::with_capacity(self.classes.len());
        let mut pending: Vec<_> = self.top().into_iter().rev().map(|class| (class, 1)).collect();
        while let Some((class, depth)) = pending.pop() {
            outline.push((class, depth));
            pending.extend(self.classes[class].children.iter().rev().map(|&child| (child, depth + 1)));
        }
        outline
    }
}
