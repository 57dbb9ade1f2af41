//! The classes, at any depth, that have work and wait for their caps, in timing wheels.
//!
//! A class may be released at any time in a [window](super::cap) of L/P. There is a wheel for each octave of that, whose
//! *slots* are a thirty-second to a sixteenth of it long. Slots are numbered from the clock's origin, and a wheel keeps a
//! [stack](super::stacks) for each number modulo 64. A slot's classes are released a block at a time, evenly over its length.
//!
//! A crowd that is released at one instant keeps a faster class waiting for longer than that class may catch up. So of the
//! slots in its window, each class takes the one that lies on a grid of its own, whose offset is its index times √2.
//! The grids are fixed against the clock, so it does not matter when each class's backlog began.
//!
//! A class whose window is more than a turn of its wheel away is filed earlier than that, and filed again when it comes up.

use alloc::vec::Vec;

use super::prefetcher::Prefetcher;
use super::select::{if_at_most, least};
use super::stacks::{BLOCK, Stack, Stacks};
use super::{Fast, Node};
use crate::collections::table::NONE;
use crate::discipline::tree::rules::{MaxItem, Throttled};
use crate::units::time::{FixedNanos, whole_nanos};

const SLOTS: u64 = 64;

/// A window has at least 2 to this power of slots, and less than twice that. A turn of the wheel then covers an item at
/// the cap's rate, and the window after it.
const WINDOW_BITS: u32 = 4;

/// The fraction of √2, in 32 bits. Its multiples spread evenly however many of them are taken.
const ROOT_TWO: u32 = 0x6A09_E667;

const NEVER: u64 = u64::MAX;

/// The slots of the wheel at index i are 2 to the power i nanoseconds long.
#[derive(Clone)]
struct Wheel {
    /// When it next releases a class. That is in a slot that has one, unless none has.
    due: u64,
    /// A bit for each slot that has a class.
    filled: u64,
    slots: [Stack; SLOTS as usize],
}

impl Wheel {
    const EMPTY: Self = Self { due: NEVER, filled: 0, slots: [Stack::EMPTY; SLOTS as usize] };
}

pub(crate) struct Wheels {
    /// When the `current` wheel is due. No other is due sooner.
    due: u64,
    now: u64,
    /// A bit for each wheel that has a class.
    turning: u64,
    current: usize,
    /// As far as the slowest that has been used.
    wheels: Vec<Wheel>,
    /// Each is labelled `wheel × SLOTS + slot`.
    stacks: Stacks,
}

impl Default for Wheels {
    fn default() -> Self {
        Self { due: NEVER, now: 0, turning: 0, current: 0, wheels: Vec::new(), stacks: Stacks::new() }
    }
}

impl Throttled<Fast> for Wheels {
    #[inline(always)]
    fn throttle_if_over_cap(
        &mut self,
        node: &mut Node,
        class: u32,
        at: FixedNanos,
        max_item: MaxItem,
    ) -> bool {
        let now = whole_nanos(at);
        let window_start = node.cap.window_start(max_item);
        if window_start > now {
            node.throttled_slot = self.file(class, now, window_start, node.cap.period(max_item.size));
        }
        window_start > now
    }

    fn unthrottle(&mut self, nodes: &mut [Node], class: u32) {
        let position = nodes[class as usize].throttled_slot;
        let label = u64::from(self.stacks.label(position));
        // The class on top of its stack takes its place, which may be the class itself.
        let top = self.pop((label / SLOTS) as usize, label % SLOTS);
        if top != class {
            self.stacks.replace(position, top);
            nodes[top as usize].throttled_slot = position;
        }
        nodes[class as usize].throttled_slot = NONE;
    }

    #[inline(always)]
    fn advance(&mut self, _: &mut [Node], at: FixedNanos, _: MaxItem) -> bool {
        let may_be_due = whole_nanos(at) >= self.due;
        if may_be_due {
            self.now = whole_nanos(at);
        }
        may_be_due
    }

