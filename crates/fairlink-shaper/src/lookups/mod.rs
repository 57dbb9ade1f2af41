//! Asking the kernel what a policy needs to know of a packet beyond its bytes: the name of the interface that it
//! came in by, the path of its sender's cgroup, and its addresses behind NAT.
//!
//! A worker asks when it first meets an interface, a cgroup or a flow, so even the first packet is placed rightly.

mod masquerade;
mod nat;
pub(crate) mod requirements;

use std::io;
use std::time::Duration;

use fairlink::Time;
use fairlink_policy::{Headers, MetadataKey, Policy};
use fairlink_text::{Diagnostic, Problem};
use hashbrown::HashMap;

use self::nat::Nat;
use crate::sys::bpf::Prefix;
use crate::sys::cgroups::CgroupTree;
use crate::sys::netlink::Netlink;
use crate::{Direction, Engine, PolicyInfo};

/// An interface can be renamed, so its name is asked for again after this long.
const INTERFACE_LIFETIME: Duration = Duration::from_secs(1);

/// Cgroups come and go for ever, so all are forgotten when so many are known.
const MAX_CGROUPS: usize = 4096;

/// Whether the kernel has the connection tracker that `nat = true` needs. A process that may not ask is told that it
/// has, since that process cannot shape either, which is the error to report.
pub fn has_connection_tracker() -> bool {
    Nat::open(Direction::Egress).err().is_none_or(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

/// What one worker asks by. It has only what its policies have needed.
#[derive(Default)]
pub(crate) struct Lookups {
    nat: Option<Nat>,
    interfaces: Option<Interfaces>,
    cgroups: Option<Cgroups>,
    /// That of the policy whose numbers are cached.
    generation: u64,
}

struct Interfaces {
    socket: Netlink,
    /// The policy's number for each interface, by the kernel's index.
    numbers: HashMap<u32, Option<u32>>,
    expires: Time,
}

struct Cgroups {
    tree: CgroupTree,
    /// The policy's number for each cgroup, by the kernel's id.
    numbers: HashMap<u64, Option<u32>>,
}

impl Lookups {
    /// Opens all that a policy needs in this direction.
    pub fn open(policy: &Policy, direction: Direction) -> Result<Self, Diagnostic> {
        let mut lookups = Self::default();
        let at = |line| move |problem: Problem| problem.at(&policy.file, line);
        if policy.link.nat {
            lookups.nat = Some(Nat::open(direction).map_err(no_conntrack).map_err(at(policy.link.nat_line))?);
        }
        if let Some(line) = policy.line_using(MetadataKey::InDev) {
            let socket = Netlink::open().map_err(no_names).map_err(at(Some(line)))?;
            lookups.interfaces = Some(Interfaces { socket, numbers: HashMap::new(), expires: Time::ZERO });
        }
        if let Some(line) = policy.line_using(MetadataKey::Cgroup) {
            let tree = CgroupTree::open().map_err(no_cgroups).map_err(at(Some(line)))?;
            lookups.cgroups = Some(Cgroups { tree, numbers: HashMap::new() });
        }
        Ok(lookups)
    }

    /// Takes from those of a new policy whatever it lacks. The rest stay in `new`, to be freed elsewhere.
    pub fn extend(&mut self, new: &mut Self) {
        self.nat = self.nat.take().or_else(|| new.nat.take());
        self.interfaces = self.interfaces.take().or_else(|| new.interfaces.take());
        self.cgroups = self.cgroups.take().or_else(|| new.cgroups.take());
    }

    /// Completes a frame's headers for the engine's policy.
    #[inline]
    pub fn complete(
        &mut self,
        now: Time,
        engine: &Engine,
        frame: &[u8],
        prefix: &Prefix,
        headers: &mut Headers,
    ) {
        let PolicyInfo { policy, generation, .. } = engine.policy_info();
        if self.generation != *generation {
            self.forget_numbers(*generation);
        }
        headers.mark = Some(prefix.mark);
        if let Some(interfaces) = &mut self.interfaces {
            headers.in_dev = interfaces.number(now, policy, prefix.in_interface);
        }
        if let Some(cgroups) = &mut self.cgroups {
            headers.cgroup = cgroups.number(policy, prefix.cgroup);
        }
        if policy.link.nat
            && let Some(nat) = &mut self.nat
        {
            nat.translate(now, engine.link_type(), frame, headers);
        }
    }

    #[cold]
    fn forget_numbers(&mut self, generation: u64) {
        self.generation = generation;
        if let Some(interfaces) = &mut self.interfaces {
            interfaces.numbers.clear();
        }
        if let Some(cgroups) = &mut self.cgroups {
            cgroups.numbers.clear();
        }
    }
}

impl Interfaces {
    fn number(&mut self, now: Time, policy: &Policy, index: u32) -> Option<u32> {
        if now >= self.expires {
            self.numbers.clear();
            self.expires = now + INTERFACE_LIFETIME;
        }
        *self.numbers.entry(index).or_insert_with(|| {
            // This takes none of the locks that a netlink request would wait for.
            let name = rustix::net::netdevice::index_to_name(&self.socket, index).ok()?;
            policy.interface_number(&name)
        })
    }
}

impl Cgroups {
    fn number(&mut self, policy: &Policy, id: u64) -> Option<u32> {
        if self.numbers.len() >= MAX_CGROUPS {
            self.numbers.clear();
        }
        *self.numbers.entry(id).or_insert_with(|| policy.cgroup_number(&self.tree.path_of(id).ok()?))
    }
}

fn no_conntrack(error: io::Error) -> Problem {
    Problem::new(
        format!("`nat` needs the kernel's connection tracker, which does not answer: {error}"),
        "run `modprobe nf_conntrack_netlink`; or remove `nat`, and shape the inner interface",
    )
}

fn no_names(error: io::Error) -> Problem {
    Problem::new(format!("`in_dev` needs a socket: {error}"), "allow the shaper more open files")
}

fn no_cgroups(error: io::Error) -> Problem {
    let help = match error.kind() {
        io::ErrorKind::NotFound => {
            "run `mount -t cgroup2 none /sys/fs/cgroup`; under `ip netns exec`, which hides it, use `nsenter --net` instead"
        }
        io::ErrorKind::PermissionDenied => "run it as root, or with CAP_DAC_READ_SEARCH",
        _ => "it needs a 64-bit kernel with CONFIG_FHANDLE; or have the firewall mark those packets",
    };
    Problem::new(format!("`cgroup` needs the tree of cgroups, which cannot be searched: {error}"), help)
}
