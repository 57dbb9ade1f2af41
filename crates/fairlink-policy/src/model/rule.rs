//! Match rules. Addresses, ports and codes are all sets of bit prefixes, so one index serves them all.

use std::net::IpAddr;
use std::ops::RangeInclusive;

/// The IP protocols whose headers begin with the two ports: TCP, UDP, DCCP, SCTP and UDP-Lite.
pub const WITH_PORTS: [u8; 5] = [6, 17, 33, 132, 136];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Src,
    Dst,
    SrcPort,
    DstPort,
    Proto,
    Dscp,
    Vlan,
}

impl Field {
    pub const ALL: [Self; 7] =
        [Self::Src, Self::Dst, Self::SrcPort, Self::DstPort, Self::Proto, Self::Dscp, Self::Vlan];

    /// The key of a `match` entry that tests this field.
    pub const fn key(self) -> &'static str {
        match self {
            Self::Src => "src",
            Self::Dst => "dst",
            Self::SrcPort => "src_port",
            Self::DstPort => "dst_port",
            Self::Proto => "proto",
            Self::Dscp => "dscp",
            Self::Vlan => "vlan",
        }
    }
}

/// Each field has two lanes, since no IPv4 prefix covers an IPv6 address, nor the other way round.
pub(crate) const LANES: usize = 2 * Field::ALL.len();

/// The first `length` of `bits`, which are zero after that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Prefix {
    pub lane: u8,
    pub bits: u128,
    pub length: u8,
}

fn mask(length: u8) -> u128 {
    !u128::MAX.checked_shr(length.into()).unwrap_or(0)
}

impl Prefix {
    /// With no `length`, the whole address.
    pub fn address(field: Field, address: IpAddr, length: Option<u8>) -> Self {
        let (family, bits, whole) = match address {
            IpAddr::V4(address) => (0, u128::from(address.to_bits()) << 96, 32),
            IpAddr::V6(address) => (1, address.to_bits(), 128),
        };
        let length = length.unwrap_or(whole);
        Self { lane: 2 * field as u8 + family, bits: bits & mask(length), length }
    }

    pub fn number(field: Field, value: u16, length: u8) -> Self {
        Self { lane: 2 * field as u8, bits: u128::from(value) << 112, length }
    }

    /// The fewest prefixes that cover just this range.
    pub fn covering(field: Field, range: RangeInclusive<u16>) -> impl Iterator<Item = Self> {
        let (mut next, end) = (u32::from(*range.start()), u32::from(*range.end()) + 1);
        std::iter::from_fn(move || {
            let free_bits = next.trailing_zeros().min(end.checked_sub(next)?.checked_ilog2()?);
            let prefix = Self::number(field, next as u16, 16 - free_bits as u8);
            next += 1 << free_bits;
            Some(prefix)
        })
    }

    pub fn cut_to(self, length: u8) -> Self {
        Self { bits: self.bits & mask(length), length, ..self }
    }

    fn covers(self, other: Self) -> bool {
        self.lane == other.lane && self.length <= other.length && other.bits & mask(self.length) == self.bits
    }
}

/// One key of a `match` entry: the field must fall under one of the prefixes.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    pub field: Field,
    /// Sorted, and none covers another.
    prefixes: Vec<Prefix>,
}

impl Condition {
    pub fn new(field: Field, mut prefixes: Vec<Prefix>) -> Self {
        prefixes.sort_unstable();
        prefixes.dedup_by(|later, earlier| earlier.covers(*later));
        prefixes.shrink_to_fit();
        Self { field, prefixes }
    }

    pub fn prefixes(&self) -> &[Prefix] {
        &self.prefixes
    }

    /// Whether one of the prefixes covers a value of the field.
    pub fn allows(&self, value: Prefix) -> bool {
        let after = self.prefixes.partition_point(|prefix| *prefix <= value);
        self.prefixes[..after].last().is_some_and(|prefix| prefix.covers(value))
    }
}

/// One entry of a `match` list.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rule {
    pub line: u64,
    pub order: Option<i64>,
    pub conditions: Vec<Condition>,
}

impl Rule {
    /// Why no packet can match it, if none can.
    pub fn contradiction(&self) -> Option<&'static str> {
        let of = |field| self.conditions.iter().find(|condition| condition.field == field);
        let has_family =
            |condition: &Condition, family| condition.prefixes.iter().any(|prefix| prefix.lane % 2 == family);
        if let Some((src, dst)) = of(Field::Src).zip(of(Field::Dst))
            && !(0..2).any(|family| has_family(src, family) && has_family(dst, family))
        {
            return Some("its `src` and `dst` are of different IP versions");
        }
        let portless = of(Field::Proto).is_some_and(|condition| {
            !WITH_PORTS.iter().any(|&proto| condition.allows(Prefix::number(Field::Proto, proto.into(), 16)))
        });
        (portless && of(Field::SrcPort).or(of(Field::DstPort)).is_some())
            .then_some("its protocol has no ports")
    }

    /// Where it is, and what it looks at.
    pub fn describe(&self) -> String {
        let keys = self.conditions.iter().map(|condition| condition.field.key().to_owned());
        let keys: Vec<String> = keys.chain(self.order.map(|order| format!("order {order}"))).collect();
        format!(
            "the entry on line {} ({})",
            self.line,
            if keys.is_empty() { "empty".to_owned() } else { keys.join(", ") }
        )
    }
}
