//! The scheduling algorithms, and the [`Algorithm`] trait by which the scheduler drives them.
//!
//! An algorithm only decides which class sends next. The queues, the buffers and the link's clock belong
//! to the scheduler. Trees, floors, priorities and custom queues are in a second trait, [`TreeAlgorithm`]. What only
//! `wf2q-m+` can do (corrections, sending without queueing) is reached through [`AnyAlgorithm::as_wf2q_m_plus`].

mod drr;
mod fifo;
mod levels;
mod pdrr;
pub(crate) mod quanta;
mod scfq;
mod tree;
mod wf2q_m;
mod wf2q_m_fast;
mod wf2q_m_plus;
mod wfq;

use core::fmt;

use crate::units::time::FixedNanos;
use crate::{Class, Link, Rate, Weight};

pub(crate) use tree::TreeAlgorithm;
pub(crate) use wf2q_m_fast::rounding;
pub(crate) use wf2q_m_plus::Wf2qMPlus;

/// The algorithm that picks the next item. [`Bounds`](crate::Bounds) says what each one promises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Discipline {
    /// `wf2q-m+`: weights, caps, floors and priorities on a tree, with a delay bound that holds while
    /// caps bind.
    #[default]
    Wf2qMPlus,
    /// `wf2q-m`: weights and caps on a flat set of classes, exactly as in "WF²Q-M: Worst-case fair
    /// weighted fair queueing with maximum rate control" by Lee, Chen and Sun. While caps bind it
    /// may run several items late, and may idle although a class without a cap waits.
    Wf2qM,
    /// `wf2q`: weights on a flat set of classes. Caps have no effect.
    Wf2q,
    /// `fifo`: the order of arrival. Caps have no effect, and weights only divide the buffers.
    Fifo,
    /// `wfq`: weights on a flat set of classes. As punctual as `wf2q`, but a heavy class may send in
    /// long bursts. Caps have no effect.
    Wfq,
    /// `scfq`: weights on a flat set of classes, with no fluid system to follow. An item may wait for
    /// one of every other class. Caps have no effect.
    Scfq,
    /// `drr`: deficit round robin on a flat set of classes, in O(1) an item. An item may wait for a
    /// whole round. Caps have no effect.
    Drr,
    /// `pdrr`: `drr` with each round put in order, from "Pre-order Deficit Round Robin" by Tsao and
    /// Lin. Still O(1), and with enough [levels](Link::levels) nearly as punctual as `scfq`.
    Pdrr,
    /// `wf2q-m-fast`: all that `wf2q-m+` shares by, in much less time. Its delay bound under the link is the same,
    /// unless siblings together weigh many millions of times the lightest; those in a tree and on caps are a little
    /// wider. Siblings' weights must lie [close enough](Link::widest_ratio), and it has
    /// no [corrections](crate::Scheduler::correct).
    Wf2qMFast,
}

impl Discipline {
    /// Every discipline.
    pub const ALL: &[Self] = &[
        Self::Wf2qMPlus,
        Self::Wf2qM,
        Self::Wf2q,
        Self::Wfq,
        Self::Scfq,
        Self::Drr,
        Self::Pdrr,
        Self::Fifo,
        Self::Wf2qMFast,
    ];

    /// Its name in policy files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Wf2qMPlus => "wf2q-m+",
            Self::Wf2qM => "wf2q-m",
            Self::Wf2q => "wf2q",
            Self::Wfq => "wfq",
            Self::Scfq => "scfq",
            Self::Drr => "drr",
            Self::Pdrr => "pdrr",
            Self::Fifo => "fifo",
            Self::Wf2qMFast => "wf2q-m-fast",
        }
    }

    /// Whether weights decide who is served.
    pub fn honours_weights(self) -> bool {
        self != Self::Fifo
    }

    /// Whether it keeps classes to their caps.
    pub fn honours_caps(self) -> bool {
        self.supports_trees() || self == Self::Wf2qM
    }

    /// Whether it honours [floors](Class::floor), [priorities](Class::priority) and [bursts](Class::burst).
    pub fn honours_floors(self) -> bool {
        self.supports_trees()
    }

    /// Whether a leaf may have [flow queues](Class::flow_queues), or a [`LeafQueue`](crate::LeafQueue).
    pub fn supports_flow_queues(self) -> bool {
        self.supports_trees()
    }

    /// Whether it serves in rounds, in which each class earns its [quantum](Class::quantum).
    pub fn has_quanta(self) -> bool {
        matches!(self, Self::Drr | Self::Pdrr)
    }

    /// Whether a class may have a parent.
    pub fn supports_trees(self) -> bool {
        matches!(self, Self::Wf2qMPlus | Self::Wf2qMFast)
    }

    /// Under a discipline with trees, by how many largest items a class can get ahead of its share.
    pub(crate) fn lead(self) -> u64 {
        if self == Self::Wf2qMFast { 2 } else { 1 }
    }
}

