//! From TBF to a class with a cap and a burst.

use fairlink_text::Problem;

use super::part::{Part, Place, plain_class};
use crate::literal::string;
use crate::notes::Notes;
use crate::tc::framing::FRAME;
use crate::tc::qdisc::Qdisc;
use crate::tc::tbf::Tbf;
use crate::tc::values::Id;

/// `child` is the class id under which a qdisc has been put in place of its own queue.
pub fn convert(tbf: &Tbf, qdisc: &Qdisc, child: Option<Id>, place: Place, notes: &mut Notes) -> Part {
    let mut note = |message: &str, help: &str| notes.add(qdisc.line, Problem::new(message, help));
    let id = Id { major: qdisc.handle, minor: 1 };
    let mut class = plain_class(id.to_string());
    class.max = tbf.rate;

    let has_peak = tbf.peak > tbf.rate;
    // A cap has the slack of two packets without any burst.
    if tbf.burst > 2 * FRAME {
        if place.sets_link && !has_peak {
            let help = "to keep it, give the line's rate with --rate";
            note("`burst` is left out, since nothing is sent faster than the link's `rate`", help);
        } else {
            class.burst = Some(tbf.burst);
        }
    }
    if has_peak && !place.sets_link {
        note("`peakrate` is left out", "to limit the bursts, give the class a parent with that `max`");
    } else if tbf.has_peak_bucket && tbf.peak == 0 {
        note(
            "there is an `mtu`, and no `peakrate` for it",
            "tc's JSON leaves that out, so list it without -j",
        );
    }

    let sent_in_latency = u128::from(tbf.rate / 8) * u128::from(tbf.latency) / 1_000_000;
    let limit = match tbf.limit {
        0 => (sent_in_latency + u128::from(tbf.burst)).min(u32::MAX.into()) as u64,
        given => given,
    };
    class.queue.push(("buffer", string(&format!("{}B", limit.max(FRAME)))));
    Part {
        rate: Some(if has_peak && place.sets_link { tbf.peak } else { tbf.rate }),
        link: tbf.framing.settings(qdisc.line, notes),
        classes: vec![class],
        leaves: vec![(child.unwrap_or(id), 0)],
        default: Some(0),
        ..Part::default()
    }
}
