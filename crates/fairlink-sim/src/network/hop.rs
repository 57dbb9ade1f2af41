//! One hop during a run: its scheduler, and the packets that are propagating from it.

use std::collections::VecDeque;

use fairlink::stamps::{self, Label, Reservation};
use fairlink::{Buffer, Class, ClassId, Discipline, Link, Scheduler, Weight};
use fairlink_policy::network::{Hop, HopDiscipline};

use super::outcome::HopOutcome;
use crate::Packet;

const FITS: &str = "a network is within the library's limits";

/// The [`HopState::next_dequeue`] of a hop with nothing to send.
pub(super) const NEVER: u64 = u64::MAX;

/// A packet between its flow's edge and the far end.
pub(super) struct InFlight {
    pub packet: Packet,
    pub label: Label,
    /// The position in its flow's path of the hop that it is at, or is propagating to.
    pub position: u32,
    /// When it began to leave the first hop.
    pub first_start: u64,
    /// When its bound says that it will have reached the far end.
    pub due: u64,
}

pub(super) struct HopState {
    pub scheduler: Scheduler<InFlight>,
    /// The class that all flows share, unless each has its own.
    shared_class: Option<ClassId>,
    /// The packets that have left it, each with the time at which it reaches the next hop.
    pub propagating: VecDeque<(u64, InFlight)>,
    /// When the scheduler is next asked for a packet. Dequeue events at other times are stale.
    pub next_dequeue: u64,
    /// When the last packet that it has begun to send will have left.
    pub busy_until: u64,
    /// The bytes that wait.
    pub backlog: u64,
    pub outcome: HopOutcome,
}

impl HopState {
    /// An idle hop. `reserved` sums up the reservations of its flows.
    pub fn new(hop: &Hop, reserved: &stamps::Hop) -> Self {
        let link = Link::new(hop.rate).max_size(reserved.max_size());
        let (scheduler, shared_class) = match hop.discipline {
            HopDiscipline::Stamp => {
                let (scheduler, class) =
                    stamps::scheduler(link, hop.buffer, |it: &InFlight| it.label.stamp());
                (scheduler, Some(class))
            }
            HopDiscipline::Fifo => {
                let mut scheduler = Scheduler::new(link.discipline(Discipline::Fifo));
                let class = scheduler.add_class(Class::new().buffer(hop.buffer)).expect(FITS);
                (scheduler, Some(class))
            }
            HopDiscipline::PerFlow => (Scheduler::new(link.total_buffer(hop.buffer)), None),
        };
        Self {
            scheduler,
            shared_class,
            propagating: VecDeque::new(),
            next_dequeue: NEVER,
            busy_until: 0,
            backlog: 0,
            outcome: HopOutcome::default(),
        }
    }

    /// The class for a flow: the shared one, or a new one whose weight follows the flow's `reservation`.
    pub fn class_for(&mut self, hop: &Hop, reserved: &stamps::Hop, reservation: Reservation) -> ClassId {
        if let Some(shared) = self.shared_class {
            return shared;
        }
        let share = reservation.alpha().as_per_second() / hop.rate.as_per_second() / reserved.load().max(1.0);
        // The library keeps the most digits at the top of its range of weights.
        let weight = Weight::new((1e6 * share).clamp(1e-6, 1e6)).expect(FITS);
        self.scheduler.add_class(Class::new().weight(weight).buffer(Buffer::Unlimited)).expect(FITS)
    }
}
