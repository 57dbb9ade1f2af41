//! Sharing one parent's rate among its children, band by band.
//!
//! A *band* is a set of siblings that share by weight whatever the bands before it have left. The first
//! band holds the children with floors, weighted by their floors and limited to them. Then there is a band
//! for each priority, from 0 to 7, in which children have their own weights.
//!
//! Rates in this module are in ticks, since they may be zero and a [`Rate`] may not.

use alloc::vec;
use alloc::vec::Vec;

use super::{Claim, Level};
use crate::units::weight::FloorScale;
use crate::{Class, Priority, Rate, Weight};

/// What a child asks of its parent.
#[derive(Clone, Copy)]
pub(super) struct Demand {
    pub weight: Weight,
    pub priority: Priority,
    pub floor: Option<Floor>,
    /// The most that it can use, or `None` if nothing but its parent limits it.
    pub limit: Option<u128>,
}

/// A child's place in the band of floors.
#[derive(Clone, Copy)]
pub(super) struct Floor {
    /// The floor as a weight, by which floors shrink in proportion when they cannot all be met.
    weight: Weight,
    /// The floor as a rate, but no more than the child can use.
    rate: u128,
}

impl Demand {
    pub fn new(class: &Class, limit: Option<u128>, floor_scale: FloorScale) -> Self {
        let floor = class.floor.map(|floor| Floor {
            weight: floor_scale.weight(floor),
            rate: floor.ticks().min(limit.unwrap_or(u128::MAX)),
        });
        Self { weight: class.weight, priority: class.priority, floor, limit }
    }

    /// The rate of its floor, or 0 if it has none.
    pub fn floor_rate(&self) -> u128 {
        self.floor.map_or(0, |floor| floor.rate)
    }

    /// The weight of its floor, or 0 if it has none.
    pub fn floor_weight(&self) -> u128 {
        self.floor.map_or(0, |floor| floor.weight.units().into())
    }
}

/// What a child gets of its parent's rate.
#[derive(Clone, Copy)]
pub(super) struct Allotment {
    pub rate: u128,
    /// Whether the parent's rate ran out before the band of the child's priority.
    pub outranked: bool,
}

/// The children that take part in one band.
#[derive(Default)]
struct Band {
    /// Each member's position among its siblings.
    children: Vec<usize>,
    /// Each member's weight in this band, and the most that it can take from it.
    claims: Vec<Claim>,
}

impl Band {
    /// Adds a child, unless it can take nothing.
    fn add(&mut self, child: usize, weight: Weight, limit: Option<u128>) {
        if limit != Some(0) {
            self.children.push(child);
            self.claims.push(Claim::new(weight, limit.map(Rate::from_ticks)));
        }
    }

    /// Shares `available` among the members, adds that to their allotments, and returns what is left.
    fn share(self, available: u128, allotments: &mut [Allotment]) -> u128 {
        if available == 0 {
            return 0;
        }
        let level = Level::find(Rate::from_ticks(available), &self.claims);
        let mut left = available;
        for (child, claim) in self.children.into_iter().zip(self.claims) {
            let rate = level.rate(claim);
            allotments[child].rate += rate.ticks();
            // A member that is below its limit would have taken more, so any remainder is only rounding.
            left = if Some(rate) == claim.cap { left.saturating_sub(rate.ticks()) } else { 0 };
        }
        left
    }
}

/// What each child gets of `parent_rate` while all of them are busy.
pub(super) fn share(parent_rate: u128, demands: &[Demand]) -> Vec<Allotment> {
    let mut allotments = vec![Allotment { rate: 0, outranked: false }; demands.len()];

    let mut floors = Band::default();
    for (child, demand) in demands.iter().enumerate() {
        if let Some(floor) = demand.floor {
            floors.add(child, floor.weight, Some(floor.rate));
        }
    }
    let mut left = floors.share(parent_rate, &mut allotments);

    let mut priorities: Vec<_> = demands.iter().map(|demand| demand.priority).collect();
    priorities.sort_unstable();
    priorities.dedup();
    for priority in priorities {
        let outranked = left == 0 && demands.len() > 1;
        let mut band = Band::default();
        for (child, demand) in demands.iter().enumerate() {
            if demand.priority == priority {
                let allotment = &mut allotments[child];
                allotment.outranked = outranked;
                band.add(child, demand.weight, demand.limit.map(|limit| limit - allotment.rate));
            }
        }
        left = band.share(left, &mut allotments);
    }
    allotments
}
