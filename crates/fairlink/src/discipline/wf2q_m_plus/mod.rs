//! `wf2q-m+`: the policy of WF²Q-M (Lee, Chen and Sun), on a tree and with no fluid system.
//!
//! C is the link's rate, L the largest item, P a cap, d a class's depth and n the number of leaves
//! that have items. Each parent has a virtual clock V, and each class a start tag S.
//!
//! - A class is *ready* when it has an item, or a ready child, and its [`Cap`](cap::Cap) has released it.
//! - To send, go down from the link; at each level [`Siblings::choose`] picks among the ready.
//! - Then charge the item's real size to every class on the path.
//!
//! With floors or priorities, a parent's children form several [`bands`], each with a V of its own.
//! The data path is compiled twice, so that a *plain* tree, which has never had a floor, a priority
//! or a burst, does not pay for them.
//!
//! An item costs O(d·log n), and in a large [`set`] about O(d). `docs/guarantees.md` gives the rules in full, and for each odd-looking
//! term the input that needs it.

mod alone;
mod bands;
mod bursts;
mod cap;
mod changes;
mod fetch;
mod floors;
mod held;
mod node;
mod radar;
mod set;
mod siblings;

use alloc::vec::Vec;

use self::bands::{Bands, TOP};
use self::bursts::Bursts;
use self::cap::Largest;
use self::floors::Floors;
use self::held::Held;
use self::node::Node;
use self::radar::Radar;
#[cfg(doc)]
use self::siblings::Siblings;
use super::{Algorithm, Change, ItemEvent, Pick, Queued};
use crate::collections::table::NONE;
use crate::units::time::FixedNanos;
use crate::{Class, Link};

/// A caller that is late may find all classes due at once. Each decision then takes only so many, the longest due first, so that
/// no call stalls. One that is on time finds none that is overdue, and gets them all.
const RELEASES_WHEN_LATE: u32 = 32;

pub(crate) struct Wf2qMPlus {
    nodes: Vec<Node>,
    bands: Bands,
    held: Held,
    largest: Largest,
    /// n.
    busy_leaves: u32,
    classes_added: u32,
    radar: Radar,
    plain: bool,
    floors: Floors,
    bursts: Bursts,
}

impl Wf2qMPlus {
    pub fn new(link: &Link) -> Self {
        Self {
            nodes: Vec::new(),
            bands: Bands::new(),
            held: Held::default(),
            largest: Largest::of(link),
            busy_leaves: 0,
            classes_added: 0,
            radar: Radar::default(),
            plain: true,
            floors: Floors::new(link.rate),
            bursts: Bursts::default(),
        }
    }

    /// What to take as the size of a leaf's next item, which is `head`, once it has sent `sent`.
    ///
    /// A queue that is not served in order can put small items before a large one that has waited. If
    /// that brought its finish tag forward, they would all be overdue, and make its siblings late.
    pub fn steady_head(&self, class: u32, sent: u32, head: u32) -> u32 {
        self.nodes[class as usize].below.saturating_sub(sent).max(head)
    }

    /// Records a leaf's first item, other than after sending. Its finish tag never comes forward.
    #[inline(never)]
    pub fn set_head(&mut self, now: FixedNanos, free: FixedNanos, class: u32, head: Option<u32>) {
        let node = &mut self.nodes[class as usize];
        match head {
            Some(size) if node.backlogged => {
                if node.below < size {
                    node.below = size;
                    self.bands[node.siblings].refresh(node, class, self.largest.size);
                    self.floors.mirror(node, class, &mut self.bands, self.largest);
                }
                return;
            }
            Some(size) => {
                node.below = size;
                self.busy_leaves += 1;
                self.begin_backlog(class, now);
            }
            None if node.backlogged => {
                self.busy_leaves -= 1;
                self.end_backlog(class);
            }
            None => return,
        }
        self.settle(class, free);
    }

    /// The class has a backlog, and so have all above it.
    #[inline(always)]
    fn begin_backlog(&mut self, mut class: u32, now: FixedNanos) {
        while let Some(node) = self.nodes.get_mut(class as usize).filter(|node| !node.backlogged) {
            node.backlogged = true;
            if self.plain {
                node.cap.begin_backlog(now);
            } else {
                self.bursts.change(class, &mut node.cap, |cap| cap.begin_backlog(now));
                self.floors.begin_backlog(class, now);
            }
            let siblings = &mut self.bands[node.siblings];
            siblings.backlogged += 1;
            class = siblings.parent;
        }
    }

