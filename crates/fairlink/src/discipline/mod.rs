//! The algorithms. Each only picks an order: queues, buffers and the link's clock are the scheduler's.

mod fifo;
mod wf2q_m;
mod wf2q_m_plus;

use alloc::boxed::Box;
use core::fmt;

use crate::time::Fine;
use crate::{Link, Rate, Weight};

pub(crate) use wf2q_m_plus::Wf2qMPlus;

/// The algorithm that picks the next item. [`Bounds`](crate::Bounds) says what each one promises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Discipline {
    /// `wf2q-m+`: weights and caps on a tree, with a delay bound that holds while caps bind.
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
}

impl Discipline {
    /// Every discipline.
    pub const ALL: &[Self] = &[Self::Wf2qMPlus, Self::Wf2qM, Self::Wf2q, Self::Fifo];

    /// Its name in policy files and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Wf2qMPlus => "wf2q-m+",
            Self::Wf2qM => "wf2q-m",
            Self::Wf2q => "wf2q",
            Self::Fifo => "fifo",
        }
    }

    /// Whether weights decide who is served.
    pub fn honours_weights(self) -> bool {
        self != Self::Fifo
    }

    /// Whether it keeps classes to their caps.
    pub fn honours_caps(self) -> bool {
        matches!(self, Self::Wf2qMPlus | Self::Wf2qM)
    }

    /// Whether a class may have a parent.
    pub fn supports_trees(self) -> bool {
        self == Self::Wf2qMPlus
    }
}

impl fmt::Display for Discipline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// An item, as a discipline sees it.
#[derive(Clone, Copy)]
pub(crate) struct Item {
    pub class: u32,
    pub size: u32,
    /// A small number that no other item in a built-in queue has.
    pub handle: u32,
    /// The size of the class's first item once this one has come or gone.
    pub head: Option<u32>,
    /// Whether that may be another item than before.
    pub new_head: bool,
}

pub(crate) enum Pick {
    /// Send this class's first item.
    Class(u32),
    /// Nothing may go before this later time.
    Until(Fine),
}

#[derive(Clone, Copy)]
pub(crate) enum Change {
    Weight(Weight),
    Cap(Option<Rate>),
}

/// What the scheduler tells a discipline, and asks of it. Classes are small, reused indices.
pub(crate) trait Order {
    fn add(&mut self, class: u32, parent: Option<u32>, weight: Weight, cap: Option<Rate>);
    fn change(&mut self, now: Fine, class: u32, change: Change);
    /// The class has neither items nor children.
    fn remove(&mut self, class: u32);
    fn set_link(&mut self, now: Fine, link: &Link);
    /// `free` is the earliest that the next item can start.
    fn arrived(&mut self, now: Fine, free: Fine, item: Item);
    /// The item was dropped. From a built-in queue, it was its class's newest.
    fn withdrawn(&mut self, now: Fine, item: Item);
    /// Called only while an item waits.
    fn pick(&mut self, at: Fine) -> Pick;
    /// The class just picked has the link from `start` to `end`.
    fn sent(&mut self, start: Fine, end: Fine, item: Item);
    /// Two classes that are likely to send soon, the second of which was given a few calls ago as the first.
    fn look_ahead(&mut self) -> Option<(usize, usize)> {
        None
    }
}

/// One of the disciplines. A `match` costs less than a virtual call, and lets the hot ones inline.
#[repr(u8)]
#[expect(
    clippy::large_enum_variant,
    reason = "there is one for each scheduler, and the large one is the hot one"
)]
pub(crate) enum AnyOrder {
    Wf2qMPlus(Wf2qMPlus),
    Wf2qM(Box<wf2q_m::Wf2qM>),
    Fifo(fifo::Fifo),
}

impl AnyOrder {
    pub fn new(link: &Link) -> Self {
        match link.discipline {
            Discipline::Wf2qMPlus => Self::Wf2qMPlus(Wf2qMPlus::new(link)),
            Discipline::Wf2qM | Discipline::Wf2q => Self::Wf2qM(Box::new(wf2q_m::Wf2qM::new(link))),
            Discipline::Fifo => Self::Fifo(fifo::Fifo::new()),
        }
    }
}

/// Calls a method of [`Order`] on an [`AnyOrder`].
macro_rules! dispatch {
    ($any:expr, $method:ident($($argument:expr),*)) => {{
        use $crate::discipline::{AnyOrder, Order};
        match &mut $any {
            AnyOrder::Wf2qMPlus(order) => order.$method($($argument),*),
            AnyOrder::Wf2qM(order) => order.$method($($argument),*),
            AnyOrder::Fifo(order) => order.$method($($argument),*),
        }
    }};
}
pub(crate) use dispatch;
