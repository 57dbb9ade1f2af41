//! Attaching the shaper to an interface: diverting its packets to the workers, and returning them.
//!
//! # A packet's round trip
//!
//! A *hook* is the ingress or the egress of a device, where the kernel runs tc filters and TCX programs.
//! Each shaped direction has a worker thread, a TAP device and two redirects.
//!
//! ```text
//!             1 divert                2 read
//! interface ────────────▶ TAP device ────────▶ worker
//!   hook    ◀────────────    hook    ◀────────
//!    │        4 return                3 send, with a mark
//!    ▼ 5 pass
//! ```
//!
//! 1. The *diverting* redirect, on the interface's hook, sends a new packet to the TAP device.
//! 2. The worker reads it there, and queues it.
//! 3. When it is due, the worker sends it out of the same device by a packet socket, which sets a firewall mark.
//! 4. The *returning* redirect, on the TAP device's egress hook, sends marked packets to the interface's hook.
//! 5. The diverting redirect sees the packet again, recognises it as shaped, and lets it pass.
//!
//! # The three methods
//!
//! | [`Method`] | The redirects are | The worker reads | A shaped packet is known by |
//! |---|---|---|---|
//! | `Tcx` | eBPF programs on TCX links | A ring, with each packet's metadata | A cookie in `tc_index`; it has its own mark back |
//! | `Filter` | Those programs, as tc filters | That ring | That cookie |
//! | `Classic` | Classic BPF filters with `mirred` | The device (TUN, with no Ethernet header) | The worker's mark, which stays on it |
//!
//! # Failing open
//!
//! A shaper that dies or hangs must not cut the link, so it diverts packets only under a *lease*. The
//! supervisor keeps extending that to [`LEASE`] after the oldest of the workers' heartbeats.
//!
//! - The eBPF programs read the lease's end from a map, and pass every packet after that time. The kernel also
//!   removes TCX links when the process ends. Filters stay, doing nothing, until the next start removes them.
//! - A classic filter cannot read a clock. A [watchdog process](mod@crate::watchdog) holds the lease instead,
//!   and removes the filters when it runs out.
//!
//! # Order of calls
//!
//! [`Attachment::prepare`] builds the way back, and the caller gives the devices to the workers. Only then
//! does [`Attachment::divert`] send packets their way. [`Attachment::detach`] stops the diverting but leaves the
//! way back, so that the workers can still return what they hold.

mod conflicts;
mod devices;
mod method;
mod redirects;

use std::io;
use std::time::Duration;

use fairlink::Time;
use fairlink_text::Problem;

use self::devices::TapDevice;
pub(crate) use self::devices::tap_name;
pub use self::method::Method;
use self::redirects::Redirects;
use crate::error::Error;
use crate::sys::bpf::Prefix;
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::tunnels::RoutedTunnel;
use crate::sys::{Direction, Hook};
use crate::worker::Devices;

/// How long after a worker's last heartbeat packets begin to pass unshaped.
pub(crate) const LEASE: Duration = Duration::from_secs(1);

/// What the operator has asked of an attachment.
#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    /// `None` for the best that the kernel allows.
    pub method: Option<Method>,
    /// The sender threads of each direction. With none, its worker sends.
    pub senders: usize,
}

/// What an attachment can tell of a packet.
#[derive(Clone, Copy)]
pub(crate) struct Abilities {
    pub method: Method,
    pub sees_cgroups: bool,
}

/// The shaper's redirects for one interface. Dropping it without [`detach`](Self::detach) leaves tc filters behind.
pub(crate) struct Attachment {
    /// The interface, as it was last seen.
    pub link: Link,
    method: Method,
    /// One for each direction.
    redirects: Vec<Redirects>,
}

/// Fails if packets in these directions would not survive the round trip by this method.
fn check_suitable(link: &Link, directions: &[Direction], method: Method) -> Result<(), Error> {
    let shapes_egress = directions.contains(&Direction::Egress);
    match link.routed_tunnel {
        Some(tunnel @ RoutedTunnel::External) if shapes_egress || link.is_port => Err(Error::Tunnel(tunnel)),
        Some(tunnel @ RoutedTunnel::NoRemote) if shapes_egress => Err(Error::Tunnel(tunnel)),
        _ if method != Method::Classic && link.mtu > Prefix::LARGEST_MTU => Err(Error::LargeMtu(method)),
        _ => Ok(()),
    }
}