    #[inline]
    fn end_backlog(&mut self, class: u32) {
        let node = &mut self.nodes[class as usize];
        node.backlogged = false;
        let band = node.siblings;
        self.discount_backlog(band);
    }

    /// One member fewer of this band has a backlog.
    #[inline]
    fn discount_backlog(&mut self, mut band: u32) {
        loop {
            let siblings = &mut self.bands[band];
            siblings.backlogged -= 1;
            let Some(parent) = self.nodes.get_mut(siblings.parent as usize) else { return };
            if self.bands.from(parent.below).any(|(_, siblings)| siblings.backlogged > 0) {
                return;
            }
            parent.backlogged = false;
            band = parent.siblings;
        }
    }

    /// Brings the readiness of a class up to date, and that of its ancestors if it follows.
    fn settle(&mut self, mut class: u32, at: FixedNanos) {
        while let Some(node) = self.nodes.get_mut(class as usize) {
            let has_work =
                if node.inner { self.bands.first_ready(node.below).is_some() } else { node.backlogged };
            if node.held != NONE {
                self.held.let_go(node);
            }
            let ready = has_work && !(node.cap.applies() && self.held.hold(node, class, at, self.largest));
            let (changed, siblings) = (ready != node.ready, &mut self.bands[node.siblings]);
            if changed && ready {
                siblings.make_ready(node, class, self.largest.size);
            } else if changed {
                siblings.make_unready(&mut self.nodes, class);
            }
            let above = if changed && siblings.ready == u32::from(ready) { siblings.parent } else { NONE };
            if !self.plain {
                self.follow_with_floor(class, at);
            }
            class = above;
        }
    }

    #[inline]
    fn follow_with_floor(&mut self, class: u32, at: FixedNanos) {
        self.floors.follow(&self.nodes[class as usize], class, at, &mut self.bands, self.largest);
    }

    /// A held class has work, so it is ready as soon as its time has come.
    #[inline(always)]
    fn release<const PLAIN: bool>(&mut self, class: u32, at: FixedNanos) {
        let node = &mut self.nodes[class as usize];
        self.held.let_go(node);
        let siblings = &mut self.bands[node.siblings];
        siblings.make_ready(node, class, self.largest.size);
        if siblings.ready == 1 {
            let parent = siblings.parent;
            self.settle(parent, at);
        }
        if !PLAIN {
            self.follow_with_floor(class, at);
        }
    }

    /// Whether this class's release shows that the caller is late, and there is something to send meanwhile.
    #[cold]
    fn may_leave_overdue(&self, class: u32, at: FixedNanos) -> bool {
        self.nodes[class as usize].release(self.largest).saturating_add(self.largest.early) < at
            && self.bands.first_ready(self.bands.top()).is_some()
    }

    #[inline(always)]
    fn choose<const PLAIN: bool>(&mut self, at: FixedNanos) -> Pick {
        if self.held.advance(&mut self.nodes, at, self.largest) {
            let mut released = 0;
            while let Some(class) = self.held.due(&mut self.nodes, self.largest, &mut self.radar) {
                self.release::<PLAIN>(class, at);
                released += 1;
                if released >= RELEASES_WHEN_LATE && self.may_leave_overdue(class, at) {
                    break;
                }
            }
        }
        let first = if PLAIN {
            (self.bands[TOP].ready > 0).then_some(TOP)
        } else {
            self.floors.release(at, &mut self.bands, self.largest);
            self.bands.first_ready(self.bands.top())
        };
        // A class that waits only for its floor is ready by weight, so floors never end an idle time.
        let Some(mut band) = first else {
            return Pick::Until(self.held.next_release(&mut self.nodes, self.largest));
        };
        loop {
            let siblings = &mut self.bands[band];
            let class = if !PLAIN && siblings.rank == bands::FLOOR {
                self.floors.choose(siblings, self.largest)
            } else {
                siblings.choose(&mut self.nodes, self.largest.size, &mut self.radar)
            };
            let node = &self.nodes[class as usize];
            if !node.inner {
                return Pick::Class(class);
            }
            band = match PLAIN {
                true => node.below,
                false => self.bands.first_ready(node.below).expect("a ready class has a ready child"),
            };
        }
    }

