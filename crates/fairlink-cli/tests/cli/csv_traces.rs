//! CSV traces, tidy, untidy and wrong.

use crate::sandbox::{Sandbox, gzip, utf16};
use crate::simulating::SLOW;

const CLEAN: &str = "time,class,size\n1.5,a,100\n1.5,café,200\n2.000001,a,300\n";

fn sandbox() -> Sandbox {
    Sandbox::new(&SLOW.replace("'b'", "'café'"))
}

fn packets(sandbox: &Sandbox, trace: impl AsRef<[u8]>) -> String {
    sandbox.write("t", trace).run("sim p.toml --trace t --packets out.csv").ok();
    sandbox.read("out.csv")
}

#[test]
fn a_trace_as_people_save_it_gives_the_same_result() {
    let sandbox = sandbox();
    let expected = packets(&sandbox, CLEAN);
    assert!(expected.contains("\na,100,1.500000000,"), "{expected}");
    assert_eq!(expected.lines().count(), 4);
    let texts = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', ";").replace('.', ","),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.replace('\n', "\n,,\n\n"),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace("time,class,size\n", ""),
        format!("Morning, with \"class\" a\n\n{CLEAN}"),
        "SIZE,Note,\"Class\",Time\n100.0,\"x,\ny\",a,15e-1\n200,,café,1.5\n300,,a,2.0000010000000001\n"
            .to_owned(),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain([utf16(CLEAN), gzip(CLEAN.as_bytes())]) {
        assert_eq!(packets(&sandbox, &bytes), expected, "{}", String::from_utf8_lossy(&bytes));
    }
    sandbox.run("sim p.toml --trace - --packets piped.csv < t").ok();
    assert_eq!(sandbox.read("piped.csv"), expected);
}

#[test]
fn times_since_1970_keep_their_nanoseconds() {
    let rows = packets(&sandbox(), "1798000000.123456789,a,1\n");
    assert!(
        rows.ends_with("a,1,1798000000.123456789,1798000000.123456789,1798000000.124456789,sent\n"),
        "{rows}"
    );
}

#[test]
fn rows_out_of_order_are_sorted_with_a_warning_and_equal_times_keep_theirs() {
    let sandbox = sandbox();
    let run = sandbox
        .write("t", "2,a,3\n3,a,6\n1,a,1\n2,a,4\n1,a,2\n2,a,5\n")
        .run("sim p.toml --trace t --packets out.csv")
        .ok();
    assert!(run.err.contains("4 of its packets came out of time order, by up to 2 s"), "{}", run.err);
    assert_eq!(sandbox.read("out.csv").lines().skip(1).map(|row| &row[2..3]).collect::<String>(), "123456");
    sandbox
        .write("t", "5,a,1\n".repeat(100_001) + "4,a,1\n")
        .run("sim p.toml --trace t")
        .refused(&["t:100002", "sort the trace"]);
}

#[test]
fn a_bad_row_is_refused_with_its_line() {
    let sandbox = sandbox();
    let long = format!("1,\"a{}", "x".repeat(200_000));
    let rows = [
        ("1,cafe,5", "did you mean `café`?"),
        ("1,default,5", "unknown class"),
        ("-1,a,5", "`-1` is not a time"),
        ("1e12,a,5", "is not a time"),
        ("10:30,a,5", "is not a time"),
        ("1,a,0", "is not a size"),
        ("1,a,1.5", "is not a size"),
        ("1,a,1.000", "no separators"),
        ("1,a,\"1,500\"", "no separators"),
        ("1,a", "has no size"),
        ("1,5,a,100", "4 fields"),
        (&long, "quote that is not closed"),
    ];
    for (row, cause) in rows {
        for ending in ["\n", "\r\n"] {
            sandbox.write("t", format!("title\ntime,class,size\n\n0,a,1\n{row}").replace('\n', ending));
            sandbox.run("sim p.toml --trace t").refused(&["t:5: ", cause]);
        }
    }
    sandbox.write("t", "0,a,1\n\n\n0,b,1\n0,a,1\n").run("sim p.toml --trace t").refused(&["t:4: "]);
}

#[test]
fn a_file_that_is_no_trace_is_refused() {
    let sandbox = sandbox();
    let cut = gzip(CLEAN.as_bytes())[..30].to_vec();
    let files: [(&[u8], &str); 7] = [
        (b"Title\n0,a,1\ntime,class,size\n1,a,1\n", "t:2: this row is above the header"),
        (b"", "it is empty"),
        (b"time,class,bytes\n", "no `size` column"),
        (b"time,class,size,time\n", "two `time` columns"),
        (b"snoop\0\0\0", "neither a capture nor a CSV"),
        (b"time,class,size\n0,caf\xe9,1\n", "UTF-8"),
        (&cut, "cut off"),
    ];
    for (bytes, cause) in files {
        sandbox.write("t", bytes).run("sim p.toml --trace t").refused(&[cause]);
    }
    sandbox.run("sim p.toml --trace nothing").refused(&["nothing: cannot read"]);
    assert!(
        sandbox.write("t", "time,class,size\n").run("sim p.toml --trace t").ok().err.contains("no packets")
    );
}
