//! `set`, taking its changes back, and what `reload` says.

use serde_json::{Value, json};

use crate::net::{Net, SERVER, assert_all_in_order, assert_near, eventually, rates};

const PLANS: &str = "link.rate = { up = '8Mbit', down = '80Mbit' }
[[class]]
name = 'ap'
[[class]]
name = 'alice'
parent = 'ap'
min = '1Mbit'
max = '2Mbit'
match = [{ remote_port = 1001 }]
[[class]]
name = 'bob'
parent = 'ap'
match = [{ remote_port = 1002 }]
";

fn changes(net: &Net, direction: usize) -> Value {
    net.status()["directions"][direction]["changes"].clone()
}

#[test]
fn a_cap_and_the_links_rate_change_under_traffic_and_no_packet_is_lost() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(PLANS, "p.toml --dev out");
    let alice = net.flow(SERVER, 1001);
    alice.send(0..300);
    for change in [
        "alice max=3Mbit",
        "alice queue=fq-codel 'codel={ target = \"1h\" }'",
        "--undo alice",
        "alice max.up=6Mbit",
    ] {
        net.printed(&format!("set {change}"));
    }
    assert_all_in_order(&alice.receive(300), 300);
    assert_eq!(net.printed("set alice buffer.up=20ms"), "out egress (up): set alice buffer=20ms\n");
    assert_near(rates([&alice])[0], 6.0, 0.04);
    net.printed("set --link rate=4Mbit --direction egress");
    assert_near(rates([&alice])[0], 4.0, 0.04);

    let status = net.status();
    assert_eq!(status["directions"][0]["link_bps"], 4e6);
    assert_eq!(status["directions"][1]["link_bps"], 80e6);
    assert_eq!(net.class("alice")["cap_bps"], 6e6);
    assert_eq!(changes(&net, 1), json!([]));
    let listed = net.printed("status");
    assert!(listed.contains("  the link's rate=4Mbit\n  alice buffer=20ms max=6Mbit\n"), "{listed}");
}

#[test]
fn a_suspension_drops_and_counts_packets_outlasts_a_reload_and_can_be_undone() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(PLANS, "p.toml --dev out");
    let bob = net.flow(SERVER, 1002);
    net.printed("set ap suspended=true");
    bob.send(0..20);
    eventually("they are counted", || net.class("bob")["dropped_by"]["suspended"] == 20);
    assert!(net.printed("status bob").contains("Suspended: `ap` has"));

    // Even a file that has lost the class for a while takes nothing back.
    net.write("p.toml", &PLANS.replace("'ap'", "'hill'"));
    assert!(
        String::from_utf8(net.fairlink("reload").stderr)
            .unwrap()
            .contains("no class `ap` for its live changes")
    );
    net.write("p.toml", PLANS);
    assert!(net.printed("reload").contains("kept in place of the file's values: 1 live change"));
    assert!(!bob.gets_through());

    // What is taken back is the file as it was last read, and not as it is now.
    net.write("p.toml", "garbage");
    assert!(net.printed("set --undo --all").contains("ingress (down): took back ap suspended=true"));
    eventually("it is served again", || bob.gets_through());
    assert_eq!(changes(&net, 0), json!([]));
}

#[test]
fn a_faulty_change_is_refused_as_in_a_file_and_nothing_of_it_is_made() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(PLANS, "p.toml --dev out");
    for (change, words) in [
        ("alice max=500kbit", "the floor is above the class's `max`"),
        ("alice max.up=3Mbit max.down=3", "live change to `alice`: `max`: "),
        ("alice weight=0", "would never be served"),
        ("alice weight=1e12", "over a billion times"),
        ("alice suspended=yes", "neither true nor false"),
        ("alice ceil=3Mbit", "did you mean `max`?"),
        ("alice name=eve", "cannot be renamed"),
        ("alice 'match=[{'", "not valid TOML"),
        ("alice 'match=[]\nmax = 1'", "not valid TOML"),
        ("ap parent=alice", "cycle"),
        ("alise max=3Mbit", "did you mean `alice`?"),
        ("alice max=3Mbit max=4Mbit", "given twice"),
        ("alice max.sideways=3Mbit", "unknown direction"),
        ("10.0.0.7 max=3Mbit", "`fairlink status 10.0.0.7` names its class"),
        ("alice", "at least one key"),
        ("--link rate=none", "has no `rate`"),
        ("--link discipline=drr", "cannot be changed"),
        ("--undo alise", "did you mean `alice`?"),
    ] {
        let refusal = net.refusal(&format!("set {change}"));
        assert!(refusal.contains(words), "{change}: {refusal}");
    }
    assert_eq!([changes(&net, 0), changes(&net, 1)], [json!([]), json!([])]);

    let oversold = String::from_utf8(net.fairlink("set bob min=7.5Mbit").stderr).unwrap();
    assert!(oversold.contains("warning: p.toml: going up, floors are oversold"), "{oversold}");
    net.write("p.toml", &PLANS.replace("name = 'bob'", "name = 'bob'\nmax = '5Mbit'"));
    assert!(net.refusal("reload").contains("live change to `bob`: `min`: the floor is above"));
    net.printed("set alice max=1Mbit");
    net.write("p.toml", &PLANS.replace("min = '1Mbit'", "min = '2Mbit'"));
    assert!(net.refusal("reload").contains("once `alice` has the live change `max=1Mbit`"));
    assert_eq!(net.printed("set --undo bob min.up"), "out egress (up): took back bob min=7.5Mbit\n");
}

#[test]
fn any_key_can_be_set_also_on_a_default_that_the_file_leaves_out() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(PLANS, "p.toml --dev out");
    net.printed("set bob parent=none 'match=[{ remote_port = 7 }]'");
    net.printed("set default max=1Mbit");
    net.printed("set default per=local");
    net.printed("reload");
    assert!(net.printed("which --proto udp --dst-port 7").contains("(egress): bob\n"));
    assert_eq!(net.class("default")["host_cap_bps"], 1e6);
}

#[test]
fn a_reload_says_what_a_cut_off_file_removes_and_a_dry_run_only_says_so() {
    let Some(net) = Net::new(&[]) else { return };
    let subscriber = |number| format!("[[class]]\nname = 's{number}'\nmatch = [{{ dst_port = {number} }}]\n");
    let policy =
        |count| "link.rate = '8Mbit'\n".to_owned() + &(1..=count).map(subscriber).collect::<String>();
    let shaper = net.shape(&policy(2000), "p.toml --dev out");
    let cut =
        policy(500).replace("'s7'", "'s7'\nmax = '1Mbit'").replace("'s8'", "'new'").replace("8Mbit", "9Mbit");
    net.write("p.toml", &cut);

    let count_classes = || net.status()["directions"][0]["classes"].as_array().unwrap().len();
    let dry: Value = serde_json::from_str(&net.printed("reload --dry-run --json")).unwrap();
    assert_eq!(dry["directions"][0]["removed"].as_array().unwrap().len(), 1501);
    assert_eq!(count_classes(), 2001);

    let said = "out: reloaded
egress: 1 added, 1 changed, 1,501 removed; 501 classes in all
  link: rate
  added: new
  changed: s7 (max)
  removed: s8, s501, s502, s503, s504, s505, s506, s507, s508, s509, and 1,491 more
";
    assert_eq!(net.printed("reload"), said);
    assert_eq!(count_classes(), 501);
    shaper.wait_until_it_says("1,501 removed");
    shaper.wait_until_it_says("warning: p.toml: it lacks 1,501 of the 2,001 classes");
}
