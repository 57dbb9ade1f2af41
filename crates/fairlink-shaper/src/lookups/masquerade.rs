//! Warning of a policy that looks for private addresses on an interface where NAT hides them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fairlink_policy::Policy;
use fairlink_text::{Diagnostic, Problem, quoted};

use crate::Direction;
use crate::sys::nftables::{Network, translated_sources};

/// The ranges of RFC 1918, RFC 6598 and RFC 4193.
const PRIVATE: [Network; 5] = [
    Network { address: IpAddr::V4(Ipv4Addr::new(10, 0, 0, 0)), length: 8 },
    Network { address: IpAddr::V4(Ipv4Addr::new(172, 16, 0, 0)), length: 12 },
    Network { address: IpAddr::V4(Ipv4Addr::new(192, 168, 0, 0)), length: 16 },
    Network { address: IpAddr::V4(Ipv4Addr::new(100, 64, 0, 0)), length: 10 },
    Network { address: IpAddr::V6(Ipv6Addr::new(0xfc00, 0, 0, 0, 0, 0, 0, 0)), length: 7 },
];

const HELP: &str = "set `nat = true` under [link], or shape the inner interface";

/// One warning for all rules and classes per host that would see the interface's address in place of a host's.
pub(super) fn warning(policy: &Policy, device: &str, direction: Direction) -> Option<Diagnostic> {
    let by_source = direction == Direction::Egress;
    let private_networks = || {
        let named = policy.named_networks(by_source);
        let named = named.map(|(address, length, line)| (Network { address, length }, line));
        named.filter(|(network, _)| PRIVATE.iter().any(|private| private.covers(*network)))
    };
    let per_host = || {
        let classes = policy.classes.iter();
        classes.filter(|class| class.per_host.is_some_and(|hosts| hosts.by_source == by_source))
    };
    if policy.link.nat || private_networks().next().is_none() && per_host().next().is_none() {
        return None;
    }
    let translated = translated_sources(device).ok().filter(|sources| !sources.is_empty())?;

    let is_translated = |network: Network| translated.iter().any(|sources| sources.common(network).is_some());
    let mut hidden = private_networks().filter(|&(network, _)| is_translated(network));
    let key = if by_source { "src" } else { "dst" };
    let (effect, line, repeats) = match hidden.next() {
        Some((network, line)) => {
            let effect = format!("`{key}` {network} matches no translated packet there");
            (effect, Some(line), hidden.count() + per_host().count())
        }
        None => {
            let class = per_host().next()?;
            let effect = format!("class {} takes all hosts behind it as one", quoted(&class.name));
            (effect, class.line, per_host().count() - 1)
        }
    };
    let others = if repeats > 0 { format!(" (and {repeats} more like it)") } else { String::new() };
    let message = format!("NAT on {} hides private addresses, so {effect}{others}", quoted(device));
    Some(Problem::new(message, HELP).at(&policy.file, line))
}
