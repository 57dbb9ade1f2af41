//! The event loop.

use std::ops::Range;

use fairlink::{ClassId, Dequeue, DropReason, Scheduler, Time};
use fairlink_policy::{Diagnostic, Fault, Plan, Policy};

use crate::tally::DelayRecorder;
use crate::traffic::END_OF_TIME;
use crate::{Audit, Departure, Findings, Packet, Tally, Traffic};

/// A run stops with an error when this many packets wait at once. They take about a gigabyte.
pub const MAX_WAITING: usize = 20_000_000;

const PACKETS_PER_REPORT: u64 = 1 << 16;

/// Sees every packet's fate as it happens.
pub trait Observer {
    /// In the order sent.
    fn sent(&mut self, _departure: &Departure) {}

    /// A packet was refused or pushed out.
    fn dropped(&mut self, _packet: &Packet) {}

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
        self.audit.arrived(packet);
    }

    #[inline]
    fn dropped(&mut self, now: u64, packet: &Packet, reason: DropReason) {
        let tally = &mut self.tallies[packet.class as usize];
        tally.dropped_packets += 1;
        tally.dropped_bytes += u64::from(packet.size);
        self.audit.dropped(now, packet, reason == DropReason::TotalFull);
        self.observer.dropped(packet);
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
}

/// Sends `traffic` through the scheduler of `plan` until nothing waits, and audits that against the
/// policy and the promises of `promised`. Arrivals at an instant come before that instant's decision.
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
    let (mut scheduler, ids): (Scheduler<Packet>, Vec<Option<ClassId>>) = plan.scheduler();
    let period = traffic.period();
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
        while let Some(now) = traffic.next_arrival().filter(|&time| time <= ask) {
            let Some(packet) = traffic.take()? else { break };
            if packet.size > largest {
                largest = packet.size;
                scheduler.set_max_size(Time::from_nanos(now), largest);
            }
            books.offered(&packet);
            let class = ids[packet.class as usize].expect("every plan has every leaf");
            scheduler.enqueue(Time::from_nanos(now), class, packet.size, packet, |lost| {
                books.dropped(now, &lost.item, lost.reason);
                traffic.left_queue(now, &lost.item, false);
            });
            ask = now.max(last_end);

            offered += 1;
            if offered % PACKETS_PER_REPORT == 0 {
                books.observer.progress(offered, traffic.progress())?;
                if scheduler.len() > MAX_WAITING {
                    let cause = format!("more than {MAX_WAITING} packets are waiting at once");
                    return Err(Fault::new(cause, "limit `buffer` or `total_buffer`, or offer less")
                        .at(&policy.file, None));
                }
            }
        }
        if ask >= END_OF_TIME {
            break;
        }
        let now = ask;
        let answer = scheduler.dequeue(Time::from_nanos(now), |lost| {
            books.dropped(now, &lost.item, lost.reason);
            traffic.left_queue(now, &lost.item, false);
        });
        ask = match answer {
            Dequeue::Send(sent) => {
                last_end = sent.end.as_nanos().min(END_OF_TIME);
                books.sent(&Departure { packet: sent.item, start: now, end: last_end });
                traffic.left_queue(now, &sent.item, true);
                last_end
            }
            Dequeue::Wait(until) => {
                if books.period_end == u64::MAX && traffic.next_arrival().is_none() {
                    books.period_end = now;
                }
                until.as_nanos()
            }
            Dequeue::Empty => u64::MAX,
        };
    }
    if !scheduler.is_empty() || last_end >= END_OF_TIME {
        let fault = Fault::new(
            "the run would last more than 292 years",
            "raise the link's rate or the caps, or offer less",
        );
        return Err(fault.at(&policy.file, None));
    }

    let Books { mut tallies, delays, audit, period_end, .. } = books;
    let period = period.unwrap_or_else(|| {
        let bytes = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>();
        if bytes(|tally| tally.period_bytes) > bytes(|tally| tally.sent_bytes) / 2 {
            return first_arrival..period_end.min(last_end);
        }
        tallies.iter_mut().for_each(|tally| tally.period_bytes = tally.sent_bytes);
        first_arrival..last_end
    });
    tallies.iter_mut().zip(delays).for_each(|(tally, delays)| tally.delays = delays.summary());
    for (class, _) in policy.outline().into_iter().rev() {
        if let Some(parent) = policy.classes[class].parent {
            let own = tallies[class];
            tallies[parent].include(&own);
        }
    }
    Ok(Outcome { tallies, period, findings: audit.finish() })
}
