//! The commands' end of the control socket.

use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use fairlink_policy::{Explanation, PacketQuery};
use fairlink_text::{Diagnostic, Problem, quoted};
use serde::de::DeserializeOwned;

use super::{ChangeReport, ReloadReport, Request, SetRequest, UndoRequest, paths, to_json, unknown_request};
use crate::Direction;
use crate::server::MAX_REQUEST_BYTES;
use crate::status::Status;

const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

/// Reading a large policy on a small router takes far longer than any query.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(120);

/// A client of one running shaper. Each call makes its own connection.
pub struct Client {
    /// The name of the interface that is shaped.
    pub device: String,
    socket: PathBuf,
}

impl Client {
    /// Finds the shaper of `device` in this network namespace, or with `None` the only shaper there.
    ///
    /// # Errors
    /// If there is none, or it is not clear which is meant.
    pub fn find(device: Option<&str>) -> Result<Self, Diagnostic> {
        if let Some(device) = device {
            paths::check_device_name(device)?;
        }
        let search = paths::find_running();
        let is_wanted = |name: &str| match device {
            Some(device) => device == name,
            None => search.sockets.len() == 1,
        };
        if let Some((name, socket)) = search.sockets.iter().find(|(name, _)| is_wanted(name)) {
            return Ok(Self { device: name.clone(), socket: socket.clone() });
        }

        let names: Vec<_> = search.sockets.iter().map(|(name, _)| quoted(name)).collect();
        let running = format!("there are shapers on {}", names.join(", "));
        let problem = if names.is_empty() && search.was_denied {
            Problem::new("no shaper of yours is running", "only its owner can ask a shaper; try sudo")
        } else if names.is_empty() {
            let help = "start one with `fairlink shape FILE --dev IFACE`";
            Problem::new("no shaper is running in this network namespace", help)
        } else if device.is_none() {
            Problem::new(running, "say which with --dev")
        } else {
            Problem::new("no shaper runs on it", running)
        };
        Err(problem.at(device.unwrap_or("fairlink"), None))
    }

    /// The shaper's state and counters.
    ///
    /// # Errors
    /// If it does not answer.
    pub fn status(&self) -> Result<Status, Diagnostic> {
        self.request(&Request::Status, QUERY_TIMEOUT)
    }

    /// The counters of one class or address and of the classes above it, in each direction that has it.
    ///
    /// # Errors
    /// If it does not answer, or `subject` is neither an address nor one of its classes.
    pub fn status_of(&self, subject: &str) -> Result<Status, Diagnostic> {
        self.request(&Request::StatusOf(subject.to_owned()), QUERY_TIMEOUT)
    }

    /// Has the shaper read its policy files again.
    ///
    /// # Errors
    /// If it does not answer, or refuses a file.
    pub fn reload(&self) -> Result<ReloadReport, Diagnostic> {
        match self.request(&Request::ReloadAndReport, RELOAD_TIMEOUT) {
            // A shaper that was started before an upgrade can still be reloaded.
            Err(refusal) if refusal.problem == unknown_request() => {
                let warnings = self.request(&Request::Reload, RELOAD_TIMEOUT)?;
                Ok(ReloadReport { directions: Vec::new(), warnings })
            }
            answer => answer,
        }
    }

    /// Asks what a reload would do.
    ///
    /// # Errors
    /// If it does not answer, or would refuse a file.
    pub fn dry_run(&self) -> Result<ReloadReport, Diagnostic> {
        self.request(&Request::DryRun, RELOAD_TIMEOUT)
    }

    /// Makes a live change.
    ///
    /// # Errors
    /// If it does not answer, or refuses the change.
    pub fn set(&self, request: SetRequest) -> Result<ChangeReport, Diagnostic> {
        self.request(&Request::Set(request), RELOAD_TIMEOUT)
    }

    /// Takes live changes back.
    ///
    /// # Errors
    /// If it does not answer, or the policy would not be valid without them.
    pub fn undo(&self, request: UndoRequest) -> Result<ChangeReport, Diagnostic> {
        self.request(&Request::Undo(request), RELOAD_TIMEOUT)
    }

    /// How the shaper classifies such a packet, in each direction that it shapes.
    ///
    /// # Errors
    /// If it does not answer.
    pub fn which(&self, packet: PacketQuery) -> Result<Vec<(Direction, Explanation)>, Diagnostic> {
        self.request(&Request::which(packet), QUERY_TIMEOUT)
    }

    fn request<R: DeserializeOwned>(&self, request: &Request, timeout: Duration) -> Result<R, Diagnostic> {
        let mut line = to_json(request);
        line.push(b'\n');
        if line.len() > MAX_REQUEST_BYTES {
            let message = format!("the request is longer than the limit of {MAX_REQUEST_BYTES} bytes");
            return Err(
                Problem::new(message, "put long values in the policy, and reload").at(&self.device, None)
            );
        }
        match self.exchange(&line, timeout) {
            Ok(answer) => answer,
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                let help = "try again; it may have stopped, changed its classes, or had too many clients";
                Err(Problem::new("the shaper's answer was cut short", help).at(&self.device, None))
            }
            Err(error) => {
                let help = "if it hangs or has stopped, packets pass unshaped; restart it";
                Err(Problem::new(format!("the shaper did not answer: {error}"), help).at(&self.device, None))
            }
        }
    }

    fn exchange<R: DeserializeOwned>(&self, line: &[u8], timeout: Duration) -> io::Result<R> {
        let mut stream = UnixStream::connect(&self.socket)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.write_all(line)?;
        Ok(serde_json::from_reader(BufReader::new(stream))?)
    }
}
