//! The range of `wf2q-m-fast`, and what its one-word arithmetic adds to the [`Bounds`](crate::Bounds).

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::cap::PACE_FRACTION_BITS;
use super::tags::{octave, range_in_octaves, stride_bits};
use crate::allocation::Tree;
use crate::collections::table::INDEX_BITS;
use crate::discipline::tree::bands::{FLOOR_RANK, rank};
use crate::discipline::tree::rules::MaxItem;
use crate::units::weight::FloorScale;
use crate::{Class, Link};

/// The greatest ratio of two weights in one band that is sure to be in range.
pub(crate) fn widest_ratio(link: &Link) -> u64 {
    1 << range_in_octaves(MaxItem::of(link, 0).ceiling)
}

/// The part by which a cap or a floor may be rounded down.
pub(crate) fn of_caps(link: &Link) -> f64 {
    let units_per_nanosecond = link.rate.as_per_second() / 1e9;
    units_per_nanosecond.max(2.0) / (1_u64 << PACE_FRACTION_BITS) as f64
}

/// The weight of a band's members, over the least weight of its lightest member's octave. The greater that is, the more
/// cost the least step of its tags stands for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spread(f64);

impl Spread {
    /// By class, the greater spread of the two bands that it may be in.
    pub fn of_classes(link: &Link, tree: &Tree) -> Vec<Self> {
        let floor_scale = FloorScale::new(link.rate);
        let memberships = |class: &Class| {
            let floor = class.floor.map(|floor| (FLOOR_RANK, floor_scale.weight(floor).units()));
            floor.into_iter().chain([(rank(class.priority), class.weight.units())])
        };
        // By parent and rank, the sum of the weights and the least of them.
        let mut bands = BTreeMap::new();
        for node in tree.classes() {
            for (rank, weight) in memberships(&node.settings) {
                let (total, least) = bands.entry((node.parent, rank)).or_insert((0, weight));
                *total += weight;
                *least = weight.min(*least);
            }
        }
        let mut spreads = Vec::with_capacity(tree.classes().len());
        for node in tree.classes() {
            let of_bands = memberships(&node.settings).map(|(rank, _)| {
                let (total, least) = bands[&(node.parent, rank)];
                total as f64 / (1_u64 << octave(least)) as f64
            });
            spreads.push(Self(of_bands.fold(0.0, f64::max)));
        }
        spreads
    }

    /// The part by which a member's share may be rounded down: once in its stride, and once in the steps of V.
    pub fn of_shares(self, link: &Link) -> f64 {
        2.0 * self.cost_of_least_step(link)
    }

    /// The cost that the band sends while V crosses a span in which keys count as equal.
    pub fn cost_of_ties(self, link: &Link) -> f64 {
        f64::from(1 << INDEX_BITS) * self.cost_of_least_step(link)
    }

    fn cost_of_least_step(self, link: &Link) -> f64 {
        self.0 / (1_u64 << stride_bits(MaxItem::of(link, 0).ceiling)) as f64
    }
}
