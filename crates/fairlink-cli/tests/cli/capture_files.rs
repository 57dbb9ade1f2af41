//! Captures as tools save them: pcapng with all its blocks, and compressed.

use std::io::Write;
use std::path::Path;

use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::sandbox::{Sandbox, gzip};

pub const POLICY: &str = include_str!("field/policy.toml");

/// The start of an IPv4 packet to the customer.
const PACKET: [u8; 20] = [0x45, 0, 0, 20, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 1, 192, 0, 2, 7];

const RAW_IP: u32 = 101;

pub fn field_case(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/field").join(name)).unwrap()
}

/// The packets that each leaf is offered, and the warnings.
#[track_caller]
pub fn offered(policy: &str, trace: &[u8]) -> (Vec<f64>, String) {
    let run = Sandbox::new(policy).write("t", trace).run("sim p.toml --trace t --json");
    (run.column("offered_packets"), run.err)
}

/// A capture with a frame every second.
pub fn pcap(link: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x4_0002, 0, 0, 65_535, link].map(u32::to_le_bytes).concat();
    for (second, frame) in (0..).zip(frames) {
        file.extend([second, 0, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).concat());
        file.extend(frame);
    }
    file
}

/// A big-endian block of pcapng.
fn block(kind: u32, fields: &[u32], data: &[u8]) -> Vec<u8> {
    let length = (12 + 4 * fields.len() + data.len()) as u32;
    let words = [&[kind, length][..], fields].concat().into_iter().flat_map(u32::to_be_bytes);
    words.chain(data.iter().copied()).chain(length.to_be_bytes()).collect()
}

/// A section's header, and one interface with these options.
fn section(options: &[u32]) -> Vec<u8> {
    let header = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 0x1_0000, u32::MAX, u32::MAX], &[]);
    [header, block(1, &[&[RAW_IP << 16, 0][..], options].concat(), &[])].concat()
}

fn dated(ticks: u64) -> Vec<u8> {
    block(6, &[0, (ticks >> 32) as u32, ticks as u32, 20, 20], &PACKET)
}

fn undated() -> Vec<u8> {
    block(3, &[20], &PACKET)
}

