//! Networks: packets that cross several hops, audited against the bounds of their flows.
//!
//! A packet from the [`Arrivals`] is stamped at its flow's *edge*, and then waits at each *hop* of the flow's path.

mod arrivals;
mod edge;
mod hop;
mod outcome;
mod page;
pub mod report;
mod run;
mod topology;

pub use self::arrivals::Arrivals;
pub use self::outcome::{FlowOutcome, HopOutcome, Outcome};
pub use self::page::page;
pub use self::run::run;
