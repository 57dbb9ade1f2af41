//! The virtual-time half of `wf2q-m+`: which of a parent's ready children goes next.
//!
//! # Bit budget
//! A tag counts 2⁻⁸⁸ of a unit of cost per unit of weight. Sizes are below 2³² and weights at least
//! 1, so an item moves a tag by less than 2¹²⁰. A stride is at least 2⁴⁸, so its rounding changes a
//! weight by less than 2⁻⁴⁸. V moves in steps of 2²⁴ and carries its remainder; a step is less than
//! one unit of cost even for the greatest sum of weights. Sort keys keep the same top 104 bits.
//!
//! Tags do not wrap. They lie within [`REACH`] of V, which restarts whenever no child is ready and
//! is moved back when it passes [`LAST`]. At weight 1 that takes 2⁵⁸ bytes without a pause.

use super::node::{Node, Place, stride};
use super::radar::Radar;
use super::set::{Role, Set};
use crate::Weight;
use crate::collections::deadline_set::DeadlineSet;
use crate::collections::table::{INDEX_BITS, INDEX_MASK, index_of, key};
use crate::collections::winner_tree::{Key, WinnerTree};
use crate::units::time::{scale, times};

const REACH: u128 = 1 << 124;
const FIRST: u128 = 1 << 126;
const LAST: u128 = 1 << 127;

/// `S ≤ V` is tested with this much room, or rounding would break what should be a tie.
const TIE: u128 = (2 << INDEX_BITS) - 1;

/// With the band, since a class may have moved to another while it was filed.
#[derive(Clone, Copy)]
struct ByStart(u32);

impl Role for ByStart {
    #[inline(always)]
    fn tag(self, node: &Node) -> u128 {
        node.start
    }

    #[inline(always)]
    fn seat(self, node: &mut Node) -> Option<&mut u32> {
        (node.place == Place::Ahead && node.siblings == self.0).then_some(&mut node.seat)
    }
}

/// With the band, and L.
#[derive(Clone, Copy)]
struct ByFinish(u32, u32);

impl Role for ByFinish {
    #[inline(always)]
    fn tag(self, node: &Node) -> u128 {
        node.finish(self.1)
    }

    #[inline(always)]
    fn seat(self, node: &mut Node) -> Option<&mut u32> {
        (node.place == Place::Eligible && node.siblings == self.0).then_some(&mut node.seat)
    }
}

/// `S − V` of a class that has been lifted out from among its siblings.
pub(super) struct Standing(i128);

/// The children of one parent that are in one band.
pub(super) struct Siblings {
    /// V.
    clock: u128,
    remainder: u64,
    /// W.
    weight: u64,
    /// Waiting for V to pass S.
    ahead: Set<DeadlineSet>,
    /// Keyed by `S + size/weight`.
    eligible: Set<WinnerTree<u128>>,
    /// Its own index.
    band: u32,
    /// [`NONE`](crate::collections::table::NONE) for the link.
    pub parent: u32,
    /// The parent's next band, which has a greater rank.
    pub next: u32,
    pub rank: u8,
    pub members: u32,
    pub backlogged: u32,
    pub ready: u32,
}

impl Siblings {
    pub fn new(band: u32, parent: u32, rank: u8, next: u32) -> Self {
        let mut ahead = Set::<DeadlineSet>::default();
        ahead.front.advance(FIRST + TIE);
        Self {
            clock: FIRST,
            remainder: 0,
            weight: 0,
            ahead,
            eligible: Set::default(),
            band,
            parent,
            next,
            rank,
            members: 0,
            backlogged: 0,
            ready: 0,
        }
    }

    /// `V = max(V, least S of the ready)`; then of the ready with `S ≤ V`, the first to finish.
    /// At least one child is ready.
    #[inline(always)]
    pub fn choose(&mut self, nodes: &mut [Node], largest: u32, radar: &mut Radar) -> u32 {
        loop {
            if let Some(class) = self.ahead.due(nodes, ByStart(self.band), radar) {
                let node = &mut nodes[class as usize];
                self.ahead.front.remove(node.seat);
                self.seat_behind(node, class, largest);
                continue;
            }
            let first = self.eligible.front.least();
            if self.eligible.may_hide_less_than(first) {
                self.eligible.open(nodes, ByFinish(self.band, largest), first, radar);
                continue;
            }
            if first >= u128::EMPTY {
                self.move_up(nodes);
                continue;
            }
            let node = &mut nodes[index_of(first) as usize];
            if node.start <= self.clock + TIE {
                return index_of(first);
            }
            self.send_ahead(node, index_of(first));
        }
    }

    /// `V += size/W`
    #[inline(always)]
    pub fn advance(&mut self, size: u32) {
        let (work, weight) = (u128::from(size) << 64 | u128::from(self.remainder), u128::from(self.weight));
        let steps = work / weight;
        self.remainder = (work - steps * weight) as u64;
        self.set_clock(self.clock + (steps << INDEX_BITS));
    }

