//! The virtual-time half of `wf2q-m+`: which of a band's ready members goes next.
//!
//! A band is one WF²Q+ scheduler, whose members are siblings. Its virtual time V is the service that a unit
//! of weight has been due, and a member's start tag S is the service that it has had for each unit of its
//! weight. A member with `S > V` is ahead of its share, and waits in the *ineligible* set. Of the others,
//! in the *eligible* set, the one whose next item would finish first is chosen.
//!
//! Members change sets lazily. One that V has passed stays in the ineligible set until [`Order::choose`] or
//! [`Order::charge`] meets it. One that has run ahead may stay in the eligible set until it wins.
//!
//! # Bit budget
//! A tag counts 2⁻⁸⁸ of a unit of cost per unit of weight. Sizes are below 2³² and weights at least
//! 1, so an item moves a tag by less than 2¹²⁰. A stride is at least 2⁴⁸, so its rounding changes a
//! weight by less than 2⁻⁴⁸. V moves in steps of 2²⁴ and carries its remainder; a step is less than
//! one unit of cost even for the greatest sum of weights. Sort keys keep the same top 104 bits.
//!
//! Tags do not wrap. They lie within [`MAX_OFFSET`] of V, which is reset whenever no member is ready and
//! is moved back when it passes [`REWIND_AT`]. At weight 1 that takes 2⁵⁸ bytes without a pause.

#[cfg(any(test, fuzzing))]
use super::ordered_set::{Member, Members};
use super::ordered_set::{OrderedSet, SortKey};
use super::prefetcher::Prefetcher;
use super::{Eligibility, Node, Plus};
use crate::Weight;
use crate::collections::deadline_set::DeadlineSet;
use crate::collections::table::{INDEX_BITS, INDEX_MASK, index_of, key};
use crate::collections::winner_tree::{Key, WinnerTree};
use crate::discipline::tree::rules::{MaxItem, Order, Transmission};
use crate::discipline::tree::weights::Weights;
use crate::units::time::{scale, times};

/// The furthest that a change of weight or a correction may put a start tag from V.
const MAX_OFFSET: u128 = 1 << 124;

/// The value of V after a reset. It leaves room below for tags that lag, and for refunds.
const ORIGIN: u128 = 1 << 126;

/// When V reaches this, V and all tags are moved back by `REWIND_AT − ORIGIN`.
const REWIND_AT: u128 = 1 << 127;

/// `S ≤ V` is tested with this much room, or rounding would break what should be a tie.
const TIE_MARGIN: u128 = (2 << INDEX_BITS) - 1;

/// 1/weight, in tag units.
fn stride(weight: u64) -> u128 {
    (1 << (64 + INDEX_BITS)) / u128::from(weight)
}

impl Node {
    /// The finish tag of its next item: `S + size/weight`.
    #[inline]
    fn finish(&self, max_size: u32) -> u128 {
        self.start + self.stride * u128::from(self.next_size(max_size))
    }
}

/// Orders a band's ineligible set.
#[derive(Clone, Copy)]
struct ByStart {
    /// The set's own band. A class may have moved to another, and left a stale entry in the calendar.
    band: u32,
}

impl SortKey for ByStart {
    #[inline(always)]
    fn tag(self, node: &Node) -> u128 {
        node.start
    }

    #[inline(always)]
    fn slot(self, node: &mut Node) -> Option<&mut u32> {
        (node.standing == Eligibility::Ineligible && node.band == self.band).then_some(&mut node.slot)
    }
}

/// Orders a band's eligible set.
#[derive(Clone, Copy)]
struct ByFinish {
    /// The set's own band. A class may have moved to another, and left a stale entry in the calendar.
    band: u32,
    /// L, which is the size that an inner class's finish tag assumes.
    max_size: u32,
}

impl SortKey for ByFinish {
    #[inline(always)]
    fn tag(self, node: &Node) -> u128 {
        node.finish(self.max_size)
    }

    #[inline(always)]
    fn slot(self, node: &mut Node) -> Option<&mut u32> {
        (node.standing == Eligibility::Eligible && node.band == self.band).then_some(&mut node.slot)
    }
}

/// `S − V` of a class that has been [detached](ExactOrder::detach): how far ahead of its share it was.
#[derive(Default)]
pub(crate) struct TagOffset(i128);

