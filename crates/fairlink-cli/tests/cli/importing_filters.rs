//! `import tc`: where the filters send packets.

use crate::importing_results::{HTB, Import, run_tc, sample, tc};

/// [`HTB`] with the leaf 1:20 too, and these filters from line 6 on.
fn script(filters: &[&str]) -> String {
    let filters: String = filters.iter().map(|filter| format!("tc filter add dev d {filter}\n")).collect();
    format!("{HTB}tc class add dev d parent 1:1 classid 1:20 htb rate 1mbit\n{filters}")
}

#[test]
fn u32_filters_and_hashed_tables_lead_to_their_leaves() {
    Import::of(run_tc(sample("gateway.sh"), "--dev wan0")).routes(&[
        ("tcp 10.0.1.123 192.0.2.1 80", "1:2b"),
        ("tcp 10.0.2.123 192.0.2.1 80", "1:2a"),
        ("tcp 10.0.1.9 192.0.2.1 22", "1:10"),
        ("tcp 10.0.1.8 192.0.2.1 22", "1:2a"),
        ("udp 10.0.1.123 192.0.2.1 5061", "1:10"),
        ("tcp 10.1.0.1 192.0.2.1 5061", "default"),
        ("udp 2001:db8:1::1 2001:db8::2 5060", "default"),
        ("tcp 2001:db8:1::1 2001:db8::2 443", "1:2b"),
    ]);
}

#[test]
fn filters_are_tried_in_the_kernels_order() {
    let (wide, narrow) = ("u32 match ip dst 10.0.0.0/8 flowid 1:10", "u32 match ip dst 10.0.0.1 flowid 1:20");
    for (first, second, leaf) in [
        ("prio 1", "prio 1", "1:10"),
        ("prio 2", "prio 1", "1:20"),
        ("", "", "1:20"),
        ("prio 9", "", "1:10"),
        ("prio 1", "prio 1 handle ::5", "1:20"),
    ] {
        let filters = [format!("protocol ip {first} {wide}"), format!("protocol ip {second} {narrow}")];
        tc(&script(&[&filters[0], &filters[1]])).warns(&[]).routes(&[("tcp 10.9.9.9 10.0.0.1 1", leaf)]);
    }
    let apart = tc(&script(&[&format!("prio 1 {narrow}"), "prio 1 u32 match ip dst 10.0.0.2 flowid 1:10"]));
    apart.has("1:20", &["match = [{ dst = \"10.0.0.1\" }]"]);
}

#[test]
fn filters_are_replaced_and_deleted() {
    let filters = [
        "prio 1 u32 match ip dst 10.0.0.1 flowid 1:10",
        "prio 1 u32 match ip dst 10.0.0.2 flowid 1:10",
        "prio 2 matchall flowid 1:10",
    ];
    let changes = "tc filter replace dev d prio 1 handle 800::800 u32 match ip dst 10.0.0.3 flowid 1:20
        tc filter del dev d prio 1 handle 800::801 u32; tc filter del dev d prio 2";
    tc(&(script(&filters) + changes))
        .has("1:10", &["!match"])
        .has("1:20", &["match = [{ dst = \"10.0.0.1\" }]"]);
}

