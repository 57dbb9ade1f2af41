//! Brings the classes on the radar into the cache.
//!
//! A class's node leads to its queue, and that to its first item, so each is fetched in three steps. These are hints: a wrong
//! one costs a little time.

use super::bands::Bands;
use super::node::Node;
use super::radar::Screen;
use crate::collections::prefetch::prefetch;
use crate::discipline::Queued;

#[inline(never)]
pub(super) fn fetch(screen: &mut Screen, nodes: &[Node], bands: &Bands, queued: &impl Queued) {
    screen.sweep(|screen, [new, older, oldest]| {
        prefetch(nodes, new as usize);
        match nodes.get(older as usize) {
            Some(node) if node.inner => bands.prefetch(node.below),
            Some(node) if node.may_send_soon() => queued.prefetch_slot(older),
            _ => {}
        }
        match nodes.get(oldest as usize) {
            Some(node) if node.inner => {
                let children = &bands[node.below];
                children.prefetch();
                children.favourites().for_each(|class| screen.sight(class));
            }
            Some(node) if node.may_send_soon() => queued.prefetch_first(oldest),
            _ => {}
        }
    });
}