    /// Every move of V goes through here, so that the set that waits for it hears of it.
    #[inline(always)]
    fn set_clock(&mut self, clock: u128) {
        self.clock = clock;
        self.ahead.front.advance(clock + TIE);
    }

    /// `S += size/weight` for the child just chosen, and whether it is still `ready`.
    #[inline(always)]
    pub fn charge(&mut self, nodes: &mut [Node], class: u32, size: u32, ready: bool, largest: u32) {
        let node = &mut nodes[class as usize];
        node.start += node.stride * u128::from(size);
        node.ready = ready;
        let seat = node.seat;
        if ready && size == node.next_size(largest) {
            // Equal sizes make equal tags, and V would pass a whole crowd in one call. Most will not be first before it has.
            node.seat = self.eligible.replace(seat, class, node.finish(largest));
        } else if node.start <= self.clock + TIE {
            self.eligible.front.remove(seat);
            self.seat_behind(node, class, largest);
        } else if let Some(passed) = self.ahead.front.due(|class| nodes[class as usize].start) {
            self.swap(nodes, class, passed, largest);
        } else {
            self.send_ahead(&mut nodes[class as usize], class);
        }
        self.ready -= u32::from(!ready);
        if self.ready == 0 {
            self.restart(nodes);
        } else if self.clock >= LAST {
            self.move_back(nodes, largest);
        }
        if self.eligible.needs_review() {
            self.ahead.review(nodes, ByStart(self.band), self.clock);
            self.eligible.review(nodes, ByFinish(self.band, largest), self.clock);
        }
    }

    /// The class that was served moves ahead of V as V passes another. Changing seats does the work of two removals and
    /// two insertions in two replays.
    #[inline(always)]
    fn swap(&mut self, nodes: &mut [Node], served: u32, passed: u32, largest: u32) {
        let ahead_seat = nodes[passed as usize].seat;
        let node = &mut nodes[served as usize];
        let eligible_seat = node.seat;
        (node.place, node.seat) = (Place::Ahead, self.ahead.replace(ahead_seat, served, node.start));

        let node = &mut nodes[passed as usize];
        if node.ready {
            (node.place, node.seat) =
                (Place::Eligible, self.eligible.replace(eligible_seat, passed, node.finish(largest)));
        } else {
            self.eligible.front.remove(eligible_seat);
            self.leave_out(node);
        }
    }

    #[inline(always)]
    fn send_ahead(&mut self, node: &mut Node, class: u32) {
        self.eligible.remove(node.seat);
        (node.place, node.seat) = (Place::Ahead, self.ahead.insert(class, node.start));
    }

    /// `S = max(S, V)`: a class banks no share while it is idle or held by its cap.
    #[inline(always)]
    pub fn make_ready(&mut self, node: &mut Node, class: u32, largest: u32) {
        node.ready = true;
        self.ready += 1;
        if node.place == Place::Out {
            node.start = self.clock;
            self.weight += node.weight;
            self.seat_behind(node, class, largest);
        } else {
            // If V has passed it, so has V passed its key, and the next choice moves it on.
            node.start = node.start.max(self.clock);
        }
    }

    pub fn make_unready(&mut self, nodes: &mut [Node], class: u32) {
        let node = &mut nodes[class as usize];
        node.ready = false;
        self.ready -= 1;
        if node.place == Place::Eligible && node.start > self.clock + TIE {
            self.send_ahead(node, class);
        } else if node.place == Place::Eligible {
            self.lift(node);
        }
        if self.ready == 0 {
            self.restart(nodes);
        }
    }

    /// Charges `extra` more, or less. V moves with S, as it does for any charge; if it did not, a
    /// class that keeps getting refunds would fall ever further behind V, and shut newcomers out.
    pub fn correct(&mut self, nodes: &mut [Node], class: u32, extra: i64, largest: u32) {
        let node = &mut nodes[class as usize];
        if node.place == Place::Out && extra <= 0 {
            return;
        }
        let (Standing(distance), amount) = (self.lift(node), extra.unsigned_abs());
        let start = self.clock.saturating_add_signed(distance);
        let (own, common) = (
            times(node.stride, amount),
            ((u128::from(amount) << 64) / u128::from(self.weight + node.weight)) << INDEX_BITS,
        );
        let (start, clock) = if extra > 0 {
            (start + own, self.clock + common)
        } else {
            (start.saturating_sub(own), (self.clock - common).max(FIRST - REACH))
        };
        self.set_clock(clock);
        node.start = start.clamp(clock - REACH, clock + REACH);
        self.weight += node.weight;
        self.seat(node, class, largest);
        if self.clock >= LAST {
            self.move_back(nodes, largest);
        }
    }

