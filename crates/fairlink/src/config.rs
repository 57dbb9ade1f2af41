//! The settings of a link and of a class.

use core::time::Duration;

use crate::{Discipline, FqCodel, Priority, Rate, Weight};

/// The most classes that a scheduler, a fluid model or an allocation tree holds.
pub const MAX_CLASSES: usize = 16_000_000;

/// How far below the link a class may lie. A class directly under the link has depth 1.
pub const MAX_DEPTH: usize = 32;

/// The most priority queues that [`Discipline::Pdrr`] has.
pub const MAX_LEVELS: u32 = 4096;

/// A limit on what may wait. The item that is being sent does not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Buffer {
    /// No limit.
    Unlimited,
    /// A limit on the total size: bytes, on a network link.
    Size(u64),
    /// A limit on the number of items: packets, on a network link.
    Items(u64),
    /// As much as a class sends in this time at its guaranteed rate, or the link at its full rate.
    /// It follows that rate as classes change, and always has room for one item. With floors, the rate is
    /// the greater of a class's floor and its part by weight.
    Time(Duration),
}

/// The shared resource: its rate, and how it is shared.
#[derive(Clone, Debug)]
#[must_use]
pub struct Link {
    pub(crate) rate: Rate,
    pub(crate) discipline: Discipline,
    pub(crate) max_size: u32,
    pub(crate) total_buffer: Buffer,
    pub(crate) catch_up: Duration,
    pub(crate) slack: Duration,
    pub(crate) levels: Option<u32>,
    pub(crate) check_range: bool,
}

impl Link {
    /// A link of this rate, shared by [`Discipline::Wf2qMPlus`], for Ethernet frames.
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            discipline: Discipline::default(),
            max_size: 1514,
            total_buffer: Buffer::Unlimited,
            catch_up: Duration::ZERO,
            slack: Duration::ZERO,
            levels: None,
            check_range: true,
        }
    }

    /// Sets the algorithm that picks the next item.
    pub fn discipline(mut self, discipline: Discipline) -> Self {
        self.discipline = discipline;
        self
    }

    /// Sets the size of the largest usual item: L in the [`Bounds`](crate::Bounds). The default is 1514.
    ///
    /// A capped class may run a few L ahead of its cap, so set it to 1 if each item costs 1.
    /// A larger item is sent and charged in full, but the bounds are stated for items up to L.
    pub fn max_size(mut self, size: u32) -> Self {
        self.max_size = size;
        self
    }

    /// A limit on all classes together, beside each one's own. The default is none.
    ///
    /// When an arrival overfills it, items are *pushed out*: a leaf loses its newest, or the one that its
    /// flow queues choose. With B for this limit and C for the link's rate, and counting the arrival, a leaf
    /// is inside its guarantee, and loses nothing, while either of these holds:
    ///
    /// - It holds at most `½·B·g/C`, where g is its [guaranteed rate](crate::Bounds::guaranteed_rate),
    ///   whether that comes from weights, floors or priorities.
    /// - It holds at most 8 items, and all such leaves together hold at most `½·B`.
    ///
    /// So a leaf that is offered no more than its reserved rate loses nothing if its bursts, and what arrives
    /// during its [latency](crate::Bounds::latency), fit one of those. Where classes have
    /// [quanta](Class::quantum) of their own, and under `fifo`, g here is what the weights would give.
    ///
    /// Among the others, the loser is found from the link down: the longer backlog where they are short, and
    /// otherwise the one that is furthest over its share. Of equals, the one that has sent more of late loses.
    pub fn total_buffer(mut self, buffer: Buffer) -> Self {
        self.total_buffer = buffer;
        self
    }

    /// Sets how much link time a caller that comes back late may make up for. The default is none.
    ///
    /// The default suits simulated time. With a real timer, allow for its worst lateness, or each late
    /// wake-up wastes some of the link. Making up `t` sends `t × rate` at once, and adds `t × cap`
    /// to a class's burst. Time in which nothing waited is never made up for.
    pub fn catch_up(mut self, limit: Duration) -> Self {
        self.catch_up = limit;
        self
    }

    /// Sets how much further a class may run ahead of its cap or its floor, under a discipline with trees. The
    /// default is none.
    ///
    /// It is for fast classes that send batches larger than [`max_size`](Self::max_size). Without it, a
    /// capped class that waits behind those loses some of its rate; and raising `max_size` would coarsen
    /// the caps of slow classes too. Allow four times what a batch takes at its own class's rate. It adds
    /// `slack × cap` to a class's burst.
    pub fn slack(mut self, slack: Duration) -> Self {
        self.slack = slack;
        self
    }

    /// Sets the number Z of [`Discipline::Pdrr`]'s priority queues, which is kept from 1 to [`MAX_LEVELS`].
    ///
    /// The default is the paper's: the most of its [largest items](Class::max_size) that any class's
    /// quantum is worth, rounded up. If all classes are alike that is 1, and a single queue does not
    /// reorder a round.
    pub fn levels(mut self, levels: impl Into<Option<u32>>) -> Self {
        self.levels = levels.into();
        self
    }

    /// Sets whether a change is refused if it would take siblings past the [widest ratio](Self::widest_ratio). By default
    /// it is.
    ///
    /// Turn that off if you check whole trees yourself, and get from one to the next a class at a time. While siblings
    /// are out of range, nothing is lost and caps hold, but the heaviest share only roughly by weight.
    pub fn check_range(mut self, check: bool) -> Self {
        self.check_range = check;
        self
    }
}

