//! Brings the classes that will send soon into the cache. [`prefetch`](mod@crate::collections::prefetch) says why.
//!
//! The tournaments name those classes at no cost. In a large stratum, the winner of the [part](PARTS) in which the last
//! sender sits has its turn about that many items later. In a tree, the child that an inner class would choose now has its
//! turn when that class next has one. Such a class goes through a pipeline, in which each stage reads only what the one
//! before it fetched:
//!
//! | Stage | For a parent of leaves it fetches | For a leaf it fetches |
//! |---|---|---|
//! | 1 | Its node | Its node and its queue |
//! | 2 | Its first band | Its first item, and its path in the tournament |
//! | 3 | Nothing, and the leaf that it would choose enters stage 1 | With flow queues, which take a stage more, its first item |
//!
//! A fetch that misses the TLB holds up the processor, so the pipeline moves a [batch](BATCH) at a time, whose misses
//! overlap. A wrong guess costs a little time, and changes no decision.

use super::band::{Place, Strata};
use super::stacks::{BLOCK, Classes};
use super::tags::CLASS_MASK;
use super::{Node, Wf2qMFast};
use crate::collections::prefetch::{prefetch, prefetch_likely};
use crate::collections::table::NONE;
use crate::discipline::Queued;

/// A large stratum is looked at in so many parts.
const PARTS: usize = 64;

/// How many classes take a stage together.
const BATCH: usize = 4;

/// Among so few bands, a leaf that is fetched a whole turn of its parent's early is still in the cache by then.
const FEW_BANDS: usize = 1024;

/// How many nodes of a path are worth fetching.
const PATH_ROWS: u32 = 4;

/// The classes that are in a pipeline: a batch for each stage, of which the first is being filled.
struct Pipeline<const STAGES: usize> {
    batches: [[u32; BATCH]; STAGES],
    filled: usize,
}

impl<const STAGES: usize> Pipeline<STAGES> {
    const EMPTY: Self = Self { batches: [[NONE; BATCH]; STAGES], filled: 0 };

    /// Adds a class, and returns whether that completes a batch.
    #[inline(always)]
    fn push(&mut self, class: u32) -> bool {
        self.batches[0][self.filled % BATCH] = class;
        self.filled = self.filled.wrapping_add(1);
        self.filled.is_multiple_of(BATCH)
    }

    /// Returns the batch for each stage, and moves them all on to the next.
    #[inline(always)]
    fn advance(&mut self) -> [[u32; BATCH]; STAGES] {
        let batches = self.batches;
        self.batches[1..].copy_from_slice(&batches[..STAGES - 1]);
        batches
    }
}

pub(crate) struct Prefetcher {
    /// The link's [contender](Strata::contender) after the last item.
    contender: u32,
    parents: Pipeline<3>,
    leaves: Pipeline<3>,
    /// The throttled classes that a wheel releases next, and those after them, until they have been fetched.
    releases: Option<[Classes; 2]>,
    /// The first of those two blocks, until its second items have been fetched.
    released_next: Option<Classes>,
}

impl Default for Prefetcher {
    fn default() -> Self {
        Self {
            contender: NONE,
            parents: Pipeline::EMPTY,
            leaves: Pipeline::EMPTY,
            releases: None,
            released_next: None,
        }
    }
}

impl Prefetcher {
    /// Notes the next two blocks of classes that a wheel will release.
    #[inline(always)]
    pub(super) fn expect_releases(&mut self, blocks: [Option<&Classes>; 2]) {
        self.releases = Some(blocks.map(|block| block.copied().unwrap_or([NONE; BLOCK as usize])));
    }

    /// Moves the pipeline on, after a leaf of the link's only band has sent.
    #[inline(always)]
    pub(super) fn follow_leaf(&mut self, order: &Strata, nodes: &[Node], sender: u32, queued: &impl Queued) {
        // These two stages pay even while all is in the second-level cache.
        let contender = order.contender();
        prefetch_likely(nodes, contender as usize);
        queued.prefetch_slot(contender);
        queued.prefetch_first(core::mem::replace(&mut self.contender, contender));
        if queued.has_many_classes()
            && let Some(leaf) = order.winner_near(&nodes[sender as usize])
            && self.leaves.push(leaf)
        {
            self.advance_leaves([nodes, &[]], |_| Some(order), queued);
        }
    }

