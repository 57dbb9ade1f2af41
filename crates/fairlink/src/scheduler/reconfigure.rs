//! Changes to a scheduler's classes and link, all of which may be made while items wait.

use alloc::boxed::Box;

use super::push_out::PushOut;
use super::queues::{ClassState, Replacement};
use super::settings::Optional;
use super::{LeafQueue, Popped, Scheduler};
use crate::discipline::{Change, TreeAlgorithm, Wf2qMPlus, dispatch};
use crate::units::time::FixedNanos;
use crate::{
    Buffer, Class, ClassId, ConfigError, DropReason, Dropped, MAX_CLASSES, Priority, Rate, Time, Weight,
};

impl<T> Scheduler<T> {
    /// Adds a class. Its parent, if it has one, stops being a leaf.
    ///
    /// # Errors
    /// If the parent is unknown or holds items, if the discipline has no trees or no flow queues, or
    /// past a limit, such as the [widest ratio](crate::Link::widest_ratio).
    pub fn add_class(&mut self, class: Class) -> Result<ClassId, ConfigError> {
        let parent = self.check_parent(class.parent)?;
        self.check_queue(&class)?;
        self.check_range(None, || Some(class.clone()))?;
        let index = match self.free_slots.pop() {
            Some(index) => index,
            None if self.queues.slots.len() < MAX_CLASSES => self.queues.slots.len() as u32,
            None => return Err(ConfigError::TooManyClasses),
        };
        let id = self.queues.add(index, class.buffer);
        self.hierarchy.add(index, parent, class.weight);
        self.hierarchy.set_cap(index, class.cap, self.link.discipline);
        self.optional.update(index, |settings| *settings = Optional::of(&class));
        if self.link.discipline.honours_floors() {
            self.hierarchy.set_floor(index, class.floor);
            self.hierarchy.set_priority(index, class.priority);
        }
        self.queues.set_flow_queues(index, class.flow_queues);
        self.update_state(parent);
        if let Some(push_out) = &mut self.push_out {
            push_out.on_added(index);
        }
        dispatch!(self.algorithm, add(index, &class));
        Ok(id)
    }

