//! Leading an interface's packets to the lanes and back, and undoing that.
//!
//! Each direction has a TAP device. A hook on the interface redirects packets to it. The lane reads
//! them there, and sends them there again with a mark; a hook on the TAP device redirects those back.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use fairlink::Time;
use fairlink_policy::LinkType;
use fairlink_text::Problem;
use serde::{Deserialize, Serialize};

use crate::sys::Direction;
use crate::sys::bpf::{self, Lease, Test};
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::tap::{self, Tap};
use crate::sys::tc::Action;
use crate::sys::tx_socket::TxSocket;
use crate::worker::Devices;

/// The packets that a TAP device holds while its lane is busy: a few milliseconds of the smallest.
const TAP_QUEUE: u32 = 4096;

/// Qdiscs that hold packets back.
const SHAPING: [&str; 7] = ["htb", "tbf", "hfsc", "cake", "cbq", "cbs", "netem"];

/// How the hooks are attached. The first that is allowed is used, unless one is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    /// BPF programs on TCX links, which go with the process. It needs Linux 6.6.
    Tcx,
    /// The same programs as tc filters.
    Filter,
    /// tc filters with `mirred`, and a watchdog process. It needs no bpf(2), so works in a user namespace.
    Classic,
}

impl Method {
    /// All of them.
    pub const ALL: [Self; 3] = [Self::Tcx, Self::Filter, Self::Classic];

    /// As in the JSON and on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcx => "tcx",
            Self::Filter => "filter",
            Self::Classic => "classic",
        }
    }
}

pub(crate) fn tap_name(index: u32, direction: Direction) -> String {
    format!("fl{index}{}", &direction.name()[..1])
}

/// It differs between interfaces, since one that is shaped may lie on another.
fn mark(index: u32, direction: Direction) -> u32 {
    0x7a00_0000 | (index & 0x7f_ffff) << 1 | u32::from(direction == Direction::Ingress)
}

/// `need` is what the kernel must have for what was being done.
pub(crate) fn failure(doing: &str, need: &str, error: &io::Error) -> Problem {
    let help = match error.kind() {
        ErrorKind::PermissionDenied => {
            "run it as root, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF".to_owned()
        }
        _ => format!("it needs {need}"),
    };
    Problem::new(format!("cannot {doing}: {error}"), help)
}

pub(crate) fn netlink_failure(error: io::Error) -> Problem {
    failure("read the network's settings", "netlink sockets", &error)
}

pub(crate) fn already_shaped() -> Problem {
    Problem::new(
        "another fairlink is shaping it",
        "use `fairlink reload` to change its policy, or stop that one first",
    )
}

/// An interface's hooks. It must be [detached](Self::detach), not dropped.
pub(crate) struct Attachment {
    pub link: Link,
    pub method: Method,
    directions: Vec<Direction>,
    lease: Option<Lease>,
    /// The TCX links on the interface, and on the TAP devices.
    diverting: Vec<OwnedFd>,
    returning: Vec<OwnedFd>,
}

impl Attachment {
    /// Makes the TAP devices and their way back. No packet comes to them yet.
    pub fn prepare(
        netlink: &Netlink,
        link: Link,
        directions: &[Direction],
        wanted: Option<Method>,
    ) -> Result<(Self, Vec<Devices>), Problem> {
        let link_type = link.link_type.ok_or_else(|| {
            Problem::new(
                "this kind of interface cannot be shaped",
                "name an Ethernet, PPP, TUN, WireGuard or IP-in-IP interface",
            )
        })?;
        let lease = match (wanted, Lease::new()) {
            (Some(Method::Classic), _) | (None, Err(_)) => None,
            (_, lease) => {
                Some(lease.map_err(|error| failure("use BPF", "bpf(2); or use --attach classic", &error))?)
            }
        };
        let method = wanted.unwrap_or(if lease.is_some() { Method::Tcx } else { Method::Classic });
        let (diverting, returning) = Default::default();
        let mut attachment =
            Self { link, method, directions: directions.to_vec(), lease, diverting, returning };
        let mut all_devices = Vec::new();
        for &direction in directions {
            all_devices.push(loop {
                match attachment.open_devices(netlink, link_type, direction)? {
                    Ok(devices) => break devices,
                    Err(_) if wanted.is_none() && all_devices.is_empty() && attachment.fall_back() => {}
                    Err(error) => return Err(attachment.hook_failure(&error)),
                }
            });
        }
        // The TAP devices are ours, so no other shaper is alive, and any such filters are a dead one's.
        netlink.remove_filters(attachment.link.index).map_err(netlink_failure)?;
        Ok((attachment, all_devices))
    }

