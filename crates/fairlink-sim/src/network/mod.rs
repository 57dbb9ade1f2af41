//! Networks: packets that cross several hops, held to the bounds of their flows.

mod feeds;
mod page;
pub mod report;
mod run;

pub use self::feeds::Feeds;
pub use self::page::page;
pub use self::run::{FlowOutcome, HopOutcome, Outcome, run};
