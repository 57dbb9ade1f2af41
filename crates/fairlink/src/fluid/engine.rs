//! GPS-M's clocks and rates. It knows only the item that each class is serving.
//!
//! A class is served at `weight × min(cap/weight, level)`. The paper sorts the capped classes and
//! rewrites their tags at every change of backlog (Figs. 9 to 11). Neither is needed:
//!
//! - Classes with the same `cap/weight` form a *band*, saturate together and share one clock. Tags
//!   are kept on that clock and never rewritten.
//! - An unsaturated band's clock runs with the virtual clock V, and a saturated one's with real
//!   time. So when the level moves, only a band that it crosses is touched, and only its first tag.
//! - The order of `cap/weight` never changes. The busy bands on each side of the level are kept in
//!   that order, and the level moves along it.
//!
//! A change of backlog costs O(log n), and as much again for each band that the level crosses.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use ethnum::U256;

use super::tags::{TAG_GRID, TIME_GRID, snap, tag_key, work};
use crate::Rate;
use crate::allocation::Claim;
use crate::collections::table::{INDEX_BITS, NONE, index_of, put};
use crate::collections::winner_tree::WinnerTree;
use crate::units::time::FixedNanos;

fn snap_time(time: FixedNanos) -> FixedNanos {
    narrow(snap(time.into(), TIME_GRID))
}

fn narrow(value: U256) -> u128 {
    value.try_into().unwrap_or(u128::MAX)
}

/// Above every `cap/weight`; the ratio of the band with no cap.
const UNCAPPED: U256 = U256::from_words(1 << 72, 0);

/// `cap/weight`, with enough bits to tell any two apart and room for an index.
fn ratio(claim: Claim) -> U256 {
    claim.cap.map_or(UNCAPPED, |cap| (U256::new(cap.ticks()) << 80_u32) / u128::from(claim.weight.units()))
        << INDEX_BITS
}

/// The items in service race to finish. All of them are in one race, the marked ones in another too.
const ALL: usize = 0;
const MARKED: usize = 1;

struct Flow {
    claim: Claim,
    band: u32,
    /// On its band's clock.
    finish: U256,
    seats: [u32; 2],
}

struct Band {
    /// That of any member.
    claim: Claim,
    ratio: U256,
    members: u32,
    /// Sums over the busy members.
    weight: u64,
    caps: u128,
    saturated: bool,
    /// Its seat on its side of the level, while it has a busy member.
    seat: u32,
    /// Its clock read `reading` at `anchor`, which is a real time if it is saturated, else a V.
    reading: U256,
    anchor: U256,
    finishes: [WinnerTree<U256>; 2],
    /// The seats of its first finishes among those of its side.
    entries: [u32; 2],
}

/// The busy bands that are saturated, or those that are not.
#[derive(Default)]
struct Side {
    /// The band nearest to the level comes first.
    bands: WinnerTree<U256>,
    /// Each band's first finish, in real time or in V.
    finishes: [WinnerTree<U256>; 2],
}

pub(crate) struct Engine {
    now: FixedNanos,
    /// V was `reading` at `anchor`, and has run at `rest / weight` since.
    reading: U256,
    anchor: FixedNanos,
    capacity: u128,
    /// The saturated classes' caps, and the other busy classes' weight.
    caps: u128,
    weight: u64,
    flows: Vec<Flow>,
    bands: Vec<Band>,
    band_of_ratio: BTreeMap<U256, u32>,
    spare_bands: Vec<u32>,
    /// Indexed by whether saturated.
    sides: [Side; 2],
    /// `first(ALL)`, if nothing has changed since it was worked out.
    next: Option<Option<(FixedNanos, u32)>>,
}

impl Engine {
    pub fn new(capacity: Rate) -> Self {
        Self {
            now: 0,
            reading: U256::ZERO,
            anchor: 0,
            capacity: capacity.ticks(),
            caps: 0,
            weight: 0,
            flows: Vec::new(),
            bands: Vec::new(),
            band_of_ratio: BTreeMap::new(),
            spare_bands: Vec::new(),
            sides: Default::default(),
            next: None,
        }
    }

    pub fn add(&mut self, class: u32, claim: Claim) {
        let ratio = ratio(claim);
        let band = *self.band_of_ratio.entry(ratio).or_insert_with(|| {
            let index = self.spare_bands.pop().unwrap_or(self.bands.len() as u32);
            let band = Band {
                claim,
                ratio,
                members: 0,
                weight: 0,
                caps: 0,
                saturated: false,
                seat: NONE,
                reading: U256::ZERO,
                anchor: U256::ZERO,
                finishes: Default::default(),
                entries: [NONE; 2],
            };
            put(&mut self.bands, index, band);
            index
        });
        self.bands[band as usize].members += 1;
        put(&mut self.flows, class, Flow { claim, band, finish: U256::ZERO, seats: [NONE; 2] });
    }

