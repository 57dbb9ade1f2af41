//! The real binary, run in a scratch folder.

mod captures;
mod comparing;
mod csv_traces;
mod disciplines;
mod documents;
mod operators;
mod pages;
mod papers;
mod policies;
mod sandbox;
mod simulating;
