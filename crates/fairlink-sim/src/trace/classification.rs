//! Gives a class to each packet of a trace that has headers in place of classes.

use fairlink_policy::pipeline::Router;
use fairlink_policy::{FirstFragments, FlowKey, Headers, LinkType, Policy};
use fairlink_text::{Diagnostic, Problem};

use super::groups::Groups;
use super::records::{Classes, Unplaced};
use super::unrecorded;
use crate::Packet;
use crate::traffic::HostNumbers;

enum Method<'a> {
    Rules { policy: &'a Policy, router: Box<Router> },
    Groups { groups: Groups, first_fragments: FirstFragments<u32> },
}

pub(super) struct Classification<'a> {
    method: Method<'a>,
    hosts: HostNumbers,
    pub unplaced: Unplaced,
}

impl<'a> Classification<'a> {
    pub fn new(classes: Classes<'a>) -> Result<Self, Diagnostic> {
        let method = match classes {
            Classes::Groups(groups) => Method::Groups { groups, first_fragments: FirstFragments::default() },
            Classes::Targets(spec) => {
                let Some(policy) = spec.policy() else {
                    let message = "a capture does not say which flow a packet is of";
                    let help =
                        r#"give it to one flow, as trace = "file"; or use a CSV whose classes are the flows"#;
                    return Err(Problem::new(message, help).at("--trace", None));
                };
                let default =
                    policy.leaf_named("default").map_err(|problem| problem.at(&policy.file, None))?;
                // The flow hash has no secret, so that a capture always gives the same result.
                Method::Rules { policy, router: Box::new(Router::new(policy, default, FlowKey::new(0))) }
            }
        };
        Ok(Self { method, hosts: HostNumbers::default(), unplaced: Unplaced::default() })
    }

    /// The policy whose rules are used, if any are.
    pub fn policy(&self) -> Option<&'a Policy> {
        match self.method {
            Method::Rules { policy, .. } => Some(policy),
            Method::Groups { .. } => None,
        }
    }

    /// The packet of a frame that had this `length` on the wire. In [`Unplaced`] it counts as `count` packets,
    /// which is more than one for a GSO packet that will be cut.
    pub fn packet(
        &mut self,
        arrival: u64,
        length: u32,
        link_type: Option<LinkType>,
        headers: &Headers,
        count: u64,
    ) -> Result<Packet, Problem> {
        self.unplaced.unparsed += u64::from(headers.unparsed);
        let (policy, placement) = match &mut self.method {
            Method::Rules { policy, router } => (*policy, router.place(policy, headers)),
            Method::Groups { groups, first_fragments } => {
                let group = first_fragments.recall(headers).map_or_else(|| groups.of_frame(headers), Ok)?;
                first_fragments.remember(headers, group);
                return Ok(Packet::new(arrival, group, length));
            }
        };
        self.unplaced.unmatched += if placement.matched { 0 } else { count };
        let overhead = link_type.map_or(policy.link.overhead, |it| policy.link.overhead_on(it));
        Ok(Packet {
            flow: placement.flow_hash,
            host: placement.host.map_or(0, |host| self.hosts.of(host)),
            markable: headers.markable.into(),
            ..Packet::new(arrival, placement.leaf as u32, overhead.charge(length))
        })
    }

    /// Warnings about the keys of the policy that no trace has.
    pub fn warnings(&self) -> Vec<Diagnostic> {
        self.policy().map(unrecorded::warnings).unwrap_or_default()
    }
}
