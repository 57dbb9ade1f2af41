//! A filter of any kind: what it tests, and where it sends packets.

use super::args::{Args, ID, Id, number};
use crate::matching::{Key, Match, Span};
use fairlink_text::{Problem, quoted};

/// The frames that a filter sees.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    All,
    Ip {
        ipv6: bool,
    },
    Vlan,
    Other(String),
}

impl Protocol {
    pub fn named(name: &str) -> Self {
        match (name.to_ascii_lowercase().as_str(), number(name)) {
            ("all", _) | (_, Some(3)) => Self::All,
            ("ip" | "ipv4", _) | (_, Some(0x0800)) => Self::Ip { ipv6: false },
            ("ipv6", _) | (_, Some(0x86dd)) => Self::Ip { ipv6: true },
            ("802.1q" | "802.1ad", _) | (_, Some(0x8100 | 0x88a8)) => Self::Vlan,
            _ => Self::Other(name.to_owned()),
        }
    }

    /// The error names what a policy cannot match.
    pub fn frames(&self) -> Result<Match, String> {
        let mut entry = Match::default();
        match self {
            Self::All => {}
            Self::Ip { ipv6 } => entry.require_version(*ipv6),
            Self::Vlan => entry.require(Key::Vlan, vec![Span::numbers(0, 4095)]),
            Self::Other(name) => return Err(format!("the protocol {}", quoted(name))),
        }
        Ok(entry)
    }
}

/// `u32`'s test of four bytes, of which the first is the highest.
#[derive(Clone, Copy)]
pub struct Bits {
    pub value: u32,
    pub mask: u32,
    pub offset: i32,
    /// Whether the offset counts from where a link has found the next header.
    pub in_next_header: bool,
}

#[derive(Clone, Default)]
pub struct Selector {
    pub bits: Vec<Bits>,
    /// The IP version that it was written for, if it says.
    pub ipv6: Option<bool>,
}

/// How a filter hands packets on to a table.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub table: u32,
    /// The mask and offset of the bits that pick the bucket.
    pub hash: (u32, i32),
    /// Whether it finds the header after IP's.
    pub finds_next_header: bool,
    /// Whether all offsets then count from there.
    pub eats: bool,
}

pub enum Test {
    Bits(Selector),
    Fields(Match),
    /// It tests this, and a policy cannot.
    Beyond(String),
}

pub struct Filter {
    pub line: u64,
    pub test: Test,
    pub class: Option<Id>,
    pub link: Option<Link>,
    /// The words of its actions and its policer.
    pub actions: Vec<String>,
}

impl Filter {
    /// Reads an option that all kinds have, if `word` is one.
    pub fn common_option<'a>(&mut self, word: &'a str, args: &mut Args<'a>) -> Result<bool, Problem> {
        let names_class = |word: &str| word == "flowid" || word.len() > 1 && "classid".starts_with(word);
        match word {
            _ if names_class(word) => self.class = Some(args.read(word, ID)?),
            "skip_hw" | "skip_sw" | "verbose" => {}
            _ if word.len() > 2 && ["action", "police"].iter().any(|it| it.starts_with(word)) => {
                let length = args.0.iter().take_while(|word| !names_class(word) && *word != "match").count();
                self.actions.extend([word].into_iter().chain(args.take(length)).map(String::from));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// The device that it sends packets away to.
    pub fn redirect(&self) -> Option<&str> {
        let mut words =
            self.actions.iter().skip_while(|word| *word != "redirect").skip_while(|word| *word != "dev");
        words.nth(1).map(String::as_str)
    }

    /// Whether the packets that it matches never get to its class.
    pub fn takes_away(&self) -> bool {
        let ends = |pair: &[String]| {
            ["action", "gact"].contains(&pair[0].as_str())
                && ["drop", "shot", "continue", "goto"].contains(&pair[1].as_str())
        };
        self.redirect().is_some()
            || !self.actions.iter().any(|word| word == "police") && self.actions.windows(2).any(ends)
    }
}
