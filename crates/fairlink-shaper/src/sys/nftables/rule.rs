//! What one rule of nf_tables does with the packets that leave by an interface.
//!
//! Tests of the interface, the IP version and the source network are worked out. Any other test is taken to
//! pick out a few packets, or all but a few if it is negated. So a rule for one mark or one destination, as
//! for a port forward's hairpin, does not make the whole interface masquerade.

use std::io;
use std::net::IpAddr;

use super::network::Network;
use super::ruleset::{Chain, Element, NFTA_DATA_VALUE, Ruleset, number};
use crate::sys::netlink::{attribute, list, text};

const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_META_KEY: u16 = 2;
const NFTA_PAYLOAD_BASE: u16 = 2;
const NFTA_PAYLOAD_OFFSET: u16 = 3;
const NFTA_BITWISE_MASK: u16 = 4;
const NFTA_CMP_OP: u16 = 2;
const NFTA_CMP_DATA: u16 = 3;
const NFTA_RANGE_OP: u16 = 2;
const NFTA_LOOKUP_SET: u16 = 1;
const NFTA_LOOKUP_DREG: u16 = 3;
const NFTA_LOOKUP_FLAGS: u16 = 5;
const NFTA_IMMEDIATE_DATA: u16 = 2;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CODE: u16 = 1;
const NFTA_VERDICT_CHAIN: u16 = 2;
const NFTA_NAT_TYPE: u16 = 1;
const NFTA_NAT_FAMILY: u16 = 2;
/// The attribute of the name, in a match and in a target of iptables.
const EXTENSION_NAME: u16 = 1;

// The offsets of fields in the IP headers.
const IPV4_PROTOCOL: u32 = 9;
const IPV4_SOURCE: u32 = 12;
const IPV6_PROTOCOL: u32 = 6;
const IPV6_SOURCE: u32 = 8;

/// An interface, as the bytes that rules compare.
pub(super) struct Interface {
    /// Its name, padded with zeros.
    pub name: Vec<u8>,
    /// It is empty if there is no such interface yet.
    pub index: Vec<u8>,
}

pub(super) enum Verdict {
    Translate,
    Jump(String),
    Goto(String),
    /// The packet leaves the chain as it is.
    Leave,
}

/// A rule that the interface's packets can match.
pub(super) struct Outcome {
    pub verdict: Verdict,
    /// The sources of those that do.
    pub sources: Network,
    /// Whether it picks the interface by its name or index.
    pub names_interface: bool,
    /// Whether it has a test that may or may not hold for most packets.
    pub is_doubtful: bool,
}

/// What the last expression loaded. Both nft and iptables test a value right after they load it.
#[derive(Clone, Copy)]
enum Loaded<'a> {
    Interface(&'a [u8]),
    Family,
    /// The source address, of which at most so many bits count.
    Source(u32),
    /// The inner interface or the protocol, either of which a rule for all of a network's traffic may name.
    Broad,
    Other,
}

/// A rule's expressions, as they are read in turn.
pub(super) struct Reader<'a> {
    ruleset: &'a Ruleset,
    chain: &'a Chain,
    interface: &'a Interface,
    loaded: Loaded<'a>,
    verdict: Option<Verdict>,
    sources: Network,
    names_interface: bool,
    is_doubtful: bool,
}

fn value(attributes: &[u8], kind: u16) -> &[u8] {
    attribute(attributes, 0, kind).and_then(|data| attribute(data, 0, NFTA_DATA_VALUE)).unwrap_or_default()
}

fn constant(attributes: &[u8], kind: u16) -> Option<i32> {
    number(attributes, kind).map(|number| number as i32)
}

fn verdict_in(data: &[u8]) -> Option<Verdict> {
    let verdict = attribute(data, 0, NFTA_DATA_VERDICT)?;
    let chain = || attribute(verdict, 0, NFTA_VERDICT_CHAIN).map(text);
    match constant(verdict, NFTA_VERDICT_CODE)? {
        libc::NFT_JUMP => chain().map(Verdict::Jump),
        libc::NFT_GOTO => chain().map(Verdict::Goto),
        libc::NFT_CONTINUE => None,
        _ => Some(Verdict::Leave),
    }
}

/// The element that has this key, or begins a range that has it.
fn element_for<'a>(elements: &'a [Element], key: &[u8]) -> Option<&'a Element> {
    let has_ranges = elements.iter().any(|element| element.ends_range);
    let candidates = elements.iter().filter(|it| if has_ranges { *it.key <= *key } else { it.key == key });
    candidates.max_by_key(|it| (&it.key, !it.ends_range)).filter(|element| !element.ends_range)
}

impl<'a> Reader<'a> {
    /// Reads for the packets from `sources`, which also gives their IP version.
    pub fn new(ruleset: &'a Ruleset, chain: &'a Chain, interface: &'a Interface, sources: Network) -> Self {
        Self {
            ruleset,
            chain,
            interface,
            loaded: Loaded::Other,
            verdict: None,
            sources,
            names_interface: false,
            is_doubtful: false,
        }
    }

    /// `None` if the rule has no verdict for those packets.
    pub fn read(mut self, expressions: &[u8]) -> io::Result<Option<Outcome>> {
        for expression in list(expressions) {
            let name = attribute(expression, 0, NFTA_EXPR_NAME).map(text).unwrap_or_default();
            if !self.passes(&name, attribute(expression, 0, NFTA_EXPR_DATA).unwrap_or_default())? {
                return Ok(None);
            }
        }
        let Self { verdict, sources, names_interface, is_doubtful, .. } = self;
        Ok(verdict.map(|verdict| Outcome { verdict, sources, names_interface, is_doubtful }))
    }

    fn family(&self) -> i32 {
        if self.sources.address.is_ipv4() { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 }
    }

