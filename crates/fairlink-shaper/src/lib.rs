//! Puts a policy on a Linux interface. Elsewhere this crate is empty.
//!
//! It is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! ```text
//!           divert               read                        send, marked              return
//! interface ─────▶ TAP device ─────▶ Engine, on a worker ─────────────▶ TAP device ─────▶ interface
//! ```
//!
//! The [`Engine`] does all that needs no system call. [`shape`] runs one on a worker thread for each direction,
//! attaches the workers to the interface and keeps them attached. [`control`] queries and changes a running shaper.

#![cfg(target_os = "linux")]

mod attachment;
mod changing;
pub mod control;
mod engine;
mod error;
mod lookups;
mod metrics;
pub mod netns;
mod server;
mod shaper;
mod startup;
mod state;
pub mod status;
mod supervisor;
mod sys;
mod watchdog;
mod worker;

pub use attachment::Method;
pub use changing::Source;
pub use engine::{
    Arrival, Engine, Frame, Metadata, PolicyInfo, PreparedPolicy, Reload, Snapshot, VIRTIO_HEADER,
};
pub use lookups::has_connection_tracker;
pub use startup::{Event, Settings, shape};
#[cfg(fuzzing)]
pub use state::saved_changes;
pub use sys::Direction;
pub use sys::scheduling::Scheduling;
pub use sys::threads::tune_allocator;
pub use watchdog::watchdog;
pub use worker::MAX_SENDERS;
