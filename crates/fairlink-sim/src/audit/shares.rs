//! The promises about rates in the long run: a busy leaf gets its guaranteed rate, and should get what `allocate` gives.
//!
//! The first is checked in every window of every backlog. For the second, the run is cut into *epochs*. In each, a leaf
//! that was busy throughout is due its rate with all leaves busy that had any packet in the epoch. Others that are
//! less than busy can only leave it more, so a shortfall is never invented.

use fairlink::{Bounds, Rate};
use fairlink_policy::{CompiledPolicy, Policy};

use super::state::ClassState;

/// An epoch has this many packets for each class, so that working out the rates costs each packet little.
const EPOCH_PACKETS_PER_CLASS: usize = 8;
const LEAST_EPOCH_PACKETS: usize = 256;

/// A leaf is short of its rate if it lacks more than this part of it.
const TOLERATED_SHORTFALL: f64 = 0.005;

/// What one leaf or host has been sent while it was busy.
#[derive(Clone, Copy, Default)]
pub(super) struct Service {
    /// Its guaranteed rate, in bytes a nanosecond.
    guaranteed: f64,
    /// When its present or last backlog began.
    began: u64,
    /// When a packet last left it, or else when the backlog began.
    updated: u64,
    /// How many bytes it is behind its guaranteed rate, counted from the instant that makes that greatest.
    behind: f64,
    pub most_behind: f64,
    sent_bytes: u64,
}

impl Service {
    pub fn new(guaranteed: Option<Rate>) -> Self {
        Self { guaranteed: guaranteed.map_or(0.0, bytes_per_nanosecond), ..Self::default() }
    }

    #[inline]
    pub fn begin_backlog(&mut self, now: u64) {
        self.began = now;
        self.updated = now;
        self.behind = 0.0;
    }

    /// A packet has left its queue. `sent` is its size, or 0 if it was dropped.
    #[inline]
    pub fn left(&mut self, now: u64, sent: u32) {
        let behind = self.behind + now.wrapping_sub(self.updated) as i64 as f64 * self.guaranteed;
        self.most_behind = self.most_behind.max(behind);
        self.behind = (behind - f64::from(sent)).max(0.0);
        self.updated = now;
        self.sent_bytes += u64::from(sent);
    }
}

fn bytes_per_nanosecond(rate: Rate) -> f64 {
    rate.as_per_second() / 1e9
}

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

/// By how many bytes classes may be behind their rates at any one time.
pub(super) struct Allowances {
    /// By class, behind its guaranteed rate. For a class per host it is each host's.
    pub lags: Vec<f64>,
    /// By class, what the caps and floors in and below it may together send beyond their rates.
    bursts: Vec<f64>,
}

/// Works out how many bytes each class may be behind a rate that it gets in the long run.
///
/// A set of siblings can be behind by what their parent is, by three packets for each of them, and by all that their
/// caps and floors let them send at once. Each bears its part of that, and four packets of its own.
pub(super) struct Lags<'a> {
    pub policy: &'a Policy,
    pub compiled: &'a CompiledPolicy,
    pub bounds: &'a Bounds,
    /// L and n.
    pub largest_packet: f64,
    pub busy_leaves: usize,
}

impl Lags<'_> {
    pub fn allowances(&self) -> Allowances {
        let classes = &self.policy.classes;
        let outline = self.policy.outline();
        let mut bursts = vec![0.0; classes.len()];
        for &(index, depth) in outline.iter().rev() {
            let below: f64 = classes[index].children.iter().map(|&child| bursts[child]).sum();
            bursts[index] = below + self.own_bursts(index, depth);
        }

        let mut lags = vec![0.0; classes.len()];
        self.share_out(0.0, &self.policy.top(), &bursts, &mut lags);
        for (index, _) in outline {
            self.share_out(lags[index], &classes[index].children, &bursts, &mut lags);
            if let Some(host) = self.compiled.host_node(index) {
                lags[index] += self.cap_burst(Some(host)) + 7.0 * self.largest_packet;
            }
        }
        Allowances { lags, bursts }
    }

    fn cap_burst(&self, node: Option<usize>) -> f64 {
        node.and_then(|node| self.bounds.burst(node, self.busy_leaves)).unwrap_or(0) as f64
    }

    /// By how much a class's cap, its floor and its hosts' caps can together be exceeded.
    fn own_bursts(&self, index: usize, depth: usize) -> f64 {
        let class = &self.policy.classes[index];
        let hosts = class.per_host.map_or(0.0, |per_host| f64::from(per_host.limit) + 1.0);
        let floor_packets = class.floor.map_or(0.0, |floor| {
            let part = floor.as_per_second() / self.policy.link.rate.as_per_second();
            3.0 * depth as f64 + part * (self.busy_leaves + 1) as f64
        });
        let caps = self.cap_burst(self.compiled.node(index))
            + hosts * self.cap_burst(self.compiled.host_node(index));
        caps + floor_packets * self.largest_packet
    }

    fn share_out(&self, parent_lag: f64, siblings: &[usize], bursts: &[f64], lags: &mut [f64]) {
        let classes = &self.policy.classes;
        let floor = |index: usize| classes[index].floor.map_or(0.0, Rate::as_per_second);
        let priority = |index: usize| usize::from(classes[index].priority.get());
        let mut lag = parent_lag;
        let mut floors = 0.0;
        let mut weights = [0.0; 8];
        for &index in siblings {
            lag += 3.0 * self.largest_packet + bursts[index];
            floors += floor(index);
            weights[priority(index)] += classes[index].weight;
        }
        for &index in siblings {
            let by_floor = if floors > 0.0 { floor(index) / floors } else { 0.0 };
            let part = by_floor + classes[index].weight / weights[priority(index)];
            lags[index] = part.min(1.0) * lag + 4.0 * self.largest_packet;
        }
    }
}
