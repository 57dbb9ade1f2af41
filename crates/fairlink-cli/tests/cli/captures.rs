//! pcap and pcapng files, built here byte by byte.

use crate::sandbox::{Run, Sandbox, gzip};

const POLICY: &str = "[link]\nrate = '8Gbit'\n[[class]]\nname = 'dns'\nweight = 100\nmatch = [{ proto = 'udp', dst_port = 53 }]\n";

const ETHERNET: u32 = 1;

/// A link type, and its header before IPv4.
fn link_types() -> [(u32, Vec<u8>); 6] {
    [
        (ETHERNET, [&[0; 12][..], &[8, 0]].concat()),
        (ETHERNET, [&[0; 12][..], &[0x81, 0, 0, 5, 0x88, 0x64, 0x11, 0, 0, 1, 0, 99, 0, 0x21]].concat()),
        (113, [&[0; 14][..], &[8, 0]].concat()),
        (276, [&[8, 0][..], &[0; 18]].concat()),
        (101, vec![]),
        (0, vec![2, 0, 0, 0]),
    ]
}

/// Microseconds since 1970, original length, and destination port.
type Record = (u64, u32, u8);

const ORIGIN: u64 = 1_798_000_000_000_000;

/// The second is a little out of order.
pub const RECORDS: [Record; 3] =
    [(ORIGIN + 250_000, 1000, 53), (ORIGIN, 200, 80), (ORIGIN + 1_500_000, 600, 53)];

const SENT: &str = "class,size,arrival,start,departure,outcome\n\
    default,200,0.000000000,0.000000000,0.000000200,sent\n\
    dns,1000,0.250000000,0.250000000,0.250001000,sent\n\
    dns,600,1.500000000,1.500000000,1.500000600,sent\n";

/// Snapped just after the ports.
fn frame(header: &[u8], port: u8) -> Vec<u8> {
    [header, &[0x45, 0, 0, 100, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 9, 9, 0, port]].concat()
}

fn words(big_endian: bool, words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| if big_endian { word.to_be_bytes() } else { word.to_le_bytes() }).collect()
}

fn pcap(big_endian: bool, nanoseconds: bool, (link, header): &(u32, Vec<u8>), records: &[Record]) -> Vec<u8> {
    let (magic, unit) = if nanoseconds { (0xa1b2_3c4d, 1000) } else { (0xa1b2_c3d4, 1) };
    let mut file = words(big_endian, &[magic, if big_endian { 0x2_0004 } else { 0x4_0002 }, 0, 0, 64, *link]);
    for &(time, length, port) in records {
        let frame = frame(header, port);
        file.extend(words(
            big_endian,
            &[(time / 1_000_000) as u32, (time % 1_000_000) as u32 * unit, frame.len() as u32, length],
        ));
        file.extend(frame);
    }
    file
}

pub fn ethernet_pcap(records: &[Record]) -> Vec<u8> {
    pcap(false, false, &link_types()[0], records)
}

/// Each record is on an interface of its own, which counts in 10⁻⁶, 10⁻⁹ or 2⁻¹⁰ seconds.
fn pcapng() -> Vec<u8> {
    let block = |kind: u32, fields: &[u32], data: &[u8]| {
        let padding = vec![0; data.len().next_multiple_of(4) - data.len()];
        let length = words(false, &[(12 + 4 * fields.len() + data.len() + padding.len()) as u32]);
        [&words(false, &[kind]), &length, &words(false, fields), data, &padding, &length].concat()
    };
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]);
    let resolutions = [(6, 1_000_000), (9, 1_000_000_000), (0x8a, 1024)];
    for (interface, ((time, length, port), (code, per_second))) in
        RECORDS.into_iter().zip(resolutions).enumerate()
    {
        let (link, header) = &link_types()[2 * interface];
        let (ticks, frame) = (u128::from(time) * per_second / 1_000_000, frame(header, port));
        file.extend(block(1, &[*link, 64, 0x1_0009, code, 0], &[]));
        file.extend(block(0x7777, &[1, 2], &[]));
        file.extend(block(
            6,
            &[interface as u32, (ticks >> 32) as u32, ticks as u32, frame.len() as u32, length],
            &frame,
        ));
    }
    file
}

fn replay(sandbox: &Sandbox, capture: &[u8]) -> Run {
    sandbox.write("t", capture).run("sim p.toml --trace t --packets out.csv --json")
}

#[test]
fn every_format_and_link_type_gives_the_same_packets() {
    let sandbox = Sandbox::new(POLICY);
    let pcaps = link_types()
        .into_iter()
        .enumerate()
        .map(|(at, link)| pcap(at % 2 == 1, at % 4 >= 2, &link, &RECORDS));
    for capture in pcaps.chain([pcapng(), gzip(&pcapng()), gzip(&ethernet_pcap(&RECORDS))]) {
        assert_eq!(replay(&sandbox, &capture).json()["unmatched_packets"], 1);
        assert_eq!(sandbox.read("out.csv"), SENT);
        sandbox.run("sim p.toml --trace - --packets piped.csv < t").ok();
        assert_eq!(sandbox.read("piped.csv"), SENT);
    }
}

