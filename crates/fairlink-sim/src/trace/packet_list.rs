//! The columns of a packet list, which is the CSV that Wireshark exports or `tshark -T fields` prints.
//!
//! It names no classes, but has some of the header fields that rules match on.

use std::collections::BTreeMap;
use std::net::IpAddr;

use csv::ByteRecord;
use fairlink_policy::{Headers, Policy, WITH_PORTS};
use fairlink_text::{Diagnostic, Problem, quoted, show};

const TCP: u8 = 6;
const UDP: u8 = 17;
const SCTP: u8 = 132;
const IPV6_HEADER: u32 = 40;

/// A header field, and the titles of the columns that may have it. Of several, the first with a value counts.
type Titles = &'static [&'static str];

const NUMBER: Titles = &["no.", "frame.number"];
const SOURCE: Titles = &["ip.src", "ipv6.src", "source", "_ws.col.source", "_ws.col.def_src"];
const DESTINATION: Titles = &["ip.dst", "ipv6.dst", "destination", "_ws.col.destination", "_ws.col.def_dst"];
const PROTOCOL_NUMBER: Titles = &["ip.proto", "ipv6.nxt"];
const PROTOCOL_NAME: Titles = &["protocol", "_ws.col.protocol"];
const INFO: Titles = &["info", "_ws.col.info"];
const SOURCE_PORT: Titles = &["source port", "src port"];
const DESTINATION_PORT: Titles = &["destination port", "dest port", "dst port"];
const DSCP: Titles = &["ip.dsfield.dscp", "ipv6.tclass.dscp"];
const ECN: Titles = &["ip.dsfield.ecn", "ipv6.tclass.ecn"];
const VLAN: Titles = &["ieee8021ad.id", "vlan.id"];

/// Each protocol, and the titles of its source and destination ports.
const PORTS: [(u8, [Titles; 2]); 3] = [
    (TCP, [&["tcp.srcport"], &["tcp.dstport"]]),
    (UDP, [&["udp.srcport"], &["udp.dstport"]]),
    (SCTP, [&["sctp.srcport"], &["sctp.dstport"]]),
];

/// The keys of rules that a list may not have, and the fields of tshark that give each.
const CURES: [(&str, &str); 8] = [
    ("src", "-e ip.src -e ipv6.src"),
    ("dst", "-e ip.dst -e ipv6.dst"),
    ("proto", "-e ip.proto -e ipv6.nxt"),
    ("src_port", "-e tcp.srcport -e udp.srcport"),
    ("dst_port", "-e tcp.dstport -e udp.dstport"),
    ("dscp", "-e ip.dsfield.dscp -e ipv6.tclass.dscp"),
    ("vlan", "-e vlan.id"),
    ("length", "-e ip.len -e ipv6.plen"),
];

/// Whether a header with these titles, in lower case, is that of a packet list.
pub(super) fn is_packet_list(titles: &[String]) -> bool {
    let is_known = |title: &str| [SOURCE, DESTINATION, PROTOCOL_NAME].iter().any(|it| it.contains(&title));
    titles.iter().any(|title| is_known(title) || title.starts_with("frame."))
}

/// Reads the header fields of each row, and counts those that rows lack.
pub(super) struct PacketList {
    /// The first column with each title.
    columns: BTreeMap<String, usize>,
    /// How many rows lacked each key of [`CURES`].
    lacking: [u64; CURES.len()],
}

/// A row, with its list's columns.
struct Row<'a> {
    columns: &'a BTreeMap<String, usize>,
    cells: &'a ByteRecord,
}

impl Row<'_> {
    fn has_column(&self, titles: &[&str]) -> bool {
        titles.iter().any(|&title| self.columns.contains_key(title))
    }

    fn text(&self, titles: Titles) -> Option<&str> {
        let cells = titles.iter().filter_map(|&title| self.cells.get(*self.columns.get(title)?));
        cells.filter_map(|cell| std::str::from_utf8(cell).ok()).map(str::trim).find(|text| !text.is_empty())
    }

    /// A field that a packet has several times, as in a tunnel, lists them from the outermost on.
    fn outermost<T: std::str::FromStr>(&self, titles: Titles) -> Option<T> {
        self.text(titles)?.split([',', ';', ' ']).next()?.parse().ok()
    }

    fn protocol(&self) -> Option<u8> {
        // IPv6's first extension header says nothing of the protocol behind it.
        let number = self.outermost(PROTOCOL_NUMBER).filter(|number| !matches!(number, 0 | 43 | 44 | 60));
        let by_ports = || PORTS.iter().find(|(_, ports)| ports.iter().any(|it| self.text(it).is_some()));
        number.or_else(|| protocol_shown_as(self.text(PROTOCOL_NAME)?)).or_else(|| Some(by_ports()?.0))
    }

    /// The source and the destination port.
    fn ports(&self, proto: Option<u8>) -> [Option<u16>; 2] {
        if proto.is_some_and(|proto| !WITH_PORTS.contains(&proto)) {
            return [None; 2];
        }
        let own_titles = PORTS.iter().find(|(number, _)| Some(*number) == proto).map(|(_, titles)| titles);
        let in_info = self.text(INFO).and_then(ports_in_info);
        [0, 1].map(|end| {
            let own = own_titles.and_then(|titles| self.outermost(titles[end]));
            own.or_else(|| self.outermost([SOURCE_PORT, DESTINATION_PORT][end])).or(in_info.map(|it| it[end]))
        })
    }

    /// For a row with no IP address, whether it may be that of an IP packet all the same.
    fn may_hide_ip(&self) -> bool {
        match self.text(SOURCE).or(self.text(DESTINATION)) {
            // Wireshark shows the link's addresses if there are no others. Anything else is a host's name.
            Some(text) => !text.contains(':') && text != "Broadcast",
            None => self.has_column(&["ip.src", "ip.dst"]) != self.has_column(&["ipv6.src", "ipv6.dst"]),
        }
    }
}

