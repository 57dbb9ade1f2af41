//! The settings of a qdisc, and what becomes of one on a leaf.

use std::collections::BTreeMap;

use fairlink_text::{Problem, quoted};

use super::args::{Args, keyword, unknown};
use super::cake::Cake;
use super::framing::Framing;
use super::prio::Prio;
use super::tbf::Tbf;
use super::values::{HEX, NUMBER, SIZE, TIME};
use crate::draft::{Settings, flow_queues};
use crate::literal::string;
use crate::notes::Notes;

/// The settings of those kinds of qdisc that are more than a few numbers.
pub enum Shape {
    Cake(Box<Cake>),
    Tbf(Tbf),
    Prio(Prio),
    Other,
}

/// A qdisc as a command describes it.
pub struct Qdisc {
    pub line: u64,
    /// The major number. 0 leaves the choice to the kernel.
    pub handle: u16,
    pub kind: String,
    pub stab: Option<Framing>,
    pub shape: Shape,
    /// The options that are imported, in bytes, packets or microseconds.
    pub options: BTreeMap<&'static str, u64>,
    /// The words of the options that are not imported.
    others: Vec<String>,
}

/// Options that change nothing that a policy describes, whatever their value.
const NO_EFFECT: [&str; 2] = ["perturb", "direct_qlen"];

/// Options that are not imported, with the default value that a listing shows. Only another value gets a note.
const KERNEL_DEFAULTS: [(&str, &str); 5] = [
    ("flows", "128"),
    ("memory_limit", "32Mb"),
    ("memory_limit", "33554432"),
    ("drop_batch", "64"),
    ("depth", "127"),
];

impl Qdisc {
    /// A qdisc with no options.
    pub fn bare(line: u64, handle: u16, kind: &str) -> Self {
        let kind = kind.to_owned();
        Self {
            line,
            handle,
            kind,
            stab: None,
            shape: Shape::Other,
            options: BTreeMap::new(),
            others: Vec::new(),
        }
    }

    /// The rate of a CAKE or a TBF, and otherwise 0.
    pub fn rate(&self) -> u64 {
        match &self.shape {
            Shape::Cake(cake) => cake.bandwidth.unwrap_or(0),
            Shape::Tbf(tbf) => tbf.rate,
            _ => 0,
        }
    }

    pub fn parse(
        line: u64,
        handle: u16,
        stab: Option<Framing>,
        kind: &str,
        mut args: Args<'_>,
    ) -> Result<Self, Problem> {
        let bare = Self { stab, ..Self::bare(line, handle, kind) };
        let keywords: &[&str] = match kind {
            "cake" => return Ok(Self { shape: Shape::Cake(Box::new(Cake::parse(args)?)), ..bare }),
            "tbf" => return Ok(Self { shape: Shape::Tbf(Tbf::parse(args)?), ..bare }),
            "prio" => return Ok(Self { shape: Shape::Prio(Prio::parse(args)?), ..bare }),
            "hfsc" => &["default"],
            "htb" => &["r2q", "default", "direct_qlen", "offload"],
            "pfifo" | "bfifo" | "pfifo_head_drop" => &["=limit"],
            "sfq" => &["=limit", "=quantum", "=divisor"],
            "fq_codel" | "codel" => {
                &["=limit", "=quantum", "=flows", "=target", "=interval", "=ecn", "=noecn"]
            }
            _ => &[],
        };
        let mut options = BTreeMap::new();
        let mut others = Vec::new();
        while let Some(word) = args.next() {
            let known = keyword(word, keywords);
            let key = known.unwrap_or(word);
            let is_default =
                known.is_none() && args.peek().is_some_and(|value| KERNEL_DEFAULTS.contains(&(key, value)));
            if is_default || NO_EFFECT.contains(&key) {
                args.next();
                continue;
            }
            let (key, value) = match known {
                None if kind == "htb" => return Err(unknown("option of HTB,", word, keywords)),
                None if kind == "hfsc" => return Err(unknown("option of HFSC,", word, keywords)),
                None => {
                    others.push(word.to_owned());
                    continue;
                }
                Some("offload") => continue,
                Some("ecn" | "noecn") => ("ecn", u64::from(key == "ecn")),
                Some(key @ "default") => (key, args.read(key, HEX)?.into()),
                Some(key @ ("target" | "interval")) => (key, args.read(key, TIME)?),
                Some(key @ "limit") if kind.contains("fifo") => (key, args.read(key, SIZE)?),
                Some(key @ "quantum") => (key, args.read(key, SIZE)?),
                Some("divisor") => ("flows", args.read(key, NUMBER)?.into()),
                Some(key) => (key, args.read(key, NUMBER)?.into()),
            };
            let most = if key == "flows" { 1 << 16 } else { 1 << 20 };
            if ["flows", "quantum"].contains(&key) && value > most {
                return Err(Problem::new(
                    format!("the kernel refuses {value} after {}", quoted(word)),
                    format!("give at most {most}"),
                ));
            }
            options.insert(key, value);
        }
        Ok(Self { options, others, ..bare })
    }

