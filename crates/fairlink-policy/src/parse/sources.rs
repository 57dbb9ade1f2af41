//! The `[[source]]` tables.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use fairlink::Rate;
use fairlink_text::units::{self, Decimal};
use fairlink_text::{Diagnostic, Problem, quoted};

use super::choices::{CONGESTION_CONTROLS, SOURCE_KINDS, SourceKind};
use super::keys::{self, Key};
use super::list::TableList;
use super::table::{Table, Value};
use super::values::{bucket_depth, one_of, packet_size, range_ends, valid_name, whole_number};
use crate::model::{CongestionControl, DEFAULT_ROUND_TRIP, MmppState, Pattern, Source, TokenBucket};
use crate::traffic::TrafficSpec;

/// The most sources in a file, counting each that a `count` stands for.
const MAX_SOURCES: usize = 2_000_000;

/// The most states of all `mmpp` sources together. It lets each of the most sources have four.
const MAX_STATES: usize = 4 * MAX_SOURCES;

/// How long the sources run after the last of them has started, if none says when to stop.
pub(super) const DEFAULT_RUN: Duration = Duration::from_secs(10);

/// The mean time on, off or in a state, where none is given.
const DEFAULT_PERIOD: Duration = Duration::from_millis(500);

struct Reader<'a> {
    spec: TrafficSpec<'a>,
    /// The key by which a source names its target: `class` or `flow`.
    target_key: &'static str,
    allowed_keys: Vec<Key>,
    sources: Vec<Source>,
    /// The target of the sources with each `name`.
    target_of_name: HashMap<String, usize>,
    /// How many states the `mmpp` sources have together.
    states: usize,
}

/// Reads the sources that feed the targets of `spec`.
pub(super) fn read(root: Table<'_>, spec: TrafficSpec<'_>) -> Vec<Source> {
    let is_policy = spec.policy().is_some();
    let mut reader = Reader {
        spec,
        target_key: if is_policy { "class" } else { "flow" },
        allowed_keys: if is_policy { keys::CLASS_SOURCE.concat() } else { keys::FLOW_SOURCE.concat() },
        sources: Vec::new(),
        target_of_name: HashMap::new(),
        states: 0,
    };
    let tables = TableList::of(root, "source", "[[source]]");
    for index in tables.indices() {
        tables.read(index, |table| reader.add_sources(table));
    }
    default_stops(&mut reader.sources);
    reader.sources
}

impl Reader<'_> {
    /// Adds the `count` sources of one table. Without a `stop` key they stop at zero, for
    /// [`default_stops`] to fill in.
    fn add_sources(&mut self, table: Table<'_>) -> Result<(), Diagnostic> {
        table.allow(&self.allowed_keys);
        let class =
            table.require(self.target_key, r#""video""#)?.read(|name| self.spec.target_named(name))?;
        let target = self.spec.target(class);
        let sizes = table.optional("size", sizes).unwrap_or(target.max_frame..=target.max_frame);
        let start = table.optional("start", units::duration).unwrap_or_default();
        let stop = table.optional("stop", |text| stop_time(text, start)).unwrap_or_default();

        let count = table.optional("count", whole_number(1, MAX_SOURCES as i64)).unwrap_or(1) as usize;
        if count > 1 && self.sources.len() + count > MAX_SOURCES {
            let message = format!("there are more than the limit of {MAX_SOURCES} sources");
            return Err(table.error(Problem::new(message, "lower `count`")));
        }
        let pattern = read_pattern(table)?;
        if let Pattern::Modulated(states) = &pattern {
            self.states += count * states.len();
        }
        if self.states > MAX_STATES {
            // The limit is reported once, and not for every source that follows.
            self.states = 0;
            let message = format!("all sources together have more than the limit of {MAX_STATES} states");
            return Err(table.error(Problem::new(message, "lower `count`, or merge some `states`")));
        }

        let is_tcp = matches!(pattern, Pattern::Tcp { .. });
        let bucket = match table.get("bucket") {
            Some(value) if !is_tcp => Some(read_bucket(value, self.spec.overhead.charge(*sizes.end()))?),
            _ => None,
        };
        let name = table.optional("name", |text| self.source_name(text, class));
        let host = table.optional("host", address);
        if target.per_host.is_none() {
            table.warn(
                "host",
                "ignored, since its class has no `per`",
                "remove it, or add `per` to the class",
            );
        }
        let source = Source { name, host, class, pattern, sizes, start, stop, bucket };
        self.sources.extend(std::iter::repeat_n(source, count));
        Ok(())
    }

    /// Parses the name of a source of `class`. No other class's sources may have it.
    fn source_name(&mut self, text: &str, class: usize) -> Result<String, Problem> {
        let name = valid_name(text)?;
        let first = *self.target_of_name.entry(name.clone()).or_insert(class);
        if first != class {
            return Err(Problem::new(
                format!("a source of class {} has this name already", quoted(self.spec.target(first).name)),
                "only sources of one class can be reported together; give it another name",
            ));
        }
        Ok(name)
    }
}

