//! CSV from Wireshark and tshark, which has headers in place of classes.

use crate::capture_files::{POLICY, field_case, offered};
use crate::sandbox::{Sandbox, utf16};

const BY_PORT: &str =
    "link.rate = '8Gbit'\nclass = [{ name = 'web', match = [{ proto = 'tcp', dst_port = 80 }] }]";

const WIRESHARK: &str = r#""No.","Time","Source","Destination","Protocol","Length","Info""#;

#[test]
fn wiresharks_export_is_classified_however_it_is_saved() {
    let text = String::from_utf8(field_case("wireshark.csv")).unwrap();
    let semicolons = text.replace("\",\"", "\";\"").replace("\"0.0", "\"0,0");
    for saved in [text.clone().into_bytes(), utf16(&text), semicolons.into_bytes()] {
        assert_eq!(offered(POLICY, &saved), (vec![2.0, 1.0], String::new()));
    }
    assert_eq!(offered(BY_PORT, text.as_bytes()), (vec![1.0, 2.0], String::new()));
}

#[test]
fn what_the_columns_do_not_say_is_warned_of() {
    let rows = r#"
"1","0.0","10.0.0.1","10.0.0.2","TCP","60","[TCP Retransmission] 40000  >  http(80) [SYN]"
"2","-0.1","10.0.0.1","10.0.0.2","TCP","60","40000 → 80 [ACK]"
"3","0.2","10.0.0.1","10.0.0.2","HTTP","200","GET /"a","b" HTTP/1.1"
"4","0.3","Apple_01:02:03","Broadcast","ARP","42","Who has 10.0.0.2?"
"5","0.4","laptop.lan","example.org","TCP","60","40000 → 80 [ACK]""#;
    let (packets, warnings) = offered(BY_PORT, format!("{WIRESHARK}{rows}").as_bytes());
    assert_eq!(packets, [2.0, 3.0]);
    for words in ["p.toml:2: `dst_port`: the trace does not give it in 1 row", "no IP address in 1 row"] {
        assert!(warnings.contains(words), "{warnings}");
    }
}

#[test]
fn tsharks_fields_are_those_of_the_outermost_header() {
    let list = "frame.time_epoch\tframe.len\tip.dst\tipv6.dst\tip.proto\ttcp.dstport\tudp.dstport\n\
        1798000000.5\t100\t192.0.2.7\t\t6\t80\t\n\
        1798000001.5\t200\t\t2001:db8:7::1\t\t80\t\n\
        1798000002.5\t300\t10.0.0.1,192.0.2.7\t\t1,6\t80\t\n\
        1798000003.5\t400\t192.0.2.7\t\t17\t\t80\n\
        1798000004.5\t42\t\t\t\t\t\n";
    assert_eq!(offered(POLICY, list.as_bytes()), (vec![3.0, 2.0], String::new()));
    assert_eq!(offered(BY_PORT, list.as_bytes()), (vec![2.0, 3.0], String::new()));
    let sandbox = Sandbox::new(POLICY);
    sandbox.write("t", list).run("sim p.toml --trace t --packets out.csv").ok();
    assert!(sandbox.read("out.csv").contains("customer,200,1.000000000,"));
}

#[test]
fn a_list_that_cannot_be_read_is_refused_with_the_cure() {
    let time_of_day = format!("{WIRESHARK}\n1,12:00:01.5,10.0.0.1,10.0.0.2,TCP,60,x");
    for (list, words) in [
        (&*time_of_day, "Time Display Format"),
        ("frame.time\tframe.len\n", "-e frame.time_relative"),
        ("0.5\t10.0.0.1\t10.0.0.2\t60\n", "-E header=y"),
        ("frame.time_epoch,ip.dst,frame.len\n1,10.0.0.1,10.0.0.2,60", "-E quote=d"),
        ("No.,Time,Source,Length\n1,0,10.0.0.1,60\nTotal,0,,60", "such as a total"),
        ("time,size\n0,100", "no `class` column"),
    ] {
        Sandbox::new(POLICY).write("t", list).run("sim p.toml --trace t").refused(&[words]);
    }
}

#[test]
fn fit_by_all_needs_no_class() {
    let lists = [
        "time,size\n0,1000\n0.5,1000",
        "time,class,size\n0,,1000\n0.5,,1000",
        "0.0\t1000\n0.5\t1000",
        "0,0;1000\n0,5;1000",
        "frame.time_relative\tframe.len\n0\t1000\n0.5\t1000",
    ];
    for list in lists {
        let report = Sandbox::new("").write("t", list).run("fit t --by all --rate 1000B/s --json").json();
        assert_eq!(report["flows"][0]["burst_bytes"], 1500, "{list}");
    }
}
