//! From an engine's snapshot to the status of its direction.

use std::collections::HashMap;
use std::net::IpAddr;

use fairlink::Rate;
use fairlink_policy::{DEFAULT, PerHost, class_of_address};

use super::{Class, Host, Side, limit};
use crate::engine::AddressSnapshot;
use crate::{Direction, Scheduling, Snapshot};

/// A status lists at most so many hosts. Each client gets them in one piece, so this bounds its memory.
const LISTED_HOSTS: usize = 1000;

/// A status lists at most so many addresses that match no rule.
const LISTED_UNMATCHED: usize = 20;

impl Side {
    /// The counts of a complete snapshot. What tells how well its worker keeps up is left at zero.
    pub fn new(direction: Direction, mut snapshot: Snapshot) -> Self {
        let outline = snapshot.info.policy.outline();
        include_children(&mut snapshot, &outline);
        let mut side = Self::without_lists(direction, &snapshot);
        side.classes =
            outline.into_iter().map(|(class, depth)| Class::new(&snapshot, class, depth)).collect();
        side.hosts = hosts(&snapshot, |_, _, _| true);
        side.unmatched = unmatched(&snapshot, |_, _, _| true);
        side.histograms = snapshot.histograms;
        side
    }

    /// The counts of one class or address, with only the classes on its path. `None` if `subject` is neither.
    pub fn about(subject: &str, direction: Direction, mut snapshot: Snapshot) -> Option<Self> {
        let info = snapshot.info.clone();
        let policy = &info.policy;
        let (class, address) = match policy.find(subject).or_else(|| policy.labelled(subject).next()) {
            Some(class) => (class, None),
            None => {
                let address = subject.parse::<IpAddr>().ok()?.to_canonical();
                (class_of_address(policy, address).or(policy.find(DEFAULT))?, Some(address))
            }
        };
        let is_wanted = |leaf: usize, per_host: &PerHost, host: u128| {
            leaf == class && address.is_none_or(|address| per_host.host(address) == host)
        };

        include_children(&mut snapshot, &policy.outline());
        let mut side = Self::without_lists(direction, &snapshot);
        let path: Vec<usize> = policy.path(class).collect();
        let from_the_top = path.into_iter().rev().zip(1..);
        side.classes = from_the_top.map(|(class, depth)| Class::new(&snapshot, class, depth)).collect();
        side.hosts = hosts(&snapshot, is_wanted);
        side.unmatched = unmatched(&snapshot, is_wanted);
        Some(side)
    }

    fn without_lists(direction: Direction, snapshot: &Snapshot) -> Self {
        let policy = &snapshot.info.policy;
        Self {
            direction,
            stream: policy.link.stream,
            policy: policy.file.clone(),
            discipline: policy.link.discipline.name().to_owned(),
            link_bps: policy.link.rate.as_bits_per_second(),
            rate_bps: snapshot.link.rate_bps,
            unmatched_packets: snapshot.unmatched_packets,
            unmatched_bytes: snapshot.unmatched_bytes,
            unparsed_packets: 0,
            overrun_packets: 0,
            refused_packets: 0,
            lost_link_time_s: 0.0,
            scheduling: Scheduling::Normal,
            memory_bytes: snapshot.memory,
            memory_limit_bytes: snapshot.info.memory_limit,
            upkeep_cap_bps: snapshot.control_traffic_cap().as_bits_per_second(),
            upkeep: snapshot.control_traffic,
            removed: snapshot.removed,
            total: snapshot.link,
            hosts: Vec::new(),
            unmatched: Vec::new(),
            changes: Vec::new(),
            histograms: Vec::new(),
            classes: Vec::new(),
        }
    }
}

/// Gives each inner class, and the link, the queues and the rates of all that is below it.
fn include_children(snapshot: &mut Snapshot, outline: &[(usize, usize)]) {
    snapshot.link.include_recent(&snapshot.control_traffic);
    snapshot.link.include_recent(&snapshot.removed);
    for &(class, _) in outline.iter().rev() {
        let counts = snapshot.classes[class].counts;
        match snapshot.info.policy.classes[class].parent {
            Some(parent) => snapshot.classes[parent].counts.include_recent(&counts),
            None => snapshot.link.include_recent(&counts),
        }
    }
}

