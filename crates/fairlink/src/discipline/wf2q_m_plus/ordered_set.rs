//! A set of classes in the order of a tag: a start tag, a finish tag or a release time.
//!
//! It combines two of the [`collections`](crate::collections), split at a tag called the *horizon*:
//!
//! ```text
//!   near set: sorted           | calendar queue: unsorted buckets
//!   every class below the      | [ bucket ][ bucket ][ bucket ] ...
//!   horizon, and some above it |
//!  ----------------------------+--------------------------------------> tag
//!                           horizon
//! ```
//!
//! The [near set](NearSet) answers every question. Its answer stands if it lies below the horizon. If it
//! does not, the calendar may hold a better one: so the first bucket is moved into the near set, the horizon
//! advances, and the question is asked again. The near set thus stays about one bucket large, and in the
//! cache. A small set leaves its calendar disabled, which puts the horizon at infinity.
//!
//! # Slots and stale entries
//! Each member's [`Node`] records its slot in the near set, or [`IN_CALENDAR`]. The calendar cannot remove
//! an entry, so a class that leaves the set leaves a stale one behind. When a bucket is drained, each entry
//! is checked against its node: it counts only if the node is still in this set and still [`IN_CALENDAR`].
//! The tag is read from the node too, so a stale entry of a class that has come back does no harm.

use super::Node;
use super::prefetcher::Prefetcher;
use crate::collections::calendar_queue::CalendarQueue;
use crate::collections::deadline_set::DeadlineSet;
use crate::collections::table::{NONE, index_of, key};
use crate::collections::threshold;
use crate::collections::winner_tree::WinnerTree;

/// The slot of a class that is in the calendar, and not in the near set.
const IN_CALENDAR: u32 = NONE - 1;

/// The fewest insertions between two resizes. A larger set waits for as many as it has classes, which
/// spreads the linear cost of a resize.
const MIN_RESIZE_INTERVAL: usize = threshold!(1024, fuzzing: 8);

/// The classes that an ordered set should hold, by index, for the check of invariants.
#[cfg(any(test, fuzzing))]
pub(super) type Members = alloc::collections::BTreeMap<u32, Member>;

/// What a class's node says of its place in an ordered set.
#[cfg(any(test, fuzzing))]
pub(super) struct Member {
    pub slot: u32,
    pub tag: u128,
}

/// The sorted part of an [`OrderedSet`].
pub(super) trait NearSet: Default {
    /// Adds a class, and returns its slot.
    fn insert(&mut self, class: u32, tag: u128) -> u32;
    /// Puts a class in an occupied slot, in place of the one that is there.
    fn replace(&mut self, slot: u32, class: u32, tag: u128);
    fn remove(&mut self, slot: u32);
    fn len(&self) -> usize;
    /// Gives up slots that are not needed. If it does, it calls `moved` with each class and its new slot.
    fn shrink(&mut self, moved: impl FnMut(u32, u32));
}

/// Tells an [`OrderedSet`] which of a node's tags it is ordered by, and which field holds the node's slot.
pub(super) trait SortKey: Copy {
    fn tag(self, node: &Node) -> u128;
    /// The field for the node's slot, or `None` if that field belongs to another set at present.
    fn slot(self, node: &mut Node) -> Option<&mut u32>;
}

pub(super) struct OrderedSet<N> {
    pub near: N,
    calendar: CalendarQueue,
    /// The insertions since the last resize.
    insertions: u32,
    /// The clock at the last resize, or zero if there has been none.
    resized_at: u128,
    /// The value of `insertions` at which the next resize is due.
    resize_after: u32,
}

impl<N: NearSet> Default for OrderedSet<N> {
    fn default() -> Self {
        Self {
            near: N::default(),
            calendar: CalendarQueue::default(),
            insertions: 0,
            resized_at: 0,
            resize_after: MIN_RESIZE_INTERVAL as u32,
        }
    }
}

impl<N: NearSet> OrderedSet<N> {
    /// The tag below which every member is in the near set.
    #[inline(always)]
    pub fn horizon(&self) -> u128 {
        self.calendar.horizon()
    }

    /// Whether the calendar may hold a class that comes before `tag`.
    #[inline(always)]
    pub fn calendar_may_precede(&self, tag: u128) -> bool {
        self.calendar.is_enabled() && tag >= self.horizon() && self.calendar.len() > 0
    }