impl fmt::Display for Discipline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// An item that has entered or left a class's queue, as an algorithm is told of it.
#[derive(Clone, Copy)]
pub(crate) struct ItemEvent {
    pub class: u32,
    pub size: u32,
    /// A small number that no other item in a FIFO queue has, or `NONE` if the queue is of another kind.
    pub handle: u32,
    /// The size of the class's first item once this one has come or gone. Flow queues give it only with a `new_head`.
    pub head: Option<u32>,
    /// Whether the class's first item may be a different one than before the event.
    pub new_head: bool,
}

/// An algorithm's decision.
pub(crate) enum Pick {
    /// Send this class's first item.
    Class(u32),
    /// Nothing may go before this later time.
    Until(FixedNanos),
}

/// A change to a class's settings that any algorithm may have to follow.
#[derive(Clone, Copy)]
pub(crate) enum Change {
    Weight(Weight),
    Cap(Option<Rate>),
}

/// Read access to the FIFO queues, for an algorithm that looks past a class's first item.
pub(crate) trait Queued {
    /// The handle and size of the item behind this one in its class. The handle is
    /// [`NONE`](crate::collections::table::NONE) if there is none.
    fn behind(&self, handle: u32) -> (u32, u32);
    /// Loads into the cache the items queued behind each of the first [`WARMED`] of these handles.
    fn warm(&self, handles: impl Iterator<Item = u32>);
    /// Whether there are too many classes for the cache, so that fetching ahead pays.
    fn has_many_classes(&self) -> bool;
    /// Prefetches the header of a class's queue.
    fn prefetch_slot(&self, class: u32);
    /// Prefetches a class's first item. It reads the queue's header, so prefetch that some time before.
    fn prefetch_first(&self, class: u32);
    /// Prefetches a class's second item. It reads the first, so prefetch that some time before.
    fn prefetch_second(&self, class: u32);
    /// Prefetches for those classes that have flow queues, in three stages of which each reads what the one before it
    /// fetched: the lists of the first classes, the next flow of the second, and the next item of the third.
    fn prefetch_flows(&self, stages: [&[u32]; 3]);
}

/// How many queues [`Queued::warm`] walks side by side.
pub(crate) const WARMED: usize = 32;

/// The link during a *run*, in which it sends items back to back from FIFO queues that they do not empty.
pub(crate) trait Run {
    /// When the next item starts, or `None` if the run has no room for another.
    fn next_start(&self) -> Option<FixedNanos>;
    /// Sends a class's first item, and returns when that ends. `None`, with nothing done, unless the class has a FIFO
    /// queue in which another item waits behind it.
    fn send(&mut self, class: u32) -> Option<(FixedNanos, ItemEvent)>;
    fn queued(&self) -> &impl Queued;
}

/// Sends the items that an algorithm picks, until the run ends. If it ends at a pick that it cannot act on, it returns that.
#[inline(always)]
fn send_picks(algorithm: &mut (impl Algorithm + ?Sized), run: &mut impl Run) -> Option<Pick> {
    while let Some(start) = run.next_start() {
        let pick = algorithm.pick(start, run.queued());
        let Pick::Class(class) = pick else { return Some(pick) };
        let Some((end, item)) = run.send(class) else { return Some(pick) };
        algorithm.on_sent(start, end, item);
        if run.queued().has_many_classes() {
            algorithm.look_ahead(class, run.queued());
        }
    }
    None
}

/// What the scheduler tells an algorithm, and asks of it. Classes are small, reused indices.
pub(crate) trait Algorithm {
    /// A class was added, with no items.
    fn add(&mut self, _index: u32, _class: &Class) {}
    /// A class's weight or cap has changed.
    fn change(&mut self, _now: FixedNanos, _class: u32, _change: Change) {}
    /// A class was removed, and has neither items nor children left. Its index may be reused.
    fn remove(&mut self, _class: u32) {}
    /// The link's rate or its largest item has changed.
    fn set_link(&mut self, _now: FixedNanos, _link: &Link) {}
    /// The link has been idle with nothing queued. Called just before the arrival that ends the idle period.
    fn idled(&mut self) {}
    /// An item was queued. `free` is the earliest that the link can start its next item.
    fn on_enqueue(&mut self, now: FixedNanos, free: FixedNanos, item: ItemEvent);
    /// An item was dropped. From a FIFO queue, it was its class's newest.
    fn on_drop(&mut self, now: FixedNanos, item: ItemEvent);
    /// Chooses the class that sends at `at`. Called only while an item waits.
    ///
    /// A class with a FIFO queue then always sends. Flow queues or a custom queue may drop an item instead.
    fn pick(&mut self, at: FixedNanos, queued: &impl Queued) -> Pick;
    /// The size to assume for the next item of a queue that is not a FIFO, which has given out one of size `sent` and
    /// says that `head` is next.
    fn assumed_head_size(&mut self, _class: u32, _sent: u32, head: Option<u32>) -> Option<u32> {
        head
    }
    /// An item of the class just picked has the link from `start` to `end`.
    fn on_sent(&mut self, start: FixedNanos, end: FixedNanos, item: ItemEvent);
    /// Prefetches for the classes that are likely to send soon, after `sender` has sent. Called only among many classes.
    fn look_ahead(&mut self, _sender: u32, _queued: &impl Queued) {}
    /// Does what [`send_picks`] does. An algorithm may have a quicker way.
    #[inline(always)]
    fn send_run(&mut self, run: &mut impl Run) -> Option<Pick> {
        send_picks(self, run)
    }
}

