//! CSV, pcap and pcapng, plain or gzipped: by a policy, and by flow.

#![no_main]

use std::io::Cursor;
use std::sync::LazyLock;

use fairlink_policy::Policy;
use fairlink_sim::{Grouping, Trace, TraceFile, Traffic};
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

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let result = TraceFile::from_reader("t", Cursor::new(bytes.to_vec()), None).and_then(|file| {
        read(if bytes.len().is_multiple_of(2) {
            file.replay(&*POLICY)?
        } else {
            file.replay_grouped(Grouping::Flow)?.0
        })
    });
    result.err().iter().for_each(fairlink_fuzz::check);
});