    /// Adds a class, and returns the slot that its node must record.
    #[inline(always)]
    pub fn insert(&mut self, class: u32, tag: u128) -> u32 {
        self.insertions = self.insertions.wrapping_add(1);
        if self.calendar.try_insert(class, tag) { IN_CALENDAR } else { self.near.insert(class, tag) }
    }

    /// Removes the class that has `slot`. If it is in the calendar, its entry there goes stale.
    #[inline(always)]
    pub fn remove(&mut self, slot: u32) {
        if slot != IN_CALENDAR {
            self.near.remove(slot);
        }
    }

    /// Removes the class in `slot` of the near set and inserts `class`, in less time than two calls.
    /// Returns the slot of `class`.
    #[inline(always)]
    pub fn replace(&mut self, slot: u32, class: u32, tag: u128) -> u32 {
        self.insertions = self.insertions.wrapping_add(1);
        if self.calendar.try_insert(class, tag) {
            self.near.remove(slot);
            return IN_CALENDAR;
        }
        self.near.replace(slot, class, tag);
        slot
    }

    /// Moves the calendar's first bucket into the near set. If the calendar is empty, the horizon jumps
    /// past the tag that is `needed`.
    #[inline(never)]
    pub fn advance_horizon(
        &mut self,
        nodes: &mut [Node],
        sort_key: impl SortKey,
        needed: u128,
        prefetcher: &mut Prefetcher,
    ) {
        // Buckets that are much too narrow are drained far more often than classes are inserted. Counting
        // each drain brings forward the resize that widens them.
        self.resize_after = self.resize_after.saturating_sub(1);
        self.calendar.drain_first_bucket(needed, |classes| prefetcher.hint(classes.iter().copied()));
        self.reinsert_drained(nodes, sort_key);
    }

    /// Moves every member into the near set, and disables the calendar until the next resize.
    #[inline]
    pub fn drain_calendar(&mut self, nodes: &mut [Node], sort_key: impl SortKey) {
        if self.calendar.is_enabled() {
            self.calendar.disable();
            self.reinsert_drained(nodes, sort_key);
        }
    }

    #[inline(always)]
    pub fn needs_resize(&self) -> bool {
        self.insertions >= self.resize_after
    }

    /// Fits the near set and the calendar to the number of members, and to the speed of `clock`, which is
    /// the real or virtual time that the tags follow.
    #[cold]
    pub fn resize(&mut self, nodes: &mut [Node], sort_key: impl SortKey, clock: u128) {
        // The calendar's length includes stale entries, so it can exceed the number of classes.
        let size = nodes.len().min(self.near.len() + self.calendar.len());
        // The clock's speed is unknown the first time, and after virtual time has been moved back.
        if self.resized_at > 0 && clock >= self.resized_at {
            self.calendar.resize(size, clock, clock - self.resized_at, self.insertions as usize);
        }
        self.reinsert_drained(nodes, sort_key);
        self.near.shrink(|class, new_slot| {
            if let Some(slot) = sort_key.slot(&mut nodes[class as usize]) {
                *slot = new_slot;
            }
        });
        self.insertions = 0;
        self.resized_at = clock;
        self.resize_after = size.max(MIN_RESIZE_INTERVAL) as u32;
    }

    /// Puts the classes that the calendar has handed back into the near set, and drops stale entries.
    /// A class that was handed back early returns to the calendar.
    #[inline(never)]
    fn reinsert_drained(&mut self, nodes: &mut [Node], sort_key: impl SortKey) {
        while let Some(class) = self.calendar.pop_drained() {
            let node = &mut nodes[class as usize];
            let tag = sort_key.tag(node);
            if let Some(slot) = sort_key.slot(node)
                && *slot == IN_CALENDAR
                && !self.calendar.try_insert(class, tag)
            {
                *slot = self.near.insert(class, tag);
            }
        }
    }
}

impl OrderedSet<DeadlineSet> {
    /// Any member whose tag the near set's clock has reached. It stays in the set, and is in the near set.
    #[inline(always)]
    pub fn due(
        &mut self,
        nodes: &mut [Node],
        sort_key: impl SortKey,
        prefetcher: &mut Prefetcher,
    ) -> Option<u32> {
        loop {
            let due = self.near.due(|class| sort_key.tag(&nodes[class as usize]));
            if due.is_some() || !self.calendar.is_enabled() || self.near.clock() < self.horizon() {
                return due;
            }
            self.advance_horizon(nodes, sort_key, self.near.clock(), prefetcher);
        }
    }