    #[inline(always)]
    fn take_due(
        &mut self,
        nodes: &mut [Node],
        max_item: MaxItem,
        prefetcher: &mut Prefetcher,
    ) -> Option<u32> {
        while self.due <= self.now && self.turning != 0 {
            let index = self.current;
            let class = self.take_next(index, prefetcher);
            let node = &mut nodes[class as usize];
            node.throttled_slot = NONE;
            if node.cap.window_start(max_item) <= self.now {
                return Some(class);
            }
            self.file_again(index, node, class, max_item);
        }
        None
    }

    fn next_release(&mut self, _: &mut [Node], _: MaxItem) -> FixedNanos {
        FixedNanos::from(self.due) << 64
    }

    fn rebuild(&mut self, now: FixedNanos, nodes: &mut [Node], max_item: MaxItem) {
        let old = core::mem::take(self);
        for class in
            old.wheels.iter().flat_map(|wheel| &wheel.slots).flat_map(|&slot| old.stacks.classes(slot))
        {
            let node = &mut nodes[class as usize];
            // A window that would begin before the clock does is shorter than L/P.
            let window_start = node.cap.window_start(max_item);
            let length = node.cap.window_end(max_item) - window_start;
            node.throttled_slot = self.file(class, whole_nanos(now), window_start, length);
        }
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, nodes: &[Node], max_item: MaxItem) {
        assert!(self.turning == 0 || self.due == self.wheels[self.current].due, "another wheel is current");
        let mut filed = 0;
        for (index, wheel) in self.wheels.iter().enumerate() {
            assert_eq!(self.turning >> index & 1 == 1, wheel.filled != 0, "wheel {index} is wrongly marked");
            assert!(self.due <= wheel.due, "wheel {index} would be skipped");
            let current = wheel.due >> index;
            assert!(wheel.filled == 0 || wheel.filled >> (current % SLOTS) & 1 == 1, "an empty slot is due");
            for (slot, &stack) in (0_u64..).zip(&wheel.slots) {
                assert_eq!(wheel.filled >> slot & 1 == 1, stack.len() > 0, "slot {slot} is wrongly marked");
                for class in self.stacks.classes(stack) {
                    let node = &nodes[class as usize];
                    assert_eq!(
                        self.stacks.class_at(node.throttled_slot),
                        class,
                        "class {class} is elsewhere"
                    );
                    let last_instant =
                        ((current + slot.wrapping_sub(current) % SLOTS) << index) | ((1 << index) - 1);
                    // A wheel skips the turns that a late caller has missed, but no further than the clock.
                    let latest = node.cap.window_end(max_item).max(self.now);
                    assert!(last_instant <= latest, "class {class} would be released late");
                    filed += 1;
                }
            }
        }
        assert_eq!(filed, nodes.iter().filter(|node| node.is_throttled()).count(), "a class is in no wheel");
    }
}

/// The index of the wheel for a window of this length.
#[inline(always)]
fn wheel_for(window: u64) -> u32 {
    (window | 1 << WINDOW_BITS).ilog2() - WINDOW_BITS
}

impl Wheels {
    /// Files a class for release in the window of length `period` from `window_start`. Returns its position.
    #[inline(never)]
    fn file(&mut self, class: u32, now: u64, window_start: u64, period: u64) -> u32 {
        let mut index = wheel_for(period);
        let wait = window_start.saturating_sub(now);
        let number = if wait >> index < SLOTS {
            // The first slot may begin almost a slot into the window, so the grid is one slot shorter than that.
            let first = (window_start + ((1 << index) - 1)) >> index;
            let grid = ((period >> index) as u32).max(2) - 1;
            let offset = (u64::from(class.wrapping_mul(ROOT_TWO)) * u64::from(grid)) >> 32;
            first + u64::from((offset as u32).wrapping_sub(first as u32) % grid)
        } else {
            index = wheel_for(wait);
            (window_start >> index) - 1
        };
        self.push(class, index, number)
    }

