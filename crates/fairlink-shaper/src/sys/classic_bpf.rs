//! Classic BPF programs, with which a tc filter can select packets without bpf(2).

/// A `struct sock_filter`.
pub(crate) type Instruction = [u8; 8];

/// A condition on a packet's metadata.
#[derive(Clone, Copy)]
pub(crate) enum Test {
    HasMark(u32),
    LacksMark(u32),
    /// The packet is addressed to this interface alone (`PACKET_HOST`).
    IsForHost,
}

/// Assembles a program that selects the packets that pass all of the tests.
pub(crate) fn assemble(tests: &[Test]) -> Vec<Instruction> {
    let mut program = Vec::new();
    for (position, &test) in tests.iter().enumerate() {
        // A failed test skips the two instructions of each later test, and the one that accepts.
        let to_rejection = 2 * (tests.len() - position - 1) as u8 + 1;
        program.extend(match test {
            Test::HasMark(mark) => [load(libc::SKF_AD_MARK), skip_unless_equal(mark, to_rejection)],
            Test::LacksMark(mark) => [load(libc::SKF_AD_MARK), skip_if_equal(mark, to_rejection)],
            Test::IsForHost => {
                [load(libc::SKF_AD_PKTTYPE), skip_unless_equal(libc::PACKET_HOST.into(), to_rejection)]
            }
        });
    }
    let accept = instruction(libc::BPF_RET, 0, 0, u32::MAX);
    let reject = instruction(libc::BPF_RET, 0, 0, 0);
    program.extend([accept, reject]);
    program
}

/// Loads one of the `SKF_AD_*` fields of the packet's metadata.
fn load(field: i32) -> Instruction {
    instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0, (libc::SKF_AD_OFF + field) as u32)
}

fn skip_if_equal(value: u32, count: u8) -> Instruction {
    instruction(libc::BPF_JMP | libc::BPF_JEQ, count, 0, value)
}

fn skip_unless_equal(value: u32, count: u8) -> Instruction {
    instruction(libc::BPF_JMP | libc::BPF_JEQ, 0, count, value)
}

fn instruction(opcode: u32, skip_if_true: u8, skip_if_false: u8, value: u32) -> Instruction {
    let mut bytes = [0; 8];
    bytes[..2].copy_from_slice(&(opcode as u16).to_ne_bytes());
    bytes[2] = skip_if_true;
    bytes[3] = skip_if_false;
    bytes[4..].copy_from_slice(&value.to_ne_bytes());
    bytes
}
