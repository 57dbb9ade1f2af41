//! The interface for a leaf that is not served in order of arrival.

use crate::{DropReason, Flow, Time};

/// A queue that replaces a leaf's built-in one, such as for waiters that may give up.
///
/// The scheduler decides when the leaf is served and how much it may hold; the queue decides which
/// of its items that means. It must give back every item, with the size that it came with.
/// The bounds then hold for the leaf's service as a whole, not for each item.
///
/// Install one with [`Scheduler::set_queue`](crate::Scheduler::set_queue).
pub trait LeafQueue<T> {
    /// Takes an item in.
    fn push(&mut self, now: Time, item: T, size: u32);

    /// Takes in an item of a flow. The scheduler calls this for every item, and by default it calls
    /// [`push`](Self::push).
    ///
    /// The flow is `Flow::new(0)` for an item that was [enqueued](crate::Scheduler::enqueue) with none, and for one
    /// that already waited when the queue was installed.
    fn push_flow(&mut self, now: Time, flow: Flow, item: T, size: u32) {
        _ = flow;
        self.push(now, item, size);
    }

    /// The size of the item that would go next, or `None` if the queue is empty.
    ///
    /// It is asked for after every other call. It only places the leaf among its siblings:
    /// [`pop`](Self::pop) may give another item, which is then charged its own size. Until the leaf is
    /// served, the largest size that it has given counts.
    ///
    /// The siblings keep their delay bounds only if `pop` sends no item larger than that. A queue that cannot
    /// tell should give [`Link::max_size`](crate::Link::max_size).
    fn head_size(&self) -> Option<u32>;

    /// It is the leaf's turn: gives an item to send, or one to drop at no charge.
    fn pop(&mut self, now: Time) -> Option<Popped<T>>;

    /// A buffer has overflowed: gives the item that will be missed least, and its size.
    fn evict(&mut self) -> Option<(T, u32)>;
}

/// An item that leaves a [`LeafQueue`] on its turn.
#[derive(Debug)]
pub struct Popped<T> {
    pub(super) item: T,
    pub(super) size: u32,
    pub(super) drop: Option<DropReason>,
    pub(super) marked: bool,
}

impl<T> Popped<T> {
    /// The item is to be sent.
    pub fn send(item: T, size: u32) -> Self {
        Self { item, size, drop: None, marked: false }
    }

    /// The item is to be sent, and [marked](crate::Sent::marked) as having met congestion. Do that only to an item
    /// whose flow [is markable](Flow::is_markable).
    pub fn mark(item: T, size: u32) -> Self {
        Self { item, size, drop: None, marked: true }
    }

    /// The item goes back to the caller as dropped, and the leaf keeps its turn.
    pub fn drop(item: T, size: u32, reason: DropReason) -> Self {
        Self { item, size, drop: Some(reason), marked: false }
    }
}
