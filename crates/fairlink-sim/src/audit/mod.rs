//! Holds a run to its discipline's promises.
//!
//! The audit sees only the policy, the stated bounds, and which packets reached the scheduler, left
//! and were dropped, and when. It shares no state and no arithmetic with the scheduler.

mod fairness;
mod ledger;
mod meter;
mod readiness;

use fairlink::{Bounds, Discipline, Rate};
use fairlink_policy::{CompiledPolicy, Policy};

use self::fairness::Backlogs;
pub use self::fairness::Fairness;
use self::ledger::{FlowOrder, Hosts, Ledger};
pub(crate) use self::meter::Meter;
use self::readiness::Readiness;
use crate::{Departure, Packet};

/// Times are whole nanoseconds, so a span between two may be off by this much.
const ROUNDING: f64 = 2.0;

/// A worst case and its bound.
#[derive(Clone, Copy, Debug)]
pub struct Check {
    /// The worst that was seen.
    pub worst: f64,
    /// `None` if the discipline promises nothing here.
    pub bound: Option<f64>,
    /// Whether a promise was made and not kept.
    pub broken: bool,
}

impl Check {
    fn new(worst: f64, bound: Option<f64>, rounding: f64) -> Self {
        Self { worst, bound, broken: bound.is_some_and(|bound| worst > bound + rounding) }
    }

    /// The worst as a part of the bound, or 0 if there is none.
    pub fn part(&self) -> f64 {
        self.bound.map_or(0.0, |bound| self.worst / bound.max(1.0))
    }
}

/// What the audit found for one class. In a class per host, the checks are those of the worst host.
#[derive(Clone, Copy, Debug)]
pub struct ClassFindings {
    /// The rate that the discipline guarantees it.
    pub guaranteed: Option<Rate>,
    /// The part of that, or of a host's, that its lateness is measured against, if it has a bound.
    pub reserved: Option<Rate>,
    /// For a class with a cap: the most bytes that it sent over the cap in any window.
    pub excess: Option<Check>,
    /// For a leaf that sent anything: the most nanoseconds that a packet left after its
    /// guaranteed-rate clock. Negative if all were early.
    pub lateness: Option<Check>,
    /// The longest delay that this promise allowed to any of the packets that the leaf sent.
    pub delay_bound: Option<f64>,
    /// The promises about its backlogs.
    pub fairness: Fairness,
    /// Lᵢ: its `max_packet`, or the largest packet seen if that is larger.
    pub largest_packet: u32,
}

impl ClassFindings {
    /// All its checks.
    pub fn checks(&self) -> impl Iterator<Item = Check> {
        let Fairness { backlog_latency, lead, fair_index } = self.fairness;
        [self.excess, self.lateness, backlog_latency, lead, fair_index].into_iter().flatten()
    }
}

/// What the audit found.
#[derive(Debug)]
pub struct Findings {
    /// Whose promises the run was held to.
    pub discipline: Discipline,
    /// By class.
    pub classes: Vec<ClassFindings>,
    /// Nanoseconds for which the link was idle while a packet waited whose class and ancestors had
    /// all sent no more than their caps allow.
    pub idle: Check,
    /// Packets that left before they arrived, out of order in their class or flow queue, on top of another or not
    /// at the link's rate, and packets that were neither sent nor dropped.
    pub impossible: Check,
    /// L: the policy's `max_packet`, or the largest packet seen if that is larger.
    pub largest_packet: u32,
    /// n: the most leaves that had packets at once.
    pub busy_leaves: usize,
}

impl Findings {
    /// How many of the checks show a broken promise.
    pub fn broken(&self) -> usize {
        let of_classes = self.classes.iter().flat_map(ClassFindings::checks);
        of_classes.chain([self.idle, self.impossible]).filter(|check| check.broken).count()
    }
}

/// Takes a run's events in order of time.
pub struct Audit<'a> {
    policy: &'a Policy,
    compiled: &'a CompiledPolicy,
    ledgers: Vec<Ledger>,
    hosts: Hosts,
    flows: FlowOrder,
    readiness: Readiness,
    bounds: Bounds,
    backlogs: Backlogs,
    link: Meter,
    began: u64,
    /// Idle time has been counted up to here.
    counted: u64,
    idle: u64,
    impossible: u64,
    busy_leaves: usize,
    most_busy_leaves: usize,
    pushed_out: bool,
}

