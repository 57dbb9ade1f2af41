//! Traffic control: qdiscs and filters, over netlink.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{
    RTM_DELQDISC, RTM_DELTFILTER, RTM_GETQDISC, RTM_GETTFILTER, RTM_NEWQDISC, RTM_NEWTFILTER, TCA_KIND,
    TCA_OPTIONS,
};

use super::netlink::{CREATE, DUMP, Message, Netlink, attribute, text, u32_at};
use super::{Direction, Hook, classic_bpf};

/// The length of `struct tcmsg`.
const FIXED: usize = 20;

const TC_H_ROOT: u32 = 0xffff_ffff;
const TC_H_CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT_INGRESS: u32 = 0xffff_fff2;
const CLSACT_EGRESS: u32 = 0xffff_fff3;

/// The handle of fairlink's filters, by which a later process knows them after a crash.
const OUR_HANDLE: u32 = 0xfa1b_0000;

/// A bit in the handle of fairlink's filters, which records that fairlink added the `clsact` qdisc too.
const OWNS_CLSACT: u32 = 1;

const TCA_BPF_ACT: u16 = 1;
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;
const TCA_ACT_KIND: u16 = 1;
const TCA_ACT_OPTIONS: u16 = 2;
const TCA_MIRRED_PARMS: u16 = 2;
const TC_ACT_STOLEN: u32 = 4;
const TCA_EGRESS_REDIR: u32 = 1;
const TCA_INGRESS_REDIR: u32 = 3;

/// A tc filter that is on a hook.
pub(crate) struct Filter {
    /// Filters with lower numbers run first.
    pub priority: u16,
    handle: u32,
    kind: String,
    /// Whether it has an action that polices packets, or sends them elsewhere.
    pub may_shape: bool,
}

impl Filter {
    /// Whether a fairlink process added it.
    pub fn is_ours(&self) -> bool {
        self.kind == "bpf" && self.handle & !OWNS_CLSACT == OUR_HANDLE
    }
}

/// What one of our filters does.
pub(crate) enum Action<'a> {
    /// Runs an eBPF program, whose result is the verdict.
    Program(BorrowedFd<'a>),
    /// Redirects the packets that a classic program selects, with `mirred`.
    Redirect { selector: Vec<classic_bpf::Instruction>, to: Hook },
}

impl Action<'_> {
    /// Appends the options of a `bpf` filter that takes this action.
    fn append_to(self, options: Message) -> Message {
        match self {
            Self::Program(program) => options
                .number(TCA_BPF_FD, program.as_raw_fd() as u32)
                .text(TCA_BPF_NAME, "fairlink")
                .number(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT),
            Self::Redirect { selector, to } => options
                .bytes(TCA_BPF_OPS_LEN, &(selector.len() as u16).to_ne_bytes())
                .bytes(TCA_BPF_OPS, selector.as_flattened())
                // The actions of a filter are numbered from 1.
                .nested(TCA_BPF_ACT, |actions| actions.nested(1, |first| append_mirred(first, to))),
        }
    }
}

fn append_mirred(action: Message, to: Hook) -> Message {
    let redirect = match to.direction {
        Direction::Ingress => TCA_INGRESS_REDIR,
        Direction::Egress => TCA_EGRESS_REDIR,
    };
    // A `struct tc_mirred`.
    let parameters = [0, 0, TC_ACT_STOLEN, 0, 0, redirect, to.index].map(u32::to_ne_bytes).concat();
    action
        .text(TCA_ACT_KIND, "mirred")
        .nested(TCA_ACT_OPTIONS, |options| options.bytes(TCA_MIRRED_PARMS, &parameters))
}

/// Builds a `struct tcmsg`.
fn fixed(index: u32, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, index, handle, parent, info].map(u32::to_ne_bytes).concat()
}

/// Builds the `struct tcmsg` that names a filter. A handle and a priority of zero name all on the hook.
fn filter_at(hook: Hook, handle: u32, priority: u16) -> Vec<u8> {
    let parent = match hook.direction {
        Direction::Ingress => CLSACT_INGRESS,
        Direction::Egress => CLSACT_EGRESS,
    };
    let protocol = if priority == 0 { 0 } else { (libc::ETH_P_ALL as u16).to_be() };
    fixed(hook.index, handle, parent, u32::from(priority) << 16 | u32::from(protocol))
}

