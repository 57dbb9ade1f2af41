//! The shaper's answers to control requests.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use fairlink_text::{Diagnostic, Problem};
use rustix::net::sockopt::socket_peercred;
use serde::Serialize;

use super::Request;
use super::status_json::StatusResponse;
use crate::reloader::{Outcome, Reloader};
use crate::server::{CHUNK_BYTES, Progress, Protocol, Response, SharedStatus};
use crate::shaper::Shaper;

/// How many clients may wait for one reload. Waiting clients are never evicted, so those of the running reload
/// and the pending one together must leave some of the listener's connections for other requests.
const MAX_RELOAD_CLIENTS: usize = 48;

/// The server's side of the control protocol.
pub(crate) struct ControlProtocol {
    pub shaper: Arc<Shaper>,
    pub reloader: Arc<Reloader>,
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
            Ok(Request::Reload) => self.reload(),
            Ok(Request::Which(packet) | Request::WhichExtended(packet)) => {
                json(&self.shaper.explain(&packet))
            }
            Err(_) => self.refusal(
                "the shaper does not know this request",
                "restart it, if fairlink has been upgraded",
            ),
        })
    }
}

impl ControlProtocol {
    fn reload(&self) -> Box<dyn Response> {
        let outcome = self.reloader.request();
        // Each client holds one reference, and the reloader holds one more.
        if Arc::strong_count(&outcome) - 1 > MAX_RELOAD_CLIENTS {
            let message = "the shaper will reload, but too many clients are waiting for the result";
            return self.refusal(message, "read the result in its log");
        }
        Box::new(ReloadResponse { outcome, next_warning: 0 })
    }

    fn refusal(&self, message: &str, help: &str) -> Box<dyn Response> {
        json(&Err::<(), Diagnostic>(Problem::new(message, help).at(&self.shaper.device, None)))
    }
}

fn json(answer: &impl Serialize) -> Box<dyn Response> {
    Box::new(serde_json::to_vec(answer).expect("an answer has only maps whose keys are strings"))
}

/// The outcome of a reload, once there is one. It is sent in chunks, since every class may have a warning.
struct ReloadResponse {
    outcome: Outcome,
    next_warning: usize,
}

impl Response for ReloadResponse {
    fn next_chunk(&mut self, _: &mut SharedStatus, out: &mut Vec<u8>) -> io::Result<Progress> {
        let warnings = match self.outcome.get() {
            None => return Ok(Progress::Waiting),
            Some(Ok(warnings)) => warnings,
            Some(refusal @ Err(_)) => {
                serde_json::to_writer(out, refusal)?;
                return Ok(Progress::Done);
            }
        };
        if self.next_warning == 0 {
            out.extend(br#"{"Ok":["#);
        }
        while let Some(warning) = warnings.get(self.next_warning) {
            if out.len() >= CHUNK_BYTES {
                return Ok(Progress::More);
            }
            if self.next_warning > 0 {
                out.push(b',');
            }
            serde_json::to_writer(&mut *out, warning)?;
            self.next_warning += 1;
        }
        out.extend(b"]}");
        Ok(Progress::Done)
    }
}
