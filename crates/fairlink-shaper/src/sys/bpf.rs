//! The eBPF programs that divert packets to the shaper and return them. Each is about a dozen instructions,
//! and is assembled here so that building needs no other compiler.
//!
//! A returning packet must be told from a new one, or the interface's program would divert it again. A socket
//! can only give it a firewall *mark*. The TAP device's program exchanges that for a *cookie* in `tc_index`,
//! which no firewall reads, which no other filter is likely to change, and which survives a trip through an IFB.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use fairlink::Time;

use super::{Direction, Hook, check};

const BPF_MAP_CREATE: u32 = 0;
const BPF_MAP_UPDATE_ELEM: u32 = 2;
const BPF_PROG_LOAD: u32 = 5;
const BPF_LINK_CREATE: u32 = 28;
const BPF_MAP_TYPE_ARRAY: u32 = 2;
const BPF_PROG_TYPE_SCHED_CLS: u32 = 3;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;
const BPF_F_BEFORE: u32 = 1 << 3;
const BPF_PSEUDO_MAP_VALUE: u8 = 2;

// Opcodes.
const LOAD_U32: u8 = 0x61;
const LOAD_U64: u8 = 0x79;
const LOAD_IMMEDIATE_U64: u8 = 0x18;
const STORE_U32: u8 = 0x63;
const MOVE_IMMEDIATE: u8 = 0xb7;
const JUMP_IF_NOT_EQUAL: u8 = 0x55;
const JUMP_IF_ABOVE_REGISTER: u8 = 0x2d;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

// Registers. R0 holds results. R1 and R2 hold a helper's arguments, and R1 starts as the packet's address.
const R0: u8 = 0;
const R1: u8 = 1;
const R2: u8 = 2;

// The kernel's helper functions.
const KTIME_GET_NS: i32 = 5;
const REDIRECT: i32 = 23;

// Offsets in `struct __sk_buff`.
const MARK: i16 = 8;
const TC_INDEX: i16 = 44;

/// The verdict that leaves a packet to the next program or filter.
const TC_ACT_UNSPEC: i32 = -1;

/// A `struct bpf_insn`.
type Instruction = [u8; 8];

fn instruction(opcode: u8, destination: u8, source: u8, offset: i16, immediate: i32) -> Instruction {
    let mut bytes = [0; 8];
    bytes[0] = opcode;
    bytes[1] =
        if cfg!(target_endian = "little") { source << 4 | destination } else { destination << 4 | source };
    bytes[2..4].copy_from_slice(&offset.to_ne_bytes());
    bytes[4..].copy_from_slice(&immediate.to_ne_bytes());
    bytes
}

fn set(register: u8, value: i32) -> Instruction {
    instruction(MOVE_IMMEDIATE, register, 0, 0, value)
}

/// Loads a field of the packet into R2.
fn load_field(field: i16) -> Instruction {
    instruction(LOAD_U32, R2, R1, field, 0)
}

/// Stores R2 in a field of the packet.
fn store_field(field: i16) -> Instruction {
    instruction(STORE_U32, R1, R2, field, 0)
}

/// Skips the instructions of `block`, which must come next, unless R2 is `value`.
fn skip_unless_equal(value: i32, block: &[Instruction]) -> Instruction {
    instruction(JUMP_IF_NOT_EQUAL, R2, 0, block.len() as i16, value)
}

fn call_helper(helper: i32) -> Instruction {
    instruction(CALL, 0, 0, 0, helper)
}

fn exit() -> Instruction {
    instruction(EXIT, 0, 0, 0, 0)
}

/// Ends the program, and sends the packet to another hook.
fn redirect(to: Hook) -> [Instruction; 4] {
    let flags = i32::from(to.direction == Direction::Ingress);
    [set(R1, to.index as i32), set(R2, flags), call_helper(REDIRECT), exit()]
}

/// Ends the program, and lets the packet go on.
fn pass() -> [Instruction; 2] {
    [set(R0, TC_ACT_UNSPEC), exit()]
}

/// Consecutive 32-bit fields of a `union bpf_attr`.
fn u32_fields(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

/// A pointer field of a `union bpf_attr`, which has 64 bits on every machine.
fn pointer_field<T: ?Sized>(value: &T) -> Vec<u8> {
    (std::ptr::from_ref(value).expose_provenance() as u64).to_ne_bytes().to_vec()
}

/// Calls bpf(2) with the leading `fields` of a `union bpf_attr`. The command must only read what they point to.
#[expect(unsafe_code, reason = "no crate that we use wraps bpf(2)")]
fn bpf(command: u32, fields: &[Vec<u8>]) -> io::Result<i32> {
    let attributes = fields.concat();
    // SAFETY: the kernel checks each address, and reads no more than the length that it is given.
    let result =
        check(unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), attributes.len()) })?;
    Ok(result as i32)
}

