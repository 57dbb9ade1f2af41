//! One direction of a shaper, with no system calls: frames in, frames out, and the time given.

mod books;
mod frame;
mod loaded;
pub(crate) mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use fairlink::{Dequeue, DropReason, Dropped, Flow, Rate, Sent, Time};
use fairlink_policy::{Fault, FlowKey, Framing, Gate, Headers, Passage, Running};

pub(crate) use self::books::Account;
use self::books::{Books, Packet, UPKEEP};
pub use self::frame::VIRTIO_HEADER;
use self::frame::{SuperPacket, mark_congestion};
pub use self::loaded::Loaded;
pub(crate) use self::loaded::Terms;
use self::upkeep::Upkeep;

/// How late the thread may wake and still lose none of the link. A cap is passed by this much of its rate then.
const CATCH_UP: Duration = Duration::from_micros(1500);

/// A super-packet is cut into pieces that take about this long at their class's rate. Longer ones would
/// delay the class's other flows and coarsen its cap; shorter ones would cost more CPU.
const PIECE_TIME: Duration = Duration::from_micros(125);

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
    pub(crate) terms: Arc<Terms>,
    /// By class, with the hosts that have classes of their own.
    pub(crate) classes: Vec<(Account, Option<usize>)>,
    pub(crate) upkeep: (Account, Rate),
    pub(crate) unmatched: (u64, u64),
    pub(crate) memory: u64,
}

/// A frame always comes with its [virtio header](VIRTIO_HEADER).
pub struct Engine {
    loaded: Loaded,
    running: Running<Packet>,
    gate: Option<Gate<(Packet, Route)>>,
    upkeep: Upkeep<Packet>,
    books: Books,
    key: FlowKey,
    framing: Framing,
    /// The largest frame that the interface allows.
    largest_frame: u32,
    /// Packets and bytes.
    unmatched: (u64, u64),
}

impl Engine {
    /// `secret` is the key of the flow hash.
    pub fn new(loaded: Loaded, secret: u128) -> Self {
        let (policy, mut books) = (&loaded.terms.policy, Books::new());
        books.reopen(None, policy);
        Self {
            running: Running::new(policy, &loaded.plan),
            gate: Gate::new(policy),
            upkeep: Upkeep::new(policy.link.rate),
            loaded,
            books,
            key: FlowKey::new(secret),
            framing: Framing::Ethernet,
            largest_frame: 0,
            unmatched: (0, 0),
        }
    }

    /// L rises with an MTU that is above the policy's `max_packet`.
    pub fn set_interface(&mut self, now: Time, framing: Framing, mtu: u32) {
        self.framing = framing;
        self.largest_frame = mtu.min(65_535) + if framing == Framing::Ethernet { 14 } else { 0 };
        self.set_largest(now);
    }

    fn set_largest(&mut self, now: Time) {
        let link = &self.loaded.terms.policy.link;
        self.running
            .scheduler
            .set_max_size(now, link.overhead.charge(self.largest_frame.max(link.max_frame)));
    }

