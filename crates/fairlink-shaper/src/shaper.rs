//! A running shaper as its control threads see it: what can be asked of it, and reloading.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use fairlink::Time;
use fairlink_policy::{Diagnostic, Explanation, Fault, Headers, Policy, Running, explain};

use crate::attachment::tap_name;
use crate::lane::Handle;
use crate::status::{Side, State, Status};
use crate::sys::netlink::Netlink;
use crate::{Direction, Event, Loaded, Method, sys};

/// What the supervisor last found.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub state: State,
    /// The interface's index, and how it is hooked.
    pub attached: Option<(u32, Method)>,
}

pub(crate) struct Shaper {
    pub device: String,
    pub lanes: Vec<Handle>,
    /// Each lane's. The lock is held throughout a reload.
    files: Mutex<Vec<PathBuf>>,
    pub standing: Mutex<Standing>,
    started: Time,
    pub tell: Box<dyn Fn(Event) + Send + Sync>,
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shaper {
    pub fn new(
        device: String,
        lanes: Vec<Handle>,
        files: Vec<PathBuf>,
        tell: Box<dyn Fn(Event) + Send + Sync>,
    ) -> Self {
        let standing = Mutex::new(Standing { state: State::Waiting, attached: None });
        Self { device, lanes, files: Mutex::new(files), standing, started: sys::now(), tell }
    }

    fn stopping(&self) -> Diagnostic {
        Fault::new("the shaper is stopping", "start it again").at(&self.device, None)
    }

    pub fn status(&self) -> Result<Status, Diagnostic> {
        let Standing { state, attached } = *lock(&self.standing);
        let side = |lane: &Handle| {
            let counts = lane.call(|lane, now| Some((lane.engine.as_ref()?.snapshot(now), lane.refused)));
            let (snapshot, refused_packets) = counts.flatten().ok_or_else(|| self.stopping())?;
            let tap = attached
                .and_then(|(index, _)| Netlink::open().ok()?.link(&tap_name(index, lane.direction)).ok()?);
            let overrun_packets = tap.map_or(0, |tap| tap.dropped_on_sending);
            Ok(Side { refused_packets, overrun_packets, ..Side::new(lane.direction, &snapshot) })
        };
        Ok(Status {
            device: self.device.clone(),
            state,
            attach: attached.map(|(_, method)| method),
            pid: std::process::id(),
            uptime_s: sys::now().since(self.started).as_secs_f64(),
            directions: self.lanes.iter().map(side).collect::<Result<_, Diagnostic>>()?,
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
        let read = |(file, lane): (&PathBuf, &Handle)| {
            let policy = Policy::load(file)?;
            let old = lane.with_engine(|engine, _| engine.terms()).ok_or_else(|| self.stopping())?;
            Running::<()>::can_change(old.policy.link.discipline, policy.link.discipline)
                .map_err(|fault| fault.at(&policy.file, None))?;
            Ok(Loaded::new(policy))
        };
        let all: Result<Vec<Loaded>, Diagnostic> = files.iter().zip(&self.lanes).map(read).collect();
        let all = all.map_err(|mut error| {
            error.fault.cure += "; until then the old policy stays";
            error
        })?;
        let warnings = all.iter().flat_map(Loaded::warnings).cloned().collect();
        for (loaded, lane) in all.into_iter().zip(&self.lanes) {
            // The old policy comes back, to be freed here and not among the packets.
            let old =
                lane.with_engine(|engine, now| engine.reload(now, loaded)).ok_or_else(|| self.stopping())?;
            old.map_err(|fault| fault.at(&self.device, None))?;
        }
        Ok(warnings)
    }

    /// Where such a packet goes in each direction that is shaped.
    pub fn explain(&self, headers: &Headers) -> Result<Vec<(Direction, Explanation)>, Diagnostic> {
        let one = |lane: &Handle| {
            let terms = lane.with_engine(|engine, _| engine.terms()).ok_or_else(|| self.stopping())?;
            let explanation = match headers.is_dhcp() {
                true => Explanation::outside(&terms.policy, "DHCP goes ahead of the policy, as link upkeep."),
                false => explain(&terms.policy, headers),
            };
            Ok((lane.direction, explanation))
        };
        self.lanes.iter().map(one).collect()
    }
}
