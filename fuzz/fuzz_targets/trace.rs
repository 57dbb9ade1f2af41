//! CSV, pcap and pcapng, plain or compressed: by a policy, by flow, and with senders that react.

#![no_main]

use std::io::Cursor;
use std::sync::LazyLock;

use fairlink_policy::{CompiledPolicy, CongestionControl, Policy};
use fairlink_sim::{Grouping, Recording, Replay, Trace, TraceFile, Traffic};
use fairlink_text::Diagnostic;

static POLICY: LazyLock<Policy> = LazyLock::new(fairlink_fuzz::policy);

fn read(mut trace: Trace<'_>) -> Result<(), Diagnostic> {
    let mut last = 0;
    while let Some(next) = trace.next_arrival() {
        let packet = trace.take()?.unwrap();
        assert!(packet.arrival == next && next >= last && packet.size > 0);
        last = next;
    }
    trace.warnings().iter().for_each(fairlink_fuzz::check);
    Ok(())
}

fn react(file: TraceFile) -> Result<(), Diagnostic> {
    let recording = Recording::read(file, &POLICY, 1_000_000)?;
    recording.warnings().iter().for_each(fairlink_fuzz::check);
    let compiled = CompiledPolicy::new(&POLICY, POLICY.link.discipline);
    let mut replay = Replay::new(&recording, CongestionControl::Cubic, 1);
    fairlink_sim::run(&POLICY, &compiled, &compiled, &mut replay, &mut ()).map(drop)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let result = TraceFile::from_reader("t", Cursor::new(bytes.to_vec()), None).and_then(|file| {
        match bytes.len() % 4 {
            0 => read(file.replay(&*POLICY)?),
            1 => read(file.splitting_gso().replay(&*POLICY)?),
            2 if file.has_frames() => react(file),
            _ => read(file.replay_grouped(Grouping::Flow)?.0),
        }
    });
    result.err().iter().for_each(fairlink_fuzz::check);
});
