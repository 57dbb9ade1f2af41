//! The settings of a class of HTB or HFSC.

use fairlink_text::Problem;

use super::args::{Args, keyword, unknown};
use super::curves::Curves;
use super::framing::Framing;
use super::values::{DECIMAL, RATE, SIZE};

/// A class as a command describes it. Rates are in bits a second, and sizes in bytes.
#[derive(Clone, Default)]
pub struct Class {
    pub line: u64,
    pub rate: u64,
    pub ceil: u64,
    /// Like `cburst` and `quantum`, it is 0 if it was not given.
    pub burst: u64,
    pub cburst: u64,
    pub quantum: u32,
    /// The priority as it was given. The kernel takes what is above 7 as 7.
    pub prio: u32,
    pub framing: Framing,
    /// HFSC's curves. A class that has them has none of the other settings, which are HTB's.
    pub curves: Option<Curves>,
}

/// A class's options, in the order in which tc tries them, which decides what an abbreviation means.
#[rustfmt::skip]
const KEYWORDS: &[&str] = &[
    "prio", "mtu", "mpu", "overhead", "linklayer", "quantum", "burst", "=buffer", "=maxburst", "cburst",
    "=cbuffer", "=cmaxburst", "=ceil", "=rate",
];

impl Class {
    /// The kind of qdisc that it is for.
    pub fn kind(&self) -> &'static str {
        if self.curves.is_some() { "hfsc" } else { "htb" }
    }

    pub fn parse(line: u64, kind: &str, mut args: Args<'_>) -> Result<Self, Problem> {
        let mut class = Self { line, ..Self::default() };
        if kind == "hfsc" {
            return Ok(Self { curves: Some(Curves::parse(args)?), ..class });
        }
        while let Some(word) = args.next() {
            let key =
                keyword(word, KEYWORDS).ok_or_else(|| unknown("option of an HTB class,", word, KEYWORDS))?;
            match key {
                "rate" | "ceil" => {
                    let rate = if key == "rate" { &mut class.rate } else { &mut class.ceil };
                    if std::mem::replace(rate, args.read(key, RATE)?) > 0 {
                        return Err(Problem::new(format!("`{key}` is given twice"), "remove one"));
                    }
                }
                "prio" => class.prio = args.read(key, DECIMAL)?,
                "quantum" => class.quantum = args.read(key, DECIMAL)?,
                "burst" | "buffer" | "maxburst" => class.burst = args.read(key, SIZE)?,
                "cburst" | "cbuffer" | "cmaxburst" => class.cburst = args.read(key, SIZE)?,
                _ => class.framing.read(key, &mut args)?,
            }
        }
        if class.rate == 0 {
            return Err(Problem::new(
                "an HTB class needs a `rate` of at least 8bit",
                "write it like `htb rate 10mbit`",
            ));
        }
        if class.ceil == 0 {
            class.ceil = class.rate;
        }
        Ok(class)
    }
}
