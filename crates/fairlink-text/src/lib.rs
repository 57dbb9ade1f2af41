//! Text that people write and read: diagnostics, units and tables.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.

mod diagnostic;
pub mod show;
mod table;
pub mod units;

pub use diagnostic::{Diagnostic, Problem, quoted};
pub use table::Table;
