//! GPS-M's clocks and rates, after "WF²Q-M: Worst-case fair weighted fair queueing with maximum rate control"
//! by Lee, Chen and Sun. The server knows only the item that each class has in service; its caller holds the
//! queues.
//!
//! A busy class is served at `weight × min(cap/weight, level)`, where the *level* makes the rates add up to the
//! capacity. A class whose `cap/weight` is below the level is *saturated*: it is served at its cap.
//!
//! The paper sorts the capped classes and rewrites their tags at every change of backlog (Figs. 9 to 11).
//! Neither is needed:
//!
//! - Classes with the same `cap/weight` form a [`Group`]. They saturate together, and share one clock. Tags
//!   are kept on that clock and never rewritten.
//! - An unsaturated group's clock runs with the virtual time V, and a saturated one's with real time. So when
//!   the level moves, only a group that it crosses is touched, and only that group's first tag.
//! - The order of `cap/weight` never changes. The busy groups on each [`Side`] of the level are kept in that
//!   order, and the level moves along it.
//!
//! | Symbol | Here |
//! |---|---|
//! | C, the link's rate | [`FluidServer::capacity`] |
//! | V | [`FluidServer::virtual_time`] |
//! | The level, at which V runs | [`FluidServer::unsaturated_rate`] over [`FluidServer::unsaturated_weight`] |
//! | F, the finish tag of a class's item in service | [`ClassState::finish_tag`] |
//!
//! # Invariants
//! - A group is on a side exactly while it has a busy class, and every saturated group has a lower
//!   `cap/weight` than every unsaturated one.
//! - `saturated_caps` and `unsaturated_weight` are the sums over the groups on the two sides.
//! - V is anchored before either sum or the capacity changes, so it has run at one speed since its anchor.
//!
//! # Cost
//! A change of backlog costs O(log n) for n classes, and as much again for each group that the level crosses.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use ethnum::U256;

use super::tags::{TAG_GRID, TIME_GRID, snap, tag_key, work};
use crate::Rate;
use crate::allocation::Claim;
use crate::collections::table::{INDEX_BITS, NONE, index_of, put};
use crate::collections::winner_tree::WinnerTree;
use crate::units::time::FixedNanos;

/// Rounds a time to the grid on which finishes are compared.
fn snap_time(time: FixedNanos) -> FixedNanos {
    saturating_u128(snap(time.into(), TIME_GRID))
}

fn saturating_u128(value: U256) -> u128 {
    value.try_into().unwrap_or(u128::MAX)
}

/// Stands for the `cap/weight` of a class with no cap, and is above that of any class with one.
const UNCAPPED: U256 = U256::from_words(1 << 72, 0);

/// `cap/weight` in fixed point, with enough bits to tell any two apart. The low bits are left clear for an
/// index.
fn ratio(claim: Claim) -> U256 {
    let ratio = match claim.cap {
        Some(cap) => (U256::new(cap.ticks()) << 80_u32) / u128::from(claim.weight.units()),
        None => UNCAPPED,
    };
    ratio << INDEX_BITS
}

/// A set of the items in service, which is kept in order of finish. It indexes the arrays of two below.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ItemSet {
    /// Every item in service. The first of these is the fluid system's next event.
    All,
    /// The items in service that a real link has yet to send. The first of these is WF²Q-M's choice.
    Unsent,
}

/// The end of an item's service.
#[derive(Clone, Copy)]
pub(crate) struct Finish {
    pub time: FixedNanos,
    pub class: u32,
}

struct ClassState {
    claim: Claim,
    group: u32,
    /// What its group's clock will read when its item in service finishes.
    finish_tag: U256,
    /// For each [`ItemSet`], its slot in [`Group::finishes`], or [`NONE`].
    slots: [u32; 2],
}

