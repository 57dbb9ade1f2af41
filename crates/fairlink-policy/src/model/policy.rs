//! A policy that has been read and checked.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use fairlink_text::{Diagnostic, Problem, quoted};

use super::class::{Class, path};
use super::link::LinkSettings;
use super::metadata::{MetadataKey, NamedValue};
use super::names::NameIndex;
use super::prefix::Field;
use super::rule::RuleSet;
use super::source::Source;
use super::stream::Stream;

/// The name of the leaf that takes the packets that match nothing.
pub const DEFAULT: &str = "default";

/// The weights of the declared classes that are directly under the link, together.
pub(crate) fn top_weight(classes: &[Class]) -> f64 {
    let declared = classes.iter().filter(|class| class.parent.is_none() && class.line.is_some());
    declared.map(|class| class.weight).sum()
}

/// The weight of a `default` class that was not declared, given the [`top_weight`].
pub(crate) fn implied_default_weight(top_weight: f64) -> f64 {
    top_weight / 100.0
}

/// A link, a tree of classes, and traffic to simulate.
#[derive(Clone, Debug)]
pub struct Policy {
    /// The file's name in diagnostics.
    pub file: String,
    /// The link.
    pub link: LinkSettings,
    /// The classes in the order of the file, in which a child may come before its parent.
    pub classes: Vec<Class>,
    /// The modelled traffic, in the order of the file.
    pub sources: Vec<Source>,
    /// Warnings about settings that will have no effect.
    pub warnings: Vec<Diagnostic>,
    /// Each class's index in `classes`.
    pub(crate) by_name: NameIndex,
    /// The `label` of each class that has one, by its index. Many policies have none.
    pub(crate) labels: BTreeMap<usize, Box<str>>,
    /// The rules of all classes. A classifier shares them, so that they are in memory once.
    pub(crate) rules: Arc<RuleSet>,
}

