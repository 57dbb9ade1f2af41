//! What is kept of a run beyond its totals, in bounded memory, for charts and time series.

mod combinators;
pub(crate) mod fluid;
mod log;
mod series;

pub use self::log::Log;
pub use self::series::{Bin, Series};
