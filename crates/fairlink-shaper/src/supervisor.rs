//! The main thread: it keeps the lanes hooked to the interface, for as long as they are healthy.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{self, UnixDatagram, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fairlink::Time;
use fairlink_policy::Policy;
use fairlink_text::{Diagnostic, Problem, quoted};
use rustix::event::{PollFd, PollFlags};
use rustix::thread::{CapabilitySet, capabilities};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

use crate::attachment::{Attachment, failure, netlink_failure};
use crate::control::Server;
use crate::shaper::{Shaper, Standing, lock};
use crate::status::State;
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::{self, threads};
use crate::watchdog::Watchdog;
use crate::worker::{HEARTBEAT_INTERVAL, Worker, WorkerHandle};
use crate::{Direction, Method, PreparedPolicy, metrics};

/// Packets pass unshaped once the shaper has been silent for this long.
pub(crate) const LEASE: Duration = Duration::from_secs(1);

/// How long the queues get to drain at the policy's rates, on stopping.
const GRACE: Duration = Duration::from_secs(3);

/// What to shape, and how.
pub struct Settings {
    /// The interface, which need not be there yet.
    pub device: String,
    /// The policy file of each direction.
    pub files: Vec<(Direction, PathBuf)>,
    /// `None` is the best that is allowed.
    pub method: Option<Method>,
    /// Where to serve Prometheus metrics.
    pub metrics: Option<SocketAddr>,
}

/// What a shaper has to say while it runs.
pub enum Event {
    /// All is well.
    Note(String),
    /// Something needs a look.
    Warning(Diagnostic),
}

/// Shapes an interface until SIGTERM or SIGINT, and reloads on SIGHUP. It takes over the process's signals.
///
/// # Errors
/// If it cannot start, or a lane dies. The interface is then as it was.
pub fn shape(settings: Settings, tell: impl Fn(Event) + Send + Sync + 'static) -> Result<(), Diagnostic> {
    let Settings { device, files, method, metrics } = settings;
    let here = |problem: Problem| problem.at(&device, None);
    let system = |error: io::Error| here(failure("start", "more memory, threads or open files", &error));
    // First, or a SIGHUP that came while a large policy was being read would end the process.
    let (wakes, waker) = UnixStream::pair().map_err(system)?;
    let signals =
        SignalDelivery::with_pipe(wakes, waker, SignalOnly, [SIGHUP, SIGINT, SIGTERM]).map_err(system)?;
    crate::control::check_name(&device)?;
    let policies = files
        .iter()
        .map(|(_, file)| Policy::load(file).map(PreparedPolicy::new))
        .collect::<Result<Vec<_>, _>>()?;
    policies
        .iter()
        .flat_map(PreparedPolicy::warnings)
        .for_each(|warning| tell(Event::Warning(warning.clone())));
    if capabilities(None)
        .is_ok_and(|held| !held.effective.contains(CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW))
    {
        return Err(here(failure("shape an interface", "", &io::ErrorKind::PermissionDenied.into())));
    }

    let server = Server::open(&device)?;
    let listen = |address| {
        TcpListener::bind(address).map_err(|error| {
            Problem::new(
                format!("cannot listen on {address}: {error}"),
                "give a free port on one of this machine's addresses",
            )
            .at("--metrics", None)
        })
    };
    let metrics = metrics.map(listen).transpose()?;

    threads::keep_freed_memory();
    let (directions, files): (Vec<_>, Vec<_>) = files.into_iter().unzip();
    let workers = directions
        .iter()
        .zip(policies)
        .map(|(&direction, prepared)| WorkerHandle::spawn(direction, prepared));
    let shaper = Arc::new(Shaper::new(
        device.clone(),
        workers.collect::<Result<_, _>>().map_err(system)?,
        files,
        Box::new(tell),
    ));
    let (news, netlink) = Netlink::watching()
        .and_then(|news| Ok((news, Netlink::open()?)))
        .map_err(|it| here(netlink_failure(it)))?;
    let mut supervisor = Supervisor {
        shaper,
        server,
        netlink,
        directions,
        method,
        attachment: None,
        watchdog: None,
        said: Vec::new(),
    };
    let result = supervisor.run(&news, signals, metrics);
    supervisor.stop();
    result.map_err(here)
}

