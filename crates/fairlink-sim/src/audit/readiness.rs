//! From when some waiting packet could go without passing any cap above it.
//!
//! That matters only while the link idles with packets waiting. So a change just marks its leaf,
//! and the answer is brought up to date when it is asked for. Classes are ledgers here.

use std::collections::BTreeSet;

use super::ledger::Ledger;

#[derive(Clone, Default)]
struct Entry {
    /// If it has packets: from when one of them could go.
    from: Option<u64>,
    /// Those times of its children, in order.
    children: BTreeSet<(u64, usize)>,
}

#[derive(Default)]
pub(super) struct Readiness {
    entries: Vec<Entry>,
    link: Entry,
    marked: Vec<bool>,
    changed: Vec<usize>,
}

impl Readiness {
    /// The leaf has gained its first packet, or lost or sent one.
    #[inline(always)]
    pub fn mark(&mut self, leaf: usize) {
        if self.marked.get(leaf) != Some(&true) {
            self.mark_anew(leaf);
        }
    }

    #[inline(never)]
    fn mark_anew(&mut self, leaf: usize) {
        self.marked.resize(self.marked.len().max(leaf + 1), false);
        self.marked[leaf] = true;
        self.changed.push(leaf);
    }

    /// `clear_from` says from when a class has sent no more than its cap allows.
    pub fn earliest(&mut self, ledgers: &[Ledger], clear_from: impl Fn(usize) -> u64) -> Option<u64> {
        self.entries.resize(ledgers.len(), Entry::default());
        while let Some(leaf) = self.changed.pop() {
            self.marked[leaf] = false;
            let (mut below, mut next) = ((ledgers[leaf].waiting > 0).then_some(0), Some(leaf));
            while let Some(class) = next {
                next = ledgers[class].parent;
                let new = below.map(|time: u64| time.max(clear_from(class)));
                let old = std::mem::replace(&mut self.entries[class].from, new);
                if old != new {
                    old.inspect(|&time| _ = self.children(next).remove(&(time, class)));
                    self.children(next).extend(new.map(|time| (time, class)));
                }
                below = self.children(next).first().map(|&(time, _)| time);
            }
        }
        self.link.children.first().map(|&(time, _)| time)
    }

    fn children(&mut self, parent: Option<usize>) -> &mut BTreeSet<(u64, usize)> {
        &mut parent.map_or(&mut self.link, |parent| &mut self.entries[parent]).children
    }
}