/// One band's members, in exact order of their start and finish tags.
pub(crate) struct ExactOrder {
    /// V.
    virtual_time: u128,
    /// What the last division by W left over. It is carried into the next, so that V does not drift.
    remainder: u64,
    weights: Weights,
    /// The members that wait for V to reach their start tags.
    ineligible: OrderedSet<DeadlineSet>,
    /// The members that compete for the link, by finish tag.
    eligible: OrderedSet<WinnerTree<u128>>,
    /// The band's own index.
    index: u32,
    /// How many members are ready.
    ready: u32,
}

impl Order<Plus> for ExactOrder {
    type Debt = TagOffset;

    fn new(index: u32, _: MaxItem) -> Self {
        let mut ineligible = OrderedSet::<DeadlineSet>::default();
        ineligible.near.advance(ORIGIN + TIE_MARGIN);
        Self {
            virtual_time: ORIGIN,
            remainder: 0,
            weights: Weights::default(),
            ineligible,
            eligible: OrderedSet::default(),
            index,
            ready: 0,
        }
    }

    #[inline(always)]
    fn ready(&self) -> u32 {
        self.ready
    }

    /// First `V = max(V, least S of the ready)`. Then, of the ready with `S ≤ V`, the least finish tag wins.
    #[inline(always)]
    fn choose(&mut self, nodes: &mut [Node], max_size: u32, prefetcher: &mut Prefetcher) -> u32 {
        loop {
            if let Some(class) = self.ineligible.due(nodes, self.by_start(), prefetcher) {
                let node = &mut nodes[class as usize];
                self.ineligible.near.remove(node.slot);
                self.insert_caught_up(node, class, max_size);
                continue;
            }
            let least = self.eligible.near.least();
            if self.eligible.calendar_may_precede(least) {
                self.eligible.advance_horizon(nodes, self.by_finish(max_size), least, prefetcher);
                continue;
            }
            if least >= u128::EMPTY {
                self.skip_to_earliest_start(nodes);
                continue;
            }
            let class = index_of(least);
            let node = &mut nodes[class as usize];
            if !self.starts_later(node) {
                return class;
            }
            self.make_ineligible(node, class);
        }
    }

    #[inline(always)]
    fn advance(&mut self, size: u32) {
        self.spread(u128::from(size) << 64);
    }

    #[inline(always)]
    fn charge(
        &mut self,
        nodes: &mut [Node],
        class: u32,
        sent: Transmission,
        next_size: Option<u32>,
        max_size: u32,
    ) {
        let size = sent.size;
        let ready = next_size.is_some();
        let node = &mut nodes[class as usize];
        node.start += node.stride * u128::from(size);
        node.ready = ready;
        self.ready -= u32::from(!ready);
        let slot = node.slot;
        if next_size == Some(size) {
            // Leave the class in the eligible set even if S > V; `choose` rechecks it when it wins. With
            // equal sizes many classes share a start tag, and promoting them all at once would stall one
            // dequeue.
            node.slot = self.eligible.replace(slot, class, node.finish(max_size));
        } else if !self.starts_later(node) {
            self.eligible.near.remove(slot);
            self.insert_caught_up(node, class, max_size);
            if !ready {
                let assumed = if node.is_inner() { max_size } else { sent.assumed_size };
                let finish = node.start + node.stride * u128::from(assumed.saturating_sub(size));
                if finish < self.virtual_time {
                    self.hand_on_unused_service(node.weight, finish, max_size);
                }
            }
        } else if let Some(caught_up) = self.ineligible.near.due(|class| nodes[class as usize].start) {
            self.swap_sets(nodes, class, caught_up, max_size);
        } else {
            self.make_ineligible(&mut nodes[class as usize], class);
        }
        if self.ready == 0 {
            self.reset(nodes);
        } else if self.virtual_time >= REWIND_AT {
            self.rewind(nodes, max_size);
        }
        if self.eligible.needs_resize() {
            self.ineligible.resize(nodes, self.by_start(), self.virtual_time);
            self.eligible.resize(nodes, self.by_finish(max_size), self.virtual_time);
        }
    }

    #[inline(always)]
    fn make_ready(&mut self, node: &mut Node, class: u32, max_size: u32) {
        node.ready = true;
        self.ready += 1;
        if node.standing == Eligibility::Idle {
            node.start = self.virtual_time;
            self.weights.active += node.weight;
            self.insert_caught_up(node, class, max_size);
        } else {
            // It stays in the ineligible set under its old key. That is safe: if V has passed the old S,
            // the key is due, and the next `choose` moves it.
            node.start = node.start.max(self.virtual_time);
        }
    }

