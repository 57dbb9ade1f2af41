//! The token bucket of a total or of a group's cap. Every grant must pass it, so the limits hold whatever the order.
//!
//! All amounts are the time that they take at the bucket's rate. An *exact* bucket never gives more than it holds.
//! Any other may be overdrawn, since a request can be larger than all that it holds. Its overdraft is a stack, with
//! each entry at most half the size of the one below, and is repaid from the top. A request waits only for the entries
//! that are less than twice its own size, so a large request does not delay small ones.

use super::amounts::ResourceId;
use super::ticks::{self, Ticks, UnitTime};
use crate::Quota;
use crate::plan::Burst;

/// How strong a request's claim on the tokens is. A weaker one must leave room for the stronger.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Claim {
    /// Its tenant has paid for it.
    Paid,
    /// It is granted on credit.
    Credit,
    /// It has just come, and is the next to be paid for.
    Arriving,
    /// It has waited, and is the next to be paid for. It leaves the tokens that retries were promised.
    Next,
    /// It will not wait, and others that have paid still wait. It takes only what would be lost otherwise.
    Last,
}

#[derive(Clone, Copy)]
struct Draw {
    /// The largest request in it.
    size: Ticks,
    owed: Ticks,
}

pub(super) struct Bucket {
    pub resource: ResourceId,
    pub unit: UnitTime,
    pub burst: Burst,
    credit: Ticks,
    /// What is missing from a full bucket.
    draws: Vec<Draw>,
    /// Costs that became known after their grants. They delay nobody else, but nothing is spare until they are repaid.
    arrears: Ticks,
    /// What a refund left over when the bucket was full. The next grant may use it, if that is at the same instant.
    surplus: Ticks,
    /// The cost that shards may grant by themselves.
    pub leased: u64,
    /// The cost of the refused requests that are expected back.
    pub promised: u128,
    /// What waiting requests leave in an exact bucket, for grants on credit.
    pub headroom: Ticks,
    updated: Ticks,
    pub paused_until: Ticks,
}

impl Bucket {
    pub fn full(resource: ResourceId, unit: UnitTime, burst: Burst, credit: Ticks) -> Self {
        Self {
            resource,
            unit,
            burst,
            credit,
            draws: Vec::new(),
            arrears: 0,
            surplus: 0,
            leased: 0,
            promised: 0,
            headroom: 0,
            updated: 0,
            paused_until: 0,
        }
    }

    /// Changes the rate, and keeps the cost that is owed.
    pub fn set_rate(&mut self, unit: UnitTime) {
        let ratio = unit.ratio_to(self.unit);
        self.unit = unit;
        if ratio == 1.0 {
            return;
        }
        for draw in &mut self.draws {
            draw.size = ticks::scale(draw.size, ratio).min(ticks::LONGEST);
            draw.owed = ticks::scale(draw.owed, ratio).min(ticks::LONGEST);
        }
        self.arrears = ticks::scale(self.arrears, ratio);
    }

    pub fn refill(&mut self, now: Ticks) {
        let passed = now - self.updated.max(self.paused_until);
        self.updated = now;
        if passed > 0 {
            self.repay(passed);
            self.surplus = 0;
        }
    }

    /// How long a request must wait, if no other is granted first.
    pub fn wait(&self, cost: u64, claim: Claim) -> Ticks {
        self.wait_behind(0, cost, claim)
    }

    /// How long a request must wait, if `earlier` is the cost of all that are granted first.
    pub fn wait_behind(&self, earlier: u64, cost: u64, claim: Claim) -> Ticks {
        if cost == 0 {
            return 0;
        }
        let size = self.unit.time_for(cost);
        let taken = self.unit.time_for(self.leased.saturating_add(earlier));
        let missing = self.missing() + taken;
        if self.is_exact() {
            let reserved = if matches!(claim, Claim::Next | Claim::Last) { self.reserved() } else { 0 };
            return (missing + size + reserved - self.depth()).clamp(0, missing);
        }
        let step = size.max(self.credit);
        let overdraft = match claim {
            Claim::Paid => 2 * step + size,
            Claim::Credit => 2 * step,
            Claim::Arriving | Claim::Next | Claim::Last => step,
        };
        let in_the_way = self.draws.iter().filter(|draw| claim == Claim::Last || self.delays(draw, size));
        let mut ahead = in_the_way.clone().map(|draw| draw.owed).sum::<Ticks>() + taken;
        // A large request does not wait for the credit that much smaller ones have used.
        if size > self.credit && earlier == 0 && in_the_way.clone().all(|draw| 2 * draw.size <= size) {
            ahead -= self.credit;
        }
        let largest = self.draws.first().map_or(size, |draw| draw.size.max(size));
        let excess = (ahead - overdraft).max(missing - 2 * self.credit - 3 * largest);
        (excess + size - self.depth()).max(0)
    }

