//! Which class a packet falls in, and why.

use serde::{Deserialize, Serialize};

use super::classifier::Classifier;
use super::headers::Headers;
use crate::model::rule::Rule;
use crate::model::{DEFAULT, Policy};
use fairlink_text::quoted;

/// So many of the other leaves that match are named.
const RIVALS: usize = 3;

/// Where a packet goes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    /// The file.
    pub policy: String,
    /// The leaf, unless the packet is not the policy's to place.
    pub class: Option<String>,
    /// The classes from the link down to it.
    pub path: Vec<String>,
    /// Whether any rule took it.
    pub matched: bool,
    /// In sentences.
    pub reasons: Vec<String>,
}

impl Explanation {
    /// For a packet that never meets the rules.
    pub fn outside(policy: &Policy, reason: &str) -> Self {
        Self {
            policy: policy.file.clone(),
            class: None,
            path: Vec::new(),
            matched: false,
            reasons: vec![reason.to_owned()],
        }
    }
}

/// It takes time linear in the policy's size.
pub fn explain(policy: &Policy, headers: &Headers) -> Explanation {
    let name = |class: usize| quoted(&policy.classes[class].name);
    // For a class with rules, the best of those that match.
    let entry = |class: usize| -> Option<Option<&Rule>> {
        let matching = policy.classes[class].rules.as_ref()?.iter().filter(|rule| rule.matches(headers));
        Some(matching.min_by_key(|rule| (rule.order.is_none(), rule.order)))
    };
    let winner = Classifier::new(policy).classify(headers);
    let mut path: Vec<usize> =
        winner.or(policy.leaf_named(DEFAULT).ok()).into_iter().flat_map(|it| policy.path(it)).collect();
    path.reverse();

    let mut reasons = Vec::new();
    for &class in path.iter().filter(|_| winner.is_some()) {
        reasons.extend(match entry(class).flatten() {
            Some(rule) => Some(format!("It matches {} by {}.", name(class), rule.describe())),
            None if Some(class) == winner => {
                Some(format!("{} has no rules, and takes what the other leaves leave over.", name(class)))
            }
            None => None,
        });
    }
    if winner.is_none() {
        reasons.push("It matches no leaf, so it goes to `default`.".to_owned());
    }

    let others = (0..policy.classes.len()).filter(|class| !path.contains(class) || winner.is_none());
    let others = others.filter_map(|class| Some((class, entry(class)??))).filter_map(|(class, rule)| {
        let why = match policy.path(class).find(|&above| matches!(entry(above), Some(None))) {
            Some(above) => format!("does not match {}, which is above it", name(above)),
            None if !policy.classes[class].is_leaf() && winner.is_none() => {
                "matches no leaf below that".to_owned()
            }
            None if !policy.classes[class].is_leaf() => return None,
            None => "an earlier leaf or a lower `order` wins".to_owned(),
        };
        Some(format!("It matches {} by {} too, but {why}.", name(class), rule.describe()))
    });
    reasons.extend(others.take(RIVALS));
    if let Some(each) = path.last().and_then(|&leaf| policy.classes[leaf].per_host) {
        let (which, ipv4, ipv6) =
            (if each.by_source { "source" } else { "destination" }, each.ipv4_prefix, each.ipv6_prefix);
        reasons
            .push(format!("There its {which} has a class of its own: a /{ipv4} in IPv4, a /{ipv6} in IPv6."));
    }

    if headers.is_dhcp() {
        reasons.push(
            "That is in a simulation. A shaper sends DHCP ahead of the policy, as link upkeep.".to_owned(),
        );
    }

    let path: Vec<String> = path.into_iter().map(|class| policy.classes[class].name.clone()).collect();
    let class = Some(path.last().map_or(DEFAULT, String::as_str).to_owned());
    Explanation { policy: policy.file.clone(), class, path, matched: winner.is_some(), reasons }
}
