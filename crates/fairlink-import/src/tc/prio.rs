//! The `prio` qdisc: bands in strict order, chosen by filters or else by a packet's priority.

use fairlink_text::Problem;

use super::args::{Args, keyword, unknown};
use super::device::AttachedQdisc;
use super::part::{Part, Route, plain_class};
use super::values::{DECIMAL, Id};
use crate::draft::Class;
use crate::matching::{Key, Match, Span};
use crate::notes::{LineProblem, Notes};

pub struct Prio {
    pub bands: u16,
    /// The band, from 0, for each of the kernel's priorities.
    priomap: [u16; 16],
}

/// The bits of an IPv4 packet's DSCP from which the kernel takes its priority (`ip_tos2prio`).
const DSCP_MASK: u128 = 0b110;

/// Each value of those bits but 0, and its priority: bulk, interactive, and both.
const PRIORITY_OF_DSCP: [(u128, usize); 3] = [(0b010, 2), (0b100, 6), (0b110, 4)];

/// The last priority that a policy has.
const LAST_PRIORITY: u16 = 7;

impl Prio {
    pub fn parse(mut args: Args<'_>) -> Result<Self, Problem> {
        const KEYWORDS: &[&str] = &["=bands", "=priomap", "=multiqueue"];
        let mut bands = 3;
        let mut priomap = [1, 2, 2, 2, 1, 2, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1];
        while let Some(word) = args.next() {
            match keyword(word, KEYWORDS).ok_or_else(|| unknown("option of `prio`,", word, KEYWORDS))? {
                key @ "bands" => bands = args.read(key, DECIMAL)?,
                "priomap" => {
                    for band in &mut priomap {
                        let Some(given) = args.peek().and_then(|word| word.parse().ok()) else { break };
                        *band = given;
                        args.next();
                    }
                }
                _ => {}
            }
        }
        if !(2..=16).contains(&bands) || priomap.iter().any(|&band| u32::from(band) >= bands) {
            let help = "give from 2 to 16 bands, and a `priomap` of 16 numbers that are less than that";
            return Err(Problem::new("the kernel refuses these `bands` with this `priomap`", help));
        }
        Ok(Self { bands: bands as u16, priomap })
    }

    pub fn convert(&self, attached: &AttachedQdisc, notes: &mut Notes) -> Result<Part, LineProblem> {
        let line = attached.qdisc.line;
        let default = self.priomap[0];
        let mut part = Part { default: Some(default.into()), ..Part::default() };
        for band in 0..self.bands {
            let id = Id { major: attached.qdisc.handle, minor: band + 1 };
            part.leaves.push((id, band.into()));
            part.classes
                .push(Class { priority: band.min(LAST_PRIORITY) as u8, ..plain_class(id.to_string()) });
        }
        if self.bands > LAST_PRIORITY + 1 {
            let message = "the bands from the eighth on share equally, since a policy has eight priorities";
            notes.add(
                line,
                Problem::new(message, "to order them, give them a parent and priorities of their own"),
            );
        }

        part.add_filters(attached, notes)?;
        for (bits, priority) in PRIORITY_OF_DSCP {
            let band = self.priomap[priority];
            if band != default {
                let mut entry = Match::default();
                entry.require_version(false);
                entry.require(Key::Dscp, Span::masked(bits, DSCP_MASK, 6).unwrap_or_default());
                part.routes.push(Route { entry, class: Some(band.into()) });
            }
        }
        if self.priomap.iter().any(|&band| band != default) {
            let message = "the `priomap` becomes matches on IPv4's DSCP, so a priority that a program or the \
                           firewall sets is not seen";
            notes.add(line, Problem::new(message, "match such packets by `mark` or `cgroup`"));
        }
        Ok(part)
    }
}