    /// Takes a frame in. If it is large, its buffer is taken too.
    pub fn receive(&mut self, now: Time, buffer: &mut Vec<u8>) {
        let Some(frame) = buffer.get(VIRTIO_HEADER..) else { return };
        let (headers, terms) = (Headers::parse(self.framing, frame), &self.loaded.terms);
        let (overhead, length) = (terms.policy.link.overhead, frame.len() as u32);
        if let Some(kind) = upkeep::Kind::of(self.framing, frame, &headers) {
            let size = overhead.charge(length);
            let packet = Packet { bytes: buffer.clone(), arrived: now, account: UPKEEP, segments: 1, size };
            self.books.arrived(&packet);
            return self
                .upkeep
                .enqueue(now, kind, size, packet, |lost| self.books.dropped(&lost.item, false));
        }

        let matched = self.loaded.classifier.classify(&headers);
        let leaf = matched.unwrap_or(terms.default);
        let (class, account) = (&terms.policy.classes[leaf], self.books.of_class[leaf]);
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

        let whole = SuperPacket::parse(self.framing, buffer);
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
                self.books.accounts[account as usize].sends_in(now, 2 * PIECE_TIME.as_nanos() as u64);
            let step = whole.segments_in(lately.min(self.loaded.largest_piece[leaf]));
            if !whole.fits(step) {
                for (first, count) in
                    (0..segments).step_by(step).map(|first| (first, step.min(segments - first)))
                {
                    self.admit(
                        now,
                        packet(whole.piece(first, count), count, whole.charge(first, count, overhead)),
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
        self.books.arrived(&packet);
        if self.books.memory > self.loaded.terms.memory_limit {
            return self.books.dropped(&packet, false);
        }
        self.release(now, now);
        let Some(gate) = &mut self.gate else { return self.enqueue(now, packet, route) };
        match gate.offer(now, route.leaf, packet.size, (packet, route)) {
            Passage::Through((packet, route)) => self.enqueue(now, packet, route),
            Passage::Held => {}
            Passage::Policed((packet, _)) | Passage::Full((packet, _)) => self.books.dropped(&packet, false),
        }
    }

    fn enqueue(&mut self, now: Time, packet: Packet, route: Route) {
        let (class, _) = self.running.class_for(now, route.leaf, route.host);
        let on_drop = |lost: Dropped<Packet>| self.books.dropped(&lost.item, false);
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
            match self.upkeep.scheduler.dequeue(now, |lost| self.books.dropped(&lost.item, false)) {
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
                |lost: Dropped<Packet>| self.books.dropped(&lost.item, lost.reason == DropReason::Late);
            match self.running.scheduler.dequeue(now, on_drop) {
                Dequeue::Send(sent) => {
                    bytes += sent.item.bytes.len();
                    out.push(self.depart(now, sent));
                }
                Dequeue::Wait(until) => break Some(until),
                Dequeue::Empty => break None,
            }
        };
        [next, upkeep, self.gate.as_ref().and_then(Gate::next_release)].into_iter().flatten().min()
    }

    #[inline]
    fn depart(&mut self, now: Time, Sent { mut item, marked, .. }: Sent<Packet>) -> Vec<u8> {
        self.books.sent(now, &item, marked);
        if marked {
            mark_congestion(self.framing, &mut item.bytes[VIRTIO_HEADER..]);
        }
        item.bytes
    }

    /// Changes over to another policy, with no packet lost, and returns the old one. What regulators hold
    /// goes on to the scheduler.
    ///
    /// # Errors
    /// As for [`Running::apply`].
    pub fn reload(&mut self, now: Time, new: Loaded) -> Result<Loaded, Fault> {
        let (old, policy) = (self.loaded.terms.clone(), &new.terms.policy);
        Running::<Packet>::can_change(old.policy.link.discipline, policy.link.discipline)?;
        self.release(now, Time::MAX);
        self.running.apply(now, policy, &new.plan)?;
        let gate = Gate::new(policy);
        self.gate =
            gate.map(|gate| gate.with_debts(policy, self.gate.as_ref().map(|gate| (gate, &old.policy))));
        self.upkeep.set_link(now, policy.link.rate);
        self.books.reopen(Some(&old.policy), policy);
        let old = std::mem::replace(&mut self.loaded, new);
        self.set_largest(now);
        Ok(old)
    }

    /// Whether all that waited at the first call of this has left.
    pub fn has_drained(&mut self, now: Time) -> bool {
        self.books.watched.get_or_insert((now, self.books.waiting)).1 == 0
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
        let (terms, accounts) = (self.loaded.terms.clone(), &self.books.accounts);
        let class = |(class, &account): (usize, &u32)| {
            (
                if account == UPKEEP { Account::default() } else { accounts[account as usize] },
                self.running.hosts(class),
            )
        };
        Snapshot {
            now,
            classes: self.books.of_class.iter().enumerate().map(class).collect(),
            upkeep: (accounts[UPKEEP as usize], upkeep::allowance(terms.policy.link.rate)),
            unmatched: self.unmatched,
            memory: self.books.memory,
            terms,
        }
    }

    pub(crate) fn terms(&self) -> Arc<Terms> {
        self.loaded.terms.clone()
    }
}
