//! The [peer](../peer.rs) of the `isp` row: `wf2q-m+`, with a call for each packet. `scripts/bench` builds it against the
//! first release's library.

#[expect(dead_code, reason = "it runs one of the loads")]
#[path = "../load.rs"]
mod load;
#[expect(dead_code, reason = "it prints no table")]
#[path = "../timing.rs"]
mod timing;

use anyhow::Result;
use fairlink::Discipline;

use crate::load::{Load, Ours, PACKETS_PER_PASS, singly};

fn main() -> Result<()> {
    let load = Load::isp();
    let mut ours = Ours::new(&load, Discipline::Wf2qMPlus)?;
    // The first lines describe the load, which it knows already.
    for request in std::io::stdin().lines().skip(1 + load.classes.len()) {
        request?;
        let pass = ours.pass(singly)?;
        let nanoseconds = pass.nanoseconds_per_packet * PACKETS_PER_PASS as f64;
        let bytes: Vec<String> = pass.bytes.iter().map(u64::to_string).collect();
        println!("pass {nanoseconds:.0} {PACKETS_PER_PASS} {}", bytes.join(" "));
    }
    Ok(())
}
