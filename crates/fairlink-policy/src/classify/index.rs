//! A hash table from prefixes to values, searched by a packet's headers.
//!
//! Each of the packet's fields is looked up once for each prefix length that is in use. That is a few
//! lengths, and so a few cache misses, where a trie takes one for each level. A mark is looked up once
//! for each mask in use, and a field that no prefix is of costs nothing.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::headers::Headers;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::RuleSet;

/// Values under prefixes. One prefix may have many.
pub(super) struct PrefixIndex<T> {
    /// Sorted by prefix, so that the values of one prefix lie together.
    items: Vec<(Prefix, T)>,
    /// The position in `items` of each prefix's first value. A hash table may be half empty, so it
    /// holds these small numbers and not the items.
    starts: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// One for each key space that is in use.
    lookups: Box<[Lookup]>,
}

/// How a packet is looked up in one key space.
enum Lookup {
    /// By its value of a field, cut to each of these lengths.
    Lengths { field: Field, key_space: u8, lengths: Box<[u8]> },
    /// By its mark, under each of these masks.
    Masks(Box<[u32]>),
    /// By each named cgroup that holds its sender.
    Cgroups,
}

impl Lookup {
    /// The lookup that finds these items, which are all of one key space. There must be at least one.
    fn of<T>(items: &[(Prefix, T)]) -> Self {
        let (first, _) = items[0];
        let prefixes = items.iter().map(|&(prefix, _)| prefix);
        match first.field() {
            Field::Mark => Self::Masks(distinct(prefixes.map(Prefix::mark_mask))),
            Field::Cgroup => Self::Cgroups,
            field => {
                let lengths = distinct(prefixes.map(|prefix| prefix.length));
                Self::Lengths { field, key_space: first.key_space, lengths }
            }
        }
    }
}

fn distinct<T: Ord>(values: impl Iterator<Item = T>) -> Box<[T]> {
    let mut values: Vec<T> = values.collect();
    values.sort_unstable();
    values.dedup();
    values.into_boxed_slice()
}

impl<T> PrefixIndex<T> {
    pub fn new(mut items: Vec<(Prefix, T)>) -> Self {
        items.sort_unstable_by_key(|&(prefix, _)| prefix);
        items.shrink_to_fit();
        let key_spaces = items.chunk_by(|(one, _), (next, _)| one.key_space == next.key_space);
        let lookups = key_spaces.map(Lookup::of).collect();

        let hasher = DefaultHashBuilder::default();
        let hash = |&start: &u32| hasher.hash_one(items[start as usize].0);
        let mut starts = HashTable::new();
        let mut previous = None;
        for (position, &(prefix, _)) in (0..).zip(&items) {
            if previous != Some(prefix) {
                previous = Some(prefix);
                starts.insert_unique(hash(&position), position, hash);
            }
        }
        Self { items, starts, hasher, lookups }
    }

    /// Visits the values of every prefix that covers one of the packet's fields. The prefixes are from `rules`.
    pub fn visit_covering(&self, rules: &RuleSet, headers: &Headers, mut visit: impl FnMut(&T)) {
        for lookup in &self.lookups {
            match lookup {
                Lookup::Lengths { field, key_space, lengths } => {
                    let Some(value) = field.of(headers) else { continue };
                    // An address is in the key space of only one IP version.
                    if value.key_space != *key_space {
                        continue;
                    }
                    for &length in lengths {
                        self.visit_under(value.cut_to(length), &mut visit);
                    }
                }
                Lookup::Masks(masks) => {
                    let Some(mark) = headers.mark else { continue };
                    for &mask in masks {
                        self.visit_under(Prefix::mark(mark, mask), &mut visit);
                    }
                }
                Lookup::Cgroups => {
                    for cgroup in rules.cgroups_of(headers) {
                        self.visit_under(cgroup, &mut visit);
                    }
                }
            }
        }
    }

    /// Visits the values of just this prefix.
    #[inline]
    fn visit_under(&self, wanted: Prefix, visit: &mut impl FnMut(&T)) {
        let is_wanted = |&start: &u32| self.items[start as usize].0 == wanted;
        let Some(&start) = self.starts.find(self.hasher.hash_one(wanted), is_wanted) else { return };
        for (prefix, item) in &self.items[start as usize..] {
            if *prefix != wanted {
                break;
            }
            visit(item);
        }
    }
}
