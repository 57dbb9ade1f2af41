//! The event loop.

use fairlink::{Dequeue, Flow, Sent, Time};
use fairlink_policy::pipeline::{self, DropCause, Events, Pipeline, Route, Slot};
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::{Diagnostic, Problem};

use crate::recorder::Recorder;
use crate::traffic::{END_OF_TIME, OVERFLOW};
use crate::{Departure, Outcome, Packet, Traffic};

/// The time of an event that is not coming.
const NEVER: u64 = u64::MAX;

/// A run stops with an error when this many packets wait at once. They take about a gigabyte.
pub const MAX_WAITING: usize = 20_000_000;

const PACKETS_PER_REPORT: u64 = 1 << 16;

/// Sees every packet's fate as it happens.
pub trait Observer {
    /// A packet has arrived. Calls come in the order of arrival.
    fn offered(&mut self, _packet: &Packet) {}

    /// A packet has begun to leave. Calls come in the order sent.
    fn sent(&mut self, _departure: &Departure) {}

    /// A packet was dropped, for any cause.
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

/// A packet in the pipeline.
#[derive(Clone, Copy)]
struct Waiting {
    packet: Packet,
    /// When it reached the scheduler; until then, [`NEVER`].
    ready: u64,
}

impl Waiting {
    /// Whether the audit could not tell two packets of one class apart.
    #[inline(always)]
    fn is_like(&self, other: &Self) -> bool {
        self.ready == other.ready
            && self.packet.flow == other.packet.flow
            && self.packet.size == other.packet.size
    }
}

impl pipeline::Packet for Waiting {
    #[inline(always)]
    fn size(&self) -> u32 {
        self.packet.size
    }

    /// A simulated link has no limit on memory.
    #[inline(always)]
    fn memory(&self) -> u64 {
        0
    }
}

/// Passes what happens in the pipeline on to the recorder, and to the traffic, which may react to it.
struct Listeners<'a, T, O> {
    traffic: &'a mut T,
    recorder: Recorder<'a, O>,
    /// The packet that is being offered to the scheduler, until the audit has heard of it. That is put off
    /// because a packet that is refused at once costs the audit far less than an arrival and a drop.
    entering: Option<Waiting>,
}

impl<T: Traffic, O: Observer> Listeners<'_, T, O> {
    /// Tells the audit of the packet that has entered the scheduler, if one has.
    #[inline(always)]
    fn confirm_entry(&mut self) {
        if let Some(Waiting { packet, ready }) = &self.entering {
            self.recorder.audit.arrived(*ready, packet);
            self.entering = None;
        }
    }

    #[inline(never)]
    fn record_drop(&mut self, now: u64, dropped: &Waiting, cause: DropCause) {
        if dropped.ready != NEVER {
            // The audit must hear of an arrival before it hears of what that pushes out.
            self.confirm_entry();
            self.recorder.audit.dropped(now, &dropped.packet, cause == DropCause::PushOut);
        }
        self.recorder.dropped(now, &dropped.packet, cause);
        self.traffic.dropped(now, &dropped.packet);
    }
}

impl<T: Traffic, O: Observer> Events<Waiting> for Listeners<'_, T, O> {
    #[inline(always)]
    fn scheduling(&mut self, now: Time, waiting: &mut Waiting, overflows: bool) {
        waiting.ready = now.as_nanos();
        if overflows {
            waiting.packet.host = OVERFLOW;
            self.recorder.overflowed(&waiting.packet);
        }
        self.entering = Some(*waiting);
    }

    #[inline(always)]
    fn dropped(&mut self, now: Time, dropped: Waiting, cause: DropCause) {
        let now = now.as_nanos();
        if cause == DropCause::ClassFull
            && self.entering.as_ref().is_some_and(|entering| entering.is_like(&dropped))
        {
            self.entering = None;
            self.recorder.audit.refused(now, &dropped.packet);
            self.recorder.dropped(now, &dropped.packet, cause);
            self.traffic.dropped(now, &dropped.packet);
        } else {
            self.record_drop(now, &dropped, cause);
        }
    }
}

