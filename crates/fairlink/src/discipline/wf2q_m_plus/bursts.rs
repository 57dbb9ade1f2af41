//! The classes whose caps have a burst allowance of their own.
//!
//! Such a cap is a token bucket: it makes up for no wait, but releases its class `burst/P` earlier. The
//! true state of the cap is kept here, and the class's node has a copy that is that much earlier. So the
//! throttled set, which reads only nodes, need not know of bursts.
//!
//! Each method's `node_cap` is the cap in the class's node.

use alloc::vec::Vec;

use super::cap::{Cap, MaxItem, Transmission};
use super::node::Node;
use crate::collections::table::{extend_to, extend_towards, put, reserve};
use crate::units::time::FixedNanos;

struct Burst {
    size: u64,
    /// The cap without the allowance.
    true_cap: Cap,
}

#[derive(Default)]
pub(super) struct Bursts {
    /// Indexed by class, as far as the last class that has had a burst.
    by_class: Vec<Option<Burst>>,
}

impl Bursts {
    /// Gives, changes or takes away a class's burst allowance.
    pub fn set(&mut self, class: u32, node_cap: &mut Cap, size: Option<u64>) {
        if let Some(entry) = self.by_class.get_mut(class as usize)
            && let Some(old) = entry.take()
        {
            *node_cap = old.true_cap;
        }
        let Some(size) = size else { return };
        extend_to(&mut self.by_class, class as usize, || None);
        put(&mut self.by_class, class, Some(Burst { size, true_cap: *node_cap }));
        *node_cap = node_cap.earlier_by(size);
    }

    /// Sets aside address space for so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.by_class, classes);
    }

    /// Extends the table towards `classes` rows, by a step. Returns whether it is that long.
    pub fn extend_towards(&mut self, classes: usize) -> bool {
        extend_towards(&mut self.by_class, classes, || None)
    }

    /// A class's cap without any burst allowance.
    pub fn true_cap(&self, class: u32, node_cap: &Cap) -> Cap {
        self.get(class).map_or(*node_cap, |burst| burst.true_cap)
    }

    /// Applies `update` to a class's true cap, whether or not it has a burst, and keeps the node's in step.
    #[inline]
    pub fn update_cap<R>(&mut self, class: u32, node_cap: &mut Cap, update: impl FnOnce(&mut Cap) -> R) -> R {
        let Some(Some(burst)) = self.by_class.get_mut(class as usize) else { return update(node_cap) };
        let result = update(&mut burst.true_cap);
        *node_cap = burst.true_cap.earlier_by(burst.size);
        result
    }

    /// [`Node::begin_backlog`] for a class that may have a burst. One that has keeps its full bucket and its lead.
    #[inline]
    pub fn begin_backlog(&mut self, class: u32, node: &mut Node, now: FixedNanos, ready_siblings: u32) {
        if self.get(class).is_none() {
            node.begin_backlog(now, ready_siblings);
        } else if self.update_cap(class, &mut node.cap, |cap| cap.drop_credit(now)) {
            node.tolerance = node.tolerance.reset();
        }
    }

    /// [`Cap::charge`] for a class that may have a burst. For one that has, `TAT = max(TAT, now) + size/P`.
    #[inline]
    pub fn charge(&mut self, class: u32, node: &mut Node, sent: Transmission, max_item: MaxItem) -> bool {
        if self.get(class).is_none() {
            return node.cap.charge(sent, node.tolerance, max_item);
        }
        self.update_cap(class, &mut node.cap, |cap| {
            let lost_credit = cap.drop_credit(sent.start);
            cap.add(sent.size);
            lost_credit
        })
    }

    #[inline]
    fn get(&self, class: u32) -> Option<&Burst> {
        self.by_class.get(class as usize)?.as_ref()
    }
}

#[cfg(any(test, fuzzing))]
impl Bursts {
    /// Panics unless the cap in a class's node is its true cap, brought forward by its burst.
    pub fn check(&self, class: u32, node_cap: &Cap) {
        if let Some(burst) = self.get(class) {
            assert_eq!(
                *node_cap,
                burst.true_cap.earlier_by(burst.size),
                "class {class} has a stale copy of its cap"
            );
        }
    }
}
