//! A replay in which each TCP connection of a capture is a sender that reacts to loss, marks and delay.
//!
//! A sender has the bytes of its connection, each from when the capture first shows it, and its round trip. So it
//! can be slower than it was in the capture, but no faster. All other packets come as they were captured.

mod recording;
mod replay;
mod round_trip;
mod stream;

pub use self::recording::Recording;
pub use self::replay::Replay;
