//! `wf2q-m+` as `docs/guarantees.md` states it, in exact arithmetic and with a scan for every question.
//!
//! It has the units of `docs/proof.md`: sizes are in L and times in L/C, so the link's rate is 1. It records all that
//! the proof speaks of.

use std::collections::VecDeque;

use num_rational::BigRational as Q;
use num_traits::{One, ToPrimitive, Zero};

use crate::exact::whole;
use crate::scenario::{BYTE, LINK, Scenario};

/// A phase has so many steps.
const PHASES: u32 = 1 << 24;

/// One packet's passage through one band.
pub struct Hop {
    pub class: usize,
    pub member: usize,
    pub band: usize,
    pub is_first_band: bool,
    pub weight: Q,
    /// The member's S before the packet, and the size κ that its key assumed.
    pub start_tag: Q,
    pub assumed_size: Q,
    /// V before and after the step, and the members that W counted in it, with W itself.
    pub step_from: Q,
    pub step_to: Q,
    pub counted: Vec<usize>,
    pub counted_weight: Q,
    /// V once the member's unused service has been handed on, if it stopped being ready and had any.
    pub handed_on_to: Option<Q>,
    /// The first free instant from the member's last fresh start on.
    pub fresh_since: Q,
    /// The free instant since which the class has had work without a break.
    pub work_since: Q,
}

impl Hop {
    pub fn key(&self) -> Q {
        &self.start_tag + &self.assumed_size / &self.weight
    }
}

pub struct Packet {
    /// Its index in the scenario's arrivals.
    pub serial: usize,
    pub size: Q,
    pub arrival: Q,
    pub start: Q,
    /// From the link down to its leaf.
    pub hops: Vec<Hop>,
}

/// An account's release time R just after a charge, where that dates from a packet.
pub struct Release {
    pub class: usize,
    pub time: Q,
    /// When that packet started, and Y: what has been charged since, with that packet.
    pub dates_from: Q,
    pub charged: Q,
}

#[derive(Default)]
pub struct Trace {
    pub packets: Vec<Packet>,
    pub releases: Vec<Release>,
}

/// A cap or a floor.
struct Account {
    rate: Q,
    burst: Option<Q>,
    depth: Q,
    tat: Q,
    has_lead: bool,
    phase: Option<Q>,
    /// The start of the packet at which it last lost credit, unless it has lost more since, at a backlog's start.
    dates_from: Option<Q>,
    charged: Q,
}

impl Account {
    /// The TAT, less the time that a burst is worth.
    fn conforming_from(&self) -> Q {
        &self.tat - self.burst.clone().unwrap_or_default() / &self.rate
    }

    fn release(&self) -> Q {
        let lead = if self.has_lead { self.depth.clone() } else { Q::zero() };
        self.conforming_from() - (lead + self.phase.clone().unwrap_or_default()) / &self.rate - Q::one()
    }

    /// Returns whether there was any credit from before `oldest`.
    fn drop_credit(&mut self, oldest: Q) -> bool {
        let had_credit = self.tat < oldest;
        if had_credit {
            self.tat = oldest;
            self.has_lead = true;
            self.phase = None;
            self.dates_from = None;
            self.charged = Q::zero();
        }
        had_credit
    }
}

/// What sets the phases of all caps, or of all floors.
#[derive(Default)]
struct Phases {
    origin: Option<Q>,
    last_to_lose_credit: Option<usize>,
}

/// A class in its own band, or in the band of floors.
struct Member {
    class: usize,
    is_floor: bool,
    band: usize,
    weight: Q,
    account: Option<Account>,
    start_tag: Q,
    ready: bool,
    fresh_since: Q,
}

struct Band {
    parent: Option<usize>,
    /// 0 for floors, and else 1 more than the priority.
    rank: u8,
    virtual_time: Q,
}

pub struct Model<'a> {
    scenario: &'a Scenario,
    /// Each class's own member has the class's index. Those for floors come after.
    members: Vec<Member>,
    bands: Vec<Band>,
    queues: Vec<VecDeque<usize>>,
    work_since: Vec<Option<Q>>,
    /// Those of caps, and those of floors.
    phases: [Phases; 2],
    trace: Trace,
}

