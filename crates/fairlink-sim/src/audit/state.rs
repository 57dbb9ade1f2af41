//! What the audit keeps for each class, and for each host that has a class of its own.

use std::collections::HashMap;

use super::meter::Meter;
use super::push_out::Occupancy;
use super::service::Service;
use crate::Packet;

/// One class or host. Classes have their indices in the policy, and hosts come after them.
#[derive(Clone)]
pub(super) struct ClassState {
    /// How many of its packets are in the scheduler.
    pub waiting: u64,
    /// The arrival time that the guaranteed-rate clock goes by: that of the packet sent last or, with flow
    /// queues, that of the start of the backlog.
    pub since: u64,
    pub largest_packet: u32,
    pub has_flows: bool,
    /// It is kept up only if the link has a total buffer.
    pub occupancy: Occupancy,
    pub service: Service,
    /// For a class per host, the state that each host begins with.
    pub host_template: Option<Box<Self>>,
    /// Its number in the compiled policy, under which its packets count in the promises about backlogs.
    pub node: usize,
    /// The guaranteed-rate clock.
    pub clock: Meter,
    /// The most nanoseconds by which a departure came after the clock.
    pub lateness: f64,
    /// The most nanoseconds by which the clock lay after a packet's arrival.
    pub allowed_wait: f64,
    pub cap: Option<Meter>,
    /// The most nanoseconds by which it ran ahead of its cap.
    pub excess: f64,
    pub parent: Option<usize>,
    /// Its nearest ancestor that has a cap.
    pub capped_above: Option<usize>,
}

impl ClassState {
    pub fn new(
        class: &fairlink_policy::Class,
        node: usize,
        clock: Meter,
        capped_above: Option<usize>,
    ) -> Self {
        Self {
            waiting: 0,
            since: 0,
            largest_packet: class.max_packet,
            has_flows: false,
            occupancy: Occupancy::default(),
            service: Service::default(),
            host_template: None,
            node,
            clock,
            lateness: f64::NEG_INFINITY,
            allowed_wait: 0.0,
            cap: class.cap.map(Meter::new),
            excess: 0.0,
            parent: class.parent,
            capped_above,
        }
    }

    /// Whether nothing waits and its meters have drained, so that a fresh state would measure the same.
    fn is_at_rest(&self, now: u64) -> bool {
        self.waiting == 0 && self.cap.iter().chain([&self.clock]).all(|meter| meter.idle_from() <= now)
    }

    /// Takes a host's worst cases into those of its class.
    fn include(&mut self, host: &Self) {
        self.largest_packet = self.largest_packet.max(host.largest_packet);
        self.lateness = self.lateness.max(host.lateness);
        self.allowed_wait = self.allowed_wait.max(host.allowed_wait);
        self.excess = self.excess.max(host.excess);
        self.service.most_behind = self.service.most_behind.max(host.service.most_behind);
    }
}

/// Finds the states of hosts, and reuses those of hosts that have gone quiet.
#[derive(Default)]
pub(super) struct Hosts {
    /// By class and host.
    by_key: HashMap<(u32, u32), usize>,
    /// By class. A state is reused only within its class, since its parent may not change.
    spare: HashMap<u32, Vec<usize>>,
    /// When there are this many hosts, those at rest are closed.
    limit: usize,
}

impl Hosts {
    /// The index of the state that a packet counts in: its host's in a class per host, or else its class's.
    #[inline(always)]
    pub fn index_of(&mut self, states: &mut Vec<ClassState>, now: u64, packet: &Packet) -> usize {
        match states[packet.class as usize].host_template {
            None => packet.class as usize,
            Some(_) => self.of_host(states, now, packet.class, packet.host),
        }
    }

    #[inline(never)]
    fn of_host(&mut self, states: &mut Vec<ClassState>, now: u64, class: u32, host: u32) -> usize {
        if let Some(&known) = self.by_key.get(&(class, host)) {
            return known;
        }
        if self.by_key.len() >= self.limit {
            self.close(states, |state| state.is_at_rest(now));
            self.limit = 2 * self.by_key.len() + 1024;
        }
        let Some(new) = states[class as usize].host_template.as_deref().cloned() else {
            return class as usize;
        };
        let index = self.spare.get_mut(&class).and_then(Vec::pop).unwrap_or(states.len());
        match states.get_mut(index) {
            Some(old) => *old = new,
            None => states.push(new),
        }
        self.by_key.insert((class, host), index);
        index
    }

    /// Takes the worst of each host that is `done` into the state of its class, and frees the host's.
    pub fn close(&mut self, states: &mut [ClassState], done: impl Fn(&ClassState) -> bool) {
        self.by_key.retain(|&(class, _), &mut index| {
            let is_done = done(&states[index]);
            if is_done {
                let host = states[index].clone();
                states[class as usize].include(&host);
                self.spare.entry(class).or_default().push(index);
            }
            !is_done
        });
    }
}

/// The order of departures within each flow that has packets in flow queues, by leaf and flow.
#[derive(Default)]
pub(super) struct FlowOrder(HashMap<(usize, u32), FlowState>);

#[derive(Default)]
struct FlowState {
    waiting: u64,
    /// When the packet that was sent last had arrived.
    last_arrival: u64,
}

impl FlowOrder {
    #[inline(never)]
    pub fn arrived(&mut self, leaf: usize, flow: u32) {
        self.0.entry((leaf, flow)).or_default().waiting += 1;
    }

    /// Records that a packet has left its flow. `sent` is when it had arrived, or `None` if it was dropped.
    ///
    /// Returns when the flow's previous sent packet had arrived, or `u64::MAX` if the flow had no packet.
    #[inline(never)]
    pub fn left(&mut self, leaf: usize, flow: u32, sent: Option<u64>) -> u64 {
        let Some(FlowState { waiting, last_arrival }) = self.0.remove(&(leaf, flow)) else { return u64::MAX };
        if waiting > 1 {
            let rest = FlowState { waiting: waiting - 1, last_arrival: sent.unwrap_or(last_arrival) };
            self.0.insert((leaf, flow), rest);
        }
        last_arrival
    }
}
