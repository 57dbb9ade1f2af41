//! Growing the tables of classes ahead of time, for callers that may never stall.

use super::Scheduler;
use crate::collections::table::reserve;
use crate::{Class, MAX_CLASSES};

impl<T> Scheduler<T> {
    /// Sets aside address space for so many classes in all, if there is any to be had. It takes no memory
    /// until it is used.
    ///
    /// Without it, [`add_class`](Self::add_class) now and then copies a table of all classes.
    pub fn reserve(&mut self, classes: usize) {
        let classes = classes.min(MAX_CLASSES);
        self.queues.reserve(classes);
        reserve(&mut self.free_slots, classes);
        self.hierarchy.reserve(classes);
        self.optional.reserve(classes);
        if let Some(push_out) = &mut self.push_out {
            push_out.reserve(classes);
        }
        if let Some(algorithm) = self.algorithm.as_tree_mut() {
            algorithm.reserve(classes);
        }
    }

    /// Does a small part of what it takes to give these settings to a class, and returns whether all of
    /// that is done. It changes no schedule.
    ///
    /// Floors, bursts and flow queues each have a table, which is made when a class first needs it. Among
    /// 100,000 classes that takes milliseconds. To spread those out, call this until it returns `true`.
    pub fn prepare_for(&mut self, settings: &Class) -> bool {
        let classes = self.queues.slots.len();
        let Some(algorithm) = self.algorithm.as_tree_mut() else { return true };
        algorithm.prepare_for(settings, classes)
            && self.optional.prepare_for(settings, classes)
            && (settings.floor.is_none() || self.hierarchy.extend_floors_towards(classes))
            && (settings.flow_queues.is_none() || self.queues.flows.extend_towards(classes))
    }
}
