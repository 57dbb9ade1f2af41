//! The `[[source]]` tables.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use fairlink::Rate;

use super::choices::{SOURCE_KINDS, SourceKind};
use super::classes::class_name;
use super::document::{Table, Value, one_of, range_ends, whole_number};
use super::{bucket_depth, keys, packet_size};
use crate::model::{MmppState, Pattern, Source, TokenBucket};
use crate::traffic::TrafficSpec;
use fairlink_text::units::{self, Decimal};
use fairlink_text::{Diagnostic, Problem, quoted};

/// Counting each that a `count` stands for.
const MOST_SOURCES: usize = 2_000_000;

/// Of all `mmpp` sources, likewise. It leaves room for the most sources, at four each.
const MOST_STATES: usize = 4 * MOST_SOURCES;

const DEFAULT_ROUND_TRIP: Duration = Duration::from_millis(40);

/// How long the sources run after the last of them has started, if none says when to stop.
pub(super) const DEFAULT_RUN: Duration = Duration::from_secs(10);

/// The mean time on, off or in a state, where none is given.
const DEFAULT_PERIOD: Duration = Duration::from_millis(500);

/// Reads the sources that feed the targets of `spec`.
pub(super) fn read(root: Table<'_>, spec: TrafficSpec<'_>) -> Result<Vec<Source>, Diagnostic> {
    let (owner, keys) = match spec.policy() {
        Some(_) => ("class", keys::CLASS_SOURCE.concat()),
        None => ("flow", keys::FLOW_SOURCE.concat()),
    };
    let (mut sources, mut open_ended, mut named) = (Vec::new(), Vec::new(), HashMap::new());
    let mut all_states = 0;
    for value in root.get("source").into_iter().flat_map(Value::items) {
        let table = value.table("[[source]]", "[[source]]")?.allow(&keys)?;
        let class = table.require(owner, r#""video""#)?.read(|name| spec.target_named(name))?;
        let largest = spec.target(class).max_frame;
        let sizes = table.optional("size", sizes)?.unwrap_or(largest..=largest);
        let start = table.optional("start", units::duration)?.unwrap_or_default();
        let stop = table.optional("stop", |text| match units::duration(text)? {
            stop if stop > start => Ok(stop),
            _ => Err(Problem::new(
                "the source would stop before it has sent anything",
                "make `stop` later than `start`",
            )),
        })?;
        let count = table.optional("count", whole_number(1, MOST_SOURCES as i64))?.unwrap_or(1) as usize;
        if count > 1 && sources.len() + count > MOST_SOURCES {
            let message = format!("there are more than the limit of {MOST_SOURCES} sources");
            return Err(table.error(Problem::new(message, "lower `count`")));
        }
        if stop.is_none() {
            open_ended.extend(sources.len()..sources.len() + count);
        }
        let pattern = read_pattern(table)?;
        if let Pattern::Modulated(states) = &pattern {
            all_states += count * states.len();
        }
        if all_states > MOST_STATES {
            let message = format!("all sources together have more than the limit of {MOST_STATES} states");
            return Err(table.error(Problem::new(message, "lower `count`, or merge some `states`")));
        }
        let bucket = table.get("bucket").filter(|_| !matches!(pattern, Pattern::Tcp { .. }));
        let bucket =
            bucket.map(|value| read_bucket(value, spec.overhead.charge(*sizes.end()))).transpose()?;
        let name = table.optional("name", |text| match *named.entry(class_name(text)?).or_insert(class) {
            first if first == class => Ok(text.to_owned()),
            first => Err(Problem::new(
                format!("a source of class {} has this name already", quoted(spec.target(first).name)),
                "only sources of one class can be reported together; give it another name",
            )),
        })?;
        let host = table.optional("host", address)?;
        if let Some(host) = table.get("host").filter(|_| spec.target(class).per_host.is_none()) {
            host.warn(|| {
                Problem::new("ignored, since its class has no `per`", "remove it, or add `per` to the class")
            });
        }
        let source =
            Source { name, host, class, pattern, sizes, start, stop: stop.unwrap_or_default(), bucket };
        sources.extend(std::iter::repeat_n(source, count));
    }

    let last_start = sources.iter().map(|source| source.start).max().unwrap_or_default();
    let last_stop = sources.iter().map(|source| source.stop).max().filter(|&stop| stop > last_start);
    open_ended
        .into_iter()
        .for_each(|index| sources[index].stop = last_stop.unwrap_or(last_start + DEFAULT_RUN));
    Ok(sources)
}

fn read_pattern(table: Table<'_>) -> Result<Pattern, Diagnostic> {
    let kind = table.optional("kind", |text| one_of("kind", SOURCE_KINDS, text))?.unwrap_or(SourceKind::Cbr);
    let rate = || table.require("rate", r#""2Mbit""#)?.read(units::rate);
    let period = |key| table.optional(key, mean_time).map(|time| time.unwrap_or(DEFAULT_PERIOD));
    let (pattern, used): (_, &[&str]) = match (kind, table.get("states")) {
        (SourceKind::Cbr, _) => (Pattern::Constant(rate()?), &["rate"]),
        (SourceKind::Poisson, _) => (Pattern::Poisson(rate()?), &["rate"]),
        (SourceKind::OnOff, _) => {
            (Pattern::OnOff { rate: rate()?, on: period("on")?, off: period("off")? }, &["rate", "on", "off"])
        }
        (SourceKind::Mmpp, Some(states)) => (Pattern::Modulated(read_states(states)?), &["states"]),
        (SourceKind::Mmpp, None) => (Pattern::Modulated(two_states(rate()?)), &["rate"]),
        (SourceKind::Greedy, _) => (Pattern::Greedy, &[]),
        (SourceKind::Tcp, _) => {
            let round_trip = table.optional("rtt", mean_time)?.unwrap_or(DEFAULT_ROUND_TRIP);
            let ecn = table.get("ecn").map_or(Ok(false), Value::boolean)?;
            let window = table.optional("window", units::size)?;
            (Pattern::Tcp { round_trip, ecn, window }, &["rtt", "ecn", "window"])
        }
    };
    let unused =
        ["rate", "on", "off", "states", "rtt", "ecn", "window"].into_iter().filter(|key| !used.contains(key));
    let unused = unused.chain(matches!(kind, SourceKind::Tcp).then_some("bucket"));
    for value in unused.filter_map(|key| table.get(key)) {
        value.warn(|| {
            Problem::new(
                "ignored, since a source of this kind does not use it",
                "remove it, or change `kind`",
            )
        });
    }
    Ok(pattern)
}

/// Half and one and a half times the mean.
fn two_states(mean: Rate) -> Vec<MmppState> {
    let part =
        |halves: f64| Rate::new((mean.as_per_second() * halves * 8000.0) as u64, Duration::from_secs(16_000));
    [1.0, 3.0]
        .map(|halves| MmppState { rate: Some(part(halves).unwrap_or(mean)), dwell: DEFAULT_PERIOD })
        .to_vec()
}

fn read_states(list: Value<'_>) -> Result<Vec<MmppState>, Diagnostic> {
    const EXAMPLE: &str =
        r#"states = [{ rate = "1Mbit", dwell = "2s" }, { rate = "9Mbit", dwell = "500ms" }]"#;
    if list.items().len() < 2 {
        return Err(
            list.error(Problem::new("there must be two states or more", format!("write it like {EXAMPLE}")))
        );
    }
    let rate_or_silence = |text: &str| match Decimal::split(text.trim()) {
        Some((number, _)) if number.exactly(1) == Some(0) => Ok(None),
        _ => units::rate(text).map(Some),
    };
    let states = list.items().map(|value| {
        let table = value.table("a state", EXAMPLE)?.allow(keys::STATE)?;
        let rate = table.require("rate", r#""1Mbit""#)?.read(rate_or_silence)?;
        Ok(MmppState { rate, dwell: table.require("dwell", r#""500ms""#)?.read(mean_time)? })
    });
    states.collect()
}

fn read_bucket(value: Value<'_>, largest: u32) -> Result<TokenBucket, Diagnostic> {
    let table =
        value.table("the bucket", r#"bucket = { rate = "1Mbit", burst = "12kB" }"#)?.allow(keys::BUCKET)?;
    let burst = table.optional("burst", |text| bucket_depth(text, largest))?;
    Ok(TokenBucket {
        rate: table.require("rate", r#""1Mbit""#)?.read(units::rate)?,
        burst: burst.unwrap_or(largest.into()),
    })
}

fn address(text: &str) -> Result<IpAddr, Problem> {
    let help = r#"write it like "10.0.1.7" or "2001:db8::7""#;
    text.trim().parse().map_err(|_| Problem::new(format!("{} is not an IP address", quoted(text)), help))
}

fn mean_time(text: &str) -> Result<Duration, Problem> {
    match units::duration(text)? {
        time if time >= Duration::from_micros(1) => Ok(time),
        _ => Err(Problem::new(format!("{} is too short", quoted(text)), r#"give at least "1us""#)),
    }
}

fn sizes(text: &str) -> Result<RangeInclusive<u32>, Problem> {
    let (low, high) = range_ends(text);
    match (packet_size(low, 1)?, packet_size(high, 1)?) {
        (low, high) if low <= high => Ok(low..=high),
        (low, high) => Err(Problem::new(
            format!("the range {} runs backwards", quoted(text)),
            format!(r#"write "{high}..{low}""#),
        )),
    }
}