#[track_caller]
fn arrivals(blocks: &[Vec<u8>]) -> Vec<f64> {
    let sandbox = Sandbox::new(POLICY);
    sandbox.write("t", blocks.concat()).run("sim p.toml --trace t --packets out.csv").ok();
    let rows = sandbox.read("out.csv");
    let customer = rows.lines().filter(|row| row.starts_with("customer,"));
    customer.map(|row| row.split(',').nth(2).unwrap().parse().unwrap()).collect()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

fn lz4(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_field_cases_give_their_counts() {
    for (name, packets) in [("latin1-comment.pcapng", 3.0), ("compressed.pcap.zst", 5.0)] {
        assert_eq!(offered(POLICY, &field_case(name)), (vec![packets, 0.0], String::new()), "{name}");
    }
    let (packets, warnings) = offered(POLICY, &field_case("simple-block.pcapng"));
    assert_eq!(packets, [3.0, 0.0]);
    assert!(warnings.contains("no time stamp on 1 packet"), "{warnings}");
}

#[test]
fn what_is_not_needed_never_refuses_a_pcapng_file() {
    let large = vec![0xff; 9 << 20];
    let size = (PACKET.len() + large.len()) as u32;
    let blocks = [
        // A name that is not UTF-8, a speed of the wrong length, and an option that runs past the block.
        section(&[0x2_0004, 0xe9e9_e9e9, 0x8_0001, 0, 0x1_0100]),
        dated(0),
        block(4, &[u32::MAX], &[]),
        block(5, &[77], &[]),
        block(10, &[], &large),
        block(6, &[0, 0, 1_000_000, 20, 20], &[&PACKET[..], &large].concat()),
        block(2, &[0, 0, 2_000_000, 20, 20], &PACKET),
        block(6, &[0, 0, 3_000_000, size, size], &[&PACKET[..], &large].concat()),
    ];
    assert_eq!(arrivals(&blocks), [0.0, 1.0, 2.0, 3.0]);
}

#[test]
fn times_follow_each_sections_resolution_and_offset() {
    let picoseconds = section(&[0x9_0001, 12 << 24]);
    let binary_from_ten_seconds = section(&[0x9_0001, (0x80 | 40) << 24, 0xe_0008, 0, 10]);
    let blocks = [picoseconds, dated(0), dated(1_500_000_000_000), binary_from_ten_seconds, dated(1 << 39)];
    assert_eq!(arrivals(&blocks), [0.0, 1.5, 10.5]);
    // Editing tools write a time before 1970 as a negative number.
    assert_eq!(arrivals(&[section(&[]), dated(1_000_000), dated(-2_000_000_i64 as u64)]), [0.0, 3.0]);
}

#[test]
fn a_simple_packet_takes_the_time_of_the_one_before_or_else_the_first_after() {
    const NOW: u64 = 1_798_000_000_000_000;
    let blocks = [section(&[]), undated(), dated(NOW), dated(NOW + 2_000_000), undated()];
    assert_eq!(arrivals(&blocks), [0.0, 0.0, 2.0, 2.0]);
}

#[test]
fn compressed_files_are_read_across_frames_and_up_to_a_cut() {
    let capture = pcap(RAW_IP, &vec![PACKET.to_vec(); 8000]);
    let (first, second) = capture.split_at(100_001);
    for compress in [gzip, zstd, lz4] {
        let packed = [compress(first), compress(second)].concat();
        assert_eq!(offered(POLICY, &packed), (vec![8000.0, 0.0], String::new()));
        let (packets, warnings) = offered(POLICY, &packed[..packed.len() - 100]);
        assert!((2700.0..8000.0).contains(&packets[0]), "{packets:?}");
        assert!(warnings.contains("cut off"), "{warnings}");
    }
    let skippable = [0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 9, 9];
    assert_eq!(offered(POLICY, &[&skippable[..], &zstd(b"0,customer,100")].concat()).0, [1.0, 0.0]);
}

#[test]
fn other_compressions_and_damage_are_named_with_the_cure() {
    let mut wrong_checksum = zstd(b"0,customer,100");
    *wrong_checksum.last_mut().unwrap() ^= 1;
    let tar = gzip(&[&[0; 257][..], b"ustar\0"].concat());
    let files: [(&[u8], &str); 8] = [
        (b"\xfd7zXZ\0\0", "xz -dc"),
        (b"BZh91AY&SY", "bzip2 -dc"),
        (b"PK\x03\x04\x14\0", "unzip -p"),
        (b"7z\xbc\xaf\x27\x1c", "7z x -so"),
        (&tar, "tar archive"),
        (&gzip(&zstd(b"0,customer,100")), "compressed twice"),
        (&wrong_checksum, "checksum"),
        // A frame that asks for a window of 2 GiB.
        (b"\x28\xb5\x2f\xfd\x00\xa8\x01\0\0", "window"),
    ];
    for (bytes, words) in files {
        Sandbox::new(POLICY).write("t", bytes).run("sim p.toml --trace t").refused(&["t: ", words]);
    }
}

/// `FAIRLINK_MORE_CAPTURES` names a folder of captures with a `SOURCES.md`, whose table has a row
/// `| file | from | packets | wire bytes | what it holds |` for each.
#[test]
#[ignore = "needs captures from elsewhere"]
fn more_public_captures_give_their_stated_counts() {
    let policy = "link.rate = '8Gbit'
        class = [{ name = 'udp', match = [{ dst = '0.0.0.0/0', proto = 'udp', order = 1 }] },
                 { name = 'tcp', match = [{ dst = '0.0.0.0/0', proto = 'tcp', order = 1 }] },
                 { name = 'ipv4', match = [{ dst = '0.0.0.0/0', order = 2 }] },
                 { name = 'ipv6', match = [{ dst = '::/0', order = 2 }] },
                 { name = 'default' }]";
    let folder = std::path::PathBuf::from(std::env::var_os("FAIRLINK_MORE_CAPTURES").unwrap());
    let sources = std::fs::read_to_string(folder.join("SOURCES.md")).unwrap();
    // The table says in words what each holds.
    for (name, by_class) in [
        ("mpls-traceroute.pcap", [9.0, 0.0, 9.0, 0.0, 0.0]),
        ("nflog.pcap", [4.0, 0.0, 0.0, 0.0, 0.0]),
        ("HDLC.pcap", [0.0, 0.0, 10.0, 0.0, 28.0]),
        ("pcapng-example.pcapng", [0.0, 155.0, 0.0, 4.0, 0.0]),
        ("pcapng-example.pcapng.zst", [0.0, 155.0, 0.0, 4.0, 0.0]),
    ] {
        let capture = std::fs::read(folder.join(name)).unwrap();
        let run = Sandbox::new(policy).write("t", capture).run("sim p.toml --trace t --json");
        assert_eq!(run.column("sent_packets"), by_class, "{name}");
        assert_eq!(run.json()["unparsed_packets"], 0, "{name}");
        let [packets, bytes] = ["sent_packets", "sent_bytes"].map(|key| run.column(key).iter().sum::<f64>());
        let row = sources.lines().find(|row| row.starts_with(&format!("| {name} |"))).unwrap();
        assert!(row.contains(&format!("| {packets} | {bytes} |")), "{packets}, {bytes}: {row}");
    }
}

#[test]
fn a_capture_of_all_interfaces_that_has_forwarded_packets_twice_gets_a_warning() {
    let cooked = |packet_type: u8, packet: &[u8]| [&[0, packet_type][..], &[0; 12], &[8, 0], packet].concat();
    let translated = [&PACKET[..12], &[203, 0, 113, 1], &PACKET[16..]].concat();
    let reply = [&PACKET[..12], &PACKET[16..], &PACKET[12..16]].concat();
    let warnings =
        |outgoing: &[u8]| offered(POLICY, &pcap(113, &[cooked(0, &PACKET), cooked(4, outgoing)])).1;
    assert!(warnings(&PACKET).contains("1 forwarded packet twice"));
    assert!(warnings(&translated).contains("1 forwarded packet twice"));
    assert_eq!(warnings(&reply), "");
}

#[test]
fn ports_that_the_snap_length_cuts_off_get_a_warning_if_a_rule_needs_them() {
    let mut capture = pcap(RAW_IP, &[PACKET.to_vec()]);
    let original_length = 24 + 12;
    capture[original_length] = 100;
    let by_port = "link.rate = '8Gbit'\nclass = [{ name = 'dns', match = [{ dst_port = 53 }] }]";
    assert!(offered(by_port, &capture).1.contains("cuts off the ports of 1 packet"));
    assert_eq!(offered(POLICY, &capture).1, "");
}
