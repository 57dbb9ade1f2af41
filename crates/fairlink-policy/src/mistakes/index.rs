//! Finds the items that are filed under a prefix or any shorter one.
//!
//! The classifier's index answers only for whole values, and cannot stop early in a crowd.

use crate::model::prefix::Prefix;

/// Where an item is filed: its scope, and one of its prefixes unless it has no conditions.
pub(super) type Key = (u32, Option<Prefix>);

/// The items with one key.
struct Bucket {
    key: Key,
    /// Where its items begin. They end where the next bucket's begin.
    start: u32,
    /// The bucket of the longest prefix in its scope that covers its own.
    outer: Option<u32>,
}

pub(super) struct NestedIndex {
    /// In the order of their keys.
    buckets: Vec<Bucket>,
    items: Vec<u32>,
}

fn covers((scope, prefix): Key, (inner_scope, inner): Key) -> bool {
    scope == inner_scope && prefix.zip(inner).map_or(prefix == inner, |(prefix, inner)| prefix.covers(inner))
}

impl NestedIndex {
    pub fn new(mut filed: Vec<(Key, u32)>) -> Self {
        filed.sort_unstable();
        let mut index = Self { buckets: Vec::new(), items: filed.iter().map(|&(_, item)| item).collect() };
        index.buckets.reserve_exact(filed.chunk_by(|one, next| one.0 == next.0).count());
        for (start, &(key, _)) in filed.iter().enumerate() {
            if index.buckets.last().is_none_or(|last| last.key != key) {
                let outer = index.covering_before(index.buckets.len(), key).next();
                index.buckets.push(Bucket { key, start: start as u32, outer: outer.map(|at| at as u32) });
            }
        }
        index
    }

    /// The items of each key that covers this one, from the longest prefix on. Each list is in ascending order.
    pub fn covering(&self, key: Key) -> impl Iterator<Item = &[u32]> {
        let end = self.buckets.partition_point(|bucket| bucket.key <= key);
        self.covering_before(end, key).map(|at| {
            let end = self.buckets.get(at + 1).map_or(self.items.len(), |next| next.start as usize);
            &self.items[self.buckets[at].start as usize..end]
        })
    }

    /// A prefix that covers the key covers all that sort between the two, and so the last of those.
    fn covering_before(&self, end: usize, key: Key) -> impl Iterator<Item = usize> {
        let outwards =
            std::iter::successors(end.checked_sub(1), |&at| Some(self.buckets[at].outer? as usize));
        outwards.skip_while(move |&at| !covers(self.buckets[at].key, key))
    }
}
