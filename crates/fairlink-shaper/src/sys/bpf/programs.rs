//! The two programs of one direction.
//!
//! The *diverting* program runs on the interface. It puts a [`Prefix`] before each new packet, with what the
//! kernel knows of it beside its bytes, and redirects it to the TAP device, where the worker's ring copies it.
//! The *returning* program runs on the TAP device's egress. It gives each packet that the worker sends its mark
//! and priority back, and redirects it to the interface.
//!
//! They tell these packets apart by *cookies* in `tc_index`, which no firewall reads, which no other filter is
//! likely to change, and which survives a trip through an IFB.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::mem::offset_of;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::assembler::Condition::{Above, AtLeast, Below, Equal, NotEqual, SignedBelow};
use super::assembler::Operation::{Add, And, ShiftLeft, Subtract};
use super::assembler::Register::{R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, R10};
use super::assembler::Width::{U8, U16, U32, U64};
use super::assembler::{Assembler, Label, Register};
use super::shared::{BUCKETS, KnownFlows, LastDiverted, Layout, RETURN_MARK, RETURN_SLOTS, ReturnSlot};
use super::{SharedMap, load_program};
use crate::Metadata;
use crate::sys::{Direction, Hook};

// The kernel's helper functions.
const KTIME_GET_NS: i32 = 5;
const SKB_STORE_BYTES: i32 = 9;
const REDIRECT: i32 = 23;
const SKB_CHANGE_TYPE: i32 = 32;
const GET_HASH_RECALC: i32 = 34;
const SKB_CHANGE_HEAD: i32 = 43;
const SKB_LOAD_BYTES_RELATIVE: i32 = 68;
const SKB_CGROUP_ID: i32 = 79;
const FROM_NETWORK_HEADER: u32 = 1;

// Offsets in `struct __sk_buff`.
const PKT_TYPE: i16 = 4;
const MARK: i16 = 8;
const PROTOCOL: i16 = 16;
const PRIORITY: i16 = 32;
const INGRESS_IFINDEX: i16 = 36;
const TC_INDEX: i16 = 44;

// Two words of its scratch space, in which the returning program leaves what a redirect to an ingress hook resets.
const SAVED_PRIORITY: i16 = 48;
const SAVED_IS_FOR_OTHER_HOST: i16 = 52;

/// The verdicts that leave a packet to the next program or filter, and that drop it.
const PASS: u32 = u32::MAX;
const DROP: u32 = 2;

const TCP: u32 = 6;

// What both programs keep in the registers that outlast a call.
const PACKET: Register = R6;
const SHARED: Register = R7;
const FLOW_HASH: Register = R8;
/// The shared value's address, plus the offset of the flow's bucket in a table of buckets.
const BUCKET: Register = R9;

/// What the diverting program puts before a packet.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Prefix {
    pub serial: u32,
    /// The kernel's hash of its flow. It is never 0.
    pub flow_hash: u32,
    pub mark: u32,
    /// The kernel takes the prefix for an Ethernet header, and this for that header's type.
    pub signature: u16,
    /// Whom the kernel took it to be for, such as `PACKET_HOST`.
    pub packet_type: u16,
    pub priority: u32,
    /// The index of the interface that it came in by, or 0 if this machine sent it.
    pub in_interface: u32,
    /// The id of its socket's cgroup, or 0 if it has none.
    pub cgroup: u64,
}

impl Prefix {
    pub const LENGTH: usize = size_of::<Self>();

    /// The kernel lets a program lengthen a packet to nearly 16 kB, unless it is a GSO packet.
    pub const LARGEST_MTU: u32 = 15_000;

    /// An EtherType that IEEE 802 keeps for experiments, so that no protocol takes the packet.
    const SIGNATURE: u16 = 0x88b5_u16.to_be();

    /// What the packet is to get back.
    #[inline]
    pub fn metadata(&self) -> Metadata {
        let is_for_other_host = self.packet_type == u16::from(libc::PACKET_OTHERHOST);
        Metadata { mark: self.mark, priority: self.priority, is_for_other_host }
    }

    /// `None` if the bytes are not a prefix.
    #[inline]
    pub fn parse(bytes: &[u8; Self::LENGTH]) -> Option<Self> {
        let field = |at: usize| Some(u32::from_ne_bytes(*bytes[at..].first_chunk()?));
        let short_field = |at: usize| Some(u16::from_ne_bytes(*bytes[at..].first_chunk()?));
        let prefix = Self {
            serial: field(offset_of!(Self, serial))?,
            flow_hash: field(offset_of!(Self, flow_hash))?,
            mark: field(offset_of!(Self, mark))?,
            signature: short_field(offset_of!(Self, signature))?,
            packet_type: short_field(offset_of!(Self, packet_type))?,
            priority: field(offset_of!(Self, priority))?,
            in_interface: field(offset_of!(Self, in_interface))?,
            cgroup: u64::from_ne_bytes(*bytes[offset_of!(Self, cgroup)..].first_chunk()?),
        };
        (prefix.signature == Self::SIGNATURE).then_some(prefix)
    }
}

