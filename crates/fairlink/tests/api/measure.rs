//! The promises, measured the plain and slow way from what was sent.

use std::ops::Range;
use std::time::Duration;

use crate::scenario::{BYTE, Departure, LINK, SECOND, Scenario};

/// Times are reported in whole nanoseconds, rounded up.
const ROUNDING: f64 = 2.0;

/// The class's cap in bytes a nanosecond, if it has one that the discipline honours.
fn cap(scenario: &Scenario, class: usize) -> Option<f64> {
    if !scenario.discipline.honours_caps() {
        return None;
    }
    scenario.classes[class].cap.map(|cap| cap as f64 / SECOND as f64)
}

/// The reserved rate g, in bytes a nanosecond.
pub fn reserved_rate(scenario: &Scenario, class: usize) -> f64 {
    let spec = scenario.classes[class];
    let whole = spec.parent.map_or(1.0 / BYTE as f64, |parent| reserved_rate(scenario, parent));
    let siblings = || scenario.children(spec.parent).map(|sibling| scenario.classes[sibling]);
    let floors = siblings().filter_map(|sibling| sibling.floor).sum::<u64>() as f64 / SECOND as f64;
    let part = if floors > 0.0 {
        spec.floor.unwrap_or(0) as f64 / SECOND as f64 * (whole / floors).min(1.0)
    } else if siblings().any(|sibling| sibling.priority < spec.priority) {
        0.0
    } else {
        let peers = siblings().filter(|sibling| sibling.priority == spec.priority);
        whole * spec.weight / peers.map(|peer| peer.weight).sum::<f64>()
    };
    part.min(cap(scenario, class).unwrap_or(f64::INFINITY))
}

/// The most that a packet of the leaf left after its guaranteed-rate clock, in nanoseconds.
pub fn lateness(scenario: &Scenario, sent: &[Departure], class: usize) -> f64 {
    lateness_at_rate(scenario, sent, class, reserved_rate(scenario, class))
}

fn lateness_at_rate(scenario: &Scenario, sent: &[Departure], class: usize, rate: f64) -> f64 {
    let mut clock = 0.0_f64;
    let mut worst = f64::NEG_INFINITY;
    let own: Vec<_> = sent.iter().filter(|packet| packet.class == class).collect();
    let mut arrivals: Vec<_> = own.iter().map(|packet| packet.arrival).collect();
    if scenario.classes[class].flow_queues.is_some() {
        // Each counts from the start of its backlog. These runs lose nothing.
        arrivals.sort_unstable();
        for at in 1..own.len() {
            if arrivals[at] <= own[at - 1].start {
                arrivals[at] = arrivals[at - 1];
            }
        }
    }
    for (packet, arrival) in own.into_iter().zip(arrivals) {
        clock = clock.max(arrival as f64) + f64::from(packet.size) / rate;
        worst = worst.max(packet.end as f64 - clock);
    }
    worst
}

/// The worst lateness of any leaf, as a part of its bound.
pub fn lateness_over_bound(scenario: &Scenario, sent: &[Departure]) -> f64 {
    let bounds = scenario.bounds();
    let part = |leaf| {
        assert!(bounds.lateness(leaf).is_some() || scenario.is_banded());
        let rate = reserved_rate(scenario, leaf) * (1.0 - bounds.rounding(leaf));
        Some(
            (lateness_at_rate(scenario, sent, leaf, rate) - ROUNDING)
                / bounds.lateness(leaf)?.as_nanos() as f64,
        )
    };
    scenario.leaves().into_iter().filter_map(part).fold(f64::NEG_INFINITY, f64::max)
}

/// The spans in which the class has a packet that has not left in full.
fn backlogs(sent: &[Departure], class: usize) -> Vec<Range<u64>> {
    let mut spans: Vec<Range<u64>> = Vec::new();
    for packet in sent.iter().filter(|packet| packet.class == class) {
        match spans.last_mut() {
            Some(span) if packet.arrival < span.end => span.end = packet.end,
            _ => spans.push(packet.arrival..packet.end),
        }
    }
    spans
}

