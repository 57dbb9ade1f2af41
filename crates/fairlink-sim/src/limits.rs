//! Refusing, before it begins, a run that would not end.

use std::time::Duration;

use fairlink::Rate;
use fairlink_policy::{Pattern, Source, TrafficSpec};
use fairlink_text::{Diagnostic, Problem, quoted};

use crate::traffic::END_OF_TIME;

/// The most packets and changes of a source's state in a run. So many take about a day to simulate.
const MAX_EVENTS: f64 = 1e12;

/// Whether a source sends as fast as it is served, and not at a rate of its own.
fn is_closed_loop(source: &Source) -> bool {
    match source.pattern {
        Pattern::Greedy => source.bucket.is_none(),
        Pattern::Tcp { .. } => true,
        _ => false,
    }
}

/// About how many packets of `size` bytes and changes of state a source makes in a second.
fn events_per_second(spec: TrafficSpec<'_>, source: &Source, size: f64) -> f64 {
    let bucket_rate = source.bucket.map(|bucket| bucket.rate);
    let packets_at = |rate: Rate| bucket_rate.map_or(rate, |limit| limit.min(rate)).as_per_second() / size;
    match &source.pattern {
        Pattern::Constant(rate) | Pattern::Poisson(rate) => packets_at(*rate),
        Pattern::OnOff { rate, on, off } => {
            let events_per_cycle = packets_at(*rate) * on.as_secs_f64() + 1.0;
            events_per_cycle / (on.as_secs_f64() + off.as_secs_f64())
        }
        Pattern::Modulated(states) => {
            let mut events = 0.0;
            let mut seconds = 0.0;
            for state in states {
                events += state.rate.map_or(0.0, packets_at) * state.dwell.as_secs_f64() + 1.0;
                seconds += state.dwell.as_secs_f64();
            }
            events / seconds
        }
        Pattern::Greedy => packets_at(bucket_rate.unwrap_or_else(|| spec.max_rate(source.class))),
        Pattern::Tcp { .. } => packets_at(spec.max_rate(source.class)),
    }
}

/// Checks that a run of the sources of a policy or a network can be expected to end.
///
/// # Errors
/// If they would make too many packets, or change their states too often.
pub fn check_limits<'a>(spec: impl Into<TrafficSpec<'a>>) -> Result<(), Diagnostic> {
    let spec = spec.into();
    let end_of_time = Duration::from_nanos(END_OF_TIME);
    let mut open_loop_events = 0.0;
    // Closed-loop sources share the link, so only the busiest of them counts.
    let mut closed_loop_events = 0.0_f64;
    for source in spec.sources {
        let name = || quoted(spec.target(source.class).name);
        let size = f64::from(spec.overhead.charge(*source.sizes.end()));
        let duration = source.stop.min(end_of_time).saturating_sub(source.start);
        let mut events = events_per_second(spec, source, size) * duration.as_secs_f64();
        if let (Pattern::Greedy, Some(bucket)) = (&source.pattern, source.bucket) {
            // A bucket's depth is kept as a time. One that overflowed the clock would never run out.
            if bucket.rate.time_for(bucket.burst) >= end_of_time {
                let message = format!("the burst of {} is more than its rate gives in 292 years", name());
                return Err(Problem::new(message, "lower `burst`, or raise `rate`").at(spec.file, None));
            }
            events += bucket.burst as f64 / size;
        }
        if is_closed_loop(source) {
            closed_loop_events = closed_loop_events.max(events);
        } else {
            open_loop_events += events;
        }
        if open_loop_events + closed_loop_events > MAX_EVENTS {
            let message = format!(
                "with that of {}, the sources would pass the limit of {MAX_EVENTS:e} packets and changes of state",
                name()
            );
            let help = "make `stop` earlier, rates and bursts lower, or `on`, `off` and `dwell` longer";
            return Err(Problem::new(message, help).at(spec.file, None));
        }
    }
    Ok(())
}
