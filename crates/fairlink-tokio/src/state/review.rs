//! Looks at one tenant: grants its requests as far as they can be, and schedules what the next must wait for.

use super::bucket::Claim;
use super::fluid::{JobKind, Share};
use super::groups::ROOT;
use super::seats::Seats;
use super::tenant::Attempts;
use super::ticks::{self, LONGEST, NEVER, SECOND, Ticks};
use super::waiters::{Ask, WaiterId};
use super::{Amounts, GroupId, LARGEST_BALANCE, State, TenantId, Terms};
use crate::Error;

/// After a grant, a tenant keeps a balance of at most so many such requests. It comes from refunds, whose tokens
/// others may have taken, so a large one would let the tenant take tokens that others pay for.
const SAVED_REQUESTS: Ticks = 8;

/// A request's forecast of when it will get credit may be wrong so often. Then it waits until it is paid for.
const CREDIT_ATTEMPTS: u64 = 8;

/// Work is *outsized* if it takes the total more than a second, and puts its tenant more than a minute over its cap.
/// It is served only from what all others leave, until the cap has nearly caught up.
const OUTSIZED_AT_TOTAL: Ticks = SECOND;
const OUTSIZED_AT_CAP: Ticks = 60 * SECOND;

/// Below all that a plan can have.
const OUTSIZED_PRIORITY: u8 = u8::MAX;

/// What a tenant's first request is offered, besides what it has paid for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Offer {
    Nothing,
    /// Credit, with this claim on the tokens.
    Turn(Claim),
    Seat,
}

/// Why a tenant's first request is not granted.
#[derive(Clone, Copy)]
pub(super) enum Obstacle {
    /// Its caps, or a pause, until then.
    Time(Ticks),
    /// Its plan's limit in flight, or a replica's part that is too small. A release or a lease has it reviewed.
    Limit,
    /// The fluid must bring the balance up to `target`. It may have credit from `credit_at`.
    Payment {
        target: Ticks,
        credit_at: Ticks,
    },
    Seat {
        size: Ticks,
    },
}

impl State {
    /// Grants a tenant's requests as far as they can be, and gives it the job and the alarm that fit the rest.
    pub(super) fn review(&mut self, id: TenantId, mut offer: Offer) {
        self.unschedule(id);
        let obstacle = loop {
            let Some(first) = self.tenants[id].queue.first else { break None };
            let ask = self.waiters.all[first].ask.clone();
            // The plan may have changed while it waited.
            if let Err(error) = self.check_cost(id, &ask.amounts) {
                self.tenants[id].account.details().refused += 1;
                self.answer(first, Err(error));
            } else if let Some(obstacle) = self.try_grant(id, &ask, offer) {
                break Some(obstacle);
            } else {
                self.answer(first, Ok(()));
            }
            offer = Offer::Nothing;
            // The next request must see this one's seat as taken. The tenant keeps its place among those that wait.
            self.update_seats(id);
            self.tenants[id].waits_for_seat = false;
        };
        self.schedule(id, obstacle);
    }

    /// Ends a tenant's job and alarm, and brings its balance up to date.
    pub(super) fn unschedule(&mut self, id: TenantId) {
        let tenant = &mut self.tenants[id];
        if let Some(job) = tenant.job.take() {
            let work = job.work();
            let served = self.fluid.remove(job);
            tenant.balance = (tenant.balance + served).min(LARGEST_BALANCE);
            // Only a shortfall that was paid in vain doubles, not one that a change cuts short.
            if tenant.is_overdue && served < work {
                tenant.attempts.least_shortfall /= 2;
            }
        }
        if let Some(time) = tenant.alarm.take() {
            self.alarms.remove(&(time, id));
        }
        self.overdue -= usize::from(std::mem::take(&mut tenant.is_overdue));
    }