/// What the class has been sent by `time`, bit by bit, as nanoseconds at its reserved rate.
fn service(scenario: &Scenario, sent: &[Departure], class: usize, time: u64) -> f64 {
    let own = sent.iter().filter(|packet| packet.class == class);
    let on_link: u64 = own.map(|packet| packet.end.min(time).saturating_sub(packet.start)).sum();
    on_link as f64 / BYTE as f64 / reserved_rate(scenario, class)
}

/// The most by which whole packets fell behind the reserved rate, from the start of a backlog.
pub fn backlog_latency(scenario: &Scenario, sent: &[Departure], class: usize) -> f64 {
    let spans = backlogs(sent, class);
    let service = |time| service(scenario, sent, class, time);
    let behind = |packet: &Departure| {
        let began = spans.iter().find(|span| packet.end <= span.end).unwrap().start;
        (packet.end - began) as f64 - (service(packet.start) - service(began))
    };
    sent.iter().filter(|packet| packet.class == class).map(behind).fold(0.0, f64::max)
}

/// The most by which the two classes' service drifted apart while both had a backlog.
pub fn unfairness(scenario: &Scenario, sent: &[Departure], a: usize, b: usize) -> f64 {
    let mut worst = 0.0_f64;
    for of_a in backlogs(sent, a) {
        for of_b in backlogs(sent, b) {
            let both = of_a.start.max(of_b.start)..=of_a.end.min(of_b.end);
            let times = sent.iter().map(|packet| packet.end).chain([*both.start()]);
            let mut low = f64::MAX;
            let mut high = f64::MIN;
            for time in times.filter(|time| both.contains(time)) {
                let gap = service(scenario, sent, a, time) - service(scenario, sent, b, time);
                low = low.min(gap);
                high = high.max(gap);
            }
            worst = worst.max(high - low);
        }
    }
    worst
}

/// The most by which a packet's delay passed the time that the backlog it joined takes at g.
pub fn fair_index(scenario: &Scenario, sent: &[Departure], class: usize) -> f64 {
    let service = |time| service(scenario, sent, class, time);
    let over = |packet: &Departure| {
        (packet.end - packet.arrival) as f64 - (service(packet.end) - service(packet.arrival))
    };
    sent.iter().filter(|packet| packet.class == class).map(over).fold(0.0, f64::max)
}

/// The worst [`backlog_latency`], [`fair_index`] or [`unfairness`] of any leaves, as a part of its bound if
/// there is one.
pub fn unfairness_over_bound(scenario: &Scenario, sent: &[Departure]) -> f64 {
    let bounds = scenario.bounds();
    let leaves = scenario.leaves();
    let mut worst = 0.0_f64;
    let mut compare = |bound: Option<Duration>, measure: &dyn Fn() -> f64| {
        worst = worst.max(bound.map_or(0.0, |bound| (measure() - ROUNDING) / bound.as_nanos() as f64));
    };
    for &leaf in &leaves {
        compare(bounds.backlog_latency(leaf), &|| backlog_latency(scenario, sent, leaf));
        compare(bounds.fair_index(leaf), &|| fair_index(scenario, sent, leaf));
        for &other in leaves.iter().filter(|&&other| other < leaf) {
            compare(bounds.fairness(leaf, other), &|| unfairness(scenario, sent, leaf, other));
        }
    }
    worst
}

/// The most bytes by which the class's packets exceed its cap in any window.
pub fn burst(scenario: &Scenario, sent: &[Departure], class: usize) -> f64 {
    let cap = cap(scenario, class).unwrap();
    let mut level = 0.0_f64;
    let mut last = 0;
    let mut worst = 0.0_f64;
    for packet in sent.iter().filter(|packet| scenario.path(packet.class).any(|above| above == class)) {
        level = f64::from(packet.size) + (level - cap * (packet.start - last) as f64).max(0.0);
        last = packet.start;
        worst = worst.max(level);
    }
    worst
}

