//! A filter of any kind: what it tests, where it sends packets, and where it is put.

use super::args::{Args, ID, Id, number};
use super::u32::{Link, Selector, Slot};
use super::{flower, u32};
use crate::import::matching::{Key, Match, Span};
use crate::{Fault, quoted};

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
    pub fn common_option<'a>(&mut self, word: &'a str, args: &mut Args<'a>) -> Result<bool, Fault> {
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

/// A filter and its place, as a command gives them.
#[derive(Default)]
pub struct Placement {
    pub preference: Option<u32>,
    pub protocol: Option<Protocol>,
    pub chain: u32,
    pub handle: Option<String>,
    pub kind: String,
    pub slot: Slot,
    /// `None` if the command has no options, or only makes a table.
    pub filter: Option<Filter>,
}

impl Placement {
    pub fn with_filter(mut self, line: u64, kind: &str, mut args: Args<'_>) -> Result<Self, Fault> {
        let mut filter = Filter {
            line,
            test: Test::Fields(Match::default()),
            class: None,
            link: None,
            actions: Vec::new(),
        };
        let has_options = !args.0.is_empty();
        match kind {
            "u32" => self.slot = u32::parse(self.handle.as_deref(), &mut filter, args)?,
            "flower" | "matchall" => flower::parse(&mut filter, args)?,
            _ => {
                filter.test = Test::Beyond(match kind {
                    "fw" => "a firewall mark".to_owned(),
                    _ => format!("what a {} filter tests", quoted(kind)),
                });
                while let Some(word) = args.next() {
                    filter.common_option(word, &mut args)?;
                }
            }
        }
        if kind != "u32" {
            self.slot.node = self.handle.as_deref().and_then(|it| number(it.split('/').next()?)).unwrap_or(0);
        }
        // A `fw` filter with no options takes the mark for the class.
        self.filter = (self.slot.divisor.is_none() && (has_options || kind == "fw")).then_some(filter);
        Ok(Self { kind: kind.to_owned(), ..self })
    }
}
