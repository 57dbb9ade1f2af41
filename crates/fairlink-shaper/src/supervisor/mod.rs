//! The main thread, which keeps the workers attached to the interface for as long as they are healthy.
//!
//! It wakes for signals, for netlink's link events, and at least once in each heartbeat interval. Each time it
//! renews the [lease](crate::attachment#failing-open). After a link event it *reconciles*: it compares the
//! attachment with the interface as it then is, and attaches afresh if they no longer match.

mod housekeeping;
mod lateness;
mod services;
mod systemd;
mod unparsed;
mod warning;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use fairlink::Time;
use fairlink_text::{Problem, show};
use rustix::event::{PollFd, PollFlags};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

use self::lateness::LatenessWatch;
pub(crate) use self::services::ServiceOptions;
use self::services::Services;
use self::unparsed::UnparsedWatch;
use self::warning::Warning;
use crate::attachment::{Attachment, LEASE, Options, tap_name};
use crate::changing::Job;
use crate::control::ControlSocket;
use crate::error::Error;
use crate::shaper::{AttachmentState, Shaper, lock};
use crate::status::State;
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::watchdog::Watchdog;
use crate::worker::{HEARTBEAT_INTERVAL, Worker, WorkerHandle};
use crate::{Direction, Event, Method, sys};

/// How long the queues get to drain at the policy's rates, on stopping.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

/// How often the workers are asked whether they have drained.
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The signals that have arrived, and a socket that becomes readable with each.
pub(crate) type Signals = SignalDelivery<UnixStream, SignalOnly>;

/// Starts collecting the signals that the supervisor acts on.
pub(crate) fn catch_signals() -> io::Result<Signals> {
    let (reader, writer) = UnixStream::pair()?;
    SignalDelivery::with_pipe(reader, writer, SignalOnly, [SIGHUP, SIGINT, SIGTERM])
}

/// The state of the main thread.
pub(crate) struct Supervisor {
    shaper: Arc<Shaper>,
    control_socket: ControlSocket,
    netlink: Netlink,
    options: Options,
    attachment: Option<Attachment>,
    watchdog: Option<Watchdog>,
    /// The conditions found by the last reconciling, which have been logged already.
    warnings: Vec<Warning>,
    /// One for each worker.
    lateness: Vec<LatenessWatch>,
    /// One for each worker.
    unparsed: Vec<UnparsedWatch>,
    /// The end of the lease that was last renewed while the workers were healthy and attached.
    healthy_until: Option<Time>,
}

impl Supervisor {
    pub fn new(shaper: Arc<Shaper>, control_socket: ControlSocket, options: Options) -> Result<Self, Error> {
        Ok(Self {
            lateness: shaper.workers.iter().map(|_| LatenessWatch::new(sys::now())).collect(),
            unparsed: shaper.workers.iter().map(|_| UnparsedWatch::new(sys::now())).collect(),
            shaper,
            control_socket,
            netlink: Netlink::open().map_err(Error::netlink)?,
            options,
            attachment: None,
            watchdog: None,
            warnings: Vec::new(),
            healthy_until: None,
        })
    }

    /// Attaches, starts serving, and supervises until it is time to [`stop`](Self::stop).
    pub fn run(
        &mut self,
        link_events: &Netlink,
        mut signals: Signals,
        options: ServiceOptions,
    ) -> Result<(), Error> {
        let warnings = self.reconcile()?;
        self.log_new(warnings);
        let services =
            Services::start(&self.shaper, &self.control_socket, options).map_err(Error::resources)?;
        systemd::notify("READY=1");

        let mut needs_reconciling = false;
        // Set by the first SIGTERM or SIGINT.
        let mut drain_deadline: Option<Time> = None;
        loop {
            let timeout = if drain_deadline.is_some() { DRAIN_POLL_INTERVAL } else { HEARTBEAT_INTERVAL };
            let mut files =
                [PollFd::new(link_events, PollFlags::IN), PollFd::new(signals.get_read(), PollFlags::IN)];
            sys::wait(&mut files, timeout);

            for signal in signals.pending() {
                if signal == SIGHUP {
                    services.changes.request(Job::Reload);
                } else if drain_deadline.is_none() {
                    drain_deadline = Some(sys::now() + DRAIN_TIMEOUT);
                    let note = format!("{}: stopping once the queues have drained", self.shaper.device);
                    (self.shaper.tell)(Event::Note(note));
                } else {
                    return Ok(());
                }
            }
            if services.has_died() || self.shaper.workers.iter().any(WorkerHandle::has_died) {
                return Err(Error::ThreadDied);
            }
            needs_reconciling |= link_events.drain_events();
            needs_reconciling |= self.attachment.as_ref().is_some_and(Attachment::has_lost_a_link);

            // A worker that hangs would never answer a call, and attaching again would put it back in the
            // packets' way. So both wait until the workers are healthy.
            let is_healthy = self.renew_lease();
            if let Some(deadline) = drain_deadline {
                if (is_healthy && self.has_drained()) || sys::now() > deadline {
                    return Ok(());
                }
            } else if is_healthy {
                needs_reconciling = needs_reconciling && !self.try_reconcile();
                self.warn_of_workers();
            }
        }
    }

