//! The threads that serve the operator: one for reloads, and one for the control socket and the metrics.

use std::io;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::JoinHandle;

use crate::control::{ControlProtocol, ControlSocket};
use crate::metrics::{self, MetricsProtocol};
use crate::reloader::Reloader;
use crate::server::{self, Protocol, Waker};
use crate::shaper::Shaper;

/// The running reload and server threads.
pub(super) struct Services {
    pub reloader: Arc<Reloader>,
    threads: [JoinHandle<()>; 2],
}

impl Services {
    pub fn start(
        shaper: &Arc<Shaper>,
        control_socket: &ControlSocket,
        metrics_listener: Option<TcpListener>,
    ) -> io::Result<Self> {
        let reloader = Arc::new(Reloader::default());
        let control = ControlProtocol { shaper: shaper.clone(), reloader: reloader.clone() };
        let mut sockets: Vec<(OwnedFd, Box<dyn Protocol>)> =
            vec![(control_socket.listener().try_clone()?.into(), Box::new(control))];
        if let Some(listener) = metrics_listener {
            metrics::limit_kernel_buffers(&listener);
            sockets.push((listener.into(), Box::new(MetricsProtocol)));
        }

        let waker = Waker::new()?;
        let server_thread = server::spawn(sockets, shaper.clone(), waker.clone())?;
        let reload_thread = reloader.clone().spawn(shaper.clone(), move || waker.wake())?;
        Ok(Self { reloader, threads: [server_thread, reload_thread] })
    }

    /// Whether either thread has panicked. Neither ends in any other way.
    pub fn has_died(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }
}
