//! The shaper's answers to control requests.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;

use fairlink_text::Problem;
use rustix::net::sockopt::socket_peercred;

use super::Request;
use crate::server::REQUEST_TIMEOUT;
use crate::shaper::Shaper;

const MAX_REQUEST_BYTES: u64 = 4096;

/// Reads one request and answers it, if the client is the shaper's owner or root.
pub(super) fn answer(stream: &UnixStream, shaper: &Shaper) -> io::Result<()> {
    let user = socket_peercred(stream)?.uid;
    if user != rustix::process::geteuid() && !user.is_root() {
        return Ok(());
    }
    stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    stream.set_write_timeout(Some(REQUEST_TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line)?;
    let mut out = BufWriter::new(stream);
    match serde_json::from_slice(&line) {
        Ok(Request::Status) => serde_json::to_writer(&mut out, &shaper.status())?,
        Ok(Request::Reload) => serde_json::to_writer(&mut out, &shaper.reload())?,
        Ok(Request::Which(headers)) => serde_json::to_writer(&mut out, &shaper.explain(&headers))?,
        Err(_) => {
            let help = "restart it, if fairlink has been upgraded";
            let problem = Problem::new("the shaper does not know this request", help);
            serde_json::to_writer(&mut out, &Err::<(), _>(problem.at(&shaper.device, None)))?;
        }
    }
    out.flush()
}
