//! The rates that classes are promised whatever the others do.
//!
//! If only weights and caps act on a class, it is promised its part by weight of its parent's rate, up to its cap.
//! Floors and priorities make that harder. A later band gets what the earlier ones leave, but gets it unevenly:
//! nothing during a *pause*, in which they send a burst, and more than the average in between. A cap or a floor
//! cuts off those peaks, unless its bucket is deep enough to make up for the pause.
//!
//! So each class's service is described by a [`Service`], from the link down. `docs/guarantees.md` has the
//! formulas. Rates are in ticks, and a time is a size divided by such a rate.

use alloc::vec::Vec;

use super::bands::Demand;
use crate::units::time::scale;
use crate::{Class, Link, Rate};

/// How many priorities there are.
const PRIORITIES: usize = 8;

/// What a class, or the link, is sure to get while it has work. Any of the rates may be zero.
#[derive(Clone, Copy, Default)]
pub(crate) struct Service {
    /// What it gets in the long run.
    pub guaranteed: u128,
    /// What it gets in the short run too, even during a pause.
    pub reserved: u128,
    /// What it gets between pauses.
    peak: u128,
    /// What it would get in the long run if no cap or floor on its path made up for any pause.
    average: u128,
    /// The longest pause, which may be infinite.
    pause: f64,
    /// What its children may wait for it apart from pauses: L/C, and [some L/g](Siblings::items_per_level) for it and each ancestor.
    latency: f64,
}

impl Service {
    pub(super) fn of_link(link: &Link) -> Self {
        let rate = link.rate.ticks();
        let latency = f64::from(link.max_size) / rate as f64;
        Self { guaranteed: rate, reserved: rate, peak: rate, average: rate, pause: 0.0, latency }
    }
}

/// What the children of one priority have in common.
#[derive(Clone, Copy, Default)]
struct PriorityBand {
    weight: u128,
    /// The most that all floors and higher priorities take in the long run.
    taken_earlier: u128,
    /// The longest pause that they and the parent's own pauses can cause.
    pause: f64,
}

/// One parent's children, at one depth.
pub(super) struct Siblings<'a> {
    pub link: &'a Link,
    pub parent: Service,
    pub depth: usize,
    /// Each child's settings and its demand.
    pub children: &'a [(&'a Class, Demand)],
}

/// The siblings, with the sums that all of them need.
struct Shares<'a> {
    siblings: Siblings<'a>,
    floor_weight: u128,
    /// The priority of the first band, unless that is the band of floors.
    first_priority: Option<usize>,
    bands: [PriorityBand; PRIORITIES],
}

fn priority(demand: &Demand) -> usize {
    demand.priority.get().into()
}

impl Siblings<'_> {
    /// Each child's service.
    pub fn services(self) -> Vec<Service> {
        let children = self.children;
        let shares = Shares::new(self);
        children.iter().map(|(class, demand)| shares.service(class, demand)).collect()
    }

    /// The size of so many largest items.
    fn items(&self, count: usize) -> f64 {
        count as f64 * f64::from(self.link.max_size)
    }

    /// How many of its own largest items each ancestor adds to a class's lateness.
    fn items_per_level(&self) -> usize {
        self.link.discipline.lead() as usize + 2
    }

    /// How long a cap or a floor of this rate may be kept waiting after its release, and lose no credit.
    fn tolerated_wait(&self, rate: u128, burst: Option<u64>) -> f64 {
        let item_time = self.items(1) / self.link.rate.ticks() as f64;
        match burst {
            Some(burst) => (burst as f64 + self.items(self.depth)) / rate as f64 + item_time,
            None => self.items(self.items_per_level() * self.depth - 2) / rate as f64 + 2.0 * item_time,
        }
    }

    /// How long a child that has this rate to itself may wait after a release, apart from pauses.
    fn wait(&self, rate: u128) -> f64 {
        self.items(1) / rate.max(1) as f64 + self.parent.latency
    }

    /// The most by which a cap or a floor can exceed its rate, if it is never kept waiting for longer than `wait`.
    fn excess(&self, rate: u128, wait: f64) -> f64 {
        self.items(self.depth + 2) + rate as f64 * wait
    }
}