/// The offset of a field of the shared value.
macro_rules! shared {
    ($field:ident) => {
        offset_of!(Layout, $field) as i16
    };
}

/// The offset from R10 of a field of the prefix, which is put together at the end of the stack.
macro_rules! prefix {
    ($field:ident) => {
        offset_of!(Prefix, $field) as i16 - Prefix::LENGTH as i16
    };
}

/// The values of `tc_index` on a packet's way. They are random, because a packet keeps its last one on
/// the way to other shapers, even those in other namespaces.
struct Cookies {
    /// On its way to the worker.
    diverted: u32,
    /// On its way back to the interface.
    returned: u32,
    /// It has passed the diverting program again, and has nothing left to be restored.
    shaped: u32,
}

impl Cookies {
    fn new() -> Self {
        // `tc_index` has 16 bits. With the top one set, a cookie differs from the 0 of a new packet.
        let base = 0x8000 | RandomState::new().hash_one(()) as u32 & 0x7ffc;
        Self { diverted: base, returned: base + 1, shaped: base + 2 }
    }
}

/// One direction's programs, loaded and not yet attached.
pub(crate) struct Programs {
    pub diverting: OwnedFd,
    pub returning: OwnedFd,
    pub shared: Arc<SharedMap>,
    /// Whether prefixes have the sender's cgroup.
    pub sees_cgroups: bool,
}

impl Programs {
    /// Loads the programs for a hook of the interface, and the TAP device with this index.
    pub fn load(shared: SharedMap, hook: Hook, tap: u32) -> io::Result<Self> {
        let cookies = Cookies::new();
        let load_diverting =
            |sees_cgroups| load_program(&diverting(&shared, &cookies, sees_cgroups, tap).finish());
        // An incoming packet has no socket yet, and a kernel without cgroups refuses a program that asks for them.
        let with_cgroups = if hook.direction == Direction::Egress { load_diverting(true).ok() } else { None };
        Ok(Self {
            sees_cgroups: with_cgroups.is_some(),
            diverting: with_cgroups.map_or_else(|| load_diverting(false), Ok)?,
            returning: load_program(&returning(&shared, &cookies, hook).finish())?,
            shared: Arc::new(shared),
        })
    }
}

fn diverting(shared: &SharedMap, cookies: &Cookies, sees_cgroups: bool, tap: u32) -> Assembler {
    let mut code = Assembler::default();
    let [returned, pass, drop] = [(); 3].map(|()| code.label());
    code.set(PACKET, R1);
    code.load(U32, R2, PACKET, TC_INDEX);
    code.jump_if(R2, Equal, cookies.returned, returned);
    code.jump_if(R2, Equal, cookies.shaped, pass);

    code.point_at_map(SHARED, shared.descriptor());
    code.call(KTIME_GET_NS);
    code.load(U64, R1, SHARED, shared!(lease_end));
    code.jump_if64(R0, Above, R1, pass);

    admit(&mut code, drop);
    let [is_tcp, is_other] = [(); 2].map(|()| code.label());
    branch_on_tcp(&mut code, is_tcp, is_other);
    // The TAP device's egress cuts up the kinds of GSO packet that a packet socket cannot describe. But it
    // would cut up BIG TCP too, so TCP goes to its ingress. All packets of one flow go the same way.
    for (label, direction_at_tap) in [(is_tcp, Direction::Ingress), (is_other, Direction::Egress)] {
        code.place(label);
        add_prefix(&mut code, sees_cgroups, drop);
        set_cookie(&mut code, cookies.diverted);
        redirect(&mut code, Hook { index: tap, direction: direction_at_tap });
    }

    code.place(drop);
    code.set(R1, 1);
    code.add_atomically(U64, SHARED, shared!(dropped), R1);
    end_with(&mut code, DROP);

    code.place(returned);
    set_cookie(&mut code, cookies.shaped);
    code.load(U32, R1, PACKET, SAVED_PRIORITY);
    code.store(U32, PACKET, PRIORITY, R1);
    // The redirect has judged a frame by this device's address alone. But a bridge also takes frames for
    // its ports' addresses.
    code.load(U32, R1, PACKET, PKT_TYPE);
    code.jump_if(R1, NotEqual, u32::from(libc::PACKET_OTHERHOST), pass);
    code.load(U32, R1, PACKET, SAVED_IS_FOR_OTHER_HOST);
    code.jump_if(R1, NotEqual, 0, pass);
    code.set(R1, PACKET);
    code.set(R2, u32::from(libc::PACKET_HOST));
    code.call(SKB_CHANGE_TYPE);
    code.place(pass);
    end_with(&mut code, PASS);
    code
}

