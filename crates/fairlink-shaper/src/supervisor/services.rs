//! The threads that serve the operator: one for changes, one for the control socket and the metrics, and one for
//! housekeeping.

use std::io;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::housekeeping;
use crate::changing::ChangeQueue;
use crate::control::{ControlProtocol, ControlSocket};
use crate::metrics::{self, MetricsProtocol};
use crate::server::{self, Protocol, Waker};
use crate::shaper::Shaper;

/// What the threads are to do beside answering commands.
pub(crate) struct ServiceOptions {
    pub metrics_listener: Option<TcpListener>,
    /// The greatest depth of the classes in a scrape that asks for none.
    pub metrics_depth: usize,
    /// How often to save the state, if there is a file for it.
    pub save_interval: Option<Duration>,
}

/// The running threads.
pub(super) struct Services {
    pub changes: Arc<ChangeQueue>,
    threads: [JoinHandle<()>; 3],
}

impl Services {
    pub fn start(
        shaper: &Arc<Shaper>,
        control_socket: &ControlSocket,
        options: ServiceOptions,
    ) -> io::Result<Self> {
        let changes = Arc::new(ChangeQueue::default());
        let control = ControlProtocol { shaper: shaper.clone(), changes: changes.clone() };
        let mut sockets: Vec<(OwnedFd, Box<dyn Protocol>)> =
            vec![(control_socket.listener().try_clone()?.into(), Box::new(control))];
        if let Some(listener) = options.metrics_listener {
            metrics::limit_kernel_buffers(&listener);
            sockets.push((listener.into(), Box::new(MetricsProtocol { depth: options.metrics_depth })));
        }

        let waker = Waker::new()?;
        let server_thread = server::spawn(sockets, shaper.clone(), waker.clone())?;
        let housekeeping_thread = housekeeping::spawn(shaper.clone(), options.save_interval)?;
        let housekeeper = housekeeping_thread.thread().clone();
        let change_thread = changes.clone().spawn(shaper.clone(), move || {
            waker.wake();
            housekeeper.unpark();
        })?;
        Ok(Self { changes, threads: [server_thread, change_thread, housekeeping_thread] })
    }

    /// Whether any thread has panicked. None ends in any other way.
    pub fn has_died(&self) -> bool {
        self.threads.iter().any(JoinHandle::is_finished)
    }
}