/// The IP protocol under a name of Wireshark's Protocol column, if there can be only one.
fn protocol_shown_as(name: &str) -> Option<u8> {
    Some(match name {
        "ICMP" => 1,
        "IGMP" | "IGMPv2" | "IGMPv3" => 2,
        "TCP" | "MPTCP" | "HTTP" | "HTTP2" | "HTTP/JSON" | "SSH" | "SSHv2" | "SMB2" | "BGP" => TCP,
        _ if name.starts_with("TLS") || name.starts_with("SSL") => TCP,
        "UDP" | "QUIC" | "NTP" | "DHCP" | "DHCPv6" | "MDNS" | "SSDP" | "WireGuard" => UDP,
        "GRE" => 47,
        "ICMPv6" => 58,
        "OSPF" => 89,
        "SCTP" => SCTP,
        _ => return None,
    })
}

/// The ports in `40000 → 80 [ACK]` or `40000 > http(80)`, which may follow remarks in brackets.
fn ports_in_info(mut info: &str) -> Option<[u16; 2]> {
    while info.starts_with('[') {
        info = info.split_once(']')?.1.trim_start();
    }
    let port = |word: &str| word.trim_end_matches(')').rsplit('(').next()?.parse().ok();
    let mut words = info.split_whitespace();
    let source = port(words.next()?)?;
    // Some versions write the arrow's bytes as escapes.
    words.next().filter(|arrow| matches!(*arrow, "→" | ">" | "->" | r"\342\206\222" | r"\xe2\x86\x92"))?;
    Some([source, port(words.next()?)?])
}

impl PacketList {
    pub fn new(titles: &[String]) -> Self {
        let columns = titles.iter().enumerate().rev().map(|(column, title)| (title.clone(), column));
        Self { columns: columns.collect(), lacking: [0; CURES.len()] }
    }

    /// Whether the last of so many columns is free text, in which Wireshark does not always escape quotes.
    pub fn ends_with_info(&self, width: usize) -> bool {
        INFO.iter().any(|&title| self.columns.get(title) == Some(&(width - 1)))
    }

    pub fn headers(&mut self, cells: &ByteRecord) -> Result<Headers, Problem> {
        let row = Row { columns: &self.columns, cells };
        if let Some(text) = row.text(NUMBER).filter(|text| text.contains(char::is_alphabetic)) {
            let message = format!("{} is not a packet's number", quoted(text));
            return Err(Problem::new(message, "remove a row that is no packet, such as a total"));
        }
        let src: Option<IpAddr> = row.outermost(SOURCE);
        let dst: Option<IpAddr> = row.outermost(DESTINATION);
        let vlan = row.outermost(VLAN).filter(|&id| id < 4096);
        let has_addresses = row.has_column(SOURCE) || row.has_column(DESTINATION);
        if has_addresses && src.is_none() && dst.is_none() {
            return Ok(Headers { vlan, unparsed: row.may_hide_ip(), ..Headers::default() });
        }
        let proto = row.protocol();
        let [src_port, dst_port] = row.ports(proto);
        let ipv6_length = || Some(u32::from(row.outermost::<u16>(&["ipv6.plen"])?) + IPV6_HEADER);
        let headers = Headers {
            vlan,
            src,
            dst,
            proto,
            src_port,
            dst_port,
            dscp: row.outermost(DSCP).filter(|&dscp| dscp < 64),
            markable: row.outermost(ECN).is_some_and(|ecn: u8| ecn != 0),
            length: row.outermost(&["ip.len"]).or_else(ipv6_length),
            ..Headers::default()
        };

        // A list with columns for TCP's and UDP's ports would have shown those of a packet that had any.
        let lists_ports = PORTS[..2].iter().all(|(_, ports)| ports.iter().any(|it| row.has_column(it)));
        let may_have_ports = proto.map_or(!lists_ports, |proto| WITH_PORTS.contains(&proto));
        for ((key, _), count) in CURES.iter().zip(&mut self.lacking) {
            *count += u64::from(match *key {
                "src" => src.is_none(),
                "dst" => dst.is_none(),
                "proto" => proto.is_none(),
                "src_port" => may_have_ports && src_port.is_none(),
                "dst_port" => may_have_ports && dst_port.is_none(),
                "dscp" => headers.dscp.is_none(),
                "vlan" => !row.has_column(VLAN),
                _ => headers.length.is_none(),
            });
        }
        Ok(headers)
    }

    /// A warning for each key that the policy uses and some rows lacked.
    pub fn warnings(&self, policy: &Policy) -> Vec<Diagnostic> {
        let lacking = CURES.iter().zip(self.lacking).filter(|&(_, count)| count > 0);
        let warnings = lacking.filter_map(|((key, fields), count)| {
            let line = policy.line_testing(key)?;
            let rows = show::count(count, "row");
            let message =
                format!("`{key}`: the trace does not give it in {rows}, which this key cannot match");
            let help = format!("give the capture itself, or add tshark's {fields}");
            Some(Problem::new(message, help).at(&policy.file, line))
        });
        warnings.collect()
    }
}
