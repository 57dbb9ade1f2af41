//! The token bucket filter, which is a cap with a burst.

use fairlink_text::Problem;

use super::args::{Args, keyword, unknown};
use super::assemble::Place;
use super::framing::{FRAME, Framing};
use super::part::{Part, plain_class};
use super::qdisc::Qdisc;
use super::values::{Id, RATE, SIZE, TIME};
use crate::literal::string;
use crate::notes::Notes;

/// Rates are in bits a second, sizes in bytes and the latency in microseconds. What was not given is 0.
#[derive(Default)]
pub struct Tbf {
    pub rate: u64,
    peak: u64,
    burst: u64,
    limit: u64,
    latency: u64,
    /// Whether it has the bucket of a peak rate, which is all that tc's JSON shows of that.
    has_peak_bucket: bool,
    framing: Framing,
}

/// The options, in the order in which tc tries them.
#[rustfmt::skip]
const KEYWORDS: &[&str] = &[
    "limit", "latency", "burst", "=buffer", "=maxburst", "=mtu", "=minburst", "=mpu", "=rate", "peakrate",
    "overhead", "linklayer",
];

impl Tbf {
    pub fn parse(mut args: Args<'_>) -> Result<Self, Problem> {
        let mut tbf = Self::default();
        while let Some(word) = args.next() {
            match keyword(word, KEYWORDS).ok_or_else(|| unknown("option of TBF,", word, KEYWORDS))? {
                key @ "rate" => tbf.rate = args.read(key, RATE)?,
                key @ "peakrate" => tbf.peak = args.read(key, RATE)?,
                key @ "limit" => tbf.limit = args.read(key, SIZE)?,
                key @ "latency" => tbf.latency = args.read(key, TIME)?,
                key @ ("burst" | "buffer" | "maxburst") => tbf.burst = args.read(key, SIZE)?,
                key @ ("mtu" | "minburst") => tbf.has_peak_bucket = args.read(key, SIZE)? > 0,
                key => tbf.framing.read(key, &mut args)?,
            }
        }
        if tbf.rate == 0 {
            let help = "write it like `tbf rate 10mbit burst 32k latency 50ms`";
            return Err(Problem::new("TBF needs a `rate` of at least 8bit", help));
        }
        Ok(tbf)
    }

    /// `child` is the class id under which a qdisc has been put in place of its own queue.
    pub fn convert(&self, qdisc: &Qdisc, child: Option<Id>, place: Place, notes: &mut Notes) -> Part {
        let mut note = |message: &str, help: &str| notes.add(qdisc.line, Problem::new(message, help));
        let id = Id { major: qdisc.handle, minor: 1 };
        let mut class = plain_class(id.to_string());
        class.max = self.rate;

        let has_peak = self.peak > self.rate;
        // A cap has the slack of two packets without any burst.
        if self.burst > 2 * FRAME {
            if place.sets_link && !has_peak {
                let help = "to keep it, give the line's rate with --rate";
                note("`burst` is left out, since nothing is sent faster than the link's `rate`", help);
            } else {
                class.burst = Some(self.burst);
            }
        }
        if has_peak && !place.sets_link {
            note("`peakrate` is left out", "to limit the bursts, give the class a parent with that `max`");
        } else if self.has_peak_bucket && self.peak == 0 {
            note(
                "there is an `mtu`, and no `peakrate` for it",
                "tc's JSON leaves that out, so list it without -j",
            );
        }

        let sent_in_latency = u128::from(self.rate / 8) * u128::from(self.latency) / 1_000_000;
        let limit = match self.limit {
            0 => (sent_in_latency + u128::from(self.burst)).min(u32::MAX.into()) as u64,
            given => given,
        };
        class.queue.push(("buffer", string(&format!("{}B", limit.max(FRAME)))));
        Part {
            rate: Some(if has_peak && place.sets_link { self.peak } else { self.rate }),
            link: self.framing.settings(qdisc.line, notes),
            classes: vec![class],
            leaves: vec![(child.unwrap_or(id), 0)],
            default: Some(0),
            ..Part::default()
        }
    }
}
