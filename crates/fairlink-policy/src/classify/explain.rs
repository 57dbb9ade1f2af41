//! Which class a packet falls in, and why.

use serde::{Deserialize, Serialize};

use super::classifier::Classifier;
use super::control::ControlProtocol;
use super::headers::Headers;
use crate::model::rule::Rule;
use crate::model::{DEFAULT, Policy};
use fairlink_text::quoted;

/// An explanation names at most so many other classes whose rules match.
const MAX_OTHERS: usize = 3;

/// Where a packet goes.
#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    /// The policy file's name.
    pub policy: String,
    /// The leaf, unless the packet is not the policy's to place.
    pub class: Option<String>,
    /// The classes from the link down to it.
    pub path: Vec<String>,
    /// Whether any rule took it.
    pub matched: bool,
    /// Why it goes there, in sentences.
    pub reasons: Vec<String>,
}

impl Explanation {
    /// The explanation for a packet that never meets the rules.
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

/// Says where a packet goes and why. It takes time linear in the policy's size.
pub fn explain(policy: &Policy, headers: &Headers) -> Explanation {
    let winner = Classifier::new(policy).classify(headers);
    let leaf = winner.or(policy.leaf_named(DEFAULT).ok());
    let mut path: Vec<usize> = leaf.map(|leaf| policy.path(leaf).collect()).unwrap_or_default();
    path.reverse();

    let mut reasons = Vec::new();
    if winner.is_some() {
        for &class in &path {
            let name = quoted(&policy.classes[class].name);
            if let Some(rule) = best_match(policy, class, headers) {
                reasons.push(format!("It matches {name} by {}.", rule.describe()));
            } else if Some(class) == winner {
                reasons.push(format!("{name} has no rules, and takes what the other leaves leave over."));
            }
        }
    } else {
        reasons.push("It matches no leaf, so it goes to `default`.".to_owned());
    }

    let others = (0..policy.classes.len()).filter(|class| winner.is_none() || !path.contains(class));
    let losses = others.filter_map(|class| why_it_loses(policy, class, headers, winner.is_some()));
    reasons.extend(losses.take(MAX_OTHERS));

    if let Some(per_host) = leaf.and_then(|leaf| policy.classes[leaf].per_host) {
        let address = if per_host.by_source { "source" } else { "destination" };
        reasons.push(format!(
            "There its {address} has a class of its own: a /{} in IPv4, a /{} in IPv6.",
            per_host.ipv4_prefix, per_host.ipv6_prefix
        ));
    }
    if policy.link.nat {
        reasons.push("With `nat = true`, addresses and ports are those on the private side.".to_owned());
    }
    reasons.extend(headers.control_protocol().map(control_traffic_note));

    let path: Vec<String> = path.into_iter().map(|class| policy.classes[class].name.clone()).collect();
    let class = Some(path.last().map_or(DEFAULT, String::as_str).to_owned());
    Explanation { policy: policy.file.clone(), class, path, matched: winner.is_some(), reasons }
}

/// Says when a shaper does not put a packet of this protocol in its class.
fn control_traffic_note(protocol: ControlProtocol) -> String {
    let name = protocol.name();
    if protocol.is_routing() {
        format!("But on the link itself, a shaper sends {name} ahead of the policy, as control traffic.")
    } else {
        format!("That is in a simulation. A shaper sends {name} ahead of the policy, as control traffic.")
    }
}

/// Of a class's rules that the packet matches, the one with the lowest `order`, or else the first.
fn best_match<'a>(policy: &'a Policy, class: usize, headers: &Headers) -> Option<Rule<'a>> {
    let rules = policy.classes[class].rules.clone()?.map(|index| policy.rules.get(index));
    rules
        .filter(|&rule| policy.rules.matches(rule, headers))
        .min_by_key(|rule| (rule.order.is_none(), rule.order))
}

/// Why a class that the packet matches does not get it. `None` if it does not match, or is an inner
/// class whose leaves say more.
fn why_it_loses(policy: &Policy, class: usize, headers: &Headers, has_winner: bool) -> Option<String> {
    let name = |class: usize| quoted(&policy.classes[class].name);
    let rule = best_match(policy, class, headers)?;
    let refuses = |&above: &usize| {
        policy.classes[above].rules.is_some() && best_match(policy, above, headers).is_none()
    };
    let why = if let Some(above) = policy.path(class).find(refuses) {
        format!("does not match {}, which is above it", name(above))
    } else if policy.classes[class].is_leaf() {
        "an earlier leaf or a lower `order` wins".to_owned()
    } else if has_winner {
        return None;
    } else {
        "matches no leaf below that".to_owned()
    };
    Some(format!("It matches {} by {} too, but {why}.", name(class), rule.describe()))
}