    /// Returns whether there is another method to try.
    fn fall_back(&mut self) -> bool {
        let tried = self.method;
        self.method = if tried == Method::Tcx { Method::Filter } else { Method::Classic };
        self.lease.take_if(|_| self.method == Method::Classic);
        self.method != tried
    }

    fn hook_failure(&self, error: &io::Error) -> Problem {
        let need = match self.method {
            Method::Tcx => "Linux 6.6 or later; or leave out --attach",
            Method::Filter => {
                "Linux 5.2 or later, with the modules sch_ingress and cls_bpf, and no shared block on the interface"
            }
            Method::Classic => {
                "the kernel modules sch_ingress, cls_bpf and act_mirred, and no shared block on the interface"
            }
        };
        failure(&format!("hook on to it by the method `{}`", self.method.name()), need, error)
    }

    /// The inner error is one that another method may not meet.
    fn open_devices(
        &mut self,
        netlink: &Netlink,
        link_type: LinkType,
        direction: Direction,
    ) -> Result<io::Result<Devices>, Problem> {
        let (name, mark) = (tap_name(self.link.index, direction), mark(self.link.index, direction));
        let tap = Tap::create(&name, link_type).map_err(|error| match error.kind() {
            ErrorKind::ResourceBusy => already_shaped(),
            _ => failure(
                "make a TAP device",
                "/dev/net/tun: run `modprobe tun`, or give the container that device",
                &error,
            ),
        })?;
        let prepare = || {
            let own = netlink.link(&name)?.ok_or(ErrorKind::NotFound)?;
            if self.method == Method::Classic
                && direction == Direction::Ingress
                && link_type == LinkType::Ethernet
            {
                tap.hide_tags()?;
            }
            _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
            netlink.prepare_tap(own.index, tap::MTU, TAP_QUEUE)?;
            netlink.remove_queue(own.index)?;
            netlink.set_up(own.index).map(|()| own)
        };
        let own = prepare()
            .map_err(|error| failure("set up a TAP device", "a kernel with traffic control", &error))?;
        let tx_socket = TxSocket::open(own.index, link_type, mark)
            .map_err(|error| failure("open a packet socket", "a kernel with CONFIG_PACKET", &error))?;

        let (hook, back) = ((own.index, Direction::Egress), (self.link.index, direction));
        let mut hook_on = || {
            let program = self.lease.as_ref().map(|lease| lease.returning_program(mark, back)).transpose()?;
            let action = match &program {
                Some(program) if self.method == Method::Tcx => {
                    return bpf::link(program, hook).map(|link| self.returning.push(link));
                }
                Some(program) => Action::Program(program.as_fd()),
                None => Action::Redirect { test: bpf::classic(&[Test::HasMark(mark)]), to: back },
            };
            netlink.add_hooks(own.index)?;
            netlink.add_filter(hook, true, action)
        };
        Ok(hook_on().map(|()| Devices { tap, tx_socket, own_address: own.address }))
    }

    /// Leads the interface's packets to the TAP devices, until the time given unless that is renewed.
    pub fn divert(&mut self, netlink: &Netlink, until: Time) -> Result<(), Problem> {
        let index = self.link.index;
        if self.method != Method::Tcx
            && self.directions.contains(&Direction::Egress)
            && netlink.qdiscs(index).map_err(netlink_failure)?.iter().any(|kind| kind == "ingress")
        {
            return Err(Problem::new(
                "its `ingress` qdisc is where a hook for outgoing packets must go, unless there is TCX",
                format!(
                    "remove it with `tc qdisc del dev {} ingress`; its filters work on `clsact` too",
                    self.link.name
                ),
            ));
        }
        self.renew(until);
        let own_hooks =
            self.method != Method::Tcx && netlink.add_hooks(index).map_err(|it| self.hook_failure(&it))?;
        let result = self
            .directions
            .clone()
            .into_iter()
            .try_for_each(|direction| self.hook_on(netlink, direction, own_hooks));
        if result.is_err() && own_hooks {
            _ = netlink.remove_hooks(index);
        }
        result.map_err(|error| self.hook_failure(&error))
    }

