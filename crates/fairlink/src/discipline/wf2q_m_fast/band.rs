//! The virtual-time half of `wf2q-m-fast`: which of a band's ready members goes next. Changes to its members are in
//! [`members`](super::members).
//!
//! Each [stratum](super::stratum) offers its member with the least finish tag. If that one is not eligible, no other in
//! the stratum is. Of those that are, the least finish tag wins; and if none is, V jumps to the nearest.
//!
//! A node's start tag wraps, and counts from the band's [origin](Strata::origin). All else here counts from zero.

use alloc::vec::Vec;

use super::group::{Group, LANES};
use super::prefetcher::Prefetcher;
use super::select::{if_at_most, least};
use super::stratum::{Batch, Stratum};
use super::tags::{
    CLASS_MASK, FRACTION_BITS, GREATEST_TIME, HALF, INELIGIBLE, LEAST_TIME, STEP, Scale, VACANT,
};
use super::tournament::Tournament;
use super::{Fast, Node};
use crate::Weight;
use crate::collections::rarely;
use crate::collections::table::INDEX_BITS;
use crate::discipline::tree::rules::{MaxItem, Order, Transmission};
use crate::discipline::tree::weights::Weights;

/// Where a member sits. It is packed into its node's `slot`.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub stratum: usize,
    pub seat: u32,
}

impl Place {
    #[inline(always)]
    pub fn of(node: &Node) -> Self {
        Self { stratum: (node.slot >> INDEX_BITS) as usize, seat: node.slot & CLASS_MASK as u32 }
    }

    pub fn slot(self) -> u32 {
        (self.stratum as u32) << INDEX_BITS | self.seat
    }
}

/// One band's members. The fields that each item needs come first.
#[repr(C)]
pub(crate) struct Strata {
    /// V.
    pub(super) virtual_time: u64,
    /// 1/W, with [`FRACTION_BITS`].
    inverse_weight: u64,
    /// The V at which there is more to do than sending: a batch leaves W, or V is moved back.
    pub(super) next_event: u64,
    /// How far V has been moved back in all, modulo 2⁶⁴.
    pub(super) origin: u64,
    pub(super) ready: u32,
    /// The low half of the key that won its quarter in the last replay. That class is likely to send within a few items.
    pub(super) contender: u32,
    /// That of the first four strata, which are all that most bands have.
    group: Group,
    pub(super) more_groups: Vec<Group>,
    /// In no order. One that has no members waits to be used again.
    pub(super) strata: Vec<Stratum>,
    pub(super) weights: Weights,
    /// That of `scale`.
    pub(super) dividend: f64,
    pub(super) scale: Scale,
    pub(super) ceiling: u32,
}

impl Order<Fast> for Strata {
    /// In units of cost.
    type Debt = f64;

    fn new(_: u32, max_item: MaxItem) -> Self {
        let scale = Scale::new(0, max_item.ceiling);
        Self {
            group: Group::default(),
            virtual_time: LEAST_TIME,
            inverse_weight: 0,
            next_event: GREATEST_TIME,
            origin: 0,
            strata: Vec::new(),
            ready: 0,
            contender: 0,
            ceiling: max_item.ceiling,
            more_groups: Vec::new(),
            weights: Weights::default(),
            dividend: scale.dividend(),
            scale,
        }
    }

    #[inline(always)]
    fn ready(&self) -> u32 {
        self.ready
    }

    #[inline(always)]
    fn choose(&mut self, _: &mut [Node], _: u32, _: &mut Prefetcher) -> u32 {
        let best = self.best();
        // The difference is negative if the best is eligible.
        let jump = best.wrapping_sub(INELIGIBLE);
        self.virtual_time = (self.virtual_time as i64).max(jump as i64) as u64;
        (best & CLASS_MASK) as u32
    }

