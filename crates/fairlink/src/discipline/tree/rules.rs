//! What a discipline supplies to the [tree](super): how a band orders its members, and how a cap is kept.
//!
//! Wherever a method takes `nodes`, that is the table that its members are in: the classes' own, or the floor nodes.

use core::fmt::Debug;

use super::ClassTree;
use super::node::Node;
use crate::discipline::Queued;
use crate::units::time::{FixedNanos, scale, times};
use crate::{Link, Rate, Time, Weight};

/// The parts of one discipline.
pub(crate) trait Rules: Sized {
    /// A point or a span in virtual time.
    type Tag: Default;
    /// Whatever else a band records in a member's node.
    type Standing: Default;
    /// A type with the alignment that suits the size of a [`Node`].
    type Alignment;
    type Tolerance: Tolerance;
    type Cap: Cap<Self>;
    type Order: Order<Self>;
    type Throttled: Throttled<Self>;
    type Prefetcher: Default;

    /// Whether the scale of tags depends on [`MaxItem::ceiling`], which must then be kept above every item.
    const SCALES_BY_SIZE: bool;

    /// Fetches into the cache what later decisions will need, after `sender` has sent. It changes no decision.
    fn look_ahead(tree: &mut ClassTree<Self>, sender: u32, queued: &impl Queued);

    /// [`look_ahead`](Self::look_ahead) in a tree whose one band has this `order`.
    fn look_ahead_in_flat(
        prefetcher: &mut Self::Prefetcher,
        order: &Self::Order,
        nodes: &[Node<Self>],
        sender: u32,
        queued: &impl Queued,
    );
}

/// The virtual-time half of a discipline: which of a band's ready members goes next.
pub(crate) trait Order<R: Rules> {
    /// How far ahead of its share a member was as it left a band. The default is not at all.
    type Debt: Default;

    /// An order with no members, for the band that has this index.
    fn new(band: u32, max_item: MaxItem) -> Self;

    /// How many members are ready.
    fn ready(&self) -> u32;

    /// Picks the member that sends next. At least one must be ready.
    fn choose(&mut self, nodes: &mut [Node<R>], max_size: u32, prefetcher: &mut R::Prefetcher) -> u32;

    /// Moves virtual time on for an item that is sent: `V += size/W`.
    fn advance(&mut self, size: u32);

    /// Charges the member that was just chosen, `S += size/weight`, and records whether it is still ready. It
    /// is if it has a [`next_size`](Node::next_size). V must have been [advanced](Self::advance) first.
    fn charge(
        &mut self,
        nodes: &mut [Node<R>],
        class: u32,
        sent: Transmission,
        next_size: Option<u32>,
        max_size: u32,
    );

    /// Marks a member as ready, with `S = max(S, V)`: a class banks no share while it is empty or throttled.
    fn make_ready(&mut self, node: &mut Node<R>, class: u32, max_size: u32);

    /// Marks a ready member as not ready. If it is ahead of V it stays in W until V has caught up.
    fn make_unready(&mut self, nodes: &mut [Node<R>], class: u32);

    /// Sorts a member afresh, after the size that it is expected to send next has changed.
    fn update_finish(&mut self, node: &mut Node<R>, class: u32, max_size: u32);

    /// Whether V has yet to reach the start tag of a member that has no work.
    fn is_ahead(&self, node: &Node<R>) -> bool;

    /// Takes in a class that is not ready.
    fn add(&mut self, nodes: &mut [Node<R>], class: u32, debt: Self::Debt, max_size: u32);

    /// Takes a member out, and leaves it not ready. It takes its debt with it, but no credit: the members of
    /// another band have not set that aside.
    fn remove(&mut self, nodes: &mut [Node<R>], class: u32, max_size: u32) -> Self::Debt;

    /// Changes a member's weight. It stays ahead of its share by the same amount of cost. It stays behind by
    /// the same too, but only as far as that does not bring its finish tag forward: if many members' did, they
    /// would fall due together.
    fn set_weight(&mut self, nodes: &mut [Node<R>], class: u32, weight: Weight, max_size: u32);

    /// Takes on a new L or ceiling. The tree then updates the finish tags of inner classes.
    fn set_max_item(&mut self, _nodes: &mut [Node<R>], _max_item: MaxItem) {}

    /// Whether its range has room for this weight, beside all its members but the one that is `replaced`.
    fn has_range_for(&self, _weight: Weight, _replaced: Option<&Node<R>>) -> bool {
        true
    }

    /// Panics unless its records agree with the nodes of the members of the band that has this index.
    #[cfg(any(test, fuzzing))]
    fn check(&self, nodes: &[Node<R>], band: u32, max_size: u32);
}

/// What a cap's allowances depend on, besides its rate.
pub(crate) trait Tolerance: Copy {
    fn new(depth: u32) -> Self;
    fn depth(self) -> u32;
    /// A copy with another depth.
    fn at_depth(self, depth: u32) -> Self;
}

/// The real-time half of a discipline: when a class's cap lets it send. It may also stand for having no cap.
///
/// A cap is a leaky bucket in the form of the generic cell rate algorithm (GCRA). It keeps one number, the
/// *theoretical arrival time* (TAT): when all that the class has sent would have finished at exactly the
/// rate P. Each item adds `size/P` to it. A TAT in the future is a debt, and one in the past is a credit.
pub(crate) trait Cap<R: Rules>: Copy + PartialEq + Debug {
    fn new(rate: Option<Rate>) -> Self;

    /// Whether the class has a cap at all.
    fn applies(&self) -> bool;

    fn has_rate(&self, rate: Option<Rate>) -> bool;

    /// Changes P, and the TAT as [`rescale_tat`] does.
    fn set_rate(&mut self, now: FixedNanos, rate: Option<Rate>);