    /// What a request must wait for, whatever other tenants do.
    pub(super) fn own_obstacle(&self, id: TenantId, ask: &Ask) -> Option<Obstacle> {
        if !self.has_part_for(id, &ask.amounts) {
            return Some(Obstacle::Limit);
        }
        let tenant = &self.tenants[id];
        let time = tenant.account.caps_open_at(self.now, &Amounts::ZERO, &ask.amounts).max(self.paused_until);
        if time > self.now {
            return Some(Obstacle::Time(time));
        }
        (ask.is_permit && tenant.in_flight >= tenant.account.terms.max_in_flight).then_some(Obstacle::Limit)
    }

    /// Whether this replica's parts of the limits on a tenant's path are large enough for a request.
    pub(super) fn has_part_for(&self, id: TenantId, amounts: &Amounts) -> bool {
        self.replicas.is_none() || self.terms_on_path(id).all(|terms| terms.has_part_for(amounts))
    }

    /// A tenant's terms, and those of the groups above it and of the totals.
    pub(super) fn terms_on_path(&self, id: TenantId) -> impl Iterator<Item = &Terms> {
        let own = &self.tenants[id].account.terms;
        self.groups.path(own.group).map(|group| &*self.groups[group].terms).chain([&**own])
    }

    /// Whether a request finds no seat free, or others ahead of it.
    pub(super) fn must_wait_for_seat(&self, id: TenantId, ask: &Ask) -> bool {
        let group = self.group_of(id);
        ask.is_permit
            && Seats::are_limited(&self.groups, group)
            && (self.seats.has_waiters() || !self.seats.has_vacancy(&self.groups, group))
    }

    /// Whether tokens that nobody waits for cover a cost. It then need not be paid for in the fluid.
    pub(super) fn is_spare(&mut self, id: TenantId, amounts: &Amounts) -> bool {
        !self.fluid.is_contended() && self.groups.has_spare(self.now, self.group_of(id), amounts)
    }

    /// Charges a grant to the buckets, the caps, the seats and the counters.
    pub(super) fn charge(&mut self, id: TenantId, ask: &Ask, caps_open_since: Ticks) {
        self.groups.take(self.now, self.group_of(id), &ask.amounts);
        let tenant = &mut self.tenants[id];
        tenant.account.charge_caps(self.now, caps_open_since, &ask.amounts);
        tenant.account.count_other_costs(&Amounts::ZERO, &ask.amounts);
        tenant.account.count_grant(self.clock_nanos, ask.amounts.main);
        tenant.in_flight += usize::from(ask.is_permit);
        self.permits.held += usize::from(ask.is_permit);
    }

    /// Takes a request out of its queue, and wakes it to hear this.
    pub(super) fn answer(&mut self, id: WaiterId, answer: Result<(), Error>) {
        let clock = ticks::from_nanos(self.clock_nanos);
        let waiter = &mut self.waiters.all[id];
        let tenant = &mut self.tenants[waiter.tenant];
        if answer.is_ok() && clock > waiter.since {
            let waited = &mut tenant.account.details().waited;
            *waited = waited.saturating_add(ticks::to_duration(clock - waiter.since));
        }
        tenant.caps_open_since = None;
        tenant.attempts = Attempts::default();
        waiter.answer = Some(answer.map(|()| clock));
        self.wakeups.wakers.extend(waiter.waker.take());
        self.waiters.leave(&mut tenant.queue, id);
    }

    pub(super) fn update_seats(&mut self, id: TenantId) {
        let tenant = &self.tenants[id];
        let terms = &tenant.account.terms;
        if Seats::are_limited(&self.groups, terms.group) {
            self.seats.update(self.now, &self.groups, id, terms, tenant.in_flight, tenant.waits_for_seat);
        }
    }

    pub(super) fn group_of(&self, id: TenantId) -> GroupId {
        self.tenants[id].account.terms.group
    }

    /// The tenant's balance at this instant.
    pub(super) fn balance(&self, id: TenantId) -> Ticks {
        let tenant = &self.tenants[id];
        tenant.balance + tenant.job.as_ref().map_or(0, |job| self.fluid.served(job))
    }