/// Reads a filter from a reply. A reply with no handle only announces a priority, and gives `None`.
fn parse_filter(reply: &[u8]) -> Option<Filter> {
    let handle = u32_at(reply, 8)?;
    if handle == 0 {
        return None;
    }
    Some(Filter {
        priority: (u32_at(reply, 16)? >> 16) as u16,
        handle,
        kind: kind(reply),
        // Each kind of filter nests its actions differently, so this searches for their names.
        may_shape: reply.windows(7).any(|name| name == b"mirred\0" || name == b"police\0"),
    })
}

/// The kind of the qdisc or filter in a reply, such as `htb`.
fn kind(reply: &[u8]) -> String {
    attribute(reply, FIXED, TCA_KIND).map(text).unwrap_or_default()
}

impl Netlink {
    /// The kinds of an interface's qdiscs.
    pub fn qdiscs(&self, index: u32) -> io::Result<Vec<String>> {
        let replies = self.query(Message::new(RTM_GETQDISC, DUMP, &fixed(index, 0, 0, 0)))?;
        Ok(replies.iter().filter(|reply| u32_at(reply, 4) == Some(index)).map(|reply| kind(reply)).collect())
    }

    /// Makes `noqueue` the root qdisc, so that packets go straight to the device.
    pub fn set_noqueue(&self, index: u32) -> io::Result<()> {
        self.execute(
            Message::new(RTM_NEWQDISC, CREATE, &fixed(index, 0, TC_H_ROOT, 0)).text(TCA_KIND, "noqueue"),
        )
    }

    /// Adds a `clsact` qdisc, unless it or an `ingress` one is there. Returns whether it did.
    pub fn add_clsact(&self, index: u32) -> io::Result<bool> {
        let request = Message::new(RTM_NEWQDISC, CREATE, &fixed(index, CLSACT_HANDLE, TC_H_CLSACT, 0));
        match self.execute(request.text(TCA_KIND, "clsact")) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            Err(error) => Err(error),
            Ok(()) => Ok(true),
        }
    }

    pub fn remove_clsact(&self, index: u32) -> io::Result<()> {
        self.execute(
            Message::new(RTM_DELQDISC, 0, &fixed(index, CLSACT_HANDLE, TC_H_CLSACT, 0))
                .text(TCA_KIND, "clsact"),
        )
    }

    /// The filters on a hook. An `ingress` qdisc lists its filters whichever direction is asked for.
    pub fn filters(&self, hook: Hook) -> io::Result<Vec<Filter>> {
        let replies = self.query(Message::new(RTM_GETTFILTER, DUMP, &filter_at(hook, 0, 0)))?;
        Ok(replies.iter().filter_map(|reply| parse_filter(reply)).collect())
    }

    /// Adds a fairlink filter at the first free priority. With `owns_clsact`, removing it removes the qdisc too.
    pub fn add_filter(&self, hook: Hook, owns_clsact: bool, action: Action<'_>) -> io::Result<()> {
        let existing = self.filters(hook)?;
        let is_free = |priority: &u16| existing.iter().all(|filter| filter.priority != *priority);
        let priority = (1..=u16::MAX).find(is_free).unwrap_or(1);
        let handle = if owns_clsact { OUR_HANDLE | OWNS_CLSACT } else { OUR_HANDLE };
        let request = Message::new(RTM_NEWTFILTER, CREATE, &filter_at(hook, handle, priority))
            .text(TCA_KIND, "bpf")
            .nested(TCA_OPTIONS, |options| action.append_to(options));
        self.execute(request)
    }

    /// Removes the fairlink filters, of this process or an earlier one. It also removes the `clsact` qdisc, if
    /// fairlink added that and it holds nobody else's filters.
    pub fn remove_filters(&self, index: u32) -> io::Result<()> {
        let mut owns_clsact = false;
        let mut has_other_filters = false;
        for direction in [Direction::Ingress, Direction::Egress] {
            let hook = Hook { index, direction };
            for filter in self.filters(hook)? {
                if filter.is_ours() {
                    owns_clsact |= filter.handle & OWNS_CLSACT != 0;
                    let fixed = filter_at(hook, filter.handle, filter.priority);
                    self.execute(Message::new(RTM_DELTFILTER, 0, &fixed).text(TCA_KIND, "bpf"))?;
                } else {
                    has_other_filters = true;
                }
            }
        }
        if owns_clsact && !has_other_filters {
            self.remove_clsact(index)?;
        }
        Ok(())
    }
}
