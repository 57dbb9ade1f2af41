//! What a policy file says, once it has been read and checked. Nothing here knows of TOML or of packets.

mod class;
mod difference;
mod hosts;
mod link;
pub(crate) mod metadata;
mod names;
pub(crate) mod overhead;
mod policy;
pub(crate) mod prefix;
mod range;
pub(crate) mod rule;
mod segments;
mod source;
mod stream;

pub(crate) use self::class::path;
pub use self::class::{Class, Police, Profile, TokenBucket};
pub use self::difference::{ChangedClass, Difference};
pub use self::hosts::PerHost;
pub(crate) use self::hosts::address_bits;
pub use self::link::LinkSettings;
pub use self::metadata::{MetadataKey, NamedValue};
pub(crate) use self::names::NameIndex;
pub use self::overhead::{Framing, Overhead};
pub use self::policy::{DEFAULT, Policy};
pub(crate) use self::policy::{implied_default_weight, top_weight};
pub use self::rule::WITH_PORTS;
pub use self::segments::Segments;
pub use self::source::{CongestionControl, DEFAULT_ROUND_TRIP, MmppState, Pattern, Source};
pub use self::stream::{Stream, merge_warnings};
