//! The filters on what arrives at a device: policers, and redirects to an IFB device.

use std::collections::BTreeSet;

use fairlink_text::Problem;

use super::args::Args;
use super::device::AttachedQdisc;
use super::filter::{Filter, Protocol, Test};
use super::filter_command::FilterCommand;
use super::framing::{FRAME, Framing};
use super::part::{NoDefault, Part, Route, plain_class};
use super::qdisc::Qdisc;
use super::statement::Verb;
use super::tables::Refusal;
use super::values::{Id, RATE, SIZE};
use crate::draft::{Class, HIGHEST_RATE};
use crate::literal::string;
use crate::matching::Match;
use crate::notes::{LineProblem, Notes};

/// A `police` action that drops what exceeds it. Its rate is in bits a second, and its burst in bytes.
struct Policer {
    line: u64,
    rate: u64,
    burst: u64,
    framing: Framing,
    /// The options that are not imported.
    others: Vec<String>,
}

/// What may become of a packet. A command or a listing gives that for excess, and after a slash that for the rest.
const VERDICTS: [&str; 8] = ["drop", "shot", "reclassify", "continue", "pipe", "pass", "ok", "goto"];

impl Policer {
    /// Parses the words after `police`.
    fn parse(line: u64, words: &[String]) -> Result<Self, Problem> {
        let mut policer = Self { line, rate: 0, burst: 0, framing: Framing::default(), others: Vec::new() };
        // That is the default. On ingress it meets the same policer again until the kernel drops it.
        let mut excess = "reclassify";
        // In a listing, the lines after the first are statistics.
        let mut args = Args::new(words.split(|word| word == "\n").next().unwrap_or_default());
        while let Some(word) = args.next() {
            let (verdict, for_the_rest) = word.split_once('/').unwrap_or((word, "ok"));
            match word {
                "rate" => policer.rate = args.read(word, RATE)?,
                "burst" | "buffer" | "maxburst" => policer.burst = args.read(word, SIZE)?,
                "overhead" => {
                    policer.framing.overhead = args.read(word, SIZE)?.try_into().unwrap_or(i32::MAX)
                }
                "mpu" | "linklayer" => policer.framing.read(word, &mut args)?,
                "peakrate" | "avrate" | "pkts_rate" => policer.others.push(word.to_owned()),
                _ if VERDICTS.contains(&verdict) => {
                    excess = verdict;
                    if ["continue", "reclassify"].contains(&for_the_rest) {
                        policer.others.push(word.to_owned());
                    }
                }
                _ => {}
            }
        }
        if policer.rate == 0 {
            let help = "tc's JSON leaves a policer's rate out, so list it without -j, or use --running";
            return Err(Problem::new("the policer is left out, since it has no `rate`", help));
        }
        if !["drop", "shot", "reclassify"].contains(&excess) {
            let message =
                format!("the policer is left out, since its excess goes to `{excess}` and is not dropped");
            return Err(Problem::new(message, "write its classes by hand, with `min` and `max`"));
        }
        Ok(policer)
    }
}

/// A filter that sends packets to another device.
pub struct Redirect {
    pub line: u64,
    pub device: String,
    /// Whether it takes every packet.
    pub is_whole: bool,
}

pub struct Ingress {
    /// The filters. Each that ends the search has been given a class: its place in `policers`, from 1.
    hook: AttachedQdisc,
    /// `None` stands for a filter that lets its packets pass.
    policers: Vec<Option<Policer>>,
    pub redirects: Vec<Redirect>,
    /// The lines of the filters that do not redirect.
    pub lines: BTreeSet<u64>,
    /// The notes to give if this is what is imported.
    pub notes: Vec<LineProblem>,
}

impl Default for Ingress {
    fn default() -> Self {
        Self {
            hook: AttachedQdisc::new(Qdisc::bare(0, Id::INGRESS.major, "ingress"), Id::INGRESS),
            policers: Vec::new(),
            redirects: Vec::new(),
            lines: BTreeSet::new(),
            notes: Vec::new(),
        }
    }
}

fn matches_all(filter: &Filter) -> bool {
    match &filter.test {
        Test::Selector(selector) => {
            selector.marks.is_empty() && selector.keys.iter().all(|key| key.mask == 0)
        }
        Test::Fields(entry) => *entry == Match::default(),
        Test::Unsupported(_) => false,
    }
}

impl Ingress {
    pub fn has_policers(&self) -> bool {
        self.policers.iter().any(Option::is_some)
    }