    #[inline(always)]
    fn advance(&mut self, size: u32) {
        self.virtual_time += self.step(size);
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
        let node = &mut nodes[class as usize];
        node.start = node.start.wrapping_add(node.stride * u64::from(sent.size));
        if let Some(next_size) = next_size {
            self.replay(Place::of(node), self.key(node, class, next_size));
            self.follow_virtual_time(sent.size);
        } else {
            let assumed_size = if node.is_inner() { max_size } else { sent.assumed_size };
            self.retire_sender(node, sent.size, assumed_size, max_size);
        }
    }

    #[inline(always)]
    fn make_ready(&mut self, node: &mut Node, class: u32, max_size: u32) {
        let offset = self.stop_lingering(node).unwrap_or(0).max(0);
        node.start = self.tag_at(offset);
        node.ready = true;
        self.ready += 1;
        self.update_inverse_weight();
        self.enter(node, class, max_size);
    }

    fn make_unready(&mut self, nodes: &mut [Node], class: u32) {
        self.retire(&mut nodes[class as usize]);
        self.follow_virtual_time(0);
    }

    #[inline]
    fn update_finish(&mut self, node: &mut Node, class: u32, max_size: u32) {
        if node.ready {
            self.enter(node, class, max_size);
        }
    }

    fn is_ahead(&self, node: &Node) -> bool {
        self.counts(node) && self.offset(node) > 0
    }

    fn add(&mut self, nodes: &mut [Node], class: u32, debt: f64, max_size: u32) {
        self.add_member(nodes, class, debt, max_size);
    }

    fn remove(&mut self, nodes: &mut [Node], class: u32, max_size: u32) -> f64 {
        self.remove_member(nodes, class, max_size)
    }

    fn set_weight(&mut self, nodes: &mut [Node], class: u32, weight: Weight, max_size: u32) {
        if weight.units() != nodes[class as usize].weight {
            self.reweigh_member(nodes, class, weight.units(), max_size);
        }
    }

    fn set_max_item(&mut self, nodes: &mut [Node], max_item: MaxItem) {
        self.ceiling = max_item.ceiling;
        self.fit_scale(nodes, None, max_item.size);
    }

    fn has_range_for(&self, weight: Weight, replaced: Option<&Node>) -> bool {
        self.would_be_in_range(weight.units(), replaced)
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, nodes: &[Node], band: u32, max_size: u32) {
        self.check_members(nodes, band, max_size);
    }
}

impl Strata {
    /// The [best](Group::best) of all winners.
    #[inline(always)]
    pub(super) fn best(&self) -> u64 {
        let mut best = self.group.best(self.virtual_time);
        if rarely(!self.more_groups.is_empty()) {
            for group in &self.more_groups {
                best = least(best, group.best(self.virtual_time));
            }
        }
        best
    }

    /// The group that has a stratum, in the lane `stratum % LANES`.
    #[inline(always)]
    pub(super) fn group_of(&self, stratum: usize) -> &Group {
        if rarely(stratum >= LANES) { &self.more_groups[stratum / LANES - 1] } else { &self.group }
    }

    #[inline(always)]
    pub(super) fn group_of_mut(&mut self, stratum: usize) -> &mut Group {
        if rarely(stratum >= LANES) { &mut self.more_groups[stratum / LANES - 1] } else { &mut self.group }
    }

    #[inline(always)]
    pub(super) fn tournament(&self, stratum: usize) -> &Tournament {
        &self.group_of(stratum).tournaments[stratum % LANES]
    }

    /// The key in a member's seat.
    #[inline(always)]
    pub(super) fn seated_key(&self, Place { stratum, seat }: Place) -> u64 {
        self.tournament(stratum).key(seat, self.flip())
    }

    /// `size/W`.
    #[inline(always)]
    fn step(&self, size: u32) -> u64 {
        ((u128::from(self.inverse_weight) * u128::from(size)) >> FRACTION_BITS) as u64
    }

    /// The bits that the tournaments invert.
    #[inline(always)]
    pub(super) fn flip(&self) -> u64 {
        self.origin & HALF
    }

