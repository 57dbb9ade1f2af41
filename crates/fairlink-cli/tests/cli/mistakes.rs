//! The warnings of `check` about policies that are valid, but unlikely to be meant.

use std::time::Instant;

use crate::sandbox::{Run, Sandbox, repository};

/// Checks a link of 100 Mbit/s with these classes. The first is on line 3, and each takes one line.
fn check<S: AsRef<str>>(classes: impl IntoIterator<Item = S>) -> String {
    let lines: Vec<String> =
        classes.into_iter().map(|class| format!("{{ {} }},\n", class.as_ref())).collect();
    Sandbox::new(&format!("link.rate = '100Mbit'\nclass = [\n{}]", lines.concat()))
        .run("check p.toml")
        .ok()
        .err
}

#[track_caller]
fn assert_one_warning(said: &str, words: &[&str]) {
    assert_eq!(said.matches("warning").count(), 1, "{said}");
    assert!(words.iter().chain(&["help: "]).all(|words| said.contains(words)), "{said}");
}

/// Checks two leaves, `a` and then `b`, with these `match` keys.
fn check_pair(first: &str, second: &str) -> String {
    check([format!("name = 'a', match = {first}"), format!("name = 'b', match = {second}")])
}

#[test]
fn a_leaf_behind_broader_rules_is_unreachable() {
    let cases = [
        ("{ dst = '10.0.1.0/24' }", "{ dst = '10.0.1.7' }", "also claims 10.0.1.7, and wins by coming first"),
        ("{ src = 'fd00::/64' }", "{ src = 'fd00::/64' }", "also claims fd00::/64"),
        ("[{}]", "{ dscp = 'ef' }", "matches all that it does"),
        ("{ proto = 'udp' }", "{ proto = 'udp', dst_port = 53 }", "matches all that it does"),
        ("[{ dst_port = '1-50' }, { dst_port = '51-99' }]", "{ dst_port = '7-90' }", "coming first"),
        ("{ dst = ['10.0.0.0/25', '10.0.0.128/25'] }", "{ dst = '10.0.0.0/24' }", "coming first"),
        ("{ mark = '0x2/0xf' }", "{ mark = 0x12 }", "coming first"),
        ("{ cgroup = 'system.slice' }", "{ cgroup = 'system.slice/a.service' }", "coming first"),
        ("{ vlan = 1, order = 1 }", "{ vlan = 1, order = 2 }", "wins by `order`"),
    ];
    for (first, second, cause) in cases {
        assert_one_warning(
            &check_pair(first, second),
            &["p.toml:4", "reach class `b`", "`a` (line 3)", cause],
        );
    }
    assert_one_warning(&check_pair("{ vlan = 1 }", "{ vlan = '1-2', order = 9 }"), &["reach class `a`"]);
    assert_one_warning(&check(["name = 'a', match = [{}]", "name = 'default'"]), &["matches every packet"]);
}

#[test]
fn exceptions_and_overlaps_are_no_mistakes() {
    let cases = [
        ("{ dst = '10.0.1.7' }", "{ dst = '10.0.1.0/24' }"),
        ("{ dst = '10.0.1.0/24' }", "{ dst = '10.0.1.7', order = 1 }"),
        ("{ dst = '10.0.1.7', proto = 'udp' }", "{ dst = '10.0.1.7' }"),
        ("{ dst = '10.0.1.7', order = 1 }", "{ dst = ['10.0.1.7', '10.0.1.8'] }"),
        ("{ dst = '10.0.1.6/31' }", "[{ dst = ['10.0.1.7', '10.0.1.8'] }, { dst = '10.0.1.7', order = 1 }]"),
        ("{ dst = '10.0.1.7' }", "{ src = '10.0.1.7' }"),
        ("{ dst_port = 53 }", "[{ dst = '10.0.1.7', dst_port = 53 }, { dst = '10.0.1.8' }]"),
        ("{ dst = '0.0.0.0/0' }", "{ proto = 'udp' }"),
        ("{ mark = 0x12 }", "{ mark = '0x2/0xf' }"),
    ];
    for (first, second) in cases {
        assert_eq!(check_pair(first, second), "", "{first} before {second}");
    }
}

