//! Weighted fair queueing (WFQ), by Demers, Keshav and Shenker. Parekh and Gallager call it PGPS.
//!
//! It sends the item that the fluid system GPS will finish first, whether or not GPS has started it. That is
//! the one with the least finish tag, `F = max(the class's previous F, V at arrival) + size/weight`. The
//! virtual time V runs at the link's rate divided by the weight of the classes that GPS is serving. Ties go
//! to the class declared first.
//!
//! The papers have no losses. Here an item that is pushed out leaves GPS too, but the service that it had
//! there is not given back.
//!
//! | Symbol | Here |
//! |---|---|
//! | V | [`Wfq::virtual_time`], as of [`Wfq::now`] |
//! | F of an item | [`TaggedItem::tag`] |
//! | The set of classes that GPS is serving, and their total weight | [`Wfq::fluid`], [`Wfq::fluid_weight`] |
//!
//! # Invariants
//! - [`Wfq::heads`] has one key for each class with items waiting for the real link.
//! - A class is in [`Wfq::fluid`] until V reaches its last tag, whether or not the link has sent that item.
//!
//! # Cost
//! O(log n) an item for n classes, amortised: one arrival may find that GPS has finished many classes.

use alloc::vec::Vec;

use ethnum::U256;

use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::collections::table::{NONE, put};
use crate::collections::winner_tree::WinnerTree;
use crate::fluid::tags::{first_class, rescale, tag_increment, tag_key};
use crate::units::time::FixedNanos;
use crate::{Class, Link, Rate, Weight};

/// A waiting item's finish tag, and its links in the list of its class's items.
#[derive(Clone, Copy, Default)]
struct TaggedItem {
    tag: U256,
    /// The handle of the item before it. Meaningless for a class's first item.
    prev: u32,
    /// The handle of the item behind it, or [`NONE`].
    next: u32,
}

struct ClassState {
    weight: Weight,
    /// The handle of its first item, or [`NONE`].
    first: u32,
    /// The handle of its last item. Meaningless if it has no items.
    last: u32,
    /// The finish tag of its latest arrival. GPS serves the class until V reaches this.
    last_tag: U256,
    /// Its slot in [`Wfq::heads`], or [`NONE`].
    head_slot: u32,
    /// Its slot in [`Wfq::fluid`], or [`NONE`].
    fluid_slot: u32,
}

impl ClassState {
    /// What the class adds to [`Wfq::fluid_weight`].
    fn fluid_weight(&self) -> u64 {
        if self.fluid_slot == NONE { 0 } else { self.weight.units() }
    }
}

pub(crate) struct Wfq {
    classes: Vec<ClassState>,
    /// The waiting items, indexed by handle.
    items: Vec<TaggedItem>,
    /// The classes with items, by the tag of the first.
    heads: WinnerTree<U256>,
    /// The classes that GPS is serving, by last tag.
    fluid: WinnerTree<U256>,
    /// The total weight of the classes in `fluid`.
    fluid_weight: u64,
    rate: Rate,
    virtual_time: U256,
    /// The real time up to which GPS has been run.
    now: FixedNanos,
}

impl Wfq {
    pub fn new(link: &Link) -> Self {
        Self {
            classes: Vec::new(),
            items: Vec::new(),
            heads: WinnerTree::default(),
            fluid: WinnerTree::default(),
            fluid_weight: 0,
            rate: link.rate,
            virtual_time: U256::ZERO,
            now: 0,
        }
    }

    /// Runs GPS up to `now`. V speeds up each time that GPS finishes a class, so it goes class by class.
    fn advance(&mut self, now: FixedNanos) {
        let mut work = U256::new(now.saturating_sub(self.now)) * self.rate.ticks();
        self.now = self.now.max(now);
        while self.fluid_weight > 0 && work > 0 {
            let class = first_class(&self.fluid);
            let weight = U256::from(self.fluid_weight);
            let last_tag = self.classes[class as usize].last_tag;
            let work_to_finish = last_tag.saturating_sub(self.virtual_time).saturating_mul(weight);
            let Some(work_left) = work.checked_sub(work_to_finish) else {
                self.virtual_time += work / weight;
                return;
            };
            work = work_left;
            self.virtual_time = self.virtual_time.max(last_tag);
            // V has reached the tag, so this takes the class out of GPS.
            self.set_last_tag(class, last_tag);
        }
    }