/// The classes that have one value of `cap/weight`.
struct Group {
    /// The claim of any one member, which stands for all since only its `cap/weight` is used.
    claim: Claim,
    ratio: U256,
    /// How many classes it has, busy or not.
    members: u32,
    /// The sum of its busy members' weights.
    weight: u64,
    /// The sum of its busy members' caps, in ticks.
    caps: u128,
    saturated: bool,
    /// Its slot in [`Side::groups`], or [`NONE`] if it has no busy member.
    slot: u32,
    /// What its clock read at `anchor`.
    clock_at_anchor: U256,
    /// When it joined its side: a real time if it is saturated, and otherwise a virtual time.
    anchor: U256,
    /// For each [`ItemSet`], its members by finish tag.
    finishes: [WinnerTree<U256>; 2],
    /// For each [`ItemSet`], its slot in [`Side::finishes`], or [`NONE`].
    finish_slots: [u32; 2],
}

impl Group {
    /// The cap of `claim` while the group is served at it, and otherwise `None`.
    fn binding_cap(&self) -> Option<Rate> {
        if self.saturated { self.claim.cap } else { None }
    }
}

/// The busy groups on one side of the level: the saturated ones, or the others.
#[derive(Default)]
struct Side {
    /// The groups, with the one nearest to the level first.
    groups: WinnerTree<U256>,
    /// For each [`ItemSet`], each group's first finish: in real time on the saturated side, and in virtual
    /// time on the other.
    finishes: [WinnerTree<U256>; 2],
}

/// The state of GPS-M: which classes are busy, at what rates, and when their items in service finish.
pub(crate) struct FluidServer {
    /// The real time up to which it has been run.
    now: FixedNanos,
    /// What V was at `anchor`.
    virtual_time_at_anchor: U256,
    /// The real time since which V's speed has not changed.
    anchor: FixedNanos,
    /// The link's rate, in ticks.
    capacity: u128,
    /// The sum of the saturated classes' caps, in ticks.
    saturated_caps: u128,
    /// The sum of the other busy classes' weights.
    unsaturated_weight: u64,
    classes: Vec<ClassState>,
    groups: Vec<Group>,
    group_of_ratio: BTreeMap<U256, u32>,
    /// The indices in `groups` that may be used again.
    free_groups: Vec<u32>,
    /// The unsaturated side, and then the saturated one.
    sides: [Side; 2],
    /// The first finish of all, or `None` if no class is busy. Out of date if `next_is_stale`.
    next: Option<Finish>,
    next_is_stale: bool,
}

impl FluidServer {
    pub fn new(capacity: Rate) -> Self {
        Self {
            now: 0,
            virtual_time_at_anchor: U256::ZERO,
            anchor: 0,
            capacity: capacity.ticks(),
            saturated_caps: 0,
            unsaturated_weight: 0,
            classes: Vec::new(),
            groups: Vec::new(),
            group_of_ratio: BTreeMap::new(),
            free_groups: Vec::new(),
            sides: Default::default(),
            next: None,
            next_is_stale: true,
        }
    }

    /// Adds an idle class, and makes a group for it if no other class has its `cap/weight`.
    pub fn add(&mut self, class: u32, claim: Claim) {
        let ratio = ratio(claim);
        let group = *self.group_of_ratio.entry(ratio).or_insert_with(|| {
            let index = self.free_groups.pop().unwrap_or(self.groups.len() as u32);
            let group = Group {
                claim,
                ratio,
                members: 0,
                weight: 0,
                caps: 0,
                saturated: false,
                slot: NONE,
                clock_at_anchor: U256::ZERO,
                anchor: U256::ZERO,
                finishes: Default::default(),
                finish_slots: [NONE; 2],
            };
            put(&mut self.groups, index, group);
            index
        });
        self.groups[group as usize].members += 1;
        put(&mut self.classes, class, ClassState { claim, group, finish_tag: U256::ZERO, slots: [NONE; 2] });
    }

    /// Removes a class, with any item that it has in service.
    pub fn remove(&mut self, class: u32) {
        if self.is_busy(class) {
            self.stop(class);
        }
        let index = self.classes[class as usize].group;
        let group = &mut self.groups[index as usize];
        group.members -= 1;
        if group.members == 0 {
            self.group_of_ratio.remove(&group.ratio);
            self.free_groups.push(index);
        }
    }

    pub fn claim(&self, class: u32) -> Claim {
        self.classes[class as usize].claim
    }

