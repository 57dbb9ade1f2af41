//! The event loop.

use fairlink::{Dequeue, DropReason, Dropped, Flow, Sent, Time};
use fairlink_policy::{CompiledPolicy, Conditioner, Policy, PolicyScheduler, Verdict};
use fairlink_text::{Diagnostic, Problem};

use crate::recorder::Recorder;
use crate::tally::Loss;
use crate::traffic::{END_OF_TIME, OVERFLOW};
use crate::{Departure, Outcome, Packet, Traffic};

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

/// Takes the traffic's next packet, and returns it unless the gate holds or refuses it.
#[inline(always)]
fn take(
    traffic: &mut impl Traffic,
    gate: Option<&mut Conditioner<Packet>>,
    recorder: &mut Recorder<'_, impl Observer>,
) -> Result<Option<Packet>, Diagnostic> {
    let Some(packet) = traffic.take()? else { return Ok(None) };
    recorder.offered(&packet);
    let Some(gate) = gate else { return Ok(Some(packet)) };
    let loss = match gate.offer(Time::from_nanos(packet.arrival), packet.class as usize, packet.size, packet)
    {
        Verdict::Through(packet) => return Ok(Some(packet)),
        Verdict::Held => return Ok(None),
        Verdict::Full(_) => Loss::Regulator,
        Verdict::Policed(_) => Loss::Policed,
    };
    recorder.dropped(packet.arrival, &packet, loss);
    traffic.dropped(packet.arrival, &packet);
    Ok(None)
}

/// An item is a packet and the time at which it reached the scheduler.
#[inline(always)]
fn lose(
    now: u64,
    lost: &Dropped<(Packet, u64)>,
    traffic: &mut impl Traffic,
    recorder: &mut Recorder<'_, impl Observer>,
) {
    recorder.dropped(now, &lost.item.0, Loss::Scheduler(lost.reason));
    traffic.dropped(now, &lost.item.0);
}

/// Sends `traffic` through the policy's gate and the scheduler of `compiled` until nothing waits, and audits
/// that against the policy and the promises of `promised`. At one instant, what regulators let out
/// comes first, then the arrivals, and then the scheduler's decision.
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
    let (mut running, period, mut gate) =
        (PolicyScheduler::new(policy, compiled), traffic.period(), Conditioner::new(policy));
    let mut recorder = Recorder::new(policy, promised, period.as_ref(), observer);
    let first_arrival = traffic.next_arrival().unwrap_or(0);
    let (mut largest, mut offered, mut last_end) = (policy.link.max_packet, 0, first_arrival);

    // The scheduler is next asked at `ask`. It is never asked while the link is busy.
    let (mut ask, mut release, mut pushed_out) = (u64::MAX, u64::MAX, Vec::new());
    loop {
        let arrival = traffic.next_arrival().unwrap_or(u64::MAX);
        if let Some(gate) = &gate {
            release = gate.next_release().map_or(u64::MAX, Time::as_nanos);
        }
        let now = arrival.min(release).min(ask);
        if now >= END_OF_TIME {
            break;
        }
        let packet = if now == release {
            gate.as_mut().and_then(Conditioner::release)
        } else if now == arrival {
            offered += 1;
            if offered % PACKETS_PER_REPORT == 0 {
                recorder.observer.progress(offered, traffic.progress())?;
                if running.scheduler.len() + gate.as_ref().map_or(0, Conditioner::held) > MAX_WAITING {
                    let message = format!("more than {MAX_WAITING} packets are waiting at once");
                    return Err(Problem::new(message, "limit `buffer` or `total_buffer`, or offer less")
                        .at(&policy.file, None));
                }
            }
            take(traffic, gate.as_mut(), &mut recorder)?
        } else {
            let on_drop = |lost| lose(now, &lost, traffic, &mut recorder);
            ask = match running.scheduler.dequeue(Time::from_nanos(now), on_drop) {
                Dequeue::Send(Sent { item: (packet, ready), end, marked, .. }) => {
                    last_end = end.as_nanos().min(END_OF_TIME);
                    let departure = Departure { packet, ready, start: now, end: last_end, marked };
                    recorder.sent(&departure);
                    traffic.sent(&departure);
                    last_end
                }
                idle => {
                    if recorder.period_end == u64::MAX && arrival == u64::MAX {
                        recorder.period_end = now;
                    }
                    if let Dequeue::Wait(until) = idle { until.as_nanos() } else { u64::MAX }
                }
            };
            None
        };

        let (Some(mut packet), time) = (packet, Time::from_nanos(now)) else { continue };
        if packet.size > largest {
            largest = packet.size;
            running.scheduler.set_max_size(time, largest);
        }
        let (class, overflows) = running.class_for(time, packet.class as usize, packet.host.into());
        if overflows {
            packet.host = OVERFLOW;
            recorder.tallies[packet.class as usize].overflow_packets += 1;
        }
        // The audit need not hear of a packet that is turned away at once, but must hear of any other before what it pushes out.
        let (flow, mut refused) = (Flow::new(packet.flow).markable(packet.markable != 0), false);
        let on_drop = |lost: Dropped<_>| {
            let is_first = !refused && pushed_out.is_empty();
            match is_first && lost.reason == DropReason::ClassFull && lost.item == (packet, now) {
                true => refused = true,
                false => pushed_out.push(lost),
            }
        };
        running.scheduler.enqueue_flow(time, class, flow, packet.size, (packet, now), on_drop);
        if refused {
            recorder.refused(now, &packet);
            traffic.dropped(now, &packet);
        } else {
            recorder.audit.arrived(now, &packet);
        }
        if !pushed_out.is_empty() {
            pushed_out.drain(..).for_each(|lost| lose(now, &lost, traffic, &mut recorder));
        }
        ask = now.max(last_end);
    }
    let unsent = running.scheduler.len() + gate.map_or(0, |gate| gate.held());
    if unsent > 0 || traffic.next_arrival().is_some() || last_end >= END_OF_TIME {
        let problem = Problem::new(
            "the run would last more than 292 years",
            "raise the link's rate or the caps, or offer less",
        );
        return Err(problem.at(&policy.file, None));
    }
    Ok(recorder.close(policy, period, first_arrival..last_end))
}
