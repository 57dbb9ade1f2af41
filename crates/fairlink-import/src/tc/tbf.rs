//! The options of TBF, the token bucket filter.

use fairlink_text::Problem;

use super::args::{Args, keyword, unknown};
use super::framing::Framing;
use super::values::{RATE, SIZE, TIME};

/// Rates are in bits a second, sizes in bytes and the latency in microseconds. What was not given is 0.
#[derive(Default)]
pub struct Tbf {
    pub rate: u64,
    pub peak: u64,
    pub burst: u64,
    pub limit: u64,
    pub latency: u64,
    /// Whether it has the bucket of a peak rate, which is all that tc's JSON shows of that.
    pub has_peak_bucket: bool,
    pub framing: Framing,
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
}
