//! Starting a shaper: reading its policies, opening its sockets and spawning its workers.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use fairlink_text::{Diagnostic, Problem};
use rustix::thread::{CapabilitySet, capabilities};

use crate::attachment::{Abilities, Options};
use crate::control::{self, ControlSocket};
use crate::error::Error;
use crate::lookups::requirements;
use crate::shaper::Shaper;
use crate::supervisor::{self, Supervisor};
use crate::sys::netlink::Netlink;
use crate::sys::threads;
use crate::worker::WorkerHandle;
use crate::{Direction, Method, PreparedPolicy};

/// What to shape, and how.
pub struct Settings {
    /// The name of the interface, which need not exist yet.
    pub device: String,
    /// The policy file of each direction.
    pub files: Vec<(Direction, PathBuf)>,
    /// How to attach. `None` picks the best method that the kernel allows.
    pub method: Option<Method>,
    /// The threads that send for each direction, up to [`MAX_SENDERS`](crate::MAX_SENDERS). With none, the
    /// scheduler's own thread does.
    pub senders: usize,
    /// Where to serve Prometheus metrics.
    pub metrics: Option<SocketAddr>,
}

/// A log message from a running shaper.
pub enum Event {
    /// A normal event, such as attaching or reloading.
    Note(String),
    /// Something that needs the operator's attention.
    Warning(Diagnostic),
}

/// Shapes an interface until SIGTERM or SIGINT, and reloads on SIGHUP. It takes over the process's signals.
///
/// # Errors
/// If it cannot start, or one of its threads dies. The interface is then as it was.
pub fn shape(settings: Settings, log: impl Fn(Event) + Send + Sync + 'static) -> Result<(), Diagnostic> {
    let Settings { device, files, method, senders, metrics } = settings;
    let at_device = |error: Error| error.at(&device);

    // This comes first, or a SIGHUP that arrived while a large policy was being read would end the process.
    let signals = supervisor::catch_signals().map_err(Error::resources).map_err(at_device)?;
    control::check_device_name(&device)?;
    threads::tune_allocator();
    let mut policies = Vec::new();
    for (_, file) in &files {
        policies.push(PreparedPolicy::load(file)?);
    }
    for warning in policies.iter().flat_map(PreparedPolicy::warnings) {
        log(Event::Warning(warning.clone()));
    }
    check_capabilities().map_err(at_device)?;

    let control_socket = ControlSocket::open(&device)?;
    let metrics_listener = metrics.map(listen_for_scrapes).transpose()?;

    let mut workers = Vec::new();
    let mut paths = Vec::new();
    for ((direction, path), prepared) in files.into_iter().zip(policies) {
        // The interface may be missing for long, and this much is known without it.
        if let Some(method) = method {
            requirements::check_abilities(prepared.policy(), Abilities { method, sees_cgroups: true })?;
        }
        let mut warnings = Vec::new();
        let lookups = requirements::check(prepared.policy(), &device, direction, &mut warnings)?;
        for warning in warnings {
            log(Event::Warning(warning));
        }
        let worker = WorkerHandle::spawn(direction, prepared, lookups);
        workers.push(worker.map_err(Error::resources).map_err(at_device)?);
        paths.push(path);
    }
    threads::return_freed_memory();
    let shaper = Arc::new(Shaper::new(device.clone(), workers, paths, Box::new(log)));

    let link_events = Netlink::subscribe().map_err(Error::netlink).map_err(at_device)?;
    let mut supervisor =
        Supervisor::new(shaper, control_socket, Options { method, senders }).map_err(at_device)?;
    let result = supervisor.run(&link_events, signals, metrics_listener);
    supervisor.stop();
    result.map_err(at_device)
}

/// Fails at once without the capabilities that attaching needs, which may else be long after the start.
fn check_capabilities() -> Result<(), Error> {
    let needed = CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW;
    if capabilities(None).is_ok_and(|held| !held.effective.contains(needed)) {
        let denied = io::ErrorKind::PermissionDenied.into();
        return Err(Error::system("shape an interface", "CAP_NET_ADMIN and CAP_NET_RAW", denied));
    }
    Ok(())
}

fn listen_for_scrapes(address: SocketAddr) -> Result<TcpListener, Diagnostic> {
    TcpListener::bind(address).map_err(|error| {
        let help = "give a free port on one of this machine's addresses";
        Problem::new(format!("cannot listen on {address}: {error}"), help).at("--metrics", None)
    })
}
