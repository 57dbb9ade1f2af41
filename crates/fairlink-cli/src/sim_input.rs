//! The traffic that `sim` and `compare` send through one link: the policy's sources, or a trace in one of its ways.

use std::path::PathBuf;

use fairlink_policy::{
    CompiledPolicy, CongestionControl, DEFAULT_ROUND_TRIP, Policy, congestion_control_named,
};
use fairlink_sim::report::Origin;
use fairlink_sim::{Observer, Outcome, Recording, Replay, Sources, Trace, TraceFile};
use fairlink_text::{Diagnostic, Problem, quoted, show, units};

use crate::{flags, output};

/// A plain replay warns when a class drops more than this part of its packets as TCP, and at least so many.
const MUCH_LOSS: f64 = 0.01;
const MANY_DROPS: u64 = 10;

/// The longest round trip that `--rtt` takes, in seconds. TCP's retransmission time-out never exceeds it.
const LONGEST_ROUND_TRIP: u64 = 60;

#[derive(clap::Args)]
#[group(id = "input")]
pub struct Arguments {
    /// Replay a pcap, pcapng or CSV (time,class,size) file in place of the sources; it may be
    /// compressed, and - is standard input
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Make each TCP connection of the capture a sender that reacts: cubic or reno
    #[arg(long, value_name = "NAME", requires = "trace")]
    pub tcp: Option<String>,

    /// The round trip of those connections for which the capture does not show it [default: 40ms]
    #[arg(long, value_name = "TIME", requires = "tcp")]
    rtt: Option<String>,

    /// Cut the capture's GSO and GRO packets into segments, as the shaper does
    #[arg(long, requires = "trace")]
    pub split_gso: bool,

    /// Seed the random sources and senders
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

/// Traffic whose flags have been checked, and whose file is open.
pub struct Opened {
    trace: Option<TraceFile>,
    tcp: Option<CongestionControl>,
    round_trip: Option<u64>,
    split_gso: bool,
    seed: u64,
}

/// Traffic that is ready to be run.
pub enum Input<'a> {
    Sources { seed: u64 },
    Trace(Trace<'a>),
    Reactive { recording: Recording, tcp: CongestionControl, seed: u64 },
}

fn parse_round_trip(text: &str) -> Result<u64, Problem> {
    let time = units::duration(text)?;
    if time.as_secs_f64() > LONGEST_ROUND_TRIP as f64 {
        let help = format!("give at most {LONGEST_ROUND_TRIP}s");
        return Err(Problem::new(format!("{} is too long for a round trip", quoted(text)), help));
    }
    Ok(time.as_nanos() as u64)
}

impl Arguments {
    /// The first of the flags that were given which only a capture on one link can follow.
    pub fn capture_flag(&self) -> Option<&'static str> {
        self.tcp.as_ref().map(|_| "--tcp").or(self.split_gso.then_some("--split-gso"))
    }

    /// Checks that there is traffic for `policy`, and opens the trace.
    pub fn open(&self, policy: &mut Policy) -> Result<Opened, Diagnostic> {
        let tcp = flags::parse_optional("--tcp", self.tcp.as_deref(), congestion_control_named)?;
        let round_trip = flags::parse_optional("--rtt", self.rtt.as_deref(), parse_round_trip)?;
        let trace = self.trace.as_deref().map(TraceFile::open).transpose()?;
        match (&trace, self.capture_flag()) {
            (Some(trace), Some(flag)) if !trace.has_frames() => {
                let message = "it needs the packets' headers, and the trace is not a capture";
                return Err(
                    Problem::new(message, "give a pcap or pcapng file, or leave it out").at(flag, None)
                );
            }
            (Some(trace), _) if trace.is_capture() => _ = policy.ensure_default(),
            (Some(_), _) => {}
            (None, _) if policy.sources.is_empty() => {
                let help = "add a [[source]], or give --trace";
                return Err(Problem::new("there is no traffic to simulate", help).at(&policy.file, None));
            }
            (None, _) => fairlink_sim::check_limits(&*policy)?,
        }
        Ok(Opened { trace, tcp, round_trip, split_gso: self.split_gso, seed: self.seed })
    }
}

impl Opened {
    pub fn has_trace(&self) -> bool {
        self.trace.is_some()
    }

    /// Begins to read the trace, or reads all of it if its senders are to react.
    pub fn read(self, policy: &Policy) -> Result<Input<'_>, Diagnostic> {
        let seed = self.seed;
        Ok(match (self.trace, self.tcp) {
            (None, _) => Input::Sources { seed },
            (Some(file), None) if self.split_gso => Input::Trace(file.splitting_gso().replay(policy)?),
            (Some(file), None) => Input::Trace(file.replay(policy)?),
            (Some(file), Some(tcp)) => {
                let round_trip = self.round_trip.unwrap_or(DEFAULT_ROUND_TRIP.as_nanos() as u64);
                let recording = Recording::read(file, policy, round_trip)?;
                if self.round_trip.is_some() && recording.shows_all_round_trips() {
                    let message = "it has no effect, since the capture shows the round trip of every sender";
                    let help = "to try another, use a [[source]] of kind `tcp` with an `rtt`";
                    output::warn(&[Problem::new(message, help).at("--rtt", None)]);
                }
                Input::Reactive { recording, tcp, seed }
            }
        })
    }
}

