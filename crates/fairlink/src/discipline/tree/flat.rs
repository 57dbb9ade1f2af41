//! The shortest way to send a run of items: that for a plain tree whose classes are all directly under the link.
//!
//! It takes the steps of [`choose`](super::choose) and [`charge`](super::charge), with no walk down or up. So all that is
//! the same for each item is looked up once.

use super::ClassTree;
use super::bands::ROOT_BAND;
use super::choose::RELEASES_WHEN_LATE;
use super::node::Node;
use super::rules::{Cap, MaxItem, Order, Rules, Throttled, Transmission};
use crate::collections::rarely;
use crate::discipline::{Pick, Run};
use crate::units::time::FixedNanos;

impl<R: Rules> ClassTree<R> {
    #[inline(always)]
    pub(super) fn is_flat(&self) -> bool {
        self.plain && self.bands.len() == 1
    }

    /// [`Algorithm::send_run`](crate::discipline::Algorithm::send_run), for a tree that [is flat](Self::is_flat).
    #[inline(always)]
    pub(super) fn send_flat_run(&mut self, run: &mut impl Run) -> Option<Pick> {
        let Self { max_item, busy_leaves, .. } = *self;
        let nodes = &mut self.nodes[..];
        let order = &mut self.bands[ROOT_BAND].order;
        while let Some(start) = run.next_start() {
            if rarely(self.throttled.advance(nodes, start, max_item)) {
                release_due::<R>(
                    &mut self.throttled,
                    order,
                    nodes,
                    start,
                    &self.max_item,
                    &mut self.prefetcher,
                );
            }
            if order.ready() == 0 {
                return Some(Pick::Until(self.throttled.next_release(nodes, max_item)));
            }
            let class = order.choose(nodes, max_item.size, &mut self.prefetcher);
            let Some((end, item)) = run.send(class) else { return Some(Pick::Class(class)) };

            let node = &mut nodes[class as usize];
            let sent = Transmission { start, end, size: item.size, assumed_size: item.size, busy_leaves };
            node.set_head_size(item.head.unwrap_or(0));
            order.advance(item.size);
            let mut ready = true;
            if node.cap.applies() {
                let lost_credit = node.cap.charge(sent, node.tolerance, max_item);
                self.throttled.on_charged(node, class, lost_credit, start, max_item);
                ready = !self.throttled.throttle_if_over_cap(node, class, end, max_item);
            }
            order.charge(nodes, class, sent, item.head.filter(|_| ready), max_item.size);
            R::look_ahead_in_flat(&mut self.prefetcher, order, nodes, class, run.queued());
        }
        None
    }
}

/// Makes ready the throttled classes that are due at `at`. It is out of line so that the run keeps its registers.
#[inline(never)]
fn release_due<R: Rules>(
    throttled: &mut R::Throttled,
    order: &mut R::Order,
    nodes: &mut [Node<R>],
    at: FixedNanos,
    max_item: &MaxItem,
    prefetcher: &mut R::Prefetcher,
) {
    let mut released = 0;
    while let Some(class) = throttled.take_due(nodes, *max_item, prefetcher) {
        let node = &mut nodes[class as usize];
        order.make_ready(node, class, max_item.size);
        released += 1;
        if released >= RELEASES_WHEN_LATE && node.is_overdue(at, *max_item) {
            break;
        }
    }
}
