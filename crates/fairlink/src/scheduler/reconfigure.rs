//! Changes to a scheduler's classes and link, all of which may be made while items wait.

use alloc::boxed::Box;

use super::push_out::PushOut;
use super::queues::{ClassState, Replacement, Slot};
use super::settings::Optional;
use super::{LeafQueue, Popped, Scheduler};
use crate::collections::table::put;
use crate::discipline::{Change, Wf2qMPlus, dispatch};
use crate::units::time::FixedNanos;
use crate::{
    Buffer, Class, ClassId, ConfigError, DropReason, Dropped, MAX_CLASSES, MAX_DEPTH, Priority, Rate, Time,
    Weight,
};

impl<T> Scheduler<T> {
    /// Adds a class. Its parent, if it has one, stops being a leaf.
    ///
    /// # Errors
    /// If the parent is unknown or holds items, if the discipline has no trees or no flow queues, or
    /// past a limit.
    pub fn add_class(&mut self, class: Class) -> Result<ClassId, ConfigError> {
        let parent = self.check_parent(class.parent)?;
        self.check_queue(&class)?;
        let index = match self.free_slots.pop() {
            Some(index) => index,
            None if self.queues.slots.len() < MAX_CLASSES => self.queues.slots.len() as u32,
            None => return Err(ConfigError::TooManyClasses),
        };
        let generation = self.queues.slots.get(index as usize).map_or(0, |slot| slot.generation);
        put(&mut self.queues.slots, index, Slot::new(generation, class.buffer));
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
        Ok(ClassId { index, generation })
    }

    /// Removes a class. It takes no more items; those that wait are sent on its present settings,
    /// unless you [`purge`](Self::purge) them.
    ///
    /// Remove children before their parent. There is no need to wait until they have drained. Under `wf2q-m+`
    /// the other classes keep their delay bounds.
    ///
    /// # Errors
    /// If the class is unknown or still has children.
    pub fn remove_class(&mut self, class: ClassId) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        if self.hierarchy.has_open_children(index) {
            return Err(ConfigError::HasChildren);
        }
        self.queues.slots[class.index()].state = ClassState::Closed;
        self.hierarchy.close(index);
        self.retire_if_drained(index);
        Ok(())
    }

    /// Changes a class's weight.
    ///
    /// # Errors
    /// If the class is unknown.
    pub fn set_weight(&mut self, now: Time, class: ClassId, weight: Weight) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        let now = self.wake(now);
        self.hierarchy.set_weight(index, weight);
        self.rerank(index);
        dispatch!(self.algorithm, change(now, index, Change::Weight(weight)));
        Ok(())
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
        if let Some(algorithm) = self.algorithm.as_wf2q_m_plus_mut() {
            algorithm.set_burst(now, index, burst);
        }
        Ok(())
    }

    /// Changes or takes away a class's floor. What it has sent ahead of the old floor counts against
    /// the new one, if there is one.
    ///
    /// # Errors
    /// If the class is unknown.
    pub fn set_floor(
        &mut self,
        now: Time,
        class: ClassId,
        floor: impl Into<Option<Rate>>,
    ) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        let floor = floor.into();
        self.optional.update(index, |settings| settings.floor = floor);
        let now = self.wake(now);
        if let Some(algorithm) = self.algorithm.as_wf2q_m_plus_mut() {
            algorithm.set_floor(now, index, floor);
            self.hierarchy.set_floor(index, floor);
            self.rerank(index);
        }
        Ok(())
    }

    /// Changes a class's priority.
    ///
    /// # Errors
    /// If the class is unknown.
    pub fn set_priority(&mut self, now: Time, class: ClassId, priority: Priority) -> Result<(), ConfigError> {
        let index = self.open_index(class)?;
        self.optional.update(index, |settings| settings.priority = priority);
        let now = self.wake(now);
        if let Some(algorithm) = self.algorithm.as_wf2q_m_plus_mut() {
            algorithm.set_priority(now, index, priority);
            self.hierarchy.set_priority(index, priority);
            self.rerank(index);
        }
        Ok(())
    }

    /// Gives a class all these settings at once, its parent among them. Its
    /// [`max_size`](Class::max_size) and [`quantum`](Class::quantum) stay as they are, and so does a
    /// [`LeafQueue`].
    ///
    /// # Errors
    /// As for [`set_parent`](Self::set_parent).
    pub fn update_class(&mut self, now: Time, class: ClassId, settings: &Class) -> Result<(), ConfigError> {
        self.check_queue(settings)?;
        self.set_parent(now, class, settings.parent)?;
        self.set_weight(now, class, settings.weight)?;
        self.set_cap(now, class, settings.cap)?;
        self.set_floor(now, class, settings.floor)?;
        self.set_priority(now, class, settings.priority)?;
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
        let wanted = parent.map(|parent| self.open_index(parent)).transpose()?;
        if wanted == self.hierarchy.parent(index) {
            return Ok(());
        }
        if self.hierarchy.path(wanted).any(|ancestor| ancestor == index) {
            return Err(ConfigError::Cycle);
        }
        let new = self.check_parent(parent)?;
        if !self.hierarchy.fits_under(index, new) {
            return Err(ConfigError::TooDeep);
        }
        let now = self.wake(now);
        self.wf2q_m_plus()?.set_parent(now, index, new);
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
        self.queues.slots[index as usize].set_limit(buffer);
        Ok(())
    }

    /// Replaces a leaf's queue. The items that wait are pushed into the new one, but for any that
    /// the old one drops as it gives them up; `on_drop` gets those.
    ///
    /// # Errors
    /// If the class is unknown or has children, or the discipline is not `wf2q-m+`.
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
        self.wf2q_m_plus()?;
        let now = self.clock.observe(now);
        let Replacement { head, dropped } = self.queues.replace(now, index, Box::new(queue));
        self.wf2q_m_plus()?.set_head(now.fixed(), now.fixed(), index, head);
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

    /// Checks that the discipline supports the kind of queue that a class asks for.
    fn check_queue(&self, class: &Class) -> Result<(), ConfigError> {
        if class.flow_queues.is_some() && !self.link.discipline.supports_flow_queues() {
            return Err(ConfigError::Unsupported(self.link.discipline));
        }
        Ok(())
    }

    /// The index of a class that exists and has not been removed.
    pub(super) fn open_index(&self, class: ClassId) -> Result<u32, ConfigError> {
        match self.queues.get(class) {
            Some(slot) if slot.state != ClassState::Closed => Ok(class.index),
            _ => Err(ConfigError::NoSuchClass),
        }
    }

    /// Checks that a class can go under `parent`, and returns the parent's index.
    fn check_parent(&self, parent: Option<ClassId>) -> Result<Option<u32>, ConfigError> {
        let Some(parent) = parent else { return Ok(None) };
        let index = self.open_index(parent)?;
        if !self.link.discipline.supports_trees() {
            Err(ConfigError::Unsupported(self.link.discipline))
        } else if self.waiting_items(parent) > 0 {
            Err(ConfigError::ParentHasItems)
        } else if self.hierarchy.depth(Some(index)) >= MAX_DEPTH {
            Err(ConfigError::TooDeep)
        } else {
            Ok(Some(index))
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

    /// The algorithm, for a change that only `wf2q-m+` supports.
    fn wf2q_m_plus(&mut self) -> Result<&mut Wf2qMPlus, ConfigError> {
        self.algorithm.as_wf2q_m_plus_mut().ok_or(ConfigError::Unsupported(self.link.discipline))
    }
}