    fn make_unready(&mut self, nodes: &mut [Node], class: u32) {
        let node = &mut nodes[class as usize];
        node.ready = false;
        self.ready -= 1;
        if node.standing == Eligibility::Eligible {
            if self.starts_later(node) {
                self.make_ineligible(node, class);
            } else {
                self.detach(node);
            }
        }
        if self.ready == 0 {
            self.reset(nodes);
        }
    }

    fn update_finish(&mut self, node: &mut Node, class: u32, max_size: u32) {
        if node.standing == Eligibility::Eligible {
            self.eligible.remove(node.slot);
            node.slot = self.eligible.insert(class, node.finish(max_size));
        }
    }

    fn is_ahead(&self, node: &Node) -> bool {
        node.standing == Eligibility::Ineligible && self.starts_later(node)
    }

    fn add(&mut self, nodes: &mut [Node], class: u32, debt: TagOffset, max_size: u32) {
        let node = &mut nodes[class as usize];
        node.stride = stride(node.weight);
        self.weights.change_total(0, node.weight);
        self.attach(node, class, debt, max_size);
    }

    fn remove(&mut self, nodes: &mut [Node], class: u32, _: u32) -> TagOffset {
        let node = &mut nodes[class as usize];
        self.hold_weight_if_ahead(node);
        self.weights.change_total(node.weight, 0);
        let TagOffset(offset) = self.detach(node);
        if node.ready {
            self.make_unready(nodes, class);
        }
        TagOffset(offset.max(0))
    }

    fn set_weight(&mut self, nodes: &mut [Node], class: u32, weight: Weight, max_size: u32) {
        let node = &mut nodes[class as usize];
        if weight.units() < node.weight {
            self.hold_weight_if_ahead(node);
        }
        self.weights.change_total(node.weight, weight.units());
        let TagOffset(old) = self.detach(node);
        let distance = scale(old.unsigned_abs(), node.weight.into(), weight.units().into());
        let mut offset = old.signum() * distance.min(MAX_OFFSET) as i128;
        if old < 0 {
            let size = u128::from(node.next_size(max_size));
            let with_same_finish =
                old + (size * node.stride) as i128 - (size * stride(weight.units())) as i128;
            offset = offset.max(with_same_finish.min(0));
        }
        node.weight = weight.units();
        node.stride = stride(weight.units());
        self.attach(node, class, TagOffset(offset), max_size);
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, nodes: &[Node], band: u32, max_size: u32) {
        let mut active_weight = 0;
        let mut total_weight = 0;
        let mut ineligible = Members::new();
        let mut eligible = Members::new();
        for (class, node) in (0..).zip(nodes).filter(|(_, node)| node.band == band) {
            total_weight += node.weight;
            match node.standing {
                Eligibility::Idle => assert!(!node.ready, "class {class} is ready but idle"),
                Eligibility::Ineligible => {
                    active_weight += node.weight;
                    ineligible.insert(class, Member { slot: node.slot, tag: node.start });
                }
                Eligibility::Eligible => {
                    assert!(node.ready, "class {class} is eligible but not ready");
                    active_weight += node.weight;
                    eligible.insert(class, Member { slot: node.slot, tag: node.finish(max_size) });
                }
            }
        }
        self.weights.check(active_weight, total_weight);
        assert_eq!(self.ineligible.near.clock(), self.virtual_time + TIE_MARGIN, "the set's clock is not V");
        self.ineligible.check(&ineligible);
        self.eligible.check(&eligible);
    }
}

impl ExactOrder {
    /// Moves V on by `work/W`, where work counts 2⁻⁶⁴ of a unit of cost.
    #[inline(always)]
    fn spread(&mut self, work: u128) {
        let work = work + u128::from(self.remainder);
        let weight = u128::from(self.weights.counted());
        let steps = work / weight;
        self.remainder = (work - steps * weight) as u64;
        self.set_virtual_time(self.virtual_time + (steps << INDEX_BITS));
    }