    /// Saves the state, sends all that is still queued, and then detaches, so that unshaped packets cannot overtake it.
    pub fn stop(&mut self) {
        systemd::notify("STOPPING=1");
        if self.responsive_workers().count() == self.shaper.workers.len()
            && let Err(failure) = self.shaper.save()
        {
            (self.shaper.tell)(Event::Warning(failure));
        }
        for worker in self.responsive_workers() {
            worker.call(Worker::flush);
        }
        self.detach();
    }

    /// Whether every worker has sent what it held when it was first asked.
    fn has_drained(&self) -> bool {
        // Every worker is asked each time, since the first call is what starts its draining.
        let mut all_drained = true;
        for worker in &self.shaper.workers {
            if worker.call(Worker::has_drained) == Some(false) {
                all_drained = false;
            }
        }
        all_drained
    }

    /// The workers whose heartbeat is recent. A call to any other might never return.
    fn responsive_workers(&self) -> impl Iterator<Item = &WorkerHandle> {
        self.shaper.workers.iter().filter(|worker| worker.heartbeat() + LEASE > sys::now())
    }

    /// When the lease should end, going by the oldest heartbeat.
    fn lease_end(&self) -> Time {
        self.shaper.workers.iter().map(WorkerHandle::heartbeat).min().unwrap_or_default() + LEASE
    }

    /// Renews the lease, and feeds the watchdog and systemd's if the workers are healthy. Returns whether they are.
    fn renew_lease(&mut self) -> bool {
        let until = self.lease_end();
        let is_healthy = until > sys::now() + LEASE / 2;
        if let Some(attachment) = &self.attachment {
            attachment.renew_lease(until);
        }
        if is_healthy {
            self.feed_watchdog();
            systemd::notify("WATCHDOG=1");
            self.warn_if_lease_ran_out();
            self.healthy_until = self.attachment.is_some().then_some(until);
        }
        is_healthy
    }

    fn warn_if_lease_ran_out(&self) {
        let now = sys::now();
        if let Some(ended) = self.healthy_until.filter(|&until| until < now) {
            let open_for = show::time(now.since(ended).as_secs_f64());
            let problem = Problem::new(
                format!("the shaper stalled, and packets passed unshaped for up to {open_for}"),
                "it is shaping again; look for what stopped it, such as a signal, swapping or a paused machine",
            );
            (self.shaper.tell)(Event::Warning(problem.at(&self.shaper.device, None)));
        }
    }

    /// Feeds the watchdog if there is one, and replaces it if it has died.
    fn feed_watchdog(&mut self) {
        let Some(attachment) = &self.attachment else { return };
        let Some(watchdog) = &mut self.watchdog else { return };
        let index = attachment.link.index;
        if !watchdog.feed(index) {
            // After a failure the dead one stays, so the next feeding tries again.
            _ = self.start_watchdog(index);
        }
    }

    fn start_watchdog(&mut self, index: u32) -> Result<(), Error> {
        let watchdog = Watchdog::spawn(self.control_socket.lock_file())
            .map_err(|error| Error::system("start the watchdog", "/proc", error))?;
        self.watchdog.insert(watchdog).feed(index);
        Ok(())
    }

    /// Takes these as the present conditions, and logs those that were not present before.
    fn log_new(&mut self, warnings: Vec<Warning>) {
        for warning in &warnings {
            if !self.warnings.iter().any(|earlier| warning.repeats(earlier)) {
                (self.shaper.tell)(Event::Warning(warning.at(&self.shaper.device)));
            }
        }
        self.warnings = warnings;
    }

    fn warn_of_workers(&mut self) {
        let now = sys::now();
        for (index, worker) in self.shaper.workers.iter().enumerate() {
            let problems = [self.lateness[index].check(now, worker), self.unparsed[index].check(now, worker)];
            for problem in problems.into_iter().flatten() {
                (self.shaper.tell)(Event::Warning(problem.at(&self.shaper.device, None)));
            }
        }
    }