    /// The least tag of any member. `slot_of` reads a member's slot.
    pub fn earliest(
        &mut self,
        nodes: &mut [Node],
        sort_key: impl SortKey,
        slot_of: impl Fn(&Node) -> u32,
    ) -> Option<u128> {
        loop {
            let tag = |class: u32| sort_key.tag(&nodes[class as usize]);
            let slot = |class: u32| slot_of(&nodes[class as usize]);
            let earliest = self.near.earliest(tag, slot);
            if self.calendar.len() == 0 || earliest.is_some_and(|tag| tag < self.horizon()) {
                return earliest;
            }
            self.advance_horizon(nodes, sort_key, 0, &mut Prefetcher::default());
        }
    }
}

/// A near set in exact order, in which a tie goes to the class with the lower index.
impl NearSet for WinnerTree<u128> {
    #[inline(always)]
    fn insert(&mut self, class: u32, tag: u128) -> u32 {
        self.insert(key(tag, class))
    }

    #[inline(always)]
    fn replace(&mut self, slot: u32, class: u32, tag: u128) {
        self.replace(slot, key(tag, class));
    }

    #[inline(always)]
    fn remove(&mut self, slot: u32) {
        self.remove(slot);
    }

    fn len(&self) -> usize {
        self.len()
    }

    fn shrink(&mut self, mut moved: impl FnMut(u32, u32)) {
        self.shrink(|key, slot| moved(index_of(key), slot));
    }
}

/// A near set for classes that wait for a clock, and need no order among those that are due.
impl NearSet for DeadlineSet {
    #[inline(always)]
    fn insert(&mut self, class: u32, tag: u128) -> u32 {
        self.insert(class, tag)
    }

    #[inline(always)]
    fn replace(&mut self, slot: u32, class: u32, tag: u128) {
        self.replace(slot, class, tag);
    }

    #[inline(always)]
    fn remove(&mut self, slot: u32) {
        self.remove(slot);
    }

    fn len(&self) -> usize {
        self.len()
    }

    fn shrink(&mut self, moved: impl FnMut(u32, u32)) {
        self.shrink(moved);
    }
}

#[cfg(any(test, fuzzing))]
impl<N: NearSet> OrderedSet<N> {
    /// Panics unless the near set's slots and classes are those of the members that say they are in it, and
    /// the calendar will hand back each of the others in time.
    fn check_places(&self, members: &Members, near_entries: &[(u32, u32)]) {
        let mut expected_near = alloc::vec::Vec::new();
        let calendar_entries = self.calendar.checked_entries();
        for (&class, member) in members {
            if member.slot == IN_CALENDAR {
                let in_time =
                    calendar_entries.iter().any(|&(entry, start)| entry == class && start <= member.tag);
                assert!(in_time, "the calendar would hand class {class} back late, or never");
            } else {
                expected_near.push((member.slot, class));
            }
        }
        expected_near.sort_unstable();
        assert_eq!(
            near_entries, expected_near,
            "the near set's slots and classes are not what the nodes say"
        );
    }
}

#[cfg(any(test, fuzzing))]
impl OrderedSet<DeadlineSet> {
    /// Panics unless the set holds exactly `members`, each under its tag or an earlier one.
    pub fn check(&self, members: &Members) {
        // A class that is no member is reported by `check_places`.
        let tag_of = |class| members.get(&class).map_or(u128::MAX, |member| member.tag);
        self.check_places(members, &self.near.checked_entries(tag_of));
    }
}

#[cfg(any(test, fuzzing))]
impl OrderedSet<WinnerTree<u128>> {
    /// Panics unless the set holds exactly `members`, each under its tag.
    pub fn check(&self, members: &Members) {
        let mut near_entries = alloc::vec::Vec::new();
        for (slot, stored_key) in self.near.checked_entries() {
            let class = index_of(stored_key);
            if let Some(member) = members.get(&class) {
                assert_eq!(stored_key, key(member.tag, class), "class {class} is sorted under another tag");
            }
            near_entries.push((slot, class));
        }
        self.check_places(members, &near_entries);
    }
}
