//! The engine, in virtual time and on frames that another crate builds and checks.

#![cfg(target_os = "linux")]

mod chunks;
mod rig;
mod shaping;
