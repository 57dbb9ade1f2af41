//! The path of a packet through a policy. The simulator and the shaper both run on it.
//!
//! ```text
//! classify ──▶ police ──▶ regulate ──▶ schedule ──▶ sent
//!   Router     └────────────── Pipeline ─────────┘
//! ```
//!
//! 1. A [`Router`] finds the packet's leaf, flow and host. A simulated source knows those already.
//! 2. [`Pipeline::offer`] takes it through the policers of its leaf and of all classes above, and into
//!    its leaf's regulator or queue.
//! 3. [`Pipeline::release`] moves it from the regulator to the queue when its time has come.
//! 4. [`Pipeline::dequeue`] gives it back when it is to be sent.
//!
//! Every packet comes back exactly once: sent, or through [`Events::dropped`] with its [`DropCause`], or
//! from [`Pipeline::drain`] at the end. A pipeline reads no clock.
//!
//! To change the policy, work out an [`Update`] on any thread, and [apply](Pipeline::apply) it in
//! slices between packets. A [`Patch`] gives the update for a change of rates without visiting other classes.

mod apply;
mod classes;
mod drops;
mod packet;
mod patch;
mod regulators;
mod router;
mod update;

use fairlink::{Buffer, ClassId, Dequeue, Dropped, Rate, Scheduler, Time};

use self::classes::{ClassSpec, ClassState};
pub use self::drops::{DropCause, DropCounts};
pub use self::packet::{Events, Packet, Route, Slot};
pub use self::patch::{Differences, Edit, Patch};
use self::regulators::{Held, Regulators, Verdict};
pub use self::router::{Placement, Router};
pub use self::update::{Layout, Update};
use super::compiled::{CompiledPolicy, WITHIN_LIMITS};
use crate::{LinkSettings, Policy};

/// The settings of the link that a reload can change.
#[derive(Clone, Copy)]
struct LinkSpec {
    rate: Rate,
    max_packet: u32,
    total_buffer: Buffer,
}

impl LinkSpec {
    fn of(link: &LinkSettings) -> Self {
        Self { rate: link.rate, max_packet: link.max_packet, total_buffer: link.total_buffer }
    }
}

/// A policy's policers, regulators and scheduler, and the packets that wait in them.
pub struct Pipeline<P> {
    scheduler: Scheduler<P>,
    /// By slot.
    classes: Vec<ClassState>,
    regulators: Regulators<P>,
    /// Whether any class has had a policer or a regulator, or has been suspended. If not, packets skip those stages.
    has_conditioners: bool,
    link: LinkSpec,
    /// The least L, whatever the policy says.
    least_max_size: u32,
    /// A packet above this size raises L.
    raises_max_size_above: u32,
    /// What all waiting packets take, in the regulators and in the scheduler.
    memory: u64,
    memory_limit: u64,
}

impl<P: Packet> Pipeline<P> {
    /// An empty pipeline for a policy, whose classes get their [initial slots](Slot::initial).
    pub fn new(policy: &Policy, compiled: &CompiledPolicy) -> Self {
        Self::with_classes(policy, compiled, |index| compiled_spec(policy, compiled, index))
    }

    /// An empty pipeline for a policy that may be changed while it runs, and the layout to work changes out with.
    pub fn changeable(policy: &Policy, compiled: &CompiledPolicy) -> (Self, Layout) {
        let layout = Layout::initial(policy);
        let pipeline = Self::with_classes(policy, compiled, |index| {
            if compiled.discipline.supports_trees() {
                layout.spec(index, &policy.classes[index], compiled.discipline)
            } else {
                compiled_spec(policy, compiled, index)
            }
        });
        (pipeline, layout)
    }

    fn with_classes(policy: &Policy, compiled: &CompiledPolicy, spec: impl Fn(usize) -> ClassSpec) -> Self {
        let mut pipeline = Self {
            scheduler: Scheduler::new(compiled.link()),
            classes: Vec::with_capacity(policy.classes.len()),
            regulators: Regulators::new(),
            has_conditioners: false,
            link: LinkSpec::of(&policy.link),
            least_max_size: 0,
            raises_max_size_above: u32::MAX,
            memory: 0,
            memory_limit: u64::MAX,
        };
        pipeline.classes.resize_with(policy.classes.len(), ClassState::default);
        // The scheduler breaks ties in the order in which classes are added, which is that of the nodes.
        let scheduled = (0..compiled.nodes()).map(|node| compiled.class(node));
        let left_out = (0..policy.classes.len()).filter(|&class| compiled.node(class).is_none());
        for index in scheduled.chain(left_out) {
            pipeline.set_class(Time::ZERO, Slot::initial(index), &spec(index));
        }
        pipeline
    }

