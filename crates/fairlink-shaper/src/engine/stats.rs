//! What waits, and what has become of the packets. A packet counts as the segments that it stands for.

use std::collections::HashMap;

use fairlink::Time;
use fairlink_policy::Policy;

/// A packet's own bookkeeping, and the allocator's, in bytes.
const PER_PACKET: u64 = 128;

/// Periods are powers of two of nanoseconds: about half a second for people, and 17 ms for sizing pieces.
const SLOW_BITS: u32 = 29;
const QUICK_BITS: u32 = 24;

/// The account of [upkeep](super::control_traffic).
pub(super) const UPKEEP: u32 = 0;

pub(super) struct Packet {
    /// With its virtio header.
    pub bytes: Vec<u8>,
    pub arrived: Time,
    pub account: u32,
    pub segments: u32,
    pub size: u32,
}

/// A figure for the present period and the one before, which moves on only when it is touched.
#[derive(Clone, Copy, Default)]
struct Recent<const BITS: u32> {
    period: u64,
    present: u64,
    last: u64,
}

impl<const BITS: u32> Recent<BITS> {
    #[inline]
    fn at(self, now: Time) -> Self {
        let period = now.as_nanos() >> BITS;
        match period.saturating_sub(self.period) {
            0 => self,
            passed => Self { period, present: 0, last: if passed == 1 { self.present } else { 0 } },
        }
    }

    #[inline]
    fn change(&mut self, now: Time, change: impl FnOnce(u64) -> u64) {
        *self = self.at(now);
        self.present = change(self.present);
    }
}

/// A leaf's counts since it first had its name.
#[derive(Clone, Copy, Default)]
pub(crate) struct ClassCounters {
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub dropped_bytes: u64,
    pub late_packets: u64,
    pub marked_packets: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    /// The sum of the waits of the packets that were sent, in seconds.
    pub waited: f64,
    bytes: Recent<SLOW_BITS>,
    longest_wait: Recent<SLOW_BITS>,
    quick_bytes: Recent<QUICK_BITS>,
}

impl ClassCounters {
    /// Bits a second, over the last whole period.
    pub fn rate(&self, now: Time) -> f64 {
        8e9 * self.bytes.at(now).last as f64 / (1_u64 << SLOW_BITS) as f64
    }

    /// Seconds, over that period and the present one.
    pub fn longest_wait(&self, now: Time) -> f64 {
        let recent = self.longest_wait.at(now);
        recent.present.max(recent.last) as f64 / 1e9
    }

    /// What it sends in so many nanoseconds, going by the last few milliseconds.
    #[inline]
    pub fn sends_in(&self, now: Time, nanoseconds: u64) -> u64 {
        let recent = self.quick_bytes.at(now);
        recent.present.max(recent.last).saturating_mul(nanoseconds) >> QUICK_BITS
    }
}

pub(super) struct Stats {
    pub accounts: Vec<ClassCounters>,
    /// Each leaf's account, by class.
    pub of_class: Vec<u32>,
    /// The accounts of leaves that are gone.
    closed: Vec<u32>,
    pub memory: u64,
    pub waiting: u64,
    /// How many of those had arrived by this time.
    pub watched: Option<(Time, u64)>,
}

impl Stats {
    pub fn new() -> Self {
        let (of_class, closed) = Default::default();
        Self {
            accounts: vec![ClassCounters::default()],
            of_class,
            closed,
            memory: 0,
            waiting: 0,
            watched: None,
        }
    }

    /// Gives each leaf of `new` an account: the one that it had in `old`, if it had one.
    pub fn reopen(&mut self, old: Option<&Policy>, new: &Policy) {
        let names = old.into_iter().flat_map(|policy| &policy.classes).map(|class| class.name.as_str());
        let mut open: HashMap<&str, u32> =
            names.zip(self.of_class.drain(..)).filter(|&(_, it)| it != UPKEEP).collect();
        let (mut free, draining): (Vec<u32>, _) =
            self.closed.iter().partition(|&&account| self.accounts[account as usize].queued_packets == 0);
        for class in &new.classes {
            let account = if class.is_leaf() { open.remove(class.name.as_str()) } else { Some(UPKEEP) };
            self.of_class.push(account.unwrap_or_else(|| match free.pop() {
                Some(account) => {
                    self.accounts[account as usize] = ClassCounters::default();
                    account
                }
                None => {
                    self.accounts.push(ClassCounters::default());
                    self.accounts.len() as u32 - 1
                }
            }));
        }
        self.closed = [draining, free, open.into_values().collect()].concat();
    }

    #[inline]
    pub fn arrived(&mut self, packet: &Packet) {
        let account = &mut self.accounts[packet.account as usize];
        account.queued_packets += u64::from(packet.segments);
        account.queued_bytes += u64::from(packet.size);
        self.memory += packet.bytes.capacity() as u64 + PER_PACKET;
        self.waiting += 1;
    }

    #[inline]
    pub fn sent(&mut self, now: Time, packet: &Packet, marked: bool) {
        let (account, waited) =
            (self.leave(packet), now.as_nanos().saturating_sub(packet.arrived.as_nanos()));
        let (segments, size) = (u64::from(packet.segments), u64::from(packet.size));
        account.sent_packets += segments;
        account.sent_bytes += size;
        account.marked_packets += if marked { segments } else { 0 };
        account.waited += waited as f64 * 1e-9 * f64::from(packet.segments);
        account.bytes.change(now, |bytes| bytes + size);
        account.quick_bytes.change(now, |bytes| bytes + size);
        account.longest_wait.change(now, |longest| longest.max(waited));
    }

    pub fn dropped(&mut self, packet: &Packet, late: bool) {
        let account = self.leave(packet);
        account.dropped_packets += u64::from(packet.segments);
        account.dropped_bytes += u64::from(packet.size);
        account.late_packets += if late { packet.segments.into() } else { 0 };
    }

    #[inline]
    fn leave(&mut self, packet: &Packet) -> &mut ClassCounters {
        self.memory -= packet.bytes.capacity() as u64 + PER_PACKET;
        self.waiting -= 1;
        if let Some((time, count)) = &mut self.watched {
            *count = count.saturating_sub((packet.arrived <= *time).into());
        }
        let account = &mut self.accounts[packet.account as usize];
        account.queued_packets -= u64::from(packet.segments);
        account.queued_bytes -= u64::from(packet.size);
        account
    }
}