    /// Sets a class's last tag, and puts the class in GPS or takes it out, by whether the tag is past V.
    fn set_last_tag(&mut self, class: u32, tag: U256) {
        let state = &mut self.classes[class as usize];
        self.fluid_weight -= state.fluid_weight();
        state.last_tag = tag;
        let key = (tag > self.virtual_time).then(|| tag_key(tag, class));
        self.fluid.update(&mut state.fluid_slot, key);
        self.fluid_weight += state.fluid_weight();
    }

    /// Keys a class in `heads` by its first item's tag, or takes it out if it has no items.
    fn update_head(&mut self, class: u32) {
        let state = &mut self.classes[class as usize];
        // `NONE` is past the end of `items`.
        let key = self.items.get(state.first as usize).map(|first| tag_key(first.tag, class));
        self.heads.update(&mut state.head_slot, key);
    }
}

impl Algorithm for Wfq {
    fn add(&mut self, index: u32, class: &Class) {
        let state = ClassState {
            weight: class.weight,
            first: NONE,
            last: NONE,
            last_tag: U256::ZERO,
            head_slot: NONE,
            fluid_slot: NONE,
        };
        put(&mut self.classes, index, state);
    }

    fn change(&mut self, now: FixedNanos, class: u32, change: Change) {
        let Change::Weight(weight) = change else { return };
        self.advance(now);
        let ClassState { weight: old_weight, last_tag, .. } = self.classes[class as usize];
        // The class leaves GPS at its old weight, and rejoins below at the new one.
        self.set_last_tag(class, U256::ZERO);
        let state = &mut self.classes[class as usize];
        state.weight = weight;
        let mut next = state.first;
        while let Some(item) = self.items.get_mut(next as usize) {
            item.tag = rescale(item.tag, self.virtual_time, old_weight, weight);
            next = item.next;
        }
        self.set_last_tag(class, rescale(last_tag, self.virtual_time, old_weight, weight));
        self.update_head(class);
    }

    fn remove(&mut self, class: u32) {
        self.set_last_tag(class, U256::ZERO);
    }

    fn set_link(&mut self, now: FixedNanos, link: &Link) {
        self.advance(now);
        self.rate = link.rate;
    }

    fn on_enqueue(&mut self, now: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.advance(now);
        let state = &mut self.classes[item.class as usize];
        let tag = state.last_tag.max(self.virtual_time) + tag_increment(item.size, state.weight);
        if self.items.len() <= item.handle as usize {
            self.items.resize(item.handle as usize + 1, TaggedItem::default());
        }
        let prev = core::mem::replace(&mut state.last, item.handle);
        self.items[item.handle as usize] = TaggedItem { tag, prev, next: NONE };
        if item.new_head {
            state.first = item.handle;
        } else {
            self.items[prev as usize].next = item.handle;
        }
        self.set_last_tag(item.class, tag);
        if item.new_head {
            self.update_head(item.class);
        }
    }

    fn on_drop(&mut self, now: FixedNanos, item: ItemEvent) {
        self.advance(now);
        let state = &mut self.classes[item.class as usize];
        let TaggedItem { tag, prev, .. } = self.items[item.handle as usize];
        if item.head.is_none() {
            state.first = NONE;
        } else {
            self.items[prev as usize].next = NONE;
        }
        state.last = prev;
        let start_tag = tag.saturating_sub(tag_increment(item.size, state.weight));
        self.set_last_tag(item.class, start_tag);
        self.update_head(item.class);
    }

    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        Pick::Class(first_class(&self.heads))
    }

    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.classes[item.class as usize].first = self.items[item.handle as usize].next;
        self.update_head(item.class);
    }
}
