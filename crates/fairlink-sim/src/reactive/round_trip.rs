//! A TCP connection's round trip, as far as a capture shows it.
//!
//! From the place of the capture, a packet goes to one end and its answer comes back: that is one of the round
//! trip's two legs. Each leg is the least time that was seen for it, so that queues and pauses are left out.

use crate::trace::Tcp;

/// A handshake's packet is sent again after a second with no answer, so a longer silence is not a round trip.
const LONGEST_HANDSHAKE: u64 = 1_000_000_000;

/// A number that the other end will acknowledge or echo, and when it passed.
#[derive(Clone, Copy)]
struct Question {
    number: u32,
    time: u64,
}

impl Question {
    /// When it passed, if this number is the same or a later one.
    fn answered_by(slot: &mut Option<Self>, number: Option<u32>) -> Option<u64> {
        let number = number?;
        slot.take_if(|question| number.wrapping_sub(question.number) as i32 >= 0)
            .map(|question| question.time)
    }
}

/// What is known from the packets of one direction.
#[derive(Default)]
struct Leg {
    least: Option<u64>,
    to_acknowledge: Option<Question>,
    to_echo: Option<Question>,
    last_timestamp: Option<u32>,
    /// When its SYN passed, until the packet after that.
    syn_time: Option<u64>,
}

#[derive(Default)]
pub(super) struct RoundTrip {
    legs: [Leg; 2],
    /// The time from a SYN to the next packet of the same direction, which had to wait for a whole round trip.
    /// It is all that a capture of one direction shows.
    handshake: Option<u64>,
}

impl RoundTrip {
    /// Takes in a packet of direction 0 or 1, with so many bytes of payload that had not been seen before.
    pub fn observe(&mut self, direction: usize, time: u64, tcp: &Tcp, new_bytes: usize) {
        let opposite = &mut self.legs[1 - direction];
        let echo = tcp.timestamps.filter(|_| tcp.acknowledgement.is_some()).map(|stamps| stamps.echo);
        let asked = [
            Question::answered_by(&mut opposite.to_acknowledge, tcp.acknowledgement),
            Question::answered_by(&mut opposite.to_echo, echo),
        ];
        let samples = asked.into_iter().flatten().map(|asked| time.saturating_sub(asked));
        opposite.least = samples.chain(opposite.least).min();

        let own = &mut self.legs[direction];
        if tcp.is_syn {
            own.syn_time = Some(time);
            own.to_acknowledge = Some(Question { number: tcp.sequence.wrapping_add(1), time });
        } else if let Some(syn_time) = own.syn_time.take() {
            let wait = Some(time.saturating_sub(syn_time)).filter(|&wait| wait < LONGEST_HANDSHAKE);
            self.handshake = wait.into_iter().chain(self.handshake).min();
        }
        if new_bytes > 0 {
            let number = tcp.sequence.wrapping_add(new_bytes as u32);
            own.to_acknowledge.get_or_insert(Question { number, time });
        }
        if let Some(stamps) = tcp.timestamps {
            // Many packets carry one value, and an echo may answer the first of them.
            let last = own.last_timestamp.replace(stamps.value);
            if last.is_some_and(|last| stamps.value.wrapping_sub(last) as i32 > 0) {
                own.to_echo.get_or_insert(Question { number: stamps.value, time });
            }
        }
    }

    /// The whole round trip, if the capture shows it.
    pub fn whole(&self) -> Option<u64> {
        let both_legs = self.legs[0].least.zip(self.legs[1].least).map(|(one, other)| one + other);
        both_legs.into_iter().chain(self.handshake).min()
    }
}
