//! Files as word processors, web pages and spreadsheets leave them: the message must name the cause.

use crate::sandbox::{Sandbox, utf16};

const POLICY: &str = "[link]\nrate = \"1Mbit\"\n[[class]]\nname = \"café bar\"\nweight = 2.5\n";

#[test]
fn a_policy_that_only_looks_right_is_refused_with_the_cause() {
    for (bytes, line, cause) in [
        (POLICY.replace("\"1Mbit\"", "“1Mbit”").into_bytes(), 2, "curly quotes"),
        (POLICY.replace("rate ", "rate\u{a0}").into_bytes(), 2, "no-break"),
        (POLICY.replace("name", "\u{200b}name").into_bytes(), 4, r"`\u{200b}name"),
        (POLICY.replace("2.5", "2,5").into_bytes(), 5, "decimals with a point"),
        (POLICY.replace('\n', "\r").into_bytes(), 1, "lone carriage return"),
        (format!("```toml\n{POLICY}```\n").into_bytes(), 1, "Markdown fence"),
        (utf16(&POLICY.replace('é', "e"))[2..].to_vec(), 1, "UTF-16 with no byte-order mark"),
        (POLICY.chars().map(|it| it as u8).collect(), 4, "save the policy as UTF-8"),
        (POLICY.replace("rate", "Rate").into_bytes(), 2, "did you mean `rate`"),
    ] {
        Sandbox::new("")
            .write("p.toml", bytes)
            .run("check p.toml")
            .refused(&[&format!("p.toml:{line}:"), cause]);
    }
}

#[test]
fn a_trace_that_only_looks_right_is_refused_with_the_cause() {
    let sandbox = Sandbox::new(POLICY);
    for (bytes, cause) in [
        ("0,cafe\u{301} bar,1".into(), "an accent as a character of its own"),
        ("0,café\u{a0}bar,1".into(), r"`café\u{a0}bar`"),
        (utf16("time,class,size\n0,a,1\n")[2..].to_vec(), "UTF-16 with no byte-order mark"),
        (
            "999,5;café bar;1\n1.200;café bar;1".into(),
            "t.csv:2: `1.200` has a `.`, and an earlier time a `,`",
        ),
    ] {
        sandbox.write("t.csv", bytes).run("sim p.toml --trace t.csv").refused(&[cause]);
    }
}

#[test]
fn fit_does_not_merge_flows_whose_names_are_not_utf_8() {
    let sandbox = Sandbox::new("");
    sandbox.write("t.csv", b"time,class,size,flow\n0,a,1,Ren\xe9\n1,a,1,Ren\xe8\n");
    sandbox.run("fit t.csv --by flow").refused(&["t.csv:2: the flow is not UTF-8"]);
}
