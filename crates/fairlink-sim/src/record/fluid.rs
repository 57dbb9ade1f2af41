//! Replays a run's packets through the fluid model, to compare each leaf's service with the ideal.
//!
//! The fluid model serves all busy classes at once, at their weighted max-min rates. It is fed only the
//! packets that were sent, so losses do not come into it. A flat policy uses the library's exact
//! [`GpsM`]; a tree uses [`TreeModel`], which works in floats.

use std::collections::HashMap;

use fairlink::Time;
use fairlink::fluid::GpsM;
use fairlink_policy::{CompiledPolicy, Policy};

use super::Log;
use crate::Departure;

/// The steps after which a [`TreeModel`] gives up. They take a second or two.
const MAX_STEPS: usize = 400_000_000;

/// What it costs to work out one class's rate, in steps. Serving one leaf for a while is one step.
const STEPS_PER_ALLOCATION: usize = 50;

/// The bytes that a leaf has been served by `time`: by the link, and by the fluid model.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub time: u64,
    pub sent: f64,
    pub fluid: f64,
}

impl Sample {
    /// How far the link is ahead of the fluid model.
    pub fn lead(&self) -> f64 {
        self.sent - self.fluid
    }
}

/// A fluid model of the link. `now` never goes back from one call to the next.
trait FluidModel {
    /// Adds a packet to a leaf's backlog.
    fn push(&mut self, now: u64, leaf: usize, size: u32);

    /// The bytes of a leaf that are still to be served at `now`.
    fn backlog(&mut self, now: u64, leaf: usize) -> f64;

    /// Whether the model has stopped because it took too long. Its backlogs are then wrong.
    fn has_given_up(&self) -> bool {
        false
    }
}

/// GPS-M with the policy's classes, if it is flat. An item is a packet's index in the log.
fn gps_m(policy: &Policy, compiled: &CompiledPolicy) -> Option<GpsM<usize>> {
    let mut gps = GpsM::new(policy.link.rate);
    for claim in compiled.flat_claims(policy)? {
        gps.add_class(claim).ok()?;
    }
    Some(gps)
}

/// The fluid model of a flat policy.
struct FlatModel<'a> {
    gps: GpsM<usize>,
    compiled: &'a CompiledPolicy,
}

impl FlatModel<'_> {
    fn advance(&mut self, now: u64) {
        while self.gps.pop_finished(Time::from_nanos(now)).is_some() {}
    }
}

impl FluidModel for FlatModel<'_> {
    fn push(&mut self, now: u64, leaf: usize, size: u32) {
        self.advance(now);
        if let Some(node) = self.compiled.node(leaf) {
            _ = self.gps.push(Time::from_nanos(now), node, size, 0);
        }
    }

    fn backlog(&mut self, now: u64, leaf: usize) -> f64 {
        self.advance(now);
        self.compiled.node(leaf).map_or(0.0, |node| self.gps.backlog(node))
    }
}

/// The fluid model of a tree. It works out all rates afresh for each new set of busy leaves.
struct TreeModel<'a> {
    policy: &'a Policy,
    compiled: &'a CompiledPolicy,
    now: u64,
    /// Bytes, by class.
    backlogs: Vec<f64>,
    /// The leaves that have a backlog, sorted, so that the list can be a key of `rates`.
    busy: Vec<usize>,
    /// For each set of busy leaves that has been seen, their rates in bytes a nanosecond.
    rates: HashMap<Vec<usize>, Vec<f64>>,
    steps: usize,
}

impl<'a> TreeModel<'a> {
    fn new(policy: &'a Policy, compiled: &'a CompiledPolicy) -> Self {
        let backlogs = vec![0.0; policy.classes.len()];
        Self { policy, compiled, now: 0, backlogs, busy: Vec::new(), rates: HashMap::new(), steps: 0 }
    }

    /// Serves the backlogs until `now`, in stretches that each end when a leaf empties.
    fn advance(&mut self, now: u64) {
        let mut left = (now - self.now) as f64;
        self.now = now;
        while left > 0.0 && !self.busy.is_empty() && !self.has_given_up() {
            if !self.rates.contains_key(&self.busy) {
                let shares = self.compiled.allocate(self.policy, |leaf| self.backlogs[leaf] > 0.0);
                let rate = |&leaf: &usize| shares[leaf].map_or(0.0, |share| share.rate.as_per_second() / 1e9);
                self.rates.insert(self.busy.clone(), self.busy.iter().map(rate).collect());
                self.steps += STEPS_PER_ALLOCATION * shares.len();
            }
            let served = self.busy.iter().zip(&self.rates[&self.busy]);
            let stretch = served.clone().map(|(&leaf, rate)| self.backlogs[leaf] / rate).fold(left, f64::min);
            for (&leaf, rate) in served {
                let backlog = &mut self.backlogs[leaf];
                *backlog = if *backlog / rate <= stretch { 0.0 } else { *backlog - rate * stretch };
            }
            self.steps += self.busy.len();
            self.busy.retain(|&leaf| self.backlogs[leaf] > 0.0);
            left -= stretch;
        }
    }
}

