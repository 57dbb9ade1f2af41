//! Self-clocked fair queueing, by Golestani. O(log n) an item.
//!
//! Send the least finish tag, where `tag = max(the class's last tag, V) + size/weight` and V is the
//! tag of the item in service. Ties go to the class declared first.
//!
//! Only first items need a tag. When an item becomes its class's first, the one before it is in
//! service or has left, so the greater of the two terms is V.

use alloc::vec::Vec;

use ethnum::U256;

use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::collections::table::{NONE, put};
use crate::collections::winner_tree::WinnerTree;
use crate::fluid::tags::{first_class, length, rescale, tag_key};
use crate::units::time::FixedNanos;
use crate::{Class, Weight};

struct Flow {
    tag: U256,
    weight: Weight,
    seat: u32,
}

#[derive(Default)]
pub(crate) struct Scfq {
    v: U256,
    flows: Vec<Flow>,
    heads: WinnerTree<U256>,
}

impl Scfq {
    fn tag_head(&mut self, ItemEvent { class, head, .. }: ItemEvent) {
        let flow = &mut self.flows[class as usize];
        flow.tag = self.v + length(head.unwrap_or(0), flow.weight);
        self.heads.update(&mut flow.seat, head.map(|_| tag_key(flow.tag, class)));
    }
}

impl Algorithm for Scfq {
    fn add(&mut self, index: u32, class: &Class) {
        put(&mut self.flows, index, Flow { tag: U256::ZERO, weight: class.weight, seat: NONE });
    }

    fn change(&mut self, _: FixedNanos, class: u32, change: Change) {
        let (Change::Weight(weight), flow) = (change, &mut self.flows[class as usize]) else { return };
        (flow.tag, flow.weight) = (rescale(flow.tag, self.v, flow.weight, weight), weight);
        if flow.seat != NONE {
            self.heads.replace(flow.seat, tag_key(flow.tag, class));
        }
    }

    fn on_enqueue(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        if item.new_head {
            self.tag_head(item);
        }
    }

    fn on_drop(&mut self, _: FixedNanos, item: ItemEvent) {
        if item.head.is_none() {
            self.tag_head(item);
        }
    }

    fn pick(&mut self, _: FixedNanos, _: &impl Queued) -> Pick {
        Pick::Class(first_class(&self.heads))
    }

    fn on_sent(&mut self, _: FixedNanos, _: FixedNanos, item: ItemEvent) {
        self.v = self.flows[item.class as usize].tag;
        self.tag_head(item);
    }
}