/// The busiest of the hosts that are wanted, given their class, how it numbers them and their number.
fn hosts(snapshot: &Snapshot, is_wanted: impl Fn(usize, &PerHost, u128) -> bool) -> Vec<Host> {
    let info = &snapshot.info;
    let mut classes_per_host = HashMap::new();
    for (index, class) in info.policy.classes.iter().enumerate() {
        if let Some(per_host) = &class.per_host {
            classes_per_host.insert(info.layout.slot(index), (index, per_host));
        }
    }
    let describe = |address: &AddressSnapshot| {
        let &(class, per_host) = classes_per_host.get(&address.slot)?;
        is_wanted(class, per_host, address.host).then(|| Host::new(snapshot, class, per_host, address))
    };
    busiest_first(&snapshot.hosts.copied).filter_map(describe).take(LISTED_HOSTS).collect()
}

/// The busiest of the addresses that match no rule and are wanted, given their class, how it numbers them and their number.
fn unmatched(snapshot: &Snapshot, is_wanted: impl Fn(usize, &PerHost, u128) -> bool) -> Vec<Host> {
    let info = &snapshot.info;
    let (Some(each_address), Ok(default)) = (&info.unmatched_addresses, info.policy.leaf_named(DEFAULT))
    else {
        return Vec::new();
    };
    let wanted = busiest_first(&snapshot.unmatched.copied)
        .filter(|address| is_wanted(default, each_address, address.host));
    wanted.take(LISTED_UNMATCHED).map(|address| Host::new(snapshot, default, each_address, address)).collect()
}

/// Sorts by the present rate, and then by all bytes, sent or not.
fn busiest_first(addresses: &[AddressSnapshot]) -> impl Iterator<Item = &AddressSnapshot> {
    let mut sorted: Vec<&AddressSnapshot> = addresses.iter().collect();
    sorted.sort_by_key(|AddressSnapshot { counts, .. }| {
        (counts.rate_bps as u64, counts.sent_bytes + counts.dropped_bytes)
    });
    sorted.into_iter().rev()
}

fn name_of(snapshot: &Snapshot, class: usize) -> String {
    snapshot.info.policy.classes[class].name.clone()
}

impl Host {
    fn new(snapshot: &Snapshot, class: usize, per_host: &PerHost, address: &AddressSnapshot) -> Self {
        let finding = limit::find(snapshot, class, Some(&address.counts));
        Self {
            address: per_host.describe(address.host),
            class: name_of(snapshot, class),
            limit: finding.limit,
            limited_by: finding.class.map(|class| name_of(snapshot, class)),
            counts: address.counts,
        }
    }
}

impl Class {
    fn new(snapshot: &Snapshot, index: usize, depth: usize) -> Self {
        let policy = &snapshot.info.policy;
        let class = &policy.classes[index];
        let discipline = policy.link.discipline;
        let mut guaranteed_bps = snapshot.info.guaranteed[index].map(Rate::as_bits_per_second);
        let mut floor = None;
        if discipline.honours_floors() {
            floor = class.floor;
            // Its siblings' floors and priorities may leave it nothing.
            guaranteed_bps.get_or_insert(0.0);
        }
        let cap = if discipline.honours_caps() { class.cap } else { None };
        let finding = limit::find(snapshot, index, None);
        Self {
            name: class.name.clone(),
            label: policy.label(index).map(Box::from),
            parent: class.parent.map(|parent| name_of(snapshot, parent).into()),
            depth,
            leaf: class.is_leaf(),
            floor_bps: floor.map(Rate::as_bits_per_second),
            guaranteed_bps,
            cap_bps: cap.map(Rate::as_bits_per_second),
            host_cap_bps: limit::host_cap(snapshot, index).map(Rate::as_bits_per_second),
            hosts: snapshot.classes[index].hosts,
            suspended: policy.suspended_by(index).is_some(),
            limit: finding.limit,
            limited_by: finding.class.map(|class| name_of(snapshot, class).into()),
            counts: snapshot.classes[index].counts,
        }
    }
}