struct Supervisor {
    shaper: Arc<Shaper>,
    server: Server,
    netlink: Netlink,
    directions: Vec<Direction>,
    method: Option<Method>,
    attachment: Option<Attachment>,
    watchdog: Option<Watchdog>,
    /// The warnings that stand, so that each is given once.
    said: Vec<Problem>,
}

/// Tells systemd, if that started the process.
fn notify(message: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => net::SocketAddr::from_abstract_name(name),
        None => net::SocketAddr::from_pathname(&name),
    };
    _ = UnixDatagram::unbound().and_then(|socket| socket.send_to_addr(message.as_bytes(), &address?));
}

impl Supervisor {
    fn run(
        &mut self,
        news: &Netlink,
        mut signals: SignalDelivery<UnixStream, SignalOnly>,
        metrics: Option<TcpListener>,
    ) -> Result<(), Problem> {
        let system = |error: io::Error| failure("start", "more memory, threads or open files", &error);
        let warnings = self.reconcile()?;
        self.warn(warnings);
        self.server.serve(self.shaper.clone()).map_err(system)?;
        metrics.map(|listener| metrics::serve(listener, self.shaper.clone())).transpose().map_err(system)?;
        notify("READY=1");

        let (mut stale, mut deadline) = (false, None::<Time>);
        loop {
            let mut files =
                [PollFd::new(news, PollFlags::IN), PollFd::new(signals.get_read(), PollFlags::IN)];
            sys::wait(
                &mut files,
                if deadline.is_some() { HEARTBEAT_INTERVAL / 25 } else { HEARTBEAT_INTERVAL },
            );
            for signal in signals.pending() {
                if signal == SIGHUP {
                    let shaper = self.shaper.clone();
                    _ = std::thread::Builder::new().spawn(move || shaper.reload());
                } else if deadline.replace(sys::now() + GRACE).is_some() {
                    return Ok(());
                }
            }
            if self.shaper.workers.iter().any(WorkerHandle::has_died) {
                return Err(Problem::new(
                    "a thread of the shaper has died",
                    "report this, with the message above",
                ));
            }
            stale |= news.has_news();
            if !self.renew() {
                // Hooking on again would only put a lane that hangs back in the way.
                if deadline.is_some_and(|deadline| sys::now() > deadline) {
                    return Ok(());
                }
                continue;
            }
            if let Some(deadline) = deadline {
                let drained = |worker: &&WorkerHandle| worker.call(Worker::has_drained) != Some(false);
                if self.shaper.workers.iter().filter(drained).count() == self.shaper.workers.len()
                    || sys::now() > deadline
                {
                    return Ok(());
                }
            } else if stale {
                let result = self.reconcile();
                stale = result.is_err();
                self.warn(result.unwrap_or_else(|problem| vec![problem]));
                if stale {
                    // A failed attempt makes news of its own.
                    std::thread::sleep(HEARTBEAT_INTERVAL);
                }
            }
        }
    }

    /// When the lease ends, going by the lane that was seen least recently.
    fn lease_end(&self) -> Time {
        self.shaper.workers.iter().map(WorkerHandle::heartbeat).min().unwrap_or_default() + LEASE
    }

    /// Returns whether the lanes are healthy.
    fn renew(&mut self) -> bool {
        let until = self.lease_end();
        let is_healthy = until > sys::now() + LEASE / 2;
        if let Some(attachment) = &self.attachment {
            attachment.renew(until);
            let index = attachment.link.index;
            if is_healthy && self.watchdog.as_mut().is_some_and(|watchdog| !watchdog.feed(index)) {
                _ = self.start_watchdog(index);
            }
        }
        if is_healthy {
            notify("WATCHDOG=1");
        }
        is_healthy
    }

    fn start_watchdog(&mut self, index: u32) -> Result<(), Problem> {
        let watchdog = Watchdog::spawn(self.server.lock())
            .map_err(|error| failure("start the watchdog", "/proc", &error))?;
        self.watchdog.insert(watchdog).feed(index);
        Ok(())
    }

