//! All that watches a run, and what it comes to.

use std::collections::HashMap;
use std::ops::Range;

use fairlink::DropReason;
use fairlink_policy::{CompiledPolicy, Policy};

use crate::tally::{DelayRecorder, Loss};
use crate::{Audit, Departure, Findings, Observer, Packet, Tally};

/// What a run gave.
#[derive(Debug)]
pub struct Outcome {
    /// By class.
    pub tallies: Vec<Tally>,
    /// For each name that sources have, the first of them, and the tally of all.
    pub named: Vec<(usize, Tally)>,
    /// What rates are measured over: the traffic's own period, if it has one. Otherwise it is from
    /// the first arrival until the link first idles after the last, so that a slow class that goes
    /// on draining does not dilute the others' rates; or until the end, if most was still to be sent.
    pub period: Range<u64>,
    /// What the audit found.
    pub findings: Findings,
    delays: Vec<DelayRecorder>,
}

impl Outcome {
    /// The delay that so many thousandths of a leaf's packets did not exceed, if it sent any.
    pub fn delay_permille(&self, leaf: usize, permille: usize) -> Option<u64> {
        self.tallies[leaf].delays.map(|_| self.delays[leaf].permille(permille))
    }
}

pub(crate) struct Recorder<'a, O> {
    /// The classes', and then those of the sources' names.
    pub tallies: Vec<Tally>,
    delays: Vec<DelayRecorder>,
    /// Each source's place among those. Empty if none has a name.
    names: Vec<Option<usize>>,
    pub period_end: u64,
    pub audit: Audit<'a>,
    pub observer: &'a mut O,
}

impl<'a, O: Observer> Recorder<'a, O> {
    /// `period` is the traffic's own, which only sources have.
    pub fn new(
        policy: &'a Policy,
        promised: &'a CompiledPolicy,
        period: Option<&Range<u64>>,
        observer: &'a mut O,
    ) -> Self {
        let mut places = HashMap::new();
        let mut place = |name| {
            let next = policy.classes.len() + places.len();
            *places.entry(name).or_insert(next)
        };
        let sources = policy.sources.iter().filter(|_| period.is_some());
        let mut names: Vec<_> = sources.map(|source| source.name.as_ref().map(&mut place)).collect();
        names.retain(|_| !places.is_empty());
        let count = policy.classes.len() + places.len();
        Self {
            tallies: vec![Tally::default(); count],
            delays: (0..count).map(|_| DelayRecorder::default()).collect(),
            names,
            period_end: period.map_or(u64::MAX, |period| period.end),
            audit: Audit::new(policy, promised),
            observer,
        }
    }

    #[inline(always)]
    fn name_of(&self, packet: &Packet) -> Option<usize> {
        *self.names.get(packet.source as usize)?
    }

    #[inline(always)]
    pub fn offered(&mut self, packet: &Packet) {
        self.tallies[packet.class as usize].offered(packet);
        if let Some(name) = self.name_of(packet) {
            self.tallies[name].offered(packet);
        }
        self.observer.offered(packet);
    }

    #[inline(always)]
    pub fn dropped(&mut self, now: u64, packet: &Packet, loss: Loss) {
        if let Loss::Scheduler(reason) = loss {
            self.audit.dropped(now, packet, reason == DropReason::TotalFull);
        }
        self.count_loss(now, packet, loss);
    }

    /// Its class was full, and the audit has not heard of its arrival.
    #[inline(always)]
    pub fn refused(&mut self, now: u64, packet: &Packet) {
        self.audit.refused(now, packet);
        self.count_loss(now, packet, Loss::Scheduler(DropReason::ClassFull));
    }

    #[inline(always)]
    fn count_loss(&mut self, now: u64, packet: &Packet, loss: Loss) {
        self.tallies[packet.class as usize].dropped(packet, loss);
        if let Some(name) = self.name_of(packet) {
            self.tallies[name].dropped(packet, loss);
        }
        self.observer.dropped(now, packet);
    }

    #[inline(always)]
    pub fn sent(&mut self, departure: &Departure) {
        let (packet, count) = (&departure.packet, self.tallies.len());
        self.tallies[packet.class as usize].sent(departure, self.period_end);
        self.delays[packet.class as usize].record(departure.end - packet.arrival, count);
        if let Some(name) = self.name_of(packet) {
            self.tallies[name].sent(departure, self.period_end);
            self.delays[name].record(departure.end - packet.arrival, count);
        }
        self.audit.sent(departure);
        self.observer.sent(departure);
    }

    /// `own` is the traffic's own period, and `whole` the whole run.
    pub fn close(self, policy: &Policy, own: Option<Range<u64>>, whole: Range<u64>) -> Outcome {
        let Self { mut tallies, mut delays, audit, period_end, names, .. } = self;
        let period = own.unwrap_or_else(|| {
            let bytes = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
            if bytes(|tally| tally.period_bytes) > bytes(|tally| tally.sent_bytes) / 2 {
                return whole.start..period_end.min(whole.end);
            }
            tallies.iter_mut().for_each(|tally| tally.period_bytes = tally.sent_bytes);
            whole
        });
        tallies.iter_mut().zip(&mut delays).for_each(|(tally, delays)| tally.delays = delays.summary());
        for (class, _) in policy.outline().into_iter().rev() {
            if let Some(parent) = policy.classes[class].parent {
                let own = tallies[class];
                tallies[parent].include(&own);
            }
        }
        let mut named: Vec<_> = tallies.drain(policy.classes.len()..).map(|tally| (0, tally)).collect();
        for (source, place) in names.into_iter().enumerate().rev() {
            place.inspect(|place| named[place - policy.classes.len()].0 = source);
        }
        Outcome { tallies, named, period, findings: audit.finish(), delays }
    }
}
