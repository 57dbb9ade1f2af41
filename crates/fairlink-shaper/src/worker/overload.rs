//! Choosing what to lose when packets come faster than the worker can read them.
//!
//! A full ring would drop blindly, and keep every packet waiting for the whole ring. So the diverting program
//! drops first, by what the worker has told it of each flow. From the last to be dropped to the first:
//!
//! 1. A flow whose class is inside its guarantee. Only a full ring drops these.
//! 2. A flow that the worker has not seen yet, if it has no packet unread.
//! 3. A flow whose class is over its guarantee, if it has no packet unread.
//! 4. Any other flow.
//!
//! Each of the last three has a limit on the unread packets. As a rule the limits are most of the ring, so that a
//! burst is not lost. Under a lasting overload they are low, so that the ring adds only a millisecond or two.

use std::time::Duration;

use fairlink::Time;

use crate::sys::bpf::AdmissionLimits;
use crate::sys::rx_ring::RING_SLOTS;

pub(crate) const USUAL_LIMITS: AdmissionLimits = AdmissionLimits {
    busy_flow: RING_SLOTS / 16 * 12,
    exceeding_flow: RING_SLOTS / 16 * 13,
    unknown_flow: RING_SLOTS / 16 * 14,
};

/// The lowest is two batches, so that the worker never runs dry.
const OVERLOAD_LIMITS: AdmissionLimits =
    AdmissionLimits { busy_flow: 128, exceeding_flow: 192, unknown_flow: 320 };

/// An overload begins when more packets than this have been unread for [`ONSET`].
const STANDING_BACKLOG: i32 = 1024;
const ONSET: Duration = Duration::from_millis(10);

/// An overload ends when nothing has been dropped for this long.
const RECOVERY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) enum OverloadControl {
    #[default]
    KeepingUp,
    Behind {
        since: Time,
    },
    Overloaded {
        last_drop: Time,
        dropped: u64,
    },
}

impl OverloadControl {
    /// Takes in how many packets are unread, and how many the diverting program has ever dropped. Returns
    /// the limits if they are to change.
    pub fn observe(&mut self, now: Time, unread: i32, dropped: u64) -> Option<AdmissionLimits> {
        match *self {
            Self::KeepingUp | Self::Behind { .. } if unread <= STANDING_BACKLOG => *self = Self::KeepingUp,
            Self::KeepingUp => *self = Self::Behind { since: now },
            Self::Behind { since } if now.since(since) >= ONSET => {
                *self = Self::Overloaded { last_drop: now, dropped };
                return Some(OVERLOAD_LIMITS);
            }
            Self::Overloaded { dropped: before, .. } if dropped != before => {
                *self = Self::Overloaded { last_drop: now, dropped };
            }
            Self::Overloaded { last_drop, .. } if now.since(last_drop) >= RECOVERY => {
                *self = Self::KeepingUp;
                return Some(USUAL_LIMITS);
            }
            Self::Behind { .. } | Self::Overloaded { .. } => {}
        }
        None
    }
}