#[test]
fn a_leaf_that_contradicts_an_ancestor_is_unreachable() {
    let cases = [
        ("dst = '10.0.1.0/24'", "dst = '10.0.2.7'"),
        ("proto = 'tcp'", "proto = 'udp'"),
        ("proto = 'icmp'", "dst_port = 53"),
        ("src = '10.0.1.0/24'", "dst = 'fd00::1'"),
    ];
    for (above, below) in cases {
        let said = check([
            format!("name = 'top', match = {{ {above} }}"),
            "name = 'middle', parent = 'top'".to_owned(),
            format!("name = 'leaf', parent = 'middle', match = {{ {below} }}"),
        ]);
        assert_one_warning(&said, &["p.toml:5", "reach class `leaf`", "class `top` (line 3) above it"]);
    }
}

#[test]
fn a_leaf_without_match_is_unreachable_unless_something_is_left_for_it() {
    let office = "name = 'office', match = { vlan = 1 }";
    let said = check([office, "name = 'a', parent = 'office'", "name = 'b', parent = 'office'"]);
    assert_one_warning(&said, &["p.toml:5", "reach class `b`", "`a` (line 4) already takes"]);
    let said = check([office, "name = 'a'", "name = 'b'", "name = 'default'"]);
    assert_one_warning(&said, &["p.toml:4", "reach class `a`: it has no `match`", "(and 1 more like it)"]);

    assert_eq!(check(["name = 'a'", "name = 'b'"]), "");
    let source = "source = [{ class = 'a', rate = '1kbit' }]";
    let fed = format!("link.rate = '1Mbit'\nclass = [{{ {office} }}, {{ name = 'a' }}]\n{source}");
    assert_eq!(Sandbox::new(&fed).run("check p.toml").ok().err, "");
}

#[test]
fn an_address_that_two_classes_claim_is_named_with_its_winner() {
    let words = ["p.toml:4", "`b` and `a` (line 3) both claim 10.0.1.7, and `a` wins"];
    for first in ["{ dst = '10.0.1.7' }", "{ dst = '10.0.1.0/24' }"] {
        assert_one_warning(&check_pair(first, "{ dst = ['10.0.0.9', '10.0.1.7'] }"), &words);
    }
    let parents = [
        "name = 'a', match = { dst = '10.0.1.7' }",
        "name = 'b', match = { dst = ['10.0.0.8', '10.0.0.9', '10.0.1.7'] }",
        "name = 'a-rest', parent = 'a'",
        "name = 'b-boss', parent = 'b', match = { dst = '10.0.0.8' }",
        "name = 'b-calls', parent = 'b', match = { dscp = 'ef' }",
        "name = 'b-rest', parent = 'b'",
    ];
    assert_one_warning(&check(parents), &words);
}

#[test]
fn floors_that_starve_default_are_found_on_every_level() {
    let a = "name = 'a', min = '60Mbit', match = { vlan = 1 }";
    let b = "name = 'b', min = '40Mbit', match = { vlan = 2 }";
    assert_one_warning(&check([a, b]), &["p.toml:3", "leave nothing for class `default`", "declare"]);
    assert_one_warning(&check([a, b, "name = 'default'"]), &["p.toml:5", "class `a` (line 3)"]);
    let below = "name = 'default', parent = 'site'";
    assert_one_warning(&check([a, b, "name = 'site'", below]), &["leave nothing"]);
    let site = "name = 'site', max = '60.1Mbit'";
    assert_one_warning(&check([site, &format!("{a}, parent = 'site'"), below]), &["only 100 kbit/s"]);

    assert_eq!(check([a, "name = 'default', min = '40Mbit'"]), "");
    assert_eq!(check([a, "name = 'default', max = '1kbit', weight = 0.001"]), "");
    assert_eq!(check([a, "name = 'b', min = '40Mbit', match = [{}]"]), "");
    assert_eq!(check([a, b, "name = 'small', parent = 'b', max = '1Mbit'"]), "");
}