    /// `S − V` of a member that [counts](Self::counts).
    #[inline(always)]
    pub(super) fn offset(&self, node: &Node) -> i64 {
        node.start.wrapping_sub(self.tag_at(0)) as i64
    }

    /// The start tag that lies so far from V.
    #[inline(always)]
    pub(super) fn tag_at(&self, offset: i64) -> u64 {
        self.origin.wrapping_add(self.virtual_time).wrapping_add_signed(offset)
    }

    /// Whether a member counts in W, so that its start tag means something.
    pub(super) fn counts(&self, node: &Node) -> bool {
        let place = Place::of(node);
        node.ready || self.strata[place.stratum].batch_of(self.seated_key(place)) < 2
    }

    /// The key of a ready member that is expected to send this size.
    #[inline(always)]
    pub(super) fn key(&self, node: &Node, class: u32, next_size: u32) -> u64 {
        let start = node.start.wrapping_sub(self.origin);
        (start + node.stride * u64::from(next_size)) & !CLASS_MASK | u64::from(class)
    }

    /// Enters a ready member's finish tag in its tournament.
    #[inline(always)]
    pub(super) fn enter(&mut self, node: &Node, class: u32, max_size: u32) {
        self.replay(Place::of(node), self.key(node, class, node.next_size(max_size)));
    }

    #[inline(always)]
    pub(super) fn replay(&mut self, Place { stratum, seat }: Place, key: u64) {
        let flip = self.flip();
        self.contender = self.group_of_mut(stratum).replay(stratum % LANES, seat, key, flip) as u32;
    }

    /// [Retires](Self::retire) the member that has just sent an item of `size`, for which its key had `assumed_size`.
    #[inline(never)]
    fn retire_sender(&mut self, node: &mut Node, size: u32, assumed_size: u32, max_size: u32) {
        self.follow_virtual_time(size);
        let past_key =
            -self.offset(node) - (node.stride * u64::from(assumed_size.saturating_sub(size))) as i64;
        self.retire(node);
        if past_key > 0 && self.ready > 0 {
            self.hand_on(
                node.weight as f64 * past_key.min((node.stride * u64::from(max_size)) as i64) as f64,
            );
            self.follow_virtual_time(0);
        }
    }

    /// Marks a ready member as not ready.
    #[inline(always)]
    fn retire(&mut self, node: &mut Node) {
        node.ready = false;
        self.ready -= 1;
        if self.ready > 0 && self.offset(node) > 0 {
            return self.linger(node);
        }
        self.replay(Place::of(node), VACANT);
        if self.ready == 0 {
            self.reset();
        } else {
            self.weights.active -= node.weight;
            self.update_inverse_weight();
        }
    }

    /// Gives the members in W the service that was set aside for others which have left it. That is `unused`: their weight,
    /// times the span of V for which they had no use.
    ///
    /// A heavy member that is often throttled would otherwise take that with it each time, and V would lag. The
    /// others would seem to be ahead, and a crowd of light ones would be served in place of a capped one.
    #[inline(always)]
    fn hand_on(&mut self, unused: f64) {
        self.virtual_time += (unused / self.weights.counted().max(1) as f64) as i64 as u64;
    }

    /// Vacates the seat of a member that counts in W, and has it leave W once V has passed its start tag.
    #[inline(always)]
    pub(super) fn linger(&mut self, node: &Node) {
        let place = Place::of(node);
        let start = node.start.wrapping_sub(self.origin);
        let stratum = &mut self.strata[place.stratum];
        let key = stratum.linger(node.weight, start);
        self.next_event = self.next_event.min(stratum.batches[0].end);
        self.replay(place, key);
    }

    /// Has a member that is not ready count in W, and be in no batch. Returns its `S − V`, if it counted already.
    #[inline(always)]
    pub(super) fn stop_lingering(&mut self, node: &Node) -> Option<i64> {
        let place = Place::of(node);
        let key = self.seated_key(place);
        let stratum = &mut self.strata[place.stratum];
        let batch = stratum.batch_of(key);
        let lingering_weight = if_at_most(batch, 1, node.weight, 0);
        stratum.batches[batch as usize % 2].weight -= lingering_weight;
        self.weights.active += node.weight - lingering_weight;
        (batch < 2).then_some(self.offset(node))
    }

