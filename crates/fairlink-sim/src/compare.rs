//! Several disciplines on the same traffic, each on a thread of its own.
//!
//! A trace may come from a pipe, so it is read only once: the calling thread reads it in batches, and
//! sends each batch to every run.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, ScopedJoinHandle};

use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::Diagnostic;

use crate::{Observer, Outcome, Packet, Traffic, run};

const PACKETS_PER_BATCH: usize = 8192;

/// How far the reading of a trace may get ahead of the slowest run.
const BATCHES_AHEAD: usize = 8;

/// Consecutive packets of a trace. An empty batch stands for its end.
#[derive(Default)]
struct Batch {
    packets: Vec<Packet>,
    /// The trace's [`Traffic::progress`] after these packets.
    progress: Option<f64>,
}

/// One run's view of a trace that another thread reads.
struct Relay {
    batches: Receiver<Arc<Batch>>,
    batch: Arc<Batch>,
    /// The index in `batch` of the next packet.
    next: usize,
}

impl Relay {
    fn new(batches: Receiver<Arc<Batch>>) -> Self {
        Self { batch: batches.recv().unwrap_or_default(), batches, next: 0 }
    }
}

impl Traffic for Relay {
    fn next_arrival(&self) -> Option<u64> {
        self.batch.packets.get(self.next).map(|packet| packet.arrival)
    }

    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        let packet = self.batch.packets.get(self.next).copied();
        self.next += 1;
        if self.next >= self.batch.packets.len() {
            self.batch = self.batches.recv().unwrap_or_default();
            self.next = 0;
        }
        Ok(packet)
    }

    fn progress(&self) -> Option<f64> {
        self.batch.progress
    }
}

/// Sends the whole trace to every run. It stops early if a run has ended, whose own error then says why.
fn broadcast(trace: &mut impl Traffic, runs: Vec<SyncSender<Arc<Batch>>>) -> Result<(), Diagnostic> {
    loop {
        let mut packets = Vec::new();
        while packets.len() < PACKETS_PER_BATCH
            && let Some(packet) = trace.take()?
        {
            packets.push(packet);
        }
        if packets.is_empty() {
            return Ok(());
        }
        let batch = Arc::new(Batch { packets, progress: trace.progress() });
        for run in &runs {
            if run.send(Arc::clone(&batch)).is_err() {
                return Ok(());
            }
        }
    }
}

/// Runs each of the `variants` of `policy` with its observer, on traffic of its own from `start_traffic`, and
/// audits it against its own bounds.
///
/// # Errors
/// As for [`run()`].
pub fn compare<T: Traffic>(
    policy: &Policy,
    variants: &[CompiledPolicy],
    start_traffic: impl Fn() -> T + Sync,
    observers: &mut [impl Observer + Send],
) -> Result<Vec<Outcome>, Diagnostic> {
    let start_traffic = &start_traffic;
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for (compiled, observer) in variants.iter().zip(observers) {
            threads
                .push(scope.spawn(move || run(policy, compiled, compiled, &mut start_traffic(), observer)));
        }
        threads.into_iter().map(join).collect()
    })
}

/// Like [`compare`], for a `trace` that can be read only once.
///
/// # Errors
/// As for [`run()`].
pub fn compare_on_trace(
    policy: &Policy,
    variants: &[CompiledPolicy],
    trace: &mut impl Traffic,
    observers: &mut [impl Observer + Send],
) -> Result<Vec<Outcome>, Diagnostic> {
    thread::scope(|scope| {
        let mut senders = Vec::new();
        let mut threads = Vec::new();
        for (compiled, observer) in variants.iter().zip(observers) {
            let (sender, batches) = sync_channel(BATCHES_AHEAD);
            senders.push(sender);
            threads.push(
                scope.spawn(move || run(policy, compiled, compiled, &mut Relay::new(batches), observer)),
            );
        }
        broadcast(trace, senders)?;
        threads.into_iter().map(join).collect()
    })
}

/// Waits for a thread's result, and passes on its panic if it had one.
fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
