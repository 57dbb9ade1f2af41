//! One direction of a shaper, with no system calls: frames in, frames out, and the time given.

pub(crate) mod control_traffic;
mod frame;
mod prepared;
mod stats;

use std::sync::Arc;
use std::time::Duration;

use fairlink::{Dequeue, DropReason, Dropped, Flow, Rate, Sent, Time};
use fairlink_policy::{Conditioner, FlowKey, Headers, LinkType, PolicyScheduler, Verdict};
use fairlink_text::Problem;

use self::control_traffic::ControlTraffic;
pub use self::frame::VIRTIO_HEADER;
use self::frame::{GsoPacket, mark_congestion};
pub(crate) use self::prepared::PolicyInfo;
pub use self::prepared::PreparedPolicy;
pub(crate) use self::stats::ClassCounters;
use self::stats::{Packet, Stats, UPKEEP};

/// How late the thread may wake and still lose none of the link. A cap is passed by this much of its rate then.
const CATCH_UP: Duration = Duration::from_micros(1500);

/// A super-packet is cut into pieces that take about this long at their class's rate. Longer ones would
/// delay the class's other flows and coarsen its cap; shorter ones would cost more CPU.
const CHUNK_TIME: Duration = Duration::from_micros(125);

/// One call gives up to so many frames, and stops once it has so many bytes.
const BATCH: (usize, usize) = (64, 256 << 10);

/// Where a frame goes.
#[derive(Clone, Copy)]
struct Route {
    leaf: usize,
    flow: Flow,
    host: u128,
}

/// The counts at one instant.
pub struct Snapshot {
    pub(crate) now: Time,
    pub(crate) info: Arc<PolicyInfo>,
    /// By class, with the hosts that have classes of their own.
    pub(crate) classes: Vec<(ClassCounters, Option<usize>)>,
    pub(crate) upkeep: (ClassCounters, Rate),
    pub(crate) unmatched: (u64, u64),
    pub(crate) memory: u64,
}

/// A frame always comes with its [virtio header](VIRTIO_HEADER).
pub struct Engine {
    prepared: PreparedPolicy,
    running: PolicyScheduler<Packet>,
    gate: Option<Conditioner<(Packet, Route)>>,
    upkeep: ControlTraffic<Packet>,
    stats: Stats,
    key: FlowKey,
    link_type: LinkType,
    /// The largest frame that the interface allows.
    largest_frame: u32,
    /// Packets and bytes.
    unmatched: (u64, u64),
}

impl Engine {
    /// `secret` is the key of the flow hash.
    pub fn new(prepared: PreparedPolicy, secret: u128) -> Self {
        let (policy, mut stats) = (&prepared.info.policy, Stats::new());
        stats.reopen(None, policy);
        Self {
            running: PolicyScheduler::new(policy, &prepared.compiled),
            gate: Conditioner::new(policy),
            upkeep: ControlTraffic::new(policy.link.rate),
            prepared,
            stats,
            key: FlowKey::new(secret),
            link_type: LinkType::Ethernet,
            largest_frame: 0,
            unmatched: (0, 0),
        }
    }

    /// L rises with an MTU that is above the policy's `max_packet`.
    pub fn set_interface(&mut self, now: Time, link_type: LinkType, mtu: u32) {
        self.link_type = link_type;
        self.largest_frame = mtu.min(65_535) + if link_type == LinkType::Ethernet { 14 } else { 0 };
        self.set_largest(now);
    }

    fn set_largest(&mut self, now: Time) {
        let link = &self.prepared.info.policy.link;
        self.running
            .scheduler
            .set_max_size(now, link.overhead.charge(self.largest_frame.max(link.max_frame)));
    }

