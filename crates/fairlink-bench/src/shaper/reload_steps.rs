//! The longest piece of work that a reload, or a copy of the counts, gives the packet thread.
//!
//! A virtual machine loses the CPU for milliseconds at a time, which hides that figure in a live run. So this
//! drives an engine in virtual time, does the same work several times, and takes each piece's least time.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use fairlink::Time;
use fairlink_policy::Policy;
use fairlink_shaper::{Engine, PreparedPolicy, Reload, Snapshot, VIRTIO_HEADER};

use super::reload_cases::{CHANGES, FIRST_ADDRESS, PACKETS_PER_SECOND, SUBSCRIBERS};
use crate::timing::Random;

const RUNS: usize = 3;

/// An engine with traffic.
struct Link {
    engine: Engine,
    now: Time,
    random: Random,
}

impl Link {
    /// Lets one packet for a random subscriber arrive, and sends what is due.
    fn pass_packet(&mut self) {
        let address = Ipv4Addr::from_bits(FIRST_ADDRESS + self.random.below(SUBSCRIBERS as usize) as u32);
        let mut frame = vec![0; VIRTIO_HEADER + 12];
        frame.extend([0x08, 0x00, 0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 1, 2]);
        frame.extend(address.octets());
        frame.extend([0, 9, 0, 9, 0, 8, 0, 0]);
        self.now = self.now + Duration::from_secs_f64(1.0 / PACKETS_PER_SECOND);
        self.engine.poll(self.now, &mut Vec::new());
        let arrival = self.engine.parse(&frame);
        self.engine.receive(self.now, &mut frame, arrival);
    }

    /// Reloads, and adds the time of each step to `times`.
    fn reload(&mut self, policy: &str, times: &mut Vec<Duration>) -> Result<()> {
        let mut reload =
            Reload::new(&self.engine.info(), prepare(policy)?).map_err(|problem| anyhow!(problem.message))?;
        while !reload.is_done() {
            self.pass_packet();
            let began = Instant::now();
            self.engine.reload_step(self.now, &mut reload);
            times.push(began.elapsed());
        }
        Ok(())
    }

    /// Copies the counts, and returns the time of each slice.
    fn copy_counts(&mut self) -> Vec<Duration> {
        let mut snapshot = Snapshot::new(self.engine.info());
        let mut times = Vec::new();
        while !snapshot.is_complete() {
            let began = Instant::now();
            snapshot.copy_slice(&self.engine, self.now);
            times.push(began.elapsed());
        }
        times
    }
}

fn prepare(policy: &str) -> Result<PreparedPolicy> {
    Ok(PreparedPolicy::new(Policy::parse("policy.toml", policy)?))
}

/// The times of the steps of each of the [`CHANGES`] and its undoing, and last those of a copy of the counts.
fn run_once(policy: &str) -> Result<Vec<Vec<Duration>>> {
    let mut link = Link { engine: Engine::new(prepare(policy)?, 1), now: Time::ZERO, random: Random::new() };
    for _ in 0..2 * SUBSCRIBERS {
        link.pass_packet();
    }
    let mut rows = Vec::new();
    for (_, from, to) in CHANGES {
        let mut times = Vec::new();
        link.reload(&policy.replace(from, to), &mut times)?;
        link.reload(policy, &mut times)?;
        rows.push(times);
    }
    rows.push(link.copy_counts());
    Ok(rows)
}

pub fn run(policy: &str) -> Result<()> {
    fairlink_shaper::tune_allocator();
    let mut least = run_once(policy)?;
    for _ in 1..RUNS {
        for (least, time) in least.iter_mut().flatten().zip(run_once(policy)?.into_iter().flatten()) {
            *least = time.min(*least);
        }
    }
    println!(
        "| Work for the packet thread | Steps | All together, ms | The longest, ms |\n|---|--:|--:|--:|"
    );
    let names = CHANGES.iter().map(|(name, ..)| format!("Reloading {name}, and back"));
    for (name, times) in names.chain(["Copying the counts".to_owned()]).zip(least) {
        let total = times.iter().sum::<Duration>().as_secs_f64() * 1e3;
        let longest = times.iter().max().copied().unwrap_or_default().as_secs_f64() * 1e3;
        println!("| {name} | {} | {total:.2} | {longest:.3} |", times.len());
    }
    Ok(())
}