    pub(super) fn share_of(&self, id: TenantId, is_outsized: bool) -> Share {
        let terms = &self.tenants[id].account.terms;
        if !is_outsized {
            return Share::new(terms.group, terms.priority, terms.weight, terms.floor_per_weight);
        }
        // It skips the groups that have no cap, so that it does not use their shares either.
        let capped = self.groups.path(terms.group).find(|&group| !self.groups[group].buckets.is_empty());
        Share::new(capped.unwrap_or(ROOT), OUTSIZED_PRIORITY, terms.weight, 0.0)
    }

    /// Grants the first request of a tenant that is not scheduled, or says why not.
    fn try_grant(&mut self, id: TenantId, ask: &Ask, offer: Offer) -> Option<Obstacle> {
        if let Some(obstacle) = self.own_obstacle(id, ask) {
            self.tenants[id].caps_open_since = None;
            return Some(obstacle);
        }
        let caps_open_since = *self.tenants[id].caps_open_since.get_or_insert(self.now);
        let size = self.groups.size(&ask.amounts);
        let is_spare = self.tenants[id].balance >= 0 && self.is_spare(id, &ask.amounts);
        if !is_spare && let Some(obstacle) = self.payment_obstacle(id, &ask.amounts, size, offer) {
            return Some(obstacle);
        }
        if offer != Offer::Seat && self.must_wait_for_seat(id, ask) {
            return Some(Obstacle::Seat { size });
        }

        self.charge(id, ask, caps_open_since);
        let tenant = &mut self.tenants[id];
        let balance = if is_spare { 0 } else { tenant.balance - size };
        tenant.balance = balance.min(SAVED_REQUESTS * size);
        self.keep_balance(id);
        None
    }

    fn payment_obstacle(
        &mut self,
        id: TenantId,
        amounts: &Amounts,
        size: Ticks,
        offer: Offer,
    ) -> Option<Obstacle> {
        let group = self.group_of(id);
        let balance = self.tenants[id].balance;
        if balance >= size {
            let (closed, wait) = self.groups.first_closed(self.now, group, amounts, Claim::Paid)?;
            // Others had the tokens on credit. It pays for more, and keeps what it overpays.
            let fraction = if closed == ROOT { 1.0 } else { self.groups.cap_fraction(closed) };
            let tenant = &mut self.tenants[id];
            tenant.is_overdue = true;
            self.overdue += 1;
            // The fluid may be far quicker than the bucket, so the least that it pays doubles each time.
            tenant.attempts.least_shortfall =
                (2 * tenant.attempts.least_shortfall).clamp(size / 1024 + 1, LONGEST);
            let shortfall = ticks::scale(wait, fraction).clamp(tenant.attempts.least_shortfall, LONGEST);
            return Some(Obstacle::Payment { target: balance + shortfall, credit_at: NEVER });
        }

        let credit_at = self.credit_at(id, size);
        let claim = match offer {
            _ if credit_at <= self.now => Some(Claim::Credit),
            _ if balance < 0 => None,
            Offer::Turn(claim) => Some(claim),
            Offer::Seat | Offer::Nothing => self.tenants[id].waits_for_seat.then_some(Claim::Arriving),
        };
        if claim.is_some_and(|claim| self.groups.first_closed(self.now, group, amounts, claim).is_none()) {
            return None;
        }
        let tenant = &mut self.tenants[id];
        tenant.attempts.credit += 1;
        let credit_at = match credit_at {
            _ if tenant.attempts.credit > CREDIT_ATTEMPTS => NEVER,
            // The credit is used up, and some will have been paid off by then.
            time if time <= self.now => self.now + self.usable_credit() / 4 + 1,
            time => time,
        };
        Some(Obstacle::Payment { target: size, credit_at })
    }

    /// From when a request will be paid for within the credit T. One that alone takes longer has no such credit.
    fn credit_at(&mut self, id: TenantId, size: Ticks) -> Ticks {
        let credit = self.usable_credit();
        if size > credit || credit == 0 {
            return NEVER;
        }
        let rates = self.fluid.rates_on_joining(&self.groups, self.share_of(id, false));
        let time = ticks::scale(size - self.tenants[id].balance, 1.0 / rates.present.max(rates.average));
        let wait = time - credit;
        // Rounding must not leave it a few ticks short.
        if wait <= credit / 1024 { self.now } else { self.now.saturating_add(wait) }
    }