    /// Gives the other members the service that W set aside for one that has just gone idle, from the finish tag by
    /// which it was chosen up to V.
    ///
    /// A heavy member that is often throttled would otherwise take that with it each time, and V would lag. The
    /// others would seem to be ahead, and a crowd of light ones would be served in place of a capped one.
    #[inline(never)]
    fn hand_on_unused_service(&mut self, weight: u64, finish: u128, max_size: u32) {
        if self.ready > 0 {
            let unused = times(self.virtual_time - finish, weight) >> INDEX_BITS;
            // In a first band it is never more than an item, unless a charge was corrected.
            self.spread(unused.min(u128::from(max_size) << 64));
        }
    }

    /// Charges a member `extra` units more, or refunds them if it is negative.
    ///
    /// V moves with S, as it does for any charge. If it did not, a class that keeps getting refunds would
    /// fall ever further behind V, and shut newcomers out.
    pub fn correct(&mut self, nodes: &mut [Node], class: u32, extra: i64, max_size: u32) {
        let node = &mut nodes[class as usize];
        if node.standing == Eligibility::Idle && extra <= 0 {
            return;
        }
        let TagOffset(offset) = self.detach(node);
        self.weights.active += node.weight;

        let amount = extra.unsigned_abs();
        let start_change = times(node.stride, amount);
        let time_change = ((u128::from(amount) << 64) / u128::from(self.weights.active)) << INDEX_BITS;
        let mut start = self.virtual_time.saturating_add_signed(offset);
        if extra > 0 {
            start += start_change;
            self.set_virtual_time(self.virtual_time + time_change);
        } else {
            start = start.saturating_sub(start_change);
            self.set_virtual_time((self.virtual_time - time_change).max(ORIGIN - MAX_OFFSET));
        }
        node.start = start.clamp(self.virtual_time - MAX_OFFSET, self.virtual_time + MAX_OFFSET);
        self.insert(node, class, max_size);
        if self.virtual_time >= REWIND_AT {
            self.rewind(nodes, max_size);
        }
    }

    /// Keeps W from falling with the weight of a member that is about to leave or get lighter, if that is ahead.
    /// It is held until V next jumps.
    fn hold_weight_if_ahead(&mut self, node: &Node) {
        if self.ready > 0 && node.standing != Eligibility::Idle && self.starts_later(node) {
            self.weights.hold();
        }
    }

    /// Takes a member out of its set and out of W. It stays ready if it was, and must then be
    /// [attached](Self::attach) to this band again.
    fn detach(&mut self, node: &mut Node) -> TagOffset {
        match core::mem::replace(&mut node.standing, Eligibility::Idle) {
            Eligibility::Idle => return TagOffset(0),
            Eligibility::Ineligible => self.ineligible.remove(node.slot),
            Eligibility::Eligible => self.eligible.remove(node.slot),
        }
        self.weights.active -= node.weight;
        let offset = node.start.wrapping_sub(self.virtual_time) as i128;
        // A class that is not ready keeps a debt, but no credit.
        TagOffset(if node.ready { offset } else { offset.max(0) })
    }

    /// Puts a class that was detached from this band, or removed from any, at `offset` from V.
    fn attach(&mut self, node: &mut Node, class: u32, offset: TagOffset, max_size: u32) {
        node.start = self.virtual_time.saturating_add_signed(offset.0);
        self.weights.active += node.weight;
        self.insert(node, class, max_size);
    }

