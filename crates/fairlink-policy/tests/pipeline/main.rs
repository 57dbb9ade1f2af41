//! The pipeline, in virtual time.

mod link;
mod patching;
mod regulating;
mod reloading;