    fn hook_on(&mut self, netlink: &Netlink, direction: Direction, own_hooks: bool) -> io::Result<()> {
        let (hook, mark) = ((self.link.index, direction), mark(self.link.index, direction));
        let tap = netlink.index(&tap_name(self.link.index, direction))?;
        let Some(lease) = &self.lease else {
            // `mirred` hands every frame back as one for this host. A bridge does not go by that.
            let only_own = direction == Direction::Ingress && !self.link.is_port;
            let tests: Vec<_> =
                [Test::LacksMark(mark)].into_iter().chain(only_own.then_some(Test::IsForHost)).collect();
            let action = Action::Redirect { test: bpf::classic(&tests), to: (tap, Direction::Egress) };
            return netlink.add_filter(hook, own_hooks, action);
        };
        let program = lease.diverting_program(direction, tap)?;
        if self.method == Method::Filter {
            return netlink.add_filter(hook, own_hooks, Action::Program(program.as_fd()));
        }
        bpf::link(&program, hook).map(|link| self.diverting.push(link))
    }

    pub fn renew(&self, until: Time) {
        _ = self.lease.as_ref().map(|lease| lease.renew(until));
    }

    /// Whether it is still all there, and fits what is now the interface of its name.
    pub fn is_intact(&self, netlink: &Netlink, link: &Link) -> io::Result<bool> {
        if link.index != self.link.index
            || self.method == Method::Classic && link.is_port != self.link.is_port
        {
            return Ok(false);
        }
        let has_ours = |index, direction| -> io::Result<bool> {
            Ok(self.method == Method::Tcx || netlink.filters(index, direction)?.iter().any(|it| it.is_ours()))
        };
        for &direction in &self.directions {
            let Some(tap) = netlink.link(&tap_name(link.index, direction))?.filter(|tap| tap.is_up) else {
                return Ok(false);
            };
            if !has_ours(link.index, direction)? || !has_ours(tap.index, Direction::Egress)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Warnings of what others have put on the interface.
    pub fn conflicts(&self, netlink: &Netlink) -> io::Result<Vec<Problem>> {
        let (index, name, mut problems) = (self.link.index, &self.link.name, Vec::new());
        let qdiscs = netlink.qdiscs(index)?;
        let shaping = qdiscs.iter().find(|kind| SHAPING.contains(&kind.as_str()));
        if let Some(kind) = shaping.filter(|_| self.directions.contains(&Direction::Egress)) {
            let message = format!("its {kind} qdisc is left alone, and may still shape what fairlink sends");
            problems.push(Problem::new(
                message,
                format!("if that is not meant, run `tc qdisc del dev {name} root`"),
            ));
        }
        let has_egress_hook = qdiscs.iter().any(|kind| kind == "clsact");
        for &direction in self.directions.iter().filter(|&&it| it == Direction::Ingress || has_egress_hook) {
            let (filters, way) = (netlink.filters(index, direction)?, direction.name());
            let own = filters.iter().find(|filter| filter.is_ours()).map_or(0, |filter| filter.priority);
            let mut others = filters.iter().filter(|filter| !filter.is_ours());
            let message = if others.clone().any(|filter| filter.priority < own) {
                let looping =
                    if self.method == Method::Classic { ", and if it sets a mark, packets loop" } else { "" };
                format!(
                    "another {way} filter comes before fairlink's; what that accepts is not shaped{looping}"
                )
            } else if others.any(|filter| filter.may_shape) {
                format!("an {way} filter that polices or redirects is left alone, and may still shape")
            } else {
                continue;
            };
            problems.push(Problem::new(message, format!("`tc filter show dev {name} {way}` shows it")));
        }
        Ok(problems)
    }

    /// Stops leading packets to the TAP devices. Their way back stays open until it is dropped.
    pub fn detach(&mut self, netlink: &Netlink) {
        self.renew(Time::ZERO);
        self.diverting.clear();
        if self.method != Method::Tcx {
            // If the interface has gone, its filters have too.
            _ = netlink.remove_filters(self.link.index);
        }
    }
}
