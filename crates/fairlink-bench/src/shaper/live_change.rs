//! How long `fairlink set` takes among 100,000 classes, beside `tc class change` and a reload.

use std::fmt::Write as _;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::network::{Network, Shaper};
use super::reload::loss_during;
use super::reload_cases::policy;
use super::testbed::sh;

/// Each change is made so many times, each time with another value.
const CALLS: usize = 200;

/// As often as a rate controller would call it.
const PAUSE: Duration = Duration::from_millis(20);

/// Each change's name, and its arguments for the call with a given number.
type Change = (&'static str, fn(usize) -> [String; 2]);

const CHANGES: [Change; 6] = [
    ("A subscriber's `max`", |call| [format!("Subscriber {call}"), "max=80Mbit".to_owned()]),
    ("A subscriber's `min`", |call| [format!("Subscriber {call}"), "min=600kbit".to_owned()]),
    ("A subscriber's `weight`", |call| [format!("Subscriber {call}"), "weight=3".to_owned()]),
    ("`suspended`", |call| [format!("Subscriber {call}"), "suspended=false".to_owned()]),
    ("An access point's `max`", |call| [format!("AP {call}"), "max=700Mbit".to_owned()]),
    ("The link's `rate`", |call| ["--link".to_owned(), format!("rate={}Mbit", 100_000 + call)]),
];

pub fn run() -> Result<()> {
    println!("| Whole command | Median, ms | p99, ms | Longest, ms | Packets lost |\n|---|--:|--:|--:|--:|");
    let network = Network::new(&Shaper::Fairlink(policy()?))?;
    network.route_to_server("100.64.0.0/10")?;
    measure(&network, "Only starting the program", CALLS, |_| network.ask(&["--version"]))?;
    for (name, arguments) in CHANGES {
        measure(&network, name, CALLS, |call| {
            let [class, setting] = arguments(call);
            network.ask(&["set", &class, &setting])
        })?;
    }
    let subscriber = |call| format!("Subscriber {call}");
    measure(&network, "Another key: `buffer`", 3, |call| {
        network.ask(&["set", &subscriber(call), "buffer=50ms"])
    })?;
    measure(&network, "`status` of a subscriber", 10, |call| network.ask(&["status", &subscriber(call)]))?;
    drop(network);

    let network = Network::new(&Shaper::Htb(htb()?))?;
    network.route_to_server("100.64.0.0/10")?;
    measure(&network, "`tc class change`, among 10,000", CALLS, |call| {
        sh(
            &network.router,
            &format!("exec tc class change dev out classid 1:{:x} htb rate 500kbit ceil 80Mbit", call + 2),
        )?;
        Ok(())
    })
}

/// HTB takes quadratic time to be set up, so it gets a tenth of the classes.
fn htb() -> Result<String> {
    let mut commands =
        "qdisc add dev out root handle 1: htb\nclass add dev out parent 1: classid 1:1 htb rate 100Gbit\n"
            .to_owned();
    for number in 2..=10_000 {
        writeln!(commands, "class add dev out parent 1:1 classid 1:{number:x} htb rate 500kbit ceil 50Mbit")?;
    }
    Ok(commands)
}

/// Prints a row for so many calls of a command, under traffic.
fn measure(network: &Network, name: &str, calls: usize, command: impl Fn(usize) -> Result<()>) -> Result<()> {
    let mut times = Vec::new();
    let lost = loss_during(network, || {
        for call in 0..calls {
            let began = Instant::now();
            command(call)?;
            times.push(began.elapsed().as_secs_f64() * 1e3);
            std::thread::sleep(PAUSE);
        }
        Ok(())
    })?;
    times.sort_by(f64::total_cmp);
    let [median, p99, longest] = [calls / 2, calls * 99 / 100, calls - 1].map(|rank| times[rank]);
    println!("| {name} | {median:.1} | {p99:.1} | {longest:.1} | {lost} |");
    Ok(())
}
