//! The warning about private addresses on an interface that masquerades, and others about this machine.

use std::io::Write;

use crate::net::{Net, PLAIN, sh};
use crate::testbed::nft;

const WARNING: &str = "hides private addresses";

fn policy(class: &str) -> String {
    format!("link.rate = '8Mbit'\n[[class]]\nname = 'default'\n{class}")
}

/// What a reload prints, with these rules in a chain for source NAT. `rest` is the rest of its table.
fn reload_under(net: &Net, rules: &str, rest: &str) -> String {
    let hook = "type nat hook postrouting priority srcnat";
    let table = format!("table inet t {{\n{rest}\nchain post {{\n{hook}\n{rules}\n}}\n}}");
    nft::load(&net.router, &format!("flush ruleset\n{table}")).unwrap();
    reload(net)
}

fn reload(net: &Net) -> String {
    let output = net.fairlink("reload");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn only_rules_that_translate_this_interface_and_these_hosts_count() {
    let Some(net) = Net::new(&["nft"]) else { return };
    let _shaper = net.shape(&policy("match = { src = '10.0.1.2' }"), "p.toml --dev out");
    let zone = "chain zone { meta nfproto ipv4 masquerade; }";
    let cases = [
        (true, "masquerade", ""),
        (true, "oifname out counter masquerade", ""),
        (false, "oifname in masquerade", ""),
        (false, "oifname ou masquerade", ""),
        (true, "oif out snat ip to 10.0.2.1", ""),
        (false, "oif in snat ip to 10.0.2.1", ""),
        (false, "oif out snat ip6 to fd00:2::1", ""),
        (true, "oifname \"ou*\" masquerade", ""),
        (false, "oifname \"ppp*\" masquerade", ""),
        (true, "oifname != in masquerade", ""),
        (false, "oifname != out masquerade", ""),
        (true, "oifname { out, wan } jump zone", zone),
        (false, "oifname { in, wan } jump zone", zone),
        (false, "oifname != { out, wan } jump zone", zone),
        (true, "oifname { \"ou*\", wan } goto zone", zone),
        (false, "oifname { \"i*\", wan } goto zone", zone),
        (true, "oifname vmap { out : jump zone, in : accept }", zone),
        (false, "oifname vmap { in : jump zone, out : accept }", zone),
        (false, "oifname out return; masquerade", ""),
        (true, "ip daddr 10.9.0.0/16 accept; iifname in oifname out masquerade", ""),
        (false, "oifname out meta nfproto ipv6 masquerade", ""),
        (true, "ip saddr 10.0.0.0/23 masquerade", ""),
        (false, "ip saddr 10.0.2.0/23 masquerade", ""),
        (false, "ip saddr 172.17.0.0/16 oifname != docker0 masquerade", ""),
        (false, "oifname out ip daddr 10.0.2.2 tcp dport 80 masquerade", ""),
        (false, "meta mark & 0x4000 != 0x4000 return; masquerade", ""),
        (false, "masquerade", "flags dormant"),
    ];
    for (is_warned, rules, rest) in cases {
        let said = reload_under(&net, rules, rest);
        assert_eq!(said.contains(WARNING), is_warned, "{rules}: {said}");
    }
}

#[test]
fn only_policies_that_need_the_hidden_address_are_warned_of() {
    let Some(net) = Net::new(&["nft"]) else { return };
    nft::load(&net.router, nft::MASQUERADE).unwrap();
    net.write("in.toml", PLAIN);
    let private = policy("match = { src = ['10.0.1.2', 'fd00:1::/64', '198.51.100.1'] }");
    let shaper = net.shape(&private, "p.toml --ingress in.toml --dev out");
    for words in ["p.toml:4", "`src` 10.0.1.2 matches no", "(and 1 more like it)", "`nat = true`"] {
        shaper.wait_until_it_says(words);
    }

    let cases = [
        (true, policy("per = 'src'"), policy("")),
        (true, policy(""), policy("per = 'dst'")),
        (true, policy(""), policy("match = { dst = '100.64.0.0/24' }")),
        (false, policy("per = 'dst'"), policy("per = 'src'")),
        (false, policy("match = { dst = '10.0.2.2' }"), policy("match = { src = '10.0.2.2' }")),
        (false, policy("match = { src = ['0.0.0.0/0', '2001:db8::1'] }"), policy("")),
        (false, format!("link.nat = true\n{private}"), policy("")),
    ];
    for (is_warned, egress, ingress) in cases {
        net.write("p.toml", &egress);
        net.write("in.toml", &ingress);
        let said = reload(&net);
        assert_eq!(said.contains(WARNING), is_warned, "{egress}\n{ingress}\n{said}");
    }
}

#[test]
fn the_targets_of_iptables_count() {
    let Some(net) = Net::new(&["nft"]) else { return };
    // The other tests cover all but its targets, so iptables is not among the programs that are required.
    if crate::testbed::sh(&net.router, "command -v iptables-nft").is_err() {
        _ = writeln!(std::io::stderr(), "NOT RUN: the targets of iptables: `iptables-nft` is not installed");
        return;
    }
    let _shaper = net.shape(&policy("match = { src = '10.0.1.2' }"), "p.toml --dev out");
    let cases = [
        (true, "-o out -m comment --comment uplink -j MASQUERADE"),
        (true, "-s 10.0.1.0/24 -o o+ -j SNAT --to-source 10.0.2.1"),
        (false, "-o in -j MASQUERADE"),
        (false, "-s 172.17.0.0/16 ! -o docker0 -j MASQUERADE"),
        (false, "-m mark --mark 4 -j MASQUERADE"),
    ];
    for (is_warned, rule) in cases {
        sh(&net.router, &format!("nft flush ruleset; iptables-nft -t nat -A POSTROUTING {rule}"));
        assert_eq!(reload(&net).contains(WARNING), is_warned, "{rule}");
    }
}

#[test]
fn missing_interfaces_get_one_warning_and_mistakes_theirs() {
    let Some(net) = Net::with_bpf(&[]) else { return };
    let classes = "match = { in_dev = ['a0', 'a1', 'a2'] }\n[[class]]\nname = 'forgotten'";
    let shaper = net.shape(&policy(classes), "p.toml --dev out");
    for said in [shaper.said(), reload(&net)] {
        assert_eq!(said.matches("there is no interface").count(), 1, "{said}");
        assert!(said.contains("now (and 2 more like it)"), "{said}");
        assert!(said.contains("no packet can reach class `forgotten`"), "{said}");
    }
}