impl Input<'_> {
    /// Runs one discipline, and audits it against the promises of `promised`.
    pub fn run(
        &mut self,
        policy: &Policy,
        compiled: &CompiledPolicy,
        promised: &CompiledPolicy,
        observer: &mut impl Observer,
    ) -> Result<Outcome, Diagnostic> {
        match self {
            Self::Sources { seed } => {
                fairlink_sim::run(policy, compiled, promised, &mut Sources::new(policy, *seed), observer)
            }
            Self::Trace(trace) => fairlink_sim::run(policy, compiled, promised, trace, observer),
            Self::Reactive { recording, tcp, seed } => fairlink_sim::run(
                policy,
                compiled,
                promised,
                &mut Replay::new(recording, *tcp, *seed),
                observer,
            ),
        }
    }

    /// Runs several disciplines at once, each with its observer.
    pub fn compare(
        &mut self,
        policy: &Policy,
        variants: &[CompiledPolicy],
        observers: &mut [impl Observer + Send],
    ) -> Result<Vec<Outcome>, Diagnostic> {
        match self {
            Self::Sources { seed } => {
                fairlink_sim::compare(policy, variants, || Sources::new(policy, *seed), observers)
            }
            Self::Trace(trace) => fairlink_sim::compare_on_trace(policy, variants, trace, observers),
            Self::Reactive { recording, tcp, seed } => {
                fairlink_sim::compare(policy, variants, || Replay::new(recording, *tcp, *seed), observers)
            }
        }
    }

    /// What a report says of where the traffic came from.
    pub fn origin(&self) -> Origin {
        match self {
            Self::Sources { seed } => Origin { seed: Some(*seed), ..Origin::default() },
            Self::Trace(trace) => Origin { unplaced: trace.unplaced(), ..Origin::default() },
            Self::Reactive { recording, tcp, seed } => {
                Origin { seed: Some(*seed), unplaced: recording.unplaced(), tcp: Some(*tcp) }
            }
        }
    }

    /// Warnings about the traffic, once it has been run.
    pub fn warnings(&self, policy: &Policy, outcomes: &[Outcome]) -> Vec<Diagnostic> {
        let is_captured = self.origin().unplaced.is_some();
        let oversize = || outcomes.iter().find_map(|outcome| oversize_warning(policy, outcome, is_captured));
        let (mut warnings, about_sizes) = match self {
            Self::Sources { .. } => (Vec::new(), oversize()),
            Self::Trace(trace) => (trace.warnings(), gso_warning(trace).or_else(oversize)),
            Self::Reactive { recording, .. } => (recording.warnings().to_vec(), oversize()),
        };
        warnings.extend(about_sizes);
        warnings.extend(outcomes.iter().find_map(|outcome| tcp_loss_warning(policy, outcome)));
        warnings
    }
}

/// A warning about the GSO packets that were left whole, if any were.
fn gso_warning(trace: &Trace<'_>) -> Option<Diagnostic> {
    let count = trace.whole_gso_packets();
    let message = format!(
        "{} of TCP or UDP went whole though larger than the MTU, as GSO and GRO make them; that widens every bound, and may take a class over its cap",
        show::count(count, "packet")
    );
    let help = "add --split-gso to cut them as the shaper does; for jumbo frames, raise `max_packet`";
    (count > 0).then(|| Problem::new(message, help).at(trace.name(), None))
}

/// A warning about the largest packet that was above its class's `max_packet`, if any was.
fn oversize_warning(policy: &Policy, outcome: &Outcome, is_captured: bool) -> Option<Diagnostic> {
    let classes = policy.classes.iter().zip(&outcome.findings.classes);
    let (class, findings) = classes
        .filter(|(class, findings)| findings.largest_packet > class.max_packet)
        .max_by_key(|(_, findings)| findings.largest_packet)?;
    let message = format!(
        "a packet of {} B is larger than max_packet, {} B (class {}); the audit's bounds use its size",
        findings.largest_packet,
        class.max_packet,
        quoted(&class.name)
    );
    let help = if is_captured && findings.largest_packet > 2 * policy.link.max_frame {
        "if it is a GSO packet, give --split-gso and a capture with a snap length of 128 or more; else raise `max_packet`"
    } else if is_captured {
        "raise `max_packet`; a VLAN tag adds 4 bytes to a frame, and tcpdump -i any 2 or 6"
    } else {
        "raise `max_packet`"
    };
    Some(Problem::new(message, help).at(&policy.file, None))
}

/// A warning about the leaf that dropped the most TCP whose senders did not react, if that was much.
fn tcp_loss_warning(policy: &Policy, outcome: &Outcome) -> Option<Diagnostic> {
    let (class, tally) = (policy.classes.iter().zip(&outcome.tallies))
        .filter(|(_, tally)| tally.replayed_tcp_drops >= MANY_DROPS)
        .filter(|(_, tally)| tally.replayed_tcp_drops as f64 > MUCH_LOSS * tally.offered_packets as f64)
        .max_by_key(|(_, tally)| tally.replayed_tcp_drops)?;
    let message = format!(
        "class {} dropped {} of TCP data, {} of all that it was offered; real senders would have slowed down, and met less loss and delay",
        quoted(&class.name),
        show::count(tally.replayed_tcp_drops, "packet"),
        show::percent(tally.replayed_tcp_drops as f64 / tally.offered_packets as f64)
    );
    Some(Problem::new(message, "add --tcp cubic, which makes them react").at("--trace", None))
}
