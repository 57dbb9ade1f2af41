//! Follows packets through an HTB's filters, to find the rules that lead to each leaf.

use std::collections::HashSet;

use super::args::Id;
use super::device::{Attached, LEVELS};
use super::fields::translate;
use super::filter::{Bits, Filter, Link, Protocol, Selector, Test};
use crate::matching::Match;
use crate::notes::Notes;
use crate::shell::Failure;
use fairlink_text::{Problem, quoted};

/// Tables that are linked to from many places multiply their filters. This much is allowed, in
/// filters and their values, and so much more for each filter that there is.
const WORK: (usize, usize) = (1 << 20, 64);

pub struct Rule {
    pub entry: Match,
    /// A minor number. `None` is where packets that match nothing go.
    pub leaf: Option<u16>,
}

/// How packets have come to a table.
#[derive(Clone)]
struct Way<'a> {
    /// What the filters on the classes above require.
    outer: &'a Match,
    protocol: &'a Protocol,
    /// What the links so far require.
    selector: Selector,
    link: Link,
    depth: usize,
}

struct Walk<'a> {
    htb: &'a Attached,
    is_leaf: &'a dyn Fn(u16) -> bool,
    notes: &'a mut Notes,
    rules: Vec<Rule>,
    reached: HashSet<*const Filter>,
    work_left: usize,
}

/// In the order in which they are tried.
pub fn find(htb: &Attached, is_leaf: &dyn Fn(u16) -> bool, notes: &mut Notes) -> Result<Vec<Rule>, Failure> {
    let all = || htb.filters.tables.values().flat_map(|table| table.filters.values());
    let work_left = WORK.0 + WORK.1 * all().count();
    let mut walk = Walk { htb, is_leaf, notes, rules: Vec::new(), reached: HashSet::new(), work_left };
    walk.class(0, &Match::default(), 0)?;
    for filter in all().filter(|&filter| !walk.reached.contains(&std::ptr::from_ref(filter))) {
        let message = "the filter is left out, since no packet gets to it by a way that a policy can match";
        walk.notes.add(
            filter.line,
            Problem::new(message, "check its `parent`, its table and bucket, and what leads to them"),
        );
    }
    Ok(walk.rules)
}

impl Way<'_> {
    /// With these bits too. `None` if they are in a header that no link has found.
    fn and(&self, selector: &Selector) -> Option<Self> {
        let mut way = self.clone();
        way.selector.ipv6 = selector.ipv6.or(way.selector.ipv6);
        for bits in &selector.bits {
            if bits.in_next_header && !self.link.finds_next_header {
                return None;
            }
            way.selector.bits.push(Bits { in_next_header: bits.in_next_header || self.link.eats, ..*bits });
        }
        Some(way)
    }
}