    /// Changes a class's weight and cap. What is left of its item in service goes on at the new rate.
    pub fn set_claim(&mut self, class: u32, claim: Claim) {
        let left = self.work_left(class);
        let unsent = self.is_unsent(class);
        self.remove(class);
        self.add(class, claim);
        if let Some(left) = left {
            self.serve_work(class, left, unsent);
        }
    }

    pub fn set_capacity(&mut self, capacity: Rate) {
        self.anchor_virtual_time();
        self.capacity = capacity.ticks();
        self.find_level();
    }

    /// Whether the class has an item in service.
    pub fn is_busy(&self, class: u32) -> bool {
        self.classes[class as usize].slots[ItemSet::All as usize] != NONE
    }

    /// Whether the class has an item in service that the real link has yet to send.
    pub fn is_unsent(&self, class: u32) -> bool {
        self.classes[class as usize].slots[ItemSet::Unsent as usize] != NONE
    }

    /// Records that the real link has sent the class's item in service. The fluid system goes on serving it.
    pub fn set_sent(&mut self, class: u32) {
        self.set_membership(class, ItemSet::Unsent, false);
    }

    /// The class of the unsent item that will finish first at the present rates.
    pub fn first_unsent(&self) -> Option<u32> {
        self.first_finish(ItemSet::Unsent).map(|finish| finish.class)
    }

    /// When the next item finishes at the present rates, or `None` if no class is busy.
    pub fn next_finish(&self) -> Option<FixedNanos> {
        let next = if self.next_is_stale { self.first_finish(ItemSet::All) } else { self.next };
        next.map(|finish| snap_time(finish.time))
    }

    /// Runs on to `until`, or stops at the first finish on the way and returns it. The caller must then
    /// [`serve`](Self::serve) that class's next item or [`stop`](Self::stop) the class.
    pub fn advance(&mut self, until: FixedNanos) -> Option<Finish> {
        if self.next_is_stale {
            self.next = self.first_finish(ItemSet::All);
            self.next_is_stale = false;
        }
        let until = until.max(self.now);
        if let Some(Finish { time, class }) = self.next
            && snap_time(time) <= snap_time(until)
        {
            self.now = time.max(self.now);
            return Some(Finish { time: snap_time(time), class });
        }
        self.now = until;
        None
    }

    /// Starts an item in a class that is idle or has just finished one.
    pub fn serve(&mut self, class: u32, size: u32) {
        self.serve_work(class, work(size), false);
    }

    /// Starts an item as [`serve`](Self::serve) does, and counts it as unsent until [`set_sent`](Self::set_sent).
    pub fn serve_unsent(&mut self, class: u32, size: u32) {
        self.serve_work(class, work(size), true);
    }

    /// Makes a busy class idle, and abandons whatever is left of its item.
    pub fn stop(&mut self, class: u32) {
        self.set_membership(class, ItemSet::All, false);
        self.set_membership(class, ItemSet::Unsent, false);
        self.set_busy(class, false);
    }

    /// The rate at which a class is being served, or `None` if it is idle.
    pub fn rate(&self, class: u32) -> Option<Rate> {
        let state = &self.classes[class as usize];
        if !self.is_busy(class) {
            None
        } else if self.groups[state.group as usize].saturated {
            state.claim.cap
        } else {
            let share = U256::new(self.unsaturated_rate()) * u128::from(state.claim.weight.units())
                / u128::from(self.unsaturated_weight);
            Some(Rate::from_ticks(saturating_u128(share)))
        }
    }

    /// The work that is left of a class's item in service, or `None` if the class is idle.
    pub fn work_left(&self, class: u32) -> Option<U256> {
        if !self.is_busy(class) {
            return None;
        }
        let state = &self.classes[class as usize];
        let left_on_clock = state.finish_tag.saturating_sub(self.group_clock(state.group));
        Some(left_on_clock * u128::from(state.claim.weight.units()))
    }