#[test]
fn a_filter_that_cannot_be_matched_whole_is_left_out() {
    for (test, reason) in [
        ("protocol ip u32 match ip protocol 6 0xff match u8 2 2 at 33", "TCP's flags"),
        ("protocol ip u32 match ip dst 10.0.0.1 match ip nofrag", "`ip nofrag`"),
        ("protocol ip u32 match ip tos 0x02 0x02", "ECN bits"),
        ("protocol ip u32 match ip protocol 1 0xff match ip icmp_type 8 0xff", "ICMP's type"),
        ("protocol ip u32 match u32 1 0xff at 16", "gaps"),
        ("protocol ip u32 match tcp dst 22 0xffff", "no `offset` link"),
        ("protocol ip u32 match ip6 dst 2001:db8::1", "IP version"),
        ("protocol ip u32 match ip dst 10.0.0.1 indev eth1", "`indev`"),
        ("protocol ip u32 match ip dst 10.0.0.1 action drop", "drops or redirects"),
        ("protocol ip u32 ht 7:1: match ip dst 10.0.0.1", "table or bucket does not exist"),
        ("protocol arp u32 match u32 0 0", "`arp`"),
        ("protocol ip flower ip_proto tcp tcp_flags 0x2", "`tcp_flags`"),
        ("protocol ip chain 1 flower ip_proto tcp", "chain 0"),
        ("protocol ip parent 1:1 flower ip_proto tcp", "no packet gets to it"),
        ("basic match 'meta(priority eq 6)'", "`basic`"),
    ] {
        tc(&script(&[&format!("{test} flowid 1:10")])).warns(&[(6, reason)]).has("1:10", &["!match"]);
    }
}

#[test]
fn matches_become_the_keys_of_a_policy() {
    for (test, entry) in [
        (
            "protocol ip flower ip_proto udp src_port 53 dst_ip 10/8",
            r#"dst = "10.0.0.0/8", proto = "udp", src_port = 53"#,
        ),
        ("protocol ipv6 flower ip_proto 2f ip_tos 0xb8/0xfc", r#"dst = "::/0", proto = 47, dscp = 46"#),
        ("protocol 802.1q flower vlan_id 7", "vlan = 7"),
        (
            "protocol ip flower ip_proto tcp dst_port 80-90",
            r#"dst = "0.0.0.0/0", proto = "tcp", dst_port = "80-90""#,
        ),
        (
            "u32 match ip src 10.0.0.9/255.255.0.0 match ip sport 010 ffff",
            r#"src = "10.0.0.0/16", src_port = 8"#,
        ),
        ("protocol ip u32 match u32 0x0a000001 0xfffffeff at 16", r#"dst = ["10.0.0.1", "10.0.1.1"]"#),
        (
            "protocol ipv6 u32 match ip6 priority 0xa0 0xe0 match ip6 protocol 58 0xff",
            r#"dst = "::/0", proto = "icmpv6", dscp = "40-47""#,
        ),
    ] {
        tc(&script(&[&format!("{test} classid 1:10")]))
            .warns(&[])
            .has("1:10", &[&format!("match = [{{ {entry} }}]")]);
    }
}

#[test]
fn a_link_finds_the_next_header_and_an_inner_class_has_filters_of_its_own() {
    let import = tc(&script(&[
        "protocol ip prio 1 handle 5: u32 divisor 1",
        "protocol ip prio 1 u32 ht 5: match tcp dst 22 0xffff police rate 1mbit burst 9k drop flowid 1:20",
        "protocol ip prio 1 u32 match ip protocol 6 0xff offset at 0 mask 0x0f00 shift 6 link 5:",
        "protocol ip prio 2 u32 match ip src 10.0.0.0/8 flowid 1:1",
        "protocol ip prio 1 parent 1:1 flower dst_ip 192.0.2.1 flowid 1:10",
        "protocol ip prio 3 u32 match ip dport 7 0xffff flowid 1:77",
        "protocol ip prio 4 u32 match u32 0 0 flowid 1:20",
    ]));
    import.warns(&[(7, "`police rate 1mbit"), (11, "1:77 have no leaf")]).routes(&[
        ("tcp 10.0.0.1 192.0.2.1 22", "1:20"),
        ("udp 10.0.0.1 192.0.2.1 22", "1:10"),
        ("udp 10.0.0.1 192.0.2.2 22", "default"),
        ("udp 192.0.2.9 192.0.2.1 7", "default"),
        ("udp 192.0.2.9 192.0.2.1 8", "1:20"),
    ]);
}

#[test]
fn tables_that_link_in_circles_come_to_an_end() {
    let links = ["prio 1 u32 match u32 0 0 link 800:"; 8];
    run_tc(script(&links), "").refused(&["too many ways"]);
}