/// Jumps to `drop` if too many packets are unread for one of this flow. Otherwise it gives the packet its
/// serial number. The worker's `overload` module explains the limits.
fn admit(code: &mut Assembler, drop: Label) {
    code.set(R1, PACKET);
    code.call(GET_HASH_RECALC);
    // A packet that has no flow has the hash 0, which is what an empty bucket holds.
    let has_hash = code.label();
    code.jump_if(R0, NotEqual, 0, has_hash);
    code.set(R0, 1);
    code.place(has_hash);
    code.set(FLOW_HASH, R0);
    code.compute64(And, R0, BUCKETS as u32 - 1);
    code.compute64(ShiftLeft, R0, size_of::<KnownFlows>().ilog2());
    code.set(BUCKET, SHARED);
    code.compute64(Add, BUCKET, R0);

    // R2 is the last serial number, and R3 how many packets are unread. A race can make that negative.
    let admitted = code.label();
    code.load(U32, R2, SHARED, shared!(diverted));
    code.load(U32, R1, SHARED, shared!(read));
    code.set(R3, R2);
    code.compute32(Subtract, R3, R1);
    code.load(U32, R1, SHARED, shared!(busy_flow_limit));
    code.jump_if(R3, SignedBelow, R1, admitted);

    point_at_bucket(code, R5, offset_of!(Layout, known_flows));
    code.load(U32, R1, R5, offset_of!(KnownFlows, conforming) as i16);
    code.jump_if(R1, Equal, FLOW_HASH, admitted);

    let has_limit = code.label();
    code.load(U32, R4, SHARED, shared!(unknown_flow_limit));
    code.load(U32, R1, R5, offset_of!(KnownFlows, exceeding) as i16);
    code.jump_if(R1, NotEqual, FLOW_HASH, has_limit);

    code.load(U32, R4, SHARED, shared!(exceeding_flow_limit));
    point_at_bucket(code, R0, offset_of!(Layout, last_diverted));
    code.load(U32, R1, R0, offset_of!(LastDiverted, flow_hash) as i16);
    code.jump_if(R1, NotEqual, FLOW_HASH, has_limit);
    // The flow has a packet unread if fewer have been diverted since its last one than are unread.
    code.load(U32, R1, R0, offset_of!(LastDiverted, serial) as i16);
    code.set(R0, R2);
    code.compute32(Subtract, R0, R1);
    code.jump_if(R0, Below, R3, drop);

    code.place(has_limit);
    code.jump_if(R3, AtLeast, R4, drop);

    code.place(admitted);
    code.compute32(Add, R2, 1);
    code.store(U32, SHARED, shared!(diverted), R2);
    code.store(U32, R10, prefix!(serial), R2);
    point_at_bucket(code, R0, offset_of!(Layout, last_diverted));
    code.store(U32, R0, offset_of!(LastDiverted, flow_hash) as i16, FLOW_HASH);
    code.store(U32, R0, offset_of!(LastDiverted, serial) as i16, R2);
}

/// Points a register at the flow's bucket in the table at this offset, which is too large for a load's own.
fn point_at_bucket(code: &mut Assembler, to: Register, table: usize) {
    code.set(to, BUCKET);
    code.compute64(Add, to, table as u32);
}

fn branch_on_tcp(code: &mut Assembler, is_tcp: Label, is_other: Label) {
    const IPV4_PROTOCOL: u32 = 9;
    const IPV6_NEXT_HEADER: u32 = 6;
    /// Where TCP is named in BIG TCP over IPv6, which puts a hop-by-hop header with the length before it.
    const AFTER_HOP_BY_HOP: u32 = 40;
    let ether_type = |number: i32| u32::from((number as u16).to_be());

    let is_ipv6 = code.label();
    code.load(U32, R1, PACKET, PROTOCOL);
    code.jump_if(R1, Equal, ether_type(libc::ETH_P_IPV6), is_ipv6);
    code.jump_if(R1, NotEqual, ether_type(libc::ETH_P_IP), is_other);
    load_ip_byte(code, IPV4_PROTOCOL, is_other);
    code.jump_if(R1, Equal, TCP, is_tcp);
    code.jump(is_other);

    code.place(is_ipv6);
    load_ip_byte(code, IPV6_NEXT_HEADER, is_other);
    code.jump_if(R1, Equal, TCP, is_tcp);
    code.jump_if(R1, NotEqual, libc::IPPROTO_HOPOPTS as u32, is_other);
    load_ip_byte(code, AFTER_HOP_BY_HOP, is_other);
    code.jump_if(R1, Equal, TCP, is_tcp);
    code.jump(is_other);
}

