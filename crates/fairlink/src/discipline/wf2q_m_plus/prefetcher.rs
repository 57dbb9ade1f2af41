//! The ring of hints at classes that are likely to send soon. [`prefetch_stages`](super::prefetch_stages)
//! explains the scheme, and works the hints off.

use alloc::boxed::Box;

use crate::collections::table::NONE;

pub(super) const RING_SIZE: usize = 512;

/// It ignores hints, and takes no memory, until it is [enabled](Self::enable).
#[derive(Default)]
pub(crate) struct Prefetcher {
    pub ring: Option<Box<Ring>>,
}

/// The latest hints. Both counters wrap, and index the ring modulo its size.
pub(crate) struct Ring {
    classes: [u32; RING_SIZE],
    /// How many hints have been given.
    pub hinted: usize,
    /// How many have been through the first stage, or were skipped.
    pub started: usize,
}

impl Prefetcher {
    /// The ring, which is made the first time.
    #[inline(always)]
    pub fn enable(&mut self) -> &mut Ring {
        self.ring.get_or_insert_with(|| Box::new(Ring { classes: [NONE; RING_SIZE], hinted: 0, started: 0 }))
    }

    /// Notes that these classes are likely to send soon.
    #[inline(always)]
    pub fn hint(&mut self, classes: impl Iterator<Item = u32>) {
        if let Some(ring) = &mut self.ring {
            ring.extend(classes);
        }
    }
}

impl Ring {
    #[inline(always)]
    pub fn extend(&mut self, classes: impl Iterator<Item = u32>) {
        // `for_each` runs the halves of a chain one after the other, where `for` would test at each class.
        classes.for_each(|class| {
            self.classes[self.hinted % RING_SIZE] = class;
            self.hinted = self.hinted.wrapping_add(1);
        });
    }

    /// The class that was hinted `age` places before the next one to start.
    #[inline(always)]
    pub fn class_at(&self, age: usize) -> u32 {
        self.classes[self.started.wrapping_sub(age) % RING_SIZE]
    }
}
