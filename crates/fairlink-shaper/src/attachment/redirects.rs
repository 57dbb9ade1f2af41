//! The programs and filters that redirect packets. All that differs between the methods is here.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use fairlink::Time;

use super::Method;
use super::devices::mark;
use crate::error::Error;
use crate::sys::bpf::{self, Lease};
use crate::sys::classic_bpf::{self, Test};
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::tc::Action;
use crate::sys::{Direction, Hook};

/// One method's redirects, with the kernel objects that keep them alive.
pub(super) enum Redirects {
    Tcx {
        lease: Lease,
        /// The TCX links on the interface. Closing one removes its program.
        diverting: Vec<OwnedFd>,
        /// The TCX links on the TAP devices.
        returning: Vec<OwnedFd>,
    },
    Filter {
        lease: Lease,
    },
    Classic,
}

impl Redirects {
    /// Starts with the method asked for, or else with the best that may work. Nothing is attached yet.
    pub fn new(wanted: Option<Method>) -> Result<Self, Error> {
        if wanted == Some(Method::Classic) {
            return Ok(Self::Classic);
        }
        match Lease::new() {
            Ok(lease) if wanted == Some(Method::Filter) => Ok(Self::Filter { lease }),
            Ok(lease) => Ok(Self::Tcx { lease, diverting: Vec::new(), returning: Vec::new() }),
            Err(_) if wanted.is_none() => Ok(Self::Classic),
            Err(error) => Err(Error::system("use BPF", "bpf(2); or use --attach classic", error)),
        }
    }

    /// The next method to try after the kernel has refused this one, or `None` after the last.
    pub fn fall_back(self) -> Option<Self> {
        match self {
            Self::Tcx { lease, .. } => Some(Self::Filter { lease }),
            Self::Filter { .. } => Some(Self::Classic),
            Self::Classic => None,
        }
    }

    pub fn method(&self) -> Method {
        match self {
            Self::Tcx { .. } => Method::Tcx,
            Self::Filter { .. } => Method::Filter,
            Self::Classic => Method::Classic,
        }
    }

    /// Whether the redirects are tc filters, which need a `clsact` qdisc and outlive the process.
    pub fn are_filters(&self) -> bool {
        !matches!(self, Self::Tcx { .. })
    }

    /// Makes a TAP device send the packets that its worker has marked back to `destination`.
    pub fn add_returning(&mut self, netlink: &Netlink, tap_index: u32, destination: Hook) -> io::Result<()> {
        let tap = Hook { index: tap_index, direction: Direction::Egress };
        let mark = mark(destination);
        let add_filter = |action: Action<'_>| {
            netlink.add_clsact(tap_index)?;
            netlink.add_filter(tap, true, action)
        };
        match self {
            Self::Tcx { lease, returning, .. } => {
                let program = lease.returning_program(mark, destination)?;
                returning.push(bpf::attach_tcx(&program, tap)?);
                Ok(())
            }
            Self::Filter { lease } => {
                let program = lease.returning_program(mark, destination)?;
                add_filter(Action::Program(program.as_fd()))
            }
            Self::Classic => {
                let selector = classic_bpf::assemble(&[Test::HasMark(mark)]);
                add_filter(Action::Redirect { selector, to: destination })
            }
        }
    }

    /// Makes the interface send one direction's unshaped packets to a TAP device.
    ///
    /// `owns_clsact` says that this shaper added the interface's `clsact` qdisc, and so must remove it.
    pub fn add_diverting(
        &mut self,
        netlink: &Netlink,
        link: &Link,
        direction: Direction,
        tap_index: u32,
        owns_clsact: bool,
    ) -> io::Result<()> {
        let hook = Hook { index: link.index, direction };
        let tap = Hook { index: tap_index, direction: Direction::Egress };
        match self {
            Self::Tcx { lease, diverting, .. } => {
                let program = lease.diverting_program(direction, tap)?;
                diverting.push(bpf::attach_tcx(&program, hook)?);
                Ok(())
            }
            Self::Filter { lease } => {
                let program = lease.diverting_program(direction, tap)?;
                netlink.add_filter(hook, owns_clsact, Action::Program(program.as_fd()))
            }
            Self::Classic => {
                let mut tests = vec![Test::LacksMark(mark(hook))];
                // `mirred` hands every frame back as addressed to this host, so frames that are not must pass
                // unshaped. A bridge goes by the destination address instead, so its ports can divert all.
                if direction == Direction::Ingress && !link.is_port {
                    tests.push(Test::IsForHost);
                }
                let selector = classic_bpf::assemble(&tests);
                netlink.add_filter(hook, owns_clsact, Action::Redirect { selector, to: tap })
            }
        }
    }

    /// Sets the time at which the eBPF programs stop diverting. The classic method has its watchdog instead.
    pub fn renew_lease(&self, until: Time) {
        if let Self::Tcx { lease, .. } | Self::Filter { lease } = self {
            _ = lease.renew(until);
        }
    }

    /// Removes the redirects from the interface with this index. Those on the TAP devices stay.
    pub fn remove_diverting(&mut self, netlink: &Netlink, index: u32) {
        match self {
            Self::Tcx { diverting, .. } => diverting.clear(),
            // This fails if the interface has gone, but then its filters have gone too.
            Self::Filter { .. } | Self::Classic => _ = netlink.remove_filters(index),
        }
    }
}
