//! Follows packets through a qdisc's filters, to find the rules that lead to each leaf.

use std::collections::HashSet;

use fairlink_text::{Problem, quoted};

use super::fields::translate;
use crate::matching::{Mark, Match};
use crate::notes::{LineProblem, Notes};
use crate::tc::attached::AttachedQdisc;
use crate::tc::device::MAX_LEVELS;
use crate::tc::filter::{Filter, HashKey, Link, Protocol, Selector, Test, U32Key, Unsupported};
use crate::tc::qdisc::Qdisc;
use crate::tc::values::Id;

/// The work that a walk may take, in filters visited and values produced, is `BASE_WORK` and
/// `WORK_PER_FILTER` for each filter. Tables that are linked to from many places would take exponential time.
const BASE_WORK: usize = 1 << 20;
const WORK_PER_FILTER: usize = 64;

/// How many links and inner classes a packet is followed through. Links may form a cycle.
const MAX_DEPTH: usize = 2 * MAX_LEVELS;

pub struct Rule {
    pub entry: Match,
    /// The leaf's minor number. With `None`, the packets go where those that match nothing go.
    pub leaf: Option<u16>,
}

/// The filters by which packets have come to a table.
#[derive(Clone)]
struct Path<'a> {
    /// What the filters on the classes above require.
    outer: &'a Match,
    protocol: &'a Protocol,
    /// What the links so far require.
    selector: Selector,
    link: Link,
    depth: usize,
}

struct Walk<'a> {
    owner: &'a AttachedQdisc,
    is_leaf: &'a dyn Fn(u16) -> bool,
    notes: &'a mut Notes,
    rules: Vec<Rule>,
    reached: HashSet<*const Filter>,
    work_left: usize,
}

/// Finds the rules, in the order in which the kernel tries them.
pub fn find(
    owner: &AttachedQdisc,
    is_leaf: &dyn Fn(u16) -> bool,
    notes: &mut Notes,
) -> Result<Vec<Rule>, LineProblem> {
    let all = || owner.filters.all();
    let work_left = BASE_WORK + WORK_PER_FILTER * all().count();
    let mut walk = Walk { owner, is_leaf, notes, rules: Vec::new(), reached: HashSet::new(), work_left };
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

fn marks_stay() -> Problem {
    let message =
        "marks become matches on `mark`, and the firewall's rules that set them stay where they are";
    Problem::new(message, "keep those rules; a capture has no marks, so `sim --trace` cannot follow them")
}

impl Path<'_> {
    /// The path with these tests added. `None` if they are in a header that no link has found.
    fn and(&self, selector: &Selector) -> Option<Self> {
        let mut path = self.clone();
        path.selector.ipv6 = selector.ipv6.or(path.selector.ipv6);
        path.selector.marks.extend(&selector.marks);
        for key in &selector.keys {
            if key.in_next_header && !self.link.finds_next_header {
                return None;
            }
            path.selector.keys.push(U32Key { in_next_header: key.in_next_header || self.link.eats, ..*key });
        }
        Some(path)
    }
}

