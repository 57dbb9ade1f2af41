//! What a run's packets would have had from the fluid model, which serves all busy classes at once at
//! their weighted max-min rates. It is fed the packets that were sent, so losses do not come into it.

use std::collections::HashMap;

use fairlink::Time;
use fairlink::fluid::GpsM;
use fairlink_policy::{CompiledPolicy, Policy};

use super::Log;
use crate::Departure;

/// A tree's model works out all rates afresh when the busy leaves change. It stops after about this
/// many steps, which take a second or two. Working out one class's rate counts as `ALLOCATING`.
const BUDGET: usize = 400_000_000;
const ALLOCATING: usize = 50;

/// Bytes that a leaf has had by a time.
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

trait Fluid {
    fn push(&mut self, now: u64, leaf: usize, size: u32);
    fn backlog(&mut self, now: u64, leaf: usize) -> f64;
    fn is_spent(&self) -> bool {
        false
    }
}

/// Its items are places in the log.
fn gps_m(policy: &Policy, compiled: &CompiledPolicy) -> Option<GpsM<usize>> {
    let mut fluid = GpsM::new(policy.link.rate);
    compiled.flat_claims(policy)?.into_iter().try_for_each(|claim| fluid.add_class(claim).map(drop)).ok()?;
    Some(fluid)
}

struct Flat<'a>(GpsM<usize>, &'a CompiledPolicy);

impl Fluid for Flat<'_> {
    fn push(&mut self, now: u64, leaf: usize, size: u32) {
        while self.0.pop_finished(Time::from_nanos(now)).is_some() {}
        _ = self.1.node(leaf).map(|node| self.0.push(Time::from_nanos(now), node, size, 0));
    }

    fn backlog(&mut self, now: u64, leaf: usize) -> f64 {
        while self.0.pop_finished(Time::from_nanos(now)).is_some() {}
        self.1.node(leaf).map_or(0.0, |node| self.0.backlog(node))
    }
}

struct Tree<'a> {
    policy: &'a Policy,
    compiled: &'a CompiledPolicy,
    now: u64,
    backlogs: Vec<f64>,
    /// In order.
    busy: Vec<usize>,
    /// Bytes a nanosecond, for each set of busy leaves that has been seen.
    rates: HashMap<Vec<usize>, Vec<f64>>,
    steps: usize,
}

impl Tree<'_> {
    fn advance(&mut self, now: u64) {
        let mut left = (now - std::mem::replace(&mut self.now, now)) as f64;
        while left > 0.0 && !self.busy.is_empty() && !self.is_spent() {
            if !self.rates.contains_key(&self.busy) {
                let shares = self.compiled.allocate(self.policy, |leaf| self.backlogs[leaf] > 0.0);
                let rate = |&leaf: &usize| shares[leaf].map_or(0.0, |share| share.rate.as_per_second() / 1e9);
                self.rates.insert(self.busy.clone(), self.busy.iter().map(rate).collect());
                self.steps += ALLOCATING * shares.len();
            }
            let served = self.busy.iter().zip(&self.rates[&self.busy]);
            let step = served.clone().map(|(&leaf, rate)| self.backlogs[leaf] / rate).fold(left, f64::min);
            for (&leaf, rate) in served {
                let backlog = &mut self.backlogs[leaf];
                *backlog = if *backlog / rate <= step { 0.0 } else { *backlog - rate * step };
            }
            self.steps += self.busy.len();
            self.busy.retain(|&leaf| self.backlogs[leaf] > 0.0);
            left -= step;
        }
    }
}

impl Fluid for Tree<'_> {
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

    fn is_spent(&self) -> bool {
        self.steps > BUDGET
    }
}

/// Some leaves' service, beside the fluid model's.
pub(crate) struct Service {
    /// For each leaf, at the start and the end of each of its packets, where its lead is least and greatest.
    pub samples: Vec<Vec<Sample>>,
    /// Where the comparison stops, if that is before the end of the run.
    pub until: Option<u64>,
}

fn by_arrival(log: &Log) -> Vec<(usize, &Departure)> {
    let mut arrivals: Vec<_> = log.sent.iter().enumerate().collect();
    arrivals.sort_by_key(|(_, departure)| departure.ready);
    arrivals
}

impl Service {
    pub fn new(policy: &Policy, compiled: &CompiledPolicy, log: &Log, leaves: &[usize]) -> Self {
        let (backlogs, (busy, rates)) = (vec![0.0; policy.classes.len()], Default::default());
        match gps_m(policy, compiled) {
            Some(fluid) => Self::beside(Flat(fluid, compiled), log, leaves),
            None => {
                Self::beside(Tree { policy, compiled, now: 0, backlogs, busy, rates, steps: 0 }, log, leaves)
            }
        }
    }

    fn beside(mut fluid: impl Fluid, log: &Log, leaves: &[usize]) -> Self {
        let place =
            |departure: &Departure| leaves.iter().position(|&leaf| leaf == departure.packet.class as usize);
        let (mut arrivals, mut samples) =
            (by_arrival(log).into_iter().peekable(), vec![Vec::new(); leaves.len()]);
        let (mut arrived, mut sent, mut last) = (vec![0.0; leaves.len()], vec![0.0; leaves.len()], 0);
        for departure in &log.sent {
            let Some(at) = place(departure) else { continue };
            for (time, size) in [(departure.start, 0), (departure.end, departure.packet.size)] {
                while let Some((_, next)) = arrivals.next_if(|(_, next)| next.ready <= time) {
                    if let Some(own) = place(next) {
                        // Where a leaf has been idle in both, its curves rise from here.
                        let (time, had) = (next.ready, arrived[own]);
                        if sent[own] == had && fluid.backlog(time, leaves[own]) == 0.0 {
                            samples[own].push(Sample { time, sent: had, fluid: had });
                        }
                        arrived[own] += f64::from(next.packet.size);
                    }
                    fluid.push(next.ready, next.packet.class as usize, next.packet.size);
                }
                let backlog = fluid.backlog(time, leaves[at]);
                if time >= log.until || fluid.is_spent() {
                    return Self { samples, until: Some(last) };
                }
                (sent[at], last) = (sent[at] + f64::from(size), time);
                samples[at].push(Sample { time, sent: sent[at], fluid: arrived[at] - backlog });
            }
        }
        Self { samples, until: Some(log.until).filter(|&until| until < u64::MAX) }
    }
}

/// When the fluid model finishes each packet of the log, if the plan is flat.
pub(crate) fn finishes(policy: &Policy, compiled: &CompiledPolicy, log: &Log) -> Option<Vec<u64>> {
    let (mut fluid, mut finishes) = (gps_m(policy, compiled)?, vec![0; log.sent.len()]);
    for (at, Departure { packet, ready, .. }) in by_arrival(log) {
        fluid.push(Time::from_nanos(*ready), compiled.node(packet.class as usize)?, packet.size, at).ok()?;
    }
    std::iter::from_fn(|| fluid.pop_finished(Time::MAX))
        .for_each(|done| finishes[done.item] = done.time.as_nanos());
    Some(finishes)
}