/// A user of the link. A class with children divides its rate among them and queues nothing itself.
///
/// A rate or a priority that the [`Discipline`] does not honour has no effect:
/// [`ignored_settings`](Self::ignored_settings) lists those.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Class {
    pub(crate) parent: Option<ClassId>,
    pub(crate) weight: Weight,
    pub(crate) cap: Option<Rate>,
    pub(crate) burst: Option<u64>,
    pub(crate) floor: Option<Rate>,
    pub(crate) priority: Priority,
    pub(crate) flow_queues: Option<FqCodel>,
    pub(crate) buffer: Buffer,
    pub(crate) max_size: Option<u32>,
    pub(crate) quantum: Option<u32>,
}

impl Class {
    /// A class directly under the link, of weight 1, with no floor, no cap and room for 1,000 items.
    pub fn new() -> Self {
        Self {
            parent: None,
            weight: Weight::ONE,
            cap: None,
            burst: None,
            floor: None,
            priority: Priority::NORMAL,
            flow_queues: None,
            buffer: Buffer::Items(1000),
            max_size: None,
            quantum: None,
        }
    }

    /// Puts the class under another. By default it is directly under the link.
    pub fn parent(mut self, parent: impl Into<Option<ClassId>>) -> Self {
        self.parent = parent.into();
        self
    }

    /// Sets the class's claim on its parent's rate, relative to its siblings'. The default is 1.
    pub fn weight(mut self, weight: Weight) -> Self {
        self.weight = weight;
        self
    }

    /// Sets the rate that the class, with all its descendants, never exceeds, even if the link is idle.
    ///
    /// It may send a [burst](crate::Bounds::burst) of a few times [`Link::max_size`]. Where sizes
    /// count requests and not bytes, set that too, or the burst is thousands of requests.
    pub fn cap(mut self, cap: impl Into<Option<Rate>>) -> Self {
        self.cap = cap.into();
        self
    }

    /// Makes the class's cap a token bucket of this depth: after a pause it may send so much more at once.
    ///
    /// By default a class saves up nothing while idle, and only makes up for the time that others kept
    /// it waiting. A burst replaces that. So 0 is the strictest cap, and can cost the class some of its
    /// rate and its [delay bound](crate::Bounds::reserved_rate).
    pub fn burst(mut self, size: impl Into<Option<u64>>) -> Self {
        self.burst = size.into();
        self
    }

    /// Sets the rate that the class gets before its parent's is shared out by priority and weight.
    ///
    /// Floors that the parent cannot cover shrink in proportion, and caps still hold. A floor is a
    /// claim on the parent alone, so give the parent a floor too: the sum of its children's.
    pub fn floor(mut self, floor: impl Into<Option<Rate>>) -> Self {
        self.floor = floor.into();
        self
    }

    /// Sets the class's strict priority among its siblings, for what their floors leave over.
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }

    /// Gives each flow of a leaf a queue of its own, and keeps those short. Offer the items with
    /// [`enqueue_flow`](crate::Scheduler::enqueue_flow).
    pub fn flow_queues(mut self, settings: impl Into<Option<FqCodel>>) -> Self {
        self.flow_queues = settings.into();
        self
    }

    /// Sets how much may wait in the class while it is a leaf. The default is 1,000 items.
    pub fn buffer(mut self, buffer: Buffer) -> Self {
        self.buffer = buffer;
        self
    }

    /// Sets the size of the class's largest usual item, if that is less than [`Link::max_size`]: Lᵢ in
    /// the [`Bounds`](crate::Bounds), and in the rules for quanta and levels.
    pub fn max_size(mut self, size: impl Into<Option<u32>>) -> Self {
        self.max_size = size.into();
        self
    }

    /// Sets what the class earns in a round of `drr` or `pdrr`, at least 1. That then decides its share in
    /// place of the weight, though buffers are still sized by the weights.
    ///
    /// By default quanta are in proportion to the weights, and just large enough for every class to
    /// send its largest item in each round. When a class comes, goes or changes so that they all
    /// must change, that takes time linear in their number.
    pub fn quantum(mut self, quantum: impl Into<Option<u32>>) -> Self {
        self.quantum = quantum.into().map(|quantum| quantum.max(1));
        self
    }
}

impl Default for Class {
    fn default() -> Self {
        Self::new()
    }
}

/// Names a class of the scheduler that gave it out. Once the class is removed it names nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClassId {
    pub(crate) index: u32,
    pub(crate) generation: u32,
}

impl ClassId {
    /// A small number to index your own tables with. Classes are numbered from 0 as they are
    /// added, and the number of one that was removed and has drained is given out again.
    pub fn index(self) -> usize {
        self.index as usize
    }
}
