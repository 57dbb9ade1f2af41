//! Groups a trace's packets when there is no policy to classify them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use fairlink_policy::{Headers, LONGEST_NAME};
use fairlink_text::{Problem, quoted};

const MAX_GROUPS: usize = 1_000_000;

/// Which packets belong together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grouping {
    /// All packets are one group.
    All,
    /// One group for each class. A capture has no classes, and so is one group.
    Class,
    /// One group for each flow: in a capture by the headers, and in a CSV by class and `flow` column.
    Flow,
}

/// The groups' names. A packet's class is its group's number, and they are numbered as they are met.
#[derive(Clone)]
pub struct Groups {
    by: Grouping,
    numbers: Rc<RefCell<HashMap<String, u32>>>,
}

impl Groups {
    pub(super) fn new(by: Grouping) -> Self {
        Self { by, numbers: Rc::default() }
    }

    /// Whether all packets are one group, so that their classes do not matter.
    pub(super) fn is_one(&self) -> bool {
        self.by == Grouping::All
    }

    /// The groups' names, in the order of their numbers.
    pub fn names(&self) -> Vec<String> {
        let mut named: Vec<_> =
            self.numbers.borrow().iter().map(|(name, &number)| (number, name.clone())).collect();
        named.sort_unstable();
        named.into_iter().map(|(_, name)| name).collect()
    }

    /// The number of the group with this name, which is added if it is new.
    fn number(&self, name: &str) -> Result<u32, Problem> {
        let mut numbers = self.numbers.borrow_mut();
        let next = numbers.len();
        match numbers.get(name) {
            Some(&known) => Ok(known),
            // `fit` makes each group a flow of a network, so it must have a valid flow's name.
            None if name.chars().nth(LONGEST_NAME).is_some() => Err(Problem::new(
                format!("the name {} is longer than the limit of {LONGEST_NAME} characters", quoted(name)),
                "shorten it, or give --by all",
            )),
            None if next < MAX_GROUPS => Ok(*numbers.entry(name.to_owned()).or_insert(next as u32)),
            None => Err(Problem::new(
                format!("there are more than the limit of {MAX_GROUPS} flows"),
                "filter the trace, or group it by class",
            )),
        }
    }

    /// The group of a row of a CSV trace.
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

    /// The group of a captured frame.
    pub(super) fn of_frame(&self, headers: &Headers) -> Result<u32, Problem> {
        if self.by != Grouping::Flow {
            return self.number("all");
        }
        let (Some(src), Some(dst)) = (headers.src, headers.dst) else {
            return self.number("not IP");
        };
        let proto = match headers.proto.unwrap_or(0) {
            6 => "tcp".to_owned(),
            17 => "udp".to_owned(),
            other => format!("proto {other}"),
        };
        self.number(&format!(
            "{proto} {} > {}",
            endpoint(src, headers.src_port),
            endpoint(dst, headers.dst_port)
        ))
    }
}

fn endpoint(address: IpAddr, port: Option<u16>) -> String {
    match port {
        Some(port) => SocketAddr::new(address, port).to_string(),
        None => address.to_string(),
    }
}
