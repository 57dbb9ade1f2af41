//! What sources and traces need to know of a policy or a network.

use fairlink::Rate;
use fairlink_text::Problem;

use crate::model::{Overhead, PerHost, Policy, Source};
use crate::network::Network;

/// The traffic of a policy or a network, and the targets that its packets are offered to.
///
/// A *target* is a policy's class or a network's flow, and is known by its index among those.
#[derive(Clone, Copy)]
pub struct TrafficSpec<'a> {
    /// The file's name in diagnostics.
    pub file: &'a str,
    /// The modelled traffic, in the order of the file.
    pub sources: &'a [Source],
    /// The rate of the link, or of a network's fastest hop.
    pub link_rate: Rate,
    /// What is added to each packet's size. A network adds nothing.
    pub overhead: Overhead,
    targets: Targets<'a>,
}

#[derive(Clone, Copy)]
enum Targets<'a> {
    Classes(&'a Policy),
    Flows(&'a Network),
}

/// A class or a flow, as those who offer it packets see it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    /// Its name in the file.
    pub name: &'a str,
    /// Its largest usual packet, without the overhead.
    pub max_frame: u32,
    /// How it tells hosts apart, if it gives each a class.
    pub per_host: Option<&'a PerHost>,
    /// Whether it has a queue for each flow, and so needs the hash of each packet's.
    pub has_flow_queues: bool,
}

impl<'a> From<&'a Policy> for TrafficSpec<'a> {
    fn from(policy: &'a Policy) -> Self {
        Self {
            file: &policy.file,
            sources: &policy.sources,
            link_rate: policy.link.rate,
            overhead: policy.link.overhead,
            targets: Targets::Classes(policy),
        }
    }
}

impl<'a> From<&'a Network> for TrafficSpec<'a> {
    fn from(network: &'a Network) -> Self {
        Self {
            file: &network.file,
            sources: &network.sources,
            link_rate: network.fastest_rate(),
            overhead: Overhead::default(),
            targets: Targets::Flows(network),
        }
    }
}

impl<'a> TrafficSpec<'a> {
    /// The policy whose classes are the targets, or `None` for a network.
    pub fn policy(&self) -> Option<&'a Policy> {
        match self.targets {
            Targets::Classes(policy) => Some(policy),
            Targets::Flows(_) => None,
        }
    }

    /// The target with this index.
    #[inline]
    pub fn target(&self, index: usize) -> Target<'a> {
        match self.targets {
            Targets::Classes(policy) => {
                let class = &policy.classes[index];
                Target {
                    name: &class.name,
                    max_frame: class.max_frame,
                    per_host: class.per_host.as_ref(),
                    has_flow_queues: class.flow_queues.is_some(),
                }
            }
            Targets::Flows(network) => {
                let flow = &network.flows[index];
                Target {
                    name: &flow.name,
                    max_frame: flow.max_packet,
                    per_host: None,
                    has_flow_queues: false,
                }
            }
        }
    }

    /// All targets, in the order of their indices.
    pub fn targets(self) -> impl Iterator<Item = Target<'a>> {
        let count = match self.targets {
            Targets::Classes(policy) => policy.classes.len(),
            Targets::Flows(network) => network.flows.len(),
        };
        (0..count).map(move |index| self.target(index))
    }

    /// The index of the leaf or flow with this name.
    ///
    /// # Errors
    /// If there is none.
    #[inline]
    pub fn target_named(&self, name: &str) -> Result<usize, Problem> {
        match self.targets {
            Targets::Classes(policy) => policy.leaf_named(name),
            Targets::Flows(network) => network.flow_named(name),
        }
    }

    /// The highest rate at which a target can be served: the link's, or the least cap on its path.
    pub fn max_rate(&self, index: usize) -> Rate {
        let Some(policy) = self.policy() else { return self.link_rate };
        let caps = policy.path(index).filter_map(|class| policy.classes[class].cap);
        caps.fold(self.link_rate, Rate::min)
    }
}
