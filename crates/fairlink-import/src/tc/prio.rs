//! The options of the `prio` qdisc, which has bands in strict order, chosen by filters or else by a packet's priority.

use fairlink_text::Problem;

use super::args::{Args, keyword, unknown};
use super::values::DECIMAL;

pub struct Prio {
    pub bands: u16,
    /// The band, from 0, for each of the kernel's priorities.
    pub priomap: [u16; 16],
}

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
}
