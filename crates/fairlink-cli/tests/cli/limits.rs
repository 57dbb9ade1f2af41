//! Input past a limit is refused, in little memory and time.

use std::process::Command;

use crate::sandbox::{BINARY, Run, Sandbox, gzip};

const POLICY: &str = "link = { rate = '1Tbit' }\n[[class]]\nname = 'a'\n";
const NETWORK: &str = "[[hop]]\nname = 'h'\nrate = '1Tbit'\n[[flow]]\nname = 'a'\npath = 'h'\n";

/// Runs a line of shell, in which `$0` is the binary. A process may take 600 MB, and a minute of CPU.
fn capped(sandbox: &Sandbox, line: &str) -> Run {
    let line = format!("ulimit -v 600000 && ulimit -t 60 && {line}");
    Run::of(Command::new("sh").args(["-c", &line, BINARY]).current_dir(sandbox.path("")))
}

#[test]
fn input_that_never_ends_is_refused() {
    let sandbox = Sandbox::new(POLICY);
    for (line, cause) in [
        ("$0 check /dev/zero", "limit of 128 MiB"),
        ("$0 bound /dev/zero", "limit of 128 MiB"),
        ("$0 import tc /dev/zero", "limit of 128 MiB"),
        ("$0 import libreqos - < /dev/zero", "limit of 128 MiB"),
        ("$0 sim p.toml --trace /dev/zero", "neither a capture nor a CSV"),
        ("seq -f 0,%.0f,1 1 inf | $0 fit -", "limit of 1000000 flows"),
        ("echo 'f() { f; }; f' | $0 import tc -", "deeper than the limit"),
        ("echo 'a=x; for i in {1..99}; do a=$a$a; done' | $0 import tc -", "beyond the limit"),
        ("$0 fit - < /dev/zero", "neither a capture nor a CSV"),
        (
            "(echo 0,a,1; cat /dev/zero) | $0 sim p.toml --trace -",
            "input:2: the row is longer than the limit",
        ),
        ("(echo 1,a,1; yes 2,a,1 | head -n 100001; yes 0,a,1) | $0 fit -", "more than 100000 packets before"),
    ] {
        capped(&sandbox, line).refused(&[cause]);
    }
}