#[test]
fn a_prefix_length_that_makes_the_lan_one_host_is_found() {
    let guests = |rest: &str| check([format!("name = 'guests', per = 'dst', {rest}")]);
    let said = guests("match = { dst = ['10.0.1.0/24', 'fd00:1::/64'] }");
    assert_one_warning(&said, &["p.toml:3", "all of fd00:1::/64 as one host", "`ipv6_prefix = 128`"]);
    assert_one_warning(
        &guests("ipv4_prefix = 24, match = { dst = '10.0.1.0/25' }"),
        &["`ipv4_prefix` is 24"],
    );
    let lan = "name = 'lan', match = { dst = 'fd00:1::/64' }";
    assert_one_warning(&check([lan, "name = 'all', parent = 'lan', per = 'dst'"]), &["class `all`"]);

    assert_eq!(check([lan, "name = 'one', parent = 'lan', per = 'dst', match = { dst = 'fd00:1::7' }"]), "");
    for rest in [
        "ipv6_prefix = 128, match = { dst = 'fd00:1::/64' }",
        "match = { dst = ['fd00:1::/48', 'fd00:2::7', '10.0.0.7'] }",
        "match = { src = 'fd00:1::/64' }",
        "ipv6_prefix = 56, match = { dst = ['fd00:1::/56', 'fd00:2::/56'] }",
    ] {
        assert_eq!(guests(rest), "", "{rest}");
    }
}

#[test]
fn the_examples_have_no_mistakes() {
    for name in ["isp", "office"] {
        let mut command = Sandbox::new("").command("check");
        let run = Run::of(command.arg(format!("examples/{name}.toml")).current_dir(repository()));
        assert_eq!(run.ok().err, "");
    }
}

const CROWD: usize = 20_000;

fn host(number: usize) -> String {
    format!("10.{}.{}.{}", number >> 16, number >> 8 & 255, number & 255)
}

/// Checks a class `top` with the keys `first`, and then a crowd whose keys come from each one's number.
fn check_crowd(first: &str, keys: impl Fn(usize) -> String) -> String {
    let crowd = (0..CROWD).map(|number| format!("[[class]]\nname = 'c{number}'\n{}\n", keys(number)));
    let policy =
        format!("link.rate = '1Gbit'\n[[class]]\nname = 'top'\n{first}\n{}", crowd.collect::<String>());
    let began = Instant::now();
    let said = Sandbox::new(&policy).run("check p.toml").ok().err;
    // Comparing each pair of classes would take minutes.
    assert!(began.elapsed().as_secs() < 30, "{first:.80}: {:?}", began.elapsed());
    said
}

#[test]
fn crowds_of_mistakes_are_counted_in_one_warning() {
    let count = format!("(and {} more like it)", CROWD - 1);
    let same = "match = { dst = '10.0.0.1' }";
    assert_one_warning(&check_crowd(same, |_| same.to_owned()), &[&count]);
    let own_host = |number| format!("match = {{ dst = '{}' }}", host(number));
    assert_one_warning(&check_crowd("match = { dst = '10.0.0.0/8' }", own_host), &[&count]);
    let nested = |number| format!("match = {{ dst = '::/{}' }}", number % 129);
    assert_one_warning(&check_crowd("match = { dst = '::/0' }", nested), &[&count]);
    let one_shared = |number| format!("match = {{ dst = ['{}', '11.0.0.1'] }}", host(number));
    assert_one_warning(&check_crowd("match = { dst = '11.0.0.1' }", one_shared), &["both claim", &count]);

    let entries: Vec<String> = (0..CROWD).map(|number| format!("{{ dst = '{}' }}", host(number))).collect();
    let outside = |number| format!("parent = 'top'\n{}", own_host(CROWD + number));
    assert_one_warning(
        &check_crowd(&format!("match = [{}]", entries.join(",")), outside),
        &["above it", &count],
    );
}

#[test]
fn crowds_without_mistakes_get_no_warning() {
    let first = "match = { vlan = 1 }";
    assert_eq!(
        check_crowd(first, |number| format!("match = {{ dst = '10.0.0.1', dst_port = {number} }}")),
        ""
    );
    let grid = |number| format!("match = {{ dst = '{}', dst_port = {} }}", host(number / 141), number % 141);
    assert_eq!(check_crowd(first, grid), "");
    assert_eq!(check_crowd(first, |number| format!("match = {{ mark = '{0}/{0}' }}", CROWD - number)), "");
}
