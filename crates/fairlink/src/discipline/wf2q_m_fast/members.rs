//! Members that join a [band](super::band), leave it or change their weights.
//!
//! Each takes one or two replays, with two exceptions that take time linear in the band's members: a tournament doubles
//! when it is full, and the [`Scale`] changes when the lightest weight has changed by some octaves.

use super::Node;
use super::band::{Place, Strata};
use super::group::{Group, LANES};
use super::stratum::Stratum;
use super::tags::{Scale, VACANT, clamp_offset, octave, range_in_octaves};
use super::tournament::Tournament;
use crate::collections::table::put;

/// A scale is made finer only if that gains more than so many bits, or a light class that came and went would change it
/// each time.
const SPARE_BITS: u32 = 3;

/// Tournaments that need at least this part of the seats of the largest get as many. The length of a replay can then be
/// predicted.
const EQUAL_DEPTH_FROM: usize = 4;

impl Strata {
    /// Takes in a class that is not ready, and is ahead by `debt` units of cost.
    pub(super) fn add_member(&mut self, nodes: &mut [Node], class: u32, debt: f64, max_size: u32) {
        let weight = nodes[class as usize].weight;
        self.fit_scale_if_needed(nodes, Some(weight), max_size);
        let node = &mut nodes[class as usize];
        self.weights.change_total(0, weight);
        self.seat(node, class, max_size);
        self.attach(node, class, (debt * node.stride as f64) as i128, max_size);
    }

    /// Takes a member out, and returns the units of cost by which it was ahead.
    pub(super) fn remove_member(&mut self, nodes: &mut [Node], class: u32, max_size: u32) -> f64 {
        let node = &mut nodes[class as usize];
        let offset = self.detach(node);
        if offset > 0 && self.ready > 0 {
            self.weights.hold();
        }
        let debt = offset.max(0) as f64 / node.stride as f64;
        self.weights.change_total(node.weight, 0);
        self.ready -= u32::from(core::mem::take(&mut node.ready));
        self.settle();
        self.fit_scale_if_needed(nodes, None, max_size);
        debt
    }

    pub(super) fn reweigh_member(&mut self, nodes: &mut [Node], class: u32, weight: u64, max_size: u32) {
        self.fit_scale_if_needed(nodes, Some(weight), max_size);
        let node = &mut nodes[class as usize];
        let old_stride = i128::from(node.stride);
        let old = i128::from(self.detach(node));
        if old > 0 && weight < node.weight && self.ready > 0 {
            self.weights.hold();
        }
        self.weights.change_total(node.weight, weight);
        node.weight = weight;
        self.seat(node, class, max_size);

        let stride = i128::from(node.stride);
        let mut offset = old * stride / old_stride;
        if old < 0 {
            let with_same_finish = old + i128::from(node.next_size(max_size)) * (old_stride - stride);
            offset = offset.max(with_same_finish.min(0));
        }
        self.attach(node, class, offset, max_size);
        self.fit_scale_if_needed(nodes, None, max_size);
    }

    /// Whether a weight lies close enough to those of all members but the one that is `replaced`.
    pub(super) fn would_be_in_range(&self, weight: u64, replaced: Option<&Node>) -> bool {
        let replaced_stratum = replaced.map(|node| Place::of(node).stratum);
        self.strata.iter().enumerate().all(|(index, stratum)| {
            let others = stratum.len() - usize::from(replaced_stratum == Some(index));
            others == 0
                || octave(stratum.least_weight).abs_diff(octave(weight)) <= range_in_octaves(self.ceiling)
        })
    }

    /// Gives a member that is in no stratum a vacant seat in the one for its weight.
    fn seat(&mut self, node: &mut Node, class: u32, max_size: u32) {
        let index = self.stratum_for(node.weight);
        let stratum = &mut self.strata[index];
        node.slot = Place { stratum: index, seat: stratum.take_seat(class) }.slot();
        node.stride = self.scale.stride(node.weight);
        stratum.least_weight = stratum.least_weight.min(node.weight);
        self.update_width(index, max_size);

        let flip = self.flip();
        let most = self.strata.iter().map(Stratum::seats_needed).max().unwrap_or(1);
        for index in 0..self.strata.len() {
            let needed = self.strata[index].seats_needed();
            let tournament = &mut self.group_of_mut(index).tournaments[index % LANES];
            while tournament.seats() < if needed * EQUAL_DEPTH_FROM >= most { most } else { needed } {
                tournament.double(flip);
            }
        }
    }

