//! Qdiscs and filters.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{
    RTM_DELQDISC, RTM_DELTFILTER, RTM_GETQDISC, RTM_GETTFILTER, RTM_NEWQDISC, RTM_NEWTFILTER, TCA_KIND,
    TCA_OPTIONS,
};

use super::Direction;
use super::netlink::{CREATE, DUMP, Message, Netlink, attribute, number_at, text};

const FIXED: usize = 20;
const ROOT: u32 = 0xffff_ffff;
const HOOKS: u32 = 0xffff_fff1;
const HOOKS_HANDLE: u32 = 0xffff_0000;

/// The handle of our filters, by which they are known after a crash. It is one more if we added the
/// `clsact` qdisc too.
const OURS: u32 = 0xfa1b_0000;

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

pub(crate) struct Filter {
    pub priority: u16,
    handle: u32,
    kind: String,
    /// It has an action that polices packets, or sends them elsewhere.
    pub may_shape: bool,
}

impl Filter {
    pub fn is_ours(&self) -> bool {
        self.kind == "bpf" && self.handle & !1 == OURS
    }
}

/// What one of our filters does.
pub(crate) enum Action<'a> {
    Program(BorrowedFd<'a>),
    /// Redirects the packets that a classic program picks.
    Redirect {
        test: Vec<[u8; 8]>,
        to: (u32, Direction),
    },
}

/// `struct tcmsg`
fn fixed(index: u32, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, index, handle, parent, info].map(u32::to_ne_bytes).concat()
}

fn filter_at(index: u32, direction: Direction, handle: u32, priority: u16) -> Vec<u8> {
    let parent = HOOKS + if direction == Direction::Ingress { 1 } else { 2 };
    let protocol = if priority == 0 { 0 } else { (libc::ETH_P_ALL as u16).to_be() };
    fixed(index, handle, parent, u32::from(priority) << 16 | u32::from(protocol))
}

fn kind(reply: &[u8]) -> String {
    attribute(reply, FIXED, TCA_KIND).map(text).unwrap_or_default()
}

impl Netlink {
    /// The kinds of an interface's qdiscs.
    pub fn qdiscs(&self, index: u32) -> io::Result<Vec<String>> {
        let replies = self.ask(Message::new(RTM_GETQDISC, DUMP, &fixed(index, 0, 0, 0)))?;
        Ok(replies
            .iter()
            .filter(|reply| number_at(reply, 4) == Some(index))
            .map(|reply| kind(reply))
            .collect())
    }

    pub fn remove_queue(&self, index: u32) -> io::Result<()> {
        self.tell(Message::new(RTM_NEWQDISC, CREATE, &fixed(index, 0, ROOT, 0)).text(TCA_KIND, "noqueue"))
    }

    /// Adds a `clsact` qdisc, unless it or an `ingress` one is there. Returns whether it did.
    pub fn add_hooks(&self, index: u32) -> io::Result<bool> {
        let request = Message::new(RTM_NEWQDISC, CREATE, &fixed(index, HOOKS_HANDLE, HOOKS, 0));
        match self.tell(request.text(TCA_KIND, "clsact")) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            result => result.map(|()| true),
        }
    }

    pub fn remove_hooks(&self, index: u32) -> io::Result<()> {
        self.tell(
            Message::new(RTM_DELQDISC, 0, &fixed(index, HOOKS_HANDLE, HOOKS, 0)).text(TCA_KIND, "clsact"),
        )
    }

    /// An `ingress` qdisc gives its filters for either direction.
    pub fn filters(&self, index: u32, direction: Direction) -> io::Result<Vec<Filter>> {
        let replies = self.ask(Message::new(RTM_GETTFILTER, DUMP, &filter_at(index, direction, 0, 0)))?;
        let filter = |reply: &Vec<u8>| {
            Some(Filter {
                priority: (number_at(reply, 16)? >> 16) as u16,
                handle: number_at(reply, 8).filter(|&handle| handle != 0)?,
                kind: kind(reply),
                may_shape: reply.windows(7).any(|word| word == b"mirred\0" || word == b"police\0"),
            })
        };
        Ok(replies.iter().filter_map(filter).collect())
    }

    /// Adds one of our filters, as early as there is room for it.
    pub fn add_filter(
        &self,
        (index, direction): (u32, Direction),
        own_hooks: bool,
        action: Action<'_>,
    ) -> io::Result<()> {
        let taken = self.filters(index, direction)?;
        let priority = (1..=u16::MAX).find(|&free| taken.iter().all(|it| it.priority != free)).unwrap_or(1);
        let fixed = filter_at(index, direction, OURS + u32::from(own_hooks), priority);
        let options = |options: Message| match action {
            Action::Program(program) => options
                .number(TCA_BPF_FD, program.as_raw_fd() as u32)
                .text(TCA_BPF_NAME, "fairlink")
                .number(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT),
            Action::Redirect { test, to: (target, way) } => {
                let way = if way == Direction::Ingress { TCA_INGRESS_REDIR } else { TCA_EGRESS_REDIR };
                let parameters = [0, 0, TC_ACT_STOLEN, 0, 0, way, target].map(u32::to_ne_bytes).concat();
                let mirred = |first: Message| {
                    first
                        .text(TCA_ACT_KIND, "mirred")
                        .nested(TCA_ACT_OPTIONS, |it| it.bytes(TCA_MIRRED_PARMS, &parameters))
                };
                options
                    .bytes(TCA_BPF_OPS_LEN, &(test.len() as u16).to_ne_bytes())
                    .bytes(TCA_BPF_OPS, test.as_flattened())
                    .nested(TCA_BPF_ACT, |actions| actions.nested(1, mirred))
            }
        };
        self.tell(
            Message::new(RTM_NEWTFILTER, CREATE, &fixed).text(TCA_KIND, "bpf").nested(TCA_OPTIONS, options),
        )
    }

    /// Removes our filters, of this process or an earlier one, and the `clsact` qdisc if we added it and
    /// nobody else has come to use it.
    pub fn remove_filters(&self, index: u32) -> io::Result<()> {
        let (mut own_hooks, mut others) = (false, false);
        for direction in [Direction::Ingress, Direction::Egress] {
            for filter in self.filters(index, direction)? {
                if filter.is_ours() {
                    own_hooks |= filter.handle != OURS;
                    let fixed = filter_at(index, direction, filter.handle, filter.priority);
                    self.tell(Message::new(RTM_DELTFILTER, 0, &fixed).text(TCA_KIND, "bpf"))?;
                } else {
                    others = true;
                }
            }
        }
        if own_hooks && !others { self.remove_hooks(index) } else { Ok(()) }
    }
}
