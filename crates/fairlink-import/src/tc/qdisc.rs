//! The settings of a qdisc, and what becomes of one on a leaf.

use std::collections::BTreeMap;

use super::args::{Args, DECIMAL, HEX, NUMBER, SIGNED, SIZE, Syntax, TIME, keyword, unknown};
use crate::draft::{Settings, flow_queues};
use crate::notes::Notes;
use crate::text::string;
use fairlink_text::{Problem, quoted};

/// What a packet is charged beyond its size.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct LinkType {
    pub overhead: i32,
    pub mpu: u64,
    pub atm: bool,
}

const IS_ATM: Syntax<bool> = Syntax(
    |text| keyword(text, &["ethernet", "atm", "adsl"]).map(|it| it != "ethernet"),
    "write ethernet or atm",
);

impl LinkType {
    /// Reads the value of `key`. `mtu` and `tsize` only size tc's tables.
    pub fn read(&mut self, key: &str, args: &mut Args<'_>) -> Result<(), Problem> {
        match key {
            "overhead" => self.overhead = args.read(key, SIGNED)?,
            "mpu" => self.mpu = args.read(key, SIZE)?,
            "linklayer" => self.atm = args.read(key, IS_ATM)?,
            _ => _ = args.read(key, DECIMAL)?,
        }
        Ok(())
    }

    /// What follows `stab`.
    pub fn of_table(args: &mut Args<'_>) -> Result<Self, Problem> {
        let mut framing = Self::default();
        while let Some(key) = args.keyword(&["mtu", "mpu", "overhead", "tsize", "linklayer"]) {
            framing.read(key, args)?;
        }
        Ok(framing)
    }

    /// As keys of `[link]`.
    pub fn settings(self) -> Settings {
        let keys = [
            (self.overhead != 0).then(|| ("overhead", self.overhead.to_string())),
            (self.mpu > 0).then(|| ("min_packet", self.mpu.to_string())),
            self.atm.then(|| ("framing", string("atm"))),
        ];
        keys.into_iter().flatten().collect()
    }
}

pub struct Qdisc {
    pub line: u64,
    /// 0 leaves the choice to the kernel.
    pub handle: u16,
    pub kind: String,
    pub stab: Option<LinkType>,
    /// The options that we have a use for, in bytes, packets or microseconds.
    pub options: BTreeMap<&'static str, u64>,
    /// The words of the others.
    others: Vec<String>,
}

/// Options that change nothing that a policy describes, with their usual values where that is all.
const NO_EFFECT: [(&str, Option<&str>); 7] = [
    ("flows", Some("128")),
    ("perturb", None),
    ("direct_qlen", None),
    ("memory_limit", Some("32Mb")),
    ("memory_limit", Some("33554432")),
    ("drop_batch", Some("64")),
    ("depth", Some("127")),
];

impl Qdisc {
    pub fn parse(
        line: u64,
        handle: u16,
        stab: Option<LinkType>,
        kind: &str,
        mut args: Args<'_>,
    ) -> Result<Self, Problem> {
        let keywords: &[&str] = match kind {
            "htb" => &["r2q", "default", "direct_qlen", "offload"],
            "pfifo" | "bfifo" | "pfifo_head_drop" => &["=limit"],
            "sfq" => &["=limit", "=quantum", "=divisor"],
            "fq_codel" | "codel" => {
                &["=limit", "=quantum", "=flows", "=target", "=interval", "=ecn", "=noecn"]
            }
            _ => &[],
        };
        let (mut options, mut others) = (BTreeMap::new(), Vec::new());
        while let Some(word) = args.next() {
            let known = keyword(word, keywords);
            let (key, next) = (known.unwrap_or(word), args.0.first().map(String::as_str));
            let is_idle = |&(name, usual): &(_, Option<_>)| {
                name == key && (usual.is_none() || known.is_none() && usual == next)
            };
            if NO_EFFECT.iter().any(is_idle) {
                args.next();
                continue;
            }
            let (key, value) = match known {
                None if kind == "htb" => return Err(unknown("option of HTB,", word, keywords)),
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
        Ok(Self { line, handle, kind: kind.to_owned(), stab, options, others })
    }

    /// `tc qdisc change` keeps the options that it does not name.
    pub fn change(&mut self, new: Self) {
        self.line = new.line;
        self.options.extend(new.options);
        self.others.extend(new.others);
    }

    /// The keys of the leaf that it is on.
    pub fn queue(&self, notes: &mut Notes) -> Settings {
        let mut note = |message: String, help: &str| notes.add(self.line, Problem::new(message, help));
        let (kind, option) = (self.kind.as_str(), |key| self.options.get(key).copied().filter(|&it| it > 0));
        let (mut settings, usual_limit) = match kind {
            "pfifo" | "bfifo" => (Settings::new(), None),
            "pfifo_head_drop" | "pfifo_fast" => {
                note(
                    format!("`{kind}` becomes a plain queue"),
                    "it sends in order, and drops what arrives when it is full",
                );
                (Settings::new(), None)
            }
            "fq_codel" => (self.codel(), Some(10_240)),
            "sfq" | "codel" | "cake" | "fq" | "fq_pie" | "pie" => {
                note(
                    format!("`{kind}` becomes fq-codel"),
                    "it gives each flow a queue, and drops early to keep each short",
                );
                (self.codel(), (kind == "sfq").then_some(127))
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
        if self.options.values().filter(|&&value| value == 0).count()
            > usize::from(self.options.get("ecn") == Some(&0))
        {
            note(
                "a setting of zero is left out, and the default applies".to_owned(),
                "give a positive value",
            );
        }
        if self.stab.is_some() {
            note("the `stab` of a leaf is left out".to_owned(), "set `overhead` for the whole link");
        }
        let unit = if kind == "bfifo" { "B" } else { " packets" };
        settings.extend(
            option("limit").or(usual_limit).map(|limit| ("buffer", string(&format!("{limit}{unit}")))),
        );
        settings
    }

    fn codel(&self) -> Settings {
        let usual = [("target", 5000), ("interval", 100_000), ("ecn", 1), ("flows", 1024), ("quantum", 1514)];
        let pairs = usual.into_iter().filter_map(|(key, usual)| {
            let value = *self.options.get(key).filter(|&&value| value != usual)?;
            Some(match key {
                "ecn" => "ecn = false".to_owned(),
                _ if value == 0 => return None,
                "target" | "interval" => format!("{key} = \"{}ms\"", value as f64 / 1000.0),
                _ => format!("{key} = {value}"),
            })
        });
        let (pairs, mut settings): (Vec<String>, _) = (pairs.collect(), flow_queues());
        settings.extend((!pairs.is_empty()).then(|| ("codel", format!("{{ {} }}", pairs.join(", ")))));
        settings
    }
}