impl FluidModel for TreeModel<'_> {
    fn push(&mut self, now: u64, leaf: usize, size: u32) {
        self.advance(now);
        self.backlogs[leaf] += f64::from(size);
        if let Err(at) = self.busy.binary_search(&leaf) {
            self.busy.insert(at, leaf);
        }
    }

    fn backlog(&mut self, now: u64, leaf: usize) -> f64 {
        self.advance(now);
        self.backlogs[leaf]
    }

    fn has_given_up(&self) -> bool {
        self.steps > MAX_STEPS
    }
}

/// The service of chosen leaves, beside the fluid model's.
pub(crate) struct Service {
    /// For each leaf, a sample at the start and the end of each of its packets. Its lead is least and greatest there.
    pub samples: Vec<Vec<Sample>>,
    /// The time at which the comparison stops, if that is before the end of the run.
    pub until: Option<u64>,
}

/// The log's departures, each with its index, in the order in which they reached the scheduler.
fn by_arrival(log: &Log) -> Vec<(usize, &Departure)> {
    let mut arrivals: Vec<_> = log.sent.iter().enumerate().collect();
    arrivals.sort_by_key(|(_, departure)| departure.ready);
    arrivals
}

impl Service {
    pub fn new(policy: &Policy, compiled: &CompiledPolicy, log: &Log, leaves: &[usize]) -> Self {
        match gps_m(policy, compiled) {
            Some(gps) => Self::replay(FlatModel { gps, compiled }, log, leaves),
            None => Self::replay(TreeModel::new(policy, compiled), log, leaves),
        }
    }

    fn replay(mut model: impl FluidModel, log: &Log, leaves: &[usize]) -> Self {
        let index_of =
            |departure: &Departure| leaves.iter().position(|&leaf| leaf == departure.packet.class as usize);
        let mut arrivals = by_arrival(log).into_iter().map(|(_, departure)| departure).peekable();
        // These three are indexed like `leaves`.
        let mut samples = vec![Vec::new(); leaves.len()];
        let mut arrived_bytes = vec![0.0; leaves.len()];
        let mut sent_bytes = vec![0.0; leaves.len()];
        let mut last_sampled = 0;
        for departure in &log.sent {
            let Some(index) = index_of(departure) else { continue };
            for (time, size) in [(departure.start, 0), (departure.end, departure.packet.size)] {
                while let Some(arrival) = arrivals.next_if(|arrival| arrival.ready <= time) {
                    if let Some(index) = index_of(arrival) {
                        // A leaf that is idle on the link and in the model gets a sample where both its curves begin to rise.
                        let bytes = arrived_bytes[index];
                        if sent_bytes[index] == bytes && model.backlog(arrival.ready, leaves[index]) == 0.0 {
                            samples[index].push(Sample { time: arrival.ready, sent: bytes, fluid: bytes });
                        }
                        arrived_bytes[index] += f64::from(arrival.packet.size);
                    }
                    model.push(arrival.ready, arrival.packet.class as usize, arrival.packet.size);
                }
                let backlog = model.backlog(time, leaves[index]);
                if time >= log.until || model.has_given_up() {
                    return Self { samples, until: Some(last_sampled) };
                }
                sent_bytes[index] += f64::from(size);
                samples[index].push(Sample {
                    time,
                    sent: sent_bytes[index],
                    fluid: arrived_bytes[index] - backlog,
                });
                last_sampled = time;
            }
        }
        Self { samples, until: (log.until < u64::MAX).then_some(log.until) }
    }
}

/// When the fluid model finishes each packet of the log. `None` unless the compiled policy is flat.
pub(crate) fn finishes(policy: &Policy, compiled: &CompiledPolicy, log: &Log) -> Option<Vec<u64>> {
    let mut gps = gps_m(policy, compiled)?;
    for (index, Departure { packet, ready, .. }) in by_arrival(log) {
        let node = compiled.node(packet.class as usize)?;
        gps.push(Time::from_nanos(*ready), node, packet.size, index).ok()?;
    }
    let mut finishes = vec![0; log.sent.len()];
    while let Some(finished) = gps.pop_finished(Time::MAX) {
        finishes[finished.item] = finished.time.as_nanos();
    }
    Some(finishes)
}
