//! Records a run: the tallies, the delays and the audit, and the outcome that they come to.

use std::collections::HashMap;
use std::ops::Range;

use fairlink_policy::pipeline::DropCause;
use fairlink_policy::{CompiledPolicy, Policy};

use crate::tally::DelayRecorder;
use crate::{Audit, Departure, Findings, Observer, Packet, Tally, TransferTime, Transfers};

/// What a run gave.
#[derive(Debug)]
pub struct Outcome {
    /// Each class's tally.
    pub tallies: Vec<Tally>,
    /// For each name that sources have, the first of them, and the tally of all.
    pub named: Vec<(usize, Tally)>,
    /// Each class's transfers, if the traffic is made of such.
    pub transfers: Option<Vec<Transfers>>,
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
    /// One for each class, and then one for each name that sources have.
    tallies: Vec<Tally>,
    /// Indexed like the tallies.
    delays: Vec<DelayRecorder>,
    /// For each source, the index of its name's tally. Empty if no source has a name.
    tally_of_source: Vec<Option<usize>>,
    /// The end of [`Outcome::period`], or `u64::MAX` until that is known.
    period_end: u64,
    pub audit: Audit<'a>,
    pub observer: &'a mut O,
}

impl<'a, O: Observer> Recorder<'a, O> {
    /// `period` is the traffic's own, if it has one.
    pub fn new(
        policy: &'a Policy,
        promised: &'a CompiledPolicy,
        period: Option<&Range<u64>>,
        is_from_sources: bool,
        observer: &'a mut O,
    ) -> Self {
        let mut tally_of_name = HashMap::new();
        let mut tally_of_source = Vec::new();
        if is_from_sources && policy.sources.iter().any(|source| source.name.is_some()) {
            for source in &policy.sources {
                let next = policy.classes.len() + tally_of_name.len();
                tally_of_source
                    .push(source.name.as_ref().map(|name| *tally_of_name.entry(name).or_insert(next)));
            }
        }
        let count = policy.classes.len() + tally_of_name.len();
        Self {
            tallies: vec![Tally::default(); count],
            delays: (0..count).map(|_| DelayRecorder::default()).collect(),
            tally_of_source,
            period_end: period.map_or(u64::MAX, |period| period.end),
            audit: Audit::new(policy, promised),
            observer,
        }
    }

    /// The index of the tally of the packet's source, if that has a name.
    #[inline(always)]
    fn source_tally(&self, packet: &Packet) -> Option<usize> {
        *self.tally_of_source.get(packet.source as usize)?
    }

    #[inline(always)]
    pub fn offered(&mut self, packet: &Packet) {
        self.tallies[packet.class as usize].offered(packet);
        if let Some(source) = self.source_tally(packet) {
            self.tallies[source].offered(packet);
        }
        self.observer.offered(packet);
    }

    /// The packet's host is past its class's limit on hosts.
    pub fn overflowed(&mut self, packet: &Packet) {
        self.tallies[packet.class as usize].overflow_packets += 1;
    }

    /// Counts a drop. The audit is not told, since it hears only of packets that reached the scheduler.
    #[inline(always)]
    pub fn dropped(&mut self, now: u64, packet: &Packet, cause: DropCause) {
        self.tallies[packet.class as usize].dropped(packet, cause);
        if let Some(source) = self.source_tally(packet) {
            self.tallies[source].dropped(packet, cause);
        }
        self.observer.dropped(now, packet);
    }

    #[inline(always)]
    pub fn sent(&mut self, departure: &Departure) {
        let packet = &departure.packet;
        let delay = departure.end - packet.arrival;
        let recorders = self.tallies.len();
        self.tallies[packet.class as usize].sent(departure, self.period_end);
        self.delays[packet.class as usize].record(delay, recorders);
        if let Some(source) = self.source_tally(packet) {
            self.tallies[source].sent(departure, self.period_end);
            self.delays[source].record(delay, recorders);
        }
        self.audit.sent(departure);
        self.observer.sent(departure);
    }

    /// The link has nothing to send, and no packet is still to arrive. The first such time ends the period
    /// of traffic that has none of its own.
    #[inline]
    pub fn idled_after_last_arrival(&mut self, now: u64) {
        if self.period_end == u64::MAX {
            self.period_end = now;
        }
    }

    /// `own_period` is the traffic's, and `whole_run` is from the first arrival to the last departure.
    pub fn finish(
        mut self,
        policy: &Policy,
        own_period: Option<Range<u64>>,
        whole_run: Range<u64>,
        transfers: Option<Vec<TransferTime>>,
    ) -> Outcome {
        let period = own_period.unwrap_or_else(|| self.choose_period(whole_run));
        let Self { mut tallies, mut delays, audit, tally_of_source, .. } = self;
        for (tally, delays) in tallies.iter_mut().zip(&mut delays) {
            tally.delays = delays.summary();
        }
        for (class, _) in policy.outline().into_iter().rev() {
            if let Some(parent) = policy.classes[class].parent {
                let own = tallies[class];
                tallies[parent].include(&own);
            }
        }
        // The tallies of names were made in the order of their first sources.
        let mut named = Vec::new();
        for (source, tally) in tally_of_source.into_iter().enumerate() {
            let next = policy.classes.len() + named.len();
            if tally == Some(next) {
                named.push((source, tallies[next]));
            }
        }
        tallies.truncate(policy.classes.len());
        let transfers = transfers.map(|times| Transfers::by_class(policy.classes.len(), times));
        Outcome { tallies, named, transfers, period, findings: audit.finish(), delays }
    }

    /// The [`Outcome::period`] of traffic that has none of its own.
    fn choose_period(&mut self, whole_run: Range<u64>) -> Range<u64> {
        let in_period: u64 = self.tallies.iter().map(|tally| tally.period_bytes).sum();
        let in_all: u64 = self.tallies.iter().map(|tally| tally.sent_bytes).sum();
        if in_period > in_all / 2 {
            return whole_run.start..self.period_end.min(whole_run.end);
        }
        for tally in &mut self.tallies {
            tally.period_bytes = tally.sent_bytes;
        }
        whole_run
    }
}
