//! Rates and bursts, from a capture of TCP over IPv4.

use std::fs::File;
use std::path::Path;

use anyhow::{Result, ensure};
use pcap_file::pcap::PcapReader;

const FULL_FRAME: usize = 1514;

struct Frame {
    /// In seconds.
    time: f64,
    /// Its destination port.
    port: u16,
    /// Its size on a wire.
    bytes: f64,
}

/// The frames of a capture, in order of time.
pub struct Frames(Vec<Frame>);

impl Frames {
    /// Reads a capture. A GSO packet counts with the headers of each of its segments.
    pub fn read(file: &Path) -> Result<Self> {
        let mut reader = PcapReader::new(File::open(file)?)?;
        let mut frames = Vec::new();
        let mut origin = None;
        while let Some(record) = reader.next_raw_packet().transpose()? {
            let time = f64::from(record.ts_sec - *origin.get_or_insert(record.ts_sec))
                + f64::from(record.ts_frac) / 1e6;
            let headers = 34 + 4 * usize::from(record.data[46] >> 4);
            let data = record.orig_len as usize - headers;
            let bytes = data + headers * data.div_ceil(FULL_FRAME - headers).max(1);
            let port = u16::from_be_bytes([record.data[36], record.data[37]]);
            frames.push(Frame { time, port, bytes: bytes as f64 });
        }
        ensure!(frames.len() > 10, "next to nothing reached the server");
        frames.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok(Self(frames))
    }

    /// Bytes a second to this port, or to all.
    pub fn rate(&self, port: Option<u16>) -> f64 {
        let own = self.0[1..].iter().filter(|frame| port.is_none_or(|port| port == frame.port));
        own.map(|frame| frame.bytes).sum::<f64>() / (self.0[self.0.len() - 1].time - self.0[0].time)
    }

    /// The most bytes by which a port's frames exceed a rate in any window.
    pub fn excess(&self, port: u16, rate: f64) -> f64 {
        let mut level = 0.0_f64;
        let mut last = 0.0;
        let mut worst = 0.0_f64;
        for &Frame { time, bytes, .. } in self.0.iter().filter(|frame| frame.port == port) {
            level = bytes + (level - rate * (time - last)).max(0.0);
            last = time;
            worst = worst.max(level);
        }
        worst
    }
}
