//! Which classes and addresses `top` shows, and in what order.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use fairlink_policy::DEFAULT;
use fairlink_shaper::control::Client;
use fairlink_shaper::status::{Class, Counts, Host, Limit, Side};
use fairlink_text::Diagnostic;

/// What rows are sorted by.
#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Order {
    /// As in the policy
    #[default]
    Policy,
    Rate,
    /// The rate as a part of the cap
    Load,
    /// The mean delay
    Delay,
    Drops,
}

impl Order {
    pub fn next(self) -> Self {
        match self {
            Self::Policy => Self::Rate,
            Self::Rate => Self::Load,
            Self::Load => Self::Delay,
            Self::Delay => Self::Drops,
            Self::Drops => Self::Policy,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Policy => "policy",
            Self::Rate => "rate",
            Self::Load => "load",
            Self::Delay => "delay",
            Self::Drops => "drops",
        }
    }

    fn figure(self, node: &Node<'_>) -> f64 {
        let counts = node.subject.counts();
        match self {
            Self::Policy => 0.0,
            Self::Rate => counts.rate_bps,
            Self::Load => counts.rate_bps / node.least_cap_bps,
            Self::Delay => counts.mean_delay_s,
            Self::Drops => counts.dropped_packets_per_s,
        }
    }
}

/// The user's choices of what to see.
#[derive(Clone, Default)]
pub struct Arrangement {
    pub order: Order,
    /// In lower case. Everything matches an empty one.
    pub search: String,
    /// The classes of the address that `search` is, if it is one. They match too.
    pub owners: Vec<String>,
    /// The classes at this depth and below it are folded, unless they are in `toggled`.
    pub depth: usize,
    /// The names of the classes that the user has folded or unfolded against `depth`.
    pub toggled: HashSet<String>,
    pub is_flat: bool,
    pub busy_only: bool,
    pub unmatched_only: bool,
}

#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Class(&'a Class),
    /// A host of a class per host.
    Host(&'a Host),
    /// An address that matches no rule.
    Unmatched(&'a Host),
}

impl<'a> Subject<'a> {
    pub fn name(self) -> &'a str {
        match self {
            Self::Class(class) => &class.name,
            Self::Host(host) | Self::Unmatched(host) => &host.address,
        }
    }

    pub fn counts(self) -> &'a Counts {
        match self {
            Self::Class(class) => &class.counts,
            Self::Host(host) | Self::Unmatched(host) => &host.counts,
        }
    }

    fn is_held_back(self) -> bool {
        let limit = match self {
            Self::Class(class) => class.limit,
            Self::Host(host) | Self::Unmatched(host) => host.limit,
        };
        !matches!(limit, Limit::Nothing | Limit::Suspended)
    }

    fn is_busy(self) -> bool {
        let counts = self.counts();
        counts.rate_bps > 0.0 || counts.queued_packets > 0 || counts.dropped_packets_per_s > 0.0
    }
}

/// A row of the table.
pub struct Row<'a> {
    pub subject: Subject<'a>,
    /// From 1.
    pub depth: usize,
    /// The least cap from it up to the link.
    pub least_cap_bps: f64,
    /// How many of the leaves and addresses below it are held back.
    pub limited_below: usize,
    /// Whether the rows below it are hidden. `None` if it has none.
    pub is_folded: Option<bool>,
}

struct Node<'a> {
    subject: Subject<'a>,
    parent: Option<usize>,
    children: Vec<usize>,
    least_cap_bps: f64,
    limited_below: usize,
}

/// The classes with the addresses below their leaves. Each comes after its parent.
fn nodes(side: &Side) -> Vec<Node<'_>> {
    let mut nodes: Vec<Node<'_>> = Vec::new();
    let mut by_name = HashMap::new();
    let mut add = |subject, parent: Option<usize>, cap: Option<f64>| {
        let index = nodes.len();
        let above = parent.map_or(side.link_bps, |parent| nodes[parent].least_cap_bps);
        nodes.push(Node {
            subject,
            parent,
            children: Vec::new(),
            least_cap_bps: above.min(cap.unwrap_or(above)),
            limited_below: 0,
        });
        if let Some(parent) = parent {
            nodes[parent].children.push(index);
        }
        index
    };
    for class in &side.classes {
        let parent = class.parent.as_deref().and_then(|name| by_name.get(name).copied());
        by_name.insert(class.name.as_str(), add(Subject::Class(class), parent, class.cap_bps));
    }

    // An address that matches no rule is a host too if `default` is a class per host, and is then listed once.
    let unmatched: HashSet<(&str, &str)> =
        side.unmatched.iter().map(|host| (&*host.class, &*host.address)).collect();
    let hosts = side.hosts.iter().filter(|host| !unmatched.contains(&(&*host.class, &*host.address)));
    let hosts = hosts.map(|host| (host, Subject::Host(host)));
    for (host, subject) in side.unmatched.iter().map(|host| (host, Subject::Unmatched(host))).chain(hosts) {
        if let Some(&class) = by_name.get(host.class.as_str()) {
            add(subject, Some(class), side.classes[class].host_cap_bps);
        }
    }

    for index in (0..nodes.len()).rev() {
        let node = &nodes[index];
        let is_limited_leaf = node.children.is_empty() && node.subject.is_held_back();
        let limited = node.limited_below + usize::from(is_limited_leaf);
        if let Some(parent) = node.parent {
            nodes[parent].limited_below += limited;
        }
    }
    nodes
}

