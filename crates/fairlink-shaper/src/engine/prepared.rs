//! All that is worked out from a policy before an engine uses it. That takes time, so it is done away
//! from the packets.

use std::sync::Arc;

use fairlink::{Buffer, Rate};
use fairlink_policy::pipeline::{Differences, Layout, Pipeline, Router, Update};
use fairlink_policy::{CompiledPolicy, FlowKey, LinkSettings, PerHost, Policy, likely_mistakes};
use fairlink_text::{Diagnostic, Problem};

use super::conformance::Allowance;
use super::stats::Packet;
use super::{CATCH_UP, CHUNK_TIME};

/// If the policy sets no `total_buffer`, it is a fifth of a second of the link, within these bytes.
const LEAST_TOTAL_BUFFER: f64 = 16e6;
const GREATEST_TOTAL_BUFFER: f64 = 500e6;

/// The limit on memory, in total buffers. The smallest IP packets take about four times their size.
const MEMORY_PER_BUFFER: u64 = 5;

/// Reloads can add so many classes before one of them has to copy a table of all classes. The
/// room takes only address space.
const ROOM_TO_GROW: usize = 125_000;

/// A policy that has been compiled for the shaper, and is not in force yet.
pub struct PreparedPolicy {
    policy: Policy,
    compiled: CompiledPolicy,
    default: usize,
    memory_limit: u64,
}

/// What stays the same for as long as a policy is in force. All threads share it.
pub struct PolicyInfo {
    pub(crate) policy: Policy,
    pub(crate) layout: Layout,
    /// Each class's guaranteed rate.
    pub(crate) guaranteed: Vec<Option<Rate>>,
    /// By class.
    pub(super) limits: Vec<LeafLimits>,
    /// By which address packets that match no rule are counted. `None` if there are no rules.
    pub(crate) unmatched_addresses: Option<PerHost>,
    /// How many reloads came before it.
    pub(crate) generation: u64,
    /// The most memory that waiting packets may take, in bytes.
    pub(crate) memory_limit: u64,
    /// A reload keeps it, or flows would change queues and be reordered.
    flow_key: FlowKey,
}

/// What the engine needs to know of a leaf for each packet.
#[derive(Clone, Copy)]
pub(super) struct LeafLimits {
    /// The most bytes in a chunk of a GSO packet.
    pub largest_chunk: u32,
    pub allowance: Allowance,
}

/// A policy as the packet thread holds it.
pub(super) struct ActivePolicy {
    pub info: Arc<PolicyInfo>,
    pub router: Router,
}

/// A change of policy, ready to be [applied](super::Engine::reload_step).
///
/// In the end it holds the old policy, which takes time to free. So drop it away from the packets.
pub struct Reload {
    pub(super) update: Update,
    /// The new policy until the engine has switched to it, and then the old one.
    pub(super) other: ActivePolicy,
}

impl PreparedPolicy {
    /// Compiles a policy. It gets a `default` class and a `total_buffer` if it has none.
    pub fn new(mut policy: Policy) -> Self {
        let default = policy.ensure_default();
        let memory_limit = limit_total_buffer(&mut policy.link);
        // A capped class may wait 2 × CHUNK_TIME behind other classes' chunks, and its own chunk may take
        // as long. With less slack it loses rate.
        let compiled = CompiledPolicy::new(&policy, policy.link.discipline)
            .with_link(|link| link.catch_up(CATCH_UP).slack(4 * CHUNK_TIME));
        Self { policy, compiled, default, memory_limit }
    }

    pub(crate) fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Warnings about settings that will not have their full effect, and about likely mistakes.
    pub(crate) fn warnings(&self) -> Vec<Diagnostic> {
        let mistakes = likely_mistakes(&self.policy, &self.compiled);
        [&self.policy.warnings[..], &self.compiled.warnings, &mistakes].concat()
    }

    /// How many classes an engine that starts with this policy sets aside address space for.
    pub(super) fn room_for_classes(&self) -> usize {
        let per_host = self.policy.classes.iter().filter_map(|class| class.per_host.as_ref());
        let hosts: usize = per_host.map(|per_host| per_host.limit as usize).sum();
        // A reload that renames every leaf has the old ones and the new ones at once.
        2 * self.policy.classes.len() + hosts + ROOM_TO_GROW
    }

    /// The first policy of an engine, and its empty pipeline.
    pub(super) fn start(self, flow_key: FlowKey) -> (ActivePolicy, Pipeline<Packet>) {
        let (mut pipeline, layout) = Pipeline::changeable(&self.policy, &self.compiled);
        pipeline.set_memory_limit(self.memory_limit);
        pipeline.reserve(self.room_for_classes());
        (self.activate(layout, flow_key, 0), pipeline)
    }