/// One of the algorithms. A `match` costs less than a virtual call, and lets the hot ones inline.
#[repr(u8)]
#[expect(
    clippy::large_enum_variant,
    reason = "there is one for each scheduler, and the large ones are the hot ones"
)]
pub(crate) enum AnyAlgorithm {
    Wf2qMPlus(Wf2qMPlus),
    Wf2qMFast(wf2q_m_fast::Wf2qMFast),
    Wf2qM(wf2q_m::Wf2qM),
    Wfq(wfq::Wfq),
    Scfq(scfq::Scfq),
    Drr(drr::Drr),
    Pdrr(pdrr::Pdrr),
    Fifo(fifo::Fifo),
}

impl AnyAlgorithm {
    pub fn new(link: &Link) -> Self {
        match link.discipline {
            Discipline::Wf2qMPlus => Self::Wf2qMPlus(Wf2qMPlus::new(link)),
            Discipline::Wf2qMFast => Self::Wf2qMFast(wf2q_m_fast::Wf2qMFast::new(link)),
            Discipline::Wf2qM | Discipline::Wf2q => Self::Wf2qM(wf2q_m::Wf2qM::new(link)),
            Discipline::Wfq => Self::Wfq(wfq::Wfq::new(link)),
            Discipline::Scfq => Self::Scfq(scfq::Scfq::default()),
            Discipline::Drr => Self::Drr(drr::Drr::new(link)),
            Discipline::Pdrr => Self::Pdrr(pdrr::Pdrr::new(link)),
            Discipline::Fifo => Self::Fifo(fifo::Fifo::new()),
        }
    }

    /// The algorithm if it has trees.
    pub fn as_tree(&self) -> Option<&dyn TreeAlgorithm> {
        match self {
            Self::Wf2qMFast(algorithm) => Some(algorithm),
            Self::Wf2qMPlus(algorithm) => Some(algorithm),
            _ => None,
        }
    }

    /// Mutable access to the algorithm if it has trees.
    pub fn as_tree_mut(&mut self) -> Option<&mut dyn TreeAlgorithm> {
        match self {
            Self::Wf2qMFast(algorithm) => Some(algorithm),
            Self::Wf2qMPlus(algorithm) => Some(algorithm),
            _ => None,
        }
    }

    /// The algorithm if it is `wf2q-m+`, for the features that no other has.
    #[inline]
    pub fn as_wf2q_m_plus(&self) -> Option<&Wf2qMPlus> {
        match self {
            Self::Wf2qMPlus(algorithm) => Some(algorithm),
            _ => None,
        }
    }

    /// Mutable access to the algorithm if it is `wf2q-m+`.
    #[inline]
    pub fn as_wf2q_m_plus_mut(&mut self) -> Option<&mut Wf2qMPlus> {
        match self {
            Self::Wf2qMPlus(algorithm) => Some(algorithm),
            _ => None,
        }
    }
}

/// Calls a method of [`Algorithm`] on an [`AnyAlgorithm`], or compiles an expression once for each discipline.
macro_rules! dispatch {
    ($any:expr, |$algorithm:ident| $body:expr) => {{
        use $crate::discipline::AnyAlgorithm;
        match &mut $any {
            AnyAlgorithm::Wf2qMPlus($algorithm) => $body,
            AnyAlgorithm::Wf2qMFast($algorithm) => $body,
            AnyAlgorithm::Wf2qM($algorithm) => $body,
            AnyAlgorithm::Wfq($algorithm) => $body,
            AnyAlgorithm::Scfq($algorithm) => $body,
            AnyAlgorithm::Drr($algorithm) => $body,
            AnyAlgorithm::Pdrr($algorithm) => $body,
            AnyAlgorithm::Fifo($algorithm) => $body,
        }
    }};
    ($any:expr, $method:ident($($argument:expr),*)) => {
        dispatch!($any, |algorithm| $crate::discipline::Algorithm::$method(algorithm, $($argument),*))
    };
}
pub(crate) use dispatch;
