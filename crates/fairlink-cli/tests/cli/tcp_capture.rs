//! Builds captures of TCP connections, with only the headers of each packet.

pub const ACK: u8 = 0x10;
pub const SYN: u8 = 0x02;

/// The payload of a full segment that has no options.
pub const MSS: u32 = 1460;

/// Ethernet, IPv4 and TCP.
pub const HEADERS: u32 = 54;

/// A packet between a server at 10.0.0.1:443 and a client at 10.0.`host`.2, which is the server's unless it is `up`.
#[derive(Clone, Copy)]
pub struct Segment {
    pub ms: f64,
    pub up: bool,
    pub host: u8,
    pub port: u16,
    pub flags: u8,
    pub sequence: u32,
    pub acknowledgement: u32,
    pub payload: u32,
    pub mss: Option<u16>,
    pub timestamps: Option<[u32; 2]>,
    pub ecn: bool,
}

/// An acknowledgement from the server, to be changed.
pub const SEGMENT: Segment = Segment {
    ms: 0.0,
    up: false,
    host: 1,
    port: 5000,
    flags: ACK,
    sequence: 0,
    acknowledgement: 0,
    payload: 0,
    mss: None,
    timestamps: None,
    ecn: false,
};

impl Segment {
    fn headers(&self) -> Vec<u8> {
        let mut options = Vec::new();
        if let Some(mss) = self.mss {
            options.extend([[2, 4], mss.to_be_bytes()].concat());
        }
        if let Some([value, echo]) = self.timestamps {
            options.extend([[1, 1, 8, 10], value.to_be_bytes(), echo.to_be_bytes()].concat());
        }
        let mut addresses = [[10, 0, 0, 1], [10, 0, self.host, 2]];
        let mut ports = [443_u16.to_be_bytes(), self.port.to_be_bytes()];
        if self.up {
            addresses.reverse();
            ports.reverse();
        }
        // BIG TCP leaves the length 0.
        let ip_length = u16::try_from(40 + options.len() as u32 + self.payload).unwrap_or(0);
        let mut frame =
            [&[0; 12][..], &[8, 0, 0x45, 2 * u8::from(self.ecn)], &ip_length.to_be_bytes()].concat();
        frame.extend([0, 0, 0, 0, 64, 6, 0, 0]);
        frame.extend(addresses.concat());
        frame.extend(ports.concat());
        frame.extend([self.sequence, self.acknowledgement].map(u32::to_be_bytes).concat());
        frame.extend([(5 + options.len() as u8 / 4) << 4, self.flags, 255, 255, 0, 0, 0, 0]);
        frame.extend(options);
        frame
    }

    /// So many packets like it, one after each `gap_ms`, whose payloads follow one another.
    pub fn repeated(self, count: u32, gap_ms: f64) -> Vec<Self> {
        let nth = |index: u32| Self {
            ms: self.ms + gap_ms * f64::from(index),
            sequence: self.sequence.wrapping_add(index * self.payload),
            ..self
        };
        (0..count).map(nth).collect()
    }
}

/// A pcap file of these packets, in order of time.
pub fn pcap(segments: &[Segment]) -> Vec<u8> {
    let mut segments = segments.to_vec();
    segments.sort_by(|one, other| one.ms.total_cmp(&other.ms));
    let mut file = [0xa1b2_c3d4, 0x4_0002, 0, 0, 128, 1].map(u32::to_le_bytes).concat();
    for segment in segments {
        let headers = segment.headers();
        let captured = headers.len() as u32;
        let micros = (segment.ms * 1e3).round() as u64;
        let seconds = 1_798_000_000 + (micros / 1_000_000) as u32;
        file.extend(
            [seconds, (micros % 1_000_000) as u32, captured, captured + segment.payload]
                .map(u32::to_le_bytes)
                .concat(),
        );
        file.extend(headers);
    }
    file
}
