//! The shaper's answers to control requests.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use fairlink_text::{Diagnostic, Problem};
use rustix::net::sockopt::socket_peercred;
use serde::Serialize;

use super::status_json::StatusResponse;
use super::{Request, unknown_request};
use crate::changing::{Answer, ChangeQueue, Job, Outcome};
use crate::server::{CHUNK_BYTES, Progress, Protocol, Response, SharedStatus};
use crate::shaper::Shaper;

/// How many clients may wait for one reload. Waiting clients are never evicted, so those of the running reload
/// and the pending one together must leave some of the listener's connections for other requests.
const MAX_RELOAD_CLIENTS: usize = 48;

/// How many live changes may wait their turn. A client that has left does not take its change back, so the limit on
/// connections does not bound them.
const MAX_PENDING_CHANGES: usize = 1000;

/// The server's side of the control protocol.
pub(crate) struct ControlProtocol {
    pub shaper: Arc<Shaper>,
    pub changes: Arc<ChangeQueue>,
}

impl Protocol for ControlProtocol {
    /// Admits only the shaper's owner, and root.
    fn admits(&self, socket: BorrowedFd<'_>) -> bool {
        socket_peercred(socket).is_ok_and(|peer| peer.uid == rustix::process::geteuid() || peer.uid.is_root())
    }

    fn respond(&self, received: &[u8], is_final: bool) -> Option<Box<dyn Response>> {
        let line = match received.iter().position(|&byte| byte == b'\n') {
            Some(end) => &received[..end],
            None if is_final => received,
            None => return None,
        };
        Some(match serde_json::from_slice(line) {
            Ok(Request::Status) => Box::new(StatusResponse::default()),
            Ok(Request::StatusOf(subject)) => json(&self.shaper.status_of(&subject)),
            Ok(Request::Reload) => self.reload(Job::Reload, |answer| &answer.warnings_only),
            Ok(Request::ReloadAndReport) => self.reload(Job::Reload, |answer| &answer.whole),
            Ok(Request::DryRun) => self.reload(Job::DryRun, |answer| &answer.whole),
            Ok(Request::Set(request)) => self.change(Job::Set(request)),
            Ok(Request::Undo(request)) => self.change(Job::Undo(request)),
            Ok(Request::Which(packet) | Request::WhichExtended(packet)) => {
                json(&Ok::<_, Diagnostic>(self.shaper.explain(&packet)))
            }
            Err(_) => json(&Err::<(), _>(unknown_request().at(&self.shaper.device, None))),
        })
    }
}

impl ControlProtocol {
    fn reload(&self, job: Job, form: Form) -> Box<dyn Response> {
        let is_reload = job == Job::Reload;
        let outcome = self.changes.request(job);
        // Each client holds one reference, and the queue holds one more.
        if Arc::strong_count(&outcome) - 1 > MAX_RELOAD_CLIENTS {
            let message = "the shaper will reload, but too many clients are waiting for the result";
            return if is_reload {
                self.refusal(message, "read the result in its log")
            } else {
                self.refusal("too many clients are waiting for a dry run", "try again")
            };
        }
        Box::new(JobResponse { outcome, form, sent: 0 })
    }

    fn change(&self, job: Job) -> Box<dyn Response> {
        if self.changes.len() >= MAX_PENDING_CHANGES {
            return self.refusal("too many changes are waiting, so this one was not made", "try again");
        }
        Box::new(JobResponse { outcome: self.changes.request(job), form: |answer| &answer.whole, sent: 0 })
    }

    fn refusal(&self, message: &str, help: &str) -> Box<dyn Response> {
        json(&Err::<(), Diagnostic>(Problem::new(message, help).at(&self.shaper.device, None)))
    }
}

pub(crate) fn to_json(answer: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(answer).expect("an answer has only maps whose keys are strings")
}

fn json(answer: &impl Serialize) -> Box<dyn Response> {
    Box::new(to_json(answer))
}

/// Picks the form of an answer that a client has asked for.
type Form = fn(&Answer) -> &[u8];

/// The outcome of a job, once there is one. Its clients share it and are sent chunks, since it may name every class.
struct JobResponse {
    outcome: Outcome,
    form: Form,
    sent: usize,
}

impl Response for JobResponse {
    fn next_chunk(&mut self, _: &mut SharedStatus, out: &mut Vec<u8>) -> io::Result<Progress> {
        let Some(answer) = self.outcome.get().map(self.form) else { return Ok(Progress::Waiting) };
        let end = answer.len().min(self.sent + CHUNK_BYTES);
        out.extend(&answer[self.sent..end]);
        self.sent = end;
        Ok(if end == answer.len() { Progress::Done } else { Progress::More })
    }
}
