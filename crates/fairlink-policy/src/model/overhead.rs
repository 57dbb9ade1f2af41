//! What a link adds to a frame.

/// How a link cuts a packet up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    /// Not at all.
    #[default]
    None,
    /// Into ATM cells, which take 53 bytes to carry 48.
    Atm,
    /// By the 64/65 code of VDSL2.
    Ptm,
}

/// The `overhead`, `min_packet` and `framing` keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Overhead {
    /// The bytes added to each frame. They are negative where the link does not carry the Ethernet header.
    pub bytes: i32,
    /// The least size of a packet, with those bytes.
    pub least: u32,
    /// The cells that the packet is then cut into.
    pub framing: Framing,
}

const fn preset(bytes: i32, least: u32, framing: Framing) -> Overhead {
    Overhead { bytes, least, framing }
}

/// The named overheads. Each is for a frame that has the 14 bytes of an Ethernet header, and then the IP packet.
pub(crate) const PRESETS: &[(&str, Overhead)] = &[
    ("ethernet", preset(24, 84, Framing::None)),
    ("docsis", preset(4, 64, Framing::None)),
    ("pppoe-ptm", preset(16, 0, Framing::Ptm)),
    ("bridged-ptm", preset(8, 0, Framing::Ptm)),
    ("pppoa-vcmux", preset(-4, 0, Framing::Atm)),
    ("pppoa-llc", preset(0, 0, Framing::Atm)),
    ("pppoe-vcmux", preset(18, 0, Framing::Atm)),
    ("pppoe-llcsnap", preset(26, 0, Framing::Atm)),
    ("bridged-vcmux", preset(10, 0, Framing::Atm)),
    ("bridged-llcsnap", preset(18, 0, Framing::Atm)),
    ("ipoa-vcmux", preset(-6, 0, Framing::Atm)),
    ("ipoa-llcsnap", preset(2, 0, Framing::Atm)),
    ("conservative", preset(34, 0, Framing::Atm)),
];

impl Overhead {
    /// What a frame of up to 2 GiB takes on the link. It is at least 1, and rises with the frame.
    #[inline]
    pub fn charge(self, frame: u32) -> u32 {
        let size = frame.saturating_add_signed(self.bytes).max(self.least).max(1);
        if self.framing == Framing::None { size } else { self.in_cells(size) }
    }

    #[inline(never)]
    fn in_cells(self, size: u32) -> u32 {
        match self.framing {
            Framing::None => size,
            Framing::Atm => size.div_ceil(48) * 53,
            Framing::Ptm => size + size.div_ceil(64),
        }
    }
}
