//! Finding one customer among 2,000, and why that one is slow: `status` of a class or an address, and `top`.

use std::fmt::Write;

use serde_json::Value;

use crate::net::{BINARY, Flow, Net, Program, eventually, sh, while_flooding};

/// Twenty access points of 6 Mbit/s, each with 100 subscribers. Subscriber `7-42` has the address 10.0.107.42, and
/// those of access point 3 have a cap of 2 Mbit/s.
fn start_isp(net: &Net) -> Program {
    let mut policy = "[link]\nrate = '100Mbit'\nbuffer = '30 packets'\n".to_owned();
    for point in 0..20 {
        writeln!(policy, "[[class]]\nname = 'AP {point}'\nmax = '6Mbit'").unwrap();
        for number in 1..=100 {
            let cap = if point == 3 { 2 } else { 5 };
            writeln!(
                policy,
                "[[class]]\nname = 'sub {point}-{number}'\nparent = 'AP {point}'\nmax = '{cap}Mbit'"
            )
            .unwrap();
            writeln!(policy, "match = [{{ dst = '10.0.{}.{number}' }}]", 100 + point).unwrap();
        }
    }
    policy = policy.replace("name = 'sub 5-5'", "name = 'sub 5-5'\nlabel = 'Café Zoë'");
    policy += "[[class]]\nname = 'guests'\nper = 'dst'\nmax = '1Mbit'\nmatch = [{ dst = '10.0.99.0/24' }]";
    sh(&net.router, "ip route add 10.0.64.0/18 via 10.0.2.2");
    sh(&net.server, "ip route add local 10.0.64.0/18 dev lo");
    net.shape(&policy, "p.toml --dev out")
}

/// Two subscribers who fill their access point, one at its own cap, a guest, and an address of nobody's.
fn busy_flows(net: &Net) -> [Flow; 5] {
    ["10.0.107.42", "10.0.107.43", "10.0.103.1", "10.0.99.5", "10.0.98.7"].map(|address| net.flow(address, 0))
}

#[test]
fn status_says_what_limits_a_class_or_an_address() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = start_isp(&net);
    while_flooding(&busy_flows(&net), || {
        for (subject, words) in [
            ("10.0.107.42", "10.0.107.42 is in link > AP 7 > sub 7-42\nLimited by `AP 7`, which is full"),
            ("'sub 3-1'", "link > AP 3 > sub 3-1\nLimited by its own cap"),
            ("'AP 7'", "link > AP 7\nLimited by its own cap"),
            ("10.0.99.5", "Limited by the cap of 1 Mbit/s that each host of `guests` has"),
            ("'Café Zoë'", "egress: link > AP 5 > sub 5-5\n"),
            ("10.0.99.6", "It has had no packets"),
            ("10.0.98.7", "link > default\nLimited by nothing here: it gets all that it asks for"),
            ("10.0.107.44", "Limited by nothing here: it is idle at this moment, and has never had a packet"),
        ] {
            eventually(words, || net.printed(&format!("status {subject}")).contains(words));
        }
    });
    let text = net.printed("status 10.0.107.42");
    assert!(text.lines().count() < 15, "{text}");
    assert!(text.contains("dropped (full class: "), "{text}");
    let json: Value = serde_json::from_str(&net.printed("status 10.0.107.42 --json")).unwrap();
    assert_eq!(json["directions"][0]["classes"][1]["name"], "sub 7-42");
    assert!(net.refusal("status 'sub7-42'").contains("did you mean `sub 7-42`?"));
}

/// The names in the rows of the last update that `top` prints.
fn rows(net: &Net, arguments: &str) -> Vec<String> {
    let text = net.printed(&format!("top --count 1 {arguments}"));
    let rows = text.lines().filter(|line| line.contains(['·', '█']));
    rows.map(|row| row.trim_start().split("  ").next().unwrap().to_owned()).collect()
}

#[test]
fn top_sorts_searches_and_folds_and_lists_hosts_and_unmatched_addresses() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = start_isp(&net);
    while_flooding(&busy_flows(&net), || {
        eventually("the fullest come first", || {
            rows(&net, "--depth 1 --sort rate")[..4]
                == ["+ default", "+ AP 7", "+ AP 3", "+ guests (per host)"]
        });
        assert_eq!(rows(&net, "--depth 1").len(), 22);
        assert_eq!(rows(&net, "--depth 1 --search 'SUB 7-42'"), ["- AP 7", "sub 7-42"]);
        assert_eq!(rows(&net, "--search 10.0.99"), ["- guests (per host)", "10.0.99.5"]);
        for search in ["zoë", "10.0.105.5"] {
            assert_eq!(rows(&net, &format!("--search {search}")), ["- AP 5", "sub 5-5 (Café Zoë)"]);
        }
        assert_eq!(rows(&net, "--flat --sort rate")[0], "10.0.98.7 (no rule)");
    });
}

#[test]
fn on_a_small_terminal_top_starts_folded_and_follows_the_keys() {
    let Some(net) = Net::new(&["tmux"]) else { return };
    let _shaper = start_isp(&net);
    let _flows = busy_flows(&net);
    let tmux = format!("tmux -u -S {}", net.folder.path().join("tmux").display());
    let _server = net.spawn(&net.router, &format!("exec {tmux} -f /dev/null -D"));
    eventually("tmux has started", || net.folder.path().join("tmux").exists());
    sh(&net.router, &format!("{tmux} new-session -d -x 80 -y 24 {BINARY} top"));
    let shows_after = |keys: &str, words: &str| {
        sh(&net.router, &format!("{tmux} send-keys {keys}"));
        let screen = || sh(&net.router, &format!("{tmux} capture-pane -p"));
        eventually(&format!("{words} after {keys}"), || screen().contains(words));
        screen()
    };

    let first = shows_after("Home", "+ AP 19");
    assert!(first.contains("mean delay"), "{first}");
    assert!(first.contains("limited by"), "{first}");
    shows_after("Down Enter", "sub 1-18");
    let scrolled = shows_after("PageDown PageDown", "sub 1-40");
    assert!(scrolled.contains("limited by"), "the headings stay in view: {scrolled}");
    let found = shows_after("/ 9-77 Enter", "/ 9-77*");
    assert!(found.contains("- AP 19"), "{found}");
    assert!(!found.contains("AP 18"), "{found}");
    shows_after("/ 10.0.105.5 Enter", "sub 5-5");
    shows_after("/ nobody Enter", "Nothing matches");
    shows_after("/ Enter u", "10.0.98.7 (no rule)");
    shows_after("'?'", "the longest wait here");
}
