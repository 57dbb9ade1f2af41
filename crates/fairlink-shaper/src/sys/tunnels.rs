//! Recognising the tunnels that need more than a packet's bytes to send it.

use super::netlink::attribute;

const IFLA_VXLAN_COLLECT_METADATA: u16 = 25;
const IFLA_GENEVE_COLLECT_METADATA: u16 = 6;
const IFLA_GRE_COLLECT_METADATA: u16 = 18;
const IFLA_IPTUN_COLLECT_METADATA: u16 = 19;
const IFLA_XFRM_COLLECT_METADATA: u16 = 3;
const IFLA_IPTUN_REMOTE: u16 = 3;

/// A tunnel that takes its far end from each packet's route. A packet has lost that when it has been shaped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RoutedTunnel {
    /// It is in `external` mode, and so also tells its bridge or switch where each packet came from.
    External,
    /// It is IP-in-IP with no remote address.
    NoRemote,
}

impl RoutedTunnel {
    /// Judges an interface by its kind, and by the attributes of that kind.
    pub fn of(kind: &str, settings: &[u8]) -> Option<Self> {
        let get = |number| attribute(settings, 0, number);
        let is_ip_in_ip = matches!(kind, "ipip" | "sit" | "ip6tnl");
        let is_external = match kind {
            "vxlan" => get(IFLA_VXLAN_COLLECT_METADATA) == Some(&[1]),
            "geneve" => get(IFLA_GENEVE_COLLECT_METADATA).is_some(),
            "gretap" | "ip6gretap" | "erspan" | "ip6erspan" => get(IFLA_GRE_COLLECT_METADATA).is_some(),
            "xfrm" => get(IFLA_XFRM_COLLECT_METADATA).is_some(),
            "bareudp" => true,
            _ => is_ip_in_ip && get(IFLA_IPTUN_COLLECT_METADATA).is_some(),
        };
        if is_external {
            return Some(Self::External);
        }
        let lacks_remote = is_ip_in_ip && get(IFLA_IPTUN_REMOTE)?.iter().all(|&byte| byte == 0);
        lacks_remote.then_some(Self::NoRemote)
    }
}