#[test]
fn an_undeclared_default_class_has_a_hundredth_of_its_siblings_weight() {
    let guaranteed = replay(&Sandbox::new(POLICY), &pcapng()).column("guaranteed_bps");
    assert!((guaranteed[0] / guaranteed[1] - 100.0).abs() < 1e-9);
    let declared =
        replay(&Sandbox::new(&format!("{POLICY}[[class]]\nname = 'default'\nweight = 300")), &pcapng());
    assert_eq!(
        (declared.column("guaranteed_bps"), declared.column("sent_packets")),
        (vec![2e9, 6e9], vec![2.0, 1.0])
    );
}

#[test]
fn a_capture_that_is_cut_off_is_used_up_to_the_cut() {
    let sandbox = Sandbox::new(POLICY);
    for whole in [ethernet_pcap(&RECORDS), pcapng()] {
        for missing in [1, 20, 45] {
            let run = replay(&sandbox, &whole[..whole.len() - missing]);
            assert_eq!(run.column("sent_bytes"), [1000.0, 200.0]);
            assert!(run.err.contains("t: packet 3: the capture is cut off"), "{}", run.err);
        }
    }
    let packed = gzip(&ethernet_pcap(&(0..9000).map(|at| (ORIGIN + at, 100, 53)).collect::<Vec<_>>()));
    let run = replay(&sandbox, &packed[..packed.len() / 2]);
    assert!((3000.0..6000.0).contains(&run.column("sent_packets")[0]), "{:?}", run.column("sent_packets")[0]);
    assert!(run.err.contains("cut off"), "{}", run.err);
}

#[test]
fn a_damaged_capture_is_refused_at_the_packet() {
    let sandbox = Sandbox::new(POLICY);
    replay(&sandbox, &ethernet_pcap(&RECORDS)[..10]).refused(&["header is cut off"]);
    replay(&sandbox, &ethernet_pcap(&[RECORDS[0], (ORIGIN, u32::MAX, 53)]))
        .refused(&["t: packet 2", "damaged"]);
    let endless =
        [ethernet_pcap(&RECORDS), words(false, &[0, 0, 1 << 30, 1 << 30]), vec![0; 9 << 20]].concat();
    replay(&sandbox, &endless).refused(&["t: packet 4", "impossibly long"]);
}

#[test]
fn no_damaged_byte_makes_it_panic() {
    let sandbox = Sandbox::new(POLICY);
    for whole in [ethernet_pcap(&RECORDS), pcapng()] {
        for at in 0..whole.len() {
            let mut damaged = whole.clone();
            damaged[at] ^= 0xff;
            let run = replay(&sandbox, &damaged);
            assert!(matches!(run.status, Some(0 | 2)), "byte {at}: {run:?}");
        }
    }
}

#[test]
fn an_unknown_link_type_goes_to_the_default_class_with_a_warning() {
    let run = replay(&Sandbox::new(POLICY), &pcap(false, false, &(127, vec![]), &RECORDS));
    assert_eq!(run.column("sent_packets"), [0.0, 3.0]);
    assert!(run.err.contains("link type 127"), "{}", run.err);
}

#[test]
fn keys_that_a_capture_cannot_supply_each_get_a_warning_and_match_nothing() {
    let policy = "link = { rate = '8Gbit', nat = true }
        class = [
            { name = 'marked', match = [{ mark = 0 }] },
            { name = 'guests', match = [{ in_dev = 'guest0' }, { mark = 1 }] },
            { name = 'backup', match = [{ cgroup = 'system.slice' }] },
            { name = 'dns', match = [{ dst_port = 53 }] },
        ]";
    let sandbox = Sandbox::new(policy);
    let simulated = replay(&sandbox, &ethernet_pcap(&RECORDS));
    assert_eq!(simulated.column("sent_packets"), [0.0, 0.0, 0.0, 2.0, 1.0]);
    let compared = sandbox.run("compare p.toml --trace t --discipline wf2q-m+,wfq").ok();
    for run in [simulated, compared] {
        for place in ["p.toml:1: `nat`", "p.toml:3: `mark`", "p.toml:4: `in_dev`", "p.toml:5: `cgroup`"] {
            assert!(run.err.contains(place), "{place}: {}", run.err);
        }
        assert_eq!(run.err.matches("a capture does not record").count(), 4, "{}", run.err);
    }

    // A CSV trace names its classes, so no rule is used.
    let named = sandbox.write("t.csv", "0,marked,100").run("sim p.toml --trace t.csv").ok();
    assert_eq!(named.err, "");
}

