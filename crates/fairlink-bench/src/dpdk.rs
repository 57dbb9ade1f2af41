//! Builds `peers/rte_sched.c` against the installed DPDK, and asks it for one pass at a time.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::load::{ClassSpec, LINK, Load, PACKETS_PER_CLASS, PACKETS_PER_PASS, Pass};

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

pub struct Dpdk {
    child: Child,
    requests: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Dpdk {
    pub fn start(program: &Path, load: &Load) -> Result<Self> {
        let mut child = Command::new(program)
            .args(EAL.split(' '))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let (requests, answers) =
            child.stdin.take().zip(child.stdout.take()).context("no pipes to the DPDK peer")?;
        let mut peer = Self { child, requests, answers: BufReader::new(answers) };
        writeln!(peer.requests, "{} {LINK} {PACKETS_PER_CLASS} {PACKETS_PER_PASS}", load.classes.len())?;
        for ClassSpec { weight, cap } in &load.classes {
            writeln!(peer.requests, "{weight} {}", cap.unwrap_or(0))?;
        }
        Ok(peer)
    }

    pub fn pass(&mut self) -> Result<Pass> {
        writeln!(self.requests, "go")?;
        let mut lines = (&mut self.answers).lines().map_while(Result::ok);
        let answer = lines.find(|line| line.starts_with("pass ")).context("the DPDK peer ended early")?;
        let numbers: Vec<u64> = answer.split(' ').skip(1).map(str::parse).collect::<Result<_, _>>()?;
        let ([nanoseconds, packets], bytes) =
            numbers.split_first_chunk().context("a short answer from the DPDK peer")?;
        Ok(Pass { nanoseconds_per_packet: *nanoseconds as f64 / *packets as f64, bytes: bytes.to_vec() })
    }
}

impl Drop for Dpdk {
    fn drop(&mut self) {
        // It may have ended already.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
