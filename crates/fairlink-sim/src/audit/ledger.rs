//! What the audit keeps for each class, and for each host that has a class of its own.

use std::collections::HashMap;

use fairlink::Rate;

use super::meter::Meter;
use crate::Packet;

#[derive(Clone)]
pub(super) struct Ledger {
    pub waiting: u64,
    /// When the packet that it sent last had arrived. With flow queues, when its backlog began.
    pub since: u64,
    pub largest_packet: u32,
    pub has_flows: bool,
    /// For a class per host, the ledger that each host begins with.
    pub new_host: Option<Box<Self>>,
    /// The node that its packets count towards in the promises about backlogs.
    pub node: usize,
    /// The guaranteed-rate clock, and the most that it was behind a departure and ahead of an arrival.
    pub clock: Meter,
    pub lateness: f64,
    pub allowed_wait: f64,
    /// The cap, and the most that it was ahead of a start.
    pub cap: Option<Meter>,
    pub excess: f64,
    /// Ledgers, of which those of the classes have the classes' indices.
    pub parent: Option<usize>,
    pub capped_above: Option<usize>,
}

impl Ledger {
    pub fn new(class: &fairlink_policy::Class, node: usize, rate: Rate, capped_above: Option<usize>) -> Self {
        Self {
            waiting: 0,
            since: 0,
            largest_packet: class.max_packet,
            has_flows: false,
            new_host: None,
            node,
            clock: Meter::new(rate),
            lateness: f64::NEG_INFINITY,
            allowed_wait: 0.0,
            cap: class.cap.map(Meter::new),
            excess: 0.0,
            parent: class.parent,
            capped_above,
        }
    }

    /// Whether a new one would find the same from now on.
    fn is_at_rest(&self, now: u64) -> bool {
        self.waiting == 0 && self.cap.iter().chain([&self.clock]).all(|meter| meter.idle_from() <= now)
    }

    fn include(&mut self, host: &Self) {
        self.largest_packet = self.largest_packet.max(host.largest_packet);
        self.lateness = self.lateness.max(host.lateness);
        self.allowed_wait = self.allowed_wait.max(host.allowed_wait);
        self.excess = self.excess.max(host.excess);
    }
}

/// The ledgers of hosts. They come after those of the classes, and each is reused within its class.
#[derive(Default)]
pub(super) struct Hosts {
    by_key: HashMap<(u32, u32), usize>,
    spare: HashMap<u32, Vec<usize>>,
    /// Those at rest are closed whenever there have come to be so many.
    limit: usize,
}

impl Hosts {
    /// The ledger that the packet counts in.
    #[inline(always)]
    pub fn ledger(&mut self, ledgers: &mut Vec<Ledger>, now: u64, packet: &Packet) -> usize {
        match ledgers[packet.class as usize].new_host {
            None => packet.class as usize,
            Some(_) => self.of_host(ledgers, now, packet.class, packet.host),
        }
    }

    #[inline(never)]
    fn of_host(&mut self, ledgers: &mut Vec<Ledger>, now: u64, class: u32, host: u32) -> usize {
        if let Some(&known) = self.by_key.get(&(class, host)) {
            return known;
        }
        if self.by_key.len() >= self.limit {
            self.close(ledgers, |ledger| ledger.is_at_rest(now));
            self.limit = 2 * self.by_key.len() + 1024;
        }
        let Some(new) = ledgers[class as usize].new_host.as_deref().cloned() else { return class as usize };
        let index = self.spare.get_mut(&class).and_then(Vec::pop).unwrap_or(ledgers.len());
        match ledgers.get_mut(index) {
            Some(old) => *old = new,
            None => ledgers.push(new),
        }
        self.by_key.insert((class, host), index);
        index
    }

    /// Takes the worst of each host that is `done` into the ledger of its class.
    pub fn close(&mut self, ledgers: &mut [Ledger], done: impl Fn(&Ledger) -> bool) {
        self.by_key.retain(|&(class, _), &mut index| {
            let is_done = done(&ledgers[index]);
            if is_done {
                let host = ledgers[index].clone();
                ledgers[class as usize].include(&host);
                self.spare.entry(class).or_default().push(index);
            }
            !is_done
        });
    }
}

/// For each flow that waits in flow queues: how many packets, and when the one sent last had arrived.
#[derive(Default)]
pub(super) struct FlowOrder(HashMap<(usize, u32), (u64, u64)>);

impl FlowOrder {
    #[inline(never)]
    pub fn arrived(&mut self, ledger: usize, flow: u32) {
        self.0.entry((ledger, flow)).or_default().0 += 1;
    }

    /// A packet has left; `sent` is when it had arrived, if it was sent. Returns that of the one sent before it.
    #[inline(never)]
    pub fn left(&mut self, ledger: usize, flow: u32, sent: Option<u64>) -> u64 {
        let Some((waiting, last)) = self.0.remove(&(ledger, flow)) else { return u64::MAX };
        self.0.extend((waiting > 1).then_some(((ledger, flow), (waiting - 1, sent.unwrap_or(last)))));
        last
    }
}