    /// Whether it holds this much beyond all that is owed or promised.
    pub fn has_spare(&self, cost: u64) -> bool {
        let wanted = self.unit.time_for(cost.saturating_add(self.leased));
        self.owed().saturating_add(wanted + self.reserved()) <= self.capacity()
    }

    /// How long until the refill has made up for all debts, if nothing more is granted.
    pub fn time_to_cover_debts(&self) -> Ticks {
        let owed = self.owed().saturating_add(self.unit.time_for(self.leased));
        owed.saturating_add(self.reserved() - self.depth()).clamp(0, owed)
    }

    pub fn take(&mut self, cost: u64) {
        let size = self.unit.time_for(cost);
        self.draw(size, size);
    }

    /// Takes the cost of many small requests.
    pub fn take_leased(&mut self, cost: u64) {
        self.draw(0, self.unit.time_for(cost));
    }

    /// An extra cost is taken from the tokens only if nobody waits, since those that wait have paid for them.
    pub fn correct(&mut self, charged: u64, actual: u64, is_contended: bool) {
        let extra = self.unit.time_for(actual) - self.unit.time_for(charged);
        if extra < 0 {
            self.surplus = self.repay(-extra);
            return;
        }
        let may_take = !is_contended && (self.is_exact() || extra <= self.level());
        let taken = if may_take { self.level().clamp(0, extra) } else { 0 };
        self.draw(0, taken);
        self.arrears = self.arrears.saturating_add(extra - taken);
    }

    /// What it gives at once after a long pause, with no debt. Half of the credit is given so, for the leases.
    pub fn capacity(&self) -> Ticks {
        if self.is_exact() { self.depth() } else { self.depth() + self.credit / 2 }
    }

    pub fn level(&self) -> Ticks {
        self.capacity() - self.missing()
    }

    /// What it would hold now, were it refilled.
    pub fn level_at(&self, now: Ticks) -> Ticks {
        self.capacity() - (self.owed() - (now - self.updated)).max(0)
    }

    pub fn quota(&self) -> Quota {
        // One that may be overdrawn grants a request when it is full, however little it holds.
        let least = if self.is_exact() { 0 } else { self.unit.time_for(1) };
        Quota::new(self.unit, self.capacity().max(least), self.missing())
    }

    pub fn is_exact(&self) -> bool {
        matches!(self.burst, Burst::Exactly(_))
    }

    fn depth(&self) -> Ticks {
        let (Burst::Exactly(cost) | Burst::Extra(cost)) = self.burst;
        self.unit.time_for(cost)
    }

    fn missing(&self) -> Ticks {
        self.draws.iter().map(|draw| draw.owed).sum()
    }

    pub fn owed(&self) -> Ticks {
        self.missing().saturating_add(self.arrears)
    }

    /// A bucket that may be overdrawn keeps its overdraft for the stronger claims, and needs to keep no tokens.
    fn reserved(&self) -> Ticks {
        if !self.is_exact() {
            return 0;
        }
        self.headroom + self.unit.time_for(u64::try_from(self.promised).unwrap_or(u64::MAX))
    }

    fn delays(&self, draw: &Draw, size: Ticks) -> bool {
        self.is_exact() || draw.size <= self.credit || draw.size < 2 * size
    }

    fn draw(&mut self, size: Ticks, amount: Ticks) {
        if amount == 0 {
            return;
        }
        let surplus = std::mem::take(&mut self.surplus);
        let mut top = Draw { size, owed: if self.is_exact() { amount } else { (amount - surplus).max(0) } };
        while let Some(&below) = self.draws.last()
            && self.delays(&below, size)
        {
            top = Draw { size: top.size.max(below.size), owed: top.owed + below.owed };
            self.draws.pop();
        }
        self.draws.push(top);
    }

    /// Returns what is left when the bucket is full.
    fn repay(&mut self, mut amount: Ticks) -> Ticks {
        while let Some(top) = self.draws.last_mut() {
            if amount < top.owed {
                top.owed -= amount;
                return 0;
            }
            amount -= top.owed;
            self.draws.pop();
        }
        let repaid = amount.min(self.arrears);
        self.arrears -= repaid;
        amount - repaid
    }
}
