//! One class of a policy.

use std::ops::{Deref, Range};
use std::sync::Arc;

use fairlink::policing::Policer;
use fairlink::{Buffer, FqCodel, Priority, Rate};

use super::hosts::PerHost;
use super::link::LinkSettings;

/// A limit of `burst + rate·t` bytes in any time t.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TokenBucket {
    /// The long-run rate, ρ.
    pub rate: Rate,
    /// The depth σ, in bytes. It has room for the largest packet.
    pub burst: u64,
}

/// A class's `police` key: a token bucket, a leaky bucket, or the two in series.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Police {
    /// The token bucket.
    pub average: Option<TokenBucket>,
    /// The leaky bucket's rate.
    pub peak: Option<Rate>,
}

impl Police {
    pub(crate) fn policer(self) -> Option<Policer> {
        let average = self.average.map(|bucket| Policer::token_bucket(bucket.rate, bucket.burst));
        let peak = self.peak.map(Policer::leaky_bucket);
        match (average, peak) {
            (Some(average), Some(peak)) => Some(average.then(peak)),
            (average, peak) => average.or(peak),
        }
    }
}

/// A `[[class]]` table.
///
/// The fields here tend to differ from class to class. The rest are in its [`Profile`], to which it
/// dereferences, so `class.buffer` reads like `class.cap`.
#[derive(Clone, Debug)]
pub struct Class {
    /// Its name, which is unique and free of control characters.
    pub name: String,
    /// The line on which its table begins, or `None` for a `default` class that was not declared.
    pub line: Option<u64>,
    /// Its parent's index in [`Policy::classes`](crate::Policy::classes), or `None` under the link.
    pub parent: Option<usize>,
    /// Its children's indices, in the order of the file.
    pub children: Vec<usize>,
    /// Its `weight`, as written.
    pub weight: f64,
    /// Its `max`, unless that applies to each of its hosts.
    pub cap: Option<Rate>,
    /// Its `min`, or else the sum of its children's floors, at most its cap.
    pub floor: Option<Rate>,
    /// Whether `floor` is its own `min`.
    pub has_own_floor: bool,
    /// Its own `suspended` key. That holds for the classes below it too.
    pub suspended: bool,
    /// Its priority among its siblings.
    pub priority: Priority,
    /// The indices of its rules in the policy's `RuleSet`, or `None` if it has no `match` key.
    pub(crate) rules: Option<Range<u32>>,
    pub(crate) profile: Arc<Profile>,
}

/// The settings of a [`Class`] that are mostly inherited or left out.
///
/// They take more room than all the others, and a large policy has few different combinations of
/// them, so classes with equal profiles share one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Profile {
    /// The `burst` of the class's cap.
    pub burst: Option<u64>,
    /// Its `burst` key, which is the cap's or each host's, or is ignored for want of a `max`.
    pub(crate) written_burst: Option<u64>,
    /// How a leaf tells hosts apart, if it gives each a class of its own.
    pub per_host: Option<PerHost>,
    /// The settings of a leaf whose `queue`, given or inherited, is `fq-codel`.
    pub flow_queues: Option<FqCodel>,
    /// The class's own `buffer`, or else the nearest ancestor's, or else the link's.
    pub buffer: Buffer,
    /// The burst σ of the class's traffic, in bytes.
    pub arrival_burst: Option<u64>,
    /// The least `max_packet` of the class, its ancestors and the link.
    pub max_frame: u32,
    /// `max_frame` with the link's overhead: Lᵢ in the bounds.
    pub max_packet: u32,
    /// A leaf's quantum under `drr` and `pdrr`.
    pub quantum: Option<u32>,
    /// The policer of the class and its descendants together.
    pub police: Option<Police>,
    /// The rate of a leaf's regulator.
    pub regulate: Option<Rate>,
}

impl Profile {
    /// Gives `max` and `burst` to each host if there is a class per host. Returns the cap of the class itself.
    pub(crate) fn place_cap(&mut self, max: Option<Rate>) -> Option<Rate> {
        self.burst = None;
        if let Some(per_host) = &mut self.per_host {
            per_host.cap = max;
            per_host.burst = self.written_burst;
            return None;
        }
        if max.is_some() {
            self.burst = self.written_burst;
        }
        max
    }
}

impl Deref for Class {
    type Target = Profile;

    #[inline]
    fn deref(&self) -> &Profile {
        &self.profile
    }
}

impl Class {
    /// A leaf under the link that is not in the file, and inherits all but its weight.
    pub(crate) fn undeclared(name: &str, weight: f64, link: &LinkSettings) -> Self {
        let profile = Profile {
            burst: None,
            written_burst: None,
            per_host: None,
            flow_queues: link.flow_queues,
            buffer: link.buffer,
            arrival_burst: None,
            max_frame: link.max_frame,
            max_packet: link.max_packet,
            quantum: None,
            police: None,
            regulate: None,
        };
        Self {
            name: name.to_owned(),
            line: None,
            parent: None,
            children: Vec::new(),
            weight,
            cap: None,
            floor: None,
            has_own_floor: false,
            suspended: false,
            priority: Priority::NORMAL,
            rules: None,
            profile: Arc::new(profile),
        }
    }

    /// Whether it has no children, and so queues packets.
    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    /// Its `max` key, which is its own cap or each host's.
    pub(crate) fn written_cap(&self) -> Option<Rate> {
        self.per_host.map_or(self.cap, |per_host| per_host.cap)
    }

    /// Its `min` key.
    pub(crate) fn written_floor(&self) -> Option<Rate> {
        if self.has_own_floor { self.floor } else { None }
    }

    /// The floor that it has if it has no `min`, given the sum of its children's.
    pub(crate) fn floor_from_children(&self, sum: Rate) -> Rate {
        self.cap.map_or(sum, |cap| sum.min(cap))
    }

    /// Whether it has a policer or a regulator of its own.
    pub fn is_conditioned(&self) -> bool {
        self.police.is_some() || self.regulate.is_some()
    }
}

/// A class and its ancestors, upwards. The iterator is endless if their parents form a cycle.
pub(crate) fn path(classes: &[Class], class: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(class), |&class| classes[class].parent)
}