    fn update_width(&mut self, stratum: usize, max_size: u32) {
        let width = self.scale.width(self.strata[stratum].least_weight, max_size);
        let flip = self.flip();
        self.group_of_mut(stratum).refresh(stratum % LANES, width, flip);
    }

    /// The index of the stratum for a weight, which is made if there is none.
    fn stratum_for(&mut self, weight: u64) -> usize {
        let suits = |stratum: &Stratum| stratum.len() > 0 && octave(stratum.least_weight) == octave(weight);
        if let Some(index) = self.strata.iter().position(suits) {
            return index;
        }
        let index = self.strata.iter().position(|stratum| stratum.len() == 0).unwrap_or(self.strata.len());
        put(&mut self.strata, index as u32, Stratum::new(weight));
        self.more_groups.resize_with((self.strata.len() - 1) / LANES, Group::default);
        self.group_of_mut(index).tournaments[index % LANES] = Tournament::new();
        index
    }

    /// Takes a member out of its stratum and out of W, and returns its `S − V`. One that is not ready keeps a debt, but
    /// no credit.
    fn detach(&mut self, node: &mut Node) -> i64 {
        let offset =
            if node.ready { self.offset(node) } else { self.stop_lingering(node).unwrap_or(0).max(0) };
        self.weights.active -= node.weight;
        let place = Place::of(node);
        self.replay(place, VACANT);
        self.strata[place.stratum].free_seat(place.seat);
        offset
    }

    /// Puts a member that has just been [seated](Self::seat) at `offset` from V.
    fn attach(&mut self, node: &mut Node, class: u32, offset: i128, max_size: u32) {
        node.start = self.tag_at(clamp_offset(offset));
        if node.ready {
            self.weights.active += node.weight;
            self.enter(node, class, max_size);
        } else if offset > 0 {
            self.weights.active += node.weight;
            self.linger(node);
        }
        self.handle_events(0);
    }

    /// Brings W and the next event up to date, after a member has gone.
    fn settle(&mut self) {
        if self.ready == 0 {
            self.reset();
        } else {
            self.handle_events(0);
        }
    }

    /// The finest scale for the members, and for one more of the weight that is `coming`.
    fn finest_scale(&self, coming: Option<u64>) -> Scale {
        let weights =
            self.strata.iter().filter(|stratum| stratum.len() > 0).map(|stratum| stratum.least_weight);
        weights.chain(coming).min().map_or(self.scale, |least| Scale::new(octave(least), self.ceiling))
    }

    fn fit_scale_if_needed(&mut self, nodes: &mut [Node], coming: Option<u64>, max_size: u32) {
        let finest = self.finest_scale(coming).bits;
        let is_empty = self.strata.iter().all(|stratum| stratum.len() == 0);
        if is_empty || !(self.scale.bits..=self.scale.bits + SPARE_BITS).contains(&finest) {
            self.fit_scale(nodes, coming, max_size);
        }
    }

    /// Takes on the [finest scale](Self::finest_scale), and works out all widths and keys afresh.
    pub(super) fn fit_scale(&mut self, nodes: &mut [Node], coming: Option<u64>, max_size: u32) {
        let old = self.scale;
        let new = self.finest_scale(coming);
        self.scale = new;
        self.dividend = new.dividend();
        let convert = |offset: i64| clamp_offset(old.convert(offset, new));

        for index in 0..self.strata.len() {
            if self.strata[index].len() == 0 {
                continue;
            }
            let time = self.virtual_time;
            self.strata[index]
                .move_batches(|end| time.saturating_add_signed(convert(end.wrapping_sub(time) as i64)));
            for seat in 0..self.strata[index].seats() {
                let Some(class) = self.strata[index].member(seat) else { continue };
                let node = &mut nodes[class as usize];
                node.stride = new.stride(node.weight);
                node.start = self.tag_at(convert(self.offset(node)));
                if node.ready {
                    self.enter(node, class, max_size);
                }
            }
            self.update_width(index, max_size);
        }
        self.handle_events(0);
    }
}
