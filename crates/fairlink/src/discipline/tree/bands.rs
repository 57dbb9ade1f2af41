//! The table of all [`Band`]s, and each parent's list of them.
//!
//! A parent has one band for its children's [floor nodes](super::floors), if there are any, and one for
//! each priority that its children use. They form a linked list in order of *rank*, and the first band with
//! a ready member is served. In a plain tree each list has one band.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::node::Node;
use super::rules::{MaxItem, Order, Rules};
use crate::Priority;
use crate::collections::prefetch::prefetch;
use crate::collections::table::{NONE, put};

/// The index of the link's band of the normal priority. It is never freed, so a plain tree can start there.
pub(crate) const ROOT_BAND: u32 = 0;

/// The rank of a band of floor nodes, which comes before every priority.
pub(crate) const FLOOR_RANK: u8 = 0;

/// The rank of the band for a priority.
pub(crate) const fn rank(priority: Priority) -> u8 {
    1 + priority.get()
}

/// The children of one parent that have one priority, or the floor nodes of its children.
///
/// Its fields are in the order of their use, so that an item touches few cache lines.
#[repr(C)]
pub(crate) struct Band<R: Rules> {
    _alignment: [R::Alignment; 0],
    /// The class whose children these are, or [`NONE`] for the link.
    pub parent: u32,
    /// The parent's next band, which has a greater rank, or [`NONE`].
    next: u32,
    /// Among one parent's bands, the lowest rank is served first.
    pub rank: u8,
    /// How many members it has, in any state.
    pub members: u32,
    /// How many members are backlogged. Floor nodes are not counted.
    pub backlogged: u32,
    pub order: R::Order,
}

impl<R: Rules> Band<R> {
    fn new(index: u32, parent: u32, rank: u8, next: u32, max_item: MaxItem) -> Self {
        Self {
            _alignment: [],
            order: R::Order::new(index, max_item),
            parent,
            next,
            rank,
            members: 0,
            backlogged: 0,
        }
    }
}

pub(crate) struct Bands<R: Rules> {
    table: Vec<Band<R>>,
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

impl<R: Rules> Bands<R> {
    pub fn new(max_item: MaxItem) -> Self {
        let root = Band::new(ROOT_BAND, NONE, rank(Priority::NORMAL), NONE, max_item);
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
    pub fn list(&self, first: u32) -> impl Iterator<Item = (u32, &Band<R>)> {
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
        self.list(first).find(|(_, band)| band.order.ready() > 0).map(|(index, _)| index)
    }

    /// Whether a class could send but for its own cap: a leaf has an item, or an inner class a ready child.
    #[inline(always)]
    pub fn has_work(&self, node: &Node<R>) -> bool {
        if node.is_inner() { self.first_ready(node.first_band()).is_some() } else { node.backlogged }
    }

    /// The depth of a band's members, which is 1 under the link.
    pub fn depth(&self, nodes: &[Node<R>], mut band: u32) -> u32 {
        let mut depth = 1;
        while let Some(parent) = nodes.get(self[band].parent as usize) {
            band = parent.band;
            depth += 1;
        }
        depth
    }

    /// The band of `parent` that has `rank`, if there is one. `parent` is [`NONE`] for the link.
    pub fn of_rank(&self, nodes: &[Node<R>], parent: u32, rank: u8) -> Option<u32> {
        let index = self.find(nodes, parent, rank).band;
        (index != NONE && self[index].rank == rank).then_some(index)
    }

    /// Counts a new member in the band of `parent` that has `rank`, and returns that band.
    ///
    /// The band is made if need be, which turns a leaf into an inner class. `parent` is [`NONE`] for the link.
    pub fn join(&mut self, nodes: &mut [Node<R>], parent: u32, rank: u8, max_item: MaxItem) -> u32 {
        let index = self.of_rank(nodes, parent, rank).unwrap_or_else(|| {
            let position = self.find(nodes, parent, rank);
            let index = self.free.pop().unwrap_or(self.table.len() as u32);
            put(&mut self.table, index, Band::new(index, parent, rank, position.band, max_item));
            self.set_successor(nodes, parent, position.previous, index);
            index
        });
        self[index].members += 1;
        index
    }

    /// Counts a member out of a band, and frees it if that was the last. A parent that is left with no
    /// band becomes a leaf.
    pub fn leave(&mut self, nodes: &mut [Node<R>], band: u32) {
        self[band].members -= 1;
        let Band { parent, rank, next, members, .. } = self[band];
        if members == 0 && band != ROOT_BAND {
            let position = self.find(nodes, parent, rank);
            self.set_successor(nodes, parent, position.previous, next);
            self.free.push(band);
        }
    }

    fn find(&self, nodes: &[Node<R>], parent: u32, rank: u8) -> Position {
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
    fn set_successor(&mut self, nodes: &mut [Node<R>], parent: u32, previous: Option<u32>, band: u32) {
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

impl<R: Rules> Index<u32> for Bands<R> {
    type Output = Band<R>;

    #[inline(always)]
    fn index(&self, band: u32) -> &Band<R> {
        &self.table[band as usize]
    }
}

impl<R: Rules> IndexMut<u32> for Bands<R> {
    #[inline(always)]
    fn index_mut(&mut self, band: u32) -> &mut Band<R> {
        &mut self.table[band as usize]
    }
}