    pub fn apply(
        &mut self,
        line: u64,
        verb: Verb,
        mut command: FilterCommand,
        listed: bool,
    ) -> Result<(), Refusal> {
        if verb == Verb::Delete {
            return self.hook.filters.delete(0, &command);
        }
        if let Some(filter) = &mut command.filter {
            if let Some(device) = filter.redirect() {
                let is_whole = matches_all(filter) && command.protocol.unwrap_or_default() == Protocol::All;
                self.redirects.push(Redirect { line, device: device.to_owned(), is_whole });
                return Ok(());
            }
            self.lines.insert(line);
            if let Err(problem) = self.classify(filter, command.chain) {
                self.notes.push(LineProblem { line, problem });
                return Ok(());
            }
        }
        self.hook.filters.put(0, verb, command, listed)
    }

    /// Gives the filter a class in place of its policer, so that it can be followed like any other.
    fn classify(&mut self, filter: &mut Filter, chain: u32) -> Result<(), Problem> {
        let minor = u16::try_from(self.policers.len() + 1).ok().filter(|_| chain == 0).ok_or_else(|| {
            let message = "a filter on ingress is left out unless it is among the first 65,535 of chain 0";
            Problem::new(message, "add a class with a `match` and a `max` for its packets")
        })?;
        let policer = match filter.actions.iter().position(|word| word == "police") {
            Some(start) => Some(Policer::parse(filter.line, &filter.actions[start + 1..])?),
            None if filter.link.is_some() || filter.drops_or_redirects() => return Ok(()),
            None => None,
        };
        if policer.is_some() {
            filter.actions.clear();
        }
        filter.class = Some(Id { minor, ..Id::INGRESS });
        self.policers.push(policer);
        Ok(())
    }

    /// Makes a class of each policer that packets get to.
    pub fn convert(&self, notes: &mut Notes) -> Result<Part, LineProblem> {
        let leaves = (1..=u16::MAX).zip(0..self.policers.len());
        let leaves = leaves.map(|(minor, index)| (Id { minor, ..Id::INGRESS }, index)).collect();
        let mut found = Part { leaves, ..Part::default() };
        found.add_filters(&self.hook, notes)?;

        let mut part = Part::default();
        let mut classes = vec![None; self.policers.len()];
        let mut first: Option<&Policer> = None;
        for Route { entry, class } in found.routes {
            let is_last = entry == Match::default();
            let policed = class.and_then(|index| Some((index, self.policers[index].as_ref()?)));
            let class = policed.map(|(index, policer)| {
                let first = *first.get_or_insert(policer);
                *classes[index].get_or_insert_with(|| add_class(&mut part, policer, first, notes))
            });
            part.routes.push(Route { entry, class });
            if is_last {
                break;
            }
        }
        let Some(first) = first else {
            let line = self.lines.first().copied().unwrap_or(1);
            let message = "no policer on ingress is reached by a filter that a policy can match";
            return Err(LineProblem::new(line, message, "write a class with a `match` and a `max` for each"));
        };
        part.link = first.framing.settings(first.line, notes);
        let cause = "what meets no policer passes unshaped".to_owned();
        // What a filter exempts must not share the class of a policer that takes all the rest.
        if part.catch_all().is_some() && part.routes.iter().any(|route| route.class.is_none()) {
            let exempt = part.classes.len();
            part.classes.push(plain_class("exempt".to_owned()));
            for route in &mut part.routes {
                route.class.get_or_insert(exempt);
            }
            let message =
                "what a filter exempts from the policers is in the class `exempt`, within the link's rate";
            notes.add(first.line, Problem::new(message, "give the line's rate with --rate"));
        }
        part.no_default = Some(NoDefault { line: first.line, cause, drops: false });
        Ok(part)
    }
}

/// Adds the class of a policer, and returns its index. The `first` policer gives the link its framing.
fn add_class(part: &mut Part, policer: &Policer, first: &Policer, notes: &mut Notes) -> usize {
    let mut note = |message: String, help: &str| notes.add(policer.line, Problem::new(message, help));
    let message = "the policer becomes a `max`, so its burst waits in a buffer and is not sent at once";
    note(message.to_owned(), "shape with --ingress; for a policer that holds nothing back, write `police`");
    if !policer.others.is_empty() {
        note(format!("the policer's `{}` is left out", policer.others.join(" ")), "its `rate` alone applies");
    }
    if policer.framing != first.framing {
        let message = format!("this policer's framing gives way to that of line {}", first.line);
        note(message, "a policy has one framing, in [link]");
    }
    part.rate = Some((part.rate.unwrap_or(0) + policer.rate).min(HIGHEST_RATE));
    part.classes.push(Class {
        min: Some(policer.rate),
        max: policer.rate,
        // A queue of this size drops the same packets as a bucket of this size.
        queue: vec![("buffer", string(&format!("{}B", policer.burst.max(FRAME))))],
        ..plain_class(format!("policer-{}", part.classes.len() + 1))
    });
    part.classes.len() - 1
}