impl<'a> Shares<'a> {
    fn new(siblings: Siblings<'a>) -> Self {
        let demands = || siblings.children.iter().map(|(_, demand)| demand);
        let floor_weight = demands().map(Demand::floor_weight).sum();
        let first_priority = if floor_weight > 0 { None } else { demands().map(priority).min() };
        let mut bands = [PriorityBand::default(); PRIORITIES];
        for demand in demands() {
            bands[priority(demand)].weight += u128::from(demand.weight.units());
        }
        let mut shares = Self { siblings, floor_weight, first_priority, bands };
        shares.add_up_earlier_bands();
        shares
    }

    /// Works out, band by band, what those before it can take: in the long run, and at once.
    fn add_up_earlier_bands(&mut self) {
        let Siblings { parent, children, .. } = self.siblings;
        let mut taken: u128 = 0;
        // The most that the parent can fall behind its rate in a pause, and that the bands so far can exceed theirs.
        let mut burst = parent.guaranteed.max(1) as f64 * parent.pause;
        for floor in children.iter().map(|(_, demand)| demand.floor_rate()).filter(|&floor| floor > 0) {
            taken += floor;
            burst += self.siblings.excess(floor, self.siblings.wait(floor) + parent.pause);
        }
        for index in 0..PRIORITIES {
            if self.bands[index].weight == 0 {
                continue;
            }
            self.bands[index].taken_earlier = taken;
            self.bands[index].pause = burst / parent.guaranteed.saturating_sub(taken).max(1) as f64;
            for (class, demand) in children.iter().filter(|(_, demand)| priority(demand) == index) {
                let beyond_floor = demand.limit.map_or(u128::MAX, |limit| limit - demand.floor_rate());
                taken = taken.saturating_add(beyond_floor);
                if beyond_floor > 0 {
                    burst += self.burst_of(class, demand);
                }
            }
        }
    }

    /// The most by which a child can exceed the rate that it can use. It is infinite where the number of busy
    /// leaves decides that, or the caps of descendants.
    fn burst_of(&self, class: &Class, demand: &Demand) -> f64 {
        let Some(cap) = class.cap.map(Rate::ticks).filter(|&cap| Some(cap) == demand.limit) else {
            return f64::INFINITY;
        };
        let guaranteed = self.siblings.parent.guaranteed;
        let available = self.floor(demand, guaranteed) + self.share_of_rest(demand, guaranteed);
        match class.burst {
            Some(burst) => burst as f64 + self.siblings.excess(cap, self.siblings.parent.latency),
            None if available < cap => f64::INFINITY,
            None => {
                self.siblings.excess(cap, self.siblings.wait(available) + self.bands[priority(demand)].pause)
            }
        }
    }

    /// A child's floor, shrunk in proportion if `parent_rate` cannot cover all floors.
    fn floor(&self, demand: &Demand, parent_rate: u128) -> u128 {
        scale(parent_rate, demand.floor_weight(), self.floor_weight.max(1)).min(demand.floor_rate())
    }

    /// A child's part by weight of a rate that its band gets.
    fn share(&self, demand: &Demand, band_rate: u128) -> u128 {
        scale(band_rate, demand.weight.units().into(), self.bands[priority(demand)].weight)
    }

    /// A child's part by weight of what all floors and higher priorities must leave of `parent_rate`.
    fn share_of_rest(&self, demand: &Demand, parent_rate: u128) -> u128 {
        self.share(demand, parent_rate.saturating_sub(self.bands[priority(demand)].taken_earlier))
    }

    fn service(&self, class: &Class, demand: &Demand) -> Service {
        let parent = self.siblings.parent;
        let floor = self.floor_service(demand);
        let share = self.share_service(class, demand, floor);
        let mut service = Service {
            guaranteed: floor.guaranteed + share.guaranteed,
            reserved: floor.reserved + share.reserved,
            peak: floor.peak + share.peak,
            average: floor.average + share.average,
            pause: if share.guaranteed > 0 { share.pause } else { floor.pause },
            latency: 0.0,
        };
        // A token bucket that is too shallow overflows even with no pause.
        if let Some(cap) = class.cap.map(Rate::ticks)
            && class.burst.is_some()
        {
            let available = floor.guaranteed + self.share_of_rest(demand, parent.guaranteed);
            let part = self.siblings.tolerated_wait(cap, class.burst) / self.siblings.wait(available);
            if part < 1.0 {
                let most = (cap as f64 * part) as u128;
                service.guaranteed = service.guaranteed.min(most);
                service.average = service.average.min(most);
                service.reserved = service.reserved.min(most);
            }
        }
        service.latency = parent.latency
            + self.siblings.items(self.siblings.items_per_level()) / service.guaranteed.max(1) as f64;
        service
    }

