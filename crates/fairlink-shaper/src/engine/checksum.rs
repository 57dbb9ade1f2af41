//! The Internet checksum (RFC 1071), and the big-endian words that it is made of.

/// Reads a big-endian 16-bit word.
pub(super) fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub(super) fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The words of some bytes. An odd byte at the end is padded with zero.
pub(super) fn words(bytes: &[u8]) -> impl Iterator<Item = u16> {
    let pairs = bytes.chunks_exact(2);
    let odd = pairs.remainder().first().map(|&last| u16::from_be_bytes([last, 0]));
    pairs.map(|pair| word(pair, 0)).chain(odd)
}

/// The one's complement sum.
pub(super) fn sum(words: impl IntoIterator<Item = u16>) -> u16 {
    let mut total: u64 = words.into_iter().map(u64::from).sum();
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}

/// Changes a word of an IPv4 header, and its checksum with it (RFC 1624).
pub(super) fn set_ipv4_word(header: &mut [u8], at: usize, value: u16) {
    const CHECKSUM: usize = 10;
    set_word(header, CHECKSUM, !sum([!word(header, CHECKSUM), !word(header, at), value]));
    set_word(header, at, value);
}