fn stop_time(text: &str, start: Duration) -> Result<Duration, Problem> {
    let stop = units::duration(text)?;
    if stop <= start {
        return Err(Problem::new(
            "the source would stop before it has sent anything",
            "make `stop` later than `start`",
        ));
    }
    Ok(stop)
}

/// Has each source with no `stop` end with the last that has one, if all have started by then, or
/// else [`DEFAULT_RUN`] after the last start.
fn default_stops(sources: &mut [Source]) {
    let last_start = sources.iter().map(|source| source.start).max().unwrap_or_default();
    let last_stop = sources.iter().map(|source| source.stop).max().unwrap_or_default();
    for source in sources.iter_mut().filter(|source| source.stop.is_zero()) {
        source.stop = if last_stop > last_start { last_stop } else { last_start + DEFAULT_RUN };
    }
}

fn read_pattern(table: Table<'_>) -> Result<Pattern, Diagnostic> {
    let kind = match table.get("kind") {
        Some(value) => value.read(|text| one_of("kind", SOURCE_KINDS, text))?,
        None => SourceKind::Cbr,
    };
    let rate = || table.require("rate", r#""2Mbit""#)?.read(units::rate);
    let period = |key| table.optional(key, mean_time).unwrap_or(DEFAULT_PERIOD);
    let (pattern, used_keys): (_, &[&str]) = match (kind, table.get("states")) {
        (SourceKind::Cbr, _) => (Pattern::Constant(rate()?), &["rate"]),
        (SourceKind::Poisson, _) => (Pattern::Poisson(rate()?), &["rate"]),
        (SourceKind::OnOff, _) => {
            (Pattern::OnOff { rate: rate()?, on: period("on"), off: period("off") }, &["rate", "on", "off"])
        }
        (SourceKind::Mmpp, Some(states)) => (Pattern::Modulated(read_states(states)?), &["states"]),
        (SourceKind::Mmpp, None) => (Pattern::Modulated(two_states(rate()?)), &["rate"]),
        (SourceKind::Greedy, _) => (Pattern::Greedy, &[]),
        (SourceKind::Tcp, _) => {
            let round_trip = table.optional("rtt", mean_time).unwrap_or(DEFAULT_ROUND_TRIP);
            let ecn = table.flag("ecn").unwrap_or(false);
            let window = table.optional("window", units::size);
            let congestion_control = table
                .optional("congestion_control", congestion_control_named)
                .unwrap_or(CongestionControl::Reno);
            (
                Pattern::Tcp { congestion_control, round_trip, ecn, window },
                &["congestion_control", "rtt", "ecn", "window"],
            )
        }
    };
    let warn = |key| {
        table.warn(
            key,
            "ignored, since a source of this kind does not use it",
            "remove it, or change `kind`",
        );
    };
    for key in ["rate", "on", "off", "states", "congestion_control", "rtt", "ecn", "window"] {
        if !used_keys.contains(&key) {
            warn(key);
        }
    }
    if matches!(kind, SourceKind::Tcp) {
        warn("bucket");
    }
    Ok(pattern)
}

/// The states of an `mmpp` source that gives only its mean rate: half of that, and one and a half times.
fn two_states(mean: Rate) -> Vec<MmppState> {
    let state = |halves: f64| {
        // A rate is made from whole bytes in a period. So long a period keeps the fractions of a slow one.
        let bytes = (mean.as_per_second() * halves * 8000.0) as u64;
        let rate = Rate::new(bytes, Duration::from_secs(16_000)).unwrap_or(mean);
        MmppState { rate: Some(rate), dwell: DEFAULT_PERIOD }
    };
    vec![state(1.0), state(3.0)]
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
        let table = value.table("a state", EXAMPLE)?.allow(keys::STATE);
        let rate = table.require("rate", r#""1Mbit""#)?.read(rate_or_silence)?;
        Ok(MmppState { rate, dwell: table.require("dwell", r#""500ms""#)?.read(mean_time)? })
    });
    states.collect()
}

fn read_bucket(value: Value<'_>, largest: u32) -> Result<TokenBucket, Diagnostic> {
    let table =
        value.table("the bucket", r#"bucket = { rate = "1Mbit", burst = "12kB" }"#)?.allow(keys::BUCKET);
    let burst = table.optional("burst", |text| bucket_depth(text, largest));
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
    let low = packet_size(low, 1)?;
    let high = packet_size(high, 1)?;
    if low > high {
        let message = format!("the range {} runs backwards", quoted(text));
        return Err(Problem::new(message, format!(r#"write "{high}..{low}""#)));
    }
    Ok(low..=high)
}

/// The congestion control of this name.
///
/// # Errors
/// If there is none.
pub fn congestion_control_named(name: &str) -> Result<CongestionControl, Problem> {
    one_of("congestion control", CONGESTION_CONTROLS, name)
}