    /// What a child gets in the band of floors. Its floor cuts off the parent's peaks, as a cap would.
    fn floor_service(&self, demand: &Demand) -> Service {
        let parent = self.siblings.parent;
        if demand.floor.is_none() {
            return Service { pause: parent.pause, ..Service::default() };
        }
        let reserved = self.floor(demand, parent.reserved);
        let peak = self.floor(demand, parent.peak);
        let average = reserved + part_between_pauses(peak - reserved, parent);
        let ideal = self.floor(demand, parent.guaranteed);
        let spare_wait = self.spare_wait(demand.floor_rate(), None, ideal, ideal);
        let guaranteed = make_up(average, ideal, spare_wait, parent.pause);
        Service {
            guaranteed,
            reserved,
            peak,
            average: average.min(guaranteed),
            pause: parent.pause,
            latency: 0.0,
        }
    }

    /// What a child gets by weight, on top of what it gets for its `floor`.
    fn share_service(&self, class: &Class, demand: &Demand, floor: Service) -> Service {
        let parent = self.siblings.parent;
        let is_first = self.first_priority == Some(priority(demand));
        let uncapped = Service {
            guaranteed: self.share_of_rest(demand, parent.guaranteed),
            reserved: if is_first { self.share(demand, parent.reserved) } else { 0 },
            // What it is sent for its own floor is no pause.
            peak: self.share(demand, parent.peak - floor.peak),
            average: self.share_of_rest(demand, parent.average),
            pause: self.bands[priority(demand)].pause,
            latency: 0.0,
        };
        let Some(cap) = class.cap.map(Rate::ticks) else { return uncapped };

        let peak = uncapped.peak.min(cap - floor.peak);
        let reserved = uncapped.reserved.min(peak);
        let average = reserved + part_between_pauses(peak - reserved, uncapped);
        let ideal = uncapped.guaranteed.min(cap - floor.guaranteed);
        let available = floor.guaranteed + uncapped.guaranteed;
        let spare_wait = self.spare_wait(cap, class.burst, floor.guaranteed + ideal, available);
        let guaranteed = make_up(average, ideal, spare_wait, uncapped.pause);
        Service { guaranteed, reserved, peak, average: average.min(guaranteed), ..uncapped }
    }

    /// How much of a pause a cap or a floor of this `rate` makes up for, if it is to deliver `wanted` out of
    /// `available`. The credit in its bucket lasts longer at a rate below its own.
    fn spare_wait(&self, rate: u128, burst: Option<u64>, wanted: u128, available: u128) -> f64 {
        let tolerated = self.siblings.tolerated_wait(rate, burst) * rate as f64 / wanted.max(1) as f64;
        tolerated - self.siblings.wait(available)
    }
}

/// The long-run worth of a `rate` that is had only between the pauses of a service.
fn part_between_pauses(rate: u128, service: Service) -> u128 {
    if service.average >= service.peak {
        return rate;
    }
    scale(rate, service.average.saturating_sub(service.reserved), service.peak - service.reserved)
}

/// A rate between `average`, with no pause made up for, and `ideal`, with all.
///
/// Of a pause of length t, `t − spare_wait` is lost. That is the greatest part of it in the longest `pause`.
fn make_up(average: u128, ideal: u128, spare_wait: f64, pause: f64) -> u128 {
    if average >= ideal || spare_wait >= pause {
        return ideal;
    }
    let made_up = if spare_wait > 0.0 { spare_wait / pause } else { 0.0 };
    ideal.min(average + ((ideal - average) as f64 * made_up) as u128)
}
