//! The packets of a pcapng file.
//!
//! A library that parses every block and option refuses a file for the sake of a comment. This reads only what
//! times and frames need, and skips the rest without holding it in memory.

use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const OPTION_END: u16 = 0;
const OPTION_RESOLUTION: u16 = 9;
const OPTION_OFFSET: u16 = 14;

/// A block's type, and its length before and after it.
const FRAMING: u32 = 12;

/// A greater length of a block means that the file is damaged.
const MAX_BLOCK: u32 = (1 << 30) + (1 << 20);

/// So many bytes of a frame are kept, which is the longest snap length of tcpdump and Wireshark.
const KEPT_BYTES: u32 = 1 << 18;

/// The most interfaces in a section, since the description of each is kept in memory.
const MAX_INTERFACES: usize = 65_536;

/// The time that the first packet is given, in nanoseconds. It leaves 146 years for earlier ones, and for later.
const FIRST_TIME: u64 = 1 << 62;

const NANOSECONDS: i128 = 1_000_000_000;

/// One packet, as the file has it.
pub(super) struct Record<'a> {
    /// Only the differences between times mean anything.
    pub time: Duration,
    /// The length on the wire.
    pub length: u32,
    pub link_type: u16,
    pub data: &'a [u8],
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: u16,
    /// 0 is no limit.
    snap_length: u32,
    ticks_per_second: i128,
    offset_seconds: i64,
}

impl Interface {
    fn nanoseconds(&self, ticks: u64) -> i128 {
        // Tools write a time before 1970 as a negative number. Only fine ticks can fill all 64 bits otherwise.
        let is_negative = self.ticks_per_second <= NANOSECONDS && ticks.cast_signed() < 0;
        let ticks: i128 = if is_negative { ticks.cast_signed().into() } else { ticks.into() };
        ticks * NANOSECONDS / self.ticks_per_second + i128::from(self.offset_seconds) * NANOSECONDS
    }
}

fn damaged(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

/// Reads the fields of blocks, and never past the end of one.
struct Blocks<R> {
    source: BufReader<R>,
    is_big_endian: bool,
    /// The present block's length.
    length: u32,
    /// How much of its body has not been read.
    left: u32,
}

impl<R: Read> Blocks<R> {
    /// Reads the start of a block, and returns its type.
    fn begin(&mut self) -> io::Result<Option<u32>> {
        if self.source.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.left = FRAMING;
        let kind = self.u32()?;
        let mut length = self.u32()?;
        let mut consumed = 0;
        if kind == SECTION {
            match self.u32()? {
                0x1a2b_3c4d => {}
                0x4d3c_2b1a => {
                    self.is_big_endian = !self.is_big_endian;
                    length = length.swap_bytes();
                }
                _ => return Err(damaged("its section has no byte-order mark")),
            }
            consumed = 4;
        }
        if !(FRAMING + consumed..=MAX_BLOCK).contains(&length) {
            return Err(damaged(format!(
                "a block's length is given as {length} bytes, so the file is damaged"
            )));
        }
        self.length = length;
        // Some writers leave the padding out of the length.
        self.left = length.next_multiple_of(4) - FRAMING - consumed;
        Ok(Some(kind))
    }

    /// Skips the rest of the block, and checks the length at its end.
    fn end(&mut self) -> io::Result<()> {
        self.skip(self.left)?;
        self.left = 4;
        if self.u32()?.div_ceil(4) != self.length.div_ceil(4) {
            return Err(damaged("a block's two lengths differ, so the file is damaged"));
        }
        Ok(())
    }

    fn claim(&mut self, count: u32) -> io::Result<()> {
        let too_short = || damaged("a block is shorter than its content, so the file is damaged");
        self.left = self.left.checked_sub(count).ok_or_else(too_short)?;
        Ok(())
    }

    fn skip(&mut self, count: u32) -> io::Result<()> {
        self.claim(count)?;
        let mut rest = count as usize;
        while rest > 0 {
            let available = self.source.fill_buf()?.len().min(rest);
            if available == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.source.consume(available);
            rest -= available;
        }
        Ok(())
    }

    fn fill(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.claim(bytes.len() as u32)?;
        self.source.read_exact(bytes)
    }

    /// A number's bytes, with the least significant first.
    fn number<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes)?;
        if self.is_big_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    fn u16(&mut self) -> io::Result<u16> {
        self.number().map(u16::from_le_bytes)
    }

    fn u32(&mut self) -> io::Result<u32> {
        self.number().map(u32::from_le_bytes)
    }
}

pub(super) struct PcapngReader<R> {
    blocks: Blocks<R>,
    /// Those of the present section.
    interfaces: Vec<Interface>,
    data: Vec<u8>,
    last_time: Duration,
    /// The first time stamp, in nanoseconds. Simple packets before it share its time.
    first_stamp: Option<i128>,
    /// How many packets had no time stamp.
    pub undated: u64,
}

