//! The BPF programs that lead packets to the shaper and back. They are a dozen instructions, and are
//! assembled here so that building needs no other compiler.
//!
//! A packet that comes back must be told from a new one, or the interface's hook would take it again. The
//! shaper can only give it a *mark*. The TAP device's program exchanges that for a *sign* in `tc_index`, which
//! no firewall reads, no other filter is likely to change, and which lasts through an IFB.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use fairlink::Time;

use super::{Direction, check};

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

const LOAD_WORD: u8 = 0x61;
const LOAD_LONG: u8 = 0x79;
const LOAD_WIDE: u8 = 0x18;
const STORE_WORD: u8 = 0x63;
const SET: u8 = 0xb7;
const SKIP_UNLESS_EQUAL: u8 = 0x55;
const SKIP_IF_ABOVE_REGISTER: u8 = 0x2d;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

const KTIME_GET_NS: i32 = 5;
const REDIRECT: i32 = 23;

/// Offsets in `struct __sk_buff`.
const MARK: i16 = 8;
const TC_INDEX: i16 = 44;

/// The verdict that leaves a packet to whatever comes next.
const NEXT: i32 = -1;

type Instruction = [u8; 8];

fn op(code: u8, to: u8, from: u8, offset: i16, value: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
    let ([a, b], [c, d, e, f]) = (offset.to_ne_bytes(), value.to_ne_bytes());
    [code, registers, a, b, c, d, e, f]
}

fn redirect((index, direction): (u32, Direction)) -> [Instruction; 4] {
    let flags = i32::from(direction == Direction::Ingress);
    [
        op(SET, 1, 0, 0, index as i32),
        op(SET, 2, 0, 0, flags),
        op(CALL, 0, 0, 0, REDIRECT),
        op(EXIT, 0, 0, 0, 0),
    ]
}

fn pass() -> [Instruction; 2] {
    [op(SET, 0, 0, 0, NEXT), op(EXIT, 0, 0, 0, 0)]
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

fn address<T: ?Sized>(value: &T) -> Vec<u8> {
    (std::ptr::from_ref(value).expose_provenance() as u64).to_ne_bytes().to_vec()
}

/// `parts` are the start of a `union bpf_attr`. The commands used here only read what it points to.
#[expect(unsafe_code, reason = "no crate that we use wraps bpf(2)")]
fn call(command: u32, parts: &[Vec<u8>]) -> io::Result<i32> {
    let attributes = parts.concat();
    // SAFETY: the kernel checks each address, and reads no more than the length that it is given.
    check(unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), attributes.len()) })
        .map(|it| it as i32)
}

#[expect(unsafe_code, reason = "bpf(2) gives a raw descriptor")]
fn create(command: u32, parts: &[Vec<u8>]) -> io::Result<OwnedFd> {
    // SAFETY: these commands return a new descriptor, which nothing else owns.
    call(command, parts).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) })
}

fn load(code: &[Instruction]) -> io::Result<OwnedFd> {
    let (kind, licence) = (words(&[BPF_PROG_TYPE_SCHED_CLS, code.len() as u32]), c"Dual MIT/GPL");
    create(
        BPF_PROG_LOAD,
        &[kind, address(code), address(licence), vec![0; 24], b"fairlink\0\0\0\0\0\0\0\0".to_vec()],
    )
}

/// A time in the kernel's memory, until which packets are led to the shaper. A process that hangs or dies
/// stops renewing it, and so stops being in the way.
pub(crate) struct Lease {
    map: OwnedFd,
    /// How many nanoseconds this process's clock is ahead of the programs', in a time namespace.
    ahead: i64,
    /// It is random, since it stays on a packet that goes on to other shapers, in other namespaces too.
    sign: i32,
}

fn clock_offset() -> Option<i64> {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").ok()?;
    let mut parts = offsets.split_once("monotonic")?.1.split_whitespace().map(str::parse::<i64>);
    parts.next()?.ok()?.checked_mul(1_000_000_000)?.checked_add(parts.next()?.ok()?)
}

impl Lease {
    pub fn new() -> io::Result<Self> {
        let map = create(BPF_MAP_CREATE, &[words(&[BPF_MAP_TYPE_ARRAY, 4, 8, 1])])?;
        let sign = 0x8000 | RandomState::new().hash_one(0) as i32 & 0x7fff;
        Ok(Self { map, ahead: clock_offset().unwrap_or(0), sign })
    }

