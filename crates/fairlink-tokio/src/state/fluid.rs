//! The fluid model, in which all busy tenants are served at once, each at its share: generalised processor sharing.
//!
//! A tenant has at most one *job* here: a debt to pay off, or a request to pay for. Nothing is served in pieces, so a
//! job costs the same work whatever its size, and a large one holds up no other.
//!
//! Tenants whose rates stay in proportion to their weights form a *cohort*, with one virtual clock. A job costs
//! O(log n) within its cohort. Moving the time on costs O(1) for each cohort, and for each group that has one.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use super::TenantId;
use super::groups::{GroupId, Groups};
use super::shares::{self, CapMeter, Demand};
use super::terms::WEIGHT_OF_ONE;
use super::ticks::{self, LONGEST, NEVER, Ticks};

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
    pub fn new(group: GroupId, priority: u8, weight: u64, floor: f64) -> Self {
        let floor_per_weight = (floor / weight as f64).to_bits();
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

/// Jobs by their virtual finish times, and then in the order in which they came.
type JobKey = (Ticks, u64, TenantId);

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

#[derive(Default)]
struct Cohort {
    weight: u64,
    /// The weight for which `speed` was found.
    allocated_weight: u64,
    /// The service that a tenant of weight one has had.
    clock: Ticks,
    /// The part of the total that a tenant of weight one gets.
    speed: f64,
    /// `speed`, averaged over about the credit's length. Jobs of a higher priority stop a cohort for moments.
    average_speed: Option<f64>,
    requests: BTreeSet<JobKey>,
    others: BTreeSet<JobKey>,
    blocking_debts: usize,
}

impl Cohort {
    fn first(&self) -> Option<JobKey> {
        self.requests.first().into_iter().chain(self.others.first()).min().copied()
    }

    fn time_to_finish(&self) -> Ticks {
        let Some((finish, ..)) = self.first() else { return NEVER };
        // Rounded up, so that serving for this long does finish the job.
        let left = (finish - self.clock) as f64 * (1.0 + 4.0 * f64::EPSILON);
        if left <= 0.0 { 0 } else { (left / self.speed).ceil() as Ticks }
    }

    fn serve(&mut self, time: Ticks) {
        self.clock = self.clock.saturating_add((time as f64 * self.speed).ceil() as Ticks);
    }

    fn usual_speed(&self) -> f64 {
        self.average_speed.unwrap_or(self.speed)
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
    /// A weight may have changed since the speeds were found.
    is_changed: bool,
    meters: BTreeMap<GroupId, CapMeter>,
    /// A group's cap has begun to bind since the speeds were found.
    is_newly_capped: bool,
    jobs: usize,
    /// Those that are not in the background.
    waiting_jobs: usize,
    next_order: u64,
    averaging_time: f64,
    now: Ticks,
    /// Nobody is served before this.
    pub stopped_until: Ticks,
}

impl Fluid {
    pub fn new(averaging_time: Ticks) -> Self {
        Self {
            cohorts: BTreeMap::new(),
            is_changed: false,
            meters: BTreeMap::new(),
            is_newly_capped: false,
            jobs: 0,
            waiting_jobs: 0,
            next_order: 0,
            averaging_time: averaging_time as f64,
            now: 0,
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
        let cohort = self.cohorts.entry(share.cohort).or_default();
        let finish = cohort.clock.saturating_add((work as f64 / share.weight()).ceil() as Ticks);
        let key = (finish, self.next_order, tenant);
        match kind {
            JobKind::Request => cohort.requests.insert(key),
            JobKind::BlockingDebt | JobKind::Background => cohort.others.insert(key),
        };
        cohort.weight += share.weight;
        cohort.blocking_debts += usize::from(kind == JobKind::BlockingDebt);
        self.next_order += 1;
        self.jobs += 1;
        self.waiting_jobs += usize::from(kind != JobKind::Background);
        self.is_changed = true;
        Job { share, kind, work, start: cohort.clock, key }
    }

    /// Returns how much of the job was served.
    pub fn remove(&mut self, job: Job) -> Ticks {
        let served = self.served(&job);
        let cohort = self.cohorts.get_mut(&job.share.cohort).expect("a cohort outlasts its jobs");
        match job.kind {
            JobKind::Request => cohort.requests.remove(&job.key),
            JobKind::BlockingDebt | JobKind::Background => cohort.others.remove(&job.key),
        };
        cohort.weight -= job.share.weight;
        cohort.blocking_debts -= usize::from(job.kind == JobKind::BlockingDebt);
        self.jobs -= 1;
        self.waiting_jobs -= usize::from(job.kind != JobKind::Background);
        self.is_changed = true;
        served
    }

    pub fn served(&self, job: &Job) -> Ticks {
        let clock = self.cohorts[&job.share.cohort].clock;
        if clock >= job.key.0 { job.work } else { ticks::scale(clock - job.start, job.share.weight()) }
    }

    /// The rates that a tenant with no job would have if it had one.
    pub fn rates_on_joining(&mut self, groups: &Groups, share: Share) -> Rates {
        self.cohorts.entry(share.cohort).or_default().weight += share.weight;
        self.is_changed = true;
        self.allocate(groups);
        let rates = self.rates_of(share);
        self.cohorts.entry(share.cohort).or_default().weight -= share.weight;
        self.is_changed = true;
        rates
    }

    pub fn rates(&mut self, groups: &Groups, job: &Job) -> Rates {
        self.allocate(groups);
        self.rates_of(job.share)
    }

    /// The meters of a busy group and of those above it.
    pub fn caps_on_path(&self, groups: &Groups, group: GroupId) -> Vec<CapMeter> {
        groups.path(group).filter_map(|group| self.meters.get(&group).copied()).collect()
    }

    fn rates_of(&self, share: Share) -> Rates {
        let cohort = &self.cohorts[&share.cohort];
        Rates { present: cohort.speed * share.weight(), average: cohort.usual_speed() * share.weight() }
    }

    /// To be called when the groups or the total have changed, while there is no job.
    pub fn forget_speeds(&mut self) {
        self.cohorts.clear();
        self.meters.clear();
    }

    /// Finds the speeds, if the busy tenants have changed. It must be called before the time moves on.
    pub fn allocate(&mut self, groups: &Groups) {
        let is_changed = take(&mut self.is_changed)
            && self.cohorts.values().any(|cohort| cohort.weight != cohort.allocated_weight);
        if !take(&mut self.is_newly_capped) && !is_changed {
            return;
        }
        self.cohorts.retain(|_, cohort| cohort.weight > 0);
        let demands = self.cohorts.iter().map(|(key, cohort)| Demand {
            group: key.group,
            priority: key.priority,
            weight: cohort.weight,
            floor: f64::from_bits(key.floor_per_weight) * cohort.weight as f64 / groups.total,
        });
        let rates = shares::allocate(self.now, groups, &mut self.meters, demands);
        for (cohort, rate) in self.cohorts.values_mut().zip(rates) {
            cohort.allocated_weight = cohort.weight;
            cohort.speed = rate / (cohort.weight as f64 / WEIGHT_OF_ONE);
        }
    }

    /// Serves all at their present speeds. Service beyond the end of a job is lost.
    pub fn serve_until(&mut self, now: Ticks) {
        let time = now - self.now.max(self.stopped_until);
        self.now = now;
        if time <= 0 {
            return;
        }
        for meter in self.meters.values_mut() {
            self.is_newly_capped |= meter.serve(time);
        }
        for cohort in self.cohorts.values_mut() {
            cohort.serve(time);
            let gain = time as f64 / (time as f64 + self.averaging_time);
            let average = cohort.usual_speed();
            cohort.average_speed = Some(average + (cohort.speed - average) * gain);
        }
    }

    /// When a job is next finished, or a group's cap begins to bind.
    pub fn next_event(&self) -> Ticks {
        let finishes = self.cohorts.values().map(Cohort::time_to_finish);
        let soonest = finishes.chain(self.meters.values().map(CapMeter::time_left)).min().unwrap_or(NEVER);
        self.now.max(self.stopped_until).saturating_add(soonest)
    }

    /// Adds the tenants whose jobs have been served in full.
    pub fn list_finished(&self, finished: &mut Vec<TenantId>) {
        for cohort in self.cohorts.values() {
            for jobs in [&cohort.requests, &cohort.others] {
                let done = jobs.iter().take_while(|(finish, ..)| *finish <= cohort.clock);
                finished.extend(done.map(|&(.., tenant)| tenant));
            }
        }
    }

    /// The tenant of each cohort's first request, in the order in which those will be paid for.
    pub fn first_requests(&self) -> Vec<TenantId> {
        let first = |cohort: &Cohort| {
            let &(finish, order, tenant) = cohort.requests.first()?;
            let speed = if cohort.speed > 0.0 { cohort.speed } else { cohort.usual_speed() };
            Some((ticks::scale(finish - cohort.clock, 1.0 / speed), order, tenant))
        };
        let mut firsts: Vec<JobKey> = self.cohorts.values().filter_map(first).collect();
        firsts.sort_unstable();
        firsts.into_iter().map(|(.., tenant)| tenant).collect()
    }

    /// Each cohort's group, in order, and whether a request in the cohort waits for its tenant's debt.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, bool)> {
        self.cohorts.iter().map(|(key, cohort)| (key.group, cohort.blocking_debts > 0))
    }

    /// Serves the tenants of some groups, in no time, until a job is finished. Returns whether one was.
    pub fn skip_to_next_finish(&mut self, mut is_included: impl FnMut(GroupId) -> bool) -> bool {
        let included = self.cohorts.iter_mut().filter(|(key, _)| is_included(key.group));
        let included: Vec<_> = included.map(|(_, cohort)| cohort).collect();
        let time = included.iter().map(|cohort| cohort.time_to_finish()).min().unwrap_or(NEVER);
        if time == NEVER {
            return false;
        }
        included.into_iter().for_each(|cohort| cohort.serve(time));
        true
    }
}
