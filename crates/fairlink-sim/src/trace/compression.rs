//! Unpacks the compressions that capture tools write, and names the others.

use std::io::{self, BufRead, BufReader, Read};

use fairlink_text::Problem;
use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::stream::{Stream, peek, unreadable};

/// Where a tar archive has its magic bytes, which no other format has later.
const TAR_MAGIC: std::ops::Range<usize> = 257..263;

enum Packing {
    Gzip,
    Zstd,
    Lz4,
    /// What a file is, and a command that writes its content to standard output.
    Other(&'static str, &'static str),
}

fn packing(start: &[u8]) -> Option<Packing> {
    Some(match start {
        [0x1f, 0x8b, ..] => Packing::Gzip,
        // `pzstd` begins with a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Packing::Zstd,
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Packing::Lz4,
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Packing::Other("compressed with xz", "xz -dc"),
        [0x5d, 0, 0, ..] => Packing::Other("compressed with lzma", "xz -dc"),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Packing::Other("compressed with bzip2", "bzip2 -dc"),
        [b'L', b'Z', b'I', b'P', ..] => Packing::Other("compressed with lzip", "lzip -dc"),
        [0x89, b'L', b'Z', b'O', ..] => Packing::Other("compressed with lzop", "lzop -dc"),
        [0x1f, 0x9d, ..] => Packing::Other("compressed with compress", "gzip -dc"),
        [b'P', b'K', 3, 4, ..] => Packing::Other("a zip archive", "unzip -p"),
        [b'7', b'z', 0xbc, 0xaf, ..] => Packing::Other("a 7z archive", "7z x -so"),
        [b'R', b'a', b'r', b'!', 0x1a, ..] => Packing::Other("a RAR archive", "unrar p -inul"),
        _ if matches!(start.get(TAR_MAGIC), Some(b"ustar\0" | b"ustar ")) && start.contains(&0) => {
            Packing::Other("a tar archive", "tar -xOf")
        }
        _ => return None,
    })
}

/// The first bytes of a stream's content, and all of that.
pub(super) fn unpack(stream: Stream) -> Result<(Vec<u8>, Stream), Problem> {
    let start_of = |stream| peek(stream, TAR_MAGIC.end as u64).map_err(|error| unreadable(&error));
    let (start, stream) = start_of(stream)?;
    let (start, stream) = match packing(&start) {
        Some(Packing::Gzip) => start_of(Box::new(MultiGzDecoder::new(stream)))?,
        Some(Packing::Zstd) => start_of(Box::new(Zstd::new(stream)))?,
        Some(Packing::Lz4) => start_of(Box::new(Lz4::new(stream)))?,
        _ => (start, stream),
    };
    match packing(&start) {
        None => Ok((start, stream)),
        Some(Packing::Other(what, command)) => Err(Problem::new(
            format!("it is {what}, and only gzip, zstd and lz4 are unpacked"),
            format!("unpack it first, or pipe `{command} FILE` in and give `-` as the trace"),
        )),
        Some(_) => Err(Problem::new("it is compressed twice", "unpack it once")),
    }
}

/// Reads on from one lz4 frame to the next, at each of whose ends the decoder stops.
struct Lz4(lz4_flex::frame::FrameDecoder<BufReader<Stream>>);

impl Lz4 {
    fn new(stream: Stream) -> Self {
        Self(lz4_flex::frame::FrameDecoder::new(BufReader::new(stream)))
    }
}

impl Read for Lz4 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.0.read(buffer).map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData => damaged(format!("lz4 cannot unpack it: {error}")),
                _ => error,
            })?;
            if count > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(count);
            }
        }
    }
}

/// Any number of zstd frames. The decoder takes one at a time, and refuses a window of over 128 MiB.
struct Zstd {
    source: BufReader<Stream>,
    decoder: FrameDecoder,
    is_cut_off: bool,
}

impl Zstd {
    fn new(stream: Stream) -> Self {
        Self { source: BufReader::new(stream), decoder: FrameDecoder::new(), is_cut_off: false }
    }

    fn begin_frame(&mut self) -> io::Result<()> {
        match self.decoder.reset(&mut self.source) {
            Ok(()) => Ok(()),
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length, ..
            })) => io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink()).map(drop),
            Err(_) if self.source.fill_buf()?.is_empty() => Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) => Err(damaged(error)),
        }
    }

    fn decode_block(&mut self) -> io::Result<()> {
        /// An empty last block, and room for a checksum.
        const END_OF_FRAME: &[u8] = &[1, 0, 0, 0, 0, 0, 0];
        let one_block = || BlockDecodingStrategy::UptoBlocks(1);
        let Err(error) = self.decoder.decode_blocks(&mut self.source, one_block()) else { return Ok(()) };
        if !self.source.fill_buf()?.is_empty() {
            return Err(damaged(error));
        }
        // The decoder holds a window of megabytes back until its frame ends.
        self.is_cut_off = true;
        self.decoder.decode_blocks(END_OF_FRAME, one_block()).map(drop).map_err(damaged)
    }

    /// Checks the frame that has just been read to its end, if there is one.
    fn check_frame(&self) -> io::Result<()> {
        if self.is_cut_off {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        match self.decoder.get_checksum_from_data() {
            Some(stated) if Some(stated) != self.decoder.get_calculated_checksum() => {
                Err(damaged("zstd's checksum is wrong"))
            }
            _ => Ok(()),
        }
    }
}

fn damaged(error: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.to_string())
}

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoder.can_collect() == 0 {
            if !self.decoder.is_finished() {
                self.decode_block()?;
                continue;
            }
            self.check_frame()?;
            if self.source.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.begin_frame()?;
        }
        self.decoder.read(buffer)
    }
}
