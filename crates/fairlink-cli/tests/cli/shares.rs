//! What `check` and `sim` say of a class that may get less than its share.

use crate::sandbox::Sandbox;

/// `x` shares a twentieth of the link with two slow classes, whose packets now and then come together.
const TIGHT: &str = "
link = { rate = '8Mbit', max_packet = 1000 }
class = [
    { name = 'x', weight = 100, max = '368kbit' },
    { name = 'slow', weight = 100, max = '16kbit' },
    { name = 'slower', weight = 100, max = '8kbit' },
    { name = 'big', weight = 10000, max = '7.6Mbit' },
    { name = 'default' },
]
source = [
    { class = 'x', kind = 'greedy', stop = '200s' },
    { class = 'slow', kind = 'greedy', stop = '200s' },
    { class = 'slower', kind = 'greedy', stop = '200s' },
    { class = 'big', kind = 'greedy', stop = '200s' },
    { class = 'default', kind = 'greedy', stop = '200s' },
]";

fn words_of_row<'a>(text: &'a str, heading: &str) -> Vec<&'a str> {
    let mut lines = text.lines().skip_while(|line| !line.starts_with(heading));
    lines.nth(1).map(|row| row.split_whitespace().collect()).unwrap_or_default()
}

#[test]
fn check_names_the_class_and_sim_shows_what_it_lacks() {
    let sandbox = Sandbox::new(TIGHT);
    let check = sandbox.run("check p.toml").ok().out;
    assert_eq!(words_of_row(&check, "class at risk").join(" "), r#"x 368 kbit/s 77.66 kbit/s burst = "6kB""#);
    let at_risk = serde_json::json!({ "share_bps": 368e3, "burst_bytes": 6000 });
    assert_eq!(sandbox.run("check p.toml --json").json()["classes"][0]["at_risk"], at_risk);

    let sim = sandbox.run("sim p.toml --report page.html").ok().out;
    assert!(sim.contains("Leaves below their fair shares: 1 of the 5 that were busy for long"), "{sim}");
    let row = words_of_row(&sim, "class  busy for");
    assert_eq!([row[0], row[3]], ["x", "368"], "{sim}");
    assert!(row[7].starts_with("1.") && row[7].ends_with('%'), "{sim}");
    assert!(sandbox.read("page.html").contains("got less than their shares"));

    let x = &sandbox.run("sim p.toml --json").json()["classes"][0];
    assert_eq!(x["share"]["short"], true);
    assert_eq!(x["behind_guarantee_bytes"]["ok"], true);
}

#[test]
fn with_the_burst_that_check_gives_neither_has_anything_to_say() {
    let sandbox = Sandbox::new(&TIGHT.replace("max = '368kbit'", r#"max = '368kbit', burst = "6kB""#));
    let check = sandbox.run("check p.toml").ok().out;
    assert!(!check.contains("at risk"), "{check}");
    let sim = sandbox.run("sim p.toml").ok().out;
    assert!(sim.contains("fair shares: 0 of the 5"), "{sim}");
    assert!(!sim.contains("less than their shares"), "{sim}");
}

#[test]
fn a_scheduler_that_starves_a_later_band_breaks_its_guaranteed_rate() {
    let sandbox = Sandbox::new(
        "link.rate = '8Mbit'
         class = [{ name = 'calls', min = '1Mbit' }, { name = 'x', weight = 9 }]
         source = [{ class = 'calls', kind = 'greedy', stop = '10s' }, { class = 'x', kind = 'greedy', stop = '10s' }]",
    );
    sandbox.run("sim p.toml").ok();
    let run = sandbox.run("sim p.toml --discipline fifo --audit-as wf2q-m+");
    assert_eq!(run.status, Some(1), "{run:?}");
    let row = words_of_row(&run.out, "class  busy for");
    assert_eq!([row[0], row[row.len() - 1]], ["x", "BROKEN"], "{}", run.out);
}
