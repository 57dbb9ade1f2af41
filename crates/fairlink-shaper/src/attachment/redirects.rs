//! One direction's programs and filters that redirect packets. All that differs between the methods is here.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use super::Method;
use super::devices::mark;
use crate::sys::bpf::{Programs, SharedMap, TcxLink};
use crate::sys::classic_bpf::{self, Test};
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::tc::{Action, Filter};
use crate::sys::{Direction, Hook};
use crate::worker::USUAL_LIMITS;

/// The redirects between a hook of the interface and its TAP device.
pub(super) struct Redirects {
    pub hook: Hook,
    tap: Hook,
    kind: Kind,
}

/// One method's kernel objects.
enum Kind {
    /// Dropping a link takes its program off.
    Tcx {
        programs: Programs,
        returning: TcxLink,
        diverting: Option<TcxLink>,
    },
    Filter {
        programs: Programs,
    },
    Classic,
}

impl Redirects {
    /// Makes a TAP device send the packets of its worker back to `hook`. No packet is diverted yet.
    pub fn add_returning(netlink: &Netlink, method: Method, hook: Hook, tap_index: u32) -> io::Result<Self> {
        let tap = Hook { index: tap_index, direction: Direction::Egress };
        let load_programs = || Programs::load(SharedMap::new(USUAL_LIMITS)?, hook, tap_index);
        let add_filter = |action: Action<'_>| {
            netlink.add_clsact(tap_index)?;
            netlink.add_filter(tap, true, action)
        };
        let kind = match method {
            Method::Tcx => {
                let programs = load_programs()?;
                let returning = TcxLink::attach(&programs.returning, tap)?;
                Kind::Tcx { programs, returning, diverting: None }
            }
            Method::Filter => {
                let programs = load_programs()?;
                add_filter(Action::Program(programs.returning.as_fd()))?;
                Kind::Filter { programs }
            }
            Method::Classic => {
                let selector = classic_bpf::assemble(&[Test::HasMark(mark(hook))]);
                add_filter(Action::Redirect { selector, to: hook })?;
                Kind::Classic
            }
        };
        Ok(Self { hook, tap, kind })
    }

    /// The eBPF programs, unless the method is classic.
    pub fn programs(&self) -> Option<&Programs> {
        match &self.kind {
            Kind::Tcx { programs, .. } | Kind::Filter { programs } => Some(programs),
            Kind::Classic => None,
        }
    }

    pub fn shared_map(&self) -> Option<&Arc<SharedMap>> {
        self.programs().map(|programs| &programs.shared)
    }

    /// Makes the interface send its unshaped packets to the TAP device.
    ///
    /// `owns_clsact` says that this shaper added the interface's `clsact` qdisc, and so must remove it.
    pub fn add_diverting(&mut self, netlink: &Netlink, link: &Link, owns_clsact: bool) -> io::Result<()> {
        match &mut self.kind {
            Kind::Tcx { programs, diverting, .. } => {
                *diverting = Some(TcxLink::attach(&programs.diverting, self.hook)?);
                Ok(())
            }
            Kind::Filter { programs } => {
                netlink.add_filter(self.hook, owns_clsact, Action::Program(programs.diverting.as_fd()))
            }
            Kind::Classic => {
                let mut tests = vec![Test::LacksMark(mark(self.hook))];
                // `mirred` hands every frame back as addressed to this host, so frames that are not must pass
                // unshaped. A bridge goes by the destination address instead, so its ports can divert all.
                if self.hook.direction == Direction::Ingress && !link.is_port {
                    tests.push(Test::IsForHost);
                }
                let selector = classic_bpf::assemble(&tests);
                netlink.add_filter(self.hook, owns_clsact, Action::Redirect { selector, to: self.tap })
            }
        }
    }

    /// Whether another process has taken a TCX link off. The kernel sends no event for that.
    pub fn has_lost_a_link(&self) -> bool {
        let Kind::Tcx { returning, diverting, .. } = &self.kind else { return false };
        diverting.iter().chain([returning]).any(|link| link.is_attached().is_ok_and(|attached| !attached))
    }

    /// Whether both redirects are still on their hooks.
    pub fn are_in_place(&self, netlink: &Netlink) -> io::Result<bool> {
        if let Kind::Tcx { .. } = self.kind {
            return Ok(!self.has_lost_a_link());
        }
        for hook in [self.hook, self.tap] {
            if !netlink.filters(hook)?.iter().any(Filter::is_ours) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Takes the diverting program off its TCX link, if it has one. Filters are removed for the whole interface.
    pub fn remove_diverting_link(&mut self) {
        if let Kind::Tcx { diverting, .. } = &mut self.kind {
            *diverting = None;
        }
    }
}
