//! Refusing, before it begins, a run that would not end.

use std::time::Duration;

use fairlink::Rate;
use fairlink_policy::{Pattern, Source, TrafficSpec};
use fairlink_text::{Diagnostic, Problem, quoted};

use crate::traffic::END_OF_TIME;

/// Packets, and changes of a source's state. So many take about a day.
const MOST_EVENTS: f64 = 1e12;

/// About how many events a source makes in a second, and whether it is the link that sets its pace.
fn frequency(spec: TrafficSpec<'_>, source: &Source) -> (f64, bool) {
    let size = f64::from(spec.overhead.charge(*source.sizes.end()));
    let bucket = source.bucket.map(|bucket| bucket.rate);
    let packets = |rate: Rate| bucket.map_or(rate, |bucket| bucket.min(rate)).as_per_second() / size;
    let seconds = |time: &Duration| time.as_secs_f64();
    match (&source.pattern, bucket) {
        (Pattern::Constant(rate) | Pattern::Poisson(rate), _) => (packets(*rate), false),
        (Pattern::OnOff { rate, on, off }, _) => {
            ((packets(*rate) * seconds(on) + 1.0) / (seconds(on) + seconds(off)), false)
        }
        (Pattern::Modulated(states), _) => {
            let events = states.iter().map(|it| it.rate.map_or(0.0, packets) * seconds(&it.dwell) + 1.0);
            (events.sum::<f64>() / states.iter().map(|it| seconds(&it.dwell)).sum::<f64>(), false)
        }
        (Pattern::Greedy, Some(rate)) => (packets(rate), false),
        (Pattern::Greedy | Pattern::Tcp { .. }, _) => (packets(spec.max_rate(source.class)), true),
    }
}

/// Whether a run of the policy's sources can be expected to end.
///
/// # Errors
/// If they would make too many packets, or change their states too often.
pub fn check_limits<'a>(spec: impl Into<TrafficSpec<'a>>) -> Result<(), Diagnostic> {
    let spec = spec.into();
    // Those that send as they are served share the link, so only the busiest of them counts.
    let (mut paced, mut served) = (0.0, 0.0_f64);
    for source in spec.sources {
        let (frequency, is_served) = frequency(spec, source);
        let time = source.stop.min(Duration::from_nanos(END_OF_TIME)).saturating_sub(source.start);
        let (mut events, name) = (frequency * time.as_secs_f64(), spec.target(source.class).name);
        if let (Pattern::Greedy, Some(bucket)) = (&source.pattern, source.bucket) {
            // The clock could not tell when it is empty.
            if bucket.rate.time_for(bucket.burst) >= Duration::from_nanos(END_OF_TIME) {
                let message =
                    format!("the burst of {} is more than its rate gives in 292 years", quoted(name));
                return Err(Problem::new(message, "lower `burst`, or raise `rate`").at(spec.file, None));
            }
            events += bucket.burst as f64 / f64::from(spec.overhead.charge(*source.sizes.end()));
        }
        if is_served {
            served = served.max(events)
        } else {
            paced += events
        }
        if paced + served > MOST_EVENTS {
            let message = format!(
                "with that of {}, the sources would pass the limit of {MOST_EVENTS:e} packets and changes of state",
                quoted(name)
            );
            let help = "make `stop` earlier, rates and bursts lower, or `on`, `off` and `dwell` longer";
            return Err(Problem::new(message, help).at(spec.file, None));
        }
    }
    Ok(())
}