    /// `tc qdisc change` keeps the options that it does not name.
    pub fn change(&mut self, new: Self) {
        self.line = new.line;
        match (&mut self.shape, new.shape) {
            (Shape::Cake(old), Shape::Cake(new)) => old.change(*new),
            (old, new) => *old = new,
        }
        self.options.extend(new.options);
        self.others.extend(new.others);
    }

    /// The queue settings of the leaf class that this qdisc is on.
    pub fn queue(&self, notes: &mut Notes) -> Settings {
        let mut note = |message: String, help: &str| notes.add(self.line, Problem::new(message, help));
        let kind = self.kind.as_str();
        let (mut settings, default_limit) = match kind {
            "pfifo" | "bfifo" => (Settings::new(), None),
            "pfifo_head_drop" | "pfifo_fast" => {
                note(
                    format!("`{kind}` becomes a plain queue"),
                    "it sends in order, and drops what arrives when it is full",
                );
                (Settings::new(), None)
            }
            "fq_codel" => (codel_settings(&self.options), Some(10_240)),
            "sfq" | "codel" | "fq" | "fq_pie" | "pie" => {
                note(
                    format!("`{kind}` becomes fq-codel"),
                    "it gives each flow a queue, and drops early to keep each short",
                );
                (codel_settings(&self.options), (kind == "sfq").then_some(127))
            }
            _ => {
                let message =
                    format!("the {} qdisc is left out, and its class has a plain queue", quoted(kind));
                note(message, "a leaf has a fifo or fq-codel; for a rate, use `max` or `police`");
                return Settings::new();
            }
        };
        if !self.others.is_empty() {
            let message = format!("the options {} of `{kind}` are left out", quoted(&self.others.join(" ")));
            note(message, "a leaf has `buffer` and `codel`, and no other settings for its queue");
        }
        // For `ecn`, zero means off.
        if self.options.iter().any(|(&key, &value)| value == 0 && key != "ecn") {
            note(
                "a setting of zero is left out, and the default applies".to_owned(),
                "give a positive value",
            );
        }
        if self.stab.is_some() {
            note("the `stab` of a leaf is left out".to_owned(), "set `overhead` for the whole link");
        }
        let unit = if kind == "bfifo" { "B" } else { " packets" };
        let given_limit = self.options.get("limit").copied().filter(|&limit| limit > 0);
        if let Some(limit) = given_limit.or(default_limit) {
            settings.push(("buffer", string(&format!("{limit}{unit}"))));
        }
        settings
    }
}

/// The settings for fq-codel, with those of its parameters that differ from a policy's defaults.
pub fn codel_settings(options: &BTreeMap<&str, u64>) -> Settings {
    let defaults = [("target", 5000), ("interval", 100_000), ("ecn", 1), ("flows", 1024), ("quantum", 1514)];
    let mut pairs = Vec::new();
    for (key, default) in defaults {
        let value = options.get(key).copied().unwrap_or(default);
        match key {
            _ if value == default => {}
            "ecn" => pairs.push("ecn = false".to_owned()),
            _ if value == 0 => {}
            "target" | "interval" => pairs.push(format!("{key} = \"{}ms\"", value as f64 / 1000.0)),
            _ => pairs.push(format!("{key} = {value}")),
        }
    }
    let mut settings = flow_queues();
    if !pairs.is_empty() {
        settings.push(("codel", format!("{{ {} }}", pairs.join(", "))));
    }
    settings
}
