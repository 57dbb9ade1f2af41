//! `wf2q-m+`: the policy of WF²Q-M (Lee, Chen and Sun), on a tree and with no fluid system.
//!
//! Weights are enforced in virtual time, as in WF²Q+, and caps in real time, by a leaky bucket for each
//! class. To send an item, [`choose`] walks down from the link and picks one child at each level. Then
//! [`charge`] walks back up and charges the item to every class on the path. That costs O(d·log n), and
//! about O(d) where the [sets](ordered_set) are large. `docs/guarantees.md` gives the rules in full, and
//! for each odd-looking term the input that needs it. `docs/proof.md` proves the bounds.
//!
//! | Symbol | Meaning | Field |
//! |---|---|---|
//! | C, L | The link's rate, and its largest item | [`MaxItem`] has L and L/C |
//! | P | A class's cap | [`Node::cap`] |
//! | d, u | A class's depth, which is 1 under the link, and its cap's [`phase`] | [`Node::tolerance`] |
//! | n | The number of leaves that have items | [`Wf2qMPlus::busy_leaves`] |
//! | S | A class's start tag, in its band's virtual time | [`Node::start`] |
//! | V, W | A band's virtual time, and the weight of its members that are not idle | [`Band`](band::Band) |
//!
//! # The states of a class
//! A class has two states, which answer two questions.
//!
//! **Could it send now?** [`readiness`] keeps this up to date. A leaf *has work* if it has an item, and an
//! inner class if it has a ready child.
//!
//! | State | Meaning | Recorded in |
//! |---|---|---|
//! | *Backlogged* | An item waits in it or below it, whatever the caps say | [`Node::backlogged`] |
//! | *Ready* | It has work, and its cap lets it send | [`Node::ready`] |
//! | *Throttled* | It has work, and waits for its cap | The one [`Throttled`] set |
//!
//! A class with work is either ready or throttled. An inner class whose backlogged children are all
//! throttled is backlogged, but has no work, and so is neither.
//!
//! **Has it had more than its share?** Its [`band`] keeps this, as an [`Eligibility`](node::Eligibility).
//!
//! | State | Meaning | Its band's set | Counts in W |
//! |---|---|---|---|
//! | *Idle* | Not ready, and owes its siblings nothing | None | No |
//! | *Ineligible* | It has run ahead, `S > V`, and waits for V. It need not be ready. | `ineligible`, by S | Yes |
//! | *Eligible* | Ready, and competes for the link | `eligible`, by finish tag | Yes |
//!
//! An idle class that becomes ready starts at `S = V`, and is eligible. Sending raises its S, which
//! usually makes it ineligible. When V has caught up it is eligible again if it is ready, and otherwise
//! idle. So a class can neither bank a share by pausing, nor shed a debt.
//!
//! # Plain trees
//! With [`floors`] or priorities, a parent's children form several [`bands`], each with a V of its own.
//! A *plain* tree has never had a floor, a priority or a [burst](bursts). The data path is compiled with
//! `PLAIN` true and false, so that such a tree does not pay for them.

mod band;
mod bands;
mod bursts;
mod bypass;
mod cap;
mod changes;
mod charge;
mod choose;
mod floors;
#[cfg(any(test, fuzzing))]
mod invariants;
mod node;
mod ordered_set;
mod phase;
mod prefetch_stages;
mod prefetcher;
mod readiness;
mod throttled;

use alloc::vec::Vec;

use self::bands::Bands;
use self::bursts::Bursts;
use self::cap::{MaxItem, Transmission};
use self::floors::Floors;
use self::node::Node;
use self::phase::Phases;
use self::prefetcher::Prefetcher;
use self::throttled::Throttled;
use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::units::time::FixedNanos;
use crate::{Class, Link};

pub(crate) struct Wf2qMPlus {
    /// Indexed by class. The link has no node, so a walk up the tree ends when a lookup fails.
    nodes: Vec<Node>,
    bands: Bands,
    throttled: Throttled,
    max_item: MaxItem,
    /// n: the number of backlogged leaves.
    busy_leaves: u32,
    phases: Phases,
    prefetcher: Prefetcher,
    /// Whether no class has ever had a floor, a priority or a burst.
    plain: bool,
    floors: Floors,
    bursts: Bursts,
}

impl Wf2qMPlus {
    pub fn new(link: &Link) -> Self {
        Self {
            nodes: Vec::new(),
            bands: Bands::new(),
            throttled: Throttled::default(),
            max_item: MaxItem::of(link),
            busy_leaves: 0,
            phases: Phases::new(),
            prefetcher: Prefetcher::default(),
            plain: true,
            floors: Floors::new(link.rate),
            bursts: Bursts::default(),
        }
    }
}

impl Algorithm for Wf2qMPlus {
    fn add(&mut self, index: u32, class: &Class) {
        self.add_class(index, class);
    }

    fn change(&mut self, now: FixedNanos, class: u32, change: Change) {
        match change {
            Change::Weight(weight) => self.change_weight(class, weight),
            Change::Cap(rate) => self.change_cap(now, class, rate),
        }
    }

    fn remove(&mut self, class: u32) {
        self.remove_class(class);
    }

    fn set_link(&mut self, now: FixedNanos, link: &Link) {
        self.change_link(now, link);
    }

    #[inline(always)]
    fn on_enqueue(&mut self, now: FixedNanos, free: FixedNanos, item: ItemEvent) {
        if item.new_head {
            self.set_head(now, free, item.class, item.head);
        }
    }

    fn on_drop(&mut self, now: FixedNanos, item: ItemEvent) {
        self.set_head(now, now, item.class, item.head);
    }

    #[inline(always)]
    fn pick(&mut self, at: FixedNanos, queued: &impl Queued) -> Pick {
        self.prefetcher.step(&self.nodes, &self.bands, queued);
        if self.plain { self.choose::<true>(at) } else { self.choose_in_bands(at) }
    }

    #[inline(always)]
    fn on_sent(&mut self, start: FixedNanos, end: FixedNanos, item: ItemEvent) {
        let assumed_size = self.nodes[item.class as usize].head_size();
        let sent = Transmission { start, end, size: item.size, assumed_size, busy_leaves: self.busy_leaves };
        match item.head {
            Some(size) => self.nodes[item.class as usize].set_head_size(size),
            None => self.end_backlog(item.class),
        }
        self.charge_dequeued(item.class, sent, item.head.is_some());
        if self.prefetcher.is_enabled() {
            self.hint_next_parent(item.class);
        }
    }
}
