//! One direction of a shaper, with no system calls: frames in, frames out, and the time given.
//!
//! The policy is applied by the [`Pipeline`] that the simulator runs on too. Around that, the engine does
//! what only real frames need: it cuts GSO packets into chunks, sends control traffic ahead of the policy,
//! sets ECN marks, and counts.

mod addresses;
mod checksum;
mod conformance;
pub(crate) mod control_traffic;
mod counters;
mod frame;
mod gso;
mod prepared;
mod snapshot;
mod stats;
mod totals;

use std::sync::Arc;
use std::time::Duration;

use fairlink::{Dequeue, Dropped, Flow, Sent, Time};
use fairlink_policy::pipeline::{Events, Pipeline, Route, Slot, Update};
use fairlink_policy::{FlowKey, Headers, LinkType, Overhead};

use self::control_traffic::ControlTraffic;
pub(crate) use self::counters::{Counters, DISPLAY_PERIOD};
pub use self::frame::{Arrival, Frame, Metadata, VIRTIO_HEADER};
pub(crate) use self::frame::{ETHERNET_HEADER, shift_virtio_offsets};
use self::frame::{finish_inner_checksum, mark_congestion};
use self::gso::{GsoPacket, remove_jumbo_header};
use self::prepared::ActivePolicy;
pub(crate) use self::prepared::limit_total_buffer;
pub use self::prepared::{PolicyInfo, PreparedPolicy, Reload};
pub(crate) use self::snapshot::AddressSnapshot;
pub use self::snapshot::Snapshot;
use self::stats::{Owner, Packet, Stats};
pub(crate) use self::totals::Totals;
pub(crate) use self::totals::{DELAY_BUCKETS_US, DelayHistogram};

/// How late the thread may wake and still lose none of the link. A class may then pass its cap by what
/// it sends in this time.
pub(crate) const CATCH_UP: Duration = Duration::from_micros(1500);

/// A GSO packet is cut into chunks that take about this long at their class's rate. Longer ones would
/// delay the class's other flows and coarsen its cap; shorter ones would cost more CPU.
const CHUNK_TIME: Duration = Duration::from_micros(125);

/// One [`Engine::poll`] stops once it has given so many frames, or so many bytes, so that reading gets its turn.
const BATCH_FRAMES: usize = 64;
const BATCH_BYTES: usize = 256 << 10;

/// Shapes the frames of one direction. A frame always comes behind its [virtio header](VIRTIO_HEADER).
pub struct Engine {
    active: ActivePolicy,
    pipeline: Pipeline<Packet>,
    control_traffic: ControlTraffic,
    stats: Stats,
    link_type: LinkType,
    /// The largest frame that the interface allows.
    largest_frame: u32,
    /// The policy's overhead, for this type of link.
    overhead: Overhead,
    /// When the scheduler is next due to send, if anything waits in it.
    due: Option<Time>,
    lost_link_time: Duration,
    unparsed_packets: u64,
}

impl Engine {
    /// An engine with no frames. `secret` is the key of the flow hash.
    pub fn new(prepared: PreparedPolicy, secret: u128) -> Self {
        let room = prepared.room_for_classes();
        let (active, pipeline) = prepared.start(FlowKey::new(secret));
        let policy = &active.info.policy;
        Self {
            control_traffic: ControlTraffic::new(policy.link.rate),
            stats: Stats::new(policy, room),
            overhead: policy.link.overhead,
            active,
            pipeline,
            link_type: LinkType::Ethernet,
            largest_frame: 0,
            due: None,
            lost_link_time: Duration::ZERO,
            unparsed_packets: 0,
        }
    }

    /// The policy in force.
    pub fn info(&self) -> Arc<PolicyInfo> {
        self.active.info.clone()
    }

    pub(crate) fn policy_info(&self) -> &PolicyInfo {
        &self.active.info
    }

    pub(crate) fn link_type(&self) -> LinkType {
        self.link_type
    }

    /// The time in which packets were due, and [`poll`](Self::poll) came too late to make up for it.
    pub fn lost_link_time(&self) -> Duration {
        self.lost_link_time
    }

    /// How many frames may have had an IP header that could not be reached or read.
    pub fn unparsed_packets(&self) -> u64 {
        self.unparsed_packets
    }

    /// Says that the next frame to be received has waited so long to be read. Unless a cap holds it back, the link
    /// should have been busy since then.
    pub(crate) fn note_late_reading(&mut self, now: Time, wait: Duration) {
        let arrived = Time::from_nanos(now.as_nanos().saturating_sub(wait.as_nanos() as u64));
        self.due = Some(self.due.map_or(arrived, |due| due.min(arrived)));
    }

    /// Says what kind of frames come, and how large. An MTU above the policy's `max_packet` raises L.
    pub fn set_interface(&mut self, now: Time, link_type: LinkType, mtu: u32) {
        let header = if link_type == LinkType::Ethernet { ETHERNET_HEADER as u32 } else { 0 };
        self.link_type = link_type;
        self.largest_frame = mtu.min(u16::MAX.into()) + header;
        self.fit_policy_to_interface(now);
    }

