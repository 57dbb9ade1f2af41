//! Attaching the shaper to an interface: diverting its packets to the workers, and returning them.
//!
//! # A packet's round trip
//!
//! A *hook* is the ingress or the egress of a device, where the kernel runs tc filters and TCX programs.
//! Each shaped direction has a worker thread, a TAP device (TUN, if the interface has no Ethernet header),
//! and two redirects.
//!
//! ```text
//!             1 divert                2 read
//! interface ────────────▶ TAP device ────────▶ worker
//!   hook    ◀────────────    hook    ◀────────
//!    │        4 return                3 send, with a mark
//!    ▼ 5 pass
//! ```
//!
//! 1. The *diverting* redirect, on the interface's hook, sends a new packet out of the TAP device.
//! 2. The worker reads it from that device, and queues it.
//! 3. When it is due, the worker sends it out of the same device by a packet socket, which sets a firewall mark.
//! 4. The *returning* redirect, on the TAP device's egress hook, sends marked packets to the interface's hook.
//! 5. The diverting redirect sees the packet again, recognises it as shaped, and lets it pass.
//!
//! # The three methods
//!
//! | [`Method`] | The redirects are | A shaped packet is known by |
//! |---|---|---|
//! | `Tcx` | eBPF programs on TCX links | A cookie in `tc_index`, which replaces the mark in step 4 |
//! | `Filter` | Those programs, as tc filters | That cookie |
//! | `Classic` | Classic BPF filters with the `mirred` action | The mark, which stays on the packet |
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

pub(crate) use self::devices::tap_name;
pub use self::method::Method;
use self::redirects::Redirects;
use crate::error::Error;
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::tc::Filter;
use crate::sys::{Direction, Hook};
use crate::worker::Devices;

/// How long after a worker's last heartbeat packets begin to pass unshaped.
pub(crate) const LEASE: Duration = Duration::from_secs(1);

/// The shaper's redirects for one interface. Dropping it without [`detach`](Self::detach) leaves tc filters behind.
pub(crate) struct Attachment {
    /// The interface, as it was last seen.
    pub link: Link,
    directions: Vec<Direction>,
    redirects: Redirects,
}

impl Attachment {
    /// Creates each direction's devices and returning redirect. No packet is diverted yet.
    pub fn prepare(
        netlink: &Netlink,
        link: Link,
        directions: &[Direction],
        wanted: Option<Method>,
    ) -> Result<(Self, Vec<Devices>), Error> {
        let link_type = link.link_type.ok_or(Error::UnsupportedInterface)?;
        let mut redirects = Redirects::new(wanted)?;
        let mut all_devices = Vec::new();
        while let Some(&direction) = directions.get(all_devices.len()) {
            let hook = Hook { index: link.index, direction };
            let method = redirects.method();
            let (devices, tap_index) = devices::open(netlink, hook, link_type, method)?;
            if let Err(source) = redirects.add_returning(netlink, tap_index, hook) {
                let error = Error::Attach { method, source };
                // All directions use one method, so only the first may fall back to another.
                if wanted.is_some() || !all_devices.is_empty() {
                    return Err(error);
                }
                redirects = redirects.fall_back().ok_or(error)?;
                continue;
            }
            all_devices.push(devices);
        }
        // This process got the TAP devices, so any fairlink filters on the interface are a dead shaper's.
        netlink.remove_filters(link.index).map_err(Error::netlink)?;
        Ok((Self { link, directions: directions.to_vec(), redirects }, all_devices))
    }

    pub fn method(&self) -> Method {
        self.redirects.method()
    }

    /// Starts diverting the interface's packets to the TAP devices, under a lease that ends at `until`.
    pub fn divert(&mut self, netlink: &Netlink, until: Time) -> Result<(), Error> {
        if self.redirects.are_filters() && self.directions.contains(&Direction::Egress) {
            let qdiscs = netlink.qdiscs(self.link.index).map_err(Error::netlink)?;
            if qdiscs.iter().any(|kind| kind == "ingress") {
                return Err(Error::IngressQdisc { device: self.link.name.clone() });
            }
        }
        self.renew_lease(until);

        let method = self.method();
        let refused = |source| Error::Attach { method, source };
        let mut owns_clsact = false;
        if self.redirects.are_filters() {
            owns_clsact = netlink.add_clsact(self.link.index).map_err(refused)?;
        }
        let result = self.divert_each_direction(netlink, owns_clsact);
        if result.is_err() && owns_clsact {
            _ = netlink.remove_clsact(self.link.index);
        }
        result.map_err(refused)
    }

    fn divert_each_direction(&mut self, netlink: &Netlink, owns_clsact: bool) -> io::Result<()> {
        for &direction in &self.directions {
            let tap_index = netlink.index(&tap_name(self.link.index, direction))?;
            self.redirects.add_diverting(netlink, &self.link, direction, tap_index, owns_clsact)?;
        }
        Ok(())
    }

    /// Moves the end of the lease to `until`.
    pub fn renew_lease(&self, until: Time) {
        self.redirects.renew_lease(until);
    }

    /// Whether the devices and filters are all still in place, and suit `link`: the present state of the
    /// interface that has the shaped name.
    pub fn is_intact(&self, netlink: &Netlink, link: &Link) -> io::Result<bool> {
        if link.index != self.link.index {
            return Ok(false);
        }
        // A classic filter selects different frames on a bridge's port.
        if self.method() == Method::Classic && link.is_port != self.link.is_port {
            return Ok(false);
        }
        for &direction in &self.directions {
            let tap = match netlink.link(&tap_name(link.index, direction))? {
                Some(tap) if tap.is_up => tap,
                _ => return Ok(false),
            };
            if !self.redirects.are_filters() {
                continue;
            }
            let diverting = Hook { index: link.index, direction };
            let returning = Hook { index: tap.index, direction: Direction::Egress };
            for hook in [diverting, returning] {
                if !netlink.filters(hook)?.iter().any(Filter::is_ours) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Warnings about the qdiscs and filters that others have put on the interface.
    pub fn conflicts(&self, netlink: &Netlink) -> io::Result<Vec<Problem>> {
        conflicts::find(netlink, &self.link, &self.directions, self.method())
    }

    /// Stops diverting packets. The workers can still return theirs until the attachment is dropped.
    pub fn detach(&mut self, netlink: &Netlink) {
        self.renew_lease(Time::ZERO);
        self.redirects.remove_diverting(netlink, self.link.index);
    }
}
