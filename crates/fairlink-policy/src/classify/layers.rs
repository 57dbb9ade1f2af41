//! The layers that may come before an IP header, and which of them each EtherType names.

pub(super) const IPV4: u16 = 0x0800;
pub(super) const IPV6: u16 = 0x86dd;
pub(super) const VLAN_TAGS: [u16; 4] = [0x8100, 0x88a8, 0x9100, 0x9200];

/// Up to this value, the field of an EtherType holds the length of an 802.3 frame.
pub(super) const LONGEST_802_3: u16 = 1500;

/// What comes next in a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layer {
    Ethernet,
    /// What this EtherType names.
    Typed(u16),
    Llc,
    Ppp,
    Mpls,
    Ip,
    /// A protocol that plainly carries no IP.
    NotIp,
}

/// A layer and the bytes from its start on. `None` is a header that is cut off, unknown or encrypted.
pub(super) type Step<'a> = Option<(Layer, &'a [u8])>;

/// The big-endian 16 bits at an offset.
#[inline]
pub(super) fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().map(|&pair| u16::from_be_bytes(pair))
}

/// What follows a header that ends with an EtherType at this offset.
pub(super) fn typed_at(header: &[u8], at: usize) -> Step<'_> {
    Some((Layer::Typed(word(header, at)?), header.get(at + 2..)?))
}

/// Steps over the header that an EtherType names.
pub(super) fn typed(ether_type: u16, rest: &[u8]) -> Step<'_> {
    match ether_type {
        IPV4 | IPV6 => Some((Layer::Ip, rest)),
        _ if VLAN_TAGS.contains(&ether_type) => typed_at(rest, 2),
        // A length, or the type of a jumbo frame with LLC.
        0..=LONGEST_802_3 | 0x8870 => Some((Layer::Llc, rest)),
        // Transparent bridging.
        0x6558 => Some((Layer::Ethernet, rest)),
        0x880b => Some((Layer::Ppp, rest)),
        0x8847 | 0x8848 => Some((Layer::Mpls, rest)),
        0x8864 => pppoe(rest),
        // PBB's service tag, which is followed by the customer's whole frame.
        0x88e7 => Some((Layer::Ethernet, rest.get(4..)?)),
        // The tags of VN-Tag, HSR and 802.1CB.
        0x8926 | 0x892f | 0xf1c1 => typed_at(rest, 4),
        // The tags of Cisco's TrustSec and of 802.1BR.
        0x8909 | 0x893f => typed_at(rest, 6),
        _ => carries_no_ip(ether_type).then_some((Layer::NotIp, rest)),
    }
}

fn carries_no_ip(ether_type: u16) -> bool {
    match ether_type {
        // ARP, Wake-on-LAN, reverse ARP (which is SLARP on Cisco HDLC), and PPPoE's discovery.
        0x0806 | 0x0842 | 0x8035 | 0x8863 => true,
        // Flow control, LACP, 802.1X, LLDP, MVRP, MMRP, PTP, CFM, stream reservation and loopback tests.
        0x8808 | 0x8809 | 0x888e | 0x88c7 | 0x88cc | 0x88f5..=0x88f7 | 0x8902 | 0x22ea | 0x9000 => true,
        // CDP and OSI on Cisco HDLC, and TRILL's IS-IS.
        0x2000 | 0xfefe | 0x22f4 => true,
        // DECnet, AppleTalk and IPX.
        0x6001..=0x6004 | 0x809b | 0x80f3 | 0x8137 => true,
        // HomePlug, and the discovery of loops and neighbours by home routers and switches.
        0x887b | 0x88e1 | 0x8912 | 0x8899 | 0x88d9 | 0x893a => true,
        // Industrial buses, audio and video, and storage.
        0x8892 | 0x88a4 | 0x88ab | 0x88b8..=0x88ba | 0x88e3 | 0x88fb | 0x22f0 => true,
        0x88a2 | 0x8906 | 0x8914 | 0x8915 => true,
        _ => false,
    }
}

pub(super) fn pppoe(header: &[u8]) -> Step<'_> {
    let is_session = *header.get(1)? == 0;
    Some((if is_session { Layer::Ppp } else { Layer::NotIp }, header.get(6..)?))
}
