//! Checks a run against its discipline's promises.
//!
//! The audit sees only the policy, the stated bounds, and which packets reached the scheduler, left
//! and were dropped, and when. It shares no state and no arithmetic with the scheduler.
//!
//! Each cap and each guaranteed rate is a [`Meter`] in a class's [`state`], which is given the packets that the
//! class sends. [`fairness`] follows backlogs, and [`readiness`] tells whether an idle link had anything to send.
//! [`push_out`] judges whom a full total buffer drops. [`service`] and [`shares`] measure what busy leaves get in the
//! long run, against their [`allowances`].

mod allowances;
mod fairness;
mod findings;
mod meter;
mod push_out;
mod readiness;
mod service;
mod shares;
mod state;

use fairlink::{Bounds, Discipline};
use fairlink_policy::{CompiledPolicy, Policy};

use self::allowances::Lags;
use self::fairness::Backlogs;
pub use self::fairness::Fairness;
pub use self::findings::{Check, ClassFindings, Findings};
pub(crate) use self::meter::Meter;
use self::push_out::{Occupancy, TotalBuffer};
use self::readiness::Readiness;
use self::service::Service;
use self::shares::Epochs;
pub use self::shares::Share;
use self::state::{ClassState, FlowOrder, Hosts};
use crate::{Departure, Packet};

/// Times are whole nanoseconds, so a span between two may be off by this much.
const ROUNDING: f64 = 2.0;