    /// Takes a frame in. If it is large, its buffer is taken too.
    pub fn receive(&mut self, now: Time, buffer: &mut Vec<u8>) {
        let Some(frame) = buffer.get(VIRTIO_HEADER..) else { return };
        let (headers, info) = (Headers::parse(self.link_type, frame), &self.prepared.info);
        let (overhead, length) = (info.policy.link.overhead, frame.len() as u32);
        if let Some(kind) = control_traffic::Kind::of(self.link_type, frame, &headers) {
            let size = overhead.charge(length);
            let packet = Packet { bytes: buffer.clone(), arrived: now, account: UPKEEP, segments: 1, size };
            self.stats.arrived(&packet);
            return self
                .upkeep
                .enqueue(now, kind, size, packet, |lost| self.stats.dropped(&lost.item, false));
        }

        let matched = self.prepared.classifier.classify(&headers);
        let leaf = matched.unwrap_or(info.default);
        let (class, account) = (&info.policy.classes[leaf], self.stats.of_class[leaf]);
        let flow =
            Flow::new(class.flow_queues.map_or(0, |_| self.key.of(&headers))).markable(headers.markable);
        let route = Route { leaf, flow, host: class.per_host.map_or(0, |each| each.host_of(&headers)) };
        let packet = |bytes, segments: usize, size| Packet {
            bytes,
            arrived: now,
            account,
            segments: segments as u32,
            size,
        };

        let whole = GsoPacket::parse(self.link_type, buffer);
        let (segments, size) = match &whole {
            Some(whole) => (whole.segments(), whole.charge(0, whole.segments(), overhead)),
            None => (1, overhead.charge(length)),
        };
        if matched.is_none() {
            self.unmatched = (self.unmatched.0 + segments as u64, self.unmatched.1 + u64::from(size));
        }
        if let Some(whole) = whole {
            // Twice its present rate, so that pieces can grow when the CPU is what holds a class back.
            let lately =
                self.stats.accounts[account as usize].sends_in(now, 2 * CHUNK_TIME.as_nanos() as u64);
            let step = whole.segments_in(lately.min(self.prepared.largest_chunk[leaf]));
            if !whole.fits(step) {
                for (first, count) in
                    (0..segments).step_by(step).map(|first| (first, step.min(segments - first)))
                {
                    self.admit(
                        now,
                        packet(whole.chunk(first, count), count, whole.charge(first, count, overhead)),
                        route,
                    );
                }
                return;
            }
        }
        let bytes =
            if 2 * buffer.len() > buffer.capacity() { std::mem::take(buffer) } else { buffer.clone() };
        self.admit(now, packet(bytes, segments, size), route);
    }

    fn admit(&mut self, now: Time, packet: Packet, route: Route) {
        self.stats.arrived(&packet);
        if self.stats.memory > self.prepared.info.memory_limit {
            return self.stats.dropped(&packet, false);
        }
        self.release(now, now);
        let Some(gate) = &mut self.gate else { return self.enqueue(now, packet, route) };
        match gate.offer(now, route.leaf, packet.size, (packet, route)) {
            Verdict::Through((packet, route)) => self.enqueue(now, packet, route),
            Verdict::Held => {}
            Verdict::Policed((packet, _)) | Verdict::Full((packet, _)) => self.stats.dropped(&packet, false),
        }
    }

    fn enqueue(&mut self, now: Time, packet: Packet, route: Route) {
        let (class, _) = self.running.class_for(now, route.leaf, route.host);
        let on_drop = |lost: Dropped<Packet>| self.stats.dropped(&lost.item, false);
        self.running.scheduler.enqueue_flow(now, class, route.flow, packet.size, packet, on_drop);
    }

    /// Passes on what regulators let out by `until`.
    #[inline]
    fn release(&mut self, now: Time, until: Time) {
        while let Some(gate) =
            self.gate.as_mut().filter(|gate| gate.next_release().is_some_and(|it| it <= until))
        {
            if let Some((packet, route)) = gate.release() {
                self.enqueue(now, packet, route);
            }
        }
    }

