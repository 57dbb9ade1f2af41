//! From when some waiting packet could go without passing any cap above it.
//!
//! That matters only while the link idles with packets waiting. So a change just marks its leaf,
//! and the answer is brought up to date when it is asked for.

use std::collections::BTreeSet;

use fairlink_policy::Policy;

pub(super) struct Readiness {
    /// For each class that has packets: from when one of them could go.
    from: Vec<Option<u64>>,
    /// The same, in order, for each class's children; the link's are last.
    children: Vec<BTreeSet<(u64, usize)>>,
    marked: Vec<bool>,
    changed: Vec<usize>,
}

impl Readiness {
    pub fn new(classes: usize) -> Self {
        Self {
            from: vec![None; classes],
            children: vec![BTreeSet::new(); classes + 1],
            marked: vec![false; classes],
            changed: Vec::new(),
        }
    }

    /// The leaf has gained its first packet, or lost or sent one.
    #[inline]
    pub fn mark(&mut self, leaf: usize) {
        if !std::mem::replace(&mut self.marked[leaf], true) {
            self.changed.push(leaf);
        }
    }

    /// `clear_from` says from when a class has sent no more than its cap allows.
    pub fn earliest(
        &mut self,
        policy: &Policy,
        has_packets: impl Fn(usize) -> bool,
        clear_from: impl Fn(usize) -> u64,
    ) -> Option<u64> {
        let link = self.from.len();
        for leaf in self.changed.drain(..) {
            self.marked[leaf] = false;
            let mut below = has_packets(leaf).then_some(0);
            for class in policy.path(leaf) {
                let siblings = &mut self.children[policy.classes[class].parent.unwrap_or(link)];
                let new = below.map(|time: u64| time.max(clear_from(class)));
                let old = std::mem::replace(&mut self.from[class], new);
                if old != new {
                    old.inspect(|&time| _ = siblings.remove(&(time, class)));
                    siblings.extend(new.map(|time| (time, class)));
                }
                below = siblings.first().map(|&(time, _)| time);
            }
        }
        self.children[link].first().map(|&(time, _)| time)
    }
}
