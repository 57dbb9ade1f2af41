//! A parent's children, in bands: those with floors, and then one for each priority in use.
//!
//! A parent's bands form a list, and the first with a ready member is served. In a plain tree each
//! list has one band.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::node::Node;
use super::siblings::Siblings;
use crate::Priority;
use crate::collections::prefetch::prefetch;
use crate::collections::table::{NONE, put};

/// The link's band of the normal priority. It is never given up.
pub(super) const TOP: u32 = 0;

/// The rank of a band of floors.
pub(super) const FLOOR: u8 = 0;

pub(super) const fn rank(priority: Priority) -> u8 {
    1 + priority.get()
}

pub(super) struct Bands {
    all: Vec<Siblings>,
    spare: Vec<u32>,
    top: u32,
}

impl Bands {
    pub fn new() -> Self {
        Self {
            all: vec![Siblings::new(TOP, NONE, rank(Priority::NORMAL), NONE)],
            spare: Vec::new(),
            top: TOP,
        }
    }

    /// The link's first band.
    #[inline]
    pub fn top(&self) -> u32 {
        self.top
    }

    #[inline]
    pub fn prefetch(&self, band: u32) {
        prefetch(&self.all, band as usize);
    }

    #[inline]
    pub fn get(&self, band: u32) -> Option<&Siblings> {
        self.all.get(band as usize)
    }

    /// This band and those behind it.
    #[inline]
    pub fn from(&self, mut band: u32) -> impl Iterator<Item = (u32, &Siblings)> {
        core::iter::from_fn(move || {
            let siblings = self.get(band)?;
            Some((core::mem::replace(&mut band, siblings.next), siblings))
        })
    }

    #[inline]
    pub fn first_ready(&self, first: u32) -> Option<u32> {
        self.from(first).find(|(_, siblings)| siblings.ready > 0).map(|(band, _)| band)
    }

    /// The depth of a band's members.
    pub fn depth(&self, nodes: &[Node], band: u32) -> u32 {
        let above = |&band: &u32| Some(nodes.get(self[band].parent as usize)?.siblings);
        core::iter::successors(Some(band), above).count() as u32
    }

    /// Adds a member to a band of `parent`, which is [`NONE`] for the link, and may have been a leaf.
    pub fn join(&mut self, nodes: &mut [Node], parent: u32, rank: u8) -> u32 {
        let (before, mut band) = self.place(nodes, parent, rank);
        if self.get(band).is_none_or(|siblings| siblings.rank != rank) {
            let next = core::mem::replace(&mut band, self.spare.pop().unwrap_or(self.all.len() as u32));
            put(&mut self.all, band, Siblings::new(band, parent, rank, next));
            self.link(nodes, parent, before, band);
        }
        self[band].members += 1;
        band
    }

    pub fn leave(&mut self, nodes: &mut [Node], band: u32) {
        self[band].members -= 1;
        let Siblings { parent, rank, next, members, .. } = self[band];
        if members == 0 && band != TOP {
            let (before, _) = self.place(nodes, parent, rank);
            self.link(nodes, parent, before, next);
            self.spare.push(band);
        }
    }

    /// The parent's last band that comes before this rank, and the one after that.
    fn place(&self, nodes: &[Node], parent: u32, rank: u8) -> (Option<u32>, u32) {
        let first =
            nodes.get(parent as usize).map_or(self.top, |node| if node.inner { node.below } else { NONE });
        let before = self.from(first).take_while(|(_, siblings)| siblings.rank < rank).last();
        before.map_or((None, first), |(band, siblings)| (Some(band), siblings.next))
    }

    fn link(&mut self, nodes: &mut [Node], parent: u32, before: Option<u32>, band: u32) {
        match (before, nodes.get_mut(parent as usize)) {
            (Some(before), _) => self[before].next = band,
            (None, Some(node)) => (node.inner, node.below) = (band != NONE, band),
            (None, None) => self.top = band,
        }
    }
}

impl Index<u32> for Bands {
    type Output = Siblings;

    #[inline(always)]
    fn index(&self, band: u32) -> &Siblings {
        &self.all[band as usize]
    }
}

impl IndexMut<u32> for Bands {
    #[inline(always)]
    fn index_mut(&mut self, band: u32) -> &mut Siblings {
        &mut self.all[band as usize]
    }
}
