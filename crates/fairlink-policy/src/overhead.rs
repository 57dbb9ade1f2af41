//! What a link adds to a frame.

/// How a link cuts a packet up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Cells {
    /// It does not.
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
    /// Added to the frame. It is negative where the link does not carry the Ethernet header.
    pub bytes: i32,
    /// The least size after that.
    pub least: u32,
    /// Applied last.
    pub cells: Cells,
}

const fn preset(bytes: i32, least: u32, cells: Cells) -> Overhead {
    Overhead { bytes, least, cells }
}

/// Each is for a frame that has the 14 bytes of an Ethernet header, and then the IP packet.
pub(crate) const PRESETS: &[(&str, Overhead)] = &[
    ("ethernet", preset(24, 84, Cells::None)),
    ("docsis", preset(4, 64, Cells::None)),
    ("pppoe-ptm", preset(16, 0, Cells::Ptm)),
    ("bridged-ptm", preset(8, 0, Cells::Ptm)),
    ("pppoa-vcmux", preset(-4, 0, Cells::Atm)),
    ("pppoa-llc", preset(0, 0, Cells::Atm)),
    ("pppoe-vcmux", preset(18, 0, Cells::Atm)),
    ("pppoe-llcsnap", preset(26, 0, Cells::Atm)),
    ("bridged-vcmux", preset(10, 0, Cells::Atm)),
    ("bridged-llcsnap", preset(18, 0, Cells::Atm)),
    ("ipoa-vcmux", preset(-6, 0, Cells::Atm)),
    ("ipoa-llcsnap", preset(2, 0, Cells::Atm)),
    ("conservative", preset(34, 0, Cells::Atm)),
];

impl Overhead {
    /// What a frame of up to 2 GiB takes on the link. It is at least 1, and rises with the frame.
    #[inline]
    pub fn charge(self, frame: u32) -> u32 {
        let size = frame.saturating_add_signed(self.bytes).max(self.least).max(1);
        if self.cells == Cells::None { size } else { self.in_cells(size) }
    }

    #[inline(never)]
    fn in_cells(self, size: u32) -> u32 {
        match self.cells {
            Cells::None => size,
            Cells::Atm => size.div_ceil(48) * 53,
            Cells::Ptm => size + size.div_ceil(64),
        }
    }
}
