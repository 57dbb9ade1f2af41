//! The options of CAKE (iproute2's `tc/q_cake.c`).

use fairlink_text::Problem;

use super::args::Args;
use super::values::{DECIMAL, RATE, SIGNED, TIME};

/// Each setting is `None` if no command has named it, since `tc qdisc change` keeps those.
#[derive(Default)]
pub struct Cake {
    /// In bits a second. 0 is unlimited.
    pub bandwidth: Option<u64>,
    pub isolation: Option<&'static str>,
    pub tins: Option<&'static str>,
    pub nat: Option<bool>,
    pub ingress: Option<bool>,
    /// In microseconds.
    pub rtt: Option<u64>,
    pub overhead: Option<i32>,
    /// Whether the overhead is added to the whole frame, and not to the IP packet.
    pub raw: bool,
    pub mpu: Option<u32>,
    /// `atm`, `ptm` or `noatm`.
    pub cells: Option<&'static str>,
    /// The options that are not imported.
    pub others: Vec<String>,
}

/// The keywords for a link layer, each with its overhead, its least packet and its cells. A policy has the same names.
#[rustfmt::skip]
pub const LINK_LAYERS: [(&str, i32, u32, &str); 13] = [
    ("ethernet", 38, 84, "noatm"), ("docsis", 18, 64, "noatm"),
    ("pppoe-ptm", 30, 0, "ptm"), ("bridged-ptm", 22, 0, "ptm"),
    ("pppoa-vcmux", 10, 0, "atm"), ("pppoa-llc", 14, 0, "atm"),
    ("pppoe-vcmux", 32, 0, "atm"), ("pppoe-llcsnap", 40, 0, "atm"),
    ("bridged-vcmux", 24, 0, "atm"), ("bridged-llcsnap", 32, 0, "atm"),
    ("ipoa-vcmux", 8, 0, "atm"), ("ipoa-llcsnap", 16, 0, "atm"),
    ("conservative", 48, 0, "atm"),
];

/// The keywords for a round trip, in microseconds.
#[rustfmt::skip]
const ROUND_TRIPS: [(&str, u64); 8] = [
    ("datacentre", 100), ("lan", 1000), ("metro", 10_000), ("regional", 30_000), ("internet", 100_000),
    ("oceanic", 300_000), ("satellite", 1_000_000), ("interplanetary", 1_000_000_000),
];

const ISOLATIONS: [&str; 8] =
    ["flowblind", "srchost", "dsthost", "hosts", "flows", "dual-srchost", "dual-dsthost", "triple-isolate"];
const TINS: [&str; 6] = ["besteffort", "precedence", "diffserv8", "diffserv4", "diffserv", "diffserv3"];

/// The options that ask for nothing that a policy does not do.
const NO_EFFECT: [&str; 5] = ["nowash", "no-ack-filter", "split-gso", "via-ethernet", "no_autorate_ingress"];

impl Cake {
    pub fn parse(mut args: Args<'_>) -> Result<Self, Problem> {
        let mut cake = Self::default();
        while let Some(word) = args.next() {
            let one_of = |names: &[&'static str]| names.iter().copied().find(|name| *name == word);
            if let Some(&(name, overhead, mpu, cells)) = LINK_LAYERS.iter().find(|layer| layer.0 == word) {
                let before = if name == "conservative" { 0 } else { cake.overhead.unwrap_or(0) };
                cake.overhead = Some(before.saturating_add(overhead));
                cake.mpu = (mpu > 0).then_some(mpu).or(cake.mpu);
                cake.cells = (name != "ethernet").then_some(cells).or(cake.cells);
            } else if let Some(&(_, rtt)) = ROUND_TRIPS.iter().find(|(name, _)| *name == word) {
                cake.rtt = Some(rtt);
            } else if let Some(isolation) = one_of(&ISOLATIONS) {
                cake.isolation = Some(isolation);
            } else if let Some(tins) = one_of(&TINS) {
                cake.tins = Some(tins);
            } else if let Some(cells) = one_of(&["atm", "ptm", "noatm"]) {
                cake.cells = Some(cells);
            } else if !NO_EFFECT.contains(&word) {
                cake.read(word, &mut args)?;
            }
        }
        if !(-64..=256).contains(&cake.overhead.unwrap_or(0)) || cake.mpu.unwrap_or(0) > 256 {
            let help = "give an overhead from -64 to 256, and an mpu of at most 256";
            return Err(Problem::new("CAKE's framing is out of range", help));
        }
        Ok(cake)
    }

    fn read(&mut self, word: &str, args: &mut Args<'_>) -> Result<(), Problem> {
        match word {
            // A listing has `bandwidth unlimited`.
            "bandwidth" if args.peek() == Some("unlimited") => {}
            "bandwidth" => self.bandwidth = Some(args.read(word, RATE)?),
            "unlimited" => self.bandwidth = Some(0),
            "nat" | "nonat" => self.nat = Some(word == "nat"),
            "ingress" | "egress" => self.ingress = Some(word == "ingress"),
            "rtt" => self.rtt = Some(args.read(word, TIME)?),
            "overhead" => self.overhead = Some(args.read(word, SIGNED)?),
            "ether-vlan" => self.overhead = Some(self.overhead.unwrap_or(0).saturating_add(4)),
            "mpu" => self.mpu = Some(args.read(word, DECIMAL)?),
            "raw" => {
                self.raw = true;
                self.overhead = Some(0);
                self.cells = Some("noatm");
            }
            "fwmark" | "memlimit" => match args.text(word)? {
                "0" => {}
                value => self.others.push(format!("{word} {value}")),
            },
            _ => self.others.push(word.to_owned()),
        }
        Ok(())
    }

    pub fn change(&mut self, new: Self) {
        if new.overhead.is_some() {
            self.overhead = new.overhead;
            self.raw = new.raw;
        }
        self.bandwidth = new.bandwidth.or(self.bandwidth);
        self.isolation = new.isolation.or(self.isolation);
        self.tins = new.tins.or(self.tins);
        self.nat = new.nat.or(self.nat);
        self.ingress = new.ingress.or(self.ingress);
        self.rtt = new.rtt.or(self.rtt);
        self.mpu = new.mpu.or(self.mpu);
        self.cells = new.cells.or(self.cells);
        self.others.extend(new.others);
    }
}
