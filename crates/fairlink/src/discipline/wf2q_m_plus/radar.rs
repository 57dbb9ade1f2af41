//! The classes that are close to their turns, in line to be [fetched](super::fetch).
//!
//! They are handed out a few for each item that is sent, since a burst of fetches would stall.

use alloc::boxed::Box;

use crate::collections::table::NONE;

const SIGHTINGS: usize = 512;

/// By this many sightings later, what was fetched at one has arrived, and can be followed further.
const DELAY: usize = 8;

/// It sees nothing until it is [switched on](Self::switch_on).
#[derive(Default)]
pub(super) struct Radar(Option<Box<Screen>>);

pub(super) struct Screen {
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

    #[inline(always)]
    pub fn screen(&mut self) -> Option<&mut Screen> {
        self.0.as_deref_mut()
    }
}

impl Screen {
    #[inline(always)]
    pub fn sight(&mut self, class: u32) {
        self.sightings[self.seen % SIGHTINGS] = class;
        self.seen = self.seen.wrapping_add(1);
    }

    /// To be called for each item that is sent. `step` is given a new sighting, an older one, and one older still.
    #[inline(always)]
    pub fn sweep(&mut self, mut step: impl FnMut(&mut Self, [u32; 3])) {
        let pending = self.seen.wrapping_sub(self.handled).min(SIGHTINGS / 2);
        self.handled = self.seen.wrapping_sub(pending);
        for _ in 0..pending.min(2 + pending / 64) {
            let classes =
                [0, DELAY, 2 * DELAY].map(|age| self.sightings[self.handled.wrapping_sub(age) % SIGHTINGS]);
            self.handled = self.handled.wrapping_add(1);
            step(self, classes);
        }
    }
}
