//! The subcommands. Each module has its `Arguments`, for `clap`, and a `run` that carries them out.

pub mod allocate;
pub mod bound;
pub mod check;
pub mod compare;
pub mod fit;
pub mod import;
pub mod init;
#[cfg(target_os = "linux")]
pub mod live;
pub mod paper;
pub mod reference;
pub mod sim;
pub mod which;