    #[inline(never)]
    fn choose_in_bands(&mut self, at: FixedNanos) -> Pick {
        self.choose::<false>(at)
    }

    #[inline(always)]
    fn charge(&mut self, start: FixedNanos, end: FixedNanos, busy: u32, item: ItemEvent) {
        let (mut class, mut has_work) = (item.class, item.head.is_some());
        while class != NONE {
            let node = &mut self.nodes[class as usize];
            let siblings = &mut self.bands[node.siblings];
            // First, so that the division runs while the branches below are being resolved.
            siblings.advance(item.size);
            let mut ready = has_work;
            if node.cap.applies() {
                node.cap.charge(start, item.size, busy, node.lead, self.largest);
                // Nothing is decided before `end`, so a class that is released by then stays ready.
                ready = has_work && !self.held.hold(node, class, end, self.largest);
            }
            siblings.charge(&mut self.nodes, class, item.size, ready, self.largest.size);
            has_work = siblings.ready > 0;
            class = siblings.parent;
        }
    }

    /// In a large tree, small sets have no calendar to say who is next. But the successor of a leaf's parent is known now.
    #[inline(never)]
    fn sight_next_parent(&mut self, leaf: u32) {
        if let Some(parent) = self.nodes.get(self.bands[self.nodes[leaf as usize].siblings].parent as usize) {
            self.radar.sight(self.bands[parent.siblings].favourites());
        }
    }

    /// The same, where a class may have a burst of its own, or have been chosen for its floor.
    #[inline(never)]
    fn charge_in_bands(&mut self, start: FixedNanos, end: FixedNanos, busy: u32, leaf: u32, size: u32) {
        let (mut class, largest) = (leaf, self.largest);
        while let Some(node) = self.nodes.get_mut(class as usize) {
            let mut ready =
                if node.inner { self.bands.first_ready(node.below).is_some() } else { node.backlogged };
            if node.cap.applies() {
                if !self.bursts.charge(class, &mut node.cap, start, size) {
                    node.cap.charge(start, size, busy, node.lead, largest);
                }
                ready = ready && !self.held.hold(node, class, end, largest);
            }
            let (on_floor, siblings) = (self.floors.note_turn(class), &mut self.bands[node.siblings]);
            let parent = siblings.parent;
            if !on_floor {
                siblings.advance(size);
                siblings.charge(&mut self.nodes, class, size, ready, largest.size);
                self.follow_with_floor(class, end);
            } else {
                match ready {
                    true => siblings.refresh(node, class, largest.size),
                    false => siblings.make_unready(&mut self.nodes, class),
                }
                let turn = floors::Turn { start, end, size, busy };
                self.floors.charge(&self.nodes[class as usize], class, turn, &mut self.bands, largest);
            }
            class = parent;
        }
    }
}

impl Algorithm for Wf2qMPlus {
    fn add(&mut self, index: u32, class: &Class) {
        self.add_class(index, class);
    }

    fn change(&mut self, now: FixedNanos, class: u32, change: Change) {
        match change {
            Change::Weight(weight) => {
                let node = &mut self.nodes[class as usize];
                self.bands[node.siblings].reweigh(node, class, weight, self.largest.size);
            }
            Change::Cap(rate) => {
                self.bursts.change(class, &mut self.nodes[class as usize].cap, |cap| cap.set_rate(now, rate));
                self.settle(class, now);
            }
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
        if let Some(screen) = self.radar.screen() {
            fetch::fetch(screen, &self.nodes, &self.bands, queued);
        }
        if self.plain { self.choose::<true>(at) } else { self.choose_in_bands(at) }
    }

    #[inline(always)]
    fn on_sent(&mut self, start: FixedNanos, end: FixedNanos, item: ItemEvent) {
        let busy = self.busy_leaves;
        match item.head {
            Some(size) => self.nodes[item.class as usize].below = size,
            None => {
                self.busy_leaves -= 1;
                self.end_backlog(item.class);
            }
        }
        if self.plain {
            self.charge(start, end, busy, item);
        } else {
            self.charge_in_bands(start, end, busy, item.class, item.size);
        }
        if self.radar.is_on() {
            self.sight_next_parent(item.class);
        }
    }
}
