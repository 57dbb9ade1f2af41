//! Asking nf_tables whose packets an interface masquerades. That covers iptables-nft, but not legacy iptables.

mod network;
mod rule;
mod ruleset;

use std::io;

use hashbrown::HashSet;

pub(crate) use self::network::Network;
use self::rule::{Interface, Reader, Verdict};
use self::ruleset::{Chain, Ruleset};
use super::netlink::Netlink;

/// A chain that packets reach.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Visit {
    chain: Chain,
    sources: Network,
    /// Whether a rule on the way picked the interface.
    names_interface: bool,
}

/// The source networks that `masquerade` or `snat` rewrites in packets that leave by this interface.
pub(crate) fn translated_sources(device: &str) -> io::Result<Vec<Network>> {
    if !ruleset::may_translate() {
        return Ok(Vec::new());
    }
    let interface = interface(device)?;
    let ruleset = Ruleset::open()?;
    let mut pending = Vec::new();
    for chain in ruleset.source_nat_chains()? {
        let versions: &[Network] = match i32::from(chain.family) {
            libc::NFPROTO_IPV4 => &[Network::ALL_IPV4],
            libc::NFPROTO_IPV6 => &[Network::ALL_IPV6],
            _ => &[Network::ALL_IPV4, Network::ALL_IPV6],
        };
        pending.extend(versions.iter().map(|&sources| Visit {
            chain: chain.clone(),
            sources,
            names_interface: false,
        }));
    }

    let mut visited = HashSet::new();
    let mut translated = Vec::new();
    while let Some(visit) = pending.pop() {
        if visited.insert(visit.clone()) {
            walk(&ruleset, &interface, &visit, &mut pending, &mut translated)?;
        }
    }
    Ok(translated)
}

fn interface(device: &str) -> io::Result<Interface> {
    let link = Netlink::open()?.link(device)?;
    let index = link.as_ref().map(|link| link.index.to_ne_bytes().to_vec()).unwrap_or_default();
    // Rules know an interface only by its true name, and `device` may be an alternative one.
    let mut name = link.map_or_else(|| device.to_owned(), |link| link.name).into_bytes();
    name.resize(libc::IFNAMSIZ, 0);
    Ok(Interface { name, index })
}

/// Goes through a chain's rules, and notes the sources that they translate and the chains that they lead to.
fn walk(
    ruleset: &Ruleset,
    interface: &Interface,
    visit: &Visit,
    pending: &mut Vec<Visit>,
    translated: &mut Vec<Network>,
) -> io::Result<()> {
    for rule in ruleset.rules(&visit.chain)? {
        let reader = Reader::new(ruleset, &visit.chain, interface, visit.sources);
        let Some(outcome) = reader.read(&rule)? else { continue };
        let names_interface = visit.names_interface || outcome.names_interface;
        // A doubt is settled against NAT, unless the rules have picked this very interface.
        let is_believed = !outcome.is_doubtful || names_interface;
        let takes_all = outcome.sources == visit.sources && !(outcome.is_doubtful && names_interface);
        let ends_chain = takes_all && matches!(outcome.verdict, Verdict::Leave | Verdict::Goto(_));
        match outcome.verdict {
            Verdict::Translate if is_believed => translated.push(outcome.sources),
            Verdict::Jump(name) | Verdict::Goto(name) if is_believed => {
                let chain = Chain { name, ..visit.chain.clone() };
                pending.push(Visit { chain, sources: outcome.sources, names_interface });
            }
            _ => {}
        }
        if ends_chain {
            break;
        }
    }
    Ok(())
}