    fn serve_work(&mut self, class: u32, work: U256, unsent: bool) {
        if !self.is_busy(class) {
            self.set_busy(class, true);
            self.classes[class as usize].finish_tag = self.group_clock(self.classes[class as usize].group);
        }
        let state = &mut self.classes[class as usize];
        state.finish_tag += work / u128::from(state.claim.weight.units());
        self.set_membership(class, ItemSet::All, true);
        self.set_membership(class, ItemSet::Unsent, unsent);
    }

    /// The rate that the unsaturated classes share, in ticks.
    fn unsaturated_rate(&self) -> u128 {
        self.capacity.saturating_sub(self.saturated_caps)
    }

    /// V at the present time.
    fn virtual_time(&self) -> U256 {
        if self.unsaturated_weight == 0 || self.now == self.anchor {
            return self.virtual_time_at_anchor;
        }
        let work = U256::new(self.now - self.anchor) * self.unsaturated_rate();
        self.virtual_time_at_anchor + work / u128::from(self.unsaturated_weight)
    }

    /// Moves V's anchor to the present time. It must be called before V's speed changes.
    fn anchor_virtual_time(&mut self) {
        self.virtual_time_at_anchor = self.virtual_time();
        self.anchor = self.now;
        self.next_is_stale = true;
    }

    /// What a group's clock reads at the present time.
    fn group_clock(&self, group: u32) -> U256 {
        let group = &self.groups[group as usize];
        let since_anchor = match group.binding_cap() {
            Some(cap) => (self.now - group.anchor) * cap.ticks() / u128::from(group.claim.weight.units()),
            None => self.virtual_time() - group.anchor,
        };
        group.clock_at_anchor + since_anchor
    }

    /// When the class's item finishes: a real time if the class is saturated, and otherwise a virtual time.
    fn finish_on_side(&self, class: u32) -> U256 {
        let state = &self.classes[class as usize];
        let group = &self.groups[state.group as usize];
        let on_clock = state.finish_tag.saturating_sub(group.clock_at_anchor);
        let after_anchor = match group.binding_cap() {
            Some(cap) => on_clock * u128::from(group.claim.weight.units()) / cap.ticks(),
            None => on_clock,
        };
        group.anchor + after_anchor
    }

    /// The first finish in a set at the present rates, in real time. Ties go to the class declared first.
    fn first_finish(&self, set: ItemSet) -> Option<Finish> {
        let [unsaturated, saturated] = &self.sides;
        let first_class =
            |side: &Side| side.finishes[set as usize].first().map(|key| index_of(key.as_u128()));
        let unsaturated = first_class(unsaturated).map(|class| {
            let in_virtual_time = self.finish_on_side(class).saturating_sub(self.virtual_time_at_anchor);
            let in_real_time =
                in_virtual_time * u128::from(self.unsaturated_weight) / self.unsaturated_rate().max(1);
            Finish { time: saturating_u128(in_real_time + self.anchor), class }
        });
        let saturated = first_class(saturated)
            .map(|class| Finish { time: saturating_u128(self.finish_on_side(class)), class });
        unsaturated.into_iter().chain(saturated).min_by_key(|finish| (snap_time(finish.time), finish.class))
    }

    /// Puts a class's item in a set under its present tag, or takes it out.
    fn set_membership(&mut self, class: u32, set: ItemSet, is_member: bool) {
        let state = &mut self.classes[class as usize];
        let finishes = &mut self.groups[state.group as usize].finishes[set as usize];
        let old_first = finishes.first();
        let key = is_member.then(|| tag_key(state.finish_tag, class));
        finishes.update(&mut state.slots[set as usize], key);
        if set == ItemSet::All {
            self.next_is_stale = true;
        }
        if finishes.first() != old_first {
            let group = state.group;
            self.update_group_finish(group, set);
        }
    }

    /// Tells a group's side of the group's first finish in a set.
    fn update_group_finish(&mut self, index: u32, set: ItemSet) {
        let group = &self.groups[index as usize];
        let key = group.finishes[set as usize].first().map(|first| {
            let class = index_of(first.as_u128());
            let finish = self.finish_on_side(class);
            // Each call has a constant grid, so that the division in `snap` is done at compile time.
            let snapped = if group.saturated { snap(finish, TIME_GRID) } else { snap(finish, TAG_GRID) };
            snapped | u128::from(class)
        });
        let group = &mut self.groups[index as usize];
        let side = &mut self.sides[usize::from(group.saturated)];
        side.finishes[set as usize].update(&mut group.finish_slots[set as usize], key);
    }

