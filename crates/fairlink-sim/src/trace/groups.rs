//! Sorting a trace's packets with no policy to go by.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use fairlink_policy::{Headers, LONGEST_NAME, TrafficSpec};
use fairlink_text::{Problem, quoted};

const MOST_GROUPS: usize = 1_000_000;

/// Which packets belong together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grouping {
    /// All.
    All,
    /// Those of one class. A capture has none, so there it is all.
    Class,
    /// Those of one flow: in a capture by the headers, and in a CSV by class and `flow` column.
    Flow,
}

/// The groups' names. A packet's class is its group's number, and they are numbered as they are met.
#[derive(Clone)]
pub struct Groups {
    by: Grouping,
    numbers: Rc<RefCell<HashMap<String, u32>>>,
}

/// What gives a packet its class.
#[derive(Clone)]
pub(super) enum Sorter<'a> {
    Targets(TrafficSpec<'a>),
    Groups(Groups),
}

impl Groups {
    pub(super) fn new(by: Grouping) -> Self {
        Self { by, numbers: Rc::default() }
    }

    /// In the order of their numbers.
    pub fn names(&self) -> Vec<String> {
        let mut named: Vec<_> =
            self.numbers.borrow().iter().map(|(name, &number)| (number, name.clone())).collect();
        named.sort_unstable();
        named.into_iter().map(|(_, name)| name).collect()
    }

    fn number(&self, name: &str) -> Result<u32, Problem> {
        let mut numbers = self.numbers.borrow_mut();
        let next = numbers.len();
        match numbers.get(name) {
            Some(&known) => Ok(known),
            // A group is to become a flow of a network.
            None if name.chars().nth(LONGEST_NAME).is_some() => Err(Problem::new(
                format!("the name {} is longer than the limit of {LONGEST_NAME} characters", quoted(name)),
                "shorten it, or give --by all",
            )),
            None if next < MOST_GROUPS => Ok(*numbers.entry(name.to_owned()).or_insert(next as u32)),
            None => Err(Problem::new(
                format!("there are more than the limit of {MOST_GROUPS} flows"),
                "filter the trace, or group it by class",
            )),
        }
    }

    pub(super) fn of_row(&self, class: &str, flow: &[u8]) -> Result<u32, Problem> {
        match self.by {
            Grouping::All => self.number("all"),
            Grouping::Flow if !flow.is_empty() => match std::str::from_utf8(flow) {
                Ok(flow) => self.number(&format!("{class}/{flow}")),
                Err(_) => Err(Problem::new("the flow is not UTF-8 text", "save the trace as CSV in UTF-8")),
            },
            _ => self.number(class),
        }
    }

    pub(super) fn of_frame(&self, headers: &Headers) -> Result<u32, Problem> {
        let end = |address: IpAddr, port: Option<u16>| {
            port.map_or(address.to_string(), |port| SocketAddr::new(address, port).to_string())
        };
        match (self.by, headers.src.zip(headers.dst), headers.proto.unwrap_or(0)) {
            (Grouping::Flow, Some((src, dst)), proto) => {
                let proto = [(6, "tcp"), (17, "udp")]
                    .iter()
                    .find(|it| it.0 == proto)
                    .map_or(format!("proto {proto}"), |it| it.1.to_owned());
                self.number(&format!(
                    "{proto} {} > {}",
                    end(src, headers.src_port),
                    end(dst, headers.dst_port)
                ))
            }
            (Grouping::Flow, None, _) => self.number("not IP"),
            _ => self.number("all"),
        }
    }
}
