//! The event loop.

use std::ops::Range;

use fairlink::{ClassId, Dequeue, DropReason, Dropped, Scheduler, Sent, Time};
use fairlink_policy::{Diagnostic, Fault, Gate, Passage, Plan, Policy};

use crate::tally::DelayRecorder;
use crate::traffic::END_OF_TIME;
use crate::{Audit, Departure, Findings, Packet, Tally, Traffic};

/// A run stops with an error when this many packets wait at once. They take about a gigabyte.
pub const MAX_WAITING: usize = 20_000_000;

const PACKETS_PER_REPORT: u64 = 1 << 16;

/// Sees every packet's fate as it happens.
pub trait Observer {
    /// In the order of arrival.
    fn offered(&mut self, _packet: &Packet) {}

    /// In the order sent.
    fn sent(&mut self, _departure: &Departure) {}

    /// A packet was refused or pushed out.
    fn dropped(&mut self, _now: u64, _packet: &Packet) {}

    /// Called now and then, with the packets offered so far and [`Traffic::progress`].
    ///
    /// # Errors
    /// Any error ends the run.
    fn progress(&mut self, _packets: u64, _part: Option<f64>) -> Result<(), Diagnostic> {
        Ok(())
    }
}

impl Observer for () {}

/// What a run gave.
#[derive(Debug)]
pub struct Outcome {
    /// By class.
    pub tallies: Vec<Tally>,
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

/// All that watches the scheduler.
struct Books<'a, O> {
    tallies: Vec<Tally>,
    delays: Vec<DelayRecorder>,
    period_end: u64,
    audit: Audit<'a>,
    observer: &'a mut O,
}

impl<O: Observer> Books<'_, O> {
    #[inline]
    fn offered(&mut self, packet: &Packet) {
        let tally = &mut self.tallies[packet.class as usize];
        tally.offered_packets += 1;
        tally.offered_bytes += u64::from(packet.size);
        self.observer.offered(packet);
    }

    /// `reason` is the scheduler's, if the packet had come so far.
    #[inline(always)]
    fn dropped(&mut self, now: u64, packet: &Packet, reason: Option<DropReason>, traffic: &mut impl Traffic) {
        let tally = &mut self.tallies[packet.class as usize];
        tally.dropped_packets += 1;
        tally.dropped_bytes += u64::from(packet.size);
        if let Some(reason) = reason {
            self.audit.dropped(now, packet, reason == DropReason::TotalFull);
        }
        self.observer.dropped(now, packet);
        traffic.left_queue(now, packet, false);
    }

    /// Takes the traffic's next packet, and returns it unless the gate holds or refuses it.
    #[inline(always)]
    fn take(
        &mut self,
        traffic: &mut impl Traffic,
        gate: Option<&mut Gate<'_, Packet>>,
    ) -> Result<Option<Packet>, Diagnostic> {
        let Some(packet) = traffic.take()? else { return Ok(None) };
        self.offered(&packet);
        let Some(gate) = gate else { return Ok(Some(packet)) };
        let (now, class) = (packet.arrival, packet.class as usize);
        match gate.offer(Time::from_nanos(now), class, packet.size, packet) {
            Passage::Through(packet) => return Ok(Some(packet)),
            Passage::Held => {}
            Passage::Full(_) => self.dropped(now, &packet, None, traffic),
            Passage::Policed(_) => {
                self.tallies[class].policed_packets += 1;
                self.dropped(now, &packet, None, traffic);
            }
        }
        Ok(None)
    }

    #[inline]
    fn sent(&mut self, departure: &Departure) {
        let (packet, classes) = (&departure.packet, self.tallies.len());
        let tally = &mut self.tallies[packet.class as usize];
        tally.sent_packets += 1;
        tally.sent_bytes += u64::from(packet.size);
        if departure.end <= self.period_end {
            tally.period_bytes += u64::from(packet.size);
        }
        self.delays[packet.class as usize].record(departure.end - packet.arrival, classes);
        self.audit.sent(departure);
        self.observer.sent(departure);
    }

    /// `own` is the traffic's own period, and `whole` the whole run.
    fn close(self, policy: &Policy, own: Option<Range<u64>>, whole: Range<u64>) -> Outcome {
        let Self { mut tallies, mut delays, audit, period_end, .. } = self;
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
        Outcome { tallies, period, findings: audit.finish(), delays }
    }
}