    pub fn renew(&self, until: Time) -> io::Result<()> {
        let (map, key) = (words(&[self.map.as_raw_fd() as u32, 0]), 0_u32);
        let value = until.as_nanos().saturating_add_signed(-self.ahead);
        call(BPF_MAP_UPDATE_ELEM, &[map, address(&key), address(&value), vec![0; 8]]).map(drop)
    }

    /// For the interface: a packet with the direction's sign passes; any other goes to the TAP device.
    pub fn diverting_program(&self, direction: Direction, tap: u32) -> io::Result<OwnedFd> {
        let returning =
            [op(LOAD_WORD, 2, 1, TC_INDEX, 0), op(SKIP_UNLESS_EQUAL, 2, 0, 2, self.sign ^ direction as i32)];
        let expired = [
            op(CALL, 0, 0, 0, KTIME_GET_NS),
            op(LOAD_WIDE, 1, BPF_PSEUDO_MAP_VALUE, 0, self.map.as_raw_fd()),
            [0; 8],
            op(LOAD_LONG, 1, 1, 0, 0),
            op(SKIP_IF_ABOVE_REGISTER, 0, 1, 4, 0),
        ];
        load(&[&returning[..], &pass(), &expired, &redirect((tap, Direction::Egress)), &pass()].concat())
    }

    /// For the TAP device: a packet with the mark gets the sign in its place, and goes back to the interface.
    pub fn returning_program(&self, mark: u32, to: (u32, Direction)) -> io::Result<OwnedFd> {
        let exchange = [
            op(LOAD_WORD, 2, 1, MARK, 0),
            op(SKIP_UNLESS_EQUAL, 2, 0, 8, mark as i32),
            op(SET, 2, 0, 0, 0),
            op(STORE_WORD, 1, 2, MARK, 0),
            op(SET, 2, 0, 0, self.sign ^ to.1 as i32),
            op(STORE_WORD, 1, 2, TC_INDEX, 0),
        ];
        load(&[&exchange[..], &redirect(to), &pass()].concat())
    }
}

/// Hooks a program on, ahead of all others, for as long as the descriptor returned is open.
pub(crate) fn link(program: &OwnedFd, (index, direction): (u32, Direction)) -> io::Result<OwnedFd> {
    let hook = if direction == Direction::Ingress { BPF_TCX_INGRESS } else { BPF_TCX_EGRESS };
    create(BPF_LINK_CREATE, &[words(&[program.as_raw_fd() as u32, index, hook, BPF_F_BEFORE]), vec![0; 16]])
}

/// What a classic program can ask of a packet.
#[derive(Clone, Copy)]
pub(crate) enum Test {
    HasMark(u32),
    LacksMark(u32),
    /// It is addressed to this interface alone.
    IsForHost,
}

/// A classic program, which needs no bpf(2), that picks the packets that pass all of these.
pub(crate) fn classic(tests: &[Test]) -> Vec<Instruction> {
    let op = |code: u32, yes: u8, no: u8, value: u32| {
        let ([a, b], [c, d, e, f]) = ((code as u16).to_ne_bytes(), value.to_ne_bytes());
        [a, b, yes, no, c, d, e, f]
    };
    let code = tests.iter().enumerate().flat_map(|(at, &test)| {
        let to_refusal = 2 * (tests.len() - at) as u8 - 1;
        let (field, value, (yes, no)) = match test {
            Test::HasMark(mark) => (libc::SKF_AD_MARK, mark, (0, to_refusal)),
            Test::LacksMark(mark) => (libc::SKF_AD_MARK, mark, (to_refusal, 0)),
            Test::IsForHost => (libc::SKF_AD_PKTTYPE, libc::PACKET_HOST.into(), (0, to_refusal)),
        };
        let load = op(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0, (libc::SKF_AD_OFF + field) as u32);
        [load, op(libc::BPF_JMP | libc::BPF_JEQ, yes, no, value)]
    });
    code.chain([u32::MAX, 0].map(|verdict| op(libc::BPF_RET, 0, 0, verdict))).collect()
}
