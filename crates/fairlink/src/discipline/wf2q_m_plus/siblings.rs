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

use super::cap::{Cap, Largest, Lead};
use crate::Weight;
use crate::prefetch::Radar;
use crate::table::{INDEX_BITS, INDEX_MASK, NONE, index_of, key};
use crate::time::{Fine, scale, times};
use crate::timeline::Timeline;
use crate::tournament::Tournament;

const REACH: u128 = 1 << 124;
const FIRST: u128 = 1 << 126;
const LAST: u128 = 1 << 127;

/// `S ≤ V` is tested with this much room, or rounding would break what should be a tie.
const TIE: u128 = (2 << INDEX_BITS) - 1;

/// Where a child is among its siblings. It counts in W unless it is `Out`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// Not ready, and `S ≤ V`: its tag says nothing any more.
    Out,
    /// `S > V` when last looked at. It may or may not be ready.
    Ahead,
    /// Ready, and `S ≤ V`.
    Eligible,
}

pub(super) struct Node {
    /// S.
    start: u128,
    /// 1/weight, in tag units.
    stride: u128,
    pub cap: Cap,
    weight: u64,
    /// The band that it is in.
    pub siblings: u32,
    /// For an inner class, its first band. For a leaf, the size of its first item.
    pub below: u32,
    seat: u32,
    /// Its seat among the classes that have work and wait for their caps.
    pub held: u32,
    pub lead: Lead,
    place: Place,
    pub inner: bool,
    /// An item waits in it or below it.
    pub backlogged: bool,
    pub ready: bool,
}

impl Node {
    pub fn new(siblings: u32, weight: Weight, cap: Cap, lead: Lead) -> Self {
        Self {
            start: 0,
            stride: stride(weight),
            cap,
            weight: weight.units(),
            siblings,
            below: 0,
            seat: NONE,
            held: NONE,
            lead,
            place: Place::Out,
            inner: false,
            backlogged: false,
            ready: false,
        }
    }

    /// When its cap lets it send.
    #[inline]
    pub fn release(&self, largest: Largest) -> Fine {
        self.cap.release(self.lead, largest)
    }

    /// `S + size/weight`. An inner class does not know its next item yet, and assumes the largest.
    #[inline]
    fn finish(&self, largest: u32) -> u128 {
        self.start + self.stride * u128::from(if self.inner { largest } else { self.below })
    }
}

fn stride(weight: Weight) -> u128 {
    (1 << (64 + INDEX_BITS)) / u128::from(weight.units())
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
    ahead: Timeline,
    /// Keyed by `S + size/weight`.
    eligible: Tournament<u128>,
    charges_until_tidy: usize,
    /// [`NONE`] for the link.
    pub parent: u32,
    /// The parent's next band, which has a greater rank.
    pub next: u32,
    pub rank: u8,
    pub members: u32,
    pub backlogged: u32,
    pub ready: u32,
}

