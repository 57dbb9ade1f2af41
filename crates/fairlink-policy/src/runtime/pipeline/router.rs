//! The first stage: from a packet's headers to its leaf, its flow and its host.

use crate::{Classifier, FirstFragments, FlowKey, Headers, Policy};

/// Where a packet's headers place it in a policy.
#[derive(Clone, Copy)]
pub struct Placement {
    /// The leaf, as an index into the policy's classes.
    pub leaf: usize,
    /// Whether a rule chose that leaf. If not, it is `default`.
    pub matched: bool,
    /// The hash of its flow, or 0 if that was not needed.
    pub flow_hash: u32,
    /// Its host, if the leaf has a class for each.
    pub host: Option<u128>,
}

/// Places packets in the leaves of one policy.
pub struct Router {
    classifier: Classifier,
    default: usize,
    flow_key: FlowKey,
    hashes_every_flow: bool,
    first_fragments: FirstFragments<Placement>,
}

impl Router {
    /// Indexes the policy's rules. Packets that match none of them go to the leaf `default`.
    pub fn new(policy: &Policy, default: usize, flow_key: FlowKey) -> Self {
        Self {
            classifier: Classifier::new(policy),
            default,
            flow_key,
            hashes_every_flow: false,
            first_fragments: FirstFragments::default(),
        }
    }

    /// Hashes flows also in leaves without flow queues. A leaf can gain those in a reload, while its packets
    /// wait in a regulator or are still placed by the old policy. Without a hash, they would be overtaken.
    #[must_use]
    pub fn hashing_every_flow(mut self) -> Self {
        self.hashes_every_flow = true;
        self
    }

    /// Places a packet. `policy` is the one that the router was made from. A later fragment follows its first.
    #[inline]
    pub fn place(&mut self, policy: &Policy, headers: &Headers) -> Placement {
        if let Some(placement) = self.first_fragments.recall(headers) {
            return placement;
        }
        let matched = self.classifier.classify(headers);
        let leaf = matched.unwrap_or(self.default);
        let class = &policy.classes[leaf];
        let needs_hash = self.hashes_every_flow || class.flow_queues.is_some();
        let placement = Placement {
            leaf,
            matched: matched.is_some(),
            flow_hash: if needs_hash { self.flow_key.of(headers) } else { 0 },
            host: class.per_host.as_ref().map(|per_host| per_host.host_of(headers)),
        };
        self.first_fragments.remember(headers, placement);
        placement
    }
}
