//! The commands' end of the control socket.

use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use fairlink_policy::{Explanation, PacketQuery};
use fairlink_text::{Diagnostic, Problem, quoted};
use serde::de::DeserializeOwned;

use super::{Request, paths};
use crate::Direction;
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

    /// Has the shaper read its policy files again, and returns their warnings.
    ///
    /// # Errors
    /// If it does not answer, or refuses a file.
    pub fn reload(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        self.request(&Request::Reload, RELOAD_TIMEOUT)
    }

    /// How the shaper classifies such a packet, in each direction that it shapes.
    ///
    /// # Errors
    /// If it does not answer.
    pub fn which(&self, packet: PacketQuery) -> Result<Vec<(Direction, Explanation)>, Diagnostic> {
        self.request(&Request::which(packet), QUERY_TIMEOUT)
    }

    fn request<R: DeserializeOwned>(&self, request: &Request, timeout: Duration) -> Result<R, Diagnostic> {
        match self.exchange(request, timeout) {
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

    fn exchange<R: DeserializeOwned>(&self, request: &Request, timeout: Duration) -> io::Result<R> {
        let mut stream = UnixStream::connect(&self.socket)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
        Ok(serde_json::from_reader(BufReader::new(stream))?)
    }
}
