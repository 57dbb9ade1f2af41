//! eBPF: the programs that divert packets to the shaper and return them, and the memory that they share with it.
//!
//! The programs are assembled here, so that building needs no other compiler.

mod assembler;
mod programs;
mod shared;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use self::assembler::Instruction;
pub(crate) use self::programs::{Prefix, Programs};
pub(crate) use self::shared::{AdmissionLimits, RETURN_MARK, SLOTS_PER_SENDER, SharedMap};
use super::netlink::text;
use super::{Direction, Hook, check};

const BPF_MAP_CREATE: u32 = 0;
const BPF_PROG_LOAD: u32 = 5;
const BPF_OBJ_GET_INFO_BY_FD: u32 = 15;
const BPF_LINK_CREATE: u32 = 28;
const BPF_MAP_TYPE_ARRAY: u32 = 2;
const BPF_F_MMAPABLE: u32 = 1 << 10;
const BPF_PROG_TYPE_SCHED_CLS: u32 = 3;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_TCX_EGRESS: u32 = 47;
const BPF_F_BEFORE: u32 = 1 << 3;

const VERIFIER_LOG_SIZE: usize = 1 << 20;

/// Consecutive 32-bit fields of a `union bpf_attr`.
fn u32_fields(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

/// A pointer field of a `union bpf_attr`, which has 64 bits on every machine.
fn pointer_field<T: ?Sized>(pointer: *const T) -> Vec<u8> {
    (pointer.expose_provenance() as u64).to_ne_bytes().to_vec()
}

/// Calls bpf(2) with the leading `fields` of a `union bpf_attr`. Any pointer among them that the command
/// writes through must be to memory that may be written.
#[expect(unsafe_code, reason = "no crate that we use wraps bpf(2)")]
fn bpf(command: u32, fields: &[Vec<u8>]) -> io::Result<i32> {
    let mut attributes = fields.concat();
    // SAFETY: the kernel checks each address, and touches no more than the length that it is given.
    let result =
        check(unsafe { libc::syscall(libc::SYS_bpf, command, attributes.as_mut_ptr(), attributes.len()) })?;
    Ok(result as i32)
}

/// Calls a bpf(2) command that creates a map, a program or a link.
#[expect(unsafe_code, reason = "bpf(2) gives a raw descriptor")]
fn create(command: u32, fields: &[Vec<u8>]) -> io::Result<OwnedFd> {
    let descriptor = bpf(command, fields)?;
    // SAFETY: these commands return a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// Creates an array map with one value of this size, which can be mapped into memory.
fn create_shared_value(size: usize) -> io::Result<OwnedFd> {
    let key_size = 4;
    let entries = 1;
    create(
        BPF_MAP_CREATE,
        &[u32_fields(&[BPF_MAP_TYPE_ARRAY, key_size, size as u32, entries, BPF_F_MMAPABLE])],
    )
}

/// Loads a program. If the kernel's verifier refuses it, the error has the reason.
fn load_program(code: &[Instruction]) -> io::Result<OwnedFd> {
    load_with_log(code, &mut []).or_else(|_| {
        let mut log = vec![0; VERIFIER_LOG_SIZE];
        load_with_log(code, &mut log).map_err(|error| {
            // The log's last line has only statistics.
            match text(&log).lines().nth_back(1) {
                Some(reason) => io::Error::other(format!("the kernel's verifier says: {reason}")),
                None => error,
            }
        })
    })
}

fn load_with_log(code: &[Instruction], log: &mut [u8]) -> io::Result<OwnedFd> {
    let type_and_length = u32_fields(&[BPF_PROG_TYPE_SCHED_CLS, code.len() as u32]);
    let licence = pointer_field(c"Dual MIT/GPL");
    let log_level_and_size = u32_fields(&[u32::from(!log.is_empty()), log.len() as u32]);
    let log = pointer_field(if log.is_empty() { std::ptr::null_mut() } else { log.as_mut_ptr() });
    let version_and_flags = vec![0; 8];
    let name = b"fairlink\0\0\0\0\0\0\0\0".to_vec();
    let fields =
        [type_and_length, pointer_field(code), licence, log_level_and_size, log, version_and_flags, name];
    create(BPF_PROG_LOAD, &fields)
}

/// A program on a hook. Dropping it takes the program off.
pub(crate) struct TcxLink(OwnedFd);

impl TcxLink {
    /// Attaches a program to a hook, ahead of all others.
    pub fn attach(program: &OwnedFd, hook: Hook) -> io::Result<Self> {
        let attach_type = match hook.direction {
            Direction::Ingress => BPF_TCX_INGRESS,
            Direction::Egress => BPF_TCX_EGRESS,
        };
        let target = u32_fields(&[program.as_raw_fd() as u32, hook.index, attach_type, BPF_F_BEFORE]);
        let anchor_and_revision = vec![0; 16];
        create(BPF_LINK_CREATE, &[target, anchor_and_revision]).map(Self)
    }

    /// Whether it is still on its hook. Another process can take it off, as `bpftool link detach` does.
    pub fn is_attached(&self) -> io::Result<bool> {
        // A `struct bpf_link_info`, as far as the interface's index, which is 0 once it is detached.
        const INTERFACE: usize = 4;
        let mut info = [0_u32; 6];
        let descriptor_and_length = u32_fields(&[self.0.as_raw_fd() as u32, size_of_val(&info) as u32]);
        bpf(BPF_OBJ_GET_INFO_BY_FD, &[descriptor_and_length, pointer_field(info.as_mut_ptr())])?;
        Ok(info[INTERFACE] != 0)
    }
}
