//! The classes whose caps have a burst allowance of their own.
//!
//! Such a cap is a token bucket: it makes up for hardly any wait, but releases its class `burst/P` earlier. The
//! true state of the cap is kept here, and the class's node has a copy that is that much earlier. So the
//! throttled set, which reads only nodes, need not know of bursts.
//!
//! Each method's `node_cap` is the cap in the class's node.

use alloc::vec::Vec;

use super::node::Node;
use super::rules::{Backlog, Cap, MaxItem, Rules, Transmission};
use crate::collections::table::{extend_to, extend_towards, put, reserve};

struct Burst<R: Rules> {
    size: u64,
    /// The cap without the allowance.
    true_cap: R::Cap,
}

pub(crate) struct Bursts<R: Rules> {
    /// Indexed by class, as far as the last class that has had a burst.
    by_class: Vec<Option<Burst<R>>>,
}

impl<R: Rules> Bursts<R> {
    pub fn new() -> Self {
        Self { by_class: Vec::new() }
    }

    /// Gives, changes or takes away a class's burst allowance.
    pub fn set(&mut self, class: u32, node_cap: &mut R::Cap, size: Option<u64>) {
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
    pub fn true_cap(&self, class: u32, node_cap: &R::Cap) -> R::Cap {
        self.get(class).map_or(*node_cap, |burst| burst.true_cap)
    }

    /// Applies `update` to a class's true cap, whether or not it has a burst, and keeps the node's in step.
    #[inline]
    pub fn update_cap<U>(
        &mut self,
        class: u32,
        node_cap: &mut R::Cap,
        update: impl FnOnce(&mut R::Cap) -> U,
    ) -> U {
        let Some(Some(burst)) = self.by_class.get_mut(class as usize) else { return update(node_cap) };
        let result = update(&mut burst.true_cap);
        *node_cap = burst.true_cap.earlier_by(burst.size);
        result
    }

    /// [`Node::begin_backlog`] for a class that may have a burst. One that has keeps its full bucket.
    #[inline]
    pub fn begin_backlog(&mut self, node: &mut Node<R>, backlog: Backlog) {
        let backlog = Backlog { has_burst: self.get(backlog.class).is_some(), ..backlog };
        self.update_cap(backlog.class, &mut node.cap, |cap| cap.begin_backlog(&mut node.tolerance, backlog));
    }

    /// [`Cap::charge`] for a class that may have a burst.
    #[inline]
    pub fn charge(&mut self, class: u32, node: &mut Node<R>, sent: Transmission, max_item: MaxItem) -> bool {
        if self.get(class).is_none() {
            return node.cap.charge(sent, node.tolerance, max_item);
        }
        self.update_cap(class, &mut node.cap, |cap| cap.charge_bucket(sent, node.tolerance, max_item))
    }

    #[inline]
    fn get(&self, class: u32) -> Option<&Burst<R>> {
        self.by_class.get(class as usize)?.as_ref()
    }
}

#[cfg(any(test, fuzzing))]
impl<R: Rules> Bursts<R> {
    /// Panics unless the cap in a class's node is its true cap, brought forward by its burst.
    pub fn check(&self, class: u32, node_cap: &R::Cap) {
        if let Some(burst) = self.get(class) {
            assert_eq!(
                *node_cap,
                burst.true_cap.earlier_by(burst.size),
                "class {class} has a stale copy of its cap"
            );
        }
    }
}
