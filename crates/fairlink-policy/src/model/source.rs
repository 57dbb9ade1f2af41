//! Modelled traffic, for the simulator.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use fairlink::Rate;

use super::class::TokenBucket;

/// A state of a Markov-modulated Poisson source.
#[derive(Clone, Copy, Debug)]
pub struct MmppState {
    /// The mean rate in this state, or `None` for silence.
    pub rate: Option<Rate>,
    /// The mean time spent in it.
    pub dwell: Duration,
}

/// When a source's packets arrive.
#[derive(Clone, Debug)]
pub enum Pattern {
    /// Back to back at this rate.
    Constant(Rate),
    /// With exponential gaps, at this mean rate.
    Poisson(Rate),
    /// Back to back while on.
    OnOff {
        /// The rate while on.
        rate: Rate,
        /// The mean of the exponential on periods.
        on: Duration,
        /// The mean of the exponential off periods.
        off: Duration,
    },
    /// Poisson, at the rate of a state that changes to any other with equal chance.
    Modulated(Vec<MmppState>),
    /// Whenever its class could use one.
    Greedy,
    /// As a TCP sender's window allows.
    Tcp {
        /// How it moves its window.
        congestion_control: CongestionControl,
        /// The round trip when nothing is queued.
        round_trip: Duration,
        /// Whether it reacts to marks.
        ecn: bool,
        /// The receiver's window, in bytes.
        window: Option<u64>,
    },
}

/// The round trip of a TCP sender for which none is known.
pub const DEFAULT_ROUND_TRIP: Duration = Duration::from_millis(40);

/// How a simulated TCP sender moves its window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CongestionControl {
    /// As in RFC 5681.
    Reno,
    /// As Linux does by default.
    Cubic,
}

impl CongestionControl {
    /// Its name in a policy, a flag and JSON.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Reno => "reno",
            Self::Cubic => "cubic",
        }
    }
}

/// A `[[source]]` table, or one of the `count` sources that it stands for.
#[derive(Clone, Debug)]
pub struct Source {
    /// Its name. Sources with the same name are reported together.
    pub name: Option<String>,
    /// Its address, in a class per host. Without one it is a host of its own.
    pub host: Option<IpAddr>,
    /// The index of the leaf that it feeds, or in a network that of the flow.
    pub class: usize,
    /// When its packets arrive.
    pub pattern: Pattern,
    /// The range from which its packets' sizes are drawn uniformly, without the link's overhead.
    pub sizes: RangeInclusive<u32>,
    /// The earliest time of its first packet.
    pub start: Duration,
    /// The time before which its last packet arrives. It is after `start`.
    pub stop: Duration,
    /// A token bucket that holds its packets back until they conform.
    pub bucket: Option<TokenBucket>,
}