    /// Whether W is zero: no member is ready or ahead of V, so V may be reset.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.weights.active == 0
    }

    /// The members that are first in the two sets, one of which is likely to be chosen next.
    #[inline]
    pub fn likely_next(&self) -> impl Iterator<Item = u32> {
        let first_eligible = self.eligible.near.first().map(index_of);
        first_eligible.into_iter().chain(self.ineligible.near.any())
    }

    /// Fetches the two sets into the cache, or the tops of them if they are large.
    #[inline]
    pub fn prefetch_sets(&self) {
        self.eligible.near.prefetch();
        self.ineligible.near.prefetch();
    }

    #[inline(always)]
    fn by_start(&self) -> ByStart {
        ByStart { band: self.index }
    }

    #[inline(always)]
    fn by_finish(&self, max_size: u32) -> ByFinish {
        ByFinish { band: self.index, max_size }
    }

    /// Whether `S > V`.
    #[inline(always)]
    fn starts_later(&self, node: &Node) -> bool {
        node.start > self.virtual_time + TIE_MARGIN
    }

    /// Sets V. Every change goes through here, since V is also the clock of the ineligible set.
    #[inline(always)]
    fn set_virtual_time(&mut self, virtual_time: u128) {
        self.virtual_time = virtual_time;
        self.ineligible.near.advance(virtual_time + TIE_MARGIN);
    }

    /// Gives a member that counts in W, and is in neither set, the state that its start tag calls for.
    #[inline(always)]
    fn insert(&mut self, node: &mut Node, class: u32, max_size: u32) {
        if self.starts_later(node) {
            node.standing = Eligibility::Ineligible;
            node.slot = self.ineligible.insert(class, node.start);
        } else {
            self.insert_caught_up(node, class, max_size);
        }
    }

    /// Makes a member with `S ≤ V` eligible if it is ready, and otherwise idle. It must count in W, and be
    /// in neither set.
    #[inline(always)]
    fn insert_caught_up(&mut self, node: &mut Node, class: u32, max_size: u32) {
        if node.ready {
            node.standing = Eligibility::Eligible;
            node.slot = self.eligible.insert(class, node.finish(max_size));
        } else {
            self.make_idle(node);
        }
    }

    /// Takes a member that is in neither set out of W.
    #[inline]
    fn make_idle(&mut self, node: &mut Node) {
        node.standing = Eligibility::Idle;
        self.weights.active -= node.weight;
    }

    /// Moves a member from the eligible set to the ineligible one.
    #[inline(always)]
    fn make_ineligible(&mut self, node: &mut Node, class: u32) {
        self.eligible.remove(node.slot);
        node.slot = self.ineligible.insert(class, node.start);
        node.standing = Eligibility::Ineligible;
    }

    /// Moves `served` to the ineligible set, and `caught_up`, which V has reached, out of it.
    ///
    /// This is the usual outcome of sending. Each takes the other's slot, so that each set is updated once,
    /// where a removal and an insertion would update it twice.
    #[inline(always)]
    fn swap_sets(&mut self, nodes: &mut [Node], served: u32, caught_up: u32, max_size: u32) {
        let ineligible_slot = nodes[caught_up as usize].slot;
        let node = &mut nodes[served as usize];
        let eligible_slot = node.slot;
        node.slot = self.ineligible.replace(ineligible_slot, served, node.start);
        node.standing = Eligibility::Ineligible;

        let node = &mut nodes[caught_up as usize];
        if node.ready {
            node.slot = self.eligible.replace(eligible_slot, caught_up, node.finish(max_size));
            node.standing = Eligibility::Eligible;
        } else {
            self.eligible.near.remove(eligible_slot);
            self.make_idle(node);
        }
    }

    /// Moves V up to the least start tag. This keeps the link busy when every ready member is ineligible.
    #[inline(never)]
    fn skip_to_earliest_start(&mut self, nodes: &mut [Node]) {
        let earliest = self.ineligible.earliest(nodes, self.by_start(), |node| node.slot);
        self.set_virtual_time(earliest.expect("a ready child is in one of the sets") & !INDEX_MASK);
        self.weights.end_hold();
    }

    /// Makes every member idle, once none is ready.
    ///
    /// The rule is that V moves up to the greatest S. No tag matters after that, so V may as well go back to
    /// [`ORIGIN`].
    fn reset(&mut self, nodes: &mut [Node]) {
        self.ineligible.drain_calendar(nodes, self.by_start());
        // The eligible set has only stale entries, so no finish tag is used and any size will do.
        self.eligible.drain_calendar(nodes, self.by_finish(0));
        while let Some(class) = self.ineligible.near.any() {
            self.detach(&mut nodes[class as usize]);
        }
        self.remainder = 0;
        self.weights.end_hold();
        self.set_virtual_time(ORIGIN);
    }

    /// Moves V and every tag back by one amount, so that none overflows.
    #[cold]
    fn rewind(&mut self, nodes: &mut [Node], max_size: u32) {
        const DISTANCE: u128 = REWIND_AT - ORIGIN;
        self.ineligible.drain_calendar(nodes, self.by_start());
        self.eligible.drain_calendar(nodes, self.by_finish(max_size));
        self.set_virtual_time(self.virtual_time - DISTANCE);
        let mut rewind_start = |class: u32| {
            let node = &mut nodes[class as usize];
            node.start = node.start.saturating_sub(DISTANCE);
            node.start
        };
        self.ineligible.near.rebase(self.virtual_time, &mut rewind_start);
        self.eligible.near.rekey(|old| {
            let class = index_of(old);
            rewind_start(class);
            key(old.saturating_sub(DISTANCE), class)
        });
    }
}