    /// Files a class that the wheel at `index` has given up before its window.
    #[cold]
    fn file_again(&mut self, index: usize, node: &mut Node, class: u32, max_item: MaxItem) {
        // A caller that is very late would else have the wheel go round once for each turn that it has missed.
        let wheel = &mut self.wheels[index];
        let missed_turns = (self.now.saturating_sub(wheel.due) >> index) / SLOTS;
        wheel.due += (missed_turns.saturating_sub(1) * SLOTS) << index;
        self.find_current();
        self.throttle_if_over_cap(node, class, FixedNanos::from(self.now) << 64, max_item);
    }

    /// Puts a class in the slot that has this number, or the last that the wheel has room for. Returns its position.
    #[inline(always)]
    fn push(&mut self, class: u32, index: u32, number: u64) -> u32 {
        if self.wheels.len() <= index as usize {
            self.add_wheels(index as usize + 1);
        }
        let wheel = &mut self.wheels[index as usize];
        let number = number.min((wheel.due >> index).saturating_add(SLOTS - 1));
        let slot = number % SLOTS;
        wheel.due = wheel.due.min(number << index);
        wheel.filled |= 1 << slot;
        self.current = if_at_most(wheel.due, self.due, index.into(), self.current as u64) as usize;
        self.due = least(self.due, wheel.due);
        self.turning |= 1 << index;
        self.stacks.push(&mut wheel.slots[slot as usize], class, index * SLOTS as u32 + slot as u32)
    }

    #[cold]
    fn add_wheels(&mut self, count: usize) {
        self.wheels.resize(count, Wheel::EMPTY);
    }

    /// Takes the top class of a slot in the wheel at `index`.
    #[inline(always)]
    fn pop(&mut self, index: usize, slot: u64) -> u32 {
        let wheel = &mut self.wheels[index];
        let stack = &mut wheel.slots[slot as usize];
        let class = self.stacks.pop(stack);
        if stack.len() == 0 {
            wheel.filled &= !(1 << slot);
            let number = wheel.due >> index;
            if wheel.filled == 0 {
                wheel.due = NEVER;
                self.turning &= !(1 << index);
            } else if number % SLOTS == slot {
                let skipped = wheel.filled.rotate_right(slot as u32).trailing_zeros();
                wheel.due = (number + u64::from(skipped)) << index;
            }
            self.find_current();
        }
        class
    }

    /// Takes a class from the slot that is due in the wheel at `index`. If that is the last of its block, the other blocks
    /// are spread over the rest of the slot.
    #[inline(always)]
    fn take_next(&mut self, index: usize, prefetcher: &mut Prefetcher) -> u32 {
        let wheel = &mut self.wheels[index];
        let slot = (wheel.due >> index) % SLOTS;
        let stack = wheel.slots[slot as usize];
        if stack.len() % BLOCK == 1 && stack.len() > 1 {
            let last_instant = wheel.due | ((1 << index) - 1);
            wheel.due += (last_instant - wheel.due) / u64::from(stack.len() / BLOCK + 1);
            prefetcher.expect_releases(self.stacks.blocks_below_top(stack));
            self.find_current();
        }
        self.pop(index, slot)
    }

    /// Finds the wheel that is due first. Which one that is cannot be predicted, so it takes no branch.
    #[inline(always)]
    fn find_current(&mut self) {
        let mut due = NEVER;
        let mut current = 0;
        let mut left = self.turning;
        while left != 0 {
            let index = left.trailing_zeros();
            let wheel = &self.wheels[index as usize];
            current = if_at_most(wheel.due, due, index.into(), current);
            due = least(due, wheel.due);
            left &= left - 1;
        }
        self.due = due;
        self.current = current as usize;
    }
}
