//! A filter of any kind: what it tests, and where it sends packets.

use fairlink_text::{Problem, quoted};

use super::args::Args;
use super::values::{ID, Id, number};
use crate::matching::{Key, Mark, Match, Span};

/// Something that a filter tests and a policy cannot.
#[derive(Clone)]
pub struct Unsupported {
    /// The words that complete "a policy cannot match …".
    pub what: String,
}

impl Unsupported {
    pub fn new(what: impl Into<String>) -> Self {
        Self { what: what.into() }
    }
}

/// What to call a test of the two ECN bits.
pub const ECN_BITS: &str = "the two ECN bits of the TOS byte";

/// A filter's `protocol`: the frames that it sees.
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

    /// The rule that matches this protocol.
    pub fn to_match(&self) -> Result<Match, Unsupported> {
        let mut entry = Match::default();
        match self {
            Self::All => {}
            Self::Ip { ipv6 } => entry.require_version(*ipv6),
            Self::Vlan => entry.require(Key::Vlan, vec![Span::numbers(0, 4095)]),
            Self::Other(name) => return Err(Unsupported::new(format!("the protocol {}", quoted(name)))),
        }
        Ok(entry)
    }
}

/// `u32`'s test of the four bytes at an offset, as a big-endian number (the kernel's `tc_u32_key`).
#[derive(Clone, Copy)]
pub struct U32Key {
    pub value: u32,
    pub mask: u32,
    pub offset: i32,
    /// Whether the offset counts from where a link has found the next header.
    pub in_next_header: bool,
}

/// The tests of a `u32` filter, all of which a packet must pass.
#[derive(Clone, Default)]
pub struct Selector {
    pub keys: Vec<U32Key>,
    pub marks: Vec<Mark>,
    /// The IP version that it was written for, if it says.
    pub ipv6: Option<bool>,
}

/// The bits of a packet that pick the bucket of a hash table.
#[derive(Clone, Copy, Default)]
pub struct HashKey {
    pub mask: u32,
    pub offset: i32,
}

/// How a `u32` filter hands packets on to a table.
#[derive(Clone, Copy, Default)]
pub struct Link {
    pub table: u32,
    pub hash_key: HashKey,
    /// Whether it finds the header after IP's.
    pub finds_next_header: bool,
    /// Whether all later offsets count from that header, as `offset … eat` makes them.
    pub eats: bool,
}

/// What a filter asks of a packet.
pub enum Test {
    /// The raw bits that `u32` tests.
    Selector(Selector),
    /// The named fields that `flower` tests.
    Fields(Match),
    Unsupported(Unsupported),
}

pub struct Filter {
    pub line: u64,
    pub test: Test,
    /// What it tests besides, and is carried over without.
    pub untested: Option<&'static str>,
    pub class: Option<Id>,
    pub link: Option<Link>,
    /// The words of its actions and its policer.
    pub actions: Vec<String>,
}

impl Filter {
    /// Reads an option that all kinds of filter have, and returns whether `word` is one.
    pub fn common_option<'a>(&mut self, word: &'a str, args: &mut Args<'a>) -> Result<bool, Problem> {
        let names_class = |word: &str| word == "flowid" || word.len() > 1 && "classid".starts_with(word);
        match word {
            _ if names_class(word) => self.class = Some(args.read(word, ID)?),
            "skip_hw" | "skip_sw" | "verbose" => {}
            _ if word.len() > 2 && ["action", "police"].iter().any(|it| it.starts_with(word)) => {
                let length =
                    args.rest.iter().take_while(|word| !names_class(word) && *word != "match").count();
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
    pub fn drops_or_redirects(&self) -> bool {
        let ends = |pair: &[String]| {
            ["action", "gact"].contains(&pair[0].as_str())
                && ["drop", "shot", "continue", "goto"].contains(&pair[1].as_str())
        };
        self.redirect().is_some()
            || !self.actions.iter().any(|word| word == "police") && self.actions.windows(2).any(ends)
    }
}
