//! Choosing what to lose when packets come faster than the worker can read them.
//!
//! A full ring would drop blindly, and keep every packet waiting for the whole ring. So the diverting program
//! drops first, by what the worker has told it of each flow. From the last to be dropped to the first:
//!
//! 1. A flow whose class is inside its guarantee. Only a full ring drops these.
//! 2. A flow that the worker has not seen yet.
//! 3. A flow whose class is over its guarantee, if it has no packet unread.
//! 4. Any other flow of such a class.
//!
//! Each of the last three has a limit on the unread packets. As a rule the limits are most of the ring, so that a
//! burst is not lost. Under a lasting overload they are low, so that the ring adds only a millisecond or two.
//! That of new flows is lowered last, and only if they are the flood.

use std::time::Duration;

use fairlink::Time;

use crate::sys::bpf::AdmissionLimits;
use crate::sys::rx_ring::RING_SLOTS;

pub(crate) const USUAL_LIMITS: AdmissionLimits = AdmissionLimits {
    busy_flow: RING_SLOTS / 16 * 12,
    exceeding_flow: RING_SLOTS / 16 * 13,
    unknown_flow: RING_SLOTS / 16 * 14,
};

/// A level of overload, which begins when more than `backlog` packets have been unread for the time `onset`.
struct Level {
    backlog: i32,
    onset: Duration,
    limits: AdmissionLimits,
}

/// The lowest limit is two batches, so that the worker never runs dry. The second onset is long enough for it
/// to read a full ring.
const LEVELS: [Level; 2] = [
    Level {
        backlog: 512,
        onset: Duration::from_millis(10),
        limits: AdmissionLimits { busy_flow: 128, exceeding_flow: 192, ..USUAL_LIMITS },
    },
    Level {
        backlog: 320,
        onset: Duration::from_millis(40),
        limits: AdmissionLimits { busy_flow: 128, exceeding_flow: 192, unknown_flow: 320 },
    },
];

/// An overload ends when nothing has been dropped for this long.
const RECOVERY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct OverloadControl {
    /// How many of the [`LEVELS`] it has reached.
    reached: usize,
    /// Since when the backlog has been that of the next level.
    behind_since: Option<Time>,
    /// When it last reached a level, or found that more had been dropped.
    last_trouble: Time,
    dropped: u64,
}

impl OverloadControl {
    /// Takes in how many packets are unread, and how many the diverting program has ever dropped. Returns
    /// the limits if they are to change.
    pub fn observe(&mut self, now: Time, unread: i32, dropped: u64) -> Option<AdmissionLimits> {
        if dropped != self.dropped {
            self.dropped = dropped;
            self.last_trouble = now;
        }
        if let Some(next) = LEVELS.get(self.reached).filter(|next| unread > next.backlog) {
            if now.since(*self.behind_since.get_or_insert(now)) < next.onset {
                return None;
            }
            self.reached += 1;
            self.behind_since = None;
            self.last_trouble = now;
            return Some(next.limits);
        }
        self.behind_since = None;
        if self.reached == 0 || now.since(self.last_trouble) < RECOVERY {
            return None;
        }
        self.reached = 0;
        Some(USUAL_LIMITS)
    }
}
