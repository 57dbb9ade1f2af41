//! A network of hops, the flows that cross it, and the delays that they can be promised.

mod analysis;

use std::path::PathBuf;
use std::time::Duration;

use fairlink::stamps::{Envelope, Reservation};
use fairlink::{Buffer, Rate};
use fairlink_text::{Diagnostic, Problem};

pub use self::analysis::{Analysis, NoBound, Terms};
use crate::model::{NameIndex, Source};

/// How a hop picks its next packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The earliest stamp, with no state for a flow.
    Stamp,
    /// A class for each flow, weighted by its reservation.
    PerFlow,
    /// The order of arrival.
    Fifo,
}

impl Order {
    pub(crate) const ALL: [Self; 3] = [Self::Stamp, Self::PerFlow, Self::Fifo];

    /// As in the file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stamp => "stamp",
            Self::PerFlow => "wf2q-m+",
            Self::Fifo => "fifo",
        }
    }
}

/// A `[[hop]]` table.
#[derive(Clone, Debug)]
pub struct Hop {
    /// Unique among the hops.
    pub name: String,
    /// Where its table begins.
    pub line: u64,
    /// In bytes.
    pub rate: Rate,
    /// Its propagation.
    pub delay: Duration,
    /// Its `discipline`.
    pub order: Order,
    /// For all its flows together.
    pub buffer: Buffer,
}

/// A `[[flow]]` table.
#[derive(Clone, Debug)]
pub struct Flow {
    /// Unique among the flows.
    pub name: String,
    /// Where its table begins.
    pub line: u64,
    /// Indices into the hops. It has at least one, and none twice.
    pub path: Vec<usize>,
    /// What it says that it offers.
    pub envelope: Envelope,
    /// That envelope's peak.
    pub peak: Option<Rate>,
    /// What it has on each hop.
    pub reservation: Reservation,
    /// Lᵢ.
    pub max_packet: u32,
    /// From the edge to the far end.
    pub deadline: Option<Duration>,
    /// A file whose packets are its traffic.
    pub trace: Option<PathBuf>,
}

/// A file of hops and flows.
#[derive(Clone, Debug)]
pub struct Network {
    /// The file's name in diagnostics.
    pub file: String,
    /// The hops, in the order of the file. There is at least one.
    pub hops: Vec<Hop>,
    /// The flows, in the order of the file. There is at least one.
    pub flows: Vec<Flow>,
    /// The modelled traffic. A flow with neither a source nor a trace in the file has a source here
    /// that sends as hard as its envelope allows.
    pub sources: Vec<Source>,
    /// Warnings about settings that will have no effect.
    pub warnings: Vec<Diagnostic>,
    pub(crate) flows_by_name: NameIndex,
}

impl Network {
    pub(crate) fn flow_named(&self, name: &str) -> Result<usize, Problem> {
        match self.flows_by_name.get(name) {
            Some(&flow) => Ok(flow),
            None => Err(Problem::unknown("flow", name, self.flows.iter().map(|flow| flow.name.as_str()))),
        }
    }

    pub(crate) fn fastest_rate(&self) -> Rate {
        self.hops.iter().map(|hop| hop.rate).fold(self.hops[0].rate, Rate::max)
    }
}