impl<'a> Audit<'a> {
    /// An audit against the caps and the link of `policy`, and the promises of `compiled`.
    pub fn new(policy: &'a Policy, compiled: &'a CompiledPolicy) -> Self {
        // Where the discipline guarantees no rate, lateness is shown against the one that the policy asks for.
        let asked_for = (!compiled.discipline.honours_weights())
            .then(|| CompiledPolicy::new(policy, Discipline::default()));
        let rates_from = asked_for.as_ref().unwrap_or(compiled);
        let bounds = rates_from.bounds();
        let rate = |node: Option<usize>| {
            let promised = node.and_then(|node| bounds.reserved_rate(node).or(bounds.guaranteed_rate(node)));
            promised.unwrap_or(policy.link.rate)
        };
        let ledgers = policy.classes.iter().enumerate().map(|(index, class)| {
            let capped_above = policy.path(index).skip(1).find(|&above| policy.classes[above].cap.is_some());
            let node = compiled.node(index).unwrap_or(0);
            let mut own = Ledger::new(class, node, rate(rates_from.node(index)), capped_above);
            own.has_flows = class.flow_queues.is_some() && compiled.discipline.supports_flow_queues();
            own.new_host = compiled.host_node(index).zip(class.per_host).map(|(host, each)| {
                let (clock, cap) = (Meter::new(rate(Some(host))), each.cap.map(Meter::new));
                Box::new(Ledger { clock, cap, parent: Some(index), ..own.clone() })
            });
            own
        });
        let (ledgers, link) = (ledgers.collect(), Meter::new(policy.link.rate));
        let bounds = if asked_for.is_some() { compiled.bounds() } else { bounds };
        Self {
            policy,
            compiled,
            ledgers,
            backlogs: Backlogs::new(compiled, &bounds, link.pace),
            bounds,
            hosts: Hosts::default(),
            flows: FlowOrder::default(),
            readiness: Readiness::default(),
            link,
            began: u64::MAX,
            counted: 0,
            idle: 0,
            impossible: 0,
            busy_leaves: 0,
            most_busy_leaves: 0,
            pushed_out: false,
        }
    }

    /// A packet has reached the scheduler.
    #[inline(always)]
    pub fn arrived(&mut self, now: u64, packet: &Packet) {
        self.count_idle(now);
        let leaf = self.hosts.ledger(&mut self.ledgers, now, packet);
        let ledger = &mut self.ledgers[leaf];
        self.backlogs.arrived(now, ledger.node, packet.size);
        ledger.largest_packet = ledger.largest_packet.max(packet.size);
        ledger.waiting += 1;
        if ledger.has_flows {
            self.flows.arrived(leaf, packet.flow);
            ledger.since = if ledger.waiting == 1 { now } else { ledger.since };
        }
        if ledger.waiting == 1 {
            self.began = self.began.min(now);
            self.busy_leaves += 1;
            self.readiness.mark(leaf);
        }
    }

    /// A packet has reached the scheduler, and was dropped at once.
    #[inline(always)]
    pub(crate) fn refused(&mut self, now: u64, packet: &Packet) {
        let leaf = self.hosts.ledger(&mut self.ledgers, now, packet);
        let largest = &mut self.ledgers[leaf].largest_packet;
        *largest = packet.size.max(*largest);
    }

    /// A packet was dropped, because the total buffer was full if `pushed_out`.
    #[inline(always)]
    pub fn dropped(&mut self, now: u64, packet: &Packet, pushed_out: bool) {
        self.count_idle(now);
        self.pushed_out |= pushed_out;
        let leaf = self.hosts.ledger(&mut self.ledgers, now, packet);
        self.backlogs.dropped(self.ledgers[leaf].node, packet.size);
        if self.ledgers[leaf].has_flows {
            self.flows.left(leaf, packet.flow, None);
        }
        self.leave(leaf);
    }

    /// A packet was sent.
    #[inline]
    pub fn sent(&mut self, departure: &Departure) {
        let Departure { packet, ready, start, end, .. } = *departure;
        self.count_idle(start);
        self.counted = self.counted.max(end);
        self.most_busy_leaves = self.most_busy_leaves.max(self.busy_leaves);
        let leaf = self.hosts.ledger(&mut self.ledgers, start, &packet);
        self.leave(leaf);

        let rounding = self.rounding();
        let ledger = &mut self.ledgers[leaf];
        let took = end.wrapping_sub(start) as i64 as f64;
        let off_rate = (took - f64::from(packet.size) * self.link.pace).abs() > rounding;
        let before = match ledger.has_flows {
            true => self.flows.left(leaf, packet.flow, Some(ready)),
            false => std::mem::replace(&mut ledger.since, ready),
        };
        let out_of_order = !(before..=start).contains(&ready);
        self.impossible += u64::from(off_rate || out_of_order || self.link.ahead(start) > rounding);
        self.link.add(start, packet.size);

        self.backlogs.sent(ledger.node, departure);
        ledger.clock.add(ledger.since, packet.size);
        ledger.lateness = ledger.lateness.max(-ledger.clock.ahead(end));
        ledger.allowed_wait = ledger.allowed_wait.max(ledger.clock.ahead(packet.arrival));

        let mut next = Some(leaf);
        while let Some(class) = next {
            let ledger = &mut self.ledgers[class];
            if let Some(cap) = &mut ledger.cap {
                cap.add(start, packet.size);
                ledger.excess = ledger.excess.max(cap.ahead(start));
            }
            next = ledger.capped_above;
        }
    }

