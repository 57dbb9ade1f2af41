//! An ordered set of classes. Those whose turns are near have seats in its *front*; a large set files the others.

use super::node::Node;
use super::radar::Radar;
use crate::collections::calendar_queue::CalendarQueue;
use crate::collections::deadline_set::DeadlineSet;
use crate::collections::table::{NONE, index_of, key};
use crate::collections::winner_tree::WinnerTree;

/// The seat of a class that is in the calendar.
const FILED: u32 = NONE - 1;

/// A set is reviewed after as many entries as it has classes, or at least so many.
const LEAST_BETWEEN_REVIEWS: usize = 1024;

pub(super) trait Front: Default {
    fn insert(&mut self, class: u32, tag: u128) -> u32;
    fn replace(&mut self, seat: u32, class: u32, tag: u128);
    fn remove(&mut self, seat: u32);
    fn len(&self) -> usize;
    /// Gives up seats that are not needed, and tells `moved` of each class's new one.
    fn shrink(&mut self, moved: impl FnMut(u32, u32));
}

/// What a set orders by, and where it keeps a class's seat.
pub(super) trait Role: Copy {
    fn tag(self, node: &Node) -> u128;
    /// `None` if the class is in another set.
    fn seat(self, node: &mut Node) -> Option<&mut u32>;
}

pub(super) struct Set<F> {
    pub front: F,
    calendar: CalendarQueue,
    /// Since the last review, and the clock then.
    entries: u32,
    reviewed_at: u128,
    next_review: u32,
}

impl<F: Front> Default for Set<F> {
    fn default() -> Self {
        Self {
            front: F::default(),
            calendar: CalendarQueue::default(),
            entries: 0,
            reviewed_at: 0,
            next_review: LEAST_BETWEEN_REVIEWS as u32,
        }
    }
}

impl<F: Front> Set<F> {
    /// All classes whose tags are below this are in the front.
    #[inline(always)]
    pub fn horizon(&self) -> u128 {
        self.calendar.horizon()
    }

    #[inline(always)]
    pub fn may_hide_less_than(&self, tag: u128) -> bool {
        self.calendar.is_in_use() && tag >= self.horizon() && self.calendar.len() > 0
    }

    /// Returns the class's seat.
    #[inline(always)]
    pub fn insert(&mut self, class: u32, tag: u128) -> u32 {
        self.entries = self.entries.wrapping_add(1);
        if self.calendar.file(class, tag) { FILED } else { self.front.insert(class, tag) }
    }

    #[inline(always)]
    pub fn remove(&mut self, seat: u32) {
        if seat != FILED {
            self.front.remove(seat);
        }
    }

    /// A removal from the front and an insertion, in less time.
    #[inline(always)]
    pub fn replace(&mut self, seat: u32, class: u32, tag: u128) -> u32 {
        self.entries = self.entries.wrapping_add(1);
        if self.calendar.file(class, tag) {
            self.front.remove(seat);
            return FILED;
        }
        self.front.replace(seat, class, tag);
        seat
    }

    /// Moves the horizon on by a day, towards a tag that is `needed`.
    #[inline(never)]
    pub fn open(&mut self, nodes: &mut [Node], role: impl Role, needed: u128, radar: &mut Radar) {
        // Days that are much too short would go unreviewed for long, if only entries counted.
        self.next_review = self.next_review.saturating_sub(1);
        self.calendar.open(needed, |classes| radar.sight(classes.iter().copied()));
        self.seat_opened(nodes, role);
    }

    /// Brings all classes to the front.
    #[inline]
    pub fn open_all(&mut self, nodes: &mut [Node], role: impl Role) {
        if self.calendar.is_in_use() {
            self.calendar.close();
            self.seat_opened(nodes, role);
        }
    }

    #[inline(always)]
    pub fn needs_review(&self) -> bool {
        self.entries >= self.next_review
    }

    /// Fits the front and the calendar to what the set holds.
    #[cold]
    pub fn review(&mut self, nodes: &mut [Node], role: impl Role, clock: u128) {
        let size = nodes.len().min(self.front.len() + self.calendar.len());
        match clock.checked_sub(self.reviewed_at) {
            Some(passed) if self.reviewed_at > 0 => {
                self.calendar.review(size, clock, passed, self.entries as usize)
            }
            _ => {}
        }
        self.seat_opened(nodes, role);
        self.front.shrink(|class, new| _ = role.seat(&mut nodes[class as usize]).map(|seat| *seat = new));
        (self.entries, self.reviewed_at, self.next_review) =
            (0, clock, size.max(LEAST_BETWEEN_REVIEWS) as u32);
    }

    #[inline(never)]
    fn seat_opened(&mut self, nodes: &mut [Node], role: impl Role) {
        while let Some(class) = self.calendar.take() {
            let node = &mut nodes[class as usize];
            let tag = role.tag(node);
            if let Some(seat) = role.seat(node).filter(|seat| **seat == FILED)
                && !self.calendar.file(class, tag)
            {
                *seat = self.front.insert(class, tag);
            }
        }
    }
}

/// In exact order, with ties to the class that was added first.
impl Front for WinnerTree<u128> {
    #[inline(always)]
    fn insert(&mut self, class: u32, tag: u128) -> u32 {
        self.insert(key(tag, class))
    }

    #[inline(always)]
    fn replace(&mut self, seat: u32, class: u32, tag: u128) {
        self.replace(seat, key(tag, class));
    }

    #[inline(always)]
    fn remove(&mut self, seat: u32) {
        self.remove(seat);
    }

    fn len(&self) -> usize {
        self.len()
    }

    fn shrink(&mut self, mut moved: impl FnMut(u32, u32)) {
        self.shrink(|key, seat| moved(index_of(key), seat));
    }
}

impl Front for DeadlineSet {
    #[inline(always)]
    fn insert(&mut self, class: u32, tag: u128) -> u32 {
        self.insert(class, tag)
    }

    #[inline(always)]
    fn replace(&mut self, seat: u32, class: u32, tag: u128) {
        self.replace(seat, class, tag);
    }

    #[inline(always)]
    fn remove(&mut self, seat: u32) {
        self.remove(seat);
    }

    fn len(&self) -> usize {
        self.len()
    }

    fn shrink(&mut self, moved: impl FnMut(u32, u32)) {
        self.shrink(moved);
    }
}

impl Set<DeadlineSet> {
    /// Any class whose tag the front's clock has reached.
    #[inline(always)]
    pub fn due(&mut self, nodes: &mut [Node], role: impl Role, radar: &mut Radar) -> Option<u32> {
        loop {
            let due = self.front.due(|class| role.tag(&nodes[class as usize]));
            if due.is_some() || !self.calendar.is_in_use() || self.front.clock() < self.horizon() {
                return due;
            }
            self.open(nodes, role, self.front.clock(), radar);
        }
    }

    /// The least tag.
    pub fn earliest(
        &mut self,
        nodes: &mut [Node],
        role: impl Role,
        seat: impl Fn(&Node) -> u32,
    ) -> Option<u128> {
        loop {
            let earliest = self
                .front
                .earliest(|class| role.tag(&nodes[class as usize]), |class| seat(&nodes[class as usize]));
            if self.calendar.len() == 0 || earliest.is_some_and(|tag| tag < self.horizon()) {
                return earliest;
            }
            self.open(nodes, role, 0, &mut Radar::default());
        }
    }
}
