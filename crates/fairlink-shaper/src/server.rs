//! The accept loop of the control socket and the metrics port.

use std::io;
use std::sync::Arc;
use std::time::Duration;

/// How long a client gets to send its request.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

/// How long to wait after a failed accept, which usually means that the process is out of descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_secs(2);

/// Spawns threads that each `accept` a connection and `answer` it, for ever.
pub(crate) fn spawn<Stream>(
    name: &str,
    threads: usize,
    accept: impl Fn() -> io::Result<Stream> + Send + Sync + 'static,
    answer: impl Fn(Stream) -> io::Result<()> + Send + Sync + 'static,
) -> io::Result<()> {
    let accept_loop = Arc::new(move || {
        loop {
            match accept() {
                // A failure here concerns only that client.
                Ok(stream) => _ = answer(stream),
                Err(_) => std::thread::sleep(ACCEPT_RETRY_DELAY),
            }
        }
    });
    for _ in 0..threads {
        let accept_loop = accept_loop.clone();
        std::thread::Builder::new().name(name.to_owned()).spawn(move || accept_loop())?;
    }
    Ok(())
}