impl Siblings {
    pub fn new(parent: u32, rank: u8, next: u32) -> Self {
        let mut ahead = Timeline::default();
        ahead.advance(FIRST + TIE);
        Self {
            clock: FIRST,
            remainder: 0,
            weight: 0,
            ahead,
            eligible: Tournament::default(),
            charges_until_tidy: 1,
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
            if let Some(class) = self.ahead.due(|class| nodes[class as usize].start) {
                let node = &mut nodes[class as usize];
                self.ahead.remove(node.seat);
                radar.sight(self.ahead.contender(node.seat));
                self.seat_behind(node, class, largest);
            } else if let Some(first) = self.eligible.first() {
                return index_of(first);
            } else {
                self.move_up(nodes);
            }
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
        self.ahead.advance(clock + TIE);
    }

    /// `S += size/weight` for the child just chosen, and whether it is still `ready`.
    #[inline(always)]
    pub fn charge(
        &mut self,
        nodes: &mut [Node],
        class: u32,
        size: u32,
        ready: bool,
        largest: u32,
        radar: &mut Radar,
    ) {
        let due = self.ahead.due(|class| nodes[class as usize].start);
        let node = &mut nodes[class as usize];
        node.start += node.stride * u128::from(size);
        node.ready = ready;
        let seat = node.seat;
        if let Some(other) = due.filter(|_| node.start > self.clock + TIE) {
            self.swap(nodes, class, other, largest, radar);
        } else {
            self.eligible.remove(seat);
            self.seat(node, class, largest);
        }
        radar.sight(self.eligible.contender(seat).map(index_of));
        self.ready -= u32::from(!ready);
        if self.ready == 0 {
            self.restart(nodes);
        } else if self.clock >= LAST {
            self.move_back(nodes);
        }
        self.charges_until_tidy -= 1;
        if self.charges_until_tidy == 0 {
            self.tidy(nodes);
        }
    }

    /// The usual case: the class that was served moves ahead of V as V passes another. Changing
    /// seats does the work of two removals and two insertions in two replays.
    #[inline(always)]
    fn swap(&mut self, nodes: &mut [Node], served: u32, passed: u32, largest: u32, radar: &mut Radar) {
        let ahead_seat = nodes[passed as usize].seat;
        let node = &mut nodes[served as usize];
        let eligible_seat = core::mem::replace(&mut node.seat, ahead_seat);
        node.place = Place::Ahead;
        self.ahead.replace(ahead_seat, served, node.start);
        radar.sight(self.ahead.contender(ahead_seat));

        let node = &mut nodes[passed as usize];
        if node.ready {
            (node.place, node.seat) = (Place::Eligible, eligible_seat);
            self.eligible.replace(eligible_seat, key(node.finish(largest), passed));
        } else {
            self.eligible.remove(eligible_seat);
            self.leave_out(node);
        }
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
        if node.place == Place::Eligible {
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
            self.move_back(nodes);
        }
    }

    #[inline]
    pub fn prefetch(&self, node: &Node) {
        match node.place {
            Place::Out => {}
            Place::Ahead => self.ahead.prefetch(node.seat),
            Place::Eligible => self.eligible.prefetch(node.seat),
        }
    }

    /// The size that a class is expected to send next has changed.
    pub fn refresh(&mut self, node: &Node, class: u32, largest: u32) {
        if node.place == Place::Eligible {
            self.eligible.replace(node.seat, key(node.finish(largest), class));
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
            node.seat = self.eligible.insert(key(node.finish(largest), class));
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
    fn move_up(&mut self, nodes: &[Node]) {
        let node = |class: u32| &nodes[class as usize];
        let earliest = self.ahead.earliest(|class| node(class).start, |class| node(class).seat);
        self.set_clock(earliest.expect("a ready child is in one of the sets") & !INDEX_MASK);
    }

    /// No child is ready, so V moves up to the greatest S. That leaves no tag with a meaning.
    fn restart(&mut self, nodes: &mut [Node]) {
        while let Some(class) = self.ahead.any() {
            self.lift(&mut nodes[class as usize]);
        }
        self.remainder = 0;
        self.set_clock(FIRST);
    }

    /// Lets the sets shrink after a crowd has left them.
    #[cold]
    fn tidy(&mut self, nodes: &mut [Node]) {
        let ahead = self.ahead.shrink(|class, seat| nodes[class as usize].seat = seat);
        let eligible = self.eligible.shrink(|key, seat| nodes[index_of(key) as usize].seat = seat);
        self.charges_until_tidy = ahead.max(eligible);
    }

    #[cold]
    fn move_back(&mut self, nodes: &mut [Node]) {
        self.set_clock(self.clock - (LAST - FIRST));
        let mut move_start = |class: u32| {
            let start = &mut nodes[class as usize].start;
            *start = start.saturating_sub(LAST - FIRST);
            *start
        };
        self.ahead.rebuild(self.clock, &mut move_start);
        self.eligible.rekey(|old| {
            move_start(index_of(old));
            key(old.saturating_sub(LAST - FIRST), index_of(old))
        });
    }
}
