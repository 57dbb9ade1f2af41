//! The match keys that test what the kernel knows of a packet, beside its bytes.
//!
//! The interfaces and cgroups that rules name are numbered, so that no text is compared for a packet.

use super::names::NameIndex;
use super::prefix::Field;

/// A match key whose value is not in a packet's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetadataKey {
    /// The firewall mark.
    Mark,
    /// The interface that the packet came in by.
    InDev,
    /// The cgroup of its local sender.
    Cgroup,
}

impl MetadataKey {
    /// Every such key.
    pub const ALL: [Self; 3] = [Self::Mark, Self::InDev, Self::Cgroup];

    /// The key as a policy spells it.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Mark => Field::Mark.key(),
            Self::InDev => Field::InDev.key(),
            Self::Cgroup => Field::Cgroup.key(),
        }
    }
}

/// An interface or a cgroup that a policy's rules name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NamedValue<'a> {
    /// The interface's name, or the cgroup's path from the root with no slash at either end.
    pub name: &'a str,
    /// The first line that names it.
    pub line: u64,
}

/// Names, numbered from 0 in the order in which they first appear.
#[derive(Debug, Default)]
pub(crate) struct NumberedNames {
    index: NameIndex,
    first_lines: Vec<u64>,
}

impl NumberedNames {
    /// The number of a name, which is added if it is new.
    pub fn intern(&mut self, name: &str, line: u64) -> u32 {
        if let Some(number) = self.number(name) {
            return number;
        }
        self.index.push(name);
        self.first_lines.push(line);
        self.first_lines.len() as u32 - 1
    }

    /// The number of a name, if it has been added.
    pub fn number(&self, name: &str) -> Option<u32> {
        self.index.get(name).map(|&number| number as u32)
    }

    /// The name that was given this number.
    pub fn name(&self, number: u32) -> &str {
        self.index.name(number as usize)
    }

    pub fn iter(&self) -> impl Iterator<Item = NamedValue<'_>> {
        let lines = self.first_lines.iter().enumerate();
        lines.map(|(number, &line)| NamedValue { name: self.index.name(number), line })
    }
}

/// The marks, interfaces and cgroups in a policy's rules.
#[derive(Debug, Default)]
pub(crate) struct MetadataUse {
    pub first_mark_line: Option<u64>,
    pub interfaces: NumberedNames,
    pub cgroups: NumberedNames,
    /// For each named cgroup, the nearest named one above it.
    cgroup_parents: Vec<Option<u32>>,
}

impl MetadataUse {
    /// Works out which cgroups hold which. It must follow the last rule, since a rule may name a cgroup
    /// before another names its parent.
    pub fn link_cgroups(&mut self) {
        let parent_of = |cgroup: NamedValue<'_>| {
            let (above, _) = cgroup.name.rsplit_once('/')?;
            self.deepest_cgroup(above)
        };
        self.cgroup_parents = self.cgroups.iter().map(parent_of).collect();
    }

    /// The deepest named cgroup that is at `path` or above it.
    pub fn deepest_cgroup(&self, mut path: &str) -> Option<u32> {
        loop {
            if let Some(number) = self.cgroups.number(path) {
                return Some(number);
            }
            (path, _) = path.rsplit_once('/')?;
        }
    }

    /// A named cgroup and the named ones above it, upwards.
    pub fn cgroup_and_ancestors(&self, cgroup: Option<u32>) -> impl Iterator<Item = u32> {
        std::iter::successors(cgroup, |&number| *self.cgroup_parents.get(number as usize)?)
    }
}
