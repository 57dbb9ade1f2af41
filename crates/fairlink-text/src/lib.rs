//! Text that people write and read: decoding, CSV headers, diagnostics, units and tables.
//!
//! This crate is an internal part of the `fairlink` binary, and may change in any release.
//! The library to depend on is `fairlink`.

pub mod decode;
pub mod delimited;
mod diagnostic;
mod sanitize;
pub mod show;
mod table;
pub mod units;

pub use diagnostic::{Diagnostic, Problem};
pub use sanitize::{printable, quoted};
pub use table::Table;