    pub fn remove(&mut self, class: u32) {
        if self.is_busy(class) {
            self.stop(class);
        }
        let index = self.flows[class as usize].band;
        let band = &mut self.bands[index as usize];
        band.members -= 1;
        if band.members == 0 {
            self.band_of_ratio.remove(&band.ratio);
            self.spare_bands.push(index);
        }
    }

    pub fn claim(&self, class: u32) -> Claim {
        self.flows[class as usize].claim
    }

    /// What is left of the item in service goes on at the new rate.
    pub fn set_claim(&mut self, class: u32, claim: Claim) {
        let (left, marked) = (self.work_left(class), self.is_marked(class));
        self.remove(class);
        self.add(class, claim);
        if let Some(left) = left {
            self.serve_work(class, left, marked);
        }
    }

    pub fn set_capacity(&mut self, capacity: Rate) {
        self.anchor_v();
        self.capacity = capacity.ticks();
        self.find_level();
    }

    pub fn is_busy(&self, class: u32) -> bool {
        self.flows[class as usize].seats[ALL] != NONE
    }

    pub fn is_marked(&self, class: u32) -> bool {
        self.flows[class as usize].seats[MARKED] != NONE
    }

    pub fn unmark(&mut self, class: u32) {
        self.enter(class, MARKED, false);
    }

    /// The marked item that will finish first at the present rates.
    pub fn first_marked(&self) -> Option<u32> {
        self.first(MARKED).map(|(_, class)| class)
    }

    pub fn next_finish(&self) -> Option<FixedNanos> {
        self.next.unwrap_or_else(|| self.first(ALL)).map(|(time, _)| snap_time(time))
    }

    /// Moves on to `until`, or to the first finish on the way and returns its time and class.
    /// The caller must then [`serve`](Self::serve) that class's next item or [`stop`](Self::stop) it.
    pub fn advance(&mut self, until: FixedNanos) -> Option<(FixedNanos, u32)> {
        let next = self.next.unwrap_or_else(|| self.first(ALL));
        self.next = Some(next);
        let until = until.max(self.now);
        let due = next.filter(|&(time, _)| snap_time(time) <= snap_time(until));
        self.now = due.map_or(until, |(time, _)| time.max(self.now));
        due.map(|(time, class)| (snap_time(time), class))
    }

    /// Starts an item in a class that is idle or has just finished one.
    pub fn serve(&mut self, class: u32, size: u32, marked: bool) {
        self.serve_work(class, work(size), marked);
    }

    pub fn stop(&mut self, class: u32) {
        self.enter(class, ALL, false);
        self.enter(class, MARKED, false);
        self.count(class, false);
    }

    pub fn rate(&self, class: u32) -> Option<Rate> {
        let flow = &self.flows[class as usize];
        if !self.is_busy(class) {
            None
        } else if self.bands[flow.band as usize].saturated {
            flow.claim.cap
        } else {
            let share =
                U256::new(self.rest()) * u128::from(flow.claim.weight.units()) / u128::from(self.weight);
            Some(Rate::from_ticks(narrow(share)))
        }
    }

    pub fn work_left(&self, class: u32) -> Option<U256> {
        let flow = &self.flows[class as usize];
        let left =
            || flow.finish.saturating_sub(self.band_clock(flow.band)) * u128::from(flow.claim.weight.units());
        self.is_busy(class).then(left)
    }

    fn serve_work(&mut self, class: u32, work: U256, marked: bool) {
        if !self.is_busy(class) {
            self.count(class, true);
            self.flows[class as usize].finish = self.band_clock(self.flows[class as usize].band);
        }
        let flow = &mut self.flows[class as usize];
        flow.finish += work / u128::from(flow.claim.weight.units());
        self.enter(class, ALL, true);
        self.enter(class, MARKED, marked);
    }

    /// What the unsaturated classes share.
    fn rest(&self) -> u128 {
        self.capacity.saturating_sub(self.caps)
    }

    fn v(&self) -> U256 {
        if self.weight == 0 || self.now == self.anchor {
            return self.reading;
        }
        self.reading + U256::new(self.now - self.anchor) * self.rest() / u128::from(self.weight)
    }

    /// To be called before V's speed changes.
    fn anchor_v(&mut self) {
        (self.reading, self.anchor, self.next) = (self.v(), self.now, None);
    }

    fn band_clock(&self, band: u32) -> U256 {
        let band = &self.bands[band as usize];
        band.reading
            + match band.claim.cap.filter(|_| band.saturated) {
                Some(cap) => (self.now - band.anchor) * cap.ticks() / u128::from(band.claim.weight.units()),
                None => self.v() - band.anchor,
            }
    }

    /// When the class's item finishes: a real time if it is saturated, else a V.
    fn finish_on_side(&self, class: u32) -> U256 {
        let flow = &self.flows[class as usize];
        let band = &self.bands[flow.band as usize];
        let left = flow.finish.saturating_sub(band.reading);
        band.anchor
            + match band.claim.cap.filter(|_| band.saturated) {
                Some(cap) => left * u128::from(band.claim.weight.units()) / cap.ticks(),
                None => left,
            }
    }

