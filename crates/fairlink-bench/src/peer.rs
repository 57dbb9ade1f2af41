//! A peer's process, which runs one pass of a [`Load`] each time it is asked.
//!
//! It is sent the load and then a line for each pass, and answers `pass`, its CPU nanoseconds, its packets, and each class's bytes.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result};

use crate::load::{ClassSpec, LINK, Load, PACKETS_PER_CLASS, PACKETS_PER_PASS, Pass};

pub struct Peer {
    child: Child,
    requests: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Peer {
    pub fn start(mut command: Command, load: &Load) -> Result<Self> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (requests, answers) =
            child.stdin.take().zip(child.stdout.take()).context("no pipes to the peer")?;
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
        let answer = lines.find(|line| line.starts_with("pass ")).context("the peer ended early")?;
        let numbers: Vec<u64> = answer.split(' ').skip(1).map(str::parse).collect::<Result<_, _>>()?;
        let ([nanoseconds, packets], bytes) =
            numbers.split_first_chunk().context("a short answer from the peer")?;
        Ok(Pass { nanoseconds_per_packet: *nanoseconds as f64 / *packets as f64, bytes: bytes.to_vec() })
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // It may have ended already.
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
