//! The real binary, run in a scratch folder.

mod captures;
mod csv_traces;
mod documents;
mod policies;
mod sandbox;
mod simulating;