impl Policy {
    /// The class with this name, if there is one.
    pub fn find(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    /// A class's `label`.
    pub fn label(&self, class: usize) -> Option<&str> {
        self.labels.get(&class).map(AsRef::as_ref)
    }

    /// The classes that have this `label`.
    pub fn labelled(&self, label: &str) -> impl Iterator<Item = usize> {
        self.labels.iter().filter(move |(_, own)| ***own == *label).map(|(&class, _)| class)
    }

    /// The leaf with this name.
    ///
    /// # Errors
    /// If there is no such class, or it has children.
    pub fn leaf_named(&self, name: &str) -> Result<usize, Problem> {
        let Some(&class) = self.by_name.get(name) else {
            let leaves = self.classes.iter().filter(|class| class.is_leaf());
            return Err(Problem::unknown("class", name, leaves.map(|class| class.name.as_str())));
        };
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
        self.by_name.get(DEFAULT).is_some()
    }

    /// The `default` leaf. If none was declared it is added, with a hundredth of its siblings' weight.
    pub fn ensure_default(&mut self) -> usize {
        if let Some(&declared) = self.by_name.get(DEFAULT) {
            return declared;
        }
        let weight = implied_default_weight(top_weight(&self.classes));
        // A plain push could double the capacity of a vector that is half of a large policy.
        self.classes.reserve_exact(1);
        self.classes.push(Class::undeclared(DEFAULT, weight, &self.link));
        self.by_name.push(DEFAULT);
        self.by_name.shrink_to_fit();
        self.classes.len() - 1
    }

    /// A class and its ancestors, upwards.
    pub fn path(&self, class: usize) -> impl Iterator<Item = usize> {
        path(&self.classes, class)
    }

    /// The nearest of a class and its ancestors that is suspended, if any is.
    pub fn suspended_by(&self, class: usize) -> Option<usize> {
        self.path(class).find(|&above| self.classes[above].suspended)
    }

    /// Whether any class has a `match` entry.
    pub fn has_rules(&self) -> bool {
        self.rules.next_index() > 0
    }

    /// Whether the hosts that the policy is about are its packets' sources, or else their destinations.
    /// In a file for one direction, that goes by which of the two more of its rules and classes per host look at.
    pub fn hosts_are_sources(&self) -> bool {
        if let Some(stream) = self.link.stream {
            return stream == Stream::Up;
        }
        let rules_on =
            |field| (0..self.rules.next_index()).filter(|&index| self.rules.get(index).tests(field)).count();
        let per_host = || self.classes.iter().filter_map(|class| class.per_host.as_ref());
        let by_source = per_host().filter(|per_host| per_host.by_source).count();
        rules_on(Field::Src) + by_source > rules_on(Field::Dst) + per_host().count() - by_source
    }

    /// The classes directly under the link.
    pub fn top(&self) -> Vec<usize> {
        (0..self.classes.len()).filter(|&class| self.classes[class].parent.is_none()).collect()
    }

    /// Every class and its depth, in preorder: each is followed by its descendants. The top is at depth 1.
    pub fn outline(&self) -> Vec<(usize, usize)> {
        let mut outline = Vec::with_capacity(self.classes.len());
        let mut pending: Vec<_> = self.top().into_iter().rev().map(|class| (class, 1)).collect();
        while let Some((class, depth)) = pending.pop() {
            outline.push((class, depth));
            pending.extend(self.classes[class].children.iter().rev().map(|&child| (child, depth + 1)));
        }
        outline
    }

    /// The value of `Headers::in_dev` for a packet that came in by this interface, or `None` if no rule
    /// names it. The number means nothing to another policy.
    pub fn interface_number(&self, name: &str) -> Option<u32> {
        self.rules.metadata.interfaces.number(name)
    }

    /// The value of `Headers::cgroup` for a sender in this cgroup: the number of the deepest named cgroup
    /// that holds it, or `None` if none does. The number means nothing to another policy.
    ///
    /// `path` is from the root of the cgroups, with no leading slash.
    pub fn cgroup_number(&self, path: &str) -> Option<u32> {
        self.rules.metadata.deepest_cgroup(path)
    }

    /// The interfaces that `in_dev` keys name, in the order of their numbers, from 0.
    pub fn named_interfaces(&self) -> impl Iterator<Item = NamedValue<'_>> {
        self.rules.metadata.interfaces.iter()
    }

    /// The cgroups that `cgroup` keys name, in the order of their numbers, from 0.
    pub fn named_cgroups(&self) -> impl Iterator<Item = NamedValue<'_>> {
        self.rules.metadata.cgroups.iter()
    }

    /// The networks that `src` keys name, or else `dst` keys: each one's address, length and line.
    pub fn named_networks(&self, of_source: bool) -> impl Iterator<Item = (IpAddr, u8, u64)> {
        let field = if of_source { Field::Src } else { Field::Dst };
        (0..self.rules.next_index()).map(|index| self.rules.get(index)).flat_map(move |rule| {
            let prefixes = rule.condition(field).iter();
            prefixes.map(move |prefix| (prefix.first_address(), prefix.length, rule.line.into()))
        })
    }

    /// The first line on which a rule has a value for this key, if any does.
    pub fn line_using(&self, key: MetadataKey) -> Option<u64> {
        match key {
            MetadataKey::Mark => self.rules.metadata.first_mark_line,
            MetadataKey::InDev => self.named_interfaces().next().map(|first| first.line),
            MetadataKey::Cgroup => self.named_cgroups().next().map(|first| first.line),
        }
    }

    /// The line of the first rule that has a condition with this key, such as `dst_port`.
    pub fn line_testing(&self, key: &str) -> Option<u64> {
        let field = Field::ALL.into_iter().find(|field| field.key() == key)?;
        let mut rules = (0..self.rules.next_index()).map(|index| self.rules.get(index));
        rules.find(|rule| rule.tests(field)).map(|rule| rule.line.into())
    }
}
