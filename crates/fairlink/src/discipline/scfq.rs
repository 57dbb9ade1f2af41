//! Self-clocked fair queueing (SCFQ), from "A Self-Clocked Fair Queueing Scheme for Broadband Applications"
//! by Golestani.
//!
//! It sends the item with the least finish tag, `F = max(the class's previous F, V) + size/weight`, where the
//! virtual time V is the tag of the item in service. Ties go to the class declared first.
//!
//! | Symbol | Here |
//! |---|---|
//! | V | [`Scfq::virtual_time`] |
//! | F of a class's first item | [`ClassState::finish_tag`] |
//!
//! # Invariants
//! - [`Scfq::heads`] has one key for each class with items.
//! - Only a class's first item has a tag. When an item becomes the first, the one before it is in service
//!   or has left, so the greater term of the `max` is always V.
//!
//! # Cost
//! O(log n) an item, for n classes with items.

use alloc::vec::Vec;

use ethnum::U256;

use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::collections::table::{NONE, put};
use crate::collections::winner_tree::WinnerTree;
use crate::fluid::tags::{first_class, rescale, tag_increment, tag_key};
use crate::units::time::FixedNanos;
use crate::{Class, Weight};

struct ClassState {
    /// The finish tag of its first item, if it has one.
    finish_tag: U256,
    weight: Weight,
    /// Its slot in [`Scfq::heads`], or [`NONE`] if it has no items.
    slot: u32,
}

#[derive(Default)]
pub(crate) struct Scfq {
    virtual_time: U256,
    classes: Vec<ClassState>,
    /// The classes with items, by finish tag.
    heads: WinnerTree<U256>,
}

impl Scfq {
    /// Tags the new first item of the event's class, or takes the class out of `heads` if it has none.
    fn update_head(&mut self, ItemEvent { class, head, .. }: ItemEvent) {
        let state = &mut self.classes[class as usize];
        state.finish_tag = self.virtual_time + tag_increment(head.unwrap_or(0), state.weight);
        let key = head.is_some().then(|| tag_key(state.finish_tag, class));
        self.heads.update(&mut state.slot, key);
    }
}

impl Algorithm for Scfq {
    fn add(&mut self, index: u32, class: &Class) {
        put(
            &mut self.classes,
            index,
            ClassState { finish_tag: U256::ZERO, weight: class.weight, slot: NONE },
        );
    }

    fn change(&mut self, _: FixedNanos, class: u32, change: Change) {
        let Change::Weight(weight) = change else { return };
        let state = &mut self.classes[class as usize];
        state.finish_tag = rescale(state.finish_tag, self.virtual_time, state.weight, weight);
        state.weight = weight;
        if state.slot != NONE {
            self.heads.replace(state.slot, tag_key(state.finish_tag, class));
        }
    }

    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        if item.new_head {
            self.update_head(item);
        }
    }

    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        if item.head.is_none() {
            self.update_head(item);
        }
    }

    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        Pick::Class(first_class(&self.heads))
    }

    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.virtual_time = self.classes[item.class as usize].finish_tag;
        self.update_head(item);
    }
}
