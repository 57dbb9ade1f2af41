//! The fluid model, in which all busy tenants are served at once, each at its share: generalised processor sharing.
//!
//! A tenant has at most one *job* here: a debt to pay off, or a request to pay for. Nothing is served in pieces, so a
//! job costs the same work whatever its size, and a large one holds up no other.
//!
//! A job costs O(log n) in its [`Cohort`]. Finding the cohorts' speeds, when tenants have come or gone, takes time
//! linear in the cohorts. A few plans in a few groups make few, and their speeds are always exact. Among a *crowd* of
//! cohorts, that work is done only now and then, so that it takes a bounded part of a processor.

use std::collections::{BTreeMap, BTreeSet};

use super::cohort::{Cohort, JobKey};
use super::groups::Groups;
use super::shares::{self, CapMeter, Demand};
use super::terms::WEIGHT_OF_ONE;
use super::ticks::{self, LONGEST, NEVER, SECOND, Ticks};
use super::{GroupId, TenantId};

/// More cohorts than this are a crowd.
pub(super) const FEW_COHORTS: usize = 32;

/// In a crowd, the least time between two passes over all cohorts, for each. A pass takes about a tenth of it.
const TIME_PER_COHORT: Ticks = SECOND / 200_000;

/// In a crowd, one skip stands for so many intervals between passes.
const SKIPPED_INTERVALS: Ticks = 16;

/// What the tenants of a cohort have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CohortKey {
    group: GroupId,
    priority: u8,
    /// The bits of an `f64`: the floor, a second, for each millionth of weight.
    floor_per_weight: u64,
}

/// A tenant's claim on the fluid.
#[derive(Clone, Copy)]
pub(super) struct Share {
    cohort: CohortKey,
    weight: u64,
}

impl Share {
    pub fn new(group: GroupId, priority: u8, weight: u64, floor_per_weight: f64) -> Self {
        let floor_per_weight = floor_per_weight.to_bits();
        Self { cohort: CohortKey { group, priority, floor_per_weight }, weight }
    }