    fn warn(&mut self, problems: Vec<Problem>) {
        for problem in problems.iter().filter(|problem| !self.said.contains(problem)) {
            (self.shaper.tell)(Event::Warning(problem.clone().at(&self.shaper.device, None)));
        }
        self.said = problems;
    }

    /// Makes the hooks fit the interface as it now is. Returns the warnings that stand.
    fn reconcile(&mut self) -> Result<Vec<Problem>, Problem> {
        let link = self.netlink.link(&self.shaper.device).map_err(netlink_failure)?;
        let is_intact = |attachment: &Attachment| {
            link.as_ref().map_or(Ok(false), |it| attachment.is_intact(&self.netlink, it))
        };
        if !self.attachment.as_ref().map_or(Ok(true), is_intact).map_err(netlink_failure)? {
            self.detach();
        }
        let Some(link) = link else {
            let links = self.netlink.links().map_err(netlink_failure)?;
            let others =
                links.iter().filter(|link| link.link_type.is_some()).take(8).map(|link| quoted(&link.name));
            let others = Some(others.collect::<Vec<_>>().join(", ")).filter(|names| !names.is_empty());
            let help = others.map_or_else(
                || "check its name".to_owned(),
                |names| format!("check its name; there are {names}"),
            );
            let waiting = self.said.iter().find(|said| said.message.ends_with("waiting for it")).cloned();
            return Ok(vec![
                waiting.unwrap_or(Problem::new("there is no such interface; waiting for it", help)),
            ]);
        };
        if self.attachment.as_ref().is_none_or(|attachment| attachment.link.mtu != link.mtu) {
            for (worker, link_type) in self.shaper.workers.iter().zip(link.link_type.iter().cycle()) {
                let (link_type, mtu) = (*link_type, link.mtu);
                worker.with_engine(move |engine, now| engine.set_interface(now, link_type, mtu));
            }
        }
        if self.attachment.is_none() {
            self.attach(link.clone()).inspect_err(|_| self.detach())?;
        }
        let Some(attachment) = &mut self.attachment else { return Ok(Vec::new()) };
        let state = if link.is_up { State::Shaping } else { State::Down };
        *lock(&self.shaper.standing) = Standing { state, attached: Some((link.index, attachment.method)) };
        attachment.link = link;
        attachment.conflicts(&self.netlink).map_err(netlink_failure)
    }

    fn attach(&mut self, link: Link) -> Result<(), Problem> {
        let (attachment, all_devices) =
            Attachment::prepare(&self.netlink, link, &self.directions, self.method)?;
        let (index, method) = (attachment.link.index, attachment.method);
        if method == Method::Classic {
            self.start_watchdog(index)?;
        }
        for (worker, devices) in self.shaper.workers.iter().zip(all_devices) {
            worker.call(|worker, _| worker.devices = Some(devices));
        }
        let until = self.lease_end();
        self.attachment.insert(attachment).divert(&self.netlink, until)?;
        let ways: Vec<_> = self.directions.iter().map(|direction| direction.name()).collect();
        (self.shaper.tell)(Event::Note(format!(
            "{}: shaping {} ({})",
            self.shaper.device,
            ways.join(" and "),
            method.name()
        )));
        Ok(())
    }

    fn detach(&mut self) {
        if let Some(mut attachment) = self.attachment.take() {
            attachment.detach(&self.netlink);
            self.healthy_workers()
                .for_each(|worker| _ = worker.call(|worker, now| worker.close_devices(now)));
        }
        self.watchdog = None;
        *lock(&self.shaper.standing) = Standing { state: State::Waiting, attached: None };
    }

    /// The others might never answer.
    fn healthy_workers(&self) -> impl Iterator<Item = &WorkerHandle> {
        self.shaper.workers.iter().filter(|worker| worker.heartbeat() + LEASE > sys::now())
    }

    /// What still waits goes first, so that the packets that then pass unshaped cannot overtake it.
    fn stop(&mut self) {
        notify("STOPPING=1");
        self.healthy_workers().for_each(|worker| _ = worker.call(|worker, now| worker.flush(now)));
        self.detach();
    }
}
