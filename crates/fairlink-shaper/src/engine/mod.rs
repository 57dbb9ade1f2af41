//! One direction of a shaper, with no system calls: frames in, frames out, and the time given.
//!
//! The policy is applied by the [`Pipeline`] that the simulator runs on too. Around that, the engine does
//! what only real frames need: it cuts GSO packets into chunks, sends control traffic ahead of the policy,
//! sets ECN marks, and counts.

pub(crate) mod control_traffic;
mod frame;
mod prepared;
mod snapshot;
mod stats;

use std::sync::Arc;
use std::time::Duration;

use fairlink::{Dequeue, Dropped, Flow, Sent, Time};
use fairlink_policy::pipeline::{Events, Pipeline, Route};
use fairlink_policy::{FlowKey, Headers, LinkType};

use self::control_traffic::ControlTraffic;
pub use self::frame::VIRTIO_HEADER;
use self::frame::{GsoPacket, mark_congestion};
use self::prepared::ActivePolicy;
pub use self::prepared::{PolicyInfo, PreparedPolicy, Reload};
pub use self::snapshot::Snapshot;
pub(crate) use self::stats::ClassCounters;
use self::stats::{Owner, Packet, Stats};

/// How late the thread may wake and still lose none of the link. A class may then pass its cap by what
/// it sends in this time.
const CATCH_UP: Duration = Duration::from_micros(1500);

/// A GSO packet is cut into chunks that take about this long at their class's rate. Longer ones would
/// delay the class's other flows and coarsen its cap; shorter ones would cost more CPU.
const CHUNK_TIME: Duration = Duration::from_micros(125);

/// One [`Engine::poll`] stops once it has given so many frames, or so many bytes, so that reading gets its turn.
const BATCH_FRAMES: usize = 64;
const BATCH_BYTES: usize = 256 << 10;

const ETHERNET_HEADER: u32 = 14;

/// Shapes the frames of one direction. A frame always comes behind its [virtio header](VIRTIO_HEADER).
pub struct Engine {
    active: ActivePolicy,
    pipeline: Pipeline<Packet>,
    control_traffic: ControlTraffic<Packet>,
    stats: Stats,
    link_type: LinkType,
    /// The largest frame that the interface allows.
    largest_frame: u32,
}

impl Engine {
    /// An engine with no frames. `secret` is the key of the flow hash.
    pub fn new(prepared: PreparedPolicy, secret: u128) -> Self {
        let room = prepared.room_for_classes();
        let (active, pipeline) = prepared.start(FlowKey::new(secret));
        let policy = &active.info.policy;
        Self {
            control_traffic: ControlTraffic::new(policy.link.rate),
            stats: Stats::new(policy.classes.len(), room),
            active,
            pipeline,
            link_type: LinkType::Ethernet,
            largest_frame: 0,
        }
    }

    /// The policy in force.
    pub fn info(&self) -> Arc<PolicyInfo> {
        self.active.info.clone()
    }

    /// Says what kind of frames come, and how large. An MTU above the policy's `max_packet` raises L.
    pub fn set_interface(&mut self, now: Time, link_type: LinkType, mtu: u32) {
        let header = if link_type == LinkType::Ethernet { ETHERNET_HEADER } else { 0 };
        self.link_type = link_type;
        self.largest_frame = mtu.min(u16::MAX.into()) + header;
        self.allow_largest_frame(now);
    }

    fn allow_largest_frame(&mut self, now: Time) {
        let size = self.active.info.policy.link.overhead.charge(self.largest_frame);
        self.pipeline.set_least_max_size(now, size);
    }

