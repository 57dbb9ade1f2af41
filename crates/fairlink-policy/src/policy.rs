//! A policy that has been read and checked.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use fairlink::policing::Policer;
use fairlink::{Buffer, Discipline, FqCodel, Priority, Rate};

use crate::network::Flow;
use crate::rule::Rule;
use crate::{Overhead, PerHost};
use fairlink_text::{Diagnostic, Problem, quoted};

/// The leaf that takes the packets that match nothing.
pub const DEFAULT: &str = "default";

/// The `[link]` table.
#[derive(Clone, Debug)]
pub struct LinkSettings {
    /// In bytes, as all rates are.
    pub rate: Rate,
    /// What the file asks for; a flag may override it.
    pub discipline: Discipline,
    /// The key `max_packet`.
    pub max_frame: u32,
    /// L: that, with the overhead.
    pub max_packet: u32,
    /// What the link adds to each packet.
    pub overhead: Overhead,
    /// For the classes that neither give nor inherit one.
    pub buffer: Buffer,
    /// Likewise.
    pub flow_queues: Option<FqCodel>,
    /// For all classes together.
    pub total_buffer: Buffer,
    /// `pdrr`'s Z, and the line that gives it.
    pub levels: Option<(u32, u64)>,
}

/// A class's `police` key: a token bucket, a leaky bucket, or the two in series.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Police {
    /// The token bucket.
    pub average: Option<Bucket>,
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
    fn plain(name: String, link: &LinkSettings) -> Self {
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

/// A state of a Markov-modulated Poisson source.
#[derive(Clone, Copy, Debug)]
pub struct State {
    /// `None` is silence.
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
    Modulated(Vec<State>),
    /// Whenever its class could use one.
    Greedy,
    /// As TCP Reno's window allows.
    Tcp {
        /// The round trip when nothing is queued.
        round_trip: Duration,
        /// Whether it reacts to marks.
        ecn: bool,
        /// The receiver's window, in bytes.
        window: Option<u64>,
    },
}

/// A limit of `burst + rate·t` in any time t.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// ρ.
    pub rate: Rate,
    /// σ, in bytes; at least the largest packet.
    pub burst: u64,
}

/// A `[[source]]` table, or one of the `count` flows that it stands for.
#[derive(Clone, Debug)]
pub struct Source {
    /// Those of one name are reported together.
    pub name: Option<String>,
    /// Its address, in a class per host. Without one it is a host of its own.
    pub host: Option<IpAddr>,
    /// A leaf.
    pub class: usize,
    /// When its packets arrive.
    pub pattern: Pattern,
    /// Bytes, without the link's overhead; uniform over the range.
    pub sizes: RangeInclusive<u32>,
    /// Its first packet arrives no earlier.
    pub start: Duration,
    /// Its last packet arrives before this, which is after `start`.
    pub stop: Duration,
    /// It holds its packets back until they conform to this.
    pub bucket: Option<Bucket>,
}

/// A link, a tree of classes, and traffic to simulate.
#[derive(Clone, Debug)]
pub struct Policy {
    /// Its name in diagnostics.
    pub file: String,
    /// The link.
    pub link: LinkSettings,
    /// In the order of the file, in which a child may come before its parent.
    pub classes: Vec<Class>,
    /// In the order of the file.
    pub sources: Vec<Source>,
    /// What was read but will have no effect.
    pub warnings: Vec<Diagnostic>,
    pub(crate) by_name: HashMap<String, usize>,
    /// What messages call a class.
    pub(crate) noun: &'static str,
}

impl Policy {
    /// A class for each of a network's flows, so that sources and traces can name them. It is never scheduled.
    pub(crate) fn of_flows(file: &str, rate: Rate, flows: &[Flow], by_name: HashMap<String, usize>) -> Self {
        let max_packet = flows.iter().map(|flow| flow.max_packet).max().unwrap_or(1);
        let link = LinkSettings {
            rate,
            discipline: Discipline::Fifo,
            max_frame: max_packet,
            max_packet,
            overhead: Overhead::default(),
            buffer: Buffer::Unlimited,
            flow_queues: None,
            total_buffer: Buffer::Unlimited,
            levels: None,
        };
        let class = |flow: &Flow| Class {
            line: Some(flow.line),
            max_frame: flow.max_packet,
            max_packet: flow.max_packet,
            ..Class::plain(flow.name.clone(), &link)
        };
        let (file, classes) = (file.to_owned(), flows.iter().map(class).collect());
        Self { file, link, classes, sources: Vec::new(), warnings: Vec::new(), by_name, noun: "flow" }
    }

    /// The leaf with this name.
    ///
    /// # Errors
    /// If there is no such class, or it has children.
    pub fn leaf_named(&self, name: &str) -> Result<usize, Problem> {
        let leaves = self.classes.iter().filter(|class| class.is_leaf()).map(|class| class.name.as_str());
        let class = *self.by_name.get(name).ok_or_else(|| Problem::unknown(self.noun, name, leaves))?;
        match self.classes[class].children.first() {
            None => Ok(class),
            Some(&child) => Err(Problem::new(
                format!("class {} has children, so it queues nothing itself", quoted(name)),
                format!("name a leaf below it; its first child is {}", quoted(&self.classes[child].name)),
            )),
        }
    }

    /// Whether there is a class named `default`.
    pub fn has_default(&self) -> bool {
        self.by_name.contains_key(DEFAULT)
    }

    /// The `default` leaf. If none was declared it is added, with a hundredth of its siblings' weight.
    pub fn ensure_default(&mut self) -> usize {
        *self.by_name.entry(DEFAULT.to_owned()).or_insert_with(|| {
            let siblings = self.classes.iter().filter(|class| class.parent.is_none());
            let weight = siblings.map(|class| class.weight).sum::<f64>() / 100.0;
            self.classes.push(Class { weight, ..Class::plain(DEFAULT.to_owned(), &self.link) });
            self.classes.len() - 1
        })
    }

    /// The class and its ancestors, upwards.
    pub fn path(&self, class: usize) -> impl Iterator<Item = usize> {
        path(&self.classes, class)
    }

    /// The classes directly under the link.
    pub fn top(&self) -> Vec<usize> {
        (0..self.classes.len()).filter(|&class| self.classes[class].parent.is_none()).collect()
    }

    /// Every class and its depth, each followed by its descendants.
    pub fn outline(&self) -> Vec<(usize, usize)> {
        let mut outline = Vec::with_capacity(self.classes.len());
        let mut pending: Vec<_> = self.top().into_iter().rev().map(|class| (class, 1)).collect();
        while let Some((class, depth)) = pending.pop() {
            outline.push((class, depth));
            pending.extend(self.classes[class].children.iter().rev().map(|&child| (child, depth + 1)));
        }
        outline
    }
}
