//! `wf2q-m-fast`: the policy of `wf2q-m+`, with an exact order of finish tags and everything else coarse.
//!
//! The bound on delay needs three things only: items go in the order of their finish tags F; each is eligible no later
//! than its start tag and its cap say; and V never runs too fast. Being eligible early, coming off a cap early and leaving
//! W late all cost no delay. So where `wf2q-m+` has three exact ordered sets, this has one:
//!
//! - Siblings within an octave of weight form a [`stratum`], with one [`tournament`] by F. An item is eligible from
//!   `F − width`, where the width is the stratum's greatest `L/weight`. That is never later than S, and is in the order
//!   of F, so nothing is kept in the order of S.
//! - A member that stops being ready leaves W in a batch with others, once V has passed them all.
//! - A throttled class waits in a coarse timing [wheel](wheels), and is released at some time in a window of L/P.
//!
//! The [tree](super::tree) has the walks down and up, and the symbols. An item costs O(log n) at each level, and about
//! eight instructions for each stratum. `docs/guarantees.md` gives the rules and the range, and `docs/proof.md` proves
//! the bounds.

mod band;
mod cap;
mod group;
#[cfg(any(test, fuzzing))]
mod invariants;
mod members;
mod prefetcher;
pub(crate) mod rounding;
mod select;
mod stacks;
mod stratum;
mod tags;
mod tournament;
mod wheels;

use super::Queued;
use super::tree::ClassTree;
use super::tree::rules::Rules;

pub(crate) type Wf2qMFast = ClassTree<Fast>;

type Node = super::tree::node::Node<Fast>;

/// The rules of `wf2q-m-fast`.
pub(crate) struct Fast;

#[repr(align(64))]
pub(crate) struct CacheLine;

const _: () = assert!(size_of::<Node>() == align_of::<CacheLine>());

impl Rules for Fast {
    type Tag = u64;
    type Standing = ();
    type Alignment = CacheLine;
    type Tolerance = cap::Depth;
    type Cap = cap::CoarseCap;
    type Order = band::Strata;
    type Throttled = wheels::Wheels;
    type Prefetcher = prefetcher::Prefetcher;

    const SCALES_BY_SIZE: bool = true;

    #[inline(always)]
    fn look_ahead(tree: &mut Wf2qMFast, sender: u32, queued: &impl Queued) {
        tree.prefetch_next(sender, queued);
    }

    #[inline(always)]
    fn look_ahead_in_flat(
        prefetcher: &mut Self::Prefetcher,
        order: &Self::Order,
        nodes: &[Node],
        sender: u32,
        queued: &impl Queued,
    ) {
        prefetcher.follow_leaf(order, nodes, sender, queued);
    }
}