/// Calls a bpf(2) command that creates a map, a program or a link.
#[expect(unsafe_code, reason = "bpf(2) gives a raw descriptor")]
fn create(command: u32, fields: &[Vec<u8>]) -> io::Result<OwnedFd> {
    let descriptor = bpf(command, fields)?;
    // SAFETY: these commands return a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

fn load_program(code: &[Instruction]) -> io::Result<OwnedFd> {
    let type_and_length = u32_fields(&[BPF_PROG_TYPE_SCHED_CLS, code.len() as u32]);
    let licence = pointer_field(c"Dual MIT/GPL");
    let log_version_and_flags = vec![0; 24];
    let name = b"fairlink\0\0\0\0\0\0\0\0".to_vec();
    create(BPF_PROG_LOAD, &[type_and_length, pointer_field(code), licence, log_version_and_flags, name])
}

/// A deadline in a BPF map, until which the programs divert packets. A process that hangs or dies stops
/// renewing it, and packets then pass unshaped.
pub(crate) struct Lease {
    map: OwnedFd,
    /// How many nanoseconds this process's clock is ahead of the programs'. It is zero outside a time namespace.
    clock_offset: i64,
    /// The base of the cookies. It is random, because a packet keeps its cookie on the way to other shapers,
    /// even those in other namespaces.
    cookie_base: i32,
}

/// The offset of the monotonic clock in this process's time namespace, in nanoseconds.
fn clock_offset() -> Option<i64> {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").ok()?;
    let (_, after_name) = offsets.split_once("monotonic")?;
    let mut numbers = after_name.split_whitespace();
    let seconds: i64 = numbers.next()?.parse().ok()?;
    let nanoseconds: i64 = numbers.next()?.parse().ok()?;
    seconds.checked_mul(1_000_000_000)?.checked_add(nanoseconds)
}

impl Lease {
    /// Creates a lease that has already ended.
    pub fn new() -> io::Result<Self> {
        let key_size = 4;
        let value_size = 8;
        let entries = 1;
        let map =
            create(BPF_MAP_CREATE, &[u32_fields(&[BPF_MAP_TYPE_ARRAY, key_size, value_size, entries])])?;
        // `tc_index` has 16 bits. With the top one set, a cookie differs from the 0 of a new packet.
        let cookie_base = 0x8000 | (RandomState::new().hash_one(0) as i32 & 0x7fff);
        Ok(Self { map, clock_offset: clock_offset().unwrap_or(0), cookie_base })
    }

    /// Sets the deadline, which is given by this process's clock.
    pub fn renew(&self, until: Time) -> io::Result<()> {
        let padded_map = u32_fields(&[self.map.as_raw_fd() as u32, 0]);
        let key = 0_u32;
        let value = until.as_nanos().saturating_add_signed(-self.clock_offset);
        let flags = vec![0; 8];
        bpf(BPF_MAP_UPDATE_ELEM, &[padded_map, pointer_field(&key), pointer_field(&value), flags])?;
        Ok(())
    }

    /// The value in `tc_index` of a packet that has been shaped in this direction.
    fn cookie(&self, direction: Direction) -> i32 {
        self.cookie_base ^ direction as i32
    }

    /// Loads the program for the interface. It passes packets that have the direction's cookie, and redirects
    /// the others to `tap` for as long as the lease lasts.
    pub fn diverting_program(&self, direction: Direction, tap: Hook) -> io::Result<OwnedFd> {
        let mut code = vec![load_field(TC_INDEX), skip_unless_equal(self.cookie(direction), &pass())];
        code.extend(pass());

        // Put the time in R0, and the deadline in R1. The load of the map's address takes two slots.
        code.extend([
            call_helper(KTIME_GET_NS),
            instruction(LOAD_IMMEDIATE_U64, R1, BPF_PSEUDO_MAP_VALUE, 0, self.map.as_raw_fd()),
            [0; 8],
            instruction(LOAD_U64, R1, R1, 0, 0),
        ]);
        let divert = redirect(tap);
        code.push(instruction(JUMP_IF_ABOVE_REGISTER, R0, R1, divert.len() as i16, 0));
        code.extend(divert);
        code.extend(pass());
        load_program(&code)
    }

    /// Loads the program for a TAP device. It replaces `mark` with the cookie, and redirects those packets to
    /// the interface's hook. Packets without the mark pass, and so reach the worker.
    pub fn returning_program(&self, mark: u32, to: Hook) -> io::Result<OwnedFd> {
        let mut if_marked =
            vec![set(R2, 0), store_field(MARK), set(R2, self.cookie(to.direction)), store_field(TC_INDEX)];
        if_marked.extend(redirect(to));

        let mut code = vec![load_field(MARK), skip_unless_equal(mark as i32, &if_marked)];
        code.extend(if_marked);
        code.extend(pass());
        load_program(&code)
    }
}

/// Attaches a program to a hook, ahead of all others, for as long as the returned TCX link is open.
pub(crate) fn attach_tcx(program: &OwnedFd, hook: Hook) -> io::Result<OwnedFd> {
    let attach_type = match hook.direction {
        Direction::Ingress => BPF_TCX_INGRESS,
        Direction::Egress => BPF_TCX_EGRESS,
    };
    let target = u32_fields(&[program.as_raw_fd() as u32, hook.index, attach_type, BPF_F_BEFORE]);
    let anchor_and_revision = vec![0; 16];
    create(BPF_LINK_CREATE, &[target, anchor_and_revision])
}