    /// Has a packet that is larger than L raise L to its size, so that the bounds go on holding.
    #[must_use]
    pub fn raising_max_size(mut self) -> Self {
        self.raises_max_size_above = self.max_size();
        self
    }

    /// Sets aside address space for so many classes and hosts in all, so that adding them copies no table.
    pub fn reserve(&mut self, classes: usize) {
        self.scheduler.reserve(classes);
        // If there is no room, the table just grows when it must.
        _ = self.classes.try_reserve_exact(classes.saturating_sub(self.classes.len()));
    }

    /// Keeps L at this size or more, under this policy and later ones.
    pub fn set_least_max_size(&mut self, now: Time, size: u32) {
        let before = self.max_size();
        self.least_max_size = size;
        if self.max_size() != before {
            self.scheduler.set_max_size(now, self.max_size());
        }
    }

    /// Limits the [memory](Packet::memory) that waiting packets take. If they take more already, that
    /// just may not grow.
    pub fn set_memory_limit(&mut self, bytes: u64) {
        self.memory_limit = bytes;
    }

    /// Offers an arriving packet. Call [`release`](Self::release) first for those that are due.
    ///
    /// Returns whether it reached the scheduler, whose answer may then have changed.
    #[inline(always)]
    pub fn offer(&mut self, now: Time, route: Route, packet: P, events: &mut impl Events<P>) -> bool {
        let memory_before = self.memory;
        let takes_memory = packet.memory() > 0;
        self.memory += packet.memory();
        let passed =
            if self.has_conditioners { self.condition(now, route, packet, events) } else { Some(packet) };
        let reaches_scheduler = passed.is_some();
        if let Some(packet) = passed {
            self.schedule(now, route, packet, events);
        }
        if takes_memory && self.memory > self.memory_limit {
            self.free_memory(now, route.leaf, self.memory_limit.max(memory_before), events);
        }
        reaches_scheduler
    }

    /// When [`release`](Self::release) is next to be called, if regulators hold packets.
    #[inline]
    pub fn next_release(&self) -> Option<Time> {
        self.regulators.next_release()
    }

    /// Moves one packet that is due from its regulator to the scheduler. Returns whether there was one.
    #[inline]
    pub fn release(&mut self, now: Time, events: &mut impl Events<P>) -> bool {
        self.next_release().is_some_and(|time| time <= now) && self.release_due(now, events)
    }

    /// Asks the scheduler for the next packet. The answer leaves the regulators out.
    #[inline(always)]
    pub fn dequeue(&mut self, now: Time, events: &mut impl Events<P>) -> Dequeue<P> {
        let answer = self.scheduler.dequeue(now, report_drops(now, &mut self.memory, events));
        if let Dequeue::Send(sent) = &answer {
            self.memory -= sent.item.memory();
        }
        answer
    }

    /// Counts against the link something that was sent without passing through the pipeline.
    pub fn bypass(&mut self, now: Time, size: u32) {
        self.scheduler.bypass(now, size);
    }

    /// Gives `send` every packet that waits, with each flow's in order. None is dropped.
    pub fn drain(mut self, mut now: Time, mut send: impl FnMut(P)) {
        loop {
            match self.scheduler.dequeue(now, |late| send(late.item)) {
                Dequeue::Send(sent) => send(sent.item),
                Dequeue::Wait(until) => now = until,
                Dequeue::Empty => break,
            }
        }
        // What a regulator holds arrived after all that it has released.
        for packet in self.regulators.into_packets() {
            send(packet);
        }
    }

    /// How many packets wait, in the regulators and in the scheduler.
    pub fn waiting(&self) -> usize {
        self.scheduler.len() + self.regulators.len()
    }

    /// The memory that waiting packets take, in bytes.
    pub fn memory(&self) -> u64 {
        self.memory
    }

