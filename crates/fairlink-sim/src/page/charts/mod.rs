//! The charts of a run. A function that takes several runs draws a line for each, in one chart.

mod common;
mod distributions;
mod service;
mod throughput;
mod timeline;

pub(super) use self::distributions::{delays, rankings};
pub(crate) use self::service::{close_up, lead_bounds, leads};
pub(super) use self::throughput::throughput;
pub(crate) use self::throughput::throughputs;
pub(super) use self::timeline::SHORT_RUN;
pub(crate) use self::timeline::timeline;