    /// The credit T, or half of an exact total's bucket if that is less.
    fn usable_credit(&self) -> Ticks {
        let exact = self.groups[ROOT].buckets.iter().filter(|bucket| bucket.is_exact());
        exact.map(|bucket| bucket.capacity() / 2).fold(self.credit, Ticks::min)
    }

    /// Gives a tenant the job and the alarm that go with its obstacle, or with an empty queue.
    fn schedule(&mut self, id: TenantId, obstacle: Option<Obstacle>) {
        let balance = self.tenants[id].balance;
        let (kind, target, mut alarm) = match obstacle {
            Some(Obstacle::Time(time)) => (JobKind::Background, 0, time),
            Some(Obstacle::Limit) => (JobKind::Background, 0, NEVER),
            Some(Obstacle::Seat { size }) => (JobKind::Background, size, NEVER),
            Some(Obstacle::Payment { credit_at, .. }) if balance < 0 => (JobKind::BlockingDebt, 0, credit_at),
            Some(Obstacle::Payment { target, credit_at }) => (JobKind::Request, target, credit_at),
            None => {
                let (target, alarm) = self.plan_for_empty_queue(id);
                (JobKind::Background, target, alarm)
            }
        };

        let work = target.saturating_sub(self.tenants[id].balance);
        if work > 0 {
            let tenant = &self.tenants[id];
            let amounts = match (tenant.queue.first, &tenant.retry) {
                (Some(first), _) if target > 0 => &self.waiters.all[first].ask.amounts,
                (None, Some(retry)) => &retry.amounts,
                _ => &Amounts::ZERO,
            };
            let outsized_until = self.outsized_until(id, work, amounts);
            alarm = alarm.min(outsized_until.unwrap_or(NEVER));
            if kind != JobKind::Background && self.fluid.is_contended() {
                self.make_headroom(id);
            }
            let share = self.share_of(id, outsized_until.is_some());
            self.tenants[id].job = Some(self.fluid.add(id, share, kind, work));
        }

        let tenant = &mut self.tenants[id];
        tenant.waits_for_seat = matches!(obstacle, Some(Obstacle::Seat { .. }));
        if alarm != NEVER {
            tenant.alarm = Some(alarm);
            self.alarms.insert((alarm, id));
        }
        if tenant.is_idle() {
            self.maybe_idle.push(id);
        }
        self.update_seats(id);
    }

    /// Until when work of this size, which ends with a request of this cost, is outsized.
    fn outsized_until(&self, id: TenantId, work: Ticks, amounts: &Amounts) -> Option<Ticks> {
        let tenant = &self.tenants[id];
        let since = tenant.caps_open_since.unwrap_or(self.now);
        let until = tenant.account.caps_open_at(since, amounts, &Amounts::ZERO) - OUTSIZED_AT_CAP;
        (work > OUTSIZED_AT_TOTAL && until > self.now).then_some(until)
    }

    /// An exact total cannot be overdrawn, so credit needs tokens. When small requests begin to compete, the fluid
    /// stops until the buckets hold T's worth, which it then leaves in them.
    fn make_headroom(&mut self, id: TenantId) {
        let Some(first) = self.tenants[id].queue.first else { return };
        let size = self.groups.size(&self.waiters.all[first].ask.amounts);
        let credit = self.usable_credit();
        if size > credit {
            return;
        }
        self.groups.for_each_bucket(self.now, ROOT, |_, bucket| {
            if bucket.is_exact() && bucket.headroom == 0 {
                bucket.headroom = credit;
                let filled = self.now + bucket.headroom - bucket.level();
                self.fluid.stopped_until = self.fluid.stopped_until.max(filled);
            }
        });
    }
}
