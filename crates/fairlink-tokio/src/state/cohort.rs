//! Busy tenants whose rates stay in proportion to their weights, so that one virtual clock serves for all.
//!
//! Times here are the fluid's: they stand still while it does.

use std::collections::BTreeSet;

use super::TenantId;
use super::ticks::{self, NEVER, Ticks};

/// A job's place: its finish time, and then the order in which jobs came.
pub(super) type JobKey = (Ticks, u64, TenantId);

#[derive(Default)]
pub(super) struct Cohort {
    pub weight: u64,
    /// The weight for which `speed` was found.
    pub allocated_weight: u64,
    /// The service that a tenant of weight one had had at `updated`.
    clock: Ticks,
    updated: Ticks,
    /// The part of the total that a tenant of weight one gets.
    pub speed: f64,
    /// `speed`, averaged over about the credit's length. Jobs of a higher priority stop a cohort for moments.
    average_speed: Option<f64>,
    /// By virtual finish time.
    pub requests: BTreeSet<JobKey>,
    pub others: BTreeSet<JobKey>,
    pub blocking_debts: usize,
}

impl Cohort {
    pub fn clock(&self, now: Ticks) -> Ticks {
        self.clock.saturating_add(((now - self.updated) as f64 * self.speed).ceil() as Ticks)
    }

    /// To be called before the speed changes.
    pub fn update(&mut self, now: Ticks, averaging_time: f64) {
        if now > self.updated {
            self.average_speed = Some(self.average_speed(now, averaging_time));
            self.clock = self.clock(now);
            self.updated = now;
        }
    }

    /// One that has no jobs, and begins now.
    pub fn new(now: Ticks) -> Self {
        Self { updated: now, ..Self::default() }
    }

    pub fn average_speed(&self, now: Ticks, averaging_time: f64) -> f64 {
        let Some(average) = self.average_speed else { return self.speed };
        let time = (now - self.updated) as f64;
        average + (self.speed - average) * time / (time + averaging_time).max(1.0)
    }

    /// Serves it for so long at once.
    pub fn skip(&mut self, time: Ticks) {
        self.clock = self.clock(self.updated.saturating_add(time));
    }

    pub fn next_finish(&self) -> Ticks {
        let Some(&(finish, ..)) = self.requests.first().into_iter().chain(self.others.first()).min() else {
            return NEVER;
        };
        // Rounded up, so that the job is finished by then.
        let left = (finish - self.clock) as f64 * (1.0 + 4.0 * f64::EPSILON);
        self.updated.saturating_add(if left <= 0.0 { 0 } else { (left / self.speed).ceil() as Ticks })
    }

    /// Its first request, by the time at which that is likely to be paid for.
    pub fn first_request(&self) -> Option<JobKey> {
        let &(finish, order, tenant) = self.requests.first()?;
        let speed = if self.speed > 0.0 { self.speed } else { self.average_speed.unwrap_or(0.0) };
        Some((
            self.updated.saturating_add(ticks::scale((finish - self.clock).max(0), 1.0 / speed)),
            order,
            tenant,
        ))
    }

    /// The tenants whose jobs have been served in full.
    pub fn finished(&self, now: Ticks) -> impl Iterator<Item = TenantId> {
        let done = ..=(self.clock(now), u64::MAX, TenantId::MAX);
        self.requests.range(done).chain(self.others.range(done)).map(|&(.., tenant)| tenant)
    }
}