/// Sends `traffic` through the policy's gate and the scheduler of `plan` until nothing waits, and audits
/// that against the policy and the promises of `promised`. At one instant, what regulators let out
/// comes first, then the arrivals, and then the scheduler's decision.
///
/// # Errors
/// If the traffic cannot be read, the observer fails, or the run passes a limit.
pub fn run(
    policy: &Policy,
    plan: &Plan,
    promised: &Plan,
    traffic: &mut impl Traffic,
    observer: &mut impl Observer,
) -> Result<Outcome, Diagnostic> {
    // An item is a packet and the time at which it reached the scheduler.
    let (mut scheduler, ids): (Scheduler<(Packet, u64)>, Vec<Option<ClassId>>) = plan.scheduler();
    let (period, mut gate) = (traffic.period(), Gate::new(policy));
    let mut books = Books {
        tallies: vec![Tally::default(); policy.classes.len()],
        delays: policy.classes.iter().map(|_| DelayRecorder::default()).collect(),
        period_end: period.as_ref().map_or(u64::MAX, |period| period.end),
        audit: Audit::new(policy, promised),
        observer,
    };
    let first_arrival = traffic.next_arrival().unwrap_or(0);
    let (mut largest, mut offered, mut last_end) = (policy.link.max_packet, 0, first_arrival);

    // The scheduler is next asked at `ask`. It is never asked while the link is busy.
    let mut ask = u64::MAX;
    loop {
        let arrival = traffic.next_arrival().unwrap_or(u64::MAX);
        let release = gate.as_ref().and_then(Gate::next_release).map_or(u64::MAX, Time::as_nanos);
        let now = arrival.min(release).min(ask);
        if now >= END_OF_TIME {
            break;
        }
        let packet = if now == release {
            gate.as_mut().and_then(Gate::release)
        } else if now == arrival {
            offered += 1;
            if offered % PACKETS_PER_REPORT == 0 {
                books.observer.progress(offered, traffic.progress())?;
                if scheduler.len() + gate.as_ref().map_or(0, Gate::held) > MAX_WAITING {
                    let cause = format!("more than {MAX_WAITING} packets are waiting at once");
                    return Err(Fault::new(cause, "limit `buffer` or `total_buffer`, or offer less")
                        .at(&policy.file, None));
                }
            }
            books.take(traffic, gate.as_mut())?
        } else {
            let on_drop =
                |lost: Dropped<(Packet, u64)>| books.dropped(now, &lost.item.0, Some(lost.reason), traffic);
            ask = match scheduler.dequeue(Time::from_nanos(now), on_drop) {
                Dequeue::Send(Sent { item: (packet, ready), end, .. }) => {
                    last_end = end.as_nanos().min(END_OF_TIME);
                    books.sent(&Departure { packet, ready, start: now, end: last_end });
                    traffic.left_queue(now, &packet, true);
                    last_end
                }
                idle => {
                    if books.period_end == u64::MAX && arrival == u64::MAX {
                        books.period_end = now;
                    }
                    if let Dequeue::Wait(until) = idle { until.as_nanos() } else { u64::MAX }
                }
            };
            None
        };

        let Some(packet) = packet else { continue };
        if packet.size > largest {
            largest = packet.size;
            scheduler.set_max_size(Time::from_nanos(now), largest);
        }
        books.audit.arrived(now, &packet);
        let class = ids[packet.class as usize].expect("every plan has every leaf");
        scheduler.enqueue(Time::from_nanos(now), class, packet.size, (packet, now), |lost| {
            books.dropped(now, &lost.item.0, Some(lost.reason), traffic);
        });
        ask = now.max(last_end);
    }
    let unsent = scheduler.len() + gate.map_or(0, |gate| gate.held());
    if unsent > 0 || traffic.next_arrival().is_some() || last_end >= END_OF_TIME {
        let fault = Fault::new(
            "the run would last more than 292 years",
            "raise the link's rate or the caps, or offer less",
        );
        return Err(fault.at(&policy.file, None));
    }
    Ok(books.close(policy, period, first_arrival..last_end))
}