    /// Sets what was seen beside the bounds.
    pub fn finish(mut self) -> Findings {
        let rounding = self.rounding();
        let unaccounted: u64 = self.ledgers.iter().map(|ledger| ledger.waiting).sum();
        self.hosts.close(&mut self.ledgers, |_| true);
        self.ledgers.truncate(self.policy.classes.len());
        let largest = |node| {
            if node < self.compiled.nodes() {
                self.ledgers[self.compiled.class(node)].largest_packet
            } else {
                0
            }
        };
        let bounds = self.bounds.with_sizes(largest);
        let classes = self.ledgers.iter().enumerate().map(|(class, ledger)| {
            let (own, cap) =
                (self.compiled.node(class), ledger.new_host.as_ref().map_or(ledger.cap, |host| host.cap));
            let node = self.compiled.host_node(class).or(own);
            let burst =
                node.and_then(|node| bounds.burst(node, self.most_busy_leaves)).map(|bytes| bytes as f64);
            let lateness = node.and_then(|node| bounds.lateness(node)).map(|time| time.as_nanos() as f64);
            let sent_any = ledger.lateness.is_finite();
            ClassFindings {
                guaranteed: own.and_then(|node| bounds.guaranteed_rate(node)),
                reserved: node.and_then(|node| bounds.reserved_rate(node)),
                excess: cap.map(|cap| Check::new(ledger.excess / cap.pace, burst, rounding / cap.pace)),
                lateness: sent_any.then(|| Check::new(ledger.lateness, lateness, rounding)),
                delay_bound: lateness
                    .filter(|_| sent_any && !ledger.has_flows)
                    .map(|lateness| ledger.allowed_wait + lateness),
                fairness: own
                    .filter(|_| node == own)
                    .map(|node| self.backlogs.findings(node, &bounds, !self.pushed_out, rounding))
                    .unwrap_or_default(),
                largest_packet: ledger.largest_packet,
            }
        });
        let discipline = self.compiled.discipline;
        let may_idle = match discipline {
            Discipline::Wf2qM => self.pushed_out || self.ledgers.iter().any(|ledger| ledger.cap.is_some()),
            // The fluid system cannot take back the service that it gave to a packet that was then lost.
            Discipline::Wf2q => self.pushed_out,
            _ => false,
        };
        Findings {
            discipline,
            classes: classes.collect(),
            idle: Check::new(self.idle as f64, (!may_idle).then_some(0.0), 0.0),
            impossible: Check::new((self.impossible + unaccounted) as f64, Some(0.0), 0.0),
            largest_packet: self
                .ledgers
                .iter()
                .map(|ledger| ledger.largest_packet)
                .fold(self.policy.link.max_packet, u32::max),
            busy_leaves: self.most_busy_leaves,
        }
    }

    #[inline(always)]
    fn leave(&mut self, leaf: usize) {
        let waiting = &mut self.ledgers[leaf].waiting;
        self.impossible += u64::from(*waiting == 0);
        self.busy_leaves -= usize::from(*waiting == 1);
        *waiting = waiting.saturating_sub(1);
        self.readiness.mark(leaf);
    }

    /// Nothing has happened since the link fell idle, or since the last event, until `now`.
    #[inline]
    fn count_idle(&mut self, now: u64) {
        if now > self.counted {
            if self.busy_leaves > 0 {
                self.count_waste(now);
            }
            self.counted = now;
        }
    }

    /// [`ROUNDING`], and what a float loses of a span as long as the run so far.
    #[inline]
    fn rounding(&self) -> f64 {
        ROUNDING + self.counted.saturating_sub(self.began) as i64 as f64 * 1e-15
    }

    fn count_waste(&mut self, now: u64) {
        let capped = self.compiled.discipline.honours_caps();
        let clear_from =
            |class: usize| self.ledgers[class].cap.filter(|_| capped).map_or(0, |cap| cap.idle_from());
        let ready = self.readiness.earliest(&self.ledgers, clear_from);
        let wasted = ready.map_or(0, |ready| now.saturating_sub(ready.max(self.counted)));
        if wasted as f64 > self.rounding() {
            self.idle += wasted;
        }
    }
}
