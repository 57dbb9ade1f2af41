//! Runs traffic through a policy in virtual time, on the scheduler that ships.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! [`Sources`], a [`Trace`] or a [`Replay`] give the arrivals; [`run()`] sends them through a scheduler and returns
//! each class's [`Tally`] and the [`Findings`] of the audit. Times are nanoseconds, sizes are bytes,
//! and a class is its index in the policy.
//!
//! [`compare()`] runs several disciplines at once. A [`report`] puts a run into words and JSON, and with
//! what [`record`] keeps of it, a [`page`] into charts. [`paper`] reruns the papers' experiments, and [`network`]
//! sends packets across several hops.

mod audit;
mod chart;
mod compare;
mod limits;
pub mod network;
pub mod page;
pub mod paper;
mod random;
mod reactive;
pub mod record;
mod recorder;
pub mod report;
mod run;
mod sources;
mod tally;
mod tcp;
mod time;
mod trace;
mod traffic;
mod transfers;

pub use audit::{Audit, Check, ClassFindings, Fairness, Findings, Share};
pub use compare::{compare, compare_on_trace};
pub use limits::check_limits;
pub use reactive::{Recording, Replay};
pub use recorder::Outcome;
pub use run::{MAX_WAITING, Observer, run};
pub use sources::Sources;
pub use tally::{Delays, Tally};
pub use trace::{Grouping, Groups, Trace, TraceFile};
pub use traffic::{Departure, Packet, Traffic, TransferTime};
pub use transfers::Transfers;
