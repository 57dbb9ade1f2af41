//! Applying an [`Update`] to a pipeline in which packets wait.

use std::hash::RandomState;

use fairlink::{ClassId, Time};

use super::classes::{ClassSpec, ClassState, Hosts};
use super::regulators::Held;
use super::update::{Step, Update};
use super::{Events, LinkSpec, Packet, Pipeline, Slot, report_drops};
use crate::runtime::compiled::WITHIN_LIMITS;

impl<P: Packet> Pipeline<P> {
    /// Does the next step of an update, in constant time. Returns the slot that has been given a new
    /// class, or has lost its class, if any has.
    ///
    /// No packet is lost, and none is reordered within a class. Go on until the update
    /// [is done](Update::is_done), and classify packets by the new policy once it
    /// [has switched](Update::has_switched).
    pub fn apply(&mut self, now: Time, update: &mut Update, events: &mut impl Events<P>) -> Option<Slot> {
        let step = update.steps.get(update.next)?;
        if let Step::Add(_, spec) | Step::Change(_, spec) | Step::Replace(_, spec) = step
            && !self.prepare_for(spec)
        {
            return None;
        }
        let mut reassigned = None;
        let mut is_finished = true;
        match *step {
            Step::Add(slot, ref spec) => {
                self.set_class(now, slot, spec);
                reassigned = Some(slot);
            }
            Step::Change(slot, ref spec) => self.set_class(now, slot, spec),
            Step::Replace(slot, ref spec) => {
                let class = &mut self.classes[slot.index()];
                class.replaced_id = class.id.take();
                self.set_class(now, slot, spec);
            }
            Step::UpdateHosts(slot) => {
                if let Some(hosts) = &mut self.classes[slot.index()].hosts {
                    is_finished = !hosts.update_one(&mut self.scheduler, now).expect(WITHIN_LIMITS);
                }
            }
            Step::RemoveHosts(slot) => {
                // Packets go to the class itself from the first of these steps on.
                let class = &mut self.classes[slot.index()];
                update.garbage.extend(class.hosts.take());
                if let Some(hosts) = update.garbage.last_mut() {
                    is_finished = !hosts.remove_one(&mut self.scheduler);
                }
            }
            Step::RemoveRegulator(slot) => {
                if let Some(held) = self.regulators.close(slot) {
                    self.schedule_past_limits(now, held, events);
                    is_finished = false;
                }
            }
            Step::Switch(link) => self.set_link(now, link),
            Step::RemoveReplaced(slot) => {
                let id = self.classes[slot.index()].replaced_id.take();
                self.remove_class(id);
            }
            Step::Remove(slot) => {
                let class = std::mem::take(&mut self.classes[slot.index()]);
                self.remove_class(class.id);
                reassigned = Some(slot);
            }
        }
        if let Step::Add(slot, spec) | Step::Change(slot, spec) | Step::Replace(slot, spec) = step {
            events.class_placed(*slot, spec.parent);
        }
        if is_finished {
            update.next += 1;
        }
        reassigned
    }

    /// Grows the scheduler's tables by a step. Returns whether they are ready for a class and its hosts.
    fn prepare_for(&mut self, spec: &ClassSpec) -> bool {
        let Some(settings) = &spec.settings else { return true };
        self.scheduler.prepare_for(&settings.class)
            && spec.hosts().is_none_or(|hosts| self.scheduler.prepare_for(&hosts.template))
    }

    /// Gives the class in a slot these settings, and adds it to the scheduler if it is not there. It
    /// leaves the removal of hosts and of a regulator to steps of their own.
    pub(super) fn set_class(&mut self, now: Time, slot: Slot, spec: &ClassSpec) {
        if self.classes.len() <= slot.index() {
            self.classes.resize_with(slot.index() + 1, ClassState::default);
        }
        let parent_id = spec.parent.and_then(|parent| self.classes[parent.index()].id);
        let class = &mut self.classes[slot.index()];
        class.parent = spec.parent;
        class.suspended = spec.suspended;
        class.set_policer(spec.police.as_deref().copied());
        if let Some(regulator) = &spec.regulator {
            self.regulators.set(now, slot, **regulator);
        }
        self.has_conditioners |= spec.police.is_some() || spec.regulator.is_some() || spec.suspended;

        let Some(settings) = &spec.settings else { return };
        let own = settings.class.clone().parent(parent_id);
        let id = match class.id {
            Some(id) => self.scheduler.update_class(now, id, &own).map(|()| id),
            None => self.scheduler.add_class(own),
        };
        class.id = Some(id.expect(WITHIN_LIMITS));

        let Some(settings) = &settings.hosts else { return };
        let template = settings.template.clone().parent(class.id);
        let limit = settings.limit as usize;
        match &mut class.hosts {
            Some(hosts) => hosts.set_template(template, limit),
            None => class.hosts = Some(Box::new(Hosts::new(template, limit, RandomState::new()))),
        }
    }

    fn remove_class(&mut self, id: Option<ClassId>) {
        if let Some(id) = id {
            self.scheduler.remove_class(id).expect("its children have been moved or removed");
        }
    }

    /// Changes only what differs, since each change visits many classes.
    fn set_link(&mut self, now: Time, link: LinkSpec) {
        let old_max_size = self.max_size();
        let old = std::mem::replace(&mut self.link, link);
        if link.rate != old.rate {
            self.scheduler.set_rate(now, link.rate);
        }
        if self.max_size() != old_max_size {
            self.scheduler.set_max_size(now, self.max_size());
        }
        if link.total_buffer != old.total_buffer {
            self.scheduler.set_total_buffer(link.total_buffer);
        }
    }

    /// Queues a packet that a regulator had accepted, even if the buffers have no room for it.
    fn schedule_past_limits(&mut self, now: Time, held: Held<P>, events: &mut impl Events<P>) {
        let Held { mut packet, route } = held;
        let class = self.scheduler_class(now, route, &mut packet, events);
        let on_drop = report_drops(now, &mut self.memory, events);
        self.scheduler.enqueue_past_limits(now, class, route.flow, packet.size(), packet, on_drop);
    }
}
