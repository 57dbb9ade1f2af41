//! A small assembler for eBPF, with labels. It has only the instructions that the shaper's programs use.

/// A `struct bpf_insn`.
pub(super) type Instruction = [u8; 8];

/// R0 holds results, and R1 to R5 a helper's arguments; a call overwrites those. R6 to R9 are kept across
/// calls, and R10 points to the end of the stack.
#[derive(Clone, Copy)]
pub(super) enum Register {
    R0,
    R1,
    R2,
    R3,
    R4,
    R5,
    R6,
    R7,
    R8,
    R9,
    R10,
}

/// An instruction's second operand.
#[derive(Clone, Copy)]
pub(super) enum Operand {
    Register(Register),
    Constant(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Self {
        Self::Register(register)
    }
}

impl From<u32> for Operand {
    fn from(constant: u32) -> Self {
        Self::Constant(constant as i32)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Width {
    U8 = 0x10,
    U16 = 0x08,
    U32 = 0x00,
    U64 = 0x18,
}

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Add = 0x00,
    Subtract = 0x10,
    And = 0x50,
    ShiftLeft = 0x60,
    Move = 0xb0,
}

/// The condition of a jump. All but one compare unsigned numbers.
#[derive(Clone, Copy)]
pub(super) enum Condition {
    Equal = 0x10,
    Above = 0x20,
    AtLeast = 0x30,
    NotEqual = 0x50,
    Below = 0xa0,
    SignedBelow = 0xc0,
}

/// A place to jump to.
#[derive(Clone, Copy)]
pub(super) struct Label(usize);

// The classes of instruction, and their modes.
const LOAD_CONSTANT_U64: u8 = 0x18;
const LOAD: u8 = 0x61;
const STORE_CONSTANT: u8 = 0x62;
const STORE: u8 = 0x63;
const ATOMIC_ADD: u8 = 0xc3;
const ARITHMETIC_32: u8 = 0x04;
const ARITHMETIC_64: u8 = 0x07;
const JUMP_64: u8 = 0x05;
const JUMP_32: u8 = 0x06;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const FROM_REGISTER: u8 = 0x08;
const BPF_PSEUDO_MAP_VALUE: u8 = 2;

/// A jump whose offset is filled in at the end.
struct Jump {
    at: usize,
    to: Label,
}

#[derive(Default)]
pub(super) struct Assembler {
    code: Vec<Instruction>,
    /// Where each label has been placed.
    labels: Vec<usize>,
    jumps: Vec<Jump>,
}

impl Assembler {
    /// A label that is to be [placed](Self::place) later.
    pub fn label(&mut self) -> Label {
        self.labels.push(usize::MAX);
        Label(self.labels.len() - 1)
    }

    pub fn place(&mut self, label: Label) {
        self.labels[label.0] = self.code.len();
    }

    /// `to = from`, on all 64 bits.
    pub fn set(&mut self, to: Register, from: impl Into<Operand>) {
        self.compute64(Operation::Move, to, from);
    }

    /// Arithmetic on pointers and other 64-bit values.
    pub fn compute64(&mut self, operation: Operation, to: Register, operand: impl Into<Operand>) {
        self.push_with(ARITHMETIC_64 | operation as u8, to, operand.into());
    }

    /// Arithmetic that wraps at 32 bits.
    pub fn compute32(&mut self, operation: Operation, to: Register, operand: impl Into<Operand>) {
        self.push_with(ARITHMETIC_32 | operation as u8, to, operand.into());
    }

    /// `to = *(base + offset)`
    pub fn load(&mut self, width: Width, to: Register, base: Register, offset: i16) {
        self.push(LOAD | width as u8, to, base as u8, offset, 0);
    }

    /// `*(base + offset) = value`. The packet's own fields take only a register.
    pub fn store(&mut self, width: Width, base: Register, offset: i16, value: impl Into<Operand>) {
        match value.into() {
            Operand::Register(from) => self.push(STORE | width as u8, base, from as u8, offset, 0),
            Operand::Constant(constant) => self.push(STORE_CONSTANT | width as u8, base, 0, offset, constant),
        }
    }

    /// `*(base + offset) += value`, so that no other CPU's addition is lost.
    pub fn add_atomically(&mut self, width: Width, base: Register, offset: i16, value: Register) {
        self.push(ATOMIC_ADD | width as u8, base, value as u8, offset, 0);
    }

    /// Points a register at the only value of an array map.
    pub fn point_at_map(&mut self, to: Register, map: i32) {
        self.push(LOAD_CONSTANT_U64, to, BPF_PSEUDO_MAP_VALUE, 0, map);
        self.code.push([0; 8]);
    }

    /// Jumps if the condition holds between the low 32 bits of both.
    pub fn jump_if(&mut self, left: Register, condition: Condition, right: impl Into<Operand>, to: Label) {
        self.jumps.push(Jump { at: self.code.len(), to });
        self.push_with(JUMP_32 | condition as u8, left, right.into());
    }

    /// Jumps if the condition holds between all 64 bits of both.
    pub fn jump_if64(&mut self, left: Register, condition: Condition, right: Register, to: Label) {
        self.jumps.push(Jump { at: self.code.len(), to });
        self.push_with(JUMP_64 | condition as u8, left, right.into());
    }

    pub fn jump(&mut self, to: Label) {
        self.jumps.push(Jump { at: self.code.len(), to });
        self.push(JUMP_64, Register::R0, 0, 0, 0);
    }

    /// Calls one of the kernel's helper functions, by its number.
    pub fn call(&mut self, helper: i32) {
        self.push(CALL, Register::R0, 0, 0, helper);
    }

    /// Ends the program, with the result in R0.
    pub fn exit(&mut self) {
        self.push(EXIT, Register::R0, 0, 0, 0);
    }

    pub fn finish(mut self) -> Vec<Instruction> {
        for jump in self.jumps {
            let offset = (self.labels[jump.to.0] - jump.at - 1) as i16;
            self.code[jump.at][2..4].copy_from_slice(&offset.to_ne_bytes());
        }
        self.code
    }

    fn push_with(&mut self, opcode: u8, destination: Register, operand: Operand) {
        match operand {
            Operand::Register(source) => self.push(opcode | FROM_REGISTER, destination, source as u8, 0, 0),
            Operand::Constant(constant) => self.push(opcode, destination, 0, 0, constant),
        }
    }

    fn push(&mut self, opcode: u8, destination: Register, source: u8, offset: i16, constant: i32) {
        let destination = destination as u8;
        let mut bytes = [0; 8];
        bytes[0] = opcode;
        bytes[1] = if cfg!(target_endian = "little") {
            source << 4 | destination
        } else {
            destination << 4 | source
        };
        bytes[2..4].copy_from_slice(&offset.to_ne_bytes());
        bytes[4..].copy_from_slice(&constant.to_ne_bytes());
        self.code.push(bytes);
    }
}
