//! `wf2q-m+`: the policy of WF²Q-M (Lee, Chen and Sun), on a tree and with no fluid system.
//!
//! C is the link's rate, L the largest item, P a cap, d a class's depth and n the number of leaves
//! that have items. Each parent has a virtual clock V, and each class a start tag S.
//!
//! - A class is *ready* when it has an item, or a ready child, and its [`Cap`] has released it.
//! - To send, go down from the link; at each level [`Siblings::choose`] picks among the ready.
//! - Then charge the item's real size to every class on the path.
//!
//! An item costs O(d·log n). `docs/guarantees.md` gives the rules in full, and for each odd-looking
//! term the input that needs it.

mod cap;
mod held;
mod siblings;

use alloc::vec;
use alloc::vec::Vec;

use self::cap::{Cap, Largest, Lead};
use self::held::Held;
use self::siblings::{Node, Siblings};
use super::{Change, Item, Order, Pick, Queued};
use crate::prefetch::{Radar, prefetch};
use crate::table::{NONE, put};
use crate::time::{Fine, times};
use crate::{Class, Link};

/// The siblings directly under the link.
const TOP: u32 = 0;

pub(crate) struct Wf2qMPlus {
    nodes: Vec<Node>,
    families: Vec<Siblings>,
    spare_families: Vec<u32>,
    held: Held,
    largest: Largest,
    /// n.
    busy_leaves: u32,
    classes_added: u32,
    radar: Radar,
}

impl Wf2qMPlus {
    pub fn new(link: &Link) -> Self {
        Self {
            nodes: Vec::new(),
            families: vec![Siblings::new(NONE)],
            spare_families: Vec::new(),
            held: Held::default(),
            largest: largest(link),
            busy_leaves: 0,
            classes_added: 0,
            radar: Radar::new(),
        }
    }

    /// Moves a class, and all below it, to another parent. It keeps its debts.
    pub fn set_parent(&mut self, now: Fine, class: u32, parent: Option<u32>) {
        let node = &mut self.nodes[class as usize];
        let (old, backlogged, inner) = (node.siblings, node.backlogged, node.inner);
        let siblings = &mut self.families[old as usize];
        let standing = siblings.lift(node);
        if node.ready {
            siblings.make_unready(&mut self.nodes, class);
        }
        let old_parent = siblings.parent;

        // It joins before it leaves, so that a common ancestor's backlog is not interrupted.
        let new = self.join(parent);
        let node = &mut self.nodes[class as usize];
        node.siblings = new;
        self.families[new as usize].lower(node, class, standing, self.largest.size);
        if backlogged {
            self.count_backlog(new, now);
            self.discount_backlog(old);
        }
        self.leave(old);

        for moved in if inner { 0..self.nodes.len() as u32 } else { class..class + 1 } {
            let node = &self.nodes[moved as usize];
            if node.siblings != NONE {
                self.nodes[moved as usize].lead = node.lead.at_depth(self.depth(node.siblings));
            }
        }
        if inner {
            self.held.retime(now, &self.nodes, self.largest);
        }
        self.settle(class, now);
        if old_parent != NONE {
            self.settle(old_parent, now);
        }
    }

    /// Charges `extra` more, or less, to a class and its ancestors.
    pub fn correct(&mut self, now: Fine, mut class: u32, extra: i64) {
        while class != NONE {
            let node = &mut self.nodes[class as usize];
            node.cap.correct(now, extra);
            let siblings = &mut self.families[node.siblings as usize];
            siblings.correct(&mut self.nodes, class, extra, self.largest.size);
            let parent = siblings.parent;
            self.settle(class, now);
            class = parent;
        }
    }

    /// Records a leaf's first item, other than after sending.
    #[inline]
    pub fn set_head(&mut self, now: Fine, free: Fine, class: u32, head: Option<u32>) {
        let node = &mut self.nodes[class as usize];
        match head {
            Some(size) if node.backlogged => {
                if node.below != size {
                    node.below = size;
                    self.families[node.siblings as usize].refresh(node, class, self.largest.size);
                }
                return;
            }
            Some(size) => {
                (node.below, node.backlogged) = (size, true);
                node.cap.begin_backlog(now);
                self.busy_leaves += 1;
                let siblings = node.siblings;
                self.count_backlog(siblings, now);
            }
            None if node.backlogged => self.end_backlog(class),
            None => return,
        }
        self.settle(class, free);
    }