#[test]
fn length_is_the_ip_headers_or_else_from_the_recorded_length() {
    let policy = "link.rate = '8Gbit'
        class = [{ name = 'small', match = [{ length = '0-100' }] }, { name = 'large', match = [{ length = 986 }] }]";
    let sandbox = Sandbox::new(policy);
    let mut capture = ethernet_pcap(&[(ORIGIN, 1000, 53)]);
    let run = replay(&sandbox, &capture);
    assert_eq!(run.column("sent_packets"), [1.0, 0.0, 0.0]);
    assert_eq!(run.err, "");

    // After the headers of the file, the record and Ethernet, as segmentation offload leaves it.
    let total_length = 24 + 16 + 14 + 2;
    capture[total_length..total_length + 2].fill(0);
    assert_eq!(replay(&sandbox, &capture).column("sent_packets"), [0.0, 1.0, 0.0]);
}

#[test]
fn a_preset_charges_an_ip_packet_the_same_with_or_without_an_ethernet_header() {
    let charged = |overhead: &str, capture: &[u8]| {
        let policy =
            format!("link = {{ rate = '8Gbit', overhead = {overhead} }}\nclass = [{{ name = 'default' }}]");
        replay(&Sandbox::new(&policy), capture).column("sent_bytes")
    };
    let ethernet = ethernet_pcap(&[(ORIGIN, 114, 53)]);
    let raw_ip = pcap(false, false, &(101, vec![]), &[(ORIGIN, 100, 53)]);
    assert_eq!(charged("'ethernet'", &ethernet), [138.0]);
    assert_eq!(charged("'ethernet'", &raw_ip), [138.0]);
    assert_eq!(charged("24", &raw_ip), [124.0]);
}

/// `FAIRLINK_CAPTURES` names a folder of captures with a `SOURCES.md`, whose table has a row
/// `| file | from | format | link type | packets | wire bytes | span in ns |` for each.
#[test]
#[ignore = "needs captures from elsewhere"]
fn public_captures_give_their_stated_totals() {
    let folder = std::path::PathBuf::from(std::env::var_os("FAIRLINK_CAPTURES").unwrap());
    let sources = std::fs::read_to_string(folder.join("SOURCES.md")).unwrap();
    let rows: Vec<Vec<&str>> = sources.lines().map(|row| row.split('|').map(str::trim).collect()).collect();
    let rows: Vec<_> = rows.iter().filter(|row| row.len() > 8 && row[1].contains(".pcap")).collect();
    assert_eq!(rows.len(), folder.read_dir().unwrap().count() - 1);
    let sandbox = Sandbox::new(POLICY);
    for row in rows {
        let run = replay(&sandbox, &std::fs::read(folder.join(row[1])).unwrap());
        let [packets, bytes] =
            ["sent_packets", "sent_bytes"].map(|key| run.column(key).iter().sum::<f64>() as u64);
        let arrival = |row: &str| row.split(',').nth(2).unwrap().replace('.', "").parse::<u64>().unwrap();
        let span = sandbox.read("out.csv").lines().skip(1).map(arrival).max().unwrap();
        assert_eq!([packets, bytes, span].map(|total| total.to_string()), row[5..8], "{}", row[1]);
    }
}

/// Two hosts each get ten packets of a download at once, and then one of a call. The cap is a packet a second.
#[test]
fn a_captures_packets_are_told_apart_by_host_and_by_flow() {
    let policy = "link.rate = '8Mbit'\nclass = [{ name = 'default', per = 'dst', max = '1514B/s', queue = 'fq-codel', codel.target = '1h' }]";
    let records: Vec<Record> =
        [(ORIGIN, 1514, 80); 10].into_iter().chain([(ORIGIN + 100_000, 200, 53)]).collect();
    let (first, mut second) = (ethernet_pcap(&records), ethernet_pcap(&records)[24..].to_vec());
    second.chunks_mut(16 + 38).for_each(|record| record[16 + 33] = 3);
    let sandbox = Sandbox::new(policy);
    sandbox.write("t.pcap", [first, second].concat()).run("sim p.toml --trace t.pcap --packets out.csv").ok();
    let rows = sandbox.read("out.csv");
    let starts = |size: &str| -> Vec<f64> {
        rows.lines()
            .filter(|row| row.contains(size))
            .map(|row| row.split(',').nth(3).unwrap().parse().unwrap())
            .collect()
    };
    assert!(starts(",200,").iter().all(|&start| start < 1.1), "{rows}");
    assert!(starts(",1514,")[19] < 8.2, "{rows}");
}

#[test]
fn fit_takes_a_capture_whole_or_by_flow() {
    let records = [(ORIGIN, 1000, 80), (ORIGIN, 200, 53), (ORIGIN + 500_000, 1000, 80)];
    let sandbox = Sandbox::new("");
    sandbox.write("t.pcap", ethernet_pcap(&records));
    for (by, expected) in [("class", &[1700][..]), ("flow", &[1500, 200])] {
        let report = sandbox.run(&format!("fit t.pcap --rate 1000B/s --by {by} --json")).json();
        let bursts: Vec<_> =
            report["flows"].as_array().unwrap().iter().map(|flow| &flow["burst_bytes"]).collect();
        assert_eq!(bursts, expected, "{report}");
    }
}