    fn activate(self, layout: Layout, flow_key: FlowKey, generation: u64) -> ActivePolicy {
        let default = self.default;
        let info = self.into_info(layout, flow_key, generation);
        let router = Router::new(&info.policy, default, flow_key).hashing_every_flow();
        ActivePolicy { info: Arc::new(info), router }
    }

    fn into_info(self, layout: Layout, flow_key: FlowKey, generation: u64) -> PolicyInfo {
        let Self { policy, compiled, memory_limit, .. } = self;
        let guaranteed = guaranteed_rates(compiled, policy.classes.len());
        let limits_of = |class| LeafLimits {
            largest_chunk: largest_chunk(&policy, class),
            allowance: allowance(&policy, class, guaranteed[class]),
        };
        let limits = (0..policy.classes.len()).map(limits_of).collect();
        let unmatched_addresses =
            policy.has_rules().then(|| PerHost::each_address(policy.hosts_are_sources()));
        PolicyInfo {
            policy,
            layout,
            guaranteed,
            limits,
            unmatched_addresses,
            generation,
            memory_limit,
            flow_key,
        }
    }
}

impl PolicyInfo {
    /// The policy, which lacks the changes that are still in its patch.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// The slots of its classes.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// A copy with these changes of rates, and all that follows from them. It takes time linear in the policy.
    pub fn including(&self, differences: &Differences) -> Self {
        let prepared = PreparedPolicy::new(differences.applied_to(&self.policy));
        prepared.into_info(self.layout.clone(), self.flow_key, self.generation)
    }
}

/// Gives a link that has no `total_buffer` the usual one for its rate. Returns the limit on memory.
pub(crate) fn limit_total_buffer(link: &mut LinkSettings) -> u64 {
    let usual = (link.rate.as_per_second() / 5.0).clamp(LEAST_TOTAL_BUFFER, GREATEST_TOTAL_BUFFER) as u64;
    let total = match link.total_buffer {
        Buffer::Size(bytes) if !link.has_implied_total_buffer => bytes,
        Buffer::Items(packets) => packets.saturating_mul(link.max_packet.into()),
        Buffer::Time(time) => (time.as_secs_f64() * link.rate.as_per_second()) as u64,
        _ => {
            link.total_buffer = Buffer::Size(usual);
            link.has_implied_total_buffer = true;
            usual
        }
    };
    total.max(usual).saturating_mul(MEMORY_PER_BUFFER)
}

impl Reload {
    /// Works out what differs between the policy in force and a new one.
    ///
    /// # Errors
    /// If a discipline of theirs cannot be changed while it runs.
    pub fn new(current: &PolicyInfo, new: PreparedPolicy) -> Result<Self, Problem> {
        let (update, layout) = Update::between(&current.policy, &current.layout, &new.policy)?;
        Ok(Self { update, other: new.activate(layout, current.flow_key, current.generation + 1) })
    }

    /// The new policy, until the reload has begun.
    pub(crate) fn info(&self) -> Arc<PolicyInfo> {
        self.other.info.clone()
    }

    /// Whether all of it has been applied.
    pub fn is_done(&self) -> bool {
        self.update.is_done()
    }
}

/// Takes the compiled policy, which is large, so that it is freed before the rules are indexed.
fn guaranteed_rates(compiled: CompiledPolicy, classes: usize) -> Vec<Option<Rate>> {
    let bounds = compiled.bounds();
    (0..classes).map(|class| bounds.guaranteed_rate(compiled.node(class)?)).collect()
}

fn allowance(policy: &Policy, class: usize, guaranteed: Option<Rate>) -> Allowance {
    // A class without a floor of its own has a part of the nearest one above it.
    let inherited =
        || Some(policy.path(class).find_map(|above| policy.classes[above].floor)?.min(guaranteed?));
    Allowance::new(policy.link.rate, policy.classes[class].floor.or_else(inherited), guaranteed)
}

/// What a class's caps and the link let it send in [`CHUNK_TIME`], or 0 if it takes only single segments.
fn largest_chunk(policy: &Policy, class: usize) -> u32 {
    // A chunk would have to fit a policer's bucket, and a regulator would pace it as one packet.
    let is_conditioned = policy.path(class).any(|above| policy.classes[above].is_conditioned());
    // Only the discipline that has floors has the slack that chunks need.
    if is_conditioned || !policy.link.discipline.honours_floors() {
        return 0;
    }
    let caps = policy.path(class).filter_map(|above| policy.classes[above].cap);
    let host_cap = policy.classes[class].per_host.as_ref().and_then(|per_host| per_host.cap);
    let rate = caps.chain(host_cap).fold(policy.link.rate, Rate::min);
    (rate.as_per_second() * CHUNK_TIME.as_secs_f64()) as u32
}