    /// The children that are first in each set.
    #[inline]
    pub fn favourites(&self) -> impl Iterator<Item = u32> {
        self.eligible.front.first().map(index_of).into_iter().chain(self.ahead.front.any())
    }

    /// Fetches the sets, if they are small.
    #[inline]
    pub fn prefetch(&self) {
        self.eligible.front.prefetch();
        self.ahead.front.prefetch();
    }

    /// The size that a class is expected to send next has changed.
    pub fn refresh(&mut self, node: &mut Node, class: u32, largest: u32) {
        if node.place == Place::Eligible {
            self.eligible.remove(node.seat);
            node.seat = self.eligible.insert(class, node.finish(largest));
        }
    }

    /// Takes a class out of both sets and out of W. Whether it is ready stays as it is.
    pub fn lift(&mut self, node: &mut Node) -> Standing {
        match core::mem::replace(&mut node.place, Place::Out) {
            Place::Out => return Standing(0),
            Place::Ahead => self.ahead.remove(node.seat),
            Place::Eligible => self.eligible.remove(node.seat),
        }
        self.weight -= node.weight;
        let distance = node.start.wrapping_sub(self.clock) as i128;
        Standing(if node.ready { distance } else { distance.max(0) })
    }

    /// Lifts a class out, and leaves it not ready.
    pub fn withdraw(&mut self, nodes: &mut [Node], class: u32) -> Standing {
        let node = &mut nodes[class as usize];
        let standing = self.lift(node);
        if node.ready {
            self.make_unready(nodes, class);
        }
        standing
    }

    /// Changes a class's weight; it stays ahead or behind by the same amount of cost.
    pub fn reweigh(&mut self, node: &mut Node, class: u32, weight: Weight, largest: u32) {
        let Standing(old) = self.lift(node);
        let distance = scale(old.unsigned_abs(), node.weight.into(), weight.units().into());
        (node.weight, node.stride) = (weight.units(), stride(weight));
        self.lower(node, class, Standing(old.signum() * distance.min(REACH) as i128), largest);
    }

    /// No child's tag has a meaning.
    #[inline]
    pub fn is_blank(&self) -> bool {
        self.weight == 0
    }

    /// `S > V`
    pub fn is_ahead(&self, node: &Node) -> bool {
        node.place == Place::Ahead && node.start > self.clock + TIE
    }

    /// Puts back a class that was lifted, here or elsewhere.
    pub fn lower(&mut self, node: &mut Node, class: u32, standing: Standing, largest: u32) {
        node.start = self.clock.saturating_add_signed(standing.0);
        self.weight += node.weight;
        self.seat(node, class, largest);
    }

    /// Seats a class that counts in W and is in neither set.
    #[inline(always)]
    fn seat(&mut self, node: &mut Node, class: u32, largest: u32) {
        if node.start > self.clock + TIE {
            node.place = Place::Ahead;
            node.seat = self.ahead.insert(class, node.start);
        } else {
            self.seat_behind(node, class, largest);
        }
    }

    /// The same, where `S ≤ V` is known.
    #[inline(always)]
    fn seat_behind(&mut self, node: &mut Node, class: u32, largest: u32) {
        if node.ready {
            node.place = Place::Eligible;
            node.seat = self.eligible.insert(class, node.finish(largest));
        } else {
            self.leave_out(node);
        }
    }

    #[inline]
    fn leave_out(&mut self, node: &mut Node) {
        node.place = Place::Out;
        self.weight -= node.weight;
    }

    /// Every ready child is ahead, so V moves up to the least S.
    #[inline(never)]
    fn move_up(&mut self, nodes: &mut [Node]) {
        let earliest = self.ahead.earliest(nodes, ByStart(self.band), |node| node.seat);
        self.set_clock(earliest.expect("a ready child is in one of the sets") & !INDEX_MASK);
    }

    /// No child is ready, so V moves up to the greatest S. That leaves no tag with a meaning.
    fn restart(&mut self, nodes: &mut [Node]) {
        self.ahead.open_all(nodes, ByStart(self.band));
        self.eligible.open_all(nodes, ByFinish(self.band, 0));
        while let Some(class) = self.ahead.front.any() {
            self.lift(&mut nodes[class as usize]);
        }
        self.remainder = 0;
        self.set_clock(FIRST);
    }

    #[cold]
    fn move_back(&mut self, nodes: &mut [Node], largest: u32) {
        self.ahead.open_all(nodes, ByStart(self.band));
        self.eligible.open_all(nodes, ByFinish(self.band, largest));
        self.set_clock(self.clock - (LAST - FIRST));
        let mut move_start = |class: u32| {
            let start = &mut nodes[class as usize].start;
            *start = start.saturating_sub(LAST - FIRST);
            *start
        };
        self.ahead.front.rebuild(self.clock, &mut move_start);
        self.eligible.front.rekey(|old| {
            move_start(index_of(old));
            key(old.saturating_sub(LAST - FIRST), index_of(old))
        });
    }
}
