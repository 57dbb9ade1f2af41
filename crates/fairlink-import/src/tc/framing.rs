//! The per-packet overhead that a class, a policer or a qdisc's size table (`stab`) charges.

use fairlink_text::Problem;

use super::args::{Args, Syntax, keyword};
use super::values::{DECIMAL, SIGNED, SIZE};
use crate::draft::Settings;
use crate::literal::string;
use crate::notes::Notes;

/// A full Ethernet frame, which is the policy's largest packet.
pub const FRAME: u64 = 1514;

/// What a packet is charged beyond its size.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Framing {
    pub overhead: i32,
    /// The least that a packet is charged, in bytes.
    pub mpu: u64,
    pub atm: bool,
}

const IS_ATM: Syntax<bool> = Syntax {
    parse: |text| keyword(text, &["ethernet", "atm", "adsl"]).map(|it| it != "ethernet"),
    help: "write ethernet or atm",
};

impl Framing {
    /// Reads the value of `key`. `mtu` and `tsize` only size tc's tables.
    pub fn read(&mut self, key: &str, args: &mut Args<'_>) -> Result<(), Problem> {
        match key {
            "overhead" => self.overhead = args.read(key, SIGNED)?,
            "mpu" => self.mpu = args.read(key, SIZE)?,
            "linklayer" => self.atm = args.read(key, IS_ATM)?,
            _ => _ = args.read(key, DECIMAL)?,
        }
        Ok(())
    }

    /// Parses what follows `stab`.
    pub fn parse_stab(args: &mut Args<'_>) -> Result<Self, Problem> {
        let mut framing = Self::default();
        while let Some(key) = args.keyword(&["mtu", "mpu", "overhead", "tsize", "linklayer"]) {
            framing.read(key, args)?;
        }
        Ok(framing)
    }

    /// The framing as keys of `[link]`. One that a policy cannot have is noted at its `line`.
    pub fn settings(self, line: u64, notes: &mut Notes) -> Settings {
        let mut settings = Settings::new();
        if !(-64..=65_535).contains(&self.overhead) || self.mpu > FRAME {
            let help = "give an overhead from -64 to 65535, and an mpu of at most 1514";
            notes.add(line, Problem::new("the framing is out of range, and is left out", help));
            return settings;
        }
        if self.overhead != 0 {
            settings.push(("overhead", self.overhead.to_string()));
        }
        if self.mpu > 0 {
            settings.push(("min_packet", self.mpu.to_string()));
        }
        if self.atm {
            settings.push(("framing", string("atm")));
        }
        settings
    }
}
