//! From `prio` to a class for each band.

use fairlink_text::Problem;

use super::part::{Part, Route, plain_class};
use crate::draft::Class;
use crate::matching::{Key, Match, Span};
use crate::notes::{LineProblem, Notes};
use crate::tc::attached::AttachedQdisc;
use crate::tc::prio::Prio;
use crate::tc::values::Id;

/// The bits of an IPv4 packet's DSCP from which the kernel takes its priority (`ip_tos2prio`).
const DSCP_MASK: u128 = 0b110;

/// Each value of those bits but 0, and its priority: bulk, interactive, and both.
const PRIORITY_OF_DSCP: [(u128, usize); 3] = [(0b010, 2), (0b100, 6), (0b110, 4)];

/// The last priority that a policy has.
const LAST_PRIORITY: u16 = 7;

pub fn convert(prio: &Prio, attached: &AttachedQdisc, notes: &mut Notes) -> Result<Part, LineProblem> {
    let line = attached.qdisc.line;
    let default = prio.priomap[0];
    let mut part = Part { default: Some(default.into()), ..Part::default() };
    for band in 0..prio.bands {
        let id = Id { major: attached.qdisc.handle, minor: band + 1 };
        part.leaves.push((id, band.into()));
        part.classes.push(Class { priority: band.min(LAST_PRIORITY) as u8, ..plain_class(id.to_string()) });
    }
    if prio.bands > LAST_PRIORITY + 1 {
        let message = "the bands from the eighth on share equally, since a policy has eight priorities";
        notes.add(
            line,
            Problem::new(message, "to order them, give them a parent and priorities of their own"),
        );
    }

    part.add_filters(attached, notes)?;
    for (bits, priority) in PRIORITY_OF_DSCP {
        let band = prio.priomap[priority];
        if band != default {
            let mut entry = Match::default();
            entry.require_version(false);
            entry.require(Key::Dscp, Span::masked(bits, DSCP_MASK, 6).unwrap_or_default());
            part.routes.push(Route { entry, class: Some(band.into()) });
        }
    }
    if prio.priomap.iter().any(|&band| band != default) {
        let message = "the `priomap` becomes matches on IPv4's DSCP, so a priority that a program or the \
                       firewall sets is not seen";
        notes.add(line, Problem::new(message, "match such packets by `mark` or `cgroup`"));
    }
    Ok(part)
}
