//! Floors. A class with one has a *twin* in its parent's first band, whose weight and cap are both
//! the floor. The twin is ready while the class is, unless the floor holds it.

use alloc::vec::Vec;

use super::bands::{Bands, FLOOR};
use super::cap::{Cap, Largest};
use super::held::Held;
use super::node::Node;
use super::radar::Radar;
use super::siblings::Siblings;
use crate::collections::table::{NONE, put};
use crate::units::time::FixedNanos;
use crate::units::weight::FloorScale;
use crate::{Rate, Weight};

/// An item that was sent, and n at that time.
pub(super) struct Turn {
    pub start: FixedNanos,
    pub end: FixedNanos,
    pub size: u32,
    pub busy: u32,
}

#[derive(Clone, Copy, Default)]
struct Terms {
    floor: Option<Rate>,
    /// The class's last item went on its floor.
    used_last: bool,
}

/// Both tables are by class, and reach as far as the last that has had a floor.
pub(super) struct Floors {
    twins: Vec<Node>,
    terms: Vec<Terms>,
    held: Held,
    scale: FloorScale,
}

/// The class's twin, if it has a floor.
#[inline]
fn twin(twins: &mut [Node], class: u32) -> Option<&mut Node> {
    twins.get_mut(class as usize).filter(|twin| twin.siblings != NONE)
}

impl Floors {
    pub fn new(link: Rate) -> Self {
        let scale = FloorScale::new(link);
        Self { twins: Vec::new(), terms: Vec::new(), held: Held::default(), scale }
    }

    #[inline]
    pub fn begin_backlog(&mut self, class: u32, now: FixedNanos) {
        if let Some(twin) = twin(&mut self.twins, class) {
            twin.cap.begin_backlog(now);
        }
    }

    /// Tells the twin what its class will send next.
    #[inline]
    pub fn mirror(&mut self, node: &Node, class: u32, bands: &mut Bands, largest: Largest) {
        if let Some(twin) = twin(&mut self.twins, class) {
            (twin.below, twin.inner) = (node.below, node.inner);
            bands[twin.siblings].refresh(twin, class, largest.size);
        }
    }

    /// Brings the twin up to date with its class.
    pub fn follow(&mut self, node: &Node, class: u32, at: FixedNanos, bands: &mut Bands, largest: Largest) {
        self.mirror(node, class, bands, largest);
        let Some(twin) = twin(&mut self.twins, class) else { return };
        if twin.held != NONE {
            self.held.let_go(twin);
        }
        let ready = node.ready && !self.held.hold(twin, class, at, largest);
        match (twin.ready, ready, &mut bands[twin.siblings]) {
            (false, true, siblings) => siblings.make_ready(twin, class, largest.size),
            (true, false, siblings) => siblings.make_unready(&mut self.twins, class),
            _ => {}
        }
    }

    /// Makes ready the twins whose time has come.
    #[inline]
    pub fn release(&mut self, at: FixedNanos, bands: &mut Bands, largest: Largest) {
        if self.held.advance(&mut self.twins, at, largest) {
            while let Some(class) = self.held.due(&mut self.twins, largest, &mut Radar::default()) {
                let twin = &mut self.twins[class as usize];
                self.held.let_go(twin);
                bands[twin.siblings].make_ready(twin, class, largest.size);
            }
        }
    }

    #[inline]
    pub fn choose(&mut self, siblings: &mut Siblings, largest: Largest) -> u32 {
        siblings.choose(&mut self.twins, largest.size, &mut Radar::default())
    }

    /// The class has just been chosen. Returns whether that was for its floor, as it must have been
    /// if its twin is ready.
    #[inline]
    pub fn note_turn(&mut self, class: u32) -> bool {
        let Some(twin) = twin(&mut self.twins, class) else { return false };
        self.terms[class as usize].used_last = twin.ready;
        twin.ready
    }

    /// Charges an item that went on the floor. `node` is the class's, and up to date.
    #[inline]
    pub fn charge(&mut self, node: &Node, class: u32, turn: Turn, bands: &mut Bands, largest: Largest) {
        let twin = &mut self.twins[class as usize];
        let siblings = &mut bands[twin.siblings];
        siblings.advance(turn.size);
        twin.below = node.below;
        twin.cap.charge(turn.start, turn.size, turn.busy, twin.lead, largest);
        let ready = node.ready && !self.held.hold(twin, class, turn.end, largest);
        siblings.charge(&mut self.twins, class, turn.size, ready, largest.size);
    }

    /// Whether no tag has a meaning among the class's twin and its siblings.
    #[inline]
    pub fn is_blank(&self, class: u32, bands: &Bands) -> bool {
        self.twin_of(class).is_none_or(|twin| bands[twin.siblings].is_blank())
    }

