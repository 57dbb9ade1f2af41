//! Match rules. A *rule* is one entry of a class's `match` list, and each of its keys is a *condition*:
//! the packet's value of that field must fall under one of the condition's prefixes.

use std::ops::Range;

use super::metadata::MetadataUse;
use super::prefix::{Field, Prefix};

/// The IP protocols whose headers begin with the two ports: TCP, UDP, DCCP, SCTP and UDP-Lite.
pub const WITH_PORTS: [u8; 5] = [6, 17, 33, 132, 136];

/// All rules of a policy, in two flat arrays. Vectors for each rule and condition would take several
/// times the memory.
#[derive(Debug, Default)]
pub(crate) struct RuleSet {
    records: Vec<Record>,
    prefixes: Vec<Prefix>,
    pub metadata: MetadataUse,
}

/// A [`Rule`] as it is stored.
#[derive(Debug)]
struct Record {
    line: u32,
    /// The `order` key, if `has_order`. An `Option` would make the record a third larger.
    order: i64,
    has_order: bool,
    /// A bit for each field that has a condition.
    fields: u16,
    prefixes: Range<u32>,
}

impl RuleSet {
    /// The index that the next rule will get.
    pub fn next_index(&self) -> u32 {
        self.records.len() as u32
    }

    /// Adds a rule, given the prefixes of all its conditions in any order.
    pub fn push(&mut self, line: u64, order: Option<i64>, mut prefixes: Vec<Prefix>) -> Rule<'_> {
        prefixes.sort_unstable();
        prefixes.dedup_by(|later, earlier| earlier.covers(*later));
        let start = self.prefixes.len() as u32;
        self.prefixes.extend_from_slice(&prefixes);

        let index = self.next_index();
        self.records.push(Record {
            line: line as u32,
            order: order.unwrap_or(0),
            has_order: order.is_some(),
            fields: prefixes.iter().fold(0, |fields, prefix| fields | 1 << prefix.field() as u8),
            prefixes: start..self.prefixes.len() as u32,
        });
        self.get(index)
    }

    #[inline]
    pub fn get(&self, index: u32) -> Rule<'_> {
        let record = &self.records[index as usize];
        Rule {
            line: record.line,
            order: record.has_order.then_some(record.order),
            fields: record.fields.into(),
            prefixes: &self.prefixes[record.prefixes.start as usize..record.prefixes.end as usize],
        }
    }

    /// Readies the set for matching, once the last rule has been added.
    pub fn finish(&mut self) {
        self.metadata.link_cgroups();
        self.records.shrink_to_fit();
        self.prefixes.shrink_to_fit();
    }
}

/// One entry of a `match` list.
#[derive(Clone, Copy)]
pub(crate) struct Rule<'a> {
    pub line: u32,
    pub order: Option<i64>,
    /// Wider than in the record. The compiler stores a `u16` here and loads 32 bits, which stalls the CPU.
    fields: u32,
    /// The prefixes of all conditions. They are sorted, and none covers another.
    prefixes: &'a [Prefix],
}

impl<'a> Rule<'a> {
    /// Whether it has a condition on this field.
    pub fn tests(self, field: Field) -> bool {
        self.fields & 1 << field as u8 != 0
    }

    /// The fields that it has conditions on.
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = Field> {
        let mut remaining = self.fields;
        std::iter::from_fn(move || {
            let field = *Field::ALL.get(remaining.trailing_zeros() as usize)?;
            remaining &= remaining - 1;
            Some(field)
        })
    }

    /// The prefixes of each condition.
    pub fn conditions(self) -> impl Iterator<Item = &'a [Prefix]> {
        self.prefixes.chunk_by(|one, next| one.field() == next.field())
    }

    /// The prefixes of its condition on a field. There are none if it does not test the field.
    pub fn condition(self, field: Field) -> &'a [Prefix] {
        let start = self.prefixes.partition_point(|prefix| prefix.field() < field);
        let end = self.prefixes.partition_point(|prefix| prefix.field() <= field);
        &self.prefixes[start..end]
    }

    /// Whether one of its prefixes covers this value of a field.
    #[inline]
    pub fn allows(self, value: Prefix) -> bool {
        let after = self.prefixes.partition_point(|prefix| *prefix <= value);
        self.prefixes[..after].last().is_some_and(|prefix| prefix.covers(value))
    }

    /// Whether its condition on the mark allows this one. It takes a search for each different mask.
    pub fn allows_mark(self, mark: u32) -> bool {
        let mut untried = self.condition(Field::Mark);
        while let Some(first) = untried.first() {
            let mask = first.mark_mask();
            if untried.binary_search(&Prefix::mark(mark, mask)).is_ok() {
                return true;
            }
            untried = &untried[untried.partition_point(|prefix| prefix.mark_mask() == mask)..];
        }
        false
    }

    /// Why no packet can match it, if none can.
    pub fn contradiction(self) -> Option<&'static str> {
        if self.tests(Field::Src) && self.tests(Field::Dst) {
            let has_version = |field, is_ipv6| {
                self.prefixes.iter().any(|prefix| prefix.field() == field && prefix.is_ipv6() == is_ipv6)
            };
            let both_have = |is_ipv6| has_version(Field::Src, is_ipv6) && has_version(Field::Dst, is_ipv6);
            if !both_have(false) && !both_have(true) {
                return Some("its `src` and `dst` are of different IP versions");
            }
        }
        let tests_ports = self.tests(Field::SrcPort) || self.tests(Field::DstPort);
        let allows_protocol = |&proto: &u8| self.allows(Prefix::number(Field::Proto, proto.into()));
        if tests_ports && self.tests(Field::Proto) && !WITH_PORTS.iter().any(allows_protocol) {
            return Some("its protocol has no ports");
        }
        None
    }

    /// Its line and its keys, in words.
    pub fn describe(self) -> String {
        let mut keys: Vec<String> = self.fields().map(|field| field.key().to_owned()).collect();
        if let Some(order) = self.order {
            keys.push(format!("order {order}"));
        }
        let keys = if keys.is_empty() { "empty".to_owned() } else { keys.join(", ") };
        format!("the entry on line {} ({keys})", self.line)
    }
}