    fn fit_policy_to_interface(&mut self, now: Time) {
        self.overhead = self.active.info.policy.link.overhead_on(self.link_type);
        self.pipeline.set_least_max_size(now, self.overhead.charge(self.largest_frame));
    }

    /// Reads the headers of a frame, for [`receive`](Self::receive).
    #[inline]
    pub fn parse(&self, bytes: &[u8]) -> Arrival {
        let headers = Headers::parse(self.link_type, bytes.get(VIRTIO_HEADER..).unwrap_or_default());
        Arrival { headers, metadata: Metadata::default(), is_local: false }
    }

    /// Takes a frame in. If it fills most of its buffer, the buffer is taken too.
    ///
    /// Returns whether its class is being offered no more than its guarantee.
    pub fn receive(&mut self, now: Time, buffer: &mut Vec<u8>, mut arrival: Arrival) -> bool {
        finish_inner_checksum(self.link_type, buffer);
        remove_jumbo_header(self.link_type, buffer);
        let Some(frame) = buffer.get(VIRTIO_HEADER..) else { return false };
        let mut packet = Packet {
            frame: Frame { bytes: Vec::new(), metadata: arrival.metadata, flow_hash: 0 },
            arrived: now,
            owner: Owner::ControlTraffic,
            host: None,
            unmatched: None,
            segments: 1,
            size: self.overhead.charge(frame.len() as u32),
        };
        if let Some(kind) = control_traffic::Kind::of(self.link_type, frame, &arrival) {
            packet.frame.bytes = buffer.clone();
            self.stats.arrived(&packet);
            return self.control_traffic.enqueue(now, kind, packet, count_drops(now, &mut self.stats));
        }

        self.unparsed_packets += u64::from(arrival.headers.unparsed);
        let gso = GsoPacket::parse(self.link_type, buffer);
        if let Some(gso) = &gso {
            arrival.headers.length = Some(gso.segment_ip_length());
            packet.segments = gso.segments() as u32;
            packet.size = gso.charge(0, gso.segments(), self.overhead);
        }
        let ActivePolicy { info, router } = &mut self.active;
        let placement = router.place(&info.policy, &arrival.headers);
        let limits = info.limits[placement.leaf];
        let route = Route {
            leaf: info.layout.slot(placement.leaf),
            flow: Flow::new(placement.flow_hash).markable(arrival.headers.markable),
            host: placement.host.unwrap_or(0),
        };
        packet.owner = self.stats.owner(route.leaf);
        packet.frame.flow_hash = placement.flow_hash;
        if !placement.matched {
            self.stats.unmatched_packets += u64::from(packet.segments);
            self.stats.unmatched_bytes += u64::from(packet.size);
            if let Some(addresses) = &info.unmatched_addresses {
                let key = self.stats.key(route.leaf, addresses.host_of(&arrival.headers));
                packet.unmatched = self.stats.unmatched.place_of(now, key);
            }
        }
        if let Some(host) = placement.host {
            let key = self.stats.key(route.leaf, host);
            packet.host = self.stats.hosts.place_of(now, key);
        }
        let leaf = self.stats.counters(packet.owner);
        let conforms = leaf.arrivals.charge(now, packet.size, limits.allowance);

        if let Some(gso) = gso {
            // Twice its present rate, so that chunks can grow when the CPU is what holds a class back.
            let by_rate = leaf.sends_in(now, 2 * CHUNK_TIME);
            let per_chunk = gso.segments_in(by_rate.min(limits.largest_chunk.into()));
            if !gso.fits(per_chunk) {
                self.offer_chunks(route, &packet, &gso, per_chunk);
                return conforms;
            }
        }
        let fills_buffer = 2 * buffer.len() > buffer.capacity();
        packet.frame.bytes = if fills_buffer { std::mem::take(buffer) } else { buffer.clone() };
        self.offer(route, packet);
        conforms
    }

    /// Offers a GSO packet as chunks of so many segments. `whole` has all but its bytes.
    fn offer_chunks(&mut self, route: Route, whole: &Packet, gso: &GsoPacket<'_>, per_chunk: usize) {
        for first in (0..gso.segments()).step_by(per_chunk) {
            let count = per_chunk.min(gso.segments() - first);
            let frame = Frame { bytes: gso.chunk(first, count), ..whole.frame };
            let size = gso.charge(first, count, self.overhead);
            self.offer(route, Packet { frame, segments: count as u32, size, ..*whole });
        }
    }

    fn offer(&mut self, route: Route, packet: Packet) {
        let now = packet.arrived;
        self.stats.arrived(&packet);
        self.release_due(now);
        self.pipeline.offer(now, route, packet, &mut self.stats);
    }

    #[inline]
    fn release_due(&mut self, now: Time) {
        while self.pipeline.release(now, &mut self.stats) {}
    }