    fn depth(&self, mut siblings: u32) -> u32 {
        let mut depth = 1;
        while siblings != TOP {
            siblings = self.nodes[self.families[siblings as usize].parent as usize].siblings;
            depth += 1;
        }
        depth
    }

    /// Adds a member to the children of `parent`, which may have been a leaf until now.
    fn join(&mut self, parent: Option<u32>) -> u32 {
        let siblings = parent.map_or(TOP, |parent| {
            let node = &mut self.nodes[parent as usize];
            if !node.inner {
                node.inner = true;
                node.below = self.spare_families.pop().unwrap_or(self.families.len() as u32);
                put(&mut self.families, node.below, Siblings::new(parent));
            }
            node.below
        });
        self.families[siblings as usize].members += 1;
        siblings
    }

    fn leave(&mut self, siblings: u32) {
        let family = &mut self.families[siblings as usize];
        family.members -= 1;
        if family.members == 0 && siblings != TOP {
            self.nodes[family.parent as usize].inner = false;
            self.spare_families.push(siblings);
        }
    }

    /// One more of these siblings has a backlog.
    #[inline]
    fn count_backlog(&mut self, mut siblings: u32, now: Fine) {
        while siblings != TOP {
            let family = &mut self.families[siblings as usize];
            family.backlogged += 1;
            if family.backlogged > 1 {
                return;
            }
            let parent = &mut self.nodes[family.parent as usize];
            parent.backlogged = true;
            parent.cap.begin_backlog(now);
            siblings = parent.siblings;
        }
    }

    #[inline]
    fn discount_backlog(&mut self, mut siblings: u32) {
        while siblings != TOP {
            let family = &mut self.families[siblings as usize];
            family.backlogged -= 1;
            if family.backlogged > 0 {
                return;
            }
            let parent = &mut self.nodes[family.parent as usize];
            parent.backlogged = false;
            siblings = parent.siblings;
        }
    }

    #[inline]
    fn end_backlog(&mut self, leaf: u32) {
        let node = &mut self.nodes[leaf as usize];
        node.backlogged = false;
        self.busy_leaves -= 1;
        let siblings = node.siblings;
        self.discount_backlog(siblings);
    }

    /// Brings the readiness of a class up to date, and that of its ancestors if it follows.
    fn settle(&mut self, mut class: u32, at: Fine) {
        while class != NONE {
            let node = &mut self.nodes[class as usize];
            let has_work =
                if node.inner { self.families[node.below as usize].ready > 0 } else { node.backlogged };
            if node.held != NONE {
                self.held.let_go(node, &mut self.radar);
            }
            let ready = has_work && !(node.cap.applies() && self.held.hold(node, class, at, self.largest));
            if ready == node.ready {
                return;
            }
            let siblings = &mut self.families[node.siblings as usize];
            if ready {
                siblings.make_ready(node, class, self.largest.size);
            } else {
                siblings.make_unready(&mut self.nodes, class);
            }
            if siblings.ready > u32::from(ready) {
                return;
            }
            class = siblings.parent;
        }
    }

    /// A held class has work, so it is ready as soon as its time has come.
    #[inline(always)]
    fn release(&mut self, class: u32, at: Fine) {
        let node = &mut self.nodes[class as usize];
        self.held.let_go(node, &mut self.radar);
        let siblings = &mut self.families[node.siblings as usize];
        siblings.make_ready(node, class, self.largest.size);
        if siblings.ready == 1 {
            let parent = siblings.parent;
            self.settle(parent, at);
        }
    }
}

fn largest(link: &Link) -> Largest {
    Largest { size: link.max_size, time: times(link.rate.pace(), link.max_size.into()) }
}

