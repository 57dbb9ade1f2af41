//! Sharing one parent's rate among its children: floors first, and then each priority in turn.

use alloc::vec::Vec;

use super::{Claim, Level};
use crate::units::time::scale;
use crate::units::weight::FloorScale;
use crate::{Priority, Rate, Weight};

/// A child's terms. Rates are in ticks, here and below, where they may be zero.
#[derive(Clone, Copy)]
pub(super) struct Ask {
    pub weight: Weight,
    pub priority: Priority,
    /// The floor as a weight, and as a rate.
    pub floor: Option<(Weight, u128)>,
    /// The most that it can use.
    pub limit: Option<u128>,
}

impl Ask {
    pub fn new(class: &crate::Class, limit: Option<u128>, scale: FloorScale) -> Self {
        let floor =
            class.floor.map(|floor| (scale.weight(floor), floor.ticks().min(limit.unwrap_or(u128::MAX))));
        Self { weight: class.weight, priority: class.priority, floor, limit }
    }

    fn floor_rate(&self) -> u128 {
        self.floor.map_or(0, |(_, rate)| rate)
    }
}

/// What a child gets, and whether the rate ran out before its priority's turn.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub rate: u128,
    pub outranked: bool,
}

pub(super) fn share(whole: u128, asks: &[Ask]) -> Vec<Part> {
    let mut parts = alloc::vec![Part { rate: 0, outranked: false }; asks.len()];
    let mut rest = fill(whole, &mut parts, |at, _| asks[at].floor.map(|(weight, rate)| (weight, Some(rate))));
    let mut priorities: Vec<_> = asks.iter().map(|ask| ask.priority).collect();
    priorities.sort_unstable();
    priorities.dedup();
    for priority in priorities {
        let outranked = rest == 0 && asks.len() > 1;
        rest = fill(rest, &mut parts, |at, part| {
            let ask = Some(asks[at]).filter(|ask| ask.priority == priority)?;
            part.outranked = outranked;
            Some((ask.weight, ask.limit.map(|limit| limit - part.rate)))
        });
    }
    parts
}

/// Shares `rest` among the children that `band` gives a weight and a limit, and returns what is left.
fn fill(
    rest: u128,
    parts: &mut [Part],
    band: impl Fn(usize, &mut Part) -> Option<(Weight, Option<u128>)>,
) -> u128 {
    let member = |(at, part)| {
        let (weight, limit) = band(at, part).filter(|&(_, limit)| limit != Some(0) && rest > 0)?;
        Some((at, Claim::new(weight, limit.map(Rate::from_ticks))))
    };
    let (members, claims): (Vec<usize>, Vec<Claim>) = parts.iter_mut().enumerate().filter_map(member).unzip();
    let (level, mut left) = (Level::find(Rate::from_ticks(rest), &claims), rest);
    for (at, claim) in members.into_iter().zip(claims) {
        let rate = level.rate(claim);
        parts[at].rate += rate.ticks();
        left = if Some(rate) == claim.cap { left.saturating_sub(rate.ticks()) } else { 0 };
    }
    left
}

/// What each child gets at the least, if the parent gets `whole` or more: its floor, shrunk if need be,
/// and its part by weight of what all floors and higher priorities can leave.
pub(super) fn guaranteed(whole: u128, asks: &[Ask]) -> Vec<u128> {
    let (mut weights, mut uses) = ([0_u128; 8], [0_u128; 8]);
    for ask in asks {
        let band = usize::from(ask.priority.get());
        weights[band] += u128::from(ask.weight.units());
        uses[band] = uses[band].saturating_add(ask.limit.map_or(u128::MAX, |limit| limit - ask.floor_rate()));
    }
    let spare = whole.saturating_sub(asks.iter().map(Ask::floor_rate).sum());
    let part = |(ask, floor): (&Ask, u128)| {
        let band = usize::from(ask.priority.get());
        let rest = uses[..band].iter().fold(spare, |rest, &used| rest.saturating_sub(used));
        floor + scale(rest, ask.weight.units().into(), weights[band])
    };
    asks.iter().zip(floors(whole, asks)).map(part).collect()
}

/// The same, counting only the first band, which is the one that never waits for another.
pub(super) fn reserved(whole: u128, asks: &[Ask]) -> Vec<u128> {
    if asks.iter().any(|ask| ask.floor.is_some()) {
        return floors(whole, asks).collect();
    }
    let first = asks.iter().map(|ask| ask.priority).min();
    let weight = |ask: &Ask| if Some(ask.priority) == first { ask.weight.units().into() } else { 0 };
    let total = asks.iter().map(weight).sum();
    asks.iter().map(|ask| scale(whole, weight(ask), total)).collect()
}

fn floors(whole: u128, asks: &[Ask]) -> impl Iterator<Item = u128> {
    let weight = |ask: &Ask| ask.floor.map_or(0, |(weight, _)| weight.units().into());
    let total = asks.iter().map(weight).sum::<u128>().max(1);
    asks.iter().map(move |ask| scale(whole, weight(ask), total).min(ask.floor_rate()))
}
