//! The errors of starting a shaper and attaching it, and the message and help for each.

use std::io;

use fairlink_text::{Diagnostic, Problem};

use crate::Method;
use crate::sys::bpf::Prefix;
use crate::sys::tunnels::RoutedTunnel;

/// Why a shaper cannot start, attach or go on. Code decides by the variant; users see it as a [`Diagnostic`].
#[derive(Debug)]
pub(crate) enum Error {
    /// A system call failed. `doing` completes "cannot …", and `needs` completes "it needs …".
    System { doing: &'static str, needs: &'static str, source: io::Error },
    /// The kernel refused a hook of this method. It may accept another method's.
    Attach { method: Method, source: io::Error },
    /// Another process holds the interface's lock or its TAP devices.
    AlreadyShaped,
    /// The interface carries neither Ethernet frames nor bare IP packets.
    UnsupportedInterface,
    /// The interface needs each packet's route, which does not survive the round trip.
    Tunnel(RoutedTunnel),
    /// The interface's packets are too large for the eBPF programs of this method.
    LargeMtu(Method),
    /// A policy has a rule that the attachment cannot match.
    Policy(Diagnostic),
    /// The interface has an `ingress` qdisc, which takes the place of the `clsact` that egress filters need.
    IngressQdisc { device: String },
    /// One of the shaper's threads has panicked.
    ThreadDied,
}

impl Error {
    pub fn system(doing: &'static str, needs: &'static str, source: io::Error) -> Self {
        Self::System { doing, needs, source }
    }

    /// A failed netlink query.
    pub fn netlink(source: io::Error) -> Self {
        Self::system("read the network's settings", "netlink sockets", source)
    }

    /// A failure to make a thread or a descriptor while starting.
    pub fn resources(source: io::Error) -> Self {
        Self::system("start", "more memory, threads or open files", source)
    }

    /// What a user sees, when it has happened on this interface.
    pub fn at(self, device: &str) -> Diagnostic {
        let problem = match &self {
            Self::Policy(diagnostic) => return diagnostic.clone(),
            Self::System { doing, needs, source } => system_problem(doing, needs, source),
            Self::Attach { method, source } => {
                let doing = format!("attach to it by the method `{}`", method.name());
                system_problem(&doing, method.requirements(), source)
            }
            Self::AlreadyShaped => Problem::new(
                "another fairlink is shaping it",
                "use `fairlink reload` to change its policy, or stop that one first",
            ),
            Self::UnsupportedInterface => Problem::new(
                "this kind of interface cannot be shaped",
                "name an Ethernet, PPP, TUN, WireGuard or IP-in-IP interface",
            ),
            Self::Tunnel(tunnel) => {
                let kind = match tunnel {
                    RoutedTunnel::External => "is in external mode",
                    RoutedTunnel::NoRemote => "has no remote address",
                };
                Problem::new(
                    format!("this tunnel {kind}, so it needs each packet's route, which shaping would lose"),
                    "shape the interface that carries the tunnel, or use a tunnel with a fixed remote address",
                )
            }
            Self::LargeMtu(method) => Problem::new(
                format!("the method `{}` takes an MTU of at most {}", method.name(), Prefix::LARGEST_MTU),
                "lower the interface's MTU, or leave out --attach",
            ),
            Self::IngressQdisc { device } => Problem::new(
                "its `ingress` qdisc is where a hook for outgoing packets must go, unless there is TCX",
                format!(
                    "remove it with `tc qdisc del dev {device} ingress`; its filters work on `clsact` too"
                ),
            ),
            Self::ThreadDied => {
                Problem::new("a thread of the shaper has died", "report this, with the message above")
            }
        };
        problem.at(device, None)
    }
}

fn system_problem(doing: &str, needs: &str, source: &io::Error) -> Problem {
    let help = if source.kind() == io::ErrorKind::PermissionDenied {
        "run it as root, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF".to_owned()
    } else {
        format!("it needs {needs}")
    };
    Problem::new(format!("cannot {doing}: {source}"), help)
}