impl Arrangement {
    /// Asks the shaper whose address the search is, if it is one. Only the shaper has the rules.
    pub fn find_owners(&mut self, client: &Client) -> Result<(), Diagnostic> {
        self.owners.clear();
        if self.search.parse::<IpAddr>().is_ok() {
            let sides = client.status_of(&self.search)?.directions;
            let classes = sides.into_iter().filter_map(|mut side| side.classes.pop());
            // These classes are shared, and have a row for the address itself.
            let own = classes.filter(|class| class.hosts.is_none() && class.name != DEFAULT);
            self.owners.extend(own.map(|class| class.name));
        }
        Ok(())
    }

    /// The rows of one direction, from the top of the screen down.
    pub fn rows<'a>(&self, side: &'a Side) -> Vec<Row<'a>> {
        let nodes = nodes(side);
        let Selection { is_shown, leads_to_match } = self.select(&nodes);
        let sorted = |indices: &mut dyn Iterator<Item = usize>| {
            let mut shown: Vec<usize> = indices.filter(|&index| is_shown[index]).collect();
            shown.sort_by(|&one, &other| {
                self.order.figure(&nodes[other]).total_cmp(&self.order.figure(&nodes[one]))
            });
            shown
        };
        let row = |index: usize, depth, is_folded| {
            let Node { subject, least_cap_bps, limited_below, .. } = nodes[index];
            Row { subject, depth, least_cap_bps, limited_below, is_folded }
        };
        if self.is_flat {
            let leaves = sorted(&mut (0..nodes.len()).filter(|&index| nodes[index].children.is_empty()));
            return leaves.into_iter().map(|index| row(index, 1, None)).collect();
        }

        let top = sorted(&mut (0..nodes.len()).filter(|&index| nodes[index].parent.is_none()));
        let mut pending: Vec<(usize, usize)> = top.into_iter().rev().map(|index| (index, 1)).collect();
        let mut rows = Vec::new();
        while let Some((index, depth)) = pending.pop() {
            let node = &nodes[index];
            let is_folded =
                (depth >= self.depth && !leads_to_match[index]) != self.toggled.contains(node.subject.name());
            rows.push(row(index, depth, (!node.children.is_empty()).then_some(is_folded)));
            if !is_folded {
                let children = sorted(&mut node.children.iter().copied());
                pending.extend(children.into_iter().rev().map(|child| (child, depth + 1)));
            }
        }
        rows
    }

    fn select(&self, nodes: &[Node<'_>]) -> Selection {
        let is_searching = self.unmatched_only || !self.search.is_empty();
        let matches = |node: &Node<'_>| {
            let is_of_the_kind = !self.unmatched_only || matches!(node.subject, Subject::Unmatched(_));
            let has_text = |text: &str| text.to_lowercase().contains(&self.search);
            let is_class_wanted = |class: &Class| {
                self.owners.contains(&class.name) || class.label.as_deref().is_some_and(has_text)
            };
            let is_wanted = has_text(node.subject.name())
                || matches!(node.subject, Subject::Class(class) if is_class_wanted(class));
            is_of_the_kind && is_wanted
        };
        let mut is_in_match = vec![!is_searching; nodes.len()];
        let mut leads_to_match = vec![false; nodes.len()];
        if is_searching {
            for (index, node) in nodes.iter().enumerate() {
                is_in_match[index] = node.parent.is_some_and(|parent| is_in_match[parent]);
                if matches(node) {
                    is_in_match[index] = true;
                    for above in std::iter::successors(node.parent, |&above| nodes[above].parent) {
                        leads_to_match[above] = true;
                    }
                }
            }
        }
        let is_shown = |(index, node): (usize, &Node<'_>)| {
            (is_in_match[index] || leads_to_match[index]) && (!self.busy_only || node.subject.is_busy())
        };
        Selection { is_shown: nodes.iter().enumerate().map(is_shown).collect(), leads_to_match }
    }
}

/// What the search and the filters make of each node.
struct Selection {
    is_shown: Vec<bool>,
    /// Whether something below it matches the search, so that it is unfolded.
    leads_to_match: Vec<bool>,
}