/// Loads a byte of the IP packet into R1, or jumps to `missing`.
fn load_ip_byte(code: &mut Assembler, offset: u32, missing: Label) {
    let place = prefix!(serial) - 8;
    // Without CAP_PERFMON, the verifier lets a helper write only to stack that has been written before.
    code.store(U64, R10, place, 0);
    code.set(R1, PACKET);
    code.set(R2, offset);
    code.set(R3, R10);
    code.compute64(Add, R3, place as u32);
    code.set(R4, 1);
    code.set(R5, FROM_NETWORK_HEADER);
    code.call(SKB_LOAD_BYTES_RELATIVE);
    code.jump_if(R0, NotEqual, 0, missing);
    code.load(U8, R1, R10, place);
}

/// Fills in the prefix, whose serial number is there already, and puts it before the packet.
fn add_prefix(code: &mut Assembler, sees_cgroups: bool, failed: Label) {
    code.store(U32, R10, prefix!(flow_hash), FLOW_HASH);
    code.store(U16, R10, prefix!(signature), u32::from(Prefix::SIGNATURE));
    code.load(U32, R1, PACKET, PKT_TYPE);
    code.store(U16, R10, prefix!(packet_type), R1);
    for (field, place) in
        [(MARK, prefix!(mark)), (PRIORITY, prefix!(priority)), (INGRESS_IFINDEX, prefix!(in_interface))]
    {
        code.load(U32, R1, PACKET, field);
        code.store(U32, R10, place, R1);
    }
    if sees_cgroups {
        code.set(R1, PACKET);
        code.call(SKB_CGROUP_ID);
    } else {
        code.set(R0, 0);
    }
    code.store(U64, R10, prefix!(cgroup), R0);

    code.set(R1, PACKET);
    code.set(R2, Prefix::LENGTH as u32);
    code.set(R3, 0);
    code.call(SKB_CHANGE_HEAD);
    code.jump_if(R0, NotEqual, 0, failed);
    code.set(R1, PACKET);
    code.set(R2, 0);
    code.set(R3, R10);
    code.compute64(Add, R3, prefix!(serial) as u32);
    code.set(R4, Prefix::LENGTH as u32);
    code.set(R5, 0);
    code.call(SKB_STORE_BYTES);
    code.jump_if(R0, NotEqual, 0, failed);
}

fn returning(shared: &SharedMap, cookies: &Cookies, to: Hook) -> Assembler {
    let mut code = Assembler::default();
    let [pass, drop] = [(); 2].map(|()| code.label());
    code.set(PACKET, R1);
    code.load(U32, R1, PACKET, TC_INDEX);
    code.jump_if(R1, Equal, cookies.diverted, pass);

    // A frame with any other mark is not the worker's. Some daemons announce themselves on every device.
    code.load(U32, R1, PACKET, MARK);
    code.compute32(Subtract, R1, RETURN_MARK);
    code.set(R2, RETURN_SLOTS as u32);
    code.jump_if64(R1, AtLeast, R2, drop);

    code.compute64(ShiftLeft, R1, size_of::<ReturnSlot>().ilog2());
    code.point_at_map(SHARED, shared.descriptor());
    code.compute64(Add, SHARED, R1);
    code.load(U32, R1, SHARED, shared!(return_slots) + offset_of!(ReturnSlot, mark) as i16);
    code.store(U32, PACKET, MARK, R1);
    code.load(U32, R1, SHARED, shared!(return_slots) + offset_of!(ReturnSlot, priority) as i16);
    code.store(U32, PACKET, PRIORITY, R1);
    code.store(U32, PACKET, SAVED_PRIORITY, R1);
    code.load(U32, R1, SHARED, shared!(return_slots) + offset_of!(ReturnSlot, is_for_other_host) as i16);
    code.store(U32, PACKET, SAVED_IS_FOR_OTHER_HOST, R1);
    set_cookie(&mut code, cookies.returned);
    redirect(&mut code, to);

    code.place(pass);
    end_with(&mut code, PASS);
    code.place(drop);
    end_with(&mut code, DROP);
    code
}

fn set_cookie(code: &mut Assembler, cookie: u32) {
    code.set(R1, cookie);
    code.store(U32, PACKET, TC_INDEX, R1);
}

/// Ends the program, and sends the packet to another hook.
fn redirect(code: &mut Assembler, to: Hook) {
    code.set(R1, to.index);
    code.set(R2, u32::from(to.direction == Direction::Ingress));
    code.call(REDIRECT);
    code.exit();
}

fn end_with(code: &mut Assembler, verdict: u32) {
    code.set(R0, verdict);
    code.exit();
}