    fn weight(self) -> f64 {
        self.weight as f64 / WEIGHT_OF_ONE
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JobKind {
    /// A request that waits only for tokens. It may be granted before it is paid for.
    Request,
    /// A debt, for whose end a request waits.
    BlockingDebt,
    /// No request waits for it.
    Background,
}

pub(super) struct Job {
    share: Share,
    kind: JobKind,
    work: Ticks,
    start: Ticks,
    key: JobKey,
}

impl Job {
    pub fn work(&self) -> Ticks {
        self.work
    }
}

/// A tenant's part of the total, at this instant and of late.
#[derive(Clone, Copy)]
pub(super) struct Rates {
    pub present: f64,
    pub average: f64,
}

pub(super) struct Fluid {
    cohorts: BTreeMap<CohortKey, Cohort>,
    /// The cohorts by their next finish times.
    finishes: BTreeSet<(Ticks, CohortKey)>,
    first_requests: BTreeSet<JobKey>,
    /// How many cohorts have another weight than their speeds were found for.
    changed: usize,
    meters: BTreeMap<GroupId, CapMeter>,
    /// The fluid's time at which the speeds were found, and at which a group's cap begins to bind.
    allocated_at: Ticks,
    capped_at: Ticks,
    /// The times before which a crowd is not passed over again.
    next_allocation: Ticks,
    next_skip: Ticks,
    jobs: usize,
    /// Those that are not in the background.
    waiting_jobs: usize,
    blocking_debts: usize,
    next_order: u64,
    averaging_time: f64,
    now: Ticks,
    /// The fluid's time: for how long it has served.
    served: Ticks,
    /// Nobody is served before this.
    pub stopped_until: Ticks,
}

impl Fluid {
    pub fn new(averaging_time: Ticks) -> Self {
        Self {
            cohorts: BTreeMap::new(),
            finishes: BTreeSet::new(),
            first_requests: BTreeSet::new(),
            changed: 0,
            meters: BTreeMap::new(),
            allocated_at: 0,
            capped_at: NEVER,
            next_allocation: 0,
            next_skip: 0,
            jobs: 0,
            waiting_jobs: 0,
            blocking_debts: 0,
            next_order: 0,
            averaging_time: averaging_time as f64,
            now: 0,
            served: 0,
            stopped_until: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.jobs == 0
    }

    /// Whether a request waits for the fluid or for tokens.
    pub fn is_contended(&self) -> bool {
        self.waiting_jobs > 0
    }

    /// How many requests wait for the fluid or for tokens, not counting that of this job.
    pub fn waiting_jobs_beside(&self, job: Option<&Job>) -> usize {
        self.waiting_jobs - usize::from(job.is_some_and(|job| job.kind != JobKind::Background))
    }

    pub fn add(&mut self, tenant: TenantId, share: Share, kind: JobKind, work: Ticks) -> Job {
        let work = work.min(4 * LONGEST);
        let now = self.served;
        let order = self.next_order;
        self.next_order += 1;
        self.jobs += 1;
        self.waiting_jobs += usize::from(kind != JobKind::Background);
        self.blocking_debts += usize::from(kind == JobKind::BlockingDebt);
        self.change_cohort(share.cohort, |cohort| {
            let start = cohort.clock(now);
            let key = (start.saturating_add((work as f64 / share.weight()).ceil() as Ticks), order, tenant);
            match kind {
                JobKind::Request => cohort.requests.insert(key),
                JobKind::BlockingDebt | JobKind::Background => cohort.others.insert(key),
            };
            cohort.weight += share.weight;
            cohort.blocking_debts += usize::from(kind == JobKind::BlockingDebt);
            Job { share, kind, work, start, key }
        })
    }

    /// Returns how much of the job was served.
    pub fn remove(&mut self, job: Job) -> Ticks {
        let served = self.served(&job);
        self.jobs -= 1;
        self.waiting_jobs -= usize::from(job.kind != JobKind::Background);
        self.blocking_debts -= usize::from(job.kind == JobKind::BlockingDebt);
        self.change_cohort(job.share.cohort, |cohort| {
            match job.kind {
                JobKind::Request => cohort.requests.remove(&job.key),
                JobKind::BlockingDebt | JobKind::Background => cohort.others.remove(&job.key),
            };
            cohort.weight -= job.share.weight;
            cohort.blocking_debts -= usize::from(job.kind == JobKind::BlockingDebt);
        });
        served
    }

    /// Service beyond the end of a job is lost.
    pub fn served(&self, job: &Job) -> Ticks {
        let clock = self.cohorts[&job.share.cohort].clock(self.served);
        if clock >= job.key.0 { job.work } else { ticks::scale(clock - job.start, job.share.weight()) }
    }

    /// The rates that a tenant with no job would have if it had one.
    pub fn rates_on_joining(&mut self, groups: &Groups, share: Share) -> Rates {
        self.change_cohort(share.cohort, |cohort| cohort.weight += share.weight);
        self.allocate(groups);
        let rates = self.rates_of(share);
        self.change_cohort(share.cohort, |cohort| cohort.weight -= share.weight);
        rates
    }

    pub fn rates(&mut self, groups: &Groups, job: &Job) -> Rates {
        self.allocate(groups);
        self.rates_of(job.share)
    }

    /// The meters of a busy group and of those above it.
    pub fn caps_on_path(&self, groups: &Groups, group: GroupId) -> Vec<CapMeter> {
        let meters = groups.path(group).filter_map(|group| self.meters.get(&group));
        meters.map(|meter| meter.after(self.served - self.allocated_at)).collect()
    }

    /// To be called when the groups or the total have changed, while there is no job.
    pub fn forget_speeds(&mut self) {
        self.cohorts.clear();
        self.meters.clear();
        self.changed = 0;
        self.capped_at = NEVER;
        self.next_allocation = 0;
    }

    /// Finds the speeds, if the busy tenants have changed. It must be called before the time moves on.
    pub fn allocate(&mut self, groups: &Groups) {
        let is_stale = self.changed > 0 || self.capped_at <= self.served;
        if !is_stale || self.now < self.next_allocation {
            return;
        }
        self.cohorts.retain(|_, cohort| cohort.weight > 0);
        for meter in self.meters.values_mut() {
            *meter = meter.after(self.served - self.allocated_at);
        }
        let demands = self.cohorts.iter().map(|(key, cohort)| Demand {
            group: key.group,
            priority: key.priority,
            weight: cohort.weight,
            floor: f64::from_bits(key.floor_per_weight) * cohort.weight as f64 / groups.total,
        });
        let rates = shares::allocate(self.now, groups, &mut self.meters, demands);
        for (cohort, rate) in self.cohorts.values_mut().zip(rates) {
            cohort.update(self.served, self.averaging_time);
            cohort.allocated_weight = cohort.weight;
            cohort.speed = rate / (cohort.weight as f64 / WEIGHT_OF_ONE);
        }
        self.sort_cohorts();
        self.changed = 0;
        self.allocated_at = self.served;
        self.capped_at =
            self.served.saturating_add(self.meters.values().map(CapMeter::time_left).min().unwrap_or(NEVER));
        self.next_allocation = self.now + self.interval();
    }

    pub fn serve_until(&mut self, now: Ticks) {
        self.served += (now - self.now.max(self.stopped_until)).max(0);
        self.now = now;
    }

    /// When a job is next finished, or the speeds are to be found again.
    pub fn next_event(&self) -> Ticks {
        let real_time = |time: Ticks| match time {
            NEVER => NEVER,
            _ => self.now.max(self.stopped_until).saturating_add(time - self.served),
        };
        let stale_at = if self.changed > 0 { self.now } else { real_time(self.capped_at) };
        let finish = real_time(self.finishes.first().map_or(NEVER, |&(time, _)| time));
        finish.min(stale_at.max(self.next_allocation))
    }

    /// Adds the tenants whose jobs have been served in full.
    pub fn list_finished(&self, finished: &mut Vec<TenantId>) {
        for (_, key) in self.finishes.iter().take_while(|&&(time, _)| time <= self.served) {
            finished.extend(self.cohorts[key].finished(self.served));
        }
    }

    /// The tenant of each cohort's first request, in the order in which those will be paid for.
    pub fn first_requests(&self) -> impl Iterator<Item = TenantId> {
        self.first_requests.iter().map(|&(.., tenant)| tenant)
    }

    /// From when [`skip`](Self::skip) may be tried, if a request waits for its tenant's debt.
    pub fn next_skip(&self) -> Option<Ticks> {
        (self.blocking_debts > 0).then_some(self.next_skip)
    }

    /// Each cohort's group, in order, and whether a request in the cohort waits for its tenant's debt.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, bool)> {
        self.cohorts.iter().map(|(key, cohort)| (key.group, cohort.blocking_debts > 0))
    }

    /// Serves the tenants of these groups, which are in order, in no time until a job is finished. Returns whether
    /// one was.
    pub fn skip(&mut self, groups: &[GroupId]) -> bool {
        let interval = self.interval();
        self.next_skip = self.now + interval;
        let included = self.cohorts.iter_mut().filter(|(key, _)| groups.binary_search(&key.group).is_ok());
        let mut included: Vec<_> = included.map(|(_, cohort)| cohort).collect();
        if included.iter().all(|cohort| cohort.next_finish() == NEVER) {
            return false;
        }
        included.iter_mut().for_each(|cohort| cohort.update(self.served, self.averaging_time));
        let finish = included.iter().map(|cohort| cohort.next_finish()).min().unwrap_or(NEVER);
        let time = (finish - self.served).max(SKIPPED_INTERVALS * interval);
        included.into_iter().for_each(|cohort| cohort.skip(time));
        self.sort_cohorts();
        true
    }

    fn interval(&self) -> Ticks {
        if self.cohorts.len() > FEW_COHORTS { self.cohorts.len() as Ticks * TIME_PER_COHORT } else { 0 }
    }

    fn rates_of(&self, share: Share) -> Rates {
        let cohort = &self.cohorts[&share.cohort];
        let average_speed = cohort.average_speed(self.served, self.averaging_time);
        Rates { present: cohort.speed * share.weight(), average: average_speed * share.weight() }
    }

    /// Changes a cohort's jobs or its weight, and keeps its places in the orders.
    fn change_cohort<R>(&mut self, key: CohortKey, change: impl FnOnce(&mut Cohort) -> R) -> R {
        let cohort = self.cohorts.entry(key).or_insert_with(|| Cohort::new(self.served));
        self.finishes.remove(&(cohort.next_finish(), key));
        if let Some(first) = cohort.first_request() {
            self.first_requests.remove(&first);
        }
        self.changed -= usize::from(cohort.weight != cohort.allocated_weight);

        cohort.update(self.served, self.averaging_time);
        let result = change(cohort);

        self.changed += usize::from(cohort.weight != cohort.allocated_weight);
        self.first_requests.extend(cohort.first_request());
        self.finishes.extend(finish_of((&key, cohort)));
        result
    }

    fn sort_cohorts(&mut self) {
        self.finishes = self.cohorts.iter().filter_map(finish_of).collect();
        self.first_requests = self.cohorts.values().filter_map(Cohort::first_request).collect();
    }
}

fn finish_of((&key, cohort): (&CohortKey, &Cohort)) -> Option<(Ticks, CohortKey)> {
    Some((cohort.next_finish(), key)).filter(|&(time, _)| time != NEVER)
}