    /// Adds a batch of the frames that are due to `out`, and returns when to call again if anything still waits.
    pub fn poll(&mut self, now: Time, out: &mut Vec<Frame>) -> Option<Time> {
        self.release_due(now);
        let next_control = self.poll_control_traffic(now, out);
        let next_scheduled = self.poll_pipeline(now, out);
        [next_control, next_scheduled, self.pipeline.next_release()].into_iter().flatten().min()
    }

    fn poll_control_traffic(&mut self, now: Time, out: &mut Vec<Frame>) -> Option<Time> {
        loop {
            match self.control_traffic.scheduler.dequeue(now, count_drops(now, &mut self.stats)) {
                Dequeue::Send(sent) => {
                    self.pipeline.bypass(now, sent.size);
                    out.push(self.depart(now, sent));
                }
                Dequeue::Wait(until) => return Some(until),
                Dequeue::Empty => return None,
            }
        }
    }

    fn poll_pipeline(&mut self, now: Time, out: &mut Vec<Frame>) -> Option<Time> {
        let mut bytes = 0;
        while out.len() < BATCH_FRAMES && bytes < BATCH_BYTES {
            match self.pipeline.dequeue(now, &mut self.stats) {
                Dequeue::Send(sent) => {
                    if let Some(due) = self.due.replace(sent.end)
                        && now.since(due) > CATCH_UP
                    {
                        self.lost_link_time += sent.start.since(due);
                    }
                    bytes += sent.item.frame.bytes.len();
                    out.push(self.depart(now, sent));
                }
                Dequeue::Wait(until) => return Some(*self.due.insert(until)),
                Dequeue::Empty => {
                    self.due = None;
                    return None;
                }
            }
        }
        Some(now)
    }

    #[inline]
    fn depart(&mut self, now: Time, sent: Sent<Packet>) -> Frame {
        self.stats.sent(now, &sent.item, sent.marked);
        let mut frame = sent.item.frame;
        if sent.marked {
            mark_congestion(self.link_type, &mut frame.bytes[VIRTIO_HEADER..]);
        }
        frame
    }

    /// Does one step of a reload that was made for the policy in force. Frames may come and go between
    /// steps, and none is lost.
    pub fn reload_step(&mut self, now: Time, reload: &mut Reload) {
        let had_switched = reload.update.has_switched();
        if let Some(slot) = self.pipeline.apply(now, &mut reload.update, &mut self.stats) {
            self.stats.reset(slot);
        }
        if reload.update.has_switched() && !had_switched {
            std::mem::swap(&mut self.active, &mut reload.other);
            self.follow_link(now);
        }
    }

    /// Does one step of a change of rates. Frames may come and go between steps, and none is lost.
    pub fn change_step(&mut self, now: Time, update: &mut Update) {
        self.pipeline.apply(now, update, &mut self.stats);
    }

    /// Takes what follows from changes of rates, which differs from the policy in force in nothing else. Returns the
    /// old, to be freed away from the packets.
    pub fn refresh(&mut self, now: Time, info: Arc<PolicyInfo>) -> Arc<PolicyInfo> {
        let old = std::mem::replace(&mut self.active.info, info);
        self.follow_link(now);
        old
    }

    fn follow_link(&mut self, now: Time) {
        self.pipeline.set_memory_limit(self.active.info.memory_limit);
        self.control_traffic.set_link(now, self.active.info.policy.link.rate);
        self.fit_policy_to_interface(now);
    }

    /// Adds earlier counts to those of a class.
    pub(crate) fn restore_class(&mut self, slot: Slot, totals: &Totals) {
        *self.stats.totals_of(slot) += totals;
    }

    /// Adds earlier counts to those of the link.
    pub(crate) fn restore_link(&mut self, totals: &Totals, unmatched_packets: u64, unmatched_bytes: u64) {
        self.stats.link.totals += totals;
        self.stats.unmatched_packets += unmatched_packets;
        self.stats.unmatched_bytes += unmatched_bytes;
    }

    pub(crate) fn link_totals(&self) -> Totals {
        self.stats.link.totals
    }

    /// Whether all frames that waited at the first call of this have left.
    pub fn has_drained(&mut self, now: Time) -> bool {
        self.stats.has_drained(now)
    }

    /// Gives all frames that wait, at once and with each flow's in order.
    pub fn flush(mut self, now: Time) -> Vec<Frame> {
        let mut out = Vec::new();
        let mut next = Some(now);
        while let Some(time) = next {
            next = self.poll_control_traffic(time, &mut out);
        }
        self.pipeline.drain(now, |packet| out.push(packet.frame));
        out
    }
}

/// The `on_drop` of control traffic's scheduler.
fn count_drops(now: Time, stats: &mut Stats) -> impl FnMut(Dropped<Packet>) {
    move |dropped| stats.dropped(now, dropped.item, dropped.reason.into())
}
