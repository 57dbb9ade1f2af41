//! The classes that are close to their turns, on their way into the cache.
//!
//! A class's node leads to its queue, and that to its first item, so each is fetched in steps. The steps are spread over the
//! items that are sent meanwhile, since a burst of fetches would stall. They are hints: a wrong one costs a little time.

use alloc::boxed::Box;

use super::bands::Bands;
use super::node::Node;
use crate::discipline::Queued;
use crate::prefetch::prefetch;
use crate::table::NONE;

const SIGHTINGS: usize = 512;

/// By this many sightings later, what was fetched at one has arrived, and can be followed further.
const DELAY: usize = 8;

/// It sees nothing until it is [switched on](Self::switch_on).
#[derive(Default)]
pub(super) struct Radar(Option<Box<Screen>>);

struct Screen {
    sightings: [u32; SIGHTINGS],
    seen: usize,
    handled: usize,
}

impl Radar {
    pub fn switch_on(&mut self) {
        self.0.get_or_insert_with(|| Box::new(Screen { sightings: [NONE; SIGHTINGS], seen: 0, handled: 0 }));
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    #[inline(always)]
    pub fn sight(&mut self, classes: impl IntoIterator<Item = u32>) {
        if let Some(screen) = &mut self.0 {
            classes.into_iter().for_each(|class| screen.sight(class));
        }
    }

    /// To be called for each item that is sent.
    #[inline(always)]
    pub fn sweep(&mut self, nodes: &[Node], bands: &Bands, queued: &impl Queued) {
        if let Some(screen) = &mut self.0 {
            screen.sweep(nodes, bands, queued);
        }
    }
}

impl Screen {
    #[inline(always)]
    fn sight(&mut self, class: u32) {
        self.sightings[self.seen % SIGHTINGS] = class;
        self.seen = self.seen.wrapping_add(1);
    }

    #[inline(never)]
    fn sweep(&mut self, nodes: &[Node], bands: &Bands, queued: &impl Queued) {
        let pending = self.seen.wrapping_sub(self.handled).min(SIGHTINGS / 2);
        self.handled = self.seen.wrapping_sub(pending);
        for _ in 0..pending.min(2 + pending / 64) {
            let [new, older, oldest] =
                [0, DELAY, 2 * DELAY].map(|age| self.sightings[self.handled.wrapping_sub(age) % SIGHTINGS]);
            self.handled = self.handled.wrapping_add(1);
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
                    children.favourites().for_each(|class| self.sight(class));
                }
                Some(node) if node.may_send_soon() => queued.prefetch_first(oldest),
                _ => {}
            }
        }
    }
}
