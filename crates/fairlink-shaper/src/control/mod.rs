//! The control socket. A client sends one line of JSON, and gets one JSON value back.

mod place;
mod server;

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use fairlink_policy::{Explanation, Headers};
use fairlink_text::{Diagnostic, Problem};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::place::FOLDER_VARIABLE;
pub(crate) use self::place::check_name;
pub(crate) use self::server::Server;
use crate::Direction;
use crate::status::Status;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Request {
    Status,
    Reload,
    Which(Headers),
}

/// The way to one running shaper.
pub struct Client {
    /// Its interface.
    pub device: String,
    socket: std::path::PathBuf,
}

impl Client {
    /// The shaper of this interface in this network namespace, or else the only one there.
    ///
    /// # Errors
    /// If there is none, or it is not clear which is meant.
    pub fn find(device: Option<&str>) -> Result<Self, Diagnostic> {
        place::find(device).map(|(device, socket)| Self { device, socket })
    }

    /// Its state and its counts.
    ///
    /// # Errors
    /// If it does not answer.
    pub fn status(&self) -> Result<Status, Diagnostic> {
        self.ask(&Request::Status, Duration::from_secs(10))
    }

    /// Has it read its files again, and returns their warnings.
    ///
    /// # Errors
    /// If it does not answer, or refuses a file.
    pub fn reload(&self) -> Result<Vec<Diagnostic>, Diagnostic> {
        self.ask(&Request::Reload, Duration::from_secs(120))
    }

    /// Where such a packet goes in each direction that it shapes.
    ///
    /// # Errors
    /// If it does not answer.
    pub fn which(&self, headers: Headers) -> Result<Vec<(Direction, Explanation)>, Diagnostic> {
        self.ask(&Request::Which(headers), Duration::from_secs(10))
    }

    fn ask<R: DeserializeOwned>(&self, request: &Request, patience: Duration) -> Result<R, Diagnostic> {
        let exchange = || -> std::io::Result<Result<R, Diagnostic>> {
            let mut stream = UnixStream::connect(&self.socket)?;
            stream.set_read_timeout(Some(patience))?;
            stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
            Ok(serde_json::from_reader(BufReader::new(stream))?)
        };
        exchange().map_err(|error| {
            let help = "if it hangs or has stopped, packets pass unshaped; restart it";
            Problem::new(format!("the shaper did not answer: {error}"), help).at(&self.device, None)
        })?
    }
}
