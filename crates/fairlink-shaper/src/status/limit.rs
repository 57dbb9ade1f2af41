//! What holds a class or a host back now, going by its queue and by the rates on its path.

use fairlink::Rate;
use serde::{Deserialize, Serialize};

use super::Counts;
use crate::Snapshot;
use crate::engine::DISPLAY_PERIOD;

/// Traffic is held back if so many of its packets wait on average. A flow that stays under its share waits for a
/// packet or two of others', which comes to far less.
const BACKLOG_PACKETS: f64 = 0.5;

/// A cap that is used to this part is the limit, even if one further up is fuller.
const FULL: f64 = 0.97;

/// If no cap is [`FULL`], the fullest is the limit from this part on. TCP leaves a short queue empty at times.
const NEARLY_FULL: f64 = 0.8;

/// Why a class or a host gets no more than it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    /// It gets all that it asks for.
    #[default]
    Nothing,
    /// It is suspended, or a class above it is.
    Suspended,
    /// It is at its own cap.
    Cap,
    /// A host is at the cap that each host of its class has.
    HostCap,
    /// A class above it is at its cap.
    Parent,
    /// The link is full.
    Link,
    /// A policer on its path refuses packets.
    Policer,
    /// It is at its regulator's rate.
    Regulator,
}

/// A limit, and the index of the class whose setting it is.
#[derive(Clone, Copy, Default)]
pub(super) struct Finding {
    pub limit: Limit,
    pub class: Option<usize>,
}

impl Finding {
    fn new(limit: Limit, class: usize) -> Self {
        Self { limit, class: Some(class) }
    }
}

/// The limit of a class, or of a `host` in it. Parents and the link must include their children's rates.
pub(super) fn find(snapshot: &Snapshot, class: usize, host: Option<&Counts>) -> Finding {
    let policy = &snapshot.info.policy;
    if let Some(suspended) = policy.suspended_by(class) {
        return Finding::new(Limit::Suspended, suspended);
    }
    let counts = host.unwrap_or(&snapshot.classes[class].counts);
    if counts.policed_packets_per_s > 0.0
        && let Some(policed) = policy.path(class).find(|&above| policy.classes[above].police.is_some())
    {
        return Finding::new(Limit::Policer, policed);
    }
    let is_stuck = counts.queued_packets > 0 && counts.rate_bps == 0.0;
    if counts.mean_queue() < BACKLOG_PACKETS && counts.dropped_packets_per_s == 0.0 && !is_stuck {
        return Finding::default();
    }

    let loads = loads_on_path(snapshot, class, host);
    let nearest_full = loads.iter().find(|(_, load)| *load >= FULL);
    let fullest = loads.iter().filter(|(_, load)| *load >= NEARLY_FULL).max_by(|a, b| a.1.total_cmp(&b.1));
    match nearest_full.or(fullest) {
        Some(&(finding, _)) => finding,
        // The rate of all hosts together does not show that some are at their caps.
        None if host.is_none() && host_cap(snapshot, class).is_some() => Finding::new(Limit::HostCap, class),
        None => Finding::default(),
    }
}

/// The cap of each host of a class, if the discipline gives it hosts.
pub(super) fn host_cap(snapshot: &Snapshot, class: usize) -> Option<Rate> {
    snapshot.classes[class].hosts?;
    snapshot.info.policy.classes[class].per_host?.cap
}

/// Each rate that could limit a class or a `host` in it, from the nearest to the link's, with the part that is in use.
fn loads_on_path(snapshot: &Snapshot, class: usize, host: Option<&Counts>) -> Vec<(Finding, f64)> {
    let policy = &snapshot.info.policy;
    // A period holds whole packets, so a slow class that is at its cap can seem one packet short.
    let one_packet = 8.0 * f64::from(policy.link.max_packet) / DISPLAY_PERIOD;
    let load = |counts: &Counts, rate: Rate| (counts.rate_bps + one_packet) / rate.as_bits_per_second();

    let mut loads = Vec::new();
    let settings = &policy.classes[class];
    if let Some(host) = host
        && let Some(cap) = host_cap(snapshot, class)
    {
        loads.push((Finding::new(Limit::HostCap, class), load(host, cap)));
    }
    if let Some(rate) = settings.regulate {
        loads.push((Finding::new(Limit::Regulator, class), load(&snapshot.classes[class].counts, rate)));
    }
    if policy.link.discipline.honours_caps() {
        for above in policy.path(class) {
            if let Some(cap) = policy.classes[above].cap {
                let limit = if above == class { Limit::Cap } else { Limit::Parent };
                loads.push((Finding::new(limit, above), load(&snapshot.classes[above].counts, cap)));
            }
        }
    }
    loads.push((Finding { limit: Limit::Link, class: None }, load(&snapshot.link, policy.link.rate)));
    loads
}
