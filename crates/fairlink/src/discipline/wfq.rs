//! Weighted fair queueing, by Demers, Keshav and Shenker; Parekh and Gallager's PGPS.
//! O(log n) an item, amortised.
//!
//! Send the item that the fluid system GPS will finish first, whether or not it has started it. That
//! is the least `tag = max(the class's last tag, V at arrival) + size/weight`, where V runs at the
//! link's rate over the weight that GPS is serving. Ties go to the class declared first.
//!
//! An item that is pushed out leaves GPS too, but the service that it had there is not given back.

use alloc::vec::Vec;

use ethnum::U256;

use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::collections::table::{NONE, put};
use crate::collections::winner_tree::WinnerTree;
use crate::fluid::tags::{first_class, length, rescale, tag_key};
use crate::units::time::FixedNanos;
use crate::{Class, Link, Rate, Weight};

/// An item that waits, by its handle, and its neighbours in its class.
#[derive(Clone, Copy, Default)]
struct Place {
    tag: U256,
    before: u32,
    after: u32,
}

struct Flow {
    weight: Weight,
    /// The handles of its first and last items, if `first` is not `NONE`.
    first: u32,
    last: u32,
    /// GPS serves the class until V reaches this.
    last_tag: U256,
    head_seat: u32,
    fluid_seat: u32,
}

pub(crate) struct Wfq {
    flows: Vec<Flow>,
    places: Vec<Place>,
    heads: WinnerTree<U256>,
    /// The classes that GPS is serving, by last tag, and their weight.
    fluid: WinnerTree<U256>,
    fluid_weight: u64,
    rate: Rate,
    v: U256,
    now: FixedNanos,
}

impl Wfq {
    pub fn new(link: &Link) -> Self {
        let (flows, places, heads, fluid) = Default::default();
        Self { flows, places, heads, fluid, fluid_weight: 0, rate: link.rate, v: U256::ZERO, now: 0 }
    }

    fn advance(&mut self, now: FixedNanos) {
        let mut work = U256::new(now.saturating_sub(self.now)) * self.rate.ticks();
        self.now = self.now.max(now);
        while self.fluid_weight > 0 && work > 0 {
            let (class, weight) = (first_class(&self.fluid), U256::from(self.fluid_weight));
            let last_tag = self.flows[class as usize].last_tag;
            let Some(left) = work.checked_sub(last_tag.saturating_sub(self.v).saturating_mul(weight)) else {
                self.v += work / weight;
                return;
            };
            (work, self.v) = (left, self.v.max(last_tag));
            self.set_last_tag(class, last_tag);
        }
    }

    fn set_last_tag(&mut self, class: u32, tag: U256) {
        let flow = &mut self.flows[class as usize];
        let served = |flow: &Flow| if flow.fluid_seat == NONE { 0 } else { flow.weight.units() };
        self.fluid_weight -= served(flow);
        flow.last_tag = tag;
        self.fluid.update(&mut flow.fluid_seat, (tag > self.v).then(|| tag_key(tag, class)));
        self.fluid_weight += served(flow);
    }

    fn seat_head(&mut self, class: u32) {
        let flow = &mut self.flows[class as usize];
        self.heads.update(
            &mut flow.head_seat,
            self.places.get(flow.first as usize).map(|it| tag_key(it.tag, class)),
        );
    }
}

impl Algorithm for Wfq {
    fn add(&mut self, index: u32, class: &Class) {
        let (weight, last_tag) = (class.weight, U256::ZERO);
        let flow = Flow { weight, first: NONE, last: NONE, last_tag, head_seat: NONE, fluid_seat: NONE };
        put(&mut self.flows, index, flow);
    }

    fn change(&mut self, now: FixedNanos, class: u32, change: Change) {
        let Change::Weight(weight) = change else { return };
        self.advance(now);
        let Flow { weight: old, last_tag, .. } = self.flows[class as usize];
        self.set_last_tag(class, U256::ZERO);
        let flow = &mut self.flows[class as usize];
        flow.weight = weight;
        let mut next = flow.first;
        while let Some(place) = self.places.get_mut(next as usize) {
            (place.tag, next) = (rescale(place.tag, self.v, old, weight), place.after);
        }
        self.set_last_tag(class, rescale(last_tag, self.v, old, weight));
        self.seat_head(class);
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
        let flow = &mut self.flows[item.class as usize];
        let tag = flow.last_tag.max(self.v) + length(item.size, flow.weight);
        if self.places.len() <= item.handle as usize {
            self.places.resize(item.handle as usize + 1, Place::default());
        }
        let before = core::mem::replace(&mut flow.last, item.handle);
        self.places[item.handle as usize] = Place { tag, before, after: NONE };
        *(if item.new_head { &mut flow.first } else { &mut self.places[before as usize].after }) =
            item.handle;
        self.set_last_tag(item.class, tag);
        if item.new_head {
            self.seat_head(item.class);
        }
    }

    fn on_drop(&mut self, now: FixedNanos, item: ItemEvent) {
        self.advance(now);
        let flow = &mut self.flows[item.class as usize];
        let Place { tag, before, .. } = self.places[item.handle as usize];
        *(if item.head.is_none() { &mut flow.first } else { &mut self.places[before as usize].after }) = NONE;
        flow.last = before;
        let start = tag.saturating_sub(length(item.size, flow.weight));
        self.set_last_tag(item.class, start);
        self.seat_head(item.class);
    }

    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        Pick::Class(first_class(&self.heads))
    }

    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.flows[item.class as usize].first = self.places[item.handle as usize].after;
        self.seat_head(item.class);
    }
}