/// A rate in bytes a second, as a part of the link's.
pub fn part_of_link(rate: u64) -> Q {
    whole(rate) / whole(LINK)
}

impl<'a> Model<'a> {
    /// Runs a scenario. The rules leave exact ties open, so those go as in the order `actual` of the arrivals.
    pub fn run(scenario: &'a Scenario, actual: &[usize]) -> Trace {
        let arrivals = &scenario.arrivals;
        let mut model = Self::new(scenario);
        let mut next = 0;
        let mut now = Q::zero();
        while model.trace.packets.len() < arrivals.len() {
            while next < arrivals.len() && model.time(arrivals[next].time) <= now {
                let was_empty = model.queues[arrivals[next].class].is_empty();
                model.enqueue(next);
                if was_empty {
                    model.refresh_after_arrival(arrivals[next].class, &now);
                }
                next += 1;
            }
            model.refresh((0..scenario.classes.len()).rev(), &now);
            let preferred = arrivals[actual[model.trace.packets.len()]].class;
            let path = model.choose(preferred);
            now = if path.is_empty() {
                let caps = model.members.iter().filter(|member| !member.is_floor);
                let releases = caps.filter_map(|member| Some(member.account.as_ref()?.release()));
                let next_arrival = arrivals.get(next).map(|arrival| model.time(arrival.time));
                releases.filter(|release| *release > now).chain(next_arrival).min().unwrap()
            } else {
                model.send(&path, now)
            };
        }
        model.trace
    }

    fn new(scenario: &'a Scenario) -> Self {
        let classes = scenario.classes.len();
        let mut model = Self {
            scenario,
            members: Vec::new(),
            bands: Vec::new(),
            queues: vec![VecDeque::new(); classes],
            work_since: vec![None; classes],
            phases: Default::default(),
            trace: Trace::default(),
        };
        for (class, spec) in scenario.classes.iter().enumerate() {
            let weight = whole((spec.weight * 1e6).round() as u64);
            model.add_member(class, 1 + spec.priority, weight, spec.cap, spec.burst);
        }
        for (class, spec) in scenario.classes.iter().enumerate() {
            if let Some(floor) = spec.floor {
                model.add_member(class, 0, whole(floor), Some(floor), None);
            }
        }
        model
    }

    fn add_member(&mut self, class: usize, rank: u8, weight: Q, rate: Option<u64>, burst: Option<u64>) {
        let parent = self.scenario.classes[class].parent;
        let band =
            self.bands.iter().position(|band| band.parent == parent && band.rank == rank).unwrap_or_else(
                || {
                    self.bands.push(Band { parent, rank, virtual_time: Q::zero() });
                    self.bands.len() - 1
                },
            );
        let account = rate.map(|rate| Account {
            rate: part_of_link(rate),
            burst: burst.map(|burst| self.size(burst)),
            depth: whole(self.scenario.path(class).count() as u64),
            tat: Q::zero(),
            has_lead: true,
            phase: None,
            dates_from: None,
            charged: Q::zero(),
        });
        let start_tag = Q::zero();
        let fresh_since = Q::zero();
        self.members.push(Member {
            class,
            is_floor: rank == 0,
            band,
            weight,
            account,
            start_tag,
            ready: false,
            fresh_since,
        });
    }

    fn size(&self, bytes: u64) -> Q {
        whole(bytes) / whole(self.scenario.largest)
    }

    fn time(&self, nanos: u64) -> Q {
        self.size(nanos) / whole(BYTE)
    }

    /// A class's own member, and then that of its floor.
    fn members_of(&self, class: usize) -> Vec<usize> {
        (0..self.members.len()).filter(|&member| self.members[member].class == class).collect()
    }

