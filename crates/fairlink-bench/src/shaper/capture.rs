//! Rates and bursts, from a capture of TCP over IPv4.

use std::fs::File;
use std::path::Path;

use anyhow::{Result, ensure};
use pcap_file::pcap::PcapReader;

const FULL_FRAME: usize = 1514;

/// Each with its time in seconds, its destination port, and its bytes on a wire.
pub struct Frames(Vec<(f64, u16, f64)>);

impl Frames {
    /// A super-packet counts with the headers of each of its segments.
    pub fn read(file: &Path) -> Result<Self> {
        let (mut reader, mut frames, mut origin) = (PcapReader::new(File::open(file)?)?, Vec::new(), None);
        while let Some(record) = reader.next_raw_packet().transpose()? {
            let time = f64::from(record.ts_sec - *origin.get_or_insert(record.ts_sec))
                + f64::from(record.ts_frac) / 1e6;
            let headers = 34 + 4 * usize::from(record.data[46] >> 4);
            let data = record.orig_len as usize - headers;
            let bytes = data + headers * data.div_ceil(FULL_FRAME - headers).max(1);
            frames.push((time, u16::from_be_bytes([record.data[36], record.data[37]]), bytes as f64));
        }
        ensure!(frames.len() > 10, "next to nothing reached the server");
        frames.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(Self(frames))
    }

    /// Bytes a second to this port, or to all.
    pub fn rate(&self, port: Option<u16>) -> f64 {
        let own = self.0[1..].iter().filter(|frame| port.is_none_or(|port| port == frame.1));
        own.map(|frame| frame.2).sum::<f64>() / (self.0[self.0.len() - 1].0 - self.0[0].0)
    }

    /// The most bytes by which a port's frames exceed a rate in any window.
    pub fn excess(&self, port: u16, rate: f64) -> f64 {
        let (mut level, mut last, mut worst) = (0.0_f64, 0.0, 0.0_f64);
        for &(time, _, bytes) in self.0.iter().filter(|frame| frame.1 == port) {
            level = bytes + (level - rate * (time - last)).max(0.0);
            (last, worst) = (time, worst.max(level));
        }
        worst
    }
}
