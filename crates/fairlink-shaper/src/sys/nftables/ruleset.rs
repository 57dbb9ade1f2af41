//! Reading chains, rules and sets from nf_tables. The numbers are those of `linux/netfilter/nf_tables.h`.

use std::io;
use std::time::{Duration, Instant};

use rustix::net::sockopt::{Timeout, set_socket_timeout};

use crate::sys::netlink::{DUMP, Message, Netlink, attribute, list, text};

/// The length of `struct nfgenmsg`, which begins with the family.
const FIXED: usize = 4;

/// A warning is not worth holding up a start or a reload for longer.
const PATIENCE: Duration = Duration::from_secs(1);

/// The attribute of the table, in a table, a chain, a rule and a list of elements alike.
const TABLE: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
const NFT_TABLE_F_DORMANT: u32 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_SET_ELEM_LIST_SET: u16 = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_DATA: u16 = 2;
const NFTA_SET_ELEM_FLAGS: u16 = 3;
const NFT_SET_ELEM_INTERVAL_END: u32 = 1;
pub(super) const NFTA_DATA_VALUE: u16 = 1;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Chain {
    pub family: u8,
    pub table: String,
    pub name: String,
}

/// An element of a set or a map.
pub(super) struct Element {
    pub key: Vec<u8>,
    /// Whether it is the first key past a range, which begins at the element before.
    pub ends_range: bool,
    pub data: Option<Vec<u8>>,
}

pub(super) struct Ruleset {
    socket: Netlink,
    deadline: Instant,
}

/// Reads a number, which nf_tables gives in network order.
pub(super) fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    attribute(attributes, 0, kind)?.first_chunk().map(|&word| u32::from_be_bytes(word))
}

/// Whether nf_tables may be doing NAT. Asking a kernel in which it is not would load its modules.
pub(super) fn may_translate() -> bool {
    let tracks_connections = std::fs::exists("/proc/sys/net/netfilter/nf_conntrack_max").unwrap_or(false);
    let modules = std::fs::read_to_string("/proc/modules").unwrap_or_default();
    let is_loaded = |name| modules.lines().any(|line| line.split(' ').next() == Some(name));
    // What is built in is not listed, and a kernel with the tracker built in most likely has nf_tables so too.
    tracks_connections && (is_loaded("nf_tables") || !is_loaded("nf_conntrack"))
}

fn request(kind: i32, flags: u16, family: u8) -> Message {
    Message::new((libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16, flags, &[family, 0, 0, 0])
}

/// The chain in a reply, if it is a base chain that can translate sources.
fn source_nat_chain(reply: &[u8]) -> Option<Chain> {
    let get = |kind| attribute(reply, FIXED, kind);
    let is_after_routing =
        number(get(NFTA_CHAIN_HOOK)?, NFTA_HOOK_HOOKNUM)? == libc::NF_INET_POST_ROUTING as u32;
    let chain =
        Chain { family: *reply.first()?, table: text(get(TABLE)?), name: text(get(NFTA_CHAIN_NAME)?) };
    (is_after_routing && text(get(NFTA_CHAIN_TYPE)?) == "nat").then_some(chain)
}

fn element(attributes: &[u8]) -> Option<Element> {
    Some(Element {
        key: attribute(attribute(attributes, 0, NFTA_SET_ELEM_KEY)?, 0, NFTA_DATA_VALUE)?.to_vec(),
        ends_range: number(attributes, NFTA_SET_ELEM_FLAGS).unwrap_or(0) & NFT_SET_ELEM_INTERVAL_END != 0,
        data: attribute(attributes, 0, NFTA_SET_ELEM_DATA).map(<[u8]>::to_vec),
    })
}

impl Ruleset {
    pub fn open() -> io::Result<Self> {
        let socket = Netlink::open_netfilter()?;
        set_socket_timeout(&socket, Timeout::Recv, Some(PATIENCE))?;
        Ok(Self { socket, deadline: Instant::now() + PATIENCE })
    }

    fn query(&self, request: Message) -> io::Result<Vec<Vec<u8>>> {
        if Instant::now() > self.deadline {
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.socket.query(request)
    }

    /// The base chains of type `nat` at the hook `postrouting`, in tables that are not dormant.
    pub fn source_nat_chains(&self) -> io::Result<Vec<Chain>> {
        let replies = self.query(request(libc::NFT_MSG_GETCHAIN, DUMP, libc::NFPROTO_UNSPEC as u8))?;
        let mut chains = Vec::new();
        for chain in replies.iter().filter_map(|reply| source_nat_chain(reply)) {
            let table =
                self.query(request(libc::NFT_MSG_GETTABLE, 0, chain.family).text(TABLE, &chain.table))?;
            let flags = table.first().and_then(|table| number(table.get(FIXED..)?, NFTA_TABLE_FLAGS));
            if flags.unwrap_or(0) & NFT_TABLE_F_DORMANT == 0 {
                chains.push(chain);
            }
        }
        Ok(chains)
    }

    /// The list of expressions of each rule in a chain.
    pub fn rules(&self, chain: &Chain) -> io::Result<Vec<Vec<u8>>> {
        let request = request(libc::NFT_MSG_GETRULE, DUMP, chain.family).text(TABLE, &chain.table);
        let replies = self.query(request.text(NFTA_RULE_CHAIN, &chain.name))?;
        let rules = replies.iter().filter_map(|reply| attribute(reply, FIXED, NFTA_RULE_EXPRESSIONS));
        Ok(rules.map(<[u8]>::to_vec).collect())
    }

    /// The elements of a set in this chain's table.
    pub fn elements(&self, chain: &Chain, set: &str) -> io::Result<Vec<Element>> {
        let request = request(libc::NFT_MSG_GETSETELEM, DUMP, chain.family).text(TABLE, &chain.table);
        let replies = self.query(request.text(NFTA_SET_ELEM_LIST_SET, set))?;
        let lists = replies.iter().filter_map(|reply| attribute(reply, FIXED, NFTA_SET_ELEM_LIST_ELEMENTS));
        Ok(lists.flat_map(list).filter_map(element).collect())
    }
}
