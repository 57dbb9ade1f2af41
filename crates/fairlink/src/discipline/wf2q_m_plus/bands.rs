//! The table of all [`Band`]s, and each parent's list of them.
//!
//! A parent has one band for its children's [floor nodes](super::floors), if there are any, and one for
//! each priority that its children use. They form a linked list in order of *rank*, and the first band with
//! a ready member is served. In a plain tree each list has one band.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::band::Band;
use super::node::Node;
use crate::Priority;
use crate::collections::prefetch::prefetch;
use crate::collections::table::{NONE, put};

/// The index of the link's band of the normal priority. It is never freed, so a plain tree can start there.
pub(super) const ROOT_BAND: u32 = 0;

/// The rank of a band of floor nodes, which comes before every priority.
pub(super) const FLOOR_RANK: u8 = 0;

/// The rank of the band for a priority.
pub(super) const fn rank(priority: Priority) -> u8 {
    1 + priority.get()
}

pub(super) struct Bands {
    table: Vec<Band>,
    /// The indices of the bands that are in no list, for reuse.
    free: Vec<u32>,
    first_of_link: u32,
}

/// Where a rank belongs in a parent's list.
struct Position {
    /// The last band of a lower rank.
    previous: Option<u32>,
    /// The first band of that rank or a greater one, or [`NONE`].
    band: u32,
}

impl Bands {
    pub fn new() -> Self {
        let root = Band::new(ROOT_BAND, NONE, rank(Priority::NORMAL), NONE);
        Self { table: vec![root], free: Vec::new(), first_of_link: ROOT_BAND }
    }

    /// The first band in the link's list.
    #[inline]
    pub fn first_of_link(&self) -> u32 {
        self.first_of_link
    }

    #[inline]
    pub fn prefetch(&self, band: u32) {
        prefetch(&self.table, band as usize);
    }

    /// The bands of a list from `first` on, each with its index.
    #[inline]
    pub fn list(&self, first: u32) -> impl Iterator<Item = (u32, &Band)> {
        let mut next = first;
        core::iter::from_fn(move || {
            let index = next;
            let band = self.table.get(index as usize)?;
            next = band.next;
            Some((index, band))
        })
    }

    /// The first band with a ready member, in the list that begins with `first`.
    #[inline]
    pub fn first_ready(&self, first: u32) -> Option<u32> {
        self.list(first).find(|(_, band)| band.ready > 0).map(|(index, _)| index)
    }

    /// Whether a class could send but for its own cap: a leaf has an item, or an inner class a ready child.
    #[inline(always)]
    pub fn has_work(&self, node: &Node) -> bool {
        if node.is_inner() { self.first_ready(node.first_band()).is_some() } else { node.backlogged }
    }

    /// The depth of a band's members, which is 1 under the link.
    pub fn depth(&self, nodes: &[Node], mut band: u32) -> u32 {
        let mut depth = 1;
        while let Some(parent) = nodes.get(self[band].parent as usize) {
            band = parent.band;
            depth += 1;
        }
        depth
    }

    /// Counts a new member of this `weight` in the band of `parent` that has `rank`, and returns that band.
    ///
    /// The band is made if need be, which turns a leaf into an inner class. `parent` is [`NONE`] for the link.
    pub fn join(&mut self, nodes: &mut [Node], parent: u32, rank: u8, weight: u64) -> u32 {
        let position = self.find(nodes, parent, rank);
        let mut index = position.band;
        if index == NONE || self[index].rank != rank {
            index = self.free.pop().unwrap_or(self.table.len() as u32);
            put(&mut self.table, index, Band::new(index, parent, rank, position.band));
            self.set_successor(nodes, parent, position.previous, index);
        }
        self[index].members += 1;
        self[index].change_total_weight(0, weight);
        index
    }

    /// Counts a member of this `weight` out of a band, and frees it if that was the last. A parent that is left with no
    /// band becomes a leaf.
    pub fn leave(&mut self, nodes: &mut [Node], band: u32, weight: u64) {
        self[band].members -= 1;
        self[band].change_total_weight(weight, 0);
        let Band { parent, rank, next, members, .. } = self[band];
        if members == 0 && band != ROOT_BAND {
            let position = self.find(nodes, parent, rank);
            self.set_successor(nodes, parent, position.previous, next);
            self.free.push(band);
        }
    }

    fn find(&self, nodes: &[Node], parent: u32, rank: u8) -> Position {
        let first = match nodes.get(parent as usize) {
            None => self.first_of_link,
            Some(node) if node.is_inner() => node.first_band(),
            Some(_) => NONE,
        };
        let mut position = Position { previous: None, band: first };
        while position.band != NONE && self[position.band].rank < rank {
            position = Position { previous: Some(position.band), band: self[position.band].next };
        }
        position
    }

    /// Makes `band` follow `previous` in the list of `parent`, or begin it if there is no `previous`.
    fn set_successor(&mut self, nodes: &mut [Node], parent: u32, previous: Option<u32>, band: u32) {
        if let Some(previous) = previous {
            self[previous].next = band;
        } else if let Some(node) = nodes.get_mut(parent as usize) {
            node.set_first_band(band);
        } else {
            self.first_of_link = band;
        }
    }

    /// How many bands there are, counting those that have no members and wait for reuse.
    pub fn len(&self) -> usize {
        self.table.len()
    }
}

impl Index<u32> for Bands {
    type Output = Band;

    #[inline(always)]
    fn index(&self, band: u32) -> &Band {
        &self.table[band as usize]
    }
}

impl IndexMut<u32> for Bands {
    #[inline(always)]
    fn index_mut(&mut self, band: u32) -> &mut Band {
        &mut self.table[band as usize]
    }
}
