//! Changes to the classes and the link. None forgives a debt.

use super::Wf2qMPlus;
use super::bands::rank;
use super::cap::{Cap, Largest, Lead};
use super::node::Node;
use crate::collections::prefetch::FEW_CLASSES;
use crate::collections::table::{NONE, put};
use crate::units::time::FixedNanos;
use crate::{Class, Link, Priority, Rate};

impl Wf2qMPlus {
    /// Moves a class, and all below it, to another parent.
    pub fn set_parent(&mut self, now: FixedNanos, class: u32, parent: Option<u32>) {
        let (node, parent) = (&self.nodes[class as usize], parent.unwrap_or(NONE));
        let (old, inner) = (&self.bands[node.siblings], node.inner);
        let (old_parent, rank) = (old.parent, old.rank);
        self.floors.move_to(class, parent, &mut self.nodes, &mut self.bands, self.largest);
        self.move_to_band(now, class, parent, rank);

        for moved in if inner { 0..self.nodes.len() as u32 } else { class..class + 1 } {
            let Node { siblings, lead, .. } = self.nodes[moved as usize];
            if siblings != NONE {
                self.nodes[moved as usize].lead = lead.at_depth(self.bands.depth(&self.nodes, siblings));
                self.floors.copy_lead(&self.nodes[moved as usize], moved);
            }
        }
        if inner {
            self.held.retime(now, &mut self.nodes, self.largest);
            self.floors.retime(now, self.largest);
        }
        self.settle(class, now);
        self.settle(old_parent, now);
    }

    pub fn set_priority(&mut self, now: FixedNanos, class: u32, priority: Priority) {
        let band = &self.bands[self.nodes[class as usize].siblings];
        if band.rank != rank(priority) {
            let parent = band.parent;
            self.plain = false;
            self.move_to_band(now, class, parent, rank(priority));
            self.settle(class, now);
            self.settle(parent, now);
        }
    }

    pub fn set_floor(&mut self, now: FixedNanos, class: u32, floor: Option<Rate>) {
        self.plain &= floor.is_none();
        self.floors.set(now, class, floor, (&mut self.nodes, &mut self.bands), self.largest);
        self.follow_with_floor(class, now);
    }

    pub fn set_burst(&mut self, now: FixedNanos, class: u32, burst: Option<u64>) {
        self.plain &= burst.is_none();
        self.bursts.set(class, &mut self.nodes[class as usize].cap, burst);
        self.settle(class, now);
    }

    /// Charges `extra` more, or less, to a class and its ancestors.
    pub fn correct(&mut self, now: FixedNanos, mut class: u32, extra: i64) {
        while let Some(node) = self.nodes.get_mut(class as usize) {
            self.bursts.change(class, &mut node.cap, |cap| cap.correct(now, extra));
            let band = node.siblings;
            if !self.floors.correct(now, class, extra, &mut self.bands, self.largest) {
                self.bands[band].correct(&mut self.nodes, class, extra, self.largest.size);
            }
            self.settle(class, now);
            class = self.bands[band].parent;
        }
    }

    /// Whether the class is ahead of its cap, its floor or its siblings, so that a new class would be
    /// better off.
    pub fn is_in_debt(&self, now: FixedNanos, class: u32) -> bool {
        let node = &self.nodes[class as usize];
        let owes = |node: &Node, cap: Cap| cap.is_unpaid(now) || self.bands[node.siblings].is_ahead(node);
        owes(node, self.bursts.account(class, &node.cap))
            || self.floors.twin_of(class).is_some_and(|twin| owes(twin, twin.cap))
    }

    pub(super) fn add_class(&mut self, index: u32, class: &Class) {
        let parent = class.parent.map_or(NONE, |parent| parent.index);
        let band = self.bands.join(&mut self.nodes, parent, rank(class.priority));
        let lead = Lead::new(self.bands.depth(&self.nodes, band), self.classes_added);
        self.classes_added = self.classes_added.wrapping_add(1);
        put(&mut self.nodes, index, Node::new(band, class.weight, Cap::new(class.cap), lead));
        if self.nodes.len() > FEW_CLASSES {
            self.radar.switch_on();
        }
        self.plain &= class.priority == Priority::NORMAL;
        self.set_floor(0, index, class.floor);
        self.set_burst(0, index, class.burst);
    }

    pub(super) fn remove_class(&mut self, class: u32) {
        self.set_floor(0, class, None);
        let node = &mut self.nodes[class as usize];
        self.bursts.set(class, &mut node.cap, None);
        let band = core::mem::replace(&mut node.siblings, NONE);
        self.bands[band].lift(node);
        self.bands.leave(&mut self.nodes, band);
    }

    pub(super) fn change_link(&mut self, now: FixedNanos, link: &Link) {
        self.largest = Largest::of(link);
        self.held.retime(now, &mut self.nodes, self.largest);
        self.floors.set_link(now, link.rate, &mut self.bands, self.largest);
        for (class, node) in (0..).zip(&mut self.nodes).filter(|(_, node)| node.inner) {
            self.bands[node.siblings].refresh(node, class, self.largest.size);
        }
    }

    /// The class is left not ready, and must be settled.
    fn move_to_band(&mut self, now: FixedNanos, class: u32, parent: u32, rank: u8) {
        let Node { siblings: old, backlogged, .. } = self.nodes[class as usize];
        let standing = self.bands[old].withdraw(&mut self.nodes, class);

        // It joins before it leaves, so that a common ancestor's backlog is not interrupted.
        let new = self.bands.join(&mut self.nodes, parent, rank);
        let node = &mut self.nodes[class as usize];
        node.siblings = new;
        self.bands[new].lower(node, class, standing, self.largest.size);
        if backlogged {
            self.bands[new].backlogged += 1;
            self.begin_backlog(parent, now);
            self.discount_backlog(old);
        }
        self.bands.leave(&mut self.nodes, old);
    }
}
