//! A network of hops, the flows that cross it, and the delays that they can be promised.

mod analysis;

use std::path::PathBuf;
use std::time::Duration;

use fairlink::stamps::{Envelope, Reservation};
use fairlink::{Buffer, Rate};
use fairlink_text::{Diagnostic, Problem};

pub use self::analysis::{Analysis, DelayBound, HopDelay, NoBound};
use crate::model::{NameIndex, Source};

/// How a hop picks its next packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HopDiscipline {
    /// The earliest stamp, with no state for a flow.
    Stamp,
    /// A class for each flow, weighted by its reservation.
    PerFlow,
    /// The order of arrival.
    Fifo,
}

impl HopDiscipline {
    pub(crate) const ALL: [Self; 3] = [Self::Stamp, Self::PerFlow, Self::Fifo];

    /// Its name in the file.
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
    /// Its name, which is unique among the hops.
    pub name: String,
    /// The line on which its table begins.
    pub line: u64,
    /// Its rate, which counts bytes.
    pub rate: Rate,
    /// Its propagation delay.
    pub delay: Duration,
    /// How it picks its next packet.
    pub discipline: HopDiscipline,
    /// The limit on what waits in it, of all its flows together.
    pub buffer: Buffer,
}

/// A `[[flow]]` table.
#[derive(Clone, Debug)]
pub struct Flow {
    /// Its name, which is unique among the flows.
    pub name: String,
    /// The line on which its table begins.
    pub line: u64,
    /// The indices of the hops that it crosses, in order. It has at least one, and none twice.
    pub path: Vec<usize>,
    /// The limit that it declares on its traffic.
    pub envelope: Envelope,
    /// The peak rate of its envelope.
    pub peak: Option<Rate>,
    /// What is reserved for it on each hop.
    pub reservation: Reservation,
    /// Its largest packet, in bytes: Lᵢ in the bounds.
    pub max_packet: u32,
    /// The longest delay that it can bear, from the edge to the far end.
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
