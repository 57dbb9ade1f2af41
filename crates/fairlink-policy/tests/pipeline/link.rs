//! A pipeline with a clock, on a link that sends 1,000 packets a second.

use fairlink::{ClassId, Dequeue, Flow, Time};
use fairlink_policy::pipeline::{self, DropCause, Events, Layout, Pipeline, Route, Update};
use fairlink_policy::{CompiledPolicy, Policy};

pub const SECOND: u64 = 1_000_000_000;
pub const MS: u64 = SECOND / 1000;

/// A packet of 1,000 bytes, which takes as much memory.
#[derive(Debug)]
pub struct Packet {
    pub class: String,
    /// Packets are numbered from 1 as they are offered.
    pub number: u64,
}

impl pipeline::Packet for Packet {
    fn size(&self) -> u32 {
        1000
    }

    fn memory(&self) -> u64 {
        1000
    }
}

#[derive(Default)]
pub struct Drops(pub Vec<(Packet, DropCause)>);

impl Events<Packet> for Drops {
    fn dropped(&mut self, _now: Time, packet: Packet, cause: DropCause) {
        self.0.push((packet, cause));
    }
}

/// A policy with these classes, and with no limit on buffers.
pub fn policy(classes: &str) -> Policy {
    policy_with("buffer = 'unlimited'", classes)
}

pub fn policy_with(link_keys: &str, classes: &str) -> Policy {
    let link = format!("link = {{ rate = '8Mbit', max_packet = 1000, codel.target = '1h', {link_keys} }}");
    Policy::parse("p.toml", &format!("{link}\nclass = [{classes}]")).unwrap()
}

pub struct Link {
    pub policy: Policy,
    pub layout: Layout,
    pub pipeline: Pipeline<Packet>,
    now: u64,
    pub offered: u64,
    /// All that has been sent, with the scheduler's class for each.
    pub sent: Vec<(ClassId, Packet)>,
    pub drops: Drops,
}

impl Link {
    pub fn new(policy: Policy) -> Self {
        let compiled = CompiledPolicy::new(&policy, policy.link.discipline);
        let (pipeline, layout) = Pipeline::changeable(&policy, &compiled);
        Self { pipeline, layout, policy, now: 0, offered: 0, sent: Vec::new(), drops: Drops::default() }
    }

    /// Changes to another policy at once, and returns how many steps that took.
    pub fn apply(&mut self, policy: Policy) -> usize {
        self.apply_with(policy, |_| {})
    }

    /// Changes to another policy, calling `between` after each step. Returns how many there were.
    pub fn apply_with(&mut self, policy: Policy, mut between: impl FnMut(&mut Self)) -> usize {
        let (mut update, layout) = Update::between(&self.policy, &self.layout, &policy).unwrap();
        let mut next = Some((policy, layout));
        let mut steps = 0;
        while !update.is_done() {
            self.pipeline.apply(Time::from_nanos(self.now), &mut update, &mut self.drops);
            steps += 1;
            if let Some((policy, layout)) = next.take_if(|_| update.has_switched()) {
                self.policy = policy;
                self.layout = layout;
            }
            between(self);
        }
        steps
    }

    pub fn offer(&mut self, name: &str, host: u128, count: usize) {
        let leaf = self.layout.slot(self.policy.leaf_named(name).unwrap());
        let route = Route { leaf, flow: Flow::new(1), host };
        for _ in 0..count {
            self.offered += 1;
            let packet = Packet { class: name.to_owned(), number: self.offered };
            self.pipeline.offer(Time::from_nanos(self.now), route, packet, &mut self.drops);
        }
    }

    /// Lets so many nanoseconds pass, and returns what was sent in them.
    pub fn run(&mut self, time: u64) -> &[(ClassId, Packet)] {
        let end = self.now + time;
        let sent_before = self.sent.len();
        while self.now < end {
            let now = Time::from_nanos(self.now);
            while self.pipeline.release(now, &mut self.drops) {}
            let next = match self.pipeline.dequeue(now, &mut self.drops) {
                Dequeue::Send(sent) => {
                    self.sent.push((sent.class, sent.item));
                    continue;
                }
                Dequeue::Wait(until) => until,
                Dequeue::Empty => Time::MAX,
            };
            self.now = next.min(self.pipeline.next_release().unwrap_or(Time::MAX)).as_nanos().min(end);
        }
        &self.sent[sent_before..]
    }

    /// How many packets a second each of these classes sends, over the next ten seconds.
    pub fn rates<const N: usize>(&mut self, names: [&str; N]) -> [usize; N] {
        let sent = self.run(10 * SECOND);
        names.map(|name| (sent.iter().filter(|(_, packet)| packet.class == name).count() + 5) / 10)
    }

    pub fn dropped(&self, class: &str, cause: DropCause) -> usize {
        self.drops.0.iter().filter(|(packet, why)| packet.class == class && *why == cause).count()
    }

    /// Runs until nothing waits. All that was offered must then have been sent, in that order.
    #[track_caller]
    pub fn assert_all_leave_in_order(&mut self) {
        self.run(1000 * SECOND);
        assert_eq!(self.drops.0.len(), 0, "dropped first: {:?}", self.drops.0.first());
        let numbers: Vec<u64> = self.sent.iter().map(|(_, packet)| packet.number).collect();
        assert_eq!(numbers, Vec::from_iter(1..=self.offered));
        assert_eq!(self.pipeline.memory(), 0);
    }
}