    /// It takes the classes' nodes and the floor nodes. `order_of` gives the order of the band that a node is in.
    #[inline(never)]
    fn advance_leaves<'a>(
        &mut self,
        [nodes, floor_nodes]: [&[Node]; 2],
        order_of: impl Fn(&Node) -> Option<&'a Strata>,
        queued: &impl Queued,
    ) {
        let fetch_path = |class: u32| {
            let node = nodes.get(class as usize)?;
            let Place { stratum, seat } = Place::of(node);
            order_of(node)?.tournament(stratum).prefetch_path(seat, PATH_ROWS);
            Some(())
        };
        let fetch_nodes = |classes: &[u32]| {
            for &class in classes {
                prefetch(nodes, class as usize);
                queued.prefetch_slot(class);
            }
            if !floor_nodes.is_empty() {
                classes.iter().for_each(|&class| prefetch(floor_nodes, class as usize));
            }
        };
        let [new, earlier, earliest] = self.leaves.advance();
        fetch_nodes(&new);
        queued.prefetch_flows([&new, &earlier, &earliest]);
        for leaf in earlier {
            queued.prefetch_first(leaf);
            fetch_path(leaf);
        }
        // A class that is released starts at V, ahead of most others, so it sends at once and mostly twice.
        if let Some(classes) = self.released_next.take() {
            classes.into_iter().for_each(|class| queued.prefetch_second(class));
            queued.prefetch_flows([&[], &[], &classes]);
        }
        if let Some([next, after]) = self.releases.take() {
            fetch_nodes(&after);
            queued.prefetch_flows([&after, &next, &[]]);
            for class in next {
                queued.prefetch_first(class);
                fetch_path(class);
            }
            self.released_next = Some(next);
        }
    }
}

impl Wf2qMFast {
    /// Moves the pipelines on, after a leaf has sent.
    #[inline(never)]
    pub(super) fn prefetch_next(&mut self, sender: u32, queued: &impl Queued) {
        let node = &self.nodes[sender as usize];
        let band = &self.bands[node.band];
        let has_batch = if let Some(leaf) = band.order.winner_near(node) {
            self.prefetcher.leaves.push(leaf)
        } else if self.bands.len() <= FEW_BANDS {
            self.prefetcher.leaves.push(band.order.likely_next())
        } else if let Some(parent) = self.nodes.get(band.parent as usize) {
            let siblings = &self.bands[parent.band].order;
            let next = siblings.winner_near(parent).unwrap_or_else(|| siblings.contender());
            self.prefetcher.parents.push(next) && self.advance_parents()
        } else {
            false
        };
        if has_batch {
            let order_of = |node: &Node| node.is_in_use().then(|| &self.bands[node.band].order);
            self.prefetcher.advance_leaves([&self.nodes, self.floors.nodes()], order_of, queued);
        }
    }

    /// Returns whether that completes a batch of leaves.
    #[inline(always)]
    fn advance_parents(&mut self) -> bool {
        let [new, with_node, with_band] = self.prefetcher.parents.advance();
        let first_band =
            |class: u32| self.nodes.get(class as usize).filter(|node| node.is_inner()).map(Node::first_band);
        for class in new {
            prefetch(&self.nodes, class as usize);
        }
        for band in with_node.into_iter().filter_map(first_band) {
            self.bands.prefetch(band);
        }
        let mut has_batch = false;
        for band in
            with_band.into_iter().filter_map(first_band).filter_map(|band| self.bands.first_ready(band))
        {
            has_batch |= self.prefetcher.leaves.push(self.bands[band].order.likely_next());
        }
        has_batch
    }
}

impl Strata {
    /// The member that would be chosen now. It means nothing if none is ready.
    #[inline(always)]
    fn likely_next(&self) -> u32 {
        (self.best() & CLASS_MASK) as u32
    }

    /// A member that is likely to send within a few of the band's turns.
    #[inline(always)]
    fn contender(&self) -> u32 {
        self.contender & CLASS_MASK as u32
    }

    /// The winner of the part of a large stratum in which a member sits. It means nothing if none there is ready.
    #[inline(always)]
    fn winner_near(&self, node: &Node) -> Option<u32> {
        let Place { stratum, seat } = Place::of(node);
        let tournament = self.tournament(stratum);
        (tournament.seats() >= 4 * PARTS)
            .then(|| (tournament.winner_near(seat, PARTS, 0) & CLASS_MASK) as u32)
    }
}
