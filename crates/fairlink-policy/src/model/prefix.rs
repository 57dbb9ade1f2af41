//! The header fields that rules test, and sets of their values.
//!
//! Addresses, port ranges and code points are all written as bit prefixes, so that one index serves
//! them all. A mark's mask need not be a prefix, so the mask and the bits under it are written side by
//! side, as one value.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

/// A header field, or something else that is known of a packet, that a rule can test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Field {
    Src,
    Dst,
    SrcPort,
    DstPort,
    Proto,
    Dscp,
    Vlan,
    Length,
    Mark,
    InDev,
    Cgroup,
}

impl Field {
    pub const ALL: [Self; 11] = [
        Self::Src,
        Self::Dst,
        Self::SrcPort,
        Self::DstPort,
        Self::Proto,
        Self::Dscp,
        Self::Vlan,
        Self::Length,
        Self::Mark,
        Self::InDev,
        Self::Cgroup,
    ];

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
            Self::Length => "length",
            Self::Mark => "mark",
            Self::InDev => "in_dev",
            Self::Cgroup => "cgroup",
        }
    }
}

/// The values of one field that begin with the same `length` bits.
///
/// Prefixes sort by field, and within a field each comes before those that it covers. The struct is
/// packed because the alignment of `u128` would pad its 18 bytes to 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(Rust, packed(2))]
pub(crate) struct Prefix {
    /// Twice the field's number, plus one for an IPv6 address. The two IP versions are kept apart
    /// because no prefix of one covers an address of the other.
    pub key_space: u8,
    /// The prefix in the highest bits, and then zeros.
    bits: u128,
    pub length: u8,
}

/// The highest `length` bits.
fn mask(length: u8) -> u128 {
    !u128::MAX.checked_shr(length.into()).unwrap_or(0)
}

impl Prefix {
    /// The prefix that covers just one address.
    pub fn address(field: Field, address: IpAddr) -> Self {
        let key_space = 2 * field as u8;
        match address {
            IpAddr::V4(address) => Self { key_space, bits: u128::from(address.to_bits()) << 96, length: 32 },
            IpAddr::V6(address) => Self { key_space: key_space + 1, bits: address.to_bits(), length: 128 },
        }
    }

    /// The prefix that covers just one value of a field that is neither an address nor the mark.
    pub fn number(field: Field, value: u32) -> Self {
        Self { key_space: 2 * field as u8, bits: u128::from(value) << 96, length: 32 }
    }

    /// The marks that agree with `mark` in the bits of `mask`. These sort by their masks first.
    pub fn mark(mark: u32, mask: u32) -> Self {
        let bits = u128::from(mask) << 96 | u128::from(mark & mask) << 64;
        Self { key_space: 2 * Field::Mark as u8, bits, length: 64 }
    }

    /// The mask of a prefix that [`mark`](Self::mark) made.
    pub fn mark_mask(self) -> u32 {
        (self.bits >> 96) as u32
    }

    /// The bits under the mask of a prefix that [`mark`](Self::mark) made.
    pub fn mark_value(self) -> u32 {
        (self.bits >> 64) as u32
    }

    /// The value that [`number`](Self::number) was given.
    pub fn first_number(self) -> u32 {
        (self.bits >> 96) as u32
    }

    /// The lowest address under a prefix of `src` or `dst`.
    pub fn first_address(self) -> IpAddr {
        if self.is_ipv6() {
            Ipv6Addr::from_bits(self.bits).into()
        } else {
            Ipv4Addr::from_bits(self.first_number()).into()
        }
    }

    /// Whether it covers just one value.
    pub fn is_single(self) -> bool {
        self.length >= if self.is_ipv6() { 128 } else { 32 }
    }

    /// The two prefixes that are one bit longer, unless it covers just one value.
    pub fn halves(self) -> Option<[Self; 2]> {
        if self.is_single() {
            return None;
        }
        let lower = Self { length: self.length + 1, ..self };
        Some([lower, Self { bits: self.bits | 1 << (127 - self.length), ..lower }])
    }

    /// The fewest prefixes that cover just this range.
    pub fn covering(field: Field, range: RangeInclusive<u32>) -> impl Iterator<Item = Self> {
        let mut next = u64::from(*range.start());
        let end = u64::from(*range.end()) + 1;
        std::iter::from_fn(move || {
            if next >= end {
                return None;
            }
            // The largest block that is aligned at `next` and does not pass the end.
            let free_bits = next.trailing_zeros().min((end - next).ilog2());
            let prefix = Self::number(field, next as u32).cut_to(32 - free_bits as u8);
            next += 1 << free_bits;
            Some(prefix)
        })
    }

    pub fn field(self) -> Field {
        Field::ALL[usize::from(self.key_space / 2)]
    }

    pub fn is_ipv6(self) -> bool {
        self.key_space % 2 == 1
    }

    /// The prefix of its first `length` bits.
    pub fn cut_to(self, length: u8) -> Self {
        Self { bits: self.bits & mask(length), length, ..self }
    }

    /// Whether every value under `other` is under this prefix too.
    pub fn covers(self, other: Self) -> bool {
        self.length <= other.length && other.cut_to(self.length) == self
    }
}