impl Order for Wf2qMPlus {
    fn add(&mut self, index: u32, class: &Class) {
        let siblings = self.join(class.parent.map(|parent| parent.index));
        let lead = Lead::new(self.depth(siblings), self.classes_added);
        self.classes_added = self.classes_added.wrapping_add(1);
        put(&mut self.nodes, index, Node::new(siblings, class.weight, Cap::new(class.cap), lead));
    }

    fn change(&mut self, now: Fine, class: u32, change: Change) {
        let node = &mut self.nodes[class as usize];
        match change {
            Change::Weight(weight) => {
                let siblings = &mut self.families[node.siblings as usize];
                let mut standing = siblings.lift(node);
                standing.reweigh(node, weight);
                siblings.lower(node, class, standing, self.largest.size);
            }
            Change::Cap(cap) => {
                node.cap.set_rate(now, cap);
                self.settle(class, now);
            }
        }
    }

    fn remove(&mut self, class: u32) {
        let node = &mut self.nodes[class as usize];
        let siblings = core::mem::replace(&mut node.siblings, NONE);
        self.families[siblings as usize].lift(node);
        self.leave(siblings);
    }

    fn set_link(&mut self, now: Fine, link: &Link) {
        self.largest = largest(link);
        self.held.retime(now, &self.nodes, self.largest);
        for at in 1..self.families.len() {
            let Siblings { parent, members, .. } = self.families[at];
            if members > 0 {
                let node = &self.nodes[parent as usize];
                self.families[node.siblings as usize].refresh(node, parent, self.largest.size);
            }
        }
    }

    #[inline]
    fn arrived(&mut self, now: Fine, free: Fine, item: Item) {
        if item.new_head {
            self.set_head(now, free, item.class, item.head);
        }
    }

    #[inline]
    fn look_ahead(&mut self, mut fetch: impl FnMut(usize, usize)) {
        while let Some((new, earlier)) = self.radar.next() {
            prefetch(&self.nodes, new);
            if let Some(node) = self.nodes.get(earlier) {
                self.families.get(node.siblings as usize).inspect(|siblings| siblings.prefetch(node));
                self.held.prefetch(node);
            }
            fetch(new, earlier);
        }
    }

    fn withdrawn(&mut self, now: Fine, item: Item) {
        self.set_head(now, now, item.class, item.head);
    }

    #[inline(always)]
    fn pick(&mut self, at: Fine, _: &impl Queued) -> Pick {
        if self.held.advance(at) {
            while let Some(class) = self.held.due(&self.nodes, self.largest) {
                self.release(class, at);
            }
        }
        if self.families[TOP as usize].ready == 0 {
            return Pick::Until(self.held.next_release(&self.nodes, self.largest));
        }
        let mut siblings = TOP;
        loop {
            let class =
                self.families[siblings as usize].choose(&mut self.nodes, self.largest.size, &mut self.radar);
            let node = &self.nodes[class as usize];
            if !node.inner {
                return Pick::Class(class);
            }
            siblings = node.below;
        }
    }

    #[inline(always)]
    fn sent(&mut self, start: Fine, end: Fine, item: Item) {
        let busy = self.busy_leaves;
        match item.head {
            Some(size) => self.nodes[item.class as usize].below = size,
            None => self.end_backlog(item.class),
        }
        let (mut class, mut has_work) = (item.class, item.head.is_some());
        while class != NONE {
            let node = &mut self.nodes[class as usize];
            let siblings = &mut self.families[node.siblings as usize];
            // First, so that the division runs while the branches below are being resolved.
            siblings.advance(item.size);
            let mut ready = has_work;
            if node.cap.applies() {
                node.cap.charge(start, item.size, busy, node.lead, self.largest);
                // Nothing is decided before `end`, so a class that is released by then stays ready.
                ready = has_work && !self.held.hold(node, class, end, self.largest);
            }
            siblings.charge(&mut self.nodes, class, item.size, ready, self.largest.size, &mut self.radar);
            has_work = siblings.ready > 0;
            class = siblings.parent;
        }
    }
}