    /// Makes an idle class busy or a busy one idle, and moves the level to suit.
    fn set_busy(&mut self, class: u32, busy: bool) {
        self.anchor_virtual_time();
        let ClassState { claim, group: index, .. } = self.classes[class as usize];
        let weight = claim.weight.units();
        let cap = claim.cap.map_or(0, Rate::ticks);
        let group = &self.groups[index as usize];
        if group.slot == NONE {
            // Either side will do that keeps the saturated groups below the others: `find_level` corrects it.
            let saturated =
                self.nearest(true).is_some_and(|highest| group.ratio < self.groups[highest as usize].ratio);
            self.join_side(index, saturated, U256::ZERO);
        }
        self.subtract_from_totals(index);
        let group = &mut self.groups[index as usize];
        if busy {
            group.weight += weight;
            group.caps += cap;
        } else {
            group.weight -= weight;
            group.caps -= cap;
        }
        if group.weight == 0 {
            self.leave_side(index);
        }
        self.add_to_totals(index);
        self.find_level();
    }

    /// Adds a group's busy members to the total of its side.
    fn add_to_totals(&mut self, group: u32) {
        let group = &self.groups[group as usize];
        if group.saturated {
            self.saturated_caps += group.caps;
        } else {
            self.unsaturated_weight += group.weight;
        }
    }

    /// Subtracts a group's busy members from the total of its side.
    fn subtract_from_totals(&mut self, group: u32) {
        let group = &self.groups[group as usize];
        if group.saturated {
            self.saturated_caps -= group.caps;
        } else {
            self.unsaturated_weight -= group.weight;
        }
    }

    /// The busy group that is nearest to the level, on the saturated side or on the other.
    fn nearest(&self, saturated: bool) -> Option<u32> {
        self.sides[usize::from(saturated)].groups.first().map(|key| index_of(key.as_u128()))
    }

    /// Whether `cap < weight × level`. For the group nearest to the level, the answer is the same
    /// whichever side it is counted on.
    fn should_saturate(&self, group: u32) -> bool {
        let claim = self.groups[group as usize].claim;
        claim.saturates(self.unsaturated_rate(), self.unsaturated_weight.into())
    }

    /// Moves groups across the level, nearest first, until each is on the side where it belongs.
    fn find_level(&mut self) {
        for saturated in [true, false] {
            while let Some(group) = self.nearest(saturated)
                && self.should_saturate(group) != saturated
            {
                let clock = self.group_clock(group);
                self.subtract_from_totals(group);
                self.leave_side(group);
                self.join_side(group, !saturated, clock);
                self.add_to_totals(group);
            }
        }
    }

    /// Puts a group on a side, with its clock reading `clock`. V must have been anchored at the present time.
    fn join_side(&mut self, index: u32, saturated: bool, clock: U256) {
        let group = &mut self.groups[index as usize];
        group.saturated = saturated;
        group.clock_at_anchor = clock;
        group.anchor = if saturated { self.now.into() } else { self.virtual_time_at_anchor };
        // The tree gives its least key, and on the saturated side the highest ratio is nearest to the level.
        let distance = if saturated { (UNCAPPED << INDEX_BITS) - group.ratio } else { group.ratio };
        group.slot = self.sides[usize::from(saturated)].groups.insert(distance | u128::from(index));
        self.update_group_finish(index, ItemSet::All);
        self.update_group_finish(index, ItemSet::Unsent);
    }

    fn leave_side(&mut self, index: u32) {
        let group = &mut self.groups[index as usize];
        let side = &mut self.sides[usize::from(group.saturated)];
        side.groups.update(&mut group.slot, None);
        for set in [ItemSet::All, ItemSet::Unsent] {
            side.finishes[set as usize].update(&mut group.finish_slots[set as usize], None);
        }
    }
}
