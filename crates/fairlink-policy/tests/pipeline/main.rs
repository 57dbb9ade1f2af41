//! The pipeline, in virtual time.

mod link;
mod regulating;
mod reloading;
