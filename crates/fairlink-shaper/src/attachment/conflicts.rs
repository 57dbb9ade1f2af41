//! Warnings about other programs' qdiscs, filters and settings, which the shaper leaves in place.

use std::io;

use fairlink_text::Problem;

use super::Method;
use crate::sys::links::Link;
use crate::sys::netlink::Netlink;
use crate::sys::tc::Filter;
use crate::sys::{Direction, Hook};

/// The kinds of qdisc that delay packets.
const SHAPING_QDISCS: [&str; 7] = ["htb", "tbf", "hfsc", "cake", "cbq", "cbs", "netem"];

/// Finds what else on the interface may shape the packets of these directions, or keep them from the shaper.
pub(super) fn find(
    netlink: &Netlink,
    link: &Link,
    directions: &[Direction],
    method: Method,
) -> io::Result<Vec<Problem>> {
    let device = &link.name;
    let qdiscs = netlink.qdiscs(link.index)?;
    let mut problems = Vec::new();

    if directions.contains(&Direction::Egress)
        && let Some(kind) = qdiscs.iter().find(|kind| SHAPING_QDISCS.contains(&kind.as_str()))
    {
        problems.push(Problem::new(
            format!("its {kind} qdisc is left alone, and may still shape what fairlink sends"),
            format!("if that is not meant, run `tc qdisc del dev {device} root`"),
        ));
    }

    if directions.contains(&Direction::Ingress) && link.is_bridge && bridges_call_the_firewall() {
        problems.push(Problem::new(
            "br_netfilter is on, so incoming packets pass the firewall twice, which breaks port redirects and DNAT",
            "shape the bridge's port instead, or set net.bridge.bridge-nf-call-iptables and -ip6tables to 0",
        ));
    }

    // Such a packet's headers look wrong to the kernel, which then tries to segment it for the TUN device, and fails.
    if directions.contains(&Direction::Ingress) && link.is_sit && method == Method::Classic {
        problems.push(Problem::new(
            "by the method `classic`, recent kernels drop the IPv6 packets that GRO has merged before this tunnel",
            "use `--attach tcx` or `--attach filter`, or run `ethtool -K IFACE gro off` on the interface that carries it",
        ));
    }

    let has_clsact = qdiscs.iter().any(|kind| kind == "clsact");
    for &direction in directions {
        // Only `clsact` has egress filters. Asked for them, an `ingress` qdisc lists its ingress filters.
        if direction == Direction::Egress && !has_clsact {
            continue;
        }
        let filters = netlink.filters(Hook { index: link.index, direction })?;
        if let Some(message) = filter_conflict(&filters, direction, method) {
            let help = format!("`tc filter show dev {device} {}` shows it", direction.name());
            problems.push(Problem::new(message, help));
        }
    }
    Ok(problems)
}

fn bridges_call_the_firewall() -> bool {
    ["iptables", "ip6tables"].into_iter().any(|tables| {
        let setting = std::fs::read_to_string(format!("/proc/sys/net/bridge/bridge-nf-call-{tables}"));
        setting.is_ok_and(|value| value.trim() == "1")
    })
}

/// Describes the worst conflict among the filters of one hook, if there is any.
fn filter_conflict(filters: &[Filter], direction: Direction, method: Method) -> Option<String> {
    let direction = direction.name();
    // A TCX program runs before every filter, as if it had priority 0.
    let our_priority = filters.iter().find(|filter| filter.is_ours()).map_or(0, |filter| filter.priority);
    let others: Vec<&Filter> = filters.iter().filter(|filter| !filter.is_ours()).collect();

    if others.iter().any(|filter| filter.priority < our_priority) {
        let looping = if method == Method::Classic { ", and if it sets a mark, packets loop" } else { "" };
        Some(format!(
            "another {direction} filter comes before fairlink's; what that accepts is not shaped{looping}"
        ))
    } else if others.iter().any(|filter| filter.may_shape) {
        Some(format!("an {direction} filter that polices or redirects is left alone, and may still shape"))
    } else {
        None
    }
}
