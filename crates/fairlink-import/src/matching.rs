//! One entry of a `match` list, as sets of values that can be intersected.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// A field of a packet that a rule can test, in the order in which they are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Vlan,
    Src,
    Dst,
    /// The subscriber's address, in a policy for both directions.
    Local,
    Proto,
    SrcPort,
    DstPort,
    Dscp,
    Length,
}

/// A test of the firewall mark: its bits in the `mask` must be those of the `value`, which has no others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
}

impl Mark {
    /// The test that passes what both do, if any mark can.
    fn and(self, other: Self) -> Option<Self> {
        let agree = (self.value ^ other.value) & self.mask & other.mask == 0;
        agree.then_some(Self { value: self.value | other.value, mask: self.mask | other.mask })
    }
}

/// A range of numbers, or the addresses of one prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub ipv6: bool,
    pub low: u128,
    pub high: u128,
}

/// A number whose lowest `count` bits are set.
pub fn ones(count: u32) -> u128 {
    u128::MAX.checked_shr(128 - count).unwrap_or(0)
}

impl Span {
    pub fn numbers(low: u16, high: u16) -> Self {
        Self { ipv6: false, low: low.into(), high: high.into() }
    }

    /// All the addresses of one IP version.
    pub fn everywhere(ipv6: bool) -> Self {
        Self { ipv6, low: 0, high: ones(if ipv6 { 128 } else { 32 }) }
    }

    /// The network around an address, or with no `length` the address alone. `None` if that is too long.
    pub fn prefix(address: IpAddr, length: Option<u32>) -> Option<Self> {
        let (bits, width) = match address {
            IpAddr::V4(address) => (address.to_bits().into(), 32_u32),
            IpAddr::V6(address) => (address.to_bits(), 128),
        };
        let hosts = ones(width.checked_sub(length.unwrap_or(width))?);
        Some(Self { ipv6: address.is_ipv6(), low: bits & !hosts, high: bits | hosts })
    }

    /// The values of `width` bits that agree with `value` in the bits of `mask`.
    ///
    /// A gap is a zero in the mask above its lowest one. Each doubles the list, so over six give `None`.
    pub fn masked(value: u128, mask: u128, width: u32) -> Option<Vec<Self>> {
        let free = ones(mask.trailing_zeros().min(width));
        let gaps = ones(width) & !mask & !free;
        if gaps.count_ones() > 6 {
            return None;
        }
        let mut spans = Vec::new();
        let mut filling = 0_u128;
        loop {
            let low = value & mask | filling;
            spans.push(Self { ipv6: width == 128, low, high: low | free });
            if filling == gaps {
                return Some(spans);
            }
            // The next larger subset of the gaps.
            filling = filling.wrapping_sub(gaps) & gaps;
        }
    }

    /// The number of bits that a prefix leaves open.
    pub fn host_bits(self) -> u32 {
        (self.high - self.low).count_ones()
    }

    pub fn first_address(self) -> IpAddr {
        if self.ipv6 {
            Ipv6Addr::from_bits(self.low).into()
        } else {
            Ipv4Addr::from_bits(self.low as u32).into()
        }
    }

    /// The addresses written as a prefix, or as a bare address if it has only one.
    pub fn network(self) -> String {
        match (self.host_bits(), if self.ipv6 { 128 } else { 32 }) {
            (0, _) => self.first_address().to_string(),
            (hosts, width) => format!("{}/{}", self.first_address(), width - hosts),
        }
    }

    pub fn intersect(self, other: Self) -> Option<Self> {
        let low = self.low.max(other.low);
        let high = self.high.min(other.high);
        (self.ipv6 == other.ipv6 && low <= high).then_some(Self { low, high, ..self })
    }

    fn to_toml(self, key: Key) -> String {
        match (key, self.low) {
            (Key::Src | Key::Dst | Key::Local, _) => format!("\"{}\"", self.network()),
            (_, low) if low < self.high => format!("\"{low}-{}\"", self.high),
            (Key::Proto, 1) => "\"icmp\"".to_owned(),
            (Key::Proto, 6) => "\"tcp\"".to_owned(),
            (Key::Proto, 17) => "\"udp\"".to_owned(),
            (Key::Proto, 58) => "\"icmpv6\"".to_owned(),
            (_, number) => number.to_string(),
        }
    }
}

/// A rule. A packet must have one of the values of each key. With no keys, every packet matches.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Match {
    values: BTreeMap<Key, Vec<Span>>,
    pub mark: Option<Mark>,
    pub order: Option<u64>,
}

impl Match {
    /// The rule that tests only the mark.
    pub fn marked(mark: Mark) -> Self {
        Self { mark: (mark.mask != 0).then_some(mark), ..Self::default() }
    }

    /// Narrows it to packets that have one of these values too.
    pub fn require(&mut self, key: Key, mut spans: Vec<Span>) {
        if let Some(old) = self.values.get(&key) {
            spans = old.iter().flat_map(|old| spans.iter().filter_map(|new| old.intersect(*new))).collect();
        }
        self.values.insert(key, spans);
    }

    /// Narrows it to one IP version.
    pub fn require_version(&mut self, ipv6: bool) {
        self.require(Key::Dst, vec![Span::everywhere(ipv6)]);
    }

    /// The packets that match both, if there are any.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let mut both = self.clone();
        for (&key, spans) in &other.values {
            both.require(key, spans.clone());
        }
        both.mark = match (self.mark, other.mark) {
            (Some(one), Some(other)) => Some(one.and(other)?),
            (one, other) => one.or(other),
        };
        let version = |key| Some(both.values.get(&key)?.first()?.ipv6);
        let mixed = version(Key::Src).zip(version(Key::Dst)).is_some_and(|(src, dst)| src != dst);
        (!mixed && both.values.values().all(|spans| !spans.is_empty())).then_some(both)
    }

    pub fn values(&self, key: Key) -> Option<&[Span]> {
        self.values.get(&key).map(Vec::as_slice)
    }

    /// How many values it lists.
    pub fn size(&self) -> usize {
        self.values.values().map(Vec::len).sum()
    }
}

/// Writes it as an inline TOML table.
impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut pairs = Vec::new();
        for (&key, spans) in &self.values {
            let name = match key {
                // The source already tells the IP version.
                Key::Dst
                    if self.values.contains_key(&Key::Src) && spans[0] == Span::everywhere(spans[0].ipv6) =>
                {
                    continue;
                }
                Key::Vlan => "vlan",
                Key::Src => "src",
                Key::Dst => "dst",
                Key::Local => "local",
                Key::Proto => "proto",
                Key::SrcPort => "src_port",
                Key::DstPort => "dst_port",
                Key::Dscp => "dscp",
                Key::Length => "length",
            };
            let values: Vec<String> = spans.iter().map(|span| span.to_toml(key)).collect();
            pairs.push(match values.as_slice() {
                [one] => format!("{name} = {one}"),
                _ => format!("{name} = [{}]", values.join(", ")),
            });
        }
        pairs.extend(self.mark.map(|Mark { value, mask }| match mask {
            u32::MAX => format!("mark = {value}"),
            _ => format!("mark = \"{value:#x}/{mask:#x}\""),
        }));
        pairs.extend(self.order.map(|order| format!("order = {order}")));
        if pairs.is_empty() { f.write_str("{}") } else { write!(f, "{{ {} }}", pairs.join(", ")) }
    }
}
