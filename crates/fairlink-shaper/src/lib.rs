//! Puts a policy on a Linux interface. Elsewhere this crate is empty.
//!
//! It is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.
//!
//! ```text
//!             hook                     read                        send, marked           hook
//! interface ───────▶ TAP device ──────────▶ Engine, on a lane ──────────────▶ TAP device ──────▶ interface
//! ```
//!
//! The [`Engine`] does all that needs no system call. [`shape`] gives it a thread for each direction,
//! hooks those to the interface and keeps them there; [`control`] asks it what it is doing.

#![cfg(target_os = "linux")]

mod attachment;
pub mod control;
mod engine;
mod metrics;
pub mod netns;
mod shaper;
pub mod status;
mod supervisor;
mod sys;
mod watchdog;
mod worker;

pub use attachment::Method;
pub use engine::{Engine, PreparedPolicy, Snapshot, VIRTIO_HEADER};
pub use supervisor::{Event, Settings, shape};
pub use sys::Direction;
pub use watchdog::watchdog;