    /// Whether the packets get past an expression.
    fn passes(&mut self, name: &str, data: &[u8]) -> io::Result<bool> {
        let extension = || attribute(data, 0, EXTENSION_NAME).map(text).unwrap_or_default();
        match name {
            "cmp" => return Ok(self.compares(data)),
            "lookup" => return self.looks_up(data),
            "range" => return Ok(self.guess(constant(data, NFTA_RANGE_OP) == Some(libc::NFT_RANGE_NEQ))),
            "meta" => self.loaded = self.meta(data),
            "payload" => self.loaded = self.payload(data),
            "bitwise" => {
                let bits = value(data, NFTA_BITWISE_MASK).iter().map(|byte| byte.count_ones()).sum();
                self.loaded = match self.loaded {
                    Loaded::Source(_) => Loaded::Source(bits),
                    _ => Loaded::Other,
                };
            }
            "immediate" => self.verdict = attribute(data, 0, NFTA_IMMEDIATE_DATA).and_then(verdict_in),
            "masq" => self.verdict = Some(Verdict::Translate),
            "nat" if constant(data, NFTA_NAT_TYPE) == Some(libc::NFT_NAT_SNAT) => {
                self.verdict = Some(Verdict::Translate);
                let family = constant(data, NFTA_NAT_FAMILY);
                return Ok(family == Some(self.family()) || family == Some(libc::NFPROTO_INET));
            }
            "target" if matches!(&*extension(), "MASQUERADE" | "SNAT") => {
                self.verdict = Some(Verdict::Translate)
            }
            "match" => self.is_doubtful |= extension() != "comment",
            _ => self.loaded = Loaded::Other,
        }
        Ok(true)
    }

    fn meta(&self, data: &[u8]) -> Loaded<'a> {
        match constant(data, NFTA_META_KEY) {
            Some(libc::NFT_META_OIFNAME) => Loaded::Interface(&self.interface.name),
            Some(libc::NFT_META_OIF) => Loaded::Interface(&self.interface.index),
            Some(libc::NFT_META_NFPROTO) => Loaded::Family,
            Some(libc::NFT_META_IIF | libc::NFT_META_IIFNAME | libc::NFT_META_L4PROTO) => Loaded::Broad,
            _ => Loaded::Other,
        }
    }

    fn payload(&self, data: &[u8]) -> Loaded<'a> {
        if constant(data, NFTA_PAYLOAD_BASE) != Some(libc::NFT_PAYLOAD_NETWORK_HEADER) {
            return Loaded::Other;
        }
        match (self.sources.address, number(data, NFTA_PAYLOAD_OFFSET)) {
            (IpAddr::V4(_), Some(IPV4_SOURCE)) => Loaded::Source(32),
            (IpAddr::V6(_), Some(IPV6_SOURCE)) => Loaded::Source(128),
            (IpAddr::V4(_), Some(IPV4_PROTOCOL)) | (IpAddr::V6(_), Some(IPV6_PROTOCOL)) => Loaded::Broad,
            _ => Loaded::Other,
        }
    }

    /// Whether the packets pass a test that cannot be worked out.
    fn guess(&mut self, is_negated: bool) -> bool {
        let is_broad = matches!(self.loaded, Loaded::Source(_) | Loaded::Broad);
        self.is_doubtful |= is_broad && !is_negated;
        is_broad || is_negated
    }

    fn compares(&mut self, data: &[u8]) -> bool {
        let wanted = value(data, NFTA_CMP_DATA);
        let is_negated = match constant(data, NFTA_CMP_OP) {
            Some(libc::NFT_CMP_EQ) => false,
            Some(libc::NFT_CMP_NEQ) => true,
            _ => return self.guess(false),
        };
        match self.loaded {
            // A wildcard compares only the bytes before it, and a whole name its closing zero too.
            Loaded::Interface(own) => {
                self.names_interface |= !is_negated;
                own.starts_with(wanted) != is_negated
            }
            Loaded::Family => (wanted == [self.family() as u8]) != is_negated,
            Loaded::Source(bits) if !is_negated => self.narrow_sources(wanted, bits),
            _ => self.guess(is_negated),
        }
    }

    /// Keeps the sources that begin with these bytes, of which at most `bits` count. False if none do.
    fn narrow_sources(&mut self, start: &[u8], bits: u32) -> bool {
        let byte = |at: usize| start.get(at).copied().unwrap_or(0);
        let address = match self.sources.address {
            IpAddr::V4(_) => IpAddr::from(std::array::from_fn::<u8, 4, _>(byte)),
            IpAddr::V6(_) => IpAddr::from(std::array::from_fn::<u8, 16, _>(byte)),
        };
        let length = bits.min(8 * start.len() as u32) as u8;
        let common = self.sources.common(Network { address, length });
        self.sources = common.unwrap_or(self.sources);
        common.is_some()
    }

    fn looks_up(&mut self, data: &[u8]) -> io::Result<bool> {
        let is_negated = constant(data, NFTA_LOOKUP_FLAGS).unwrap_or(0) & libc::NFT_LOOKUP_F_INV != 0;
        let Loaded::Interface(own) = self.loaded else { return Ok(self.guess(is_negated)) };
        let set = attribute(data, 0, NFTA_LOOKUP_SET).map(text).unwrap_or_default();
        let elements = self.ruleset.elements(self.chain, &set)?;
        let element = element_for(&elements, own);
        if constant(data, NFTA_LOOKUP_DREG) == Some(libc::NFT_REG_VERDICT) {
            self.verdict = element.and_then(|element| verdict_in(element.data.as_ref()?));
        }
        self.names_interface |= !is_negated;
        Ok(element.is_some() != is_negated)
    }
}