/// The worst excess of any class in any window, as a part of the bound for that window's n.
/// Nothing may have been dropped.
pub fn burst_over_bound(scenario: &Scenario, sent: &[Departure]) -> f64 {
    let busy_leaves: Vec<usize> = (0..sent.len())
        .map(|at| {
            let mut busy = vec![false; scenario.classes.len()];
            for later in sent[at..].iter().filter(|later| later.arrival <= sent[at].start) {
                busy[later.class] = true;
            }
            busy.iter().filter(|&&busy| busy).count()
        })
        .collect();
    let bounds = scenario.bounds();
    let mut worst = 0.0_f64;
    for class in 0..scenario.classes.len() {
        let Some(cap) = cap(scenario, class) else { continue };
        let bound: Vec<f64> =
            (0..=scenario.classes.len()).map(|n| bounds.burst(class, n).unwrap() as f64).collect();
        let own: Vec<bool> =
            sent.iter().map(|packet| scenario.path(packet.class).any(|above| above == class)).collect();
        for first in (0..sent.len()).filter(|&first| own[first]) {
            let mut bytes = 0.0;
            let mut n = 0;
            for last in first..sent.len() {
                n = n.max(busy_leaves[last]);
                bytes += if own[last] { f64::from(sent[last].size) } else { 0.0 };
                let window = (sent[last].start - sent[first].start) as f64 + ROUNDING;
                worst = worst.max((bytes - cap * window) / bound[n]);
            }
        }
    }
    worst
}

/// The time for which the link was idle although a packet waited whose path had no cap.
pub fn wasted(scenario: &Scenario, sent: &[Departure]) -> u64 {
    let is_uncapped =
        |packet: &&Departure| scenario.path(packet.class).all(|class| cap(scenario, class).is_none());
    (0..sent.len())
        .filter_map(|at| {
            let waiting_since = sent[at..].iter().filter(is_uncapped).map(|packet| packet.arrival).min()?;
            let link_free_since = if at == 0 { 0 } else { sent[at - 1].end };
            Some(sent[at].start.saturating_sub(waiting_since.max(link_free_since)))
        })
        .sum()
}

/// Each class's rate, with its descendants', as a part of the link.
pub fn shares(scenario: &Scenario, sent: &[Departure]) -> Vec<f64> {
    let span = (sent[sent.len() - 1].end - sent[0].start) as f64;
    let mut shares = vec![0.0; scenario.classes.len()];
    for packet in sent {
        for class in scenario.path(packet.class) {
            shares[class] += f64::from(packet.size) * BYTE as f64 / span;
        }
    }
    shares
}

/// A child's part in one band: its weight there, and the most that it can take.
struct Member {
    child: usize,
    weight: f64,
    wanted: f64,
}

/// The weighted max-min rates as parts of the link, found by bisecting each level.
pub fn fair_shares(scenario: &Scenario, busy: &[usize]) -> Vec<f64> {
    fn demand(scenario: &Scenario, busy: &[usize], class: usize) -> f64 {
        let below: f64 = scenario.children(Some(class)).map(|child| demand(scenario, busy, child)).sum();
        let cap = scenario.classes[class].cap.map_or(1.0, |cap| cap as f64 / LINK as f64);
        if busy.contains(&class) { cap } else { below.min(cap) }
    }
    let mut shares = vec![0.0; scenario.classes.len()];
    for parent in std::iter::once(None).chain((0..shares.len()).map(Some)) {
        let whole = parent.map_or(1.0, |parent| shares[parent]);
        let children: Vec<_> = scenario.children(parent).collect();
        // The floors, and then each priority.
        for band in std::iter::once(None).chain((0..8).map(Some)) {
            let member = |&child: &usize| {
                let spec = scenario.classes[child];
                let wanted = demand(scenario, busy, child) - shares[child];
                let floor = spec.floor.unwrap_or(0) as f64 / LINK as f64;
                match band {
                    None => Member { child, weight: floor, wanted: wanted.min(floor) },
                    Some(priority) if priority == spec.priority => {
                        Member { child, weight: spec.weight, wanted }
                    }
                    Some(_) => Member { child, weight: spec.weight, wanted: 0.0 },
                }
            };
            let members: Vec<_> = children.iter().map(member).collect();
            let rest = whole - children.iter().map(|&child| shares[child]).sum::<f64>();
            let share = |level: f64, member: &Member| member.wanted.min(level * member.weight);
            let mut low = 0.0;
            let mut high = 1e7;
            for _ in 0..120 {
                let level = (low + high) / 2.0;
                let used: f64 = members.iter().map(|member| share(level, member)).sum();
                if used > rest {
                    high = level;
                } else {
                    low = level;
                }
            }
            for member in &members {
                shares[member.child] += share(low, member);
            }
        }
    }
    shares
}
