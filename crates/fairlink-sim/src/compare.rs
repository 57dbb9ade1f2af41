//! Several disciplines on the same traffic, each on a thread of its own.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, ScopedJoinHandle};

use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_text::Diagnostic;

use crate::{Observer, Outcome, Packet, Sources, Traffic, run};

const PACKETS_PER_BATCH: usize = 8192;

/// How far the reading of a trace may get ahead of the slowest run.
const BATCHES_AHEAD: usize = 8;

/// Packets, and the trace's progress after them.
type Batch = Arc<(Vec<Packet>, Option<f64>)>;

/// One run's view of a trace that another thread reads.
struct Relay {
    batches: Receiver<Batch>,
    batch: Batch,
    next: usize,
}

impl Relay {
    fn new(batches: Receiver<Batch>) -> Self {
        Self { batch: batches.recv().unwrap_or_default(), batches, next: 0 }
    }
}

impl Traffic for Relay {
    fn next_arrival(&self) -> Option<u64> {
        self.batch.0.get(self.next).map(|packet| packet.arrival)
    }

    fn take(&mut self) -> Result<Option<Packet>, Diagnostic> {
        let packet = self.batch.0.get(self.next).copied();
        self.next += 1;
        if self.next >= self.batch.0.len() {
            (self.batch, self.next) = (self.batches.recv().unwrap_or_default(), 0);
        }
        Ok(packet)
    }

    fn progress(&self) -> Option<f64> {
        self.batch.1
    }
}

/// Stops early if a run does, which then has an error to tell.
fn broadcast(trace: &mut impl Traffic, runs: Vec<SyncSender<Batch>>) -> Result<(), Diagnostic> {
    loop {
        let packets = std::iter::from_fn(|| trace.take().transpose()).take(PACKETS_PER_BATCH);
        let batch = Arc::new((packets.collect::<Result<Vec<_>, _>>()?, trace.progress()));
        if batch.0.is_empty() || runs.iter().any(|run| run.send(batch.clone()).is_err()) {
            return Ok(());
        }
    }
}

/// The plans' warnings, with those that differ only in the discipline made one.
pub fn merged_warnings<'a>(all_compiled: impl Iterator<Item = &'a CompiledPolicy>) -> Vec<Diagnostic> {
    let mut kinds: Vec<(&Diagnostic, &str, Vec<&str>)> = Vec::new();
    for (name, warning) in
        all_compiled.flat_map(|compiled| compiled.warnings.iter().map(|it| (compiled.discipline.name(), it)))
    {
        let rest = warning.problem.message.strip_prefix(name).unwrap_or(&warning.problem.message);
        match kinds.iter_mut().find(|kind| kind.1 == rest) {
            Some(kind) => kind.2.push(name),
            None => kinds.push((warning, rest, vec![name])),
        }
    }
    let merge = |(first, rest, names): (&Diagnostic, &str, Vec<&str>)| {
        let mut warning = first.clone();
        if names.len() > 1 {
            warning.problem.message = format!("each of {}{rest}", names.join(", "));
        }
        warning
    };
    kinds.into_iter().map(merge).collect()
}

/// Runs each plan with its observer, and audits it against its own promises.
///
/// A `trace` is read once. Without one, each run has the policy's sources with this `seed`, which
/// gives all the same arrivals, but for those of greedy and TCP sources.
///
/// # Errors
/// As for [`run()`].
pub fn compare(
    policy: &Policy,
    all_compiled: &[CompiledPolicy],
    trace: Option<&mut impl Traffic>,
    seed: u64,
    observers: &mut [impl Observer + Send],
) -> Result<Vec<Outcome>, Diagnostic> {
    let relayed = trace.is_some();
    thread::scope(|scope| {
        let start = all_compiled.iter().zip(observers).map(|(compiled, observer)| {
            let (sender, batches) = sync_channel(BATCHES_AHEAD);
            let thread = scope.spawn(move || match relayed {
                true => run(policy, compiled, compiled, &mut Relay::new(batches), observer),
                false => run(policy, compiled, compiled, &mut Sources::new(policy, seed), observer),
            });
            (sender, thread)
        });
        let (senders, threads): (Vec<_>, Vec<_>) = start.unzip();
        trace.map(|trace| broadcast(trace, senders)).transpose()?;
        threads.into_iter().map(join).collect()
    })
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
