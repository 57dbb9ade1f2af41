//! One run reports all errors in a file, each with its line shown, and none that only follows from another.

use crate::sandbox::{Run, Sandbox};

/// The line numbers of the errors.
fn lines(run: &Run) -> Vec<u64> {
    assert_eq!(run.status, Some(2), "{run:?}");
    let places = run.err.lines().filter_map(|line| line.strip_prefix("error: p.toml:"));
    places.filter_map(|place| place.split(':').next()?.parse().ok()).collect()
}

#[test]
fn errors_of_every_kind_are_reported_together_in_the_order_of_the_file() {
    // Each line that ends in `#!` has one error.
    let policy = "[link]
rate = 100Mbit #!
overhead = 'doscis' #!
[[class]]
name = 'a'
wieght = 2 #!
max = '5' #!
priority = 9 #!
parent = 'b' #!
match = [
  { dst = '10.0.0.256' }, #!
  { dst_port = 70000 }, #!
]
[[class]]
name = 'b'
parent = 'a'
police = { rate = '1Mbit', burst = 5 } #!
[[class]]
name = 'a' #!
parent = 'nowhere' #!
queue = 'lifo' #!
per = 'dest' #!
max_hosts = 10
[[class]]
name = 'c'
min = 2Mbit #!
[[source]]
class = 'c'
kind = 'tpc' #!
[[source]]
class = 'c'
rte = '1Mbit' #!
";
    let run = Sandbox::new(policy).run("check p.toml");
    let faulty = (1..).zip(policy.lines()).filter(|(_, line)| line.ends_with("#!"));
    assert_eq!(lines(&run), faulty.clone().map(|(number, _)| number).collect::<Vec<_>>(), "{}", run.err);
    for (number, line) in faulty {
        assert!(run.err.contains(&format!("{number:>6} | {}\n  help: ", line.trim())), "{}", run.err);
    }
}

#[test]
fn a_table_that_cannot_be_read_hides_no_other_and_orphans_no_child() {
    let policy = "link.rate = '1Mbit'
[[class]]
name = 'first'
[[class]]
name = 'site
[[class]]
name = 'a'
parent = 'site'
weight = 0
[[source]]
class = 'a' rate = '1Mbit'
";
    assert_eq!(lines(&Sandbox::new(policy).run("check p.toml")), [5, 9, 11]);
}

#[test]
fn the_errors_of_both_directions_are_reported_once_each() {
    let policy = "link.rate = { up = '1Mbit', down = '9Mbit' }
class = [
  { name = 'a', max = { up = '1Mbit', down = '1' } },
  { name = 'b', weight = 0 },
  { name = 'c', max = { up = '1', down = '1Mbit' } },
]";
    assert_eq!(lines(&Sandbox::new(policy).run("check p.toml")), [3, 4, 5]);
}

#[test]
fn a_crowd_of_errors_is_cut_short_and_a_shown_line_is_safe_to_print() {
    let class =
        |number| format!("[[class]]\nname = 'c{number}'\nparent = 'absent\u{202e}' # {}\n", "x".repeat(200));
    let run = Sandbox::new(&("link.rate = '1Mbit'\n".to_owned() + &(0..5000).map(class).collect::<String>()))
        .run("check p.toml");
    assert_eq!(lines(&run).len(), 50);
    assert!(run.err.contains("reading stopped after 50 errors"), "{}", run.err);
    assert!(run.err.contains("x…\n"), "{}", run.err);
    assert!(!run.err.contains('\u{202e}'));
}
