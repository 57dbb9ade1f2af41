//! Finds the earliest time at which some waiting packet could go without passing any cap above it.
//!
//! That matters only while the link idles with packets waiting. So a change just marks its leaf,
//! and the answer is brought up to date when it is asked for. Classes and hosts are named by the
//! indices of their [`ClassState`]s.

use std::collections::BTreeSet;

use super::state::ClassState;

#[derive(Clone, Default)]
struct Entry {
    /// If it has packets: from when one of them could go.
    from: Option<u64>,
    /// The `from` of each child that has packets, with the child, earliest first.
    children: BTreeSet<(u64, usize)>,
}

#[derive(Default)]
pub(super) struct Readiness {
    entries: Vec<Entry>,
    link: Entry,
    /// By leaf, whether it is among the `changed`.
    marked: Vec<bool>,
    changed: Vec<usize>,
}

impl Readiness {
    /// Notes that a leaf has gained its first packet, or lost or sent one.
    #[inline(always)]
    pub fn mark(&mut self, leaf: usize) {
        if self.marked.get(leaf) != Some(&true) {
            self.mark_first_time(leaf);
        }
    }

    #[inline(never)]
    fn mark_first_time(&mut self, leaf: usize) {
        self.marked.resize(self.marked.len().max(leaf + 1), false);
        self.marked[leaf] = true;
        self.changed.push(leaf);
    }

    /// The earliest that a waiting packet could go, if any waits. `clear_from` says from when
    /// a class has sent no more than its cap allows.
    pub fn earliest(&mut self, states: &[ClassState], clear_from: impl Fn(usize) -> u64) -> Option<u64> {
        self.entries.resize(states.len(), Entry::default());
        while let Some(leaf) = self.changed.pop() {
            self.marked[leaf] = false;
            let mut below = (states[leaf].waiting > 0).then_some(0);
            let mut next = Some(leaf);
            while let Some(class) = next {
                next = states[class].parent;
                let new = below.map(|time: u64| time.max(clear_from(class)));
                let old = std::mem::replace(&mut self.entries[class].from, new);
                if old != new {
                    if let Some(time) = old {
                        self.children(next).remove(&(time, class));
                    }
                    if let Some(time) = new {
                        self.children(next).insert((time, class));
                    }
                }
                below = self.children(next).first().map(|&(time, _)| time);
            }
        }
        self.link.children.first().map(|&(time, _)| time)
    }

    fn children(&mut self, parent: Option<usize>) -> &mut BTreeSet<(u64, usize)> {
        match parent {
            Some(parent) => &mut self.entries[parent].children,
            None => &mut self.link.children,
        }
    }
}
