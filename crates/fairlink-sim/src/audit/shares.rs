//! Whether a busy leaf gets, in the long run, what `allocate` gives it.
//!
//! The run is cut into *epochs*. In each, a leaf that was busy throughout is due its rate with all leaves busy that had
//! any packet in the epoch. Others that are less than busy can only leave it more, so a shortfall is never invented.

use fairlink_policy::{CompiledPolicy, Policy};

use super::allowances::Allowances;
use super::service::bytes_per_nanosecond;
use super::state::ClassState;

/// An epoch has this many packets for each class, so that working out the rates costs each packet little.
const EPOCH_PACKETS_PER_CLASS: usize = 8;
const LEAST_EPOCH_PACKETS: usize = 256;

/// A leaf is short of its rate if it lacks more than this part of it.
const TOLERATED_SHORTFALL: f64 = 0.005;

/// What a leaf got, beside what `allocate` gives it, in the epochs in which it was busy throughout.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    /// The length of those epochs, in nanoseconds.
    pub busy: u64,
    /// The bytes that it was due in them.
    pub allocated: f64,
    /// The bytes that it sent in them.
    pub got: u64,
    /// Whether it lacks over half a percent, beyond what it may be behind at the end of each backlog.
    pub is_short: bool,
}

/// One class's part in the epochs.
#[derive(Clone, Copy, Default)]
struct Account {
    share: Share,
    /// How many of its backlogs have had an epoch that counts.
    backlogs: u32,
    /// Whether the last epoch counted.
    is_counting: bool,
    /// What it had sent when the present epoch began.
    sent_before: u64,
    /// Whether it had a packet in the last epoch for which the rates were worked out, and its rate then.
    was_active: bool,
    rate: f64,
    /// Whether it has ever been due less than its cap, and so takes what capped classes leave.
    takes_rest: bool,
}

pub(super) struct Epochs {
    accounts: Vec<Account>,
    /// When the present epoch began, and the one before it.
    began: u64,
    previous_began: u64,
    length: usize,
    packets_left: usize,
}

impl Epochs {
    pub fn new(classes: usize) -> Self {
        let length = LEAST_EPOCH_PACKETS.max(EPOCH_PACKETS_PER_CLASS * classes);
        Self {
            accounts: vec![Account::default(); classes],
            began: 0,
            previous_began: 0,
            length,
            packets_left: 0,
        }
    }

    /// Counts a packet that is about to be sent. Returns whether an epoch must [end](Self::end) first.
    #[inline]
    pub fn count_packet(&mut self) -> bool {
        let is_over = self.packets_left == 0;
        self.packets_left = if is_over { self.length } else { self.packets_left - 1 };
        is_over
    }

    /// Ends an epoch at `now`, and begins the next.
    #[inline(never)]
    pub fn end(&mut self, now: u64, states: &[ClassState], policy: &Policy, compiled: &CompiledPolicy) {
        let mut has_changed = false;
        for (account, state) in self.accounts.iter_mut().zip(states) {
            // The hosts of a class are not followed, so they are taken to be busy.
            let had_packet =
                state.waiting > 0 || (state.service.sent_bytes > 0 && state.service.updated >= self.began);
            let is_active = had_packet || state.host_template.is_some();
            has_changed |= std::mem::replace(&mut account.was_active, is_active) != is_active;
        }
        if has_changed {
            self.allocate(policy, compiled);
        }

        let length = now.saturating_sub(self.began);
        for (account, state) in self.accounts.iter_mut().zip(states) {
            let sent_before = std::mem::replace(&mut account.sent_before, state.service.sent_bytes);
            // The first epoch of a backlog is left out, since classes that start together all send a burst in it.
            let counts = state.waiting > 0 && state.service.began < self.previous_began;
            if counts {
                account.backlogs += u32::from(!account.is_counting);
                account.share.busy += length;
                account.share.allocated += account.rate * length as f64;
                account.share.got += state.service.sent_bytes - sent_before;
            }
            account.is_counting = counts;
        }
        self.previous_began = std::mem::replace(&mut self.began, now);
    }

    /// Works out the rates for the leaves that are active.
    fn allocate(&mut self, policy: &Policy, compiled: &CompiledPolicy) {
        let shares = compiled.allocate(policy, |class| self.accounts[class].was_active);
        for ((account, share), class) in self.accounts.iter_mut().zip(shares).zip(&policy.classes) {
            account.rate = share.map_or(0.0, |share| bytes_per_nanosecond(share.rate));
            account.takes_rest |= share.is_some_and(|share| Some(share.rate) != class.cap);
        }
    }

    /// By class, the share of each leaf that was busy for long enough.
    pub fn shares(&self, policy: &Policy, allowances: &Allowances) -> Vec<Option<Share>> {
        let bursts = self.bursts_borne(policy, &allowances.bursts);
        (0..self.accounts.len())
            .map(|class| self.share(class, allowances.lags[class] + bursts[class]))
            .collect()
    }

    /// By leaf, how much of others' bursts comes out of its share. Under each parent, the leaves that are not at their
    /// caps bear those of all classes, in proportion to their rates.
    fn bursts_borne(&self, policy: &Policy, bursts: &[f64]) -> Vec<f64> {
        let rate = |account: &Account| {
            if account.takes_rest { account.share.allocated / account.share.busy.max(1) as f64 } else { 0.0 }
        };
        let outline = policy.outline();
        let mut rates: Vec<f64> = self.accounts.iter().map(rate).collect();
        for &(class, _) in outline.iter().rev() {
            if let Some(parent) = policy.classes[class].parent {
                rates[parent] += rates[class];
            }
        }

        // How long the leaves below a class can get nothing, because of bursts below it and beside its path.
        let time_for = |bytes: f64, rate: f64| if rate > 0.0 { bytes / rate } else { 0.0 };
        let top = policy.top();
        let sum = |values: &[f64]| top.iter().map(|&class| values[class]).sum();
        let of_link = time_for(sum(bursts), sum(&rates));
        let mut times = vec![0.0; rates.len()];
        for (index, _) in outline {
            let class = &policy.classes[index];
            let below = if class.is_leaf() { 0.0 } else { time_for(bursts[index], rates[index]) };
            times[index] = class.parent.map_or(of_link, |parent| times[parent]) + below;
        }
        times.iter().zip(rates).map(|(time, rate)| time * rate).collect()
    }

    /// A leaf's share, if it was busy for long enough. It may be `lag` bytes behind at any one time.
    fn share(&self, class: usize, lag: f64) -> Option<Share> {
        let Account { share, backlogs, .. } = self.accounts[class];
        let tolerated = TOLERATED_SHORTFALL * share.allocated + f64::from(backlogs) * lag;
        (share.busy > 0)
            .then_some(Share { is_short: share.allocated - share.got as f64 > tolerated, ..share })
    }
}
