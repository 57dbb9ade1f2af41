//! Runs the scheduler in exact time, behind the coarse timer.
//!
//! The scheduler holds no requests. A tenant that has a debt or a queue has one *ticket* in it, for what it wants
//! next. When that is served it pays for whatever the tenant wants by then, and the charge is corrected. So a request
//! that is withdrawn leaves its place to the one behind it, and a tenant whose requests keep timing out is still served.
//!
//! Behind each ticket is a *marker*, which costs nothing. It keeps the tenant's standing until the next decision, by
//! when one that has a single request in flight is back.
//!
//! Every call first replays the decisions that have come due, each at its own time. So debts need no timer.

use fairlink::{ClassId, Dequeue, Time};

use super::Desk;
use super::waiters::Place;

/// The caps' slack is worth so many pieces. A debt is served in at least as many, so that others get turns between them.
const PIECES: u64 = 8;

/// A very large amount has pieces of this part of itself, so that replaying it takes bounded time.
const FINEST: u64 = 256;

pub(super) enum Item {
    Ticket,
    Marker,
}

/// Its size.
#[derive(Clone, Copy)]
pub(super) struct Ticket(u32);

impl Desk {
    /// Moves on to `now`, unless another thread has already gone further.
    #[inline(always)]
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        if self.due <= self.now {
            self.serve();
        }
        self.count_idle_time(self.now);
    }

    /// To be called when what a tenant owes or wants has changed.
    pub(super) fn attend(&mut self, tenant: ClassId) {
        self.renew(self.now, tenant);
        self.serve_now();
    }

    /// To be called after any change to the scheduler.
    pub(super) fn serve_now(&mut self) {
        self.due = self.now;
        self.serve();
    }

    pub(super) fn piece_of(&self, tenant: Option<ClassId>) -> u32 {
        let part = self.settings.slack().div_duration_f64(self.settings.credit) / PIECES as f64;
        ((self.accounts.ceiling(tenant) * part) as u32).max(self.settings.usual_cost).max(1)
    }

    pub(super) fn correct_turn(&mut self, at: Time, tenant: ClassId, charged: u32, actual: u32) {
        self.scheduler
            .correct(at, tenant, charged, actual)
            .expect("a known tenant has a class under wf2q-m+");
    }

    #[inline(never)]
    fn serve(&mut self) {
        // After a stall, requests do not get all the turns that they missed at once.
        let oldest = Time::ZERO + self.now.since(Time::ZERO + self.settings.credit);
        while self.due <= self.now {
            if self.waiters.waiting > 0 {
                self.due = self.due.max(oldest);
            }
            self.count_idle_time(self.due);
            match self.scheduler.dequeue(self.due, drop) {
                Dequeue::Send(sent) if matches!(sent.item, Item::Ticket) => {
                    self.redeem(self.due, sent.class, sent.size)
                }
                Dequeue::Send(_) => {}
                Dequeue::Wait(time) => self.due = time,
                Dequeue::Empty => self.due = Time::MAX,
            }
        }
        let alarm = self.next_alarm();
        self.bell.need_keeper_at(alarm);
    }

    /// To be called before anything is sent at this time.
    #[inline(always)]
    fn count_idle_time(&mut self, at: Time) {
        self.hasty_debt.take_if(|debt| {
            let idle = at.since(self.scheduler.busy_until().max(debt.counted));
            (debt.idle_time, debt.counted) = (debt.idle_time.saturating_sub(idle), debt.counted.max(at));
            debt.idle_time.is_zero()
        });
    }

    /// Spends a ticket that has been served: on the debt, or else on the first request.
    fn redeem(&mut self, at: Time, tenant: ClassId, size: u32) {
        (self.accounts[tenant].ticket, self.tickets) = (None, self.tickets - 1);
        let account = &self.accounts[tenant];
        let spent = match account.line.first.filter(|_| account.owed == 0) {
            None => self.accounts.repay(tenant, size.into()),
            Some(place) => {
                let waiter = &mut self.waiters.all[place];
                let spent = waiter.unpaid.min(size.max(self.piece).into());
                waiter.unpaid -= spent;
                let unpaid = waiter.unpaid;
                if unpaid > 0 && self.large_debtor.is_none() {
                    self.large_debtor = Some(tenant);
                    self.accounts.charge(tenant, unpaid);
                    self.grant(place);
                } else if unpaid == 0 {
                    self.grant(place);
                }
                spent
            }
        } as u32;
        if spent != size {
            self.correct_turn(at, tenant, size, spent);
        }
        self.accounts.note_turn(at, tenant, spent);
        self.renew(at, tenant);
    }

    /// Grants the tenant's requests as far as its credit goes, and sees that its ticket fits what is left.
    fn renew(&mut self, at: Time, tenant: ClassId) {
        if self.accounts[tenant].owed == 0 {
            self.large_debtor.take_if(|debtor| *debtor == tenant);
            self.hasty_debt.take_if(|debt| debt.tenant == tenant);
        }
        while let Some(place) = self.accounts[tenant].line.first
            && self.lend(at, tenant, self.waiters.all[place].unpaid)
        {
            self.grant(place);
        }
        let (held, wanted) = (self.accounts[tenant].ticket, self.next_ticket(tenant));
        if let Some(Ticket(held)) = held {
            // One that is much too large would be placed as a large request is, and need a large correction.
            if wanted.is_some_and(|Ticket(wanted)| held <= self.piece.max(wanted.saturating_mul(2))) {
                return;
            }
            self.scheduler.purge(at, tenant, drop);
        }
        if let Some(Ticket(size)) = wanted {
            self.scheduler.enqueue(at, tenant, size, Item::Ticket, drop);
            self.scheduler.enqueue(at, tenant, 0, Item::Marker, drop);
        }
        self.tickets = self.tickets + usize::from(wanted.is_some()) - usize::from(held.is_some());
        self.accounts[tenant].ticket = wanted;
    }

    fn next_ticket(&self, tenant: ClassId) -> Option<Ticket> {
        let account = &self.accounts[tenant];
        let (amount, piece) = match account.owed {
            0 => (self.waiters.all[account.line.first?].unpaid, self.piece.into()),
            owed => (
                owed,
                (owed / PIECES)
                    .min(self.piece_of(Some(tenant)).into())
                    .max(self.settings.usual_cost.max(1).into()),
            ),
        };
        Some(Ticket(u32::try_from(amount.min(u64::max(piece, amount / FINEST))).unwrap_or(u32::MAX)))
    }

    fn grant(&mut self, place: Place) {
        let waiter = &mut self.waiters.all[place];
        let (tenant, cost, waited) = (waiter.tenant, waiter.cost, self.now.since(waiter.since));
        waiter.granted = true;
        self.bell.wakers.extend(waiter.waker.take());
        let account = &mut self.accounts[tenant];
        account.waited = account.waited.saturating_add(waited);
        self.waiters.leave(&mut account.line, place);
        self.count_grant(tenant, cost);
    }
}
