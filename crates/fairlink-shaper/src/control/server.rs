//! The shaper's end of the control socket, and the lock that keeps a second shaper off its interface.

use std::fs::{File, Permissions};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fairlink_text::{Diagnostic, Problem};
use rustix::fs::{FlockOperation, flock};
use rustix::net::sockopt::socket_peercred;

use super::{FOLDER_VARIABLE, Request, place};
use crate::attachment::already_shaped;
use crate::shaper::Shaper;

const LONGEST_REQUEST: u64 = 4096;
const PATIENCE: Duration = Duration::from_secs(2);

/// So many requests are answered at once.
const THREADS: usize = 3;

/// Its files go when it does.
pub(crate) struct Server {
    listener: UnixListener,
    lock: File,
    paths: [PathBuf; 2],
}

/// `None` if another shaper holds it. One that has just died may, through its watchdog, for a moment more.
fn take_lock(path: &Path) -> io::Result<Option<File>> {
    for _ in 0..25 {
        let file = File::options().create(true).append(true).mode(0o600).open(path)?;
        // Its last holder removes it, and then it locks nothing.
        if flock(&file, FlockOperation::NonBlockingLockExclusive).is_ok() && file.metadata()?.nlink() > 0 {
            return Ok(Some(file));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(None)
}

impl Server {
    pub fn open(device: &str) -> Result<Self, Diagnostic> {
        let paths = place::choose(device)?;
        let unusable = |error: io::Error| {
            let help = format!("set {FOLDER_VARIABLE} to a folder of your own with a short path");
            Problem::new(format!("cannot make the control socket: {error}"), help)
                .at(&paths[0].display().to_string(), None)
        };
        let lock =
            take_lock(&paths[1]).map_err(unusable)?.ok_or_else(|| already_shaped().at(device, None))?;
        _ = std::fs::remove_file(&paths[0]);
        let listener = UnixListener::bind(&paths[0]).map_err(unusable)?;
        std::fs::set_permissions(&paths[0], Permissions::from_mode(0o600)).map_err(unusable)?;
        Ok(Self { listener, lock, paths })
    }

    pub fn lock(&self) -> &File {
        &self.lock
    }

    pub fn serve(&self, shaper: Arc<Shaper>) -> io::Result<()> {
        (0..THREADS).try_for_each(|_| {
            let (listener, shaper) = (self.listener.try_clone()?, shaper.clone());
            let serve = move || {
                for stream in listener.incoming() {
                    match stream {
                        Ok(stream) => _ = answer(&stream, &shaper),
                        Err(_) => std::thread::sleep(PATIENCE),
                    }
                }
            };
            std::thread::Builder::new().name("control".to_owned()).spawn(serve).map(drop)
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.paths.iter().for_each(|path| _ = std::fs::remove_file(path));
    }
}

fn answer(stream: &UnixStream, shaper: &Shaper) -> io::Result<()> {
    let user = socket_peercred(stream)?.uid;
    if user != rustix::process::geteuid() && !user.is_root() {
        return Ok(());
    }
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let (mut line, mut out) = (Vec::new(), BufWriter::new(stream));
    BufReader::new(stream.take(LONGEST_REQUEST)).read_until(b'\n', &mut line)?;
    match serde_json::from_slice(&line) {
        Ok(Request::Status) => serde_json::to_writer(&mut out, &shaper.status()),
        Ok(Request::Reload) => serde_json::to_writer(&mut out, &shaper.reload()),
        Ok(Request::Which(headers)) => serde_json::to_writer(&mut out, &shaper.explain(&headers)),
        Err(_) => {
            let problem = Problem::new(
                "the shaper does not know this request",
                "restart it, if fairlink has been upgraded",
            );
            serde_json::to_writer(&mut out, &Err::<(), _>(problem.at(&shaper.device, None)))
        }
    }?;
    out.flush()
}
