//! Costs that turn out to be other than what was charged, and seats that are given back.

use super::ticks::{self, Ticks};
use super::{Amounts, Grant, LARGEST_BALANCE, State, TenantId};

/// The weight of the latest permit in the averages of estimates and of real costs.
const GAIN: f64 = 1.0 / 16.0;

#[derive(Default)]
pub(super) struct Permits {
    pub held: usize,
    /// The average estimate and real cost of those that have been released.
    averages: Option<(f64, f64)>,
}

impl Permits {
    /// The part of an estimate that is likely to stay charged. While the first permits are held, all may come back.
    pub fn part_kept(&self) -> f64 {
        match self.averages {
            Some((estimate, actual)) if actual < estimate => actual / estimate,
            None if self.held > 0 => 0.0,
            _ => 1.0,
        }
    }

    /// A wait that permits' refunds will shorten. It counts on only half of their effect, and on none before `hold`.
    pub fn wait_after_refunds(&self, wait: Ticks, hold: Ticks) -> Ticks {
        match self.averages {
            Some(_) => ticks::scale(wait, 2.0 * self.part_kept()).max(hold).min(wait),
            None => wait,
        }
    }

    fn note_release(&mut self, estimate: u64, actual: u64) {
        self.held -= 1;
        let (mean_estimate, mean_actual) = self.averages.get_or_insert((estimate as f64, actual as f64));
        *mean_estimate += (estimate as f64 - *mean_estimate) * GAIN;
        *mean_actual += (actual as f64 - *mean_actual) * GAIN;
    }
}

impl State {
    /// Corrects a charge in the main resource. No more is refunded than the tenant has been charged, so it returns
    /// what `charged` was taken to be.
    pub fn correct(&mut self, id: TenantId, charged: u64, actual: u64) -> u64 {
        let charged = charged.min(actual.saturating_add(self.tenants[id].account.cost));
        self.adjust(id, &Amounts::main_only(charged), &Amounts::main_only(actual));
        self.reschedule(id);
        charged
    }

    /// Corrects a permit's charge, and leaves it its seat.
    pub fn correct_permit(&mut self, grant: Grant, charged: &Amounts, actual: &Amounts) {
        self.adjust(grant.tenant, charged, actual);
        self.reschedule(grant.tenant);
    }

    /// Corrects a permit's charge, and takes its seat back.
    pub fn release(&mut self, grant: Grant, charged: &Amounts, actual: &Amounts) {
        self.tenants[grant.tenant].in_flight -= 1;
        self.permits.note_release(grant.estimate, actual.main);
        self.seats.note_hold(self.now - grant.at);
        self.correct_permit(grant, charged, actual);
    }

    /// The tenant must then be rescheduled.
    pub(super) fn adjust(&mut self, id: TenantId, charged: &Amounts, actual: &Amounts) {
        if charged == actual {
            return;
        }
        self.unschedule(id);
        // What was promised for an earlier refund is promised again for the new balance.
        if self.tenants[id].retry.as_ref().is_some_and(|retry| retry.target == 0) {
            self.forget_retry(id);
        }
        let resources = self.settings.resources.len();
        let extra = Amounts::from_fn(resources, |it| actual.get(it).saturating_sub(charged.get(it)));
        let difference = self.groups.size(actual) - self.groups.size(charged);
        let is_spare = difference > 0 && self.is_spare(id, &extra);

        let is_contended = self.fluid.is_contended();
        self.groups.for_each_bucket(self.now, self.group_of(id), |_, bucket| {
            bucket.correct(charged.get(bucket.resource), actual.get(bucket.resource), is_contended);
        });
        let tenant = &mut self.tenants[id];
        let account = &mut tenant.account;
        account.correct_caps(self.now, charged, actual);
        account.count_other_costs(charged, actual);
        account.last_used = self.clock_nanos;
        account.cost =
            account.cost.saturating_add(extra.main).saturating_sub(charged.main.saturating_sub(actual.main));
        if !is_spare {
            tenant.balance = (tenant.balance - difference).clamp(-LARGEST_BALANCE, LARGEST_BALANCE);
        }
        self.keep_balance(id);
    }
}