    /// Adds a batch of the frames that are due to `out`, and returns when to call again if anything still waits.
    pub fn poll(&mut self, now: Time, out: &mut Vec<Vec<u8>>) -> Option<Time> {
        self.release(now, now);
        let upkeep = loop {
            match self.upkeep.scheduler.dequeue(now, |lost| self.stats.dropped(&lost.item, false)) {
                Dequeue::Send(sent) => {
                    self.running.scheduler.bypass(now, sent.size);
                    out.push(self.depart(now, sent));
                }
                Dequeue::Wait(until) => break Some(until),
                Dequeue::Empty => break None,
            }
        };
        let mut bytes = 0;
        let next = loop {
            if out.len() >= BATCH.0 || bytes >= BATCH.1 {
                break Some(now);
            }
            let on_drop =
                |lost: Dropped<Packet>| self.stats.dropped(&lost.item, lost.reason == DropReason::Late);
            match self.running.scheduler.dequeue(now, on_drop) {
                Dequeue::Send(sent) => {
                    bytes += sent.item.bytes.len();
                    out.push(self.depart(now, sent));
                }
                Dequeue::Wait(until) => break Some(until),
                Dequeue::Empty => break None,
            }
        };
        [next, upkeep, self.gate.as_ref().and_then(Conditioner::next_release)].into_iter().flatten().min()
    }

    #[inline]
    fn depart(&mut self, now: Time, Sent { mut item, marked, .. }: Sent<Packet>) -> Vec<u8> {
        self.stats.sent(now, &item, marked);
        if marked {
            mark_congestion(self.link_type, &mut item.bytes[VIRTIO_HEADER..]);
        }
        item.bytes
    }

    /// Changes over to another policy, with no packet lost, and returns the old one. What regulators hold
    /// goes on to the scheduler.
    ///
    /// # Errors
    /// As for [`PolicyScheduler::apply`].
    pub fn reload(&mut self, now: Time, new: PreparedPolicy) -> Result<PreparedPolicy, Problem> {
        let (old, policy) = (self.prepared.info.clone(), &new.info.policy);
        PolicyScheduler::<Packet>::can_change(old.policy.link.discipline, policy.link.discipline)?;
        self.release(now, Time::MAX);
        self.running.apply(now, policy, &new.compiled)?;
        let gate = Conditioner::new(policy);
        self.gate =
            gate.map(|gate| gate.with_debts(policy, self.gate.as_ref().map(|gate| (gate, &old.policy))));
        self.upkeep.set_link(now, policy.link.rate);
        self.stats.reopen(Some(&old.policy), policy);
        let old = std::mem::replace(&mut self.prepared, new);
        self.set_largest(now);
        Ok(old)
    }

    /// Whether all that waited at the first call of this has left.
    pub fn has_drained(&mut self, now: Time) -> bool {
        self.stats.watched.get_or_insert((now, self.stats.waiting)).1 == 0
    }

    /// Gives all that waits, at once and with each flow in order. It is of no use after that.
    pub fn flush(mut self, now: Time) -> Vec<Vec<u8>> {
        self.release(now, Time::MAX);
        let mut out = Vec::new();
        for scheduler in [&mut self.upkeep.scheduler, &mut self.running.scheduler] {
            let mut now = now;
            loop {
                match scheduler.dequeue(now, |late| out.push(late.item.bytes)) {
                    Dequeue::Send(sent) => out.push(sent.item.bytes),
                    Dequeue::Wait(until) => now = until,
                    Dequeue::Empty => break,
                }
            }
        }
        out
    }

    /// The counts, in time linear in the classes.
    pub fn snapshot(&self, now: Time) -> Snapshot {
        let (info, accounts) = (self.prepared.info.clone(), &self.stats.accounts);
        let class = |(class, &account): (usize, &u32)| {
            (
                if account == UPKEEP { ClassCounters::default() } else { accounts[account as usize] },
                self.running.hosts(class),
            )
        };
        Snapshot {
            now,
            classes: self.stats.of_class.iter().enumerate().map(class).collect(),
            upkeep: (accounts[UPKEEP as usize], control_traffic::allowance(info.policy.link.rate)),
            unmatched: self.unmatched,
            memory: self.stats.memory,
            info,
        }
    }

    pub(crate) fn info(&self) -> Arc<PolicyInfo> {
        self.prepared.info.clone()
    }
}