    /// The time and class of the first finish in a race, at the present rates.
    fn first(&self, race: usize) -> Option<(FixedNanos, u32)> {
        let [unsaturated, saturated] =
            [0, 1].map(|side| self.sides[side].finishes[race].first().map(|key| index_of(key.as_u128())));
        let by_v = unsaturated.map(|class| {
            let left = self.finish_on_side(class).saturating_sub(self.reading);
            (narrow(left * u128::from(self.weight) / self.rest().max(1) + self.anchor), class)
        });
        let by_time = saturated.map(|class| (narrow(self.finish_on_side(class)), class));
        by_v.into_iter().chain(by_time).min_by_key(|&(time, class)| (snap_time(time), class))
    }

    /// Enters a class's item in a race with its present tag, or withdraws it.
    fn enter(&mut self, class: u32, race: usize, running: bool) {
        let flow = &mut self.flows[class as usize];
        let finishes = &mut self.bands[flow.band as usize].finishes[race];
        let leader = finishes.first();
        finishes.update(&mut flow.seats[race], running.then(|| tag_key(flow.finish, class)));
        if race == ALL {
            self.next = None;
        }
        if finishes.first() != leader {
            let band = flow.band;
            self.enter_band(band, race);
        }
    }

    fn enter_band(&mut self, index: u32, race: usize) {
        let band = &self.bands[index as usize];
        let key = band.finishes[race].first().map(|leader| {
            let class = index_of(leader.as_u128());
            snap(self.finish_on_side(class), if band.saturated { TIME_GRID } else { TAG_GRID })
                | u128::from(class)
        });
        let band = &mut self.bands[index as usize];
        self.sides[usize::from(band.saturated)].finishes[race].update(&mut band.entries[race], key);
    }

    /// Adds a class to the busy ones or takes it from them, and moves the level to suit.
    fn count(&mut self, class: u32, busy: bool) {
        self.anchor_v();
        let Flow { claim, band: index, .. } = self.flows[class as usize];
        let (weight, cap) = (claim.weight.units(), claim.cap.map_or(0, Rate::ticks));
        let band = &self.bands[index as usize];
        if band.seat == NONE {
            // Any side will do that keeps the saturated bands below the others.
            let saturated =
                self.nearest(true).is_some_and(|highest| band.ratio < self.bands[highest as usize].ratio);
            self.join_side(index, saturated, U256::ZERO);
        }
        self.tally(index, false);
        let band = &mut self.bands[index as usize];
        (band.weight, band.caps) = if busy {
            (band.weight + weight, band.caps + cap)
        } else {
            (band.weight - weight, band.caps - cap)
        };
        if band.weight == 0 {
            self.leave_side(index);
        }
        self.tally(index, true);
        self.find_level();
    }

    /// Adds a band's busy members to the totals of its side, or takes them out.
    fn tally(&mut self, band: u32, add: bool) {
        let band = &self.bands[band as usize];
        match (band.saturated, add) {
            (true, true) => self.caps += band.caps,
            (true, false) => self.caps -= band.caps,
            (false, true) => self.weight += band.weight,
            (false, false) => self.weight -= band.weight,
        }
    }

    fn nearest(&self, saturated: bool) -> Option<u32> {
        self.sides[usize::from(saturated)].bands.first().map(|key| index_of(key.as_u128()))
    }

    /// Whether `cap < weight × level`. For the band nearest to the level, the answer is the same
    /// whichever side it is counted on.
    fn should_saturate(&self, band: u32) -> bool {
        let claim = self.bands[band as usize].claim;
        claim.saturates(self.rest(), self.weight.into())
    }

    fn find_level(&mut self) {
        for saturated in [true, false] {
            while let Some(band) =
                self.nearest(saturated).filter(|&band| self.should_saturate(band) != saturated)
            {
                let reading = self.band_clock(band);
                self.tally(band, false);
                self.leave_side(band);
                self.join_side(band, !saturated, reading);
                self.tally(band, true);
            }
        }
    }

    /// V must have been anchored at the present time.
    fn join_side(&mut self, index: u32, saturated: bool, reading: U256) {
        let band = &mut self.bands[index as usize];
        (band.saturated, band.reading) = (saturated, reading);
        band.anchor = if saturated { self.now.into() } else { self.reading };
        let distance = if saturated { (UNCAPPED << INDEX_BITS) - band.ratio } else { band.ratio };
        band.seat = self.sides[usize::from(saturated)].bands.insert(distance | u128::from(index));
        self.enter_band(index, ALL);
        self.enter_band(index, MARKED);
    }

    fn leave_side(&mut self, index: u32) {
        let band = &mut self.bands[index as usize];
        let side = &mut self.sides[usize::from(band.saturated)];
        side.bands.update(&mut band.seat, None);
        for race in [ALL, MARKED] {
            side.finishes[race].update(&mut band.entries[race], None);
        }
    }
}
