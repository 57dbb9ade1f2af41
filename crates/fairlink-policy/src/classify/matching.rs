//! Whether a packet matches one rule.

use super::headers::Headers;
use crate::model::prefix::{Field, Prefix};
use crate::model::rule::Rule;

impl Field {
    /// The packet's value of this field, as a prefix of full length.
    pub(super) fn of(self, headers: &Headers) -> Option<Prefix> {
        let number = |value: Option<u16>| value.map(|value| Prefix::number(self, value));
        match self {
            Self::Src => headers.src.map(|address| Prefix::address(self, address)),
            Self::Dst => headers.dst.map(|address| Prefix::address(self, address)),
            Self::SrcPort => number(headers.src_port),
            Self::DstPort => number(headers.dst_port),
            Self::Proto => number(headers.proto.map(u16::from)),
            Self::Dscp => number(headers.dscp.map(u16::from)),
            Self::Vlan => number(headers.vlan),
        }
    }
}

impl Rule<'_> {
    /// Whether the packet meets all of the rule's conditions.
    pub(super) fn matches(self, headers: &Headers) -> bool {
        self.fields().all(|field| field.of(headers).is_some_and(|value| self.allows(value)))
    }
}