    /// Reconciles, and logs a failure as a warning. Returns whether it succeeded.
    fn try_reconcile(&mut self) -> bool {
        match self.reconcile() {
            Ok(warnings) => {
                self.log_new(warnings);
                true
            }
            Err(error) => {
                self.log_new(vec![Warning::Other(error.at(&self.shaper.device))]);
                // A failed attempt causes link events of its own, which would start the next at once.
                std::thread::sleep(HEARTBEAT_INTERVAL);
                false
            }
        }
    }

    /// Makes the attachment match the interface's present state. Returns the conditions to warn of.
    fn reconcile(&mut self) -> Result<Vec<Warning>, Error> {
        let Some(link) = self.netlink.link(&self.shaper.device).map_err(Error::netlink)? else {
            if self.attachment.is_some() {
                self.detach();
            }
            let others = self.netlink.links().map_err(Error::netlink)?;
            return Ok(vec![Warning::MissingInterface { others }]);
        };
        if let Some(attachment) = &self.attachment
            && !attachment.is_intact(&self.netlink, &link).map_err(Error::netlink)?
        {
            self.detach();
        }
        if self.attachment.as_ref().is_none_or(|attachment| attachment.link.mtu != link.mtu) {
            self.configure_engines(&link);
        }
        if self.attachment.is_none()
            && let Err(error) = self.attach(&link)
        {
            self.detach();
            return Err(error);
        }

        let Some(attachment) = &mut self.attachment else { return Ok(Vec::new()) };
        let state = if link.is_up { State::Shaping } else { State::Down };
        let attached = Some((link.index, attachment.abilities()));
        *lock(&self.shaper.attachment_state) = AttachmentState { state, attached };
        let index = link.index;
        attachment.link = link;
        let conflicts = attachment.conflicts(&self.netlink).map_err(Error::netlink)?;
        self.follow_tap_addresses(index).map_err(Error::netlink)?;
        Ok(conflicts
            .into_iter()
            .map(|problem| Warning::Other(problem.at(&self.shaper.device, None)))
            .collect())
    }

    /// Tells the workers the addresses of their TAP devices, which udev changes soon after they are made.
    fn follow_tap_addresses(&self, index: u32) -> io::Result<()> {
        for worker in &self.shaper.workers {
            let address = self.netlink.link(&tap_name(index, worker.direction))?.and_then(|tap| tap.address);
            worker.call(move |worker, _| {
                if let Some(devices) = &mut worker.devices {
                    devices.receiver.set_own_address(address);
                }
            });
        }
        Ok(())
    }

    /// Gives the engines the interface's link type and MTU.
    fn configure_engines(&self, link: &Link) {
        let Some(link_type) = link.link_type else { return };
        let mtu = link.mtu;
        for worker in &self.shaper.workers {
            worker.with_engine(move |engine, now| engine.set_interface(now, link_type, mtu));
        }
    }

    /// Attaches to the interface. After an error, [`detach`](Self::detach) undoes the steps that succeeded.
    fn attach(&mut self, link: &Link) -> Result<(), Error> {
        let index = link.index;
        let directions: Vec<Direction> = self.shaper.workers.iter().map(|worker| worker.direction).collect();
        let (attachment, all_devices) = Attachment::prepare(&self.netlink, link, &directions, self.options)?;
        self.shaper.check_abilities(attachment.abilities()).map_err(Error::Policy)?;
        let method = attachment.abilities().method;
        if method == Method::Classic {
            self.start_watchdog(index)?;
        }
        for (worker, devices) in self.shaper.workers.iter().zip(all_devices) {
            worker.call(|worker, _| worker.devices = Some(devices));
        }
        let until = self.lease_end();
        self.attachment.insert(attachment).divert(&self.netlink, until)?;

        let names: Vec<&str> = directions.into_iter().map(Direction::name).collect();
        let mut note = format!("{}: shaping {} ({})", self.shaper.device, names.join(" and "), method.name());
        if method == Method::Classic {
            note += "; this method erases marks and priorities, and spares no class in a flood";
        }
        (self.shaper.tell)(Event::Note(note));
        Ok(())
    }

    fn detach(&mut self) {
        if let Some(mut attachment) = self.attachment.take() {
            attachment.detach(&self.netlink);
            for worker in self.responsive_workers() {
                worker.call(Worker::release_devices);
            }
        }
        self.watchdog = None;
        *lock(&self.shaper.attachment_state) = AttachmentState { state: State::Waiting, attached: None };
    }
}