    /// Removes a class. It takes no more items; those that wait are sent on its present settings,
    /// unless you [`purge`](Self::purge) them.
    ///
    /// Remove children before their parent. There is no need to wait until they have drained. Under a
    /// discipline with trees, the other classes keep their delay bounds.
    ///
    /// # Errors
    /// If the class is unknown or still has children.
    pub fn remove_class(&mut self, class: ClassId) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        if self.hierarchy.has_open_children(index) {
            return Err(ConfigError::HasChildren);
        }
        self.queues.slots[class.index()].close();
        self.hierarchy.close(index);
        self.retire_if_drained(index);
        Ok(())
    }

    /// Changes a class's weight.
    ///
    /// # Errors
    /// If the class is unknown, or would be [too far](crate::Link::widest_ratio) from a sibling.
    pub fn set_weight(&mut self, now: Time, class: ClassId, weight: Weight) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        self.check_range(Some(index), || Some(self.class(class)?.weight(weight)))?;
        self.change_weight(now, index, weight);
        Ok(())
    }

    fn change_weight(&mut self, now: Time, class: u32, weight: Weight) {
        let now = self.wake(now);
        self.hierarchy.set_weight(class, weight);
        self.rerank(class);
        dispatch!(self.algorithm, change(now, class, Change::Weight(weight)));
    }

    /// Changes or lifts a class's cap. What it has sent ahead of the old cap counts against the new
    /// one, if there is one.
    ///
    /// # Errors
    /// If the class is unknown.
    pub fn set_cap(
        &mut self,
        now: Time,
        class: ClassId,
        cap: impl Into<Option<Rate>>,
    ) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        let cap = cap.into();
        let now = self.wake(now);
        self.hierarchy.set_cap(index, cap, self.link.discipline);
        if self.link.discipline.honours_caps() {
            self.rerank(index);
        }
        dispatch!(self.algorithm, change(now, index, Change::Cap(cap)));
        Ok(())
    }

    /// Changes or takes away the [burst](Class::burst) of a class's cap. What the class has already sent counts
    /// against the new one, so setting it again gives no fresh burst.
    ///
    /// # Errors
    /// If the class is unknown.
    pub fn set_burst(
        &mut self,
        now: Time,
        class: ClassId,
        size: impl Into<Option<u64>>,
    ) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        let burst = size.into();
        self.optional.update(index, |settings| settings.burst = burst);
        let now = self.wake(now);
        if let Some(algorithm) = self.algorithm.as_tree_mut() {
            algorithm.set_burst(now, index, burst);
        }
        Ok(())
    }

    /// Changes or takes away a class's floor. What it has sent ahead of the old floor counts against
    /// the new one, if there is one.
    ///
    /// # Errors
    /// If the class is unknown, or would be [too far](crate::Link::widest_ratio) from a sibling.
    pub fn set_floor(
        &mut self,
        now: Time,
        class: ClassId,
        floor: impl Into<Option<Rate>>,
    ) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        let floor = floor.into();
        self.check_range(Some(index), || Some(self.class(class)?.floor(floor)))?;
        self.change_floor(now, index, floor);
        Ok(())
    }

    fn change_floor(&mut self, now: Time, class: u32, floor: Option<Rate>) {
        self.optional.update(class, |settings| settings.floor = floor);
        let now = self.wake(now);
        if let Some(algorithm) = self.algorithm.as_tree_mut() {
            algorithm.set_floor(now, class, floor);
            self.hierarchy.set_floor(class, floor);
            self.rerank(class);
        }
    }

    /// Changes a class's priority.
    ///
    /// # Errors
    /// If the class is unknown, or would be [too far](crate::Link::widest_ratio) from a sibling.
    pub fn set_priority(&mut self, now: Time, class: ClassId, priority: Priority) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        self.check_range(Some(index), || Some(self.class(class)?.priority(priority)))?;
        self.change_priority(now, index, priority);
        Ok(())
    }

    fn change_priority(&mut self, now: Time, class: u32, priority: Priority) {
        self.optional.update(class, |settings| settings.priority = priority);
        let now = self.wake(now);
        if let Some(algorithm) = self.algorithm.as_tree_mut() {
            algorithm.set_priority(now, class, priority);
            self.hierarchy.set_priority(class, priority);
            self.rerank(class);
        }
    }

    /// Gives a class all these settings at once, its parent among them. Its
    /// [`max_size`](Class::max_size) and [`quantum`](Class::quantum) stay as they are, and so does a
    /// [`LeafQueue`].
    ///
    /// # Errors
    /// As for [`set_parent`](Self::set_parent).
    pub fn update_class(&mut self, now: Time, class: ClassId, settings: &Class) -> Result<(), ConfigError> {
        self.check_queue(settings)?;
        let index = self.open_index(class)?;
        let parent = self.check_move(index, settings.parent)?;
        self.check_range(Some(index), || Some(settings.clone()))?;
        self.change_parent(now, index, parent)?;
        self.change_weight(now, index, settings.weight);
        self.set_cap(now, class, settings.cap)?;
        self.change_floor(now, index, settings.floor);
        self.change_priority(now, index, settings.priority);
        self.set_buffer(class, settings.buffer)?;
        self.queues.set_flow_queues(class.index, settings.flow_queues);
        self.set_burst(now, class, settings.burst)
    }

    /// Moves a class, with its items and descendants, under another or directly under the link.
    ///
    /// Moving a class that has children to another depth takes time linear in the number of all classes.
    ///
    /// # Errors
    /// As for [`add_class`](Self::add_class), and if the class is unknown or would be its own ancestor.
    pub fn set_parent(
        &mut self,
        now: Time,
        class: ClassId,
        parent: impl Into<Option<ClassId>>,
    ) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        let parent = parent.into();
        let new = self.check_move(index, parent)?;
        self.check_range(Some(index), || Some(self.class(class)?.parent(parent)))?;
        self.change_parent(now, index, new)
    }

    fn change_parent(&mut self, now: Time, index: u32, new: Option<u32>) -> Result<(), ConfigError> {
        if new == self.hierarchy.parent(index) {
            return Ok(());
        }
        let now = self.wake(now);
        self.tree()?.set_parent(now, index, new);
        self.hierarchy.close(index);
        let old = self.hierarchy.detach(index);
        self.hierarchy.attach(index, new);
        self.update_state(old);
        self.update_state(new);
        self.rerank(index);
        if let Some(old) = old {
            self.rerank(old);
        }
        Ok(())
    }

    /// Changes a leaf's buffer. If more waits than the new one holds, that is kept and sent.
    ///
    /// # Errors
    /// If the class is unknown.
    pub fn set_buffer(&mut self, class: ClassId, buffer: Buffer) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        self.queues.set_limit(index, buffer);
        Ok(())
    }

    /// Replaces a leaf's queue. The items that wait are pushed into the new one, but for any that
    /// the old one drops as it gives them up; `on_drop` gets those.
    ///
    /// # Errors
    /// If the class is unknown or has children, or the discipline has no [flow queues](crate::Discipline::supports_flow_queues).
    pub fn set_queue(
        &mut self,
        now: Time,
        class: ClassId,
        queue: impl LeafQueue<T> + Send + 'static,
        mut on_drop: impl FnMut(Dropped<T>),
    ) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        if self.hierarchy.has_children(index) {
            return Err(ConfigError::HasChildren);
        }
        self.tree()?;
        let now = self.clock.observe(now);
        let Replacement { head, dropped } = self.queues.replace(now, index, Box::new(queue));
        self.tree()?.set_head(now.fixed(), index, head);
        self.rerank(index);
        if head.is_none() {
            self.after_emptying(index);
        }
        for Popped { item, size, drop, .. } in dropped {
            on_drop(Dropped { item, class, size, reason: drop.unwrap_or(DropReason::Cancelled) });
        }
        Ok(())
    }

    /// Drops all that waits in a leaf, also one that has been removed. `on_drop` gets the items, as
    /// [`DropReason::Cancelled`], and from a FIFO queue newest first.
    pub fn purge(&mut self, now: Time, class: ClassId, mut on_drop: impl FnMut(Dropped<T>)) {
        let now = self.clock.observe(now);
        while self.waiting_items(class) > 0 {
            let removal = self.queues.evict(class.index);
            self.discard(now, removal, DropReason::Cancelled, &mut on_drop);
        }
    }

    /// Corrects the charge for an item that was sent as `charged` and turned out to cost `actual`.
    ///
    /// The difference counts against the link, and the cap and share of the class and its ancestors.
    /// A refund cancels debt; an idle class cannot save it up. Where a class's last item went on its
    /// floor, the difference counts against that and not its weight.
    ///
    /// # Errors
    /// If the class is unknown, or the discipline is not `wf2q-m+`.
    pub fn correct(
        &mut self,
        now: Time,
        class: ClassId,
        charged: u32,
        actual: u32,
    ) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        self.wf2q_m_plus()?;
        let extra = i64::from(actual) - i64::from(charged);
        let now = self.wake(now);
        self.clock.correct(now, extra);
        self.wf2q_m_plus()?.correct(now, index, extra);
        Ok(())
    }

    /// Counts against the link something that was sent without passing through the scheduler. All
    /// classes wait for it, and none is charged.
    pub fn bypass(&mut self, now: Time, size: u32) {
        let now = self.wake(now);
        self.clock.correct(now, size.into());
    }

    /// Changes the link's rate. It can take time linear in the number of classes.
    pub fn set_rate(&mut self, now: Time, rate: Rate) {
        let now = self.wake(now);
        let is_new = rate != self.link.rate;
        self.link.rate = rate;
        self.clock.set_rate(now, rate);
        self.hierarchy.set_capacity(rate);
        // Shares by weight alone do not depend on the rate, but what a cap, a floor or a time is worth does.
        let is_timed = matches!(self.link.total_buffer, Buffer::Time(_));
        if is_new && (self.link.discipline.honours_caps() || is_timed) {
            self.update_push_out();
        }
        dispatch!(self.algorithm, set_link(now, &self.link));
    }

    /// Changes [`Link::max_size`](crate::Link::max_size). Raise it before enqueuing a larger item,
    /// and the bounds go on holding, with the new size. Quanta stay as they are.
    ///
    /// A size above 65,535 narrows the [widest ratio](crate::Link::widest_ratio). Siblings that are then out of range stay
    /// as they are, and share as with the [check](crate::Link::check_range) off.
    pub fn set_max_size(&mut self, now: Time, size: u32) {
        let now = self.wake(now);
        self.link.max_size = size;
        self.queues.flows.set_max_size(size);
        if let Some(push_out) = &mut self.push_out {
            push_out.set_max_size(size);
        }
        dispatch!(self.algorithm, set_link(now, &self.link));
    }

    /// Changes [`Link::total_buffer`](crate::Link::total_buffer). If more waits than the new one
    /// holds, the total just may not grow. A change takes time linear in the leaves that have items, and
    /// a first limit in all classes.
    pub fn set_total_buffer(&mut self, buffer: Buffer) {
        if buffer != self.link.total_buffer {
            self.link.total_buffer = buffer;
            self.update_push_out();
        }
    }

    /// Starts, stops or changes push-out, to suit the link's present rate and total buffer.
    pub(super) fn update_push_out(&mut self) {
        if self.link.total_buffer == Buffer::Unlimited {
            self.push_out = None;
        } else if let Some(push_out) = &mut self.push_out {
            push_out.set_link(&self.link, &self.queues, &self.hierarchy);
        } else {
            self.push_out = Some(Box::new(PushOut::new(&self.link, &self.queues, &self.hierarchy)));
        }
    }

    /// Tells push-out that a class's settings have changed, or that it is about to be retired.
    fn rerank(&mut self, class: u32) {
        if let Some(push_out) = &mut self.push_out {
            push_out.rerank(class, &self.queues, &self.hierarchy);
        }
    }

    /// Retires a closed class if it has drained, and then any closed ancestors that waited for it.
    pub(super) fn retire_if_drained(&mut self, class: u32) {
        let slot = &self.queues.slots[class as usize];
        if slot.state != ClassState::Closed || slot.load().items > 0 || self.hierarchy.has_children(class) {
            return;
        }
        dispatch!(self.algorithm, remove(class));
        self.queues.retire(class);
        self.rerank(class);
        self.free_slots.push(class);
        if let Some(parent) = self.hierarchy.detach(class) {
            self.update_state(Some(parent));
            self.retire_if_drained(parent);
        }
    }

    /// Makes an open class inner or a leaf, after it has gained or lost a child.
    fn update_state(&mut self, class: Option<u32>) {
        let Some(class) = class else { return };
        let state = &mut self.queues.slots[class as usize].state;
        if *state != ClassState::Closed {
            *state = if self.hierarchy.has_children(class) { ClassState::Inner } else { ClassState::Leaf };
        }
    }

    /// Records the time of a change, and ends the link's idle period: the change may let a waiting item go
    /// sooner than the caller was told.
    fn wake(&mut self, now: Time) -> FixedNanos {
        let now = self.clock.observe(now).fixed();
        if !self.is_empty() {
            self.clock.wake(now);
        }
        now
    }

    /// The algorithm, for a change that needs a discipline with trees.
    fn tree(&mut self) -> Result<&mut dyn TreeAlgorithm, ConfigError> {
        self.algorithm.as_tree_mut().ok_or(ConfigError::Unsupported(self.link.discipline))
    }

    /// The algorithm, for a change that only `wf2q-m+` supports.
    fn wf2q_m_plus(&mut self) -> Result<&mut Wf2qMPlus, ConfigError> {
        self.algorithm.as_wf2q_m_plus_mut().ok_or(ConfigError::Unsupported(self.link.discipline))
    }
}
