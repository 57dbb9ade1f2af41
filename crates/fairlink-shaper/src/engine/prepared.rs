//! A policy made ready for an engine. That takes time, so it is done away from the packets.

use std::sync::Arc;
use std::time::Duration;

use fairlink::{Buffer, Rate};
use fairlink_policy::{Classifier, CompiledPolicy, Policy};
use fairlink_text::Diagnostic;

use super::{CATCH_UP, CHUNK_TIME};

/// What all classes together may hold if the policy sets no limit: a fifth of a second of the link, within these.
const TOTAL_BUFFER: (f64, f64) = (16e6, 500e6);

/// What is the same for as long as a policy is in force.
pub(crate) struct PolicyInfo {
    pub policy: Policy,
    /// By class.
    pub guaranteed: Vec<Option<Rate>>,
    pub default: usize,
    /// The most memory that waiting packets may take, in bytes.
    pub memory_limit: u64,
}

/// A policy, with all that is worked out from it.
pub struct PreparedPolicy {
    pub(crate) info: Arc<PolicyInfo>,
    pub(super) compiled: CompiledPolicy,
    pub(super) classifier: Classifier,
    /// By class: what its caps and the link let it send in [`CHUNK_TIME`].
    pub(super) largest_chunk: Vec<u64>,
}

impl PreparedPolicy {
    /// It gets a `default` class and a `total_buffer` if it has none.
    pub fn new(mut policy: Policy) -> Self {
        let default = policy.ensure_default();
        let usual = (policy.link.rate.as_per_second() / 5.0).clamp(TOTAL_BUFFER.0, TOTAL_BUFFER.1) as u64;
        let total = match policy.link.total_buffer {
            Buffer::Size(bytes) => bytes,
            Buffer::Items(packets) => packets.saturating_mul(policy.link.max_packet.into()),
            Buffer::Time(time) => (time.as_secs_f64() * policy.link.rate.as_per_second()) as u64,
            _ => {
                policy.link.total_buffer = Buffer::Size(usual);
                usual
            }
        };
        let compiled = CompiledPolicy::new(&policy, policy.link.discipline);
        let bounds = compiled.bounds();
        let guaranteed =
            (0..policy.classes.len()).map(|class| bounds.guaranteed_rate(compiled.node(class)?)).collect();
        let largest_chunk = (0..policy.classes.len()).map(|class| {
            let caps = policy.path(class).filter_map(|above| policy.classes[above].cap);
            let caps = caps.chain(policy.classes[class].per_host.and_then(|each| each.cap));
            // A piece must fit a policer's bucket, and a regulator paces it as one packet.
            let gated = policy.path(class).any(|above| policy.classes[above].is_gated());
            let rate = caps.fold(policy.link.rate, Rate::min).as_per_second();
            if gated || !compiled.discipline.honours_floors() {
                0
            } else {
                (rate * CHUNK_TIME.as_secs_f64()) as u64
            }
        });
        let (largest_chunk, classifier) = (largest_chunk.collect(), Classifier::new(&policy));
        // The pieces of all classes together take up to two of these times, and its own as long again.
        let slack: Duration = 4 * CHUNK_TIME;
        Self {
            compiled: compiled.with_link(|link| link.catch_up(CATCH_UP).slack(slack)),
            classifier,
            largest_chunk,
            // The smallest packets take about four times their size.
            info: Arc::new(PolicyInfo {
                policy,
                guaranteed,
                default,
                memory_limit: total.max(usual).saturating_mul(5),
            }),
        }
    }

    /// What the policy asks for in vain.
    pub fn warnings(&self) -> impl Iterator<Item = &Diagnostic> {
        self.info.policy.warnings.iter().chain(&self.compiled.warnings)
    }
}