#[test]
fn a_gzip_bomb_is_refused_before_it_is_unpacked() {
    let block = |kind: u32, body: &[u8]| {
        let length = (body.len() as u32 + 12).to_le_bytes();
        [&kind.to_le_bytes(), &length, body, &length].concat()
    };
    let section = block(0x0a0d_0d0a, &[&[0x4d, 0x3c, 0x2b, 0x1a, 1, 0, 0, 0][..], &[0xff; 8]].concat());
    let pcap = [0xa1b2_c3d4, 0x4_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    let sandbox = Sandbox::new(POLICY);
    for (start, filling, cause) in [
        (&b"0,a,1\n0,\""[..], vec![b'a'], "longer than the limit"),
        (&pcap, vec![0], "given as 0 bytes"),
        (&pcap, vec![0xff], "impossibly long"),
        (&section, block(1, &[1, 0, 0, 0, 0, 0, 0, 0]), "limit of 65536 interfaces"),
    ] {
        // A gigabyte, in a thousand members.
        let rest = gzip(&filling.repeat(1_000_000 / filling.len())).repeat(1000);
        sandbox.write("t.gz", [gzip(start), rest].concat());
        capped(&sandbox, "$0 sim p.toml --trace t.gz").refused(&[cause]);
    }
}

#[test]
fn a_large_trace_in_place_of_the_policy_is_refused_at_its_first_line() {
    let sandbox = Sandbox::new(&format!("# Monday\n\n{}", "0.5,a,1500\n".repeat(3_000_000)));
    capped(&sandbox, "$0 sim p.toml").refused(&["p.toml:3: `0.5,a,1500` is not valid TOML"]);
}

#[test]
fn huge_counts_and_deep_nesting_are_refused() {
    let source = |keys: &str| format!("{POLICY}[[source]]\nclass = 'a'\n{keys}\n");
    let hosts = |name| format!("[[class]]\nname = '{name}'\nper = 'dst'\nmax_hosts = 1000000\n");
    let child = |at| format!("[[class]]\nname = '{at}'\nparent = '{}'\n", at + 1);
    let states = "{ rate = '1Mbit', dwell = '1s' },".repeat(1000);
    for (text, cause) in [
        ("[[class]]\n".repeat(3_000_000), "p.toml:1000001: there are more than the limit of 1000000 classes"),
        ("[[flow]]\nname = 1\n".repeat(1_000_001), "limit of 1000000 flows"),
        ("[[hop]]\nname = 1\n".repeat(1_000_001), "limit of 1000000 hops"),
        (format!("a = {}", "[".repeat(100_000)), "not valid TOML"),
        (format!("a = {}", "{a=".repeat(100_000)), "not valid TOML"),
        (format!("{}a = 1", "a.".repeat(100_000)), "not valid TOML"),
        (POLICY.replace("'a'", "'40'") + &(0..40).map(child).collect::<String>(), "limit of 32 levels"),
        (POLICY.to_owned() + &["x", "y", "z"].map(hosts).concat(), "limit of 2000000 hosts"),
        (POLICY.replace("'a'", &format!("'{}'", "a".repeat(257))), "1 to 256"),
        (POLICY.replace("1Tbit", "81Tbit"), "to 80Tbit"),
        (format!("{POLICY}[[class]]\nname = 'b'\nweight = 2e9"), "over a billion times"),
        (source("rate = '1Mbit'\nsize = '17MiB'"), "to 16777216"),
        (source("rate = '1Mbit'\ncount = 2000001"), "to 2000000"),
        (source(&format!("kind = 'mmpp'\ncount = 2000000\nstates = [{states}]")), "limit of 8000000 states"),
    ] {
        capped(&Sandbox::new(&text), "$0 sim p.toml").refused(&[cause]);
    }
}

#[test]
fn a_trace_is_held_to_the_limits_on_sizes_names_and_intervals() {
    let sandbox = Sandbox::new(POLICY);
    capped(&sandbox, "echo 0,a,1073741825 | $0 fit -").refused(&["to 1073741824"]);
    capped(&sandbox, &format!("echo 0,{},1 | $0 fit -", "a".repeat(257)))
        .refused(&["limit of 256 characters"]);
    sandbox.write("t.csv", "0,a,1\n100000,a,1\n");
    capped(&sandbox, "$0 sim p.toml --trace t.csv --series s.csv --interval 1ns").refused(&["10000000 rows"]);
}

#[test]
fn sources_that_would_run_for_ever_are_refused_before_they_start() {
    let silent = "{ rate = 0, dwell = '1us' }";
    for (keys, cause) in [
        ("rate = '80Tbit'", "limit of 1e12 packets"),
        ("kind = 'greedy'", "limit of 1e12 packets"),
        ("kind = 'tcp'", "limit of 1e12 packets"),
        ("kind = 'on-off'\nrate = '0.001bit'\non = '1us'\noff = '1us'", "changes of state"),
        (&format!("kind = 'mmpp'\nstates = [{silent}, {silent}]"), "changes of state"),
        ("kind = 'greedy'\nbucket = { rate = '1Gbit', burst = '1000000TB' }", "limit of 1e12 packets"),
        ("kind = 'greedy'\nbucket = { rate = '0.001bit', burst = '16MB' }", "292 years"),
    ] {
        let source = |owner| format!("[[source]]\n{owner} = 'a'\nstop = '1000h'\n{keys}");
        let sandbox = Sandbox::new(&(POLICY.to_owned() + &source("class")));
        sandbox.write("n.toml", format!("{NETWORK}rate = '1Mbit'\n{}", source("flow")));
        for line in ["$0 sim p.toml", "$0 compare p.toml", "$0 sim n.toml"] {
            capped(&sandbox, line).refused(&[cause, "`a`"]);
        }
    }
}

#[test]
fn a_packet_that_would_arrive_after_the_clock_has_ended_breaks_no_bound() {
    let network = NETWORK.replace("[[flow]]", "delay = '5000000h'\n[[flow]]") + "rate = '1kbit'";
    capped(&Sandbox::new(&network), "$0 sim p.toml").refused(&["292 years", "`delay`"]);
}
