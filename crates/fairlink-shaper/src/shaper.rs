//! A running shaper as its control threads see it, and what can be asked of it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use fairlink::Time;
use fairlink_policy::{Explanation, PacketQuery, explain};
use fairlink_text::{Diagnostic, Problem, quoted};

use crate::attachment::{Abilities, tap_name};
use crate::changing::RunningPolicy;
use crate::lookups::requirements;
use crate::state::Accounts;
use crate::status::{Change, Side, State, Status};
use crate::sys::netlink::Netlink;
use crate::worker::{Worker, WorkerHandle};
use crate::{Direction, Engine, Event, PolicyInfo, Snapshot, sys};

/// What the supervisor last found.
#[derive(Clone, Copy)]
pub(crate) struct AttachmentState {
    pub state: State,
    /// The interface's index, and how it is hooked.
    pub attached: Option<(u32, Abilities)>,
}

pub(crate) struct Shaper {
    pub device: String,
    pub workers: Vec<WorkerHandle>,
    /// Each worker's policy. A lock is held only for moments, so that a live change never waits for one.
    pub policies: Vec<Mutex<RunningPolicy>>,
    /// Held throughout a [refresh](Self::refresh).
    pub refreshing: Mutex<()>,
    /// `None` without a state file.
    pub accounts: Option<Accounts>,
    changes_made: AtomicU64,
    /// Held for writing while a reload is applied, and for reading while a snapshot is taken. Both go in
    /// slices, and a snapshot must be of one policy.
    pub policy_lock: RwLock<()>,
    pub attachment_state: Mutex<AttachmentState>,
    started: Time,
    pub tell: Box<dyn Fn(Event) + Send + Sync>,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shaper {
    pub fn new(
        device: String,
        workers: Vec<WorkerHandle>,
        policies: Vec<RunningPolicy>,
        accounts: Option<Accounts>,
        tell: Box<dyn Fn(Event) + Send + Sync>,
    ) -> Self {
        let attachment_state = Mutex::new(AttachmentState { state: State::Waiting, attached: None });
        Self {
            device,
            workers,
            policies: policies.into_iter().map(Mutex::new).collect(),
            refreshing: Mutex::new(()),
            accounts,
            changes_made: AtomicU64::new(0),
            policy_lock: RwLock::new(()),
            attachment_state,
            started: sys::now(),
            tell,
        }
    }

    /// The error for a worker that no longer answers.
    pub fn stopping(&self) -> Diagnostic {
        Problem::new("the shaper is stopping", "start it again").at(&self.device, None)
    }

    /// Counts a reload or a live change, once it is in force.
    pub fn note_change(&self) {
        self.changes_made.fetch_add(1, Ordering::Release);
    }

    pub fn changes_made(&self) -> u64 {
        self.changes_made.load(Ordering::Acquire)
    }

    pub fn status(&self) -> Result<Status, Diagnostic> {
        self.status_by(|direction, snapshot| Some(Side::new(direction, snapshot)))
    }

    /// The status of one class or address, with its path to the link, in each direction that has it.
    pub fn status_of(&self, subject: &str) -> Result<Status, Diagnostic> {
        let policies: Vec<_> = (0..self.workers.len()).map(|side| self.policy_of(side)).collect();
        for policy in policies.iter().map(|info| &info.policy).filter(|policy| policy.find(subject).is_none())
        {
            let names: Vec<_> =
                policy.labelled(subject).take(10).map(|class| quoted(&policy.classes[class].name)).collect();
            if names.len() > 1 {
                let message = format!("several classes have the label {}", quoted(subject));
                return Err(
                    Problem::new(message, format!("use one of {}", names.join(", "))).at(&self.device, None)
                );
            }
        }
        let mut status = self.status_by(|direction, snapshot| Side::about(subject, direction, snapshot))?;
        if status.directions.is_empty() {
            let known = policies.iter().map(|info| &info.policy).flat_map(|policy| {
                let names = policy.classes.iter().map(|class| class.name.as_str());
                names.chain((0..policy.classes.len()).filter_map(|class| policy.label(class)))
            });
            return Err(Problem::unknown("class or address", subject, known).at(&self.device, None));
        }
        for side in &mut status.directions {
            let is_on_path = |name: &String| side.classes.iter().any(|class| class.name == *name);
            side.changes.retain(|change| change.class.as_ref().is_none_or(is_on_path));
        }
        Ok(status)
    }

    fn status_by(
        &self,
        describe: impl Fn(Direction, Snapshot) -> Option<Side>,
    ) -> Result<Status, Diagnostic> {
        self.refresh()?;
        let AttachmentState { state, attached } = *lock(&self.attachment_state);
        let mut directions = Vec::new();
        for (index, worker) in self.workers.iter().enumerate() {
            let same_policy = self.policy_lock.read().unwrap_or_else(PoisonError::into_inner);
            let snapshot = self.snapshot_while_locked(index)?;
            drop(same_policy);
            let Some(mut side) = describe(worker.direction, snapshot) else { continue };
            let health = worker.call(Worker::health).ok_or_else(|| self.stopping())?;
            let counted_by_tap = || overruns(attached?.0, worker.direction);
            side.overrun_packets = health.overruns.or_else(counted_by_tap).unwrap_or(0);
            side.unparsed_packets = health.unparsed;
            side.refused_packets = health.refused;
            side.lost_link_time_s = health.lost_link_time.as_secs_f64();
            side.scheduling = health.scheduling;
            let changes = &lock(&self.policies[index]).changes;
            side.changes = changes.iter().map(|(class, key, value)| Change::new(class, key, value)).collect();
            directions.push(side);
        }
        Ok(Status {
            device: self.device.clone(),
            state,
            attach: attached.map(|(_, abilities)| abilities.method),
            pid: std::process::id(),
            uptime_s: sys::now().since(self.started).as_secs_f64(),
            state_file_trouble: self.accounts.as_ref().and_then(Accounts::trouble),
            directions,
        })
    }

    /// The counts of the worker with this index. The caller must hold the policy lock.
    pub fn snapshot_while_locked(&self, side: usize) -> Result<Snapshot, Diagnostic> {
        let snapshot = Snapshot::new(self.policy_of(side));
        let copy = |snapshot: &mut Snapshot, engine: &mut Engine, now| snapshot.copy_slice(engine, now);
        self.workers[side].in_slices(snapshot, copy, Snapshot::is_complete).ok_or_else(|| self.stopping())
    }

    /// The policy of the worker with this index, as of the last [refresh](Self::refresh).
    pub fn policy_of(&self, side: usize) -> Arc<PolicyInfo> {
        lock(&self.policies[side]).info.clone()
    }

    /// Checks that an attachment gives all that the policies in force match on.
    pub fn check_abilities(&self, abilities: Abilities) -> Result<(), Diagnostic> {
        for side in 0..self.workers.len() {
            requirements::check_abilities(&self.policy_of(side).policy, abilities)?;
        }
        Ok(())
    }

    /// Where such a packet goes in each direction that is shaped.
    pub fn explain(&self, packet: &PacketQuery) -> Vec<(Direction, Explanation)> {
        let mut explanations = Vec::new();
        for (side, worker) in self.workers.iter().enumerate() {
            let info = self.policy_of(side);
            let headers = packet.headers_for(&info.policy);
            let explanation = match headers.control_protocol() {
                Some(protocol) if !protocol.is_routing() => {
                    let reason = format!("{} goes ahead of the policy, as control traffic.", protocol.name());
                    Explanation::outside(&info.policy, &reason)
                }
                _ => explain(&info.policy, &headers),
            };
            explanations.push((worker.direction, explanation));
        }
        explanations
    }
}

/// The frames that the kernel dropped because a TAP device's queue was full.
fn overruns(interface: u32, direction: Direction) -> Option<u64> {
    let tap = Netlink::open().ok()?.link(&tap_name(interface, direction)).ok()??;
    Some(tap.dropped_on_sending)
}
