//! The filters on what arrives at a device: policers, and redirects to an IFB device.

use std::collections::BTreeSet;

use fairlink_text::Problem;

use super::args::Args;
use super::attached::AttachedQdisc;
use super::filter::{Filter, Protocol, Test};
use super::filter_command::FilterCommand;
use super::framing::Framing;
use super::qdisc::Qdisc;
use super::statement::Verb;
use super::tables::Refusal;
use super::values::{Id, RATE, SIZE};
use crate::matching::Match;
use crate::notes::LineProblem;

/// A `police` action that drops what exceeds it. Its rate is in bits a second, and its burst in bytes.
pub struct Policer {
    pub line: u64,
    pub rate: u64,
    pub burst: u64,
    pub framing: Framing,
    /// The options that are not imported.
    pub others: Vec<String>,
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
    pub hook: AttachedQdisc,
    /// `None` stands for a filter that lets its packets pass.
    pub policers: Vec<Option<Policer>>,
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
}
