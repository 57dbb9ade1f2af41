//! Quantities, each with its valid range and its fixed-point arithmetic.

pub(crate) mod priority;
pub(crate) mod rate;
pub(crate) mod time;
pub(crate) mod weight;
