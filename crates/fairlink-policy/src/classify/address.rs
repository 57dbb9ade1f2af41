//! Which class an address belongs to, when nothing else is known of its packets.

use std::net::IpAddr;

use super::classifier::Classifier;
use super::headers::Headers;
use crate::model::Policy;
use crate::model::prefix::{Field, Prefix};

/// The leaf that a host's plain packets go to, or else the first class with a rule that covers the address.
/// `None` if there is neither. It takes time linear in the policy's size.
pub fn class_of_address(policy: &Policy, address: IpAddr) -> Option<usize> {
    let mut classifier = Classifier::new(policy);
    let (usual, other) =
        if policy.hosts_are_sources() { (Field::Src, Field::Dst) } else { (Field::Dst, Field::Src) };
    let mut leaf_as = |field| {
        let mut headers = Headers { dscp: Some(0), mark: Some(0), ..Headers::default() };
        if field == Field::Src {
            headers.src = Some(address);
        } else {
            headers.dst = Some(address);
        }
        classifier.classify(&headers)
    };
    let first_covering = |field| {
        policy.classes.iter().position(|class| {
            let mut rules = class.rules.clone().unwrap_or_default().map(|index| policy.rules.get(index));
            rules.any(|rule| rule.allows(Prefix::address(field, address)))
        })
    };
    let found = leaf_as(usual).or_else(|| first_covering(usual));
    // With directions, the other field is the remote end's.
    if found.is_some() || policy.link.stream.is_some() {
        return found;
    }
    leaf_as(other).or_else(|| first_covering(other))
}
