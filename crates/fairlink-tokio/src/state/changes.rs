//! Changes while the limiter runs. Each keeps all queues, and forgives no debt.

use std::sync::Arc;
use std::time::Duration;

use fairlink::Rate;

use super::groups::ROOT;
use super::review::Offer;
use super::seats::Seats;
use super::ticks::{self, Ticks};
use super::{GroupId, LARGEST_BALANCE, State, TenantId, Terms};
use crate::Error;
use crate::replica::data::Limits;

impl State {
    /// Gives an active tenant other terms.
    pub fn set_terms(&mut self, id: TenantId, terms: Arc<Terms>) {
        self.detach(id);
        self.tenants[id].account.set_terms(self.clock_nanos, terms);
        self.attach(id);
        self.dispatch(None);
    }

    /// Makes changes to the groups, the total and any number of tenants as one, with no grant between them.
    pub fn change(&mut self, change: impl FnOnce(&mut Change<'_>)) {
        let all = self.active_tenants();
        all.iter().for_each(|&id| self.detach(id));
        self.fluid.forget_speeds();
        change(&mut Change(self));
        all.iter().for_each(|&id| self.attach(id));
        self.dispatch(None);
    }

    /// Makes a group. Nobody is in it yet, so no tenant is concerned.
    pub fn add_group(&mut self, name: &str, terms: Arc<Terms>) {
        Change(self).set_group(name, terms);
    }

    /// Grants nothing for so long, or for as long as an earlier pause lasts.
    pub fn pause(&mut self, time: Duration) {
        self.pause_until(self.paused_until.max(self.now + ticks::from_duration(time)));
    }

    pub fn resume(&mut self) {
        self.pause_until(self.now);
    }

    pub fn close(&mut self) {
        self.is_closed = true;
        for id in self.active_tenants() {
            while let Some(first) = self.tenants[id].queue.first {
                self.answer(first, Err(Error::Closed));
            }
            self.review(id, Offer::Nothing);
        }
        self.dispatch(None);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// The totals do not refill in a pause, since the upstream that asked for it has no tokens to give.
    fn pause_until(&mut self, time: Ticks) {
        self.change(|Change(state)| {
            state.groups.for_each_bucket(state.now, ROOT, |_, bucket| bucket.paused_until = time);
            state.fluid.stopped_until = time;
            state.paused_until = time;
        });
    }

    fn active_tenants(&self) -> Vec<TenantId> {
        self.tenants.iter().map(|(id, _)| id).collect()
    }

    /// Takes a tenant out of all that depends on its terms or on its groups'.
    fn detach(&mut self, id: TenantId) {
        self.unschedule(id);
        self.promise_tokens(id, false);
        let terms = &self.tenants[id].account.terms;
        if Seats::are_limited(&self.groups, terms.group) {
            self.seats.update(self.now, &self.groups, id, terms, 0, false);
        }
    }

    /// An alarm has the tenant reviewed only once all others are back, so that it sees their seats as taken.
    fn attach(&mut self, id: TenantId) {
        self.promise_tokens(id, true);
        self.update_seats(id);
        self.tenants[id].alarm = Some(self.now);
        self.alarms.insert((self.now, id));
    }
}

/// The state while no tenant is scheduled.
pub(crate) struct Change<'a>(&'a mut State);

impl Change<'_> {
    pub fn state(&self) -> &State {
        self.0
    }

    pub fn set_total(&mut self, total: Rate) {
        let totals = Arc::new(self.0.terms(Arc::new(Limits::of_totals(total, &self.0.settings)), ROOT));
        self.replace_group_terms(ROOT, totals.replacing(&self.0.groups[ROOT].terms));
    }

    /// The terms of all groups and tenants must then be replaced.
    pub fn set_replicas(&mut self, replicas: Option<usize>) {
        self.0.replicas = replicas;
    }

    /// Gives a group, or the root, these very terms.
    pub fn replace_group_terms(&mut self, group: GroupId, terms: Arc<Terms>) {
        let old_total = self.0.groups.total;
        self.0.groups.set_terms(self.0.now, group, terms);
        let ratio = old_total / self.0.groups.total;
        if ratio == 1.0 {
            return;
        }
        let rescale = |balance: Ticks| ticks::scale(balance, ratio).clamp(-LARGEST_BALANCE, LARGEST_BALANCE);
        for (_, tenant) in &mut self.0.tenants {
            tenant.balance = rescale(tenant.balance);
            if let Some(retry) = &mut tenant.retry {
                retry.target = rescale(retry.target);
            }
        }
    }

    pub fn set_group(&mut self, name: &str, terms: Arc<Terms>) {
        self.0.groups.set(self.0.now, name, terms);
    }

    pub fn remove_group(&mut self, name: &str) {
        self.0.groups.remove(name);
    }

    /// Gives a tenant these very terms.
    pub fn replace_terms(&mut self, id: TenantId, terms: Arc<Terms>) {
        self.0.tenants[id].account.replace_terms(self.0.clock_nanos, terms);
    }

    pub fn set_terms(&mut self, id: TenantId, terms: Arc<Terms>) {
        self.0.tenants[id].account.set_terms(self.0.clock_nanos, terms);
    }
}