    #[inline(always)]
    pub(super) fn update_inverse_weight(&mut self) {
        // It is below 2⁶², and a signed conversion is the quicker.
        self.inverse_weight = (self.dividend / self.weights.counted() as f64) as i64 as u64;
    }

    /// Handles the events that V has passed, if any. `sent` is the size of the item for which it has just moved, or 0.
    #[inline(always)]
    fn follow_virtual_time(&mut self, sent: u32) {
        if rarely(self.virtual_time >= self.next_event) {
            self.handle_events(sent);
        }
    }

    /// Takes the batches that V has passed out of W, and moves V back if that is due.
    #[inline(never)]
    pub(super) fn handle_events(&mut self, sent: u32) {
        // Which strata are due cannot be predicted, so they are first gathered with no branch.
        let mut due = 0_u64;
        for (index, stratum) in self.strata.iter().enumerate() {
            due |= u64::from(stratum.batches[0].end <= self.virtual_time) << index;
        }
        let step = self.step(sent);
        let mut unused = 0.0;
        while due != 0 {
            let Batch { weight, end } = self.strata[due.trailing_zeros() as usize].end_first_batch();
            self.weights.active -= weight;
            // Earlier steps stay as they were, or V would run too fast now.
            unused += weight as f64 * step.min(self.virtual_time - end) as i64 as f64;
            due &= due - 1;
        }
        self.hand_on(unused);
        if self.weights.is_held() && self.earliest_eligibility() >= self.virtual_time {
            self.weights.end_hold();
        }
        if self.virtual_time >= self.rebase_time() {
            self.rebase();
        }
        self.update_inverse_weight();

        // A jump takes no branch, so the end of a hold is looked for after each item.
        self.next_event = if self.weights.is_held() { 0 } else { self.rebase_time() };
        for stratum in &self.strata {
            self.next_event = least(self.next_event, stratum.batches[0].end);
        }
    }

    /// The least V at which a ready member is eligible.
    fn earliest_eligibility(&self) -> u64 {
        let groups = core::iter::once(&self.group).chain(&self.more_groups);
        groups.flat_map(|group| group.eligible_from).fold(VACANT, u64::min)
    }

    /// The V at which it is moved back. Replays are slower while keys are flipped, so that ends as soon as it can.
    #[inline]
    fn rebase_time(&self) -> u64 {
        if self.flip() == 0 { GREATEST_TIME } else { HALF + LEAST_TIME }
    }

    /// Moves V and all keys back by [`HALF`], in constant time for each stratum.
    ///
    /// Changes to the members can leave some so far behind that there is no room for that. V then waits for them.
    #[cold]
    fn rebase(&mut self) {
        if self.earliest_eligibility() < HALF + LEAST_TIME - STEP {
            self.virtual_time = self.rebase_time();
            return;
        }
        self.virtual_time -= HALF;
        self.origin = self.origin.wrapping_add(HALF);
        let flip = self.flip();
        for index in 0..self.strata.len() {
            self.strata[index].move_batches(|end| end.saturating_sub(HALF));
            let group = self.group_of_mut(index);
            group.refresh(index % LANES, group.widths[index % LANES], flip);
        }
    }

    /// Makes every member idle, once none is ready.
    ///
    /// The rule is that V moves up to the greatest S. No tag matters after that, so V may as well start afresh.
    #[inline]
    pub(super) fn reset(&mut self) {
        for stratum in &mut self.strata {
            stratum.forget_batches();
        }
        self.weights.active = 0;
        self.weights.end_hold();
        self.origin = 0;
        self.virtual_time = LEAST_TIME;
        self.next_event = GREATEST_TIME;
    }
}