impl Attachment {
    /// Creates each direction's devices and returning redirect. No packet is diverted yet.
    pub fn prepare(
        netlink: &Netlink,
        link: &Link,
        directions: &[Direction],
        options: Options,
    ) -> Result<(Self, Vec<Devices>), Error> {
        let prepare_by = |method| Self::prepare_by(netlink, link, directions, method, options.senders);
        if let Some(method) = options.method {
            return prepare_by(method);
        }
        for method in [Method::Tcx, Method::Filter] {
            match prepare_by(method) {
                Err(Error::Attach { .. } | Error::LargeMtu(_)) => {}
                result => return result,
            }
        }
        prepare_by(Method::Classic)
    }

    fn prepare_by(
        netlink: &Netlink,
        link: &Link,
        directions: &[Direction],
        method: Method,
        senders: usize,
    ) -> Result<(Self, Vec<Devices>), Error> {
        let link_type = link.link_type.ok_or(Error::UnsupportedInterface)?;
        check_suitable(link, directions, method)?;
        let mut attachment = Self { link: link.clone(), method, redirects: Vec::new() };
        let mut all_devices = Vec::new();
        for &direction in directions {
            let hook = Hook { index: link.index, direction };
            let tap = TapDevice::create(netlink, hook, link_type, method)?;
            let redirects = Redirects::add_returning(netlink, method, hook, tap.link.index)
                .map_err(|source| Error::Attach { method, source })?;
            all_devices.push(tap.into_devices(redirects.shared_map(), senders)?);
            attachment.redirects.push(redirects);
        }
        // This process got the TAP devices, so any fairlink filters on the interface are a dead shaper's.
        netlink.remove_filters(link.index).map_err(Error::netlink)?;
        Ok((attachment, all_devices))
    }

    pub fn abilities(&self) -> Abilities {
        let mut programs = self.redirects.iter().filter_map(Redirects::programs);
        Abilities { method: self.method, sees_cgroups: programs.any(|programs| programs.sees_cgroups) }
    }

    fn directions(&self) -> Vec<Direction> {
        self.redirects.iter().map(|redirects| redirects.hook.direction).collect()
    }

    /// Starts diverting the interface's packets to the TAP devices, under a lease that ends at `until`.
    pub fn divert(&mut self, netlink: &Netlink, until: Time) -> Result<(), Error> {
        let method = self.method;
        if method.uses_filters() && self.directions().contains(&Direction::Egress) {
            let qdiscs = netlink.qdiscs(self.link.index).map_err(Error::netlink)?;
            if qdiscs.iter().any(|kind| kind == "ingress") {
                return Err(Error::IngressQdisc { device: self.link.name.clone() });
            }
        }
        self.renew_lease(until);

        let refused = |source| Error::Attach { method, source };
        let owns_clsact = method.uses_filters() && netlink.add_clsact(self.link.index).map_err(refused)?;
        let add_diverting =
            |redirects: &mut Redirects| redirects.add_diverting(netlink, &self.link, owns_clsact);
        let result = self.redirects.iter_mut().try_for_each(add_diverting);
        if result.is_err() && owns_clsact {
            _ = netlink.remove_clsact(self.link.index);
        }
        result.map_err(refused)
    }

    /// Sets the time at which the eBPF programs stop diverting. The classic method has its watchdog instead.
    pub fn renew_lease(&self, until: Time) {
        for shared in self.redirects.iter().filter_map(Redirects::shared_map) {
            shared.renew_lease(until);
        }
    }

    /// Whether it has been damaged in the one way that causes no link event.
    pub fn has_lost_a_link(&self) -> bool {
        self.redirects.iter().any(Redirects::has_lost_a_link)
    }

    /// Whether the devices and redirects are all still in place, and suit `link`: the present state of the
    /// interface that has the shaped name.
    pub fn is_intact(&self, netlink: &Netlink, link: &Link) -> io::Result<bool> {
        if link.index != self.link.index || check_suitable(link, &self.directions(), self.method).is_err() {
            return Ok(false);
        }
        // A classic filter selects different frames on a bridge's port.
        if self.method == Method::Classic && link.is_port != self.link.is_port {
            return Ok(false);
        }
        for redirects in &self.redirects {
            let tap = netlink.link(&tap_name(link.index, redirects.hook.direction))?;
            if !tap.is_some_and(|tap| tap.is_up) || !redirects.are_in_place(netlink)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Warnings about what others have set up on the interface.
    pub fn conflicts(&self, netlink: &Netlink) -> io::Result<Vec<Problem>> {
        conflicts::find(netlink, &self.link, &self.directions(), self.method)
    }

    /// Stops diverting packets. The workers can still return theirs until the attachment is dropped.
    pub fn detach(&mut self, netlink: &Netlink) {
        self.renew_lease(Time::ZERO);
        for redirects in &mut self.redirects {
            redirects.remove_diverting_link();
        }
        if self.method.uses_filters() {
            // This fails if the interface has gone, but then its filters have gone too.
            _ = netlink.remove_filters(self.link.index);
        }
    }
}
