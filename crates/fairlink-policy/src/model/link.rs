//! The link that the classes share.

use fairlink::{Buffer, Discipline, FqCodel, Rate};

use super::overhead::Overhead;
use super::stream::Stream;

/// The `[link]` table.
#[derive(Clone, Debug)]
pub struct LinkSettings {
    /// The line's rate. Like all rates in a policy, it counts bytes.
    pub rate: Rate,
    /// The direction that this is, if the file gives its rate as `{ up, down }`.
    pub stream: Option<Stream>,
    /// Whether the file gives a rate for the opposite of `stream` too.
    pub has_opposite: bool,
    /// The discipline that the file asks for. A flag may override it.
    pub discipline: Discipline,
    /// The largest usual frame, without the overhead: the key `max_packet`.
    pub max_frame: u32,
    /// `max_frame` with the overhead: L in the bounds.
    pub max_packet: u32,
    /// What the link adds to each packet.
    pub overhead: Overhead,
    /// Whether `overhead` names a preset, which assumes an Ethernet header in each frame.
    pub(crate) overhead_is_preset: bool,
    /// The buffer of classes that neither set nor inherit `buffer`.
    pub buffer: Buffer,
    /// The flow queues of classes that neither set nor inherit `queue`.
    pub flow_queues: Option<FqCodel>,
    /// The limit on what waits in all classes together.
    pub total_buffer: Buffer,
    /// Whether `total_buffer` is a shaper's choice, in place of the file's `unlimited`.
    pub has_implied_total_buffer: bool,
    /// The number of `pdrr`'s priority queues (Z), and the line that gives it.
    pub levels: Option<(u32, u64)>,
    /// Whether rules, hosts and flows see the addresses and ports on the private side of this machine's NAT.
    pub nat: bool,
    /// The line that says `nat = true`, if one does.
    pub nat_line: Option<u64>,
}
