//! Starting a shaper: reading its policies, opening its sockets and spawning its workers.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fairlink_policy::pipeline::Patch;
use fairlink_policy::{Changes, Policy, Stream, merge_warnings};
use fairlink_text::{Diagnostic, Problem};
use rustix::thread::{CapabilitySet, capabilities};

use crate::attachment::{Abilities, Options};
use crate::changing::{RunningPolicy, Source, StoredText, prepare};
use crate::control::{self, ControlSocket};
use crate::error::Error;
use crate::lookups::requirements;
use crate::shaper::Shaper;
use crate::state::{Accounts, Saved, StateFile};
use crate::supervisor::{self, ServiceOptions, Supervisor};
use crate::sys::netlink::Netlink;
use crate::sys::threads;
use crate::worker::WorkerHandle;
use crate::{Direction, Method};

/// What to shape, and how.
pub struct Settings {
    /// The name of the interface, which need not exist yet.
    pub device: String,
    /// The policy for what leaves. If it is for both directions and there is no `ingress`, it is for what enters too.
    pub policy: Option<Source>,
    /// The policy for what enters.
    pub ingress: Option<Source>,
    /// Whether the interface faces the local hosts, so that what leaves it goes down. Otherwise that goes up.
    pub is_inner: bool,
    /// How to attach. `None` picks the best method that the kernel allows.
    pub method: Option<Method>,
    /// The threads that send for each direction, up to [`MAX_SENDERS`](crate::MAX_SENDERS). With none, the
    /// scheduler's own thread does.
    pub senders: usize,
    /// Where to serve Prometheus metrics.
    pub metrics: Option<SocketAddr>,
    /// The greatest depth of the classes in a scrape that asks for none.
    pub metrics_depth: usize,
    /// The file in which counts and live changes outlast the process.
    pub state: Option<PathBuf>,
    /// How often that is replaced.
    pub save_interval: Duration,
}

impl Settings {
    /// Which direction of a file for both this direction of the interface is.
    fn stream(&self, direction: Direction) -> Stream {
        if (direction == Direction::Egress) == self.is_inner { Stream::Down } else { Stream::Up }
    }

    fn policy_files(&self) -> Vec<&Path> {
        let sources = self.policy.iter().chain(&self.ingress);
        sources
            .filter_map(|source| if let Source::File(path) = source { Some(path.as_path()) } else { None })
            .collect()
    }
}

/// One direction's policy as it was read.
struct Loaded {
    direction: Direction,
    source: Source,
    text: StoredText,
    policy: Policy,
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
    let device = &settings.device;
    let at_device = |error: Error| error.at(device);

    // This comes first, or a SIGHUP that arrived while a large policy was being read would end the process.
    let signals = supervisor::catch_signals().map_err(Error::resources).map_err(at_device)?;
    control::check_device_name(device)?;
    threads::tune_allocator();
    let loaded = load_policies(&settings)?;
    check_capabilities().map_err(at_device)?;

    let control_socket = ControlSocket::open(device)?;
    let metrics_listener = settings.metrics.map(listen_for_scrapes).transpose()?;
    let state_file =
        settings.state.as_deref().map(|path| StateFile::open(path, &settings.policy_files())).transpose()?;
    let mut damage = None;
    let saved = match &state_file {
        Some(file) => file.load(|warning| log(Event::Warning(damage.insert(warning).clone())))?,
        None => Saved::default(),
    };

    let mut workers = Vec::new();
    let mut policies = Vec::new();
    for side in loaded {
        let changes = saved.changes(side.direction);
        let (worker, running) = start_worker(&settings, side, changes)?;
        workers.push(worker);
        policies.push(running);
    }
    let warnings: Vec<_> =
        policies.iter().map(|running| (running.info.policy.link.stream, running.warnings.clone())).collect();
    for warning in merge_warnings(&warnings) {
        log(Event::Warning(warning));
    }
    let accounts = state_file.map(|file| Accounts::new(file, workers.len(), damage));
    let shaper = Arc::new(Shaper::new(device.clone(), workers, policies, accounts, Box::new(log)));
    shaper.restore(saved)?;
    // If the file cannot be written, it is better to learn that now.
    shaper.save()?;
    threads::return_freed_memory();

    let link_events = Netlink::subscribe().map_err(Error::netlink).map_err(at_device)?;
    let options = Options { method: settings.method, senders: settings.senders };
    let mut supervisor = Supervisor::new(shaper, control_socket, options).map_err(at_device)?;
    let save_interval = settings.state.is_some().then_some(settings.save_interval);
    let services = ServiceOptions { metrics_listener, metrics_depth: settings.metrics_depth, save_interval };
    let result = supervisor.run(&link_events, signals, services);
    supervisor.stop();
    result.map_err(at_device)
}

/// Reads the policy of each direction that is to be shaped, egress first and without live changes.
fn load_policies(settings: &Settings) -> Result<Vec<Loaded>, Diagnostic> {
    let mut loaded = Vec::new();
    if let (Some(source), None) = (&settings.policy, &settings.ingress) {
        let text = StoredText::load(source)?;
        for policy in text.inflate().read_all()? {
            let is_ingress = policy.link.stream == Some(settings.stream(Direction::Ingress));
            let direction = if is_ingress { Direction::Ingress } else { Direction::Egress };
            loaded.push(Loaded { direction, source: source.clone(), text: text.clone(), policy });
        }
        loaded.sort_by_key(|side| side.direction == Direction::Ingress);
        return Ok(loaded);
    }
    for (direction, source) in
        [(Direction::Egress, &settings.policy), (Direction::Ingress, &settings.ingress)]
    {
        let Some(source) = source else { continue };
        let text = StoredText::load(source)?;
        let policy = text.read(settings.stream(direction), &Changes::default(), "")?;
        loaded.push(Loaded { direction, source: source.clone(), text, policy });
    }
    Ok(loaded)
}

fn start_worker(
    settings: &Settings,
    loaded: Loaded,
    changes: Changes,
) -> Result<(WorkerHandle, RunningPolicy), Diagnostic> {
    let Loaded { direction, source, text, mut policy } = loaded;
    let stream = settings.stream(direction);
    if changes != Changes::default() {
        drop(policy);
        let file = settings.state.as_deref().unwrap_or(Path::new("")).display();
        let cure = format!(
            "; the policy is valid by itself, and live changes can be deleted under `changes` in {file}"
        );
        policy = text.read(stream, &changes, &cure)?;
    }
    // The interface may be missing for long, and this much is known without it.
    if let Some(method) = settings.method {
        requirements::check_abilities(&policy, Abilities { method, sees_cgroups: true })?;
    }
    let candidate = prepare(policy, &settings.device, direction)?;
    let patch = Patch::new(candidate.prepared.policy());
    let worker = WorkerHandle::spawn(direction, candidate.prepared, candidate.lookups)
        .map_err(|error| Error::resources(error).at(&settings.device))?;
    let info = worker
        .with_engine(|engine, _| engine.info())
        .ok_or_else(|| Error::ThreadDied.at(&settings.device))?;
    Ok((worker, RunningPolicy { source, text, stream, changes, info, patch, warnings: candidate.warnings }))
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
