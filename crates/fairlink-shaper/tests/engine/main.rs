//! The engine, in virtual time and on frames that another crate builds and checks.

#![cfg(target_os = "linux")]

mod chunks;
mod encapsulations;
mod limits;
mod offloads;
mod overload;
mod rig;
mod shaping;
