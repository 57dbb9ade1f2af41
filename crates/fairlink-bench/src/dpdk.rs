//! Builds `peers/rte_sched.c` against the installed DPDK.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// DPDK's start-up options. With no huge pages, devices, shared files or sockets, the peer needs no
/// privilege and touches nothing.
const EAL: &str = "--no-huge --no-pci --no-shconf --no-telemetry -m 1024 -l 0 --log-level 4";

pub fn build(folder: &Path) -> Result<PathBuf> {
    let flags = Command::new("pkg-config").args(["--cflags", "--libs", "libdpdk"]).output();
    let flags =
        flags.ok().filter(|flags| flags.status.success()).context("install pkg-config and libdpdk-dev")?;
    let source = folder.join("rte_sched.c");
    let program = folder.join("rte_sched");
    std::fs::write(&source, include_str!("../peers/rte_sched.c"))?;
    let mut compiler = Command::new("cc");
    compiler.args(["-O3", "-Wall", "-Wextra", "-DALLOW_EXPERIMENTAL_API", "-o"]).args([&program, &source]);
    let status =
        compiler.args(String::from_utf8(flags.stdout)?.split_whitespace()).status().context("install gcc")?;
    ensure!(status.success(), "the DPDK peer did not compile");
    Ok(program)
}

/// The command that runs what [`build`] has built.
pub fn command(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.args(EAL.split(' '));
    command
}
