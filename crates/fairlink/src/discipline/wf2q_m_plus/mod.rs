//! `wf2q-m+`: the policy of WF²Q-M (Lee, Chen and Sun), on a tree and with no fluid system.
//!
//! Weights are enforced in virtual time, as in WF²Q+, and caps in real time, by a leaky bucket for each class. The
//! [tree](super::tree) has the walks down and up, and the symbols. An item costs O(d·log n), and about O(d) where the
//! [sets](ordered_set) are large. `docs/guarantees.md` gives the rules in full, and for each odd-looking term the input
//! that needs it. `docs/proof.md` proves the bounds.
//!
//! A class's [`band`] keeps track of whether it has had more than its share, as an [`Eligibility`].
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

mod band;
mod bypass;
mod cap;
mod correct;
mod ordered_set;
mod phase;
mod prefetch_stages;
mod prefetcher;
mod throttled;

use super::Queued;
use super::tree::ClassTree;
use super::tree::rules::Rules;

pub(crate) type Wf2qMPlus = ClassTree<Plus>;

type Node = super::tree::node::Node<Plus>;

/// The rules of `wf2q-m+`.
pub(crate) struct Plus;

/// With this alignment, a node never spans three cache lines.
#[repr(align(32))]
pub(crate) struct HalfLine;

impl Rules for Plus {
    type Tag = u128;
    type Standing = Eligibility;
    type Alignment = HalfLine;
    type Tolerance = cap::LeadAndPhase;
    type Cap = cap::ExactCap;
    type Order = band::ExactOrder;
    type Throttled = throttled::ByReleaseTime;
    type Prefetcher = prefetcher::Prefetcher;

    const SCALES_BY_SIZE: bool = false;

    #[inline(always)]
    fn look_ahead(tree: &mut Wf2qMPlus, sender: u32, queued: &impl Queued) {
        tree.prefetch_next(sender, queued);
    }

    #[inline(always)]
    fn look_ahead_in_flat(
        prefetcher: &mut Self::Prefetcher,
        _: &Self::Order,
        nodes: &[Node],
        _: u32,
        queued: &impl Queued,
    ) {
        if queued.has_many_classes() {
            prefetcher.enable().step(nodes, None, queued);
        }
    }
}

/// Where a class stands against its band's virtual time, and so which of the band's sets it is in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Eligibility {
    /// In neither set, and not counted in W. It is not ready, and its start tag means nothing.
    #[default]
    Idle,
    /// In the ineligible set, because `S > V` when that was last checked. It may or may not be ready.
    Ineligible,
    /// In the eligible set, and ready. `S ≤ V` is checked once more when its finish tag is the least.
    Eligible,
}