    /// Takes a frame in. If it fills most of its buffer, the buffer is taken too.
    pub fn receive(&mut self, now: Time, buffer: &mut Vec<u8>) {
        let Some(frame) = buffer.get(VIRTIO_HEADER..) else { return };
        let headers = Headers::parse(self.link_type, frame);
        let ActivePolicy { info, router } = &mut self.active;
        let overhead = info.policy.link.overhead;
        let frame_size = overhead.charge(frame.len() as u32);
        if let Some(kind) = control_traffic::Kind::of(self.link_type, frame, &headers) {
            return self.receive_control_traffic(now, kind, buffer.clone(), frame_size);
        }

        let placement = router.place(&info.policy, &headers);
        let largest_chunk = info.largest_chunk[placement.leaf];
        let route = Route {
            leaf: info.layout.slot(placement.leaf),
            flow: Flow::new(placement.flow_hash).markable(headers.markable),
            host: placement.host.unwrap_or(0),
        };
        let gso = GsoPacket::parse(self.link_type, buffer);
        let segments = gso.as_ref().map_or(1, GsoPacket::segments);
        let size = gso.as_ref().map_or(frame_size, |gso| gso.charge(0, segments, overhead));
        if !placement.matched {
            self.stats.unmatched_packets += segments as u64;
            self.stats.unmatched_bytes += u64::from(size);
        }

        if let Some(gso) = gso {
            // Twice its present rate, so that chunks can grow when the CPU is what holds a class back.
            let by_rate = self.stats.class(route.leaf).map_or(0, |leaf| leaf.sends_in(now, 2 * CHUNK_TIME));
            let per_chunk = gso.segments_in(by_rate.min(largest_chunk));
            if !gso.fits(per_chunk) {
                for first in (0..segments).step_by(per_chunk) {
                    let count = per_chunk.min(segments - first);
                    self.offer(
                        now,
                        route,
                        gso.chunk(first, count),
                        count,
                        gso.charge(first, count, overhead),
                    );
                }
                return;
            }
        }
        let fills_buffer = 2 * buffer.len() > buffer.capacity();
        let bytes = if fills_buffer { std::mem::take(buffer) } else { buffer.clone() };
        self.offer(now, route, bytes, segments, size);
    }

    fn receive_control_traffic(&mut self, now: Time, kind: control_traffic::Kind, bytes: Vec<u8>, size: u32) {
        let packet = Packet { bytes, arrived: now, owner: Owner::ControlTraffic, segments: 1, size };
        self.stats.arrived(&packet);
        self.control_traffic.enqueue(now, kind, size, packet, count_drops(now, &mut self.stats));
    }

    fn offer(&mut self, now: Time, route: Route, bytes: Vec<u8>, segments: usize, size: u32) {
        let owner = self.stats.owner(route.leaf);
        let packet = Packet { bytes, arrived: now, owner, segments: segments as u32, size };
        self.stats.arrived(&packet);
        self.release_due(now);
        self.pipeline.offer(now, route, packet, &mut self.stats);
    }

    #[inline]
    fn release_due(&mut self, now: Time) {
        while self.pipeline.release(now, &mut self.stats) {}
    }

    /// Adds a batch of the frames that are due to `out`, and returns when to call again if anything still waits.
    pub fn poll(&mut self, now: Time, out: &mut Vec<Vec<u8>>) -> Option<Time> {
        self.release_due(now);
        let next_control = self.poll_control_traffic(now, out);
        let next_scheduled = self.poll_pipeline(now, out);
        [next_control, next_scheduled, self.pipeline.next_release()].into_iter().flatten().min()
    }

    fn poll_control_traffic(&mut self, now: Time, out: &mut Vec<Vec<u8>>) -> Option<Time> {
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

    fn poll_pipeline(&mut self, now: Time, out: &mut Vec<Vec<u8>>) -> Option<Time> {
        let mut bytes = 0;
        while out.len() < BATCH_FRAMES && bytes < BATCH_BYTES {
            match self.pipeline.dequeue(now, &mut self.stats) {
                Dequeue::Send(sent) => {
                    bytes += sent.item.bytes.len();
                    out.push(self.depart(now, sent));
                }
                Dequeue::Wait(until) => return Some(until),
                Dequeue::Empty => return None,
            }
        }
        Some(now)
    }

    #[inline]
    fn depart(&mut self, now: Time, sent: Sent<Packet>) -> Vec<u8> {
        self.stats.sent(now, &sent.item, sent.marked);
        let mut bytes = sent.item.bytes;
        if sent.marked {
            mark_congestion(self.link_type, &mut bytes[VIRTIO_HEADER..]);
        }
        bytes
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
            self.pipeline.set_memory_limit(self.active.info.memory_limit);
            self.control_traffic.set_link(now, self.active.info.policy.link.rate);
            self.allow_largest_frame(now);
        }
    }

    /// Whether all frames that waited at the first call of this have left.
    pub fn has_drained(&mut self, now: Time) -> bool {
        self.stats.has_drained(now)
    }

    /// Gives all frames that wait, at once and with each flow's in order.
    pub fn flush(mut self, now: Time) -> Vec<Vec<u8>> {
        let mut out = Vec::new();
        let mut next = Some(now);
        while let Some(time) = next {
            next = self.poll_control_traffic(time, &mut out);
        }
        self.pipeline.drain(now, |packet| out.push(packet.bytes));
        out
    }
}

/// The `on_drop` of control traffic's scheduler.
fn count_drops(now: Time, stats: &mut Stats) -> impl FnMut(Dropped<Packet>) {
    move |dropped| stats.dropped(now, dropped.item, dropped.reason.into())
}
