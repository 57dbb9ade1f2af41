//! One class of a policy.

use fairlink::policing::Policer;
use fairlink::{Buffer, FqCodel, Priority, Rate};

use super::hosts::PerHost;
use super::link::LinkSettings;
use super::rule::Rule;

/// A limit of `burst + rate·t` in any time t.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TokenBucket {
    /// ρ.
    pub rate: Rate,
    /// σ, in bytes; at least the largest packet.
    pub burst: u64,
}

/// A class's `police` key: a token bucket, a leaky bucket, or the two in series.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Police {
    /// The token bucket.
    pub average: Option<TokenBucket>,
    /// The leaky bucket's rate.
    pub peak: Option<Rate>,
}

impl Police {
    pub(crate) fn policer(self) -> Option<Policer> {
        let tokens = self.average.map(|bucket| Policer::token_bucket(bucket.rate, bucket.burst));
        tokens.into_iter().chain(self.peak.map(Policer::leaky_bucket)).reduce(Policer::then)
    }
}

/// A `[[class]]` table.
#[derive(Clone, Debug)]
pub struct Class {
    /// Unique, and free of control characters.
    pub name: String,
    /// Where its table begins; `None` for a `default` class that was not declared.
    pub line: Option<u64>,
    /// Indices into [`Policy::classes`], here and below.
    pub parent: Option<usize>,
    /// In the order of the file.
    pub children: Vec<usize>,
    /// As written.
    pub weight: f64,
    /// Its `max`, unless that is each host's.
    pub cap: Option<Rate>,
    /// That cap's `burst`.
    pub burst: Option<u64>,
    /// Its `min`, or else the sum of its children's floors, at most its cap.
    pub floor: Option<Rate>,
    /// Among its siblings.
    pub priority: Priority,
    /// For a leaf that gives each host a class of its own.
    pub per_host: Option<PerHost>,
    /// For a leaf whose `queue` is `fq-codel`. It is inherited as the buffer is.
    pub flow_queues: Option<FqCodel>,
    /// Its own, or else the nearest ancestor's, or else the link's.
    pub buffer: Buffer,
    /// σ of its traffic, in bytes.
    pub arrival_burst: Option<u64>,
    /// The least `max_packet` of its own, its ancestors' and the link's.
    pub max_frame: u32,
    /// Lᵢ: that, with the overhead.
    pub max_packet: u32,
    /// For `drr` and `pdrr`.
    pub quantum: Option<u32>,
    /// What polices it, with its descendants.
    pub police: Option<Police>,
    /// The rate of a leaf's regulator.
    pub regulate: Option<Rate>,
    /// `None` if it has no `match` key.
    pub(crate) rules: Option<Vec<Rule>>,
}

impl Class {
    /// A leaf under the link, with no keys.
    pub(super) fn plain(name: String, link: &LinkSettings) -> Self {
        Self {
            name,
            line: None,
            parent: None,
            children: Vec::new(),
            weight: 1.0,
            cap: None,
            burst: None,
            floor: None,
            priority: Priority::NORMAL,
            per_host: None,
            flow_queues: link.flow_queues,
            max_frame: link.max_frame,
            buffer: link.buffer,
            arrival_burst: None,
            max_packet: link.max_packet,
            quantum: None,
            police: None,
            regulate: None,
            rules: None,
        }
    }

    /// Whether it has no children, and so queues packets.
    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    /// Whether it has a policer or a regulator of its own.
    pub fn is_gated(&self) -> bool {
        self.police.is_some() || self.regulate.is_some()
    }
}

/// The class and its ancestors, upwards. It has no end if their parents form a cycle.
pub(crate) fn path(classes: &[Class], class: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(class), |&class| classes[class].parent)
}