/// The audit of one run. Give it the run's events in order of time.
pub struct Audit<'a> {
    policy: &'a Policy,
    compiled: &'a CompiledPolicy,
    states: Vec<ClassState>,
    hosts: Hosts,
    flows: FlowOrder,
    readiness: Readiness,
    bounds: Bounds,
    backlogs: Backlogs,
    /// `None` unless the discipline has trees. Under the others, lateness covers all of a guaranteed rate, and
    /// `allocate` is not what they aim at.
    epochs: Option<Epochs>,
    link: Meter,
    total_buffer: Option<TotalBuffer>,
    /// When the first packet arrived.
    began: u64,
    /// Idle time has been counted up to here.
    counted: u64,
    /// The running counts for [`Findings::idle`] and [`Findings::impossible`].
    idle: u64,
    impossible: u64,
    busy_leaves: usize,
    most_busy_leaves: usize,
    /// Whether any packet was pushed out, after which some bounds do not apply.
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
        // The bounds hold for a rate that is lower by its rounding.
        let kept = |node: Option<usize>| node.map_or(1.0, |node| 1.0 - bounds.rounding(node));
        let clock = |node: Option<usize>| {
            let promised = node.and_then(|node| bounds.reserved_rate(node).or(bounds.guaranteed_rate(node)));
            Meter::of_part(promised.unwrap_or(policy.link.rate), kept(node))
        };
        let occupancy = |node: Option<usize>| match node {
            Some(node) if compiled.discipline.honours_weights() => {
                Occupancy::new(bounds.guaranteed_rate(node), policy.link.rate)
            }
            _ => Occupancy::default(),
        };
        let service = |node: Option<usize>| {
            Service::new(node.and_then(|node| bounds.guaranteed_rate(node)), kept(node))
        };
        let mut states = Vec::with_capacity(policy.classes.len());
        for (index, class) in policy.classes.iter().enumerate() {
            let capped_above = policy.path(index).skip(1).find(|&above| policy.classes[above].cap.is_some());
            let node = compiled.node(index).unwrap_or(0);
            let mut own = ClassState::new(class, node, clock(rates_from.node(index)), capped_above);
            own.occupancy = occupancy(compiled.node(index));
            own.service = service(compiled.node(index));
            own.has_flows = class.flow_queues.is_some() && compiled.discipline.supports_flow_queues();
            if let Some(host_node) = compiled.host_node(index)
                && let Some(per_host) = class.per_host
            {
                own.host_template = Some(Box::new(ClassState {
                    clock: clock(Some(host_node)),
                    cap: per_host.cap.map(Meter::new),
                    parent: Some(index),
                    occupancy: occupancy(Some(host_node)),
                    service: service(Some(host_node)),
                    ..own.clone()
                }));
            }
            states.push(own);
        }
        let link = Meter::new(policy.link.rate);
        let bounds = if asked_for.is_some() { compiled.bounds() } else { bounds };
        Self {
            policy,
            compiled,
            states,
            backlogs: Backlogs::new(compiled, &bounds, link.nanos_per_byte),
            epochs: compiled.discipline.supports_trees().then(|| Epochs::new(policy.classes.len())),
            bounds,
            hosts: Hosts::default(),
            flows: FlowOrder::default(),
            readiness: Readiness::default(),
            link,
            total_buffer: TotalBuffer::new(policy.link.total_buffer, policy.link.rate),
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
        let leaf = self.hosts.index_of(&mut self.states, now, packet);
        let state = &mut self.states[leaf];
        self.backlogs.arrived(now, state.node, packet.size);
        state.largest_packet = state.largest_packet.max(packet.size);
        state.waiting += 1;
        if let Some(total) = &mut self.total_buffer {
            total.arrived(&mut state.occupancy, packet.size);
        }
        if state.has_flows {
            self.flows.arrived(leaf, packet.flow);
            if state.waiting == 1 {
                state.since = now;
            }
        }
        if state.waiting == 1 {
            state.service.begin_backlog(now);
            self.began = self.began.min(now);
            self.busy_leaves += 1;
            self.readiness.mark(leaf);
        }
    }

    /// A packet has reached the scheduler, and was dropped at once.
    #[inline(always)]
    pub(crate) fn refused(&mut self, now: u64, packet: &Packet) {
        let leaf = self.hosts.index_of(&mut self.states, now, packet);
        let largest = &mut self.states[leaf].largest_packet;
        *largest = packet.size.max(*largest);
    }

    /// A packet was dropped, because the total buffer was full if `pushed_out`.
    #[inline(always)]
    pub fn dropped(&mut self, now: u64, packet: &Packet, pushed_out: bool) {
        self.count_idle(now);
        self.pushed_out |= pushed_out;
        let leaf = self.hosts.index_of(&mut self.states, now, packet);
        if pushed_out && let Some(total) = &mut self.total_buffer {
            total.pushed_out(&self.states[leaf].occupancy);
        }
        self.backlogs.dropped(self.states[leaf].node, packet.size);
        if self.states[leaf].has_flows {
            self.flows.left(leaf, packet.flow, None);
        }
        self.states[leaf].service.left(now, 0);
        self.leave(leaf, packet.size);
    }

    /// A packet was sent.
    #[inline]
    pub fn sent(&mut self, departure: &Departure) {
        let Departure { packet, ready, start, end, .. } = *departure;
        self.count_idle(start);
        self.counted = self.counted.max(end);
        self.most_busy_leaves = self.most_busy_leaves.max(self.busy_leaves);
        if let Some(epochs) = &mut self.epochs
            && epochs.count_packet()
        {
            epochs.end(start, &self.states, self.policy, self.compiled);
        }
        let leaf = self.hosts.index_of(&mut self.states, start, &packet);
        self.leave(leaf, packet.size);

        let rounding = self.rounding();
        let state = &mut self.states[leaf];
        let took = end.wrapping_sub(start) as i64 as f64;
        let off_rate = (took - f64::from(packet.size) * self.link.nanos_per_byte).abs() > rounding;
        let previous_arrival = if state.has_flows {
            self.flows.left(leaf, packet.flow, Some(ready))
        } else {
            std::mem::replace(&mut state.since, ready)
        };
        let out_of_order = !(previous_arrival..=start).contains(&ready);
        self.impossible += u64::from(off_rate || out_of_order || self.link.ahead(start) > rounding);
        self.link.add(start, packet.size);

        self.backlogs.sent(state.node, departure);
        state.service.left(start, packet.size);
        state.clock.add(state.since, packet.size);
        state.lateness = state.lateness.max(-state.clock.ahead(end));
        state.allowed_wait = state.allowed_wait.max(state.clock.ahead(packet.arrival));

        let mut next = Some(leaf);
        while let Some(class) = next {
            let state = &mut self.states[class];
            if let Some(cap) = &mut state.cap {
                cap.add(start, packet.size);
                state.excess = state.excess.max(cap.ahead(start));
            }
            next = state.capped_above;
        }
    }

    /// Ends the audit, and sets the worst cases beside their bounds.
    pub fn finish(mut self) -> Findings {
        let rounding = self.rounding();
        let unaccounted: u64 = self.states.iter().map(|state| state.waiting).sum();
        self.hosts.close(&mut self.states, |_| true);
        self.states.truncate(self.policy.classes.len());
        let largest = |node| {
            if node < self.compiled.nodes() {
                self.states[self.compiled.class(node)].largest_packet
            } else {
                0
            }
        };
        let bounds = self.bounds.clone().with_sizes(largest);
        let largest_packet =
            self.states.iter().map(|state| state.largest_packet).fold(self.policy.link.max_packet, u32::max);
        let mut classes: Vec<_> =
            (0..self.states.len()).map(|class| self.class_findings(class, &bounds, rounding)).collect();
        self.add_shares(&mut classes, &bounds, largest_packet);
        let discipline = self.compiled.discipline;
        let may_idle = match discipline {
            Discipline::Wf2qM => self.pushed_out || self.states.iter().any(|state| state.cap.is_some()),
            // The fluid system cannot take back the service that it gave to a packet that was then lost.
            Discipline::Wf2q => self.pushed_out,
            _ => false,
        };
        Findings {
            discipline,
            classes,
            idle: Check::new(self.idle as f64, (!may_idle).then_some(0.0), 0.0),
            impossible: Check::new((self.impossible + unaccounted) as f64, Some(0.0), 0.0),
            wrongly_pushed_out: self
                .total_buffer
                .as_ref()
                .map(|total| Check::new(total.wrongly_pushed_out as f64, Some(0.0), 0.0)),
            largest_packet,
            busy_leaves: self.most_busy_leaves,
        }
    }

    fn class_findings(&self, class: usize, bounds: &Bounds, rounding: f64) -> ClassFindings {
        let state = &self.states[class];
        // In a class per host, the cap and the bounds are each host's.
        let own_node = self.compiled.node(class);
        let node = self.compiled.host_node(class).or(own_node);
        let cap = state.host_template.as_ref().map_or(state.cap, |host| host.cap);
        let burst = node.and_then(|node| bounds.burst(node, self.most_busy_leaves)).map(|bytes| bytes as f64);
        let lateness = node.and_then(|node| bounds.lateness(node)).map(|time| time.as_nanos() as f64);
        let sent_any = state.lateness.is_finite();
        let delay_bound = match lateness {
            Some(lateness) if sent_any && !state.has_flows => Some(state.allowed_wait + lateness),
            _ => None,
        };
        let is_binding = !self.pushed_out || self.compiled.discipline.supports_trees();
        let fairness = match own_node {
            Some(own) if node == own_node => self.backlogs.findings(own, bounds, is_binding, rounding),
            _ => Fairness::default(),
        };
        ClassFindings {
            guaranteed: own_node.and_then(|node| bounds.guaranteed_rate(node)),
            reserved: node.and_then(|node| bounds.reserved_rate(node)),
            excess: cap.map(|cap| {
                Check::new(state.excess / cap.nanos_per_byte, burst, rounding / cap.nanos_per_byte)
            }),
            lateness: sent_any.then(|| Check::new(state.lateness, lateness, rounding)),
            delay_bound,
            fairness,
            behind: None,
            share: None,
            largest_packet: state.largest_packet,
        }
    }

    /// Adds what each leaf got in the long run to its findings.
    fn add_shares(&self, classes: &mut [ClassFindings], bounds: &Bounds, largest_packet: u32) {
        let Some(epochs) = &self.epochs else { return };
        let Self { policy, compiled, most_busy_leaves: busy_leaves, .. } = *self;
        let allowances =
            Lags { policy, compiled, bounds, largest_packet: largest_packet.into(), busy_leaves }
                .allowances();
        let shares = epochs.shares(policy, &allowances);
        for (class, findings) in classes.iter_mut().enumerate() {
            let most_behind = self.states[class].service.most_behind;
            // Where a `burst` counts towards a guaranteed rate, larger packets than were declared make it count for less.
            let is_binding =
                largest_packet == policy.link.max_packet || findings.reserved == findings.guaranteed;
            if findings.lateness.is_some() && findings.guaranteed.is_some() {
                findings.behind =
                    Some(Check::new(most_behind, is_binding.then_some(allowances.lags[class]), 0.0));
            }
            findings.share = shares[class];
        }
    }

    /// Counts a packet out of its leaf, whether it was sent or dropped.
    #[inline(always)]
    fn leave(&mut self, leaf: usize, size: u32) {
        let state = &mut self.states[leaf];
        if let Some(total) = &mut self.total_buffer {
            total.left(&mut state.occupancy, size);
        }
        let waiting = &mut state.waiting;
        self.impossible += u64::from(*waiting == 0);
        self.busy_leaves -= usize::from(*waiting == 1);
        *waiting = waiting.saturating_sub(1);
        self.readiness.mark(leaf);
    }

    /// Counts the time that the link has been idle since the last event, up to `now`.
    #[inline]
    fn count_idle(&mut self, now: u64) {
        if now > self.counted {
            if self.busy_leaves > 0 {
                self.count_idle_while_ready(now);
            }
            self.counted = now;
        }
    }

    /// The error to allow in a time: [`ROUNDING`], and what a float loses of a span as long as the run so far.
    #[inline]
    fn rounding(&self) -> f64 {
        ROUNDING + self.counted.saturating_sub(self.began) as i64 as f64 * 1e-15
    }

    /// Counts the part of an idle time in which some waiting packet was within all its caps.
    fn count_idle_while_ready(&mut self, now: u64) {
        let capped = self.compiled.discipline.honours_caps();
        let clear_from = |class: usize| match self.states[class].cap {
            Some(cap) if capped => cap.idle_from(),
            _ => 0,
        };
        let ready = self.readiness.earliest(&self.states, clear_from);
        let wasted = ready.map_or(0, |ready| now.saturating_sub(ready.max(self.counted)));
        if wasted as f64 > self.rounding() {
            self.idle += wasted;
        }
    }
}