impl Walk<'_> {
    fn spend(&mut self, line: u64, work: usize) -> Result<(), Failure> {
        let too_much = || {
            (line, Problem::new("the filters lead to each other in too many ways", "link to each table once"))
        };
        self.work_left = self.work_left.checked_sub(work).ok_or_else(too_much)?;
        Ok(())
    }

    /// The filters on a class, or for 0 on the qdisc.
    fn class(&mut self, minor: u16, outer: &Match, depth: usize) -> Result<(), Failure> {
        for group in self.htb.filters.groups.range((minor, 0)..=(minor, u32::MAX)).map(|(_, group)| group) {
            let way = Way {
                outer,
                protocol: &group.protocol,
                selector: Selector::default(),
                link: Link::default(),
                depth,
            };
            self.spend(self.htb.qdisc.line, 1)?;
            self.table(group.root, (0, 0, false), &way)?;
        }
        Ok(())
    }

    /// The bits of the `mask` at the `offset` pick the bucket.
    fn table(
        &mut self,
        id: u32,
        (mask, offset, in_next_header): (u32, i32, bool),
        way: &Way<'_>,
    ) -> Result<(), Failure> {
        let Some(table) = self.htb.filters.tables.get(&id) else { return Ok(()) };
        let shift = mask.trailing_zeros() % 32;
        let mask = mask & (table.buckets - 1) << shift;
        for (&(bucket, _), filter) in &table.filters {
            self.spend(filter.line, 1 + way.selector.bits.len())?;
            if (u64::from(bucket) << shift) & !u64::from(mask) == 0 {
                let mut way = way.clone();
                way.selector.bits.push(Bits { value: bucket << shift, mask, offset, in_next_header });
                self.filter(filter, &way)?;
            }
        }
        Ok(())
    }

    fn filter(&mut self, filter: &Filter, way: &Way<'_>) -> Result<(), Failure> {
        let own = match &filter.test {
            Test::Beyond(what) => Err(what.clone()),
            Test::Fields(entry) => way.protocol.frames().map(|frames| frames.and(entry)),
            Test::Bits(selector) => {
                self.spend(filter.line, selector.bits.len())?;
                let Some(way) = way.and(selector) else {
                    let message = "the filter is left out: with no `offset` link, u32 takes the IP header for the next one";
                    self.leave_out(
                        filter,
                        Problem::new(message, "for ports, write `match ip dport` or `match ip sport`"),
                    );
                    return Ok(());
                };
                if let Some(link) = filter.link.filter(|_| way.depth < 2 * LEVELS) {
                    self.reached.insert(filter);
                    let (hash, eats) =
                        ((link.hash.0, link.hash.1, way.link.eats), link.eats || way.link.eats);
                    let finds_next_header = link.finds_next_header || way.link.finds_next_header;
                    let link = Link { finds_next_header, eats, ..link };
                    self.table(link.table, hash, &Way { link, depth: way.depth + 1, ..way.clone() })?;
                }
                if filter.link.is_some() && filter.class.is_none() && filter.actions.is_empty() {
                    return Ok(());
                }
                translate(&way.selector, way.protocol)
            }
        };
        match own.map(|own| own?.and(way.outer)) {
            Ok(Some(entry)) => self.send(filter, entry, way.depth)?,
            Ok(None) => {}
            Err(what) => {
                let to = filter.class.map(|class| format!(" for {class}")).unwrap_or_default();
                let message = format!("the filter{to} is left out, since a policy cannot match {what}");
                self.leave_out(
                    filter,
                    Problem::new(
                        message,
                        "its packets go by the other rules; add a `match` by address, port or DSCP",
                    ),
                );
            }
        }
        Ok(())
    }

    fn leave_out(&mut self, filter: &Filter, problem: Problem) {
        self.reached.insert(filter);
        self.notes.add(filter.line, problem);
    }

    fn send(&mut self, filter: &Filter, entry: Match, depth: usize) -> Result<(), Failure> {
        self.spend(filter.line, entry.size())?;
        let Some(class) = filter.class.filter(|_| !filter.takes_away()) else {
            let message =
                "the filter is left out, since it drops or redirects its packets, or names no class";
            self.leave_out(
                filter,
                Problem::new(message, "its packets go by the other rules; drop them in a firewall"),
            );
            return Ok(());
        };
        self.reached.insert(filter);
        if !filter.actions.is_empty() {
            let message = format!(
                "the filter's {} is left out",
                quoted(&filter.actions[..filter.actions.len().min(8)].join(" "))
            );
            self.notes.add(
                filter.line,
                Problem::new(message, "to limit its packets, give their class a `police` or a `max`"),
            );
        }

        let Id { major, minor } = class;
        let exists = major == self.htb.qdisc.handle && self.htb.classes.contains_key(&minor);
        let has_filters = self.htb.filters.groups.range((minor, 0)..=(minor, u32::MAX)).next().is_some();
        let leaf = Some(minor).filter(|&minor| exists && (self.is_leaf)(minor));
        if leaf.is_none() && exists && has_filters && depth < 2 * LEVELS {
            self.class(minor, &entry, depth + 1)?;
        } else if leaf.is_none() {
            let unshaped = major == self.htb.qdisc.handle && minor == 0;
            let why = if unshaped { "would leave unshaped" } else { "have no leaf to go to" };
            let message = format!("the packets for {class} {why}, and go with those that match nothing");
            self.notes.add(filter.line, Problem::new(message, "give the filter the `flowid` of a leaf"));
        }
        self.rules.push(Rule { entry, leaf });
        Ok(())
    }
}