#[inline(always)]
fn route(packet: &Packet) -> Route {
    Route {
        leaf: Slot::initial(packet.class as usize),
        flow: Flow::new(packet.flow).markable(packet.markable != 0),
        host: packet.host.into(),
    }
}

/// Sends `traffic` through the pipeline of `compiled` until nothing waits, and audits that against the
/// policy and the promises of `promised`. At one instant, what regulators let out comes first, then the
/// arrivals, and then the scheduler's decision.
///
/// # Errors
/// If the traffic cannot be read, the observer fails, or the run passes a limit.
pub fn run(
    policy: &Policy,
    compiled: &CompiledPolicy,
    promised: &CompiledPolicy,
    traffic: &mut impl Traffic,
    observer: &mut impl Observer,
) -> Result<Outcome, Diagnostic> {
    let mut pipeline = Pipeline::new(policy, compiled).raising_max_size();
    let period = traffic.period();
    let first_arrival = traffic.next_arrival().unwrap_or(0);
    let recorder = Recorder::new(policy, promised, period.as_ref(), traffic.is_from_sources(), observer);
    let mut listeners = Listeners { traffic, recorder, entering: None };

    let mut offered = 0;
    let mut link_free = first_arrival;
    // The scheduler is never asked while the link is busy.
    let mut next_decision = NEVER;
    loop {
        let next_arrival = listeners.traffic.next_arrival().unwrap_or(NEVER);
        let next_release = pipeline.next_release().map_or(NEVER, Time::as_nanos);
        let now = next_arrival.min(next_release).min(next_decision);
        if now >= END_OF_TIME {
            break;
        }
        let time = Time::from_nanos(now);
        if now == next_release {
            pipeline.release(time, &mut listeners);
        } else if now == next_arrival {
            offered += 1;
            if offered % PACKETS_PER_REPORT == 0 {
                listeners.recorder.observer.progress(offered, listeners.traffic.progress())?;
                if pipeline.waiting() > MAX_WAITING {
                    return Err(too_many_waiting().at(&policy.file, None));
                }
            }
            let Some(packet) = listeners.traffic.take()? else { continue };
            listeners.recorder.offered(&packet);
            if !pipeline.offer(time, route(&packet), Waiting { packet, ready: NEVER }, &mut listeners) {
                continue;
            }
        } else {
            next_decision = match pipeline.dequeue(time, &mut listeners) {
                Dequeue::Send(Sent { item: Waiting { packet, ready }, end, marked, .. }) => {
                    link_free = end.as_nanos().min(END_OF_TIME);
                    let departure = Departure { packet, ready, start: now, end: link_free, marked };
                    listeners.recorder.sent(&departure);
                    listeners.traffic.sent(&departure);
                    link_free
                }
                idle => {
                    if next_arrival == NEVER {
                        listeners.recorder.idled_after_last_arrival(now);
                    }
                    if let Dequeue::Wait(until) = idle { until.as_nanos() } else { NEVER }
                }
            };
            continue;
        }
        listeners.confirm_entry();
        next_decision = now.max(link_free);
    }
    if pipeline.waiting() > 0 || listeners.traffic.next_arrival().is_some() || link_free >= END_OF_TIME {
        return Err(too_long().at(&policy.file, None));
    }
    let transfers = listeners.traffic.transfers();
    Ok(listeners.recorder.finish(policy, period, first_arrival..link_free, transfers))
}

fn too_many_waiting() -> Problem {
    let message = format!("more than {MAX_WAITING} packets are waiting at once");
    Problem::new(message, "limit `buffer` or `total_buffer`, or offer less")
}

fn too_long() -> Problem {
    Problem::new("the run would last more than 292 years", "raise the link's rate or the caps, or offer less")
}