    fn members_in(&self, band: usize) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.band == band)
    }

    fn is_backlogged(&self, class: usize) -> bool {
        !self.queues[class].is_empty()
            || self.scenario.children(Some(class)).any(|child| self.is_backlogged(child))
    }

    /// κ: a leaf's first packet, and L for an inner class.
    fn assumed_size(&self, class: usize) -> Q {
        self.queues[class]
            .front()
            .map_or(Q::one(), |&serial| self.size(self.scenario.arrivals[serial].size.into()))
    }

    fn enqueue(&mut self, serial: usize) {
        let arrival = self.scenario.arrivals[serial];
        let now = self.time(arrival.time);
        for class in self.scenario.path(arrival.class) {
            if self.is_backlogged(class) {
                continue;
            }
            for member in self.members_of(class) {
                let is_crowded =
                    self.members_in(self.members[member].band).filter(|other| other.ready).count() >= 3;
                if let Some(account) = &mut self.members[member].account
                    && account.drop_credit(now.clone())
                {
                    account.has_lead = !is_crowded || account.burst.is_some();
                }
            }
        }
        self.queues[arrival.class].push_back(serial);
    }

    /// Rules 1, 2 and 5: looks again at whether these classes are ready. Children come before their parents.
    fn refresh(&mut self, classes: impl Iterator<Item = usize>, now: &Q) {
        for class in classes {
            let has_ready_child = self.scenario.children(Some(class)).any(|child| self.members[child].ready);
            let mut ready = has_ready_child || !self.queues[class].is_empty();
            let since = self.work_since[class].take().unwrap_or(now.clone());
            self.work_since[class] = ready.then_some(since);

            for index in self.members_of(class) {
                let member = &mut self.members[index];
                let band = member.band;
                let virtual_time = self.bands[band].virtual_time.clone();
                ready &= member.account.as_ref().is_none_or(|account| *now >= account.release());
                if ready && !member.ready && member.start_tag <= virtual_time {
                    member.start_tag = virtual_time.clone();
                    member.fresh_since = now.clone();
                }
                member.ready = ready;
                if !self.members_in(band).any(|member| member.ready) {
                    let greatest =
                        self.members_in(band).map(|member| member.start_tag.clone()).max().unwrap();
                    self.bands[band].virtual_time = greatest.max(virtual_time);
                }
            }
        }
    }

    /// Looks again at a leaf that has its first packet, and at each ancestor one of whose bands that makes ready. The
    /// others are released only for the next choice, which matters to the count of rule 7.
    fn refresh_after_arrival(&mut self, leaf: usize, now: &Q) {
        for class in self.scenario.path(leaf) {
            let band = self.members[class].band;
            let was_ready = self.members_in(band).any(|member| member.ready);
            self.refresh(std::iter::once(class), now);
            if was_ready || !self.members[class].ready {
                return;
            }
        }
    }

    /// Rule 3: the members from the link down to the leaf that sends. There are none if no class is ready.
    fn choose(&mut self, preferred: usize) -> Vec<usize> {
        let mut path = Vec::new();
        let mut parent = None;
        loop {
            let is_ready = |member: &&Member| member.ready && self.bands[member.band].parent == parent;
            let first =
                self.members.iter().filter(is_ready).min_by_key(|member| self.bands[member.band].rank);
            let Some(&Member { band, .. }) = first else { return path };
            let ready = self.members_in(band).filter(|member| member.ready);
            let least_start = ready.map(|member| member.start_tag.clone()).min().unwrap();
            let virtual_time = least_start.max(self.bands[band].virtual_time.clone());

            let is_eligible = |&index: &usize| {
                let member = &self.members[index];
                member.band == band && member.ready && member.start_tag <= virtual_time
            };
            let order = |&index: &usize| {
                let member = &self.members[index];
                let key = &member.start_tag + self.assumed_size(member.class) / &member.weight;
                (key, self.scenario.path(preferred).all(|class| class != member.class))
            };
            let chosen = (0..self.members.len()).filter(is_eligible).min_by_key(order).unwrap();
            self.bands[band].virtual_time = virtual_time;
            parent = Some(self.members[chosen].class);
            path.push(chosen);
        }
    }

    /// Rule 4: sends the first packet of the leaf at the end of `path`, and returns when it has left.
    fn send(&mut self, path: &[usize], start: Q) -> Q {
        let leaf = self.members[*path.last().unwrap()].class;
        let size = self.assumed_size(leaf);
        let mut hops = Vec::new();
        for &member in path {
            hops.push(self.step(member, &size));
            let class = self.members[member].class;
            self.charge(class, &size, &start);
            if member != class {
                self.charge(member, &size, &start);
            }
        }
        let serial = self.queues[leaf].pop_front().unwrap();
        let end = &start + &size;
        self.refresh(self.scenario.path(leaf), &end);
        for hop in &mut hops {
            self.hand_on(hop);
        }
        let arrival = self.time(self.scenario.arrivals[serial].time);
        self.trace.packets.push(Packet { serial, size, arrival, start, hops });
        end
    }

    /// Moves V and the member's S.
    fn step(&mut self, index: usize, size: &Q) -> Hop {
        let member = &self.members[index];
        let band = &self.bands[member.band];
        let counts = |&other: &usize| {
            let other = &self.members[other];
            other.band == member.band && (other.ready || other.start_tag > band.virtual_time)
        };
        let counted: Vec<usize> = (0..self.members.len()).filter(counts).collect();
        let counted_weight: Q = counted.iter().map(|&other| &self.members[other].weight).sum();
        let hop = Hop {
            class: member.class,
            member: index,
            band: member.band,
            is_first_band: self
                .bands
                .iter()
                .all(|other| other.parent != band.parent || other.rank >= band.rank),
            weight: member.weight.clone(),
            start_tag: member.start_tag.clone(),
            assumed_size: self.assumed_size(member.class),
            step_from: band.virtual_time.clone(),
            step_to: &band.virtual_time + size / &counted_weight,
            counted,
            counted_weight,
            handed_on_to: None,
            fresh_since: member.fresh_since.clone(),
            work_since: self.work_since[member.class].clone().unwrap(),
        };
        self.bands[hop.band].virtual_time = hop.step_to.clone();
        self.members[index].start_tag += size / &hop.weight;
        hop
    }

    /// Rule 8.
    fn hand_on(&mut self, hop: &mut Hop) {
        let has_left_others =
            !self.members[hop.member].ready && self.members_in(hop.band).any(|other| other.ready);
        if has_left_others && hop.key() < hop.step_to {
            let unused = ((&hop.step_to - hop.key()) * &hop.weight).min(Q::one());
            let virtual_time = &hop.step_to + unused / (&hop.counted_weight - &hop.weight);
            self.bands[hop.band].virtual_time = virtual_time.clone();
            hop.handed_on_to = Some(virtual_time);
        }
    }

    /// Charges a member's cap or floor, if it has one, and sets its phase by rule 6.
    fn charge(&mut self, index: usize, size: &Q, start: &Q) {
        let busy_leaves = whole(self.queues.iter().filter(|queue| !queue.is_empty()).count() as u64);
        let Member { class, is_floor, account: Some(ref mut account), .. } = self.members[index] else {
            return;
        };
        let phases = &mut self.phases[usize::from(is_floor)];
        let catch_up = match account.burst {
            Some(_) => Q::zero(),
            None => busy_leaves + whole(2_u8) * (&account.depth - Q::one()) / &account.rate,
        };
        let had_phase = account.phase.is_some();
        if account.drop_credit(start - catch_up) {
            account.dates_from = Some(start.clone());
            if had_phase {
                phases.last_to_lose_credit = Some(class);
            }
        }
        account.tat += size / &account.rate;
        account.charged += size;

        let origin = phases.origin.get_or_insert_with(|| start.clone());
        if account.phase.is_none() && account.release() > *start {
            let position = ((account.conforming_from() - &*origin) * &account.rate).fract() * whole(PHASES);
            let on_grid =
                ((class as u32).wrapping_mul(0x9E37_79B9) >> 8) + position.floor().to_u32().unwrap();
            let phase = if phases.last_to_lose_credit == Some(class) { PHASES - 1 } else { on_grid % PHASES };
            account.phase = Some(whole(phase) / whole(PHASES));
        }
        if let Some(dates_from) = account.dates_from.clone() {
            let charged = account.charged.clone();
            self.trace.releases.push(Release { class, time: account.release(), dates_from, charged });
        }
    }
}
