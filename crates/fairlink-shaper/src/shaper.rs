//! A running shaper as its control threads see it: what can be asked of it, and reloading.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use fairlink::Time;
use fairlink_policy::{Explanation, Headers, Policy, PolicyScheduler, explain};
use fairlink_text::{Diagnostic, Problem};

use crate::attachment::tap_name;
use crate::status::{Side, State, Status};
use crate::sys::netlink::Netlink;
use crate::worker::WorkerHandle;
use crate::{Direction, Event, Method, PreparedPolicy, sys};

/// What the supervisor last found.
#[derive(Clone, Copy)]
pub(crate) struct AttachmentState {
    pub state: State,
    /// The interface's index, and how it is hooked.
    pub attached: Option<(u32, Method)>,
}

pub(crate) struct Shaper {
    pub device: String,
    pub workers: Vec<WorkerHandle>,
    /// Each lane's. The lock is held throughout a reload.
    files: Mutex<Vec<PathBuf>>,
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
        Self { device, workers, files: Mutex::new(files), attachment_state, started: sys::now(), tell }
    }

    fn stopping(&self) -> Diagnostic {
        Problem::new("the shaper is stopping", "start it again").at(&self.device, None)
    }

    pub fn status(&self) -> Result<Status, Diagnostic> {
        let AttachmentState { state, attached } = *lock(&self.attachment_state);
        let side = |worker: &WorkerHandle| {
            let counts =
                worker.call(|worker, now| Some((worker.engine.as_ref()?.snapshot(now), worker.refused)));
            let (snapshot, refused_packets) = counts.flatten().ok_or_else(|| self.stopping())?;
            let tap = attached.and_then(|(index, _)| {
                Netlink::open().ok()?.link(&tap_name(index, worker.direction)).ok()?
            });
            let overrun_packets = tap.map_or(0, |tap| tap.dropped_on_sending);
            Ok(Side { refused_packets, overrun_packets, ..Side::new(worker.direction, &snapshot) })
        };
        Ok(Status {
            device: self.device.clone(),
            state,
            attach: attached.map(|(_, method)| method),
            pid: std::process::id(),
            uptime_s: sys::now().since(self.started).as_secs_f64(),
            directions: self.workers.iter().map(side).collect::<Result<_, Diagnostic>>()?,
        })
    }

    /// Reads all the files again, and applies them only if all can be. Returns their warnings.
    pub fn reload(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        let result = self.try_reload();
        match &result {
            Ok(warnings) => {
                warnings.iter().for_each(|warning| (self.tell)(Event::Warning(warning.clone())));
                (self.tell)(Event::Note(format!("{}: reloaded", self.device)));
            }
            Err(error) => (self.tell)(Event::Warning(error.clone())),
        }
        result
    }

    fn try_reload(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        let files = lock(&self.files);
        let read = |(file, worker): (&PathBuf, &WorkerHandle)| {
            let policy = Policy::load(file)?;
            let old = worker.with_engine(|engine, _| engine.info()).ok_or_else(|| self.stopping())?;
            PolicyScheduler::<()>::can_change(old.policy.link.discipline, policy.link.discipline)
                .map_err(|problem| problem.at(&policy.file, None))?;
            Ok(PreparedPolicy::new(policy))
        };
        let all: Result<Vec<PreparedPolicy>, Diagnostic> =
            files.iter().zip(&self.workers).map(read).collect();
        let all = all.map_err(|mut error| {
            error.problem.help += "; until then the old policy stays";
            error
        })?;
        let warnings = all.iter().flat_map(PreparedPolicy::warnings).cloned().collect();
        for (prepared, worker) in all.into_iter().zip(&self.workers) {
            // The old policy comes back, to be freed here and not among the packets.
            let old = worker
                .with_engine(|engine, now| engine.reload(now, prepared))
                .ok_or_else(|| self.stopping())?;
            old.map_err(|problem| problem.at(&self.device, None))?;
        }
        Ok(warnings)
    }

    /// Where such a packet goes in each direction that is shaped.
    pub fn explain(&self, headers: &Headers) -> Result<Vec<(Direction, Explanation)>, Diagnostic> {
        let one = |worker: &WorkerHandle| {
            let info = worker.with_engine(|engine, _| engine.info()).ok_or_else(|| self.stopping())?;
            let explanation = match headers.is_dhcp() {
                true => Explanation::outside(&info.policy, "DHCP goes ahead of the policy, as link upkeep."),
                false => explain(&info.policy, headers),
            };
            Ok((worker.direction, explanation))
        };
        self.workers.iter().map(one).collect()
    }
}