impl<R: Read> PcapngReader<R> {
    /// Reads the first block, which the caller has found to be a section's header.
    pub fn new(source: R) -> io::Result<Self> {
        let mut reader = Self {
            blocks: Blocks { source: BufReader::new(source), is_big_endian: false, length: 0, left: 0 },
            interfaces: Vec::new(),
            data: Vec::new(),
            last_time: Duration::from_nanos(FIRST_TIME),
            first_stamp: None,
            undated: 0,
        };
        reader.blocks.begin()?;
        reader.read_section()?;
        reader.blocks.end()?;
        Ok(reader)
    }

    pub fn next(&mut self) -> io::Result<Option<Record<'_>>> {
        while let Some(kind) = self.blocks.begin()? {
            let mut packet = None;
            match kind {
                SECTION => self.read_section()?,
                INTERFACE => self.read_interface()?,
                ENHANCED_PACKET | OBSOLETE_PACKET => packet = Some(self.read_dated_packet(kind)?),
                SIMPLE_PACKET => packet = Some(self.read_simple_packet()?),
                _ => {}
            }
            self.blocks.end()?;
            if let Some((Interface { link_type, .. }, length)) = packet {
                return Ok(Some(Record { time: self.last_time, length, link_type, data: &self.data }));
            }
        }
        Ok(None)
    }

    fn read_section(&mut self) -> io::Result<()> {
        self.interfaces.clear();
        match self.blocks.u16()? {
            1 => Ok(()),
            version => Err(damaged(format!("its section is of version {version} of pcapng, and not of 1"))),
        }
    }

    fn read_interface(&mut self) -> io::Result<()> {
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(damaged(format!(
                "there are more than the limit of {MAX_INTERFACES} interfaces before it"
            )));
        }
        let blocks = &mut self.blocks;
        let link_type = blocks.u16()?;
        blocks.skip(2)?;
        let snap_length = blocks.u32()?;
        let mut interface =
            Interface { link_type, snap_length, ticks_per_second: 1_000_000, offset_seconds: 0 };
        while blocks.left >= 4 {
            let code = blocks.u16()?;
            let length = u32::from(blocks.u16()?);
            let Some(after) = blocks.left.checked_sub(length.next_multiple_of(4)) else { break };
            match (code, length) {
                (OPTION_END, _) => break,
                (OPTION_RESOLUTION, 1..) => {
                    let [resolution] = blocks.number()?;
                    let base: i128 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow((resolution & 0x7f).into());
                }
                (OPTION_OFFSET, 8) => interface.offset_seconds = i64::from_le_bytes(blocks.number()?),
                _ => {}
            }
            blocks.skip(blocks.left - after)?;
        }
        self.interfaces.push(interface);
        Ok(())
    }

    fn interface(&self, number: u32) -> io::Result<Interface> {
        self.interfaces.get(number as usize).copied().ok_or_else(|| damaged("its interface is not described"))
    }

    /// Returns the packet's interface and its length on the wire.
    fn read_dated_packet(&mut self, kind: u32) -> io::Result<(Interface, u32)> {
        let number = if kind == OBSOLETE_PACKET {
            let number = self.blocks.u16()?;
            self.blocks.skip(2)?;
            number.into()
        } else {
            self.blocks.u32()?
        };
        let interface = self.interface(number)?;
        let ticks = u64::from(self.blocks.u32()?) << 32 | u64::from(self.blocks.u32()?);
        let captured = self.blocks.u32()?;
        let length = self.blocks.u32()?;
        self.read_data(captured)?;

        let stamp = interface.nanoseconds(ticks);
        let since_first = stamp - *self.first_stamp.get_or_insert(stamp);
        if since_first.unsigned_abs() >= u128::from(FIRST_TIME) {
            return Err(damaged(
                "its time is over 146 years from the first packet's, so the file is damaged",
            ));
        }
        self.last_time = Duration::from_nanos((i128::from(FIRST_TIME) + since_first) as u64);
        Ok((interface, length))
    }

    /// Returns the packet's interface and its length on the wire.
    fn read_simple_packet(&mut self) -> io::Result<(Interface, u32)> {
        let interface = self.interface(0)?;
        let length = self.blocks.u32()?;
        let snap_length = if interface.snap_length == 0 { u32::MAX } else { interface.snap_length };
        self.read_data(length.min(snap_length).min(self.blocks.left))?;
        self.undated += 1;
        Ok((interface, length))
    }

    fn read_data(&mut self, captured: u32) -> io::Result<()> {
        let kept = captured.min(KEPT_BYTES);
        self.data.resize(kept as usize, 0);
        self.blocks.fill(&mut self.data)?;
        self.blocks.skip(captured - kept)
    }
}