impl Walk<'_> {
    fn spend(&mut self, line: u64, work: usize) -> Result<(), LineProblem> {
        let too_much = || {
            LineProblem::new(
                line,
                "the filters lead to each other in too many ways",
                "link to each table once",
            )
        };
        self.work_left = self.work_left.checked_sub(work).ok_or_else(too_much)?;
        Ok(())
    }

    /// Visits the filters on a class, or for 0 on the qdisc.
    fn class(&mut self, minor: u16, outer: &Match, depth: usize) -> Result<(), LineProblem> {
        for group in self.owner.filters.groups.range((minor, 0)..=(minor, u32::MAX)).map(|(_, group)| group) {
            let path = Path {
                outer,
                protocol: &group.protocol,
                selector: Selector::default(),
                link: Link::default(),
                depth,
            };
            self.spend(self.owner.qdisc.line, 1)?;
            self.table(group.root, HashKey::default(), false, &path)?;
            let is_empty =
                self.owner.filters.tables.get(&group.root).is_none_or(|table| table.filters.is_empty());
            if group.kind == "fw" && is_empty {
                self.marks_as_classes(&path)?;
            }
        }
        Ok(())
    }

    /// Adds the rules of a `fw` filter with no options, which takes a packet's mark for the id of its class.
    fn marks_as_classes(&mut self, path: &Path<'_>) -> Result<(), LineProblem> {
        let Some(outer) = path.protocol.to_match().ok().and_then(|it| it.and(path.outer)) else {
            return Ok(());
        };
        let Qdisc { line, handle, .. } = self.owner.qdisc;
        self.spend(line, self.owner.classes.len())?;
        for &minor in self.owner.classes.keys().filter(|&&minor| (self.is_leaf)(minor)) {
            let mark = Mark { value: u32::from(handle) << 16 | u32::from(minor), mask: u32::MAX };
            self.rules.extend(outer.and(&Match::marked(mark)).map(|entry| Rule { entry, leaf: Some(minor) }));
        }
        self.notes.add(line, marks_stay());
        Ok(())
    }

    /// Visits the filters of a hash table. Each also requires the bits of the `hash_key` that pick its bucket.
    fn table(
        &mut self,
        id: u32,
        hash_key: HashKey,
        in_next_header: bool,
        path: &Path<'_>,
    ) -> Result<(), LineProblem> {
        let Some(table) = self.owner.filters.tables.get(&id) else { return Ok(()) };
        let shift = hash_key.mask.trailing_zeros() % 32;
        let mask = hash_key.mask & (table.buckets - 1) << shift;
        for (&(bucket, _), filter) in &table.filters {
            self.spend(filter.line, 1 + path.selector.keys.len() + path.selector.marks.len())?;
            let is_reachable = (u64::from(bucket) << shift) & !u64::from(mask) == 0;
            if is_reachable {
                let mut path = path.clone();
                path.selector.keys.push(U32Key {
                    value: bucket << shift,
                    mask,
                    offset: hash_key.offset,
                    in_next_header,
                });
                self.filter(filter, &path)?;
            }
        }
        Ok(())
    }

    fn filter(&mut self, filter: &Filter, path: &Path<'_>) -> Result<(), LineProblem> {
        let mut untested = Vec::from_iter(filter.untested);
        let own = match &filter.test {
            Test::Unsupported(unsupported) => Err(unsupported.clone()),
            Test::Fields(entry) => path.protocol.to_match().map(|protocol| protocol.and(entry)),
            Test::Selector(selector) => {
                self.spend(filter.line, selector.keys.len())?;
                let Some(path) = path.and(selector) else {
                    let message = "the filter is left out: with no `offset` link, u32 takes the IP header for the next one";
                    self.leave_out(
                        filter,
                        Problem::new(message, "for ports, write `match ip dport` or `match ip sport`"),
                    );
                    return Ok(());
                };
                if let Some(link) = filter.link
                    && path.depth < MAX_DEPTH
                {
                    self.reached.insert(filter);
                    self.follow_link(link, &path)?;
                }
                if filter.link.is_some() && filter.class.is_none() && filter.actions.is_empty() {
                    return Ok(());
                }
                translate(&path.selector, path.protocol, &mut untested)
            }
        };
        match own.map(|own| own?.and(path.outer)) {
            Ok(Some(entry)) => {
                for what in untested {
                    let message =
                        format!("the filter's test of {what} is left out, so it matches more packets");
                    self.notes.add(
                        filter.line,
                        Problem::new(message, "that is mostly what such a filter is meant to do"),
                    );
                }
                self.add_rule(filter, entry, path.depth)?;
            }
            Ok(None) => {}
            Err(Unsupported { what }) => {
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

    fn follow_link(&mut self, mut link: Link, path: &Path<'_>) -> Result<(), LineProblem> {
        // The offset that an earlier link has set stays in force.
        link.eats |= path.link.eats;
        link.finds_next_header |= path.link.finds_next_header;
        let inner = Path { link, depth: path.depth + 1, ..path.clone() };
        self.table(link.table, link.hash_key, path.link.eats, &inner)
    }

    fn leave_out(&mut self, filter: &Filter, problem: Problem) {
        self.reached.insert(filter);
        self.notes.add(filter.line, problem);
    }

    /// Adds the rule of a filter that matches `entry`. If it names an inner class, the filters on that come first.
    fn add_rule(&mut self, filter: &Filter, entry: Match, depth: usize) -> Result<(), LineProblem> {
        self.spend(filter.line, entry.size())?;
        let class = if filter.drops_or_redirects() { None } else { filter.class };
        let Some(class) = class else {
            let message =
                "the filter is left out, since it drops or redirects its packets, or names no class";
            self.leave_out(
                filter,
                Problem::new(message, "its packets go by the other rules; drop them in a firewall"),
            );
            return Ok(());
        };
        self.reached.insert(filter);
        if entry.mark.is_some() {
            self.notes.add(filter.line, marks_stay());
        }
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
        let exists = major == self.owner.qdisc.handle
            && (self.owner.classes.contains_key(&minor) || (self.is_leaf)(minor));
        let has_filters = self.owner.filters.groups.range((minor, 0)..=(minor, u32::MAX)).next().is_some();
        let leaf = (exists && (self.is_leaf)(minor)).then_some(minor);
        if leaf.is_none() && exists && has_filters && depth < MAX_DEPTH {
            self.class(minor, &entry, depth + 1)?;
        } else if leaf.is_none() {
            let unshaped = major == self.owner.qdisc.handle && minor == 0;
            let why = if unshaped { "would leave unshaped" } else { "have no leaf to go to" };
            let message = format!("the packets for {class} {why}, and go with those that match nothing");
            self.notes.add(filter.line, Problem::new(message, "give the filter the `flowid` of a leaf"));
        }
        self.rules.push(Rule { entry, leaf });
        Ok(())
    }
}