    /// Whether the class has sent more by `now` than the rate P accounts for.
    fn is_in_debt(&self, now: FixedNanos) -> bool;

    /// A copy whose release is `size/P` earlier. This is how a burst allowance is applied.
    fn earlier_by(self, size: u64) -> Self;

    /// The time from which the class is sure to be allowed to send.
    fn release_time(&self, tolerance: R::Tolerance, max_item: MaxItem) -> FixedNanos;

    /// Drops the credit as a backlog begins, so that a class saves up nothing while it is empty.
    fn begin_backlog(&mut self, tolerance: &mut R::Tolerance, backlog: Backlog);

    /// Charges an item, and returns whether the cap lost credit: the class had waited for longer than it may make up for.
    fn charge(&mut self, sent: Transmission, tolerance: R::Tolerance, max_item: MaxItem) -> bool;

    /// [Charges](Self::charge) an item to a cap that has a burst allowance, which replaces most of its catching up.
    fn charge_bucket(&mut self, sent: Transmission, tolerance: R::Tolerance, max_item: MaxItem) -> bool;
}

/// The classes, at any depth, that have work and wait for their caps.
pub(crate) trait Throttled<R: Rules>: Default {
    /// Follows up the charge of an item that started at `start`.
    #[inline(always)]
    fn on_charged(
        &mut self,
        _: &mut Node<R>,
        _class: u32,
        _lost_credit: bool,
        _start: FixedNanos,
        _: MaxItem,
    ) {
    }

    /// Throttles a capped class if its cap does not let it send at `at`, and returns whether it did.
    fn throttle_if_over_cap(
        &mut self,
        node: &mut Node<R>,
        class: u32,
        at: FixedNanos,
        max_item: MaxItem,
    ) -> bool;

    /// Takes a throttled class out of the set.
    fn unthrottle(&mut self, nodes: &mut [Node<R>], class: u32);

    /// Moves the set's clock to `at`, unless no class can be [due](Self::take_due). Returns whether one can.
    fn advance(&mut self, nodes: &mut [Node<R>], at: FixedNanos, max_item: MaxItem) -> bool;

    /// Takes out any class that is to be released by the set's clock.
    fn take_due(
        &mut self,
        nodes: &mut [Node<R>],
        max_item: MaxItem,
        prefetcher: &mut R::Prefetcher,
    ) -> Option<u32>;

    /// A time before which no class is released, which is the end of time if none is throttled.
    fn next_release(&mut self, nodes: &mut [Node<R>], max_item: MaxItem) -> FixedNanos;

    /// Sorts the set afresh, in linear time. It must follow any change to its members' release times.
    fn rebuild(&mut self, now: FixedNanos, nodes: &mut [Node<R>], max_item: MaxItem);

    /// Panics unless the set holds exactly the nodes that say they are throttled, and will release each in time.
    #[cfg(any(test, fuzzing))]
    fn check(&self, nodes: &[Node<R>], max_item: MaxItem);
}

/// The link's largest item.
#[derive(Clone, Copy)]
pub(crate) struct MaxItem {
    /// L.
    pub size: u32,
    /// A size that no item has passed, under rules that [need one](Rules::SCALES_BY_SIZE). It is one less than a power
    /// of two, and at least twice L if it can be.
    pub ceiling: u32,
    /// L/C: how long it takes to send.
    pub time: FixedNanos,
    /// L/C plus [`Link::slack`]. Every cap releases its class this much early, since the link may be busy.
    pub time_with_slack: FixedNanos,
}

impl MaxItem {
    /// The largest item of a link that may have had items of up to the size `seen`.
    pub fn of(link: &Link, seen: u32) -> Self {
        let time = times(link.rate.time_per_unit(), link.max_size.into());
        let slack = (Time::ZERO + link.slack).fixed();
        let ceiling = ceiling_for(link.max_size.saturating_mul(2).max(seen));
        Self { size: link.max_size, ceiling, time, time_with_slack: time.saturating_add(slack) }
    }
}

/// The [ceiling](MaxItem::ceiling) that covers this size. The least covers a GSO packet of 64 kB, with its overhead.
pub(super) fn ceiling_for(size: u32) -> u32 {
    u32::MAX >> size.leading_zeros().min(32 - 17)
}

/// An item that is being sent, as it is charged.
#[derive(Clone, Copy)]
pub(crate) struct Transmission {
    pub start: FixedNanos,
    pub end: FixedNanos,
    pub size: u32,
    /// The size that its leaf's finish tag assumed.
    pub assumed_size: u32,
    /// n when it started, with its own leaf counted.
    pub busy_leaves: u32,
}

/// A backlog that is beginning.
#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    pub class: u32,
    pub now: FixedNanos,
    /// How many members of the class's band are ready.
    pub ready_siblings: u32,
    /// Whether the cap has a burst allowance.
    pub has_burst: bool,
}

impl Backlog {
    /// The backlog of a cap with no burst allowance.
    #[inline]
    pub fn new(class: u32, now: FixedNanos, ready_siblings: u32) -> Self {
        Self { class, now, ready_siblings, has_burst: false }
    }
}

/// A cap's TAT, once its 1/P has changed from `old` to `new`. Zero stands for no cap.
///
/// A debt stays the same amount of cost. A credit grows neither in cost nor in time. A class that had
/// no cap, or is left with none, has neither.
pub(crate) fn rescale_tat(tat: FixedNanos, now: FixedNanos, old: FixedNanos, new: FixedNanos) -> FixedNanos {
    if old == 0 || new == 0 {
        now
    } else if tat > now {
        now.saturating_add(scale(tat - now, new, old))
    } else {
        now - scale(now - tat, new.min(old), old)
    }
}