    /// How many hosts have classes of their own, if this is a class per host.
    pub fn hosts(&self, class: Slot) -> Option<usize> {
        Some(self.classes[class.index()].hosts.as_ref()?.iter().len())
    }

    /// L, the size of the largest packet.
    fn max_size(&self) -> u32 {
        self.link.max_packet.max(self.least_max_size)
    }

    /// Takes a packet through the policers and the regulator. Returns it if it goes on to the scheduler now.
    #[inline(never)]
    fn condition(&mut self, now: Time, route: Route, packet: P, events: &mut impl Events<P>) -> Option<P> {
        let (packet, cause) = if classes::is_suspended(&self.classes, route.leaf) {
            (packet, DropCause::Suspended)
        } else if classes::police(&mut self.classes, now, route.leaf, packet.size()) {
            match self.regulators.offer(now, route, packet) {
                Verdict::Pass(packet) => return Some(packet),
                Verdict::Hold => return None,
                Verdict::Refuse(packet) => (packet, DropCause::ClassFull),
            }
        } else {
            (packet, DropCause::Policer)
        };
        self.memory -= packet.memory();
        events.dropped(now, packet, cause);
        None
    }

    #[inline(never)]
    fn release_due(&mut self, now: Time, events: &mut impl Events<P>) -> bool {
        let Some(Held { packet, route }) = self.regulators.pop_due(now) else { return false };
        self.schedule(now, route, packet, events);
        true
    }

    #[inline(always)]
    fn schedule(&mut self, now: Time, route: Route, mut packet: P, events: &mut impl Events<P>) {
        let size = packet.size();
        let class = self.scheduler_class(now, route, &mut packet, events);
        let on_drop = report_drops(now, &mut self.memory, events);
        self.scheduler.enqueue_flow(now, class, route.flow, size, packet, on_drop);
    }

    /// The scheduler's class for a packet, which must be enqueued next: a host's class that stays empty
    /// may be forgotten.
    #[inline(always)]
    fn scheduler_class(
        &mut self,
        now: Time,
        route: Route,
        packet: &mut P,
        events: &mut impl Events<P>,
    ) -> ClassId {
        if packet.size() > self.raises_max_size_above {
            self.raises_max_size_above = packet.size();
            self.set_least_max_size(now, packet.size());
        }
        let leaf = &mut self.classes[route.leaf.index()];
        let Some(hosts) = &mut leaf.hosts else {
            events.scheduling(now, packet, false);
            return leaf.id.expect("every discipline schedules every leaf");
        };
        let class = class_of_host(hosts, &mut self.scheduler, now, route.host);
        events.scheduling(now, packet, hosts.overflow() == Some(class));
        class
    }

    /// Drops packets of the classes that hold most, until memory is down to `target`. The regulators
    /// together are sure of half of it, and so is the scheduler.
    #[cold]
    fn free_memory(&mut self, now: Time, arrived_at: Slot, target: u64, events: &mut impl Events<P>) {
        while self.memory > target {
            let evicted = if 2 * self.regulators.memory() > self.memory {
                self.regulators.evict(arrived_at)
            } else {
                self.scheduler.push_out(now).map(|dropped| dropped.item)
            };
            let Some(packet) = evicted else { return };
            self.memory -= packet.memory();
            events.dropped(now, packet, DropCause::Memory);
        }
    }
}

fn compiled_spec(policy: &Policy, compiled: &CompiledPolicy, index: usize) -> ClassSpec {
    let class = &policy.classes[index];
    let settings = compiled.node(index).map(|node| compiled.settings(node).clone());
    ClassSpec::new(class, class.parent.map(Slot::initial), settings)
}

#[inline(never)]
fn class_of_host<P>(
    hosts: &mut classes::Hosts,
    scheduler: &mut Scheduler<P>,
    now: Time,
    host: u128,
) -> ClassId {
    hosts.class_for(scheduler, now, &host).expect(WITHIN_LIMITS)
}

/// The scheduler's `on_drop`: it takes each packet's memory off the total, and reports its cause.
#[inline(always)]
fn report_drops<P: Packet>(
    now: Time,
    memory: &mut u64,
    events: &mut impl Events<P>,
) -> impl FnMut(Dropped<P>) {
    #[inline(always)]
    move |dropped| {
        *memory -= dropped.item.memory();
        events.dropped(now, dropped.item, dropped.reason.into());
    }
}
