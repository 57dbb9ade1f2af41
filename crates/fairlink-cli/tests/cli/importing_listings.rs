//! `import tc`: what `tc … show` prints.

use crate::importing_results::{Import, run_tc, sample, tc};

fn gateway(file: &str, device: &str) -> Import {
    Import::of(run_tc(sample(file), &format!("--dev {device}")))
}

#[test]
fn a_listing_gives_the_policy_of_the_script_that_made_it() {
    let scripted = gateway("gateway.sh", "wan0").body();
    assert_eq!(tc(&sample("gateway-json.txt")).body(), scripted);
    let text = tc(&sample("gateway-text.txt"));
    assert_eq!(text.warns(&[(8, "TCP's flags")]).body(), scripted);
}

#[test]
fn pasted_commands_tell_the_devices_apart() {
    let arriving = gateway("gateway-session.txt", "ifb0");
    assert_eq!(arriving.body(), gateway("gateway.sh", "ifb0").body());
    assert!(arriving.run.out.contains("`ifb0` (what arrives on `wan0`)"));

    let class = |rate| format!("class htb 1:1 root prio 0 rate {rate} ceil {rate} burst 0b cburst 0b\n");
    run_tc(class("1Mbit") + &class("2Mbit"), "").refused(&["in:2: ", "more than one device"]);
    let both = format!(
        "qdisc htb 1: dev a root default 0x1\nqdisc htb 1: dev b root default 0x1\n{}",
        class("1Mbit")
    );
    run_tc(&both, "").refused(&["in:3: ", "on `a` or on `b`"]);
    Import::of(run_tc(&both, "--dev b")).warns(&[(1, "another device, `a`")]);
}

#[test]
fn what_a_listing_does_not_show_is_said() {
    let import = tc("class htb 1:3 parent 1:1 prio 0 rate 2Mbit ceil 9Mbit burst 1600b cburst 1600b
class htb 1:2 parent 1:1 leaf 8001: prio 0 rate 1Mbit ceil 9Mbit burst 1599b cburst 1599b
class htb 1:1 root rate 9Mbit ceil 9Mbit burst 1600b cburst 1600b
class fq_codel 8001:2f parent 8001:
Connection closed");
    import.warns(&[
        (2, "no quanta"),
        (3, "qdisc is not listed"),
        (3, "no `default`"),
        (5, "no part of a listing"),
    ]);
    import.has("1:2", &["weight = 12500"]);
}

/// JSON classes are those of iproute2 6.2 and later.
#[test]
fn flower_and_fq_codel_are_read_from_text_and_from_json() {
    let text = tc("qdisc htb 1: root refcnt 2 r2q 10 default 0x3 direct_packets_stat 0 direct_qlen 1000
qdisc fq_codel 2: parent 1:2 limit 500p flows 1024 quantum 1514 target 9.99ms interval 100ms memory_limit 32Mb drop_batch 64
class htb 1:1 root rate 8Mbit ceil 8Mbit burst 1600b cburst 1600b
class htb 1:2 parent 1:1 leaf 2: prio 1 rate 1Mbit ceil 8Mbit burst 1600b cburst 1600b
class htb 1:3 parent 1:1 prio 0 rate 2Mbit ceil 2Mbit burst 1600b cburst 1600b
filter parent 1: protocol ip pref 1 flower chain 0
filter parent 1: protocol ip pref 1 flower chain 0 handle 0x1 classid 1:2
  eth_type ipv4
  ip_proto tcp
  dst_port 80-90
  not_in_hw
filter parent 1: protocol ip pref 2 basic chain 0
filter parent 1: protocol ip pref 2 basic chain 0 handle 0x1 classid 1:3");
    let json = tc(r#"[ {
  "class": "htb", "handle": "1:2", "parent": "1:1", "leaf": "0x2", "prio": 1, "rate": 125000, "ceil": 1000000, "burst": 1600
},{"class":"htb","handle":"1:3","parent":"1:1","prio":0,"rate":250000,"ceil":250000,"burst":1600,"cburst":1600},
{"class":"htb","handle":"1:1","root":true,"rate":1000000,"ceil":1000000,"stats":{"bytes":5}} ][]
[{"kind":"htb","handle":"1:","root":true,"options":{"r2q":10,"default":"0x3"}},
{"kind":"fq_codel","handle":"2:","parent":"1:2","options":{"limit":500,"target":9999,"interval":99999,"memory_limit":33554432}}]
[{"parent":"1:","protocol":"ip","pref":1,"kind":"flower","chain":0,"options":{"handle":1,"classid":"1:2",
"keys":{"eth_type":"ipv4","ip_proto":"tcp","dst_port":{"start":80,"end":90}},"not_in_hw":true}}]"#);
    let entry = r#"match = [{ dst = "0.0.0.0/0", proto = "tcp", dst_port = "80-90" }]"#;
    text.warns(&[(13, "`basic`")]).has("1:2", &[r#"codel = { target = "10ms", ecn = false }"#, entry]);
    assert_eq!(json.warns(&[]).body(), text.body());
}

#[test]
fn forms_that_lose_detail_are_refused() {
    run_tc("[]\n[{\"pref\":5,\n\"options\":{\" eat \"}}]", "").refused(&["in:3: ", "leave out -j"]);
    run_tc("+---(1:1) htb rate 20Mbit", "").refused(&["leave out -g"]);
    let pretty = "filter parent 1: protocol ip pref 1 u32 fh 800::800 flowid 1:2\n  match IP dst 10.0.0.0/24";
    run_tc(pretty, "").refused(&["in:1: ", "leave out -p"]);
}
