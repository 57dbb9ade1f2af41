//! A hash table from prefixes to values, searched by a packet's headers.
//!
//! Each of the packet's fields is looked up once for each prefix length that is in use. That is a few
//! lengths, and so a few cache misses, where a trie takes one for each level.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::headers::Headers;
use crate::model::prefix::{Field, KEY_SPACES, Prefix};

/// Values under prefixes. One prefix may have many.
pub(super) struct PrefixIndex<T> {
    /// Sorted by prefix, so that the values of one prefix lie together.
    items: Vec<(Prefix, T)>,
    /// The position in `items` of each prefix's first value. A hash table may be half empty, so it
    /// holds these small numbers and not the items.
    starts: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// The prefix lengths that are in use in each key space.
    lengths: [Vec<u8>; KEY_SPACES],
}

impl<T> PrefixIndex<T> {
    pub fn new(mut items: Vec<(Prefix, T)>) -> Self {
        items.sort_unstable_by_key(|&(prefix, _)| prefix);
        items.shrink_to_fit();
        let hasher = DefaultHashBuilder::default();
        let hash = |&start: &u32| hasher.hash_one(items[start as usize].0);
        let mut starts = HashTable::new();
        let mut lengths: [Vec<u8>; KEY_SPACES] = Default::default();
        let mut previous = None;
        for (position, &(prefix, _)) in (0..).zip(&items) {
            if previous == Some(prefix) {
                continue;
            }
            previous = Some(prefix);
            starts.insert_unique(hash(&position), position, hash);
            let in_use = &mut lengths[usize::from(prefix.key_space)];
            if !in_use.contains(&prefix.length) {
                in_use.push(prefix.length);
            }
        }
        Self { items, starts, hasher, lengths }
    }

    /// Visits the values of every prefix that covers one of the packet's fields.
    pub fn visit_covering(&self, headers: &Headers, mut visit: impl FnMut(&T)) {
        for value in Field::ALL.iter().filter_map(|field| field.of(headers)) {
            for &length in &self.lengths[usize::from(value.key_space)] {
                let wanted = value.cut_to(length);
                let is_wanted = |&start: &u32| self.items[start as usize].0 == wanted;
                let Some(&start) = self.starts.find(self.hasher.hash_one(wanted), is_wanted) else {
                    continue;
                };
                for (prefix, item) in &self.items[start as usize..] {
                    if *prefix != wanted {
                        break;
                    }
                    visit(item);
                }
            }
        }
    }
}