    /// Charges an item that has no rival to the class's floor, if that has room for it.
    #[inline]
    pub fn send_alone(
        &mut self,
        class: u32,
        (since, start): (FixedNanos, FixedNanos),
        size: u32,
        busy: u32,
        largest: Largest,
    ) {
        let Some(twin) = twin(&mut self.twins, class) else { return };
        twin.cap.begin_backlog(since);
        let on_floor = !twin.cap.holds(start, twin.lead, largest);
        if on_floor {
            twin.cap.charge(start, size, busy, twin.lead, largest);
        }
        self.terms[class as usize].used_last = on_floor;
    }

    /// Charges `extra` more, or less, if the class's last item went on its floor. Returns whether it did.
    pub fn correct(
        &mut self,
        now: FixedNanos,
        class: u32,
        extra: i64,
        bands: &mut Bands,
        largest: Largest,
    ) -> bool {
        let used_last = self.terms.get(class as usize).is_some_and(|terms| terms.used_last);
        let Some(twin) = twin(&mut self.twins, class).filter(|_| used_last) else { return false };
        twin.cap.correct(now, extra);
        bands[twin.siblings].correct(&mut self.twins, class, extra, largest.size);
        true
    }

    pub fn twin_of(&self, class: u32) -> Option<&Node> {
        self.twins.get(class as usize).filter(|twin| twin.siblings != NONE)
    }

    /// Gives, changes or takes away a floor. The twin must then [follow](Self::follow) its class.
    pub fn set(
        &mut self,
        now: FixedNanos,
        class: u32,
        floor: Option<Rate>,
        (nodes, bands): (&mut [Node], &mut Bands),
        largest: Largest,
    ) {
        let (lead, parent) = (nodes[class as usize].lead, bands[nodes[class as usize].siblings].parent);
        match (twin(&mut self.twins, class), floor) {
            (None, None) => return,
            (None, Some(floor)) => {
                for missing in self.twins.len() as u32..=class {
                    put(&mut self.twins, missing, Node::new(NONE, Weight::ONE, Cap::new(None), lead));
                    put(&mut self.terms, missing, Terms::default());
                }
                let (band, mut cap) = (bands.join(nodes, parent, FLOOR), Cap::new(Some(floor)));
                cap.begin_backlog(now);
                self.twins[class as usize] = Node::new(band, self.scale.weight(floor), cap, lead);
                self.terms[class as usize].used_last = false;
            }
            (Some(twin), Some(floor)) => {
                twin.cap.set_rate(now, Some(floor));
                bands[twin.siblings].reweigh(twin, class, self.scale.weight(floor), largest.size);
            }
            (Some(twin), None) => {
                if twin.held != NONE {
                    self.held.let_go(twin);
                }
                let band = core::mem::replace(&mut twin.siblings, NONE);
                bands[band].withdraw(&mut self.twins, class);
                bands.leave(nodes, band);
            }
        }
        self.terms[class as usize].floor = floor;
    }

    /// The class has moved to another parent. The twin must then [follow](Self::follow) it.
    pub fn move_to(
        &mut self,
        class: u32,
        parent: u32,
        nodes: &mut [Node],
        bands: &mut Bands,
        largest: Largest,
    ) {
        let Some(old) = twin(&mut self.twins, class).map(|twin| twin.siblings) else { return };
        let standing = bands[old].withdraw(&mut self.twins, class);
        let twin = &mut self.twins[class as usize];
        twin.siblings = bands.join(nodes, parent, FLOOR);
        bands[twin.siblings].lower(twin, class, standing, largest.size);
        bands.leave(nodes, old);
    }

    /// The class's depth has changed.
    pub fn copy_lead(&mut self, node: &Node, class: u32) {
        if let Some(twin) = twin(&mut self.twins, class) {
            twin.lead = node.lead;
        }
    }

    /// Times of release have changed.
    pub fn retime(&mut self, now: FixedNanos, largest: Largest) {
        self.held.retime(now, &mut self.twins, largest);
    }

    /// The link's rate, or L, has changed.
    pub fn set_link(&mut self, now: FixedNanos, link: Rate, bands: &mut Bands, largest: Largest) {
        self.scale = FloorScale::new(link);
        self.retime(now, largest);
        for (class, (twin, terms)) in (0..).zip(self.twins.iter_mut().zip(&self.terms)) {
            if let Some(floor) = terms.floor {
                bands[twin.siblings].reweigh(twin, class, self.scale.weight(floor), largest.size);
            }
        }
    }
}
