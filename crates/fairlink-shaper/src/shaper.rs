//! A running shaper as its control threads see it: what can be asked of it, and reloading.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Duration;

use fairlink::Time;
use fairlink_policy::{Explanation, PacketQuery, explain};
use fairlink_text::{Diagnostic, Problem};

use crate::attachment::{Abilities, tap_name};
use crate::lookups::{Lookups, requirements};
use crate::status::{Side, State, Status};
use crate::sys::netlink::Netlink;
use crate::worker::{Worker, WorkerHandle};
use crate::{Direction, Engine, Event, PolicyInfo, PreparedPolicy, Reload, Snapshot, sys};

/// A worker spends about this long on a reload before it turns to its packets again.
const RELOAD_SLICE: Duration = Duration::from_micros(100);

/// A step of a reload takes about a microsecond, so the clock is read only after so many.
const STEPS_PER_CLOCK_READING: usize = 8;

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
    /// Each worker's policy file. The lock is held throughout a reload, so that reloads take turns.
    files: Mutex<Vec<PathBuf>>,
    /// Held for writing while a reload is applied, and for reading while a snapshot is taken. Both go in
    /// slices, and a snapshot must be of one policy.
    policy_lock: RwLock<()>,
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
        files: Vec<PathBuf>,
        tell: Box<dyn Fn(Event) + Send + Sync>,
    ) -> Self {
        let attachment_state = Mutex::new(AttachmentState { state: State::Waiting, attached: None });
        Self {
            device,
            workers,
            files: Mutex::new(files),
            policy_lock: RwLock::new(()),
            attachment_state,
            started: sys::now(),
            tell,
        }
    }

    fn stopping(&self) -> Diagnostic {
        Problem::new("the shaper is stopping", "start it again").at(&self.device, None)
    }

    pub fn status(&self) -> Result<Status, Diagnostic> {
        let AttachmentState { state, attached } = *lock(&self.attachment_state);
        let mut directions = Vec::new();
        for worker in &self.workers {
            let mut side = Side::new(worker.direction, self.snapshot(worker)?);
            let health = worker.call(Worker::health).ok_or_else(|| self.stopping())?;
            let counted_by_tap = || overruns(attached?.0, worker.direction);
            side.overrun_packets = health.overruns.or_else(counted_by_tap).unwrap_or(0);
            side.refused_packets = health.refused;
            side.lost_link_time_s = health.lost_link_time.as_secs_f64();
            side.scheduling = health.scheduling;
            directions.push(side);
        }
        Ok(Status {
            device: self.device.clone(),
            state,
            attach: attached.map(|(_, abilities)| abilities.method),
            pid: std::process::id(),
            uptime_s: sys::now().since(self.started).as_secs_f64(),
            directions,
        })
    }

    fn snapshot(&self, worker: &WorkerHandle) -> Result<Snapshot, Diagnostic> {
        let _same_policy = self.policy_lock.read().unwrap_or_else(PoisonError::into_inner);
        let snapshot = Snapshot::new(self.policy_of(worker)?);
        let copy = |snapshot: &mut Snapshot, engine: &mut Engine, now| snapshot.copy_slice(engine, now);
        worker.in_slices(snapshot, copy, Snapshot::is_complete).ok_or_else(|| self.stopping())
    }

    fn policy_of(&self, worker: &WorkerHandle) -> Result<Arc<PolicyInfo>, Diagnostic> {
        worker.with_engine(|engine, _| engine.info()).ok_or_else(|| self.stopping())
    }

    /// Checks that an attachment gives all that the policies in force match on.
    pub fn check_abilities(&self, abilities: Abilities) -> Result<(), Diagnostic> {
        for worker in &self.workers {
            requirements::check_abilities(&self.policy_of(worker)?.policy, abilities)?;
        }
        Ok(())
    }

    /// Reads all the files again, and applies them only if all can be. Returns their warnings.
    pub fn reload(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        let result = self.try_reload();
        sys::threads::return_freed_memory();
        match &result {
            Ok(warnings) => {
                for warning in warnings {
                    (self.tell)(Event::Warning(warning.clone()));
                }
                (self.tell)(Event::Note(format!("{}: reloaded", self.device)));
            }
            Err(error) => (self.tell)(Event::Warning(error.clone())),
        }
        result
    }

    fn try_reload(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        let files = lock(&self.files);
        let mut warnings = Vec::new();
        let mut reloads = Vec::new();
        for (file, worker) in files.iter().zip(&self.workers) {
            let reload = self.prepare_reload(file, worker, &mut warnings).map_err(|mut error| {
                error.problem.help += "; until then the old policy stays";
                error
            })?;
            reloads.push(reload);
        }
        for ((reload, mut lookups), worker) in reloads.into_iter().zip(&self.workers) {
            worker.call(move |worker, _| {
                worker.lookups.extend(&mut lookups);
                lookups
            });
            let changing = self.policy_lock.write().unwrap_or_else(PoisonError::into_inner);
            let applied = worker.in_slices(reload, reload_slice, Reload::is_done);
            // It has the old policy by now, and nobody need wait while that is freed.
            drop(changing);
            applied.ok_or_else(|| self.stopping())?;
        }
        Ok(warnings)
    }

    /// Reads a file, and works out how it differs from the worker's policy.
    fn prepare_reload(
        &self,
        file: &Path,
        worker: &WorkerHandle,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<(Reload, Lookups), Diagnostic> {
        let prepared = PreparedPolicy::load(file)?;
        let name = prepared.policy().file.clone();
        warnings.extend(prepared.warnings().cloned());
        let lookups = requirements::check(prepared.policy(), &self.device, worker.direction, warnings)?;
        let attached = lock(&self.attachment_state).attached;
        if let Some((_, abilities)) = attached {
            requirements::check_abilities(prepared.policy(), abilities)?;
        }
        let current = self.policy_of(worker)?;
        let reload = Reload::new(&current, prepared).map_err(|problem| problem.at(&name, None))?;
        Ok((reload, lookups))
    }

    /// Where such a packet goes in each direction that is shaped.
    pub fn explain(&self, packet: &PacketQuery) -> Result<Vec<(Direction, Explanation)>, Diagnostic> {
        let mut explanations = Vec::new();
        for worker in &self.workers {
            let info = self.policy_of(worker)?;
            let headers = packet.headers_for(&info.policy);
            let explanation = match headers.control_protocol() {
                Some(protocol) if !protocol.is_routing() => {
                    let reason = format!("{} goes ahead of the policy, as link upkeep.", protocol.name());
                    Explanation::outside(&info.policy, &reason)
                }
                _ => explain(&info.policy, &headers),
            };
            explanations.push((worker.direction, explanation));
        }
        Ok(explanations)
    }
}

/// Applies a reload for [`RELOAD_SLICE`], or until it is done.
fn reload_slice(reload: &mut Reload, engine: &mut Engine, began: Time) {
    let mut now = began;
    while !reload.is_done() && now.since(began) < RELOAD_SLICE {
        for _ in 0..STEPS_PER_CLOCK_READING {
            engine.reload_step(now, reload);
        }
        now = sys::now();
    }
}

/// The frames that the kernel dropped because a TAP device's queue was full.
fn overruns(interface: u32, direction: Direction) -> Option<u64> {
    let tap = Netlink::open().ok()?.link(&tap_name(interface, direction)).ok()??;
    Some(tap.dropped_on_sending)
}
