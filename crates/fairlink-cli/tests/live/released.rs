//! The JSON keys, exit statuses, metrics and routes that the last release's shaper had.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use self::record::Facts;
use crate::net::{Net, PLAIN, Program, eventually};

#[path = "../released/mod.rs"]
mod record;

/// It has a floor, a cap, a parent and a class per host, so every metric has a sample and every key a value.
const POLICY: &str = include_str!("../format-1/more-keys.toml");
const METRICS_ADDRESS: &str = "127.0.0.1:9750";

#[test]
fn a_running_shaper_keeps_its_released_json_keys_metrics_and_routes() {
    let Some(net) = Net::new(&[]) else { return };
    net.write("egress.toml", POLICY);
    net.write("ingress.toml", PLAIN);
    // The classic method is the only one that a user namespace allows.
    let options = format!("--attach classic --metrics {METRICS_ADDRESS}");
    let mut shaper = start(&net, &format!("shape egress.toml --ingress ingress.toml --dev out {options}"));
    let _waiting = start(&net, "shape ingress.toml --dev absent");
    record::compare("shaper.txt", |command| match command.strip_prefix("GET ") {
        Some(route) => Some(get(&net, route)),
        None => Some(run(&net, command)),
    });
    shaper.stop();
}

#[test]
fn each_released_method_of_attaching_keeps_its_name() {
    let Some(net) = Net::new(&[]) else { return };
    net.write("link.toml", PLAIN);
    let allowed = net.methods();
    record::compare("methods.txt", |command| {
        if !allowed.iter().any(|method| command.ends_with(method)) {
            return None;
        }
        let mut shaper = start(&net, command);
        let mut facts = run(&net, "status --json");
        facts.retain(|fact| fact.starts_with(".attach"));
        shaper.stop();
        Some(facts)
    });
}

#[test]
fn the_demo_keeps_its_released_json_keys() {
    let Some(net) = Net::new(&[]) else { return };
    record::compare("demo.txt", |command| Some(run(&net, command)));
}

/// Starts a shaper on the router, and waits until it answers.
fn start(net: &Net, command: &str) -> Program {
    let shaper = net.spawn(&net.router, &format!("exec '{}' {command}", record::binary()));
    let device = command.split(' ').skip_while(|word| *word != "--dev").nth(1).unwrap();
    eventually("the shaper has started", || {
        !shaper.said().is_empty() && run(net, &format!("status --dev {device}")).contains("exit 0")
    });
    shaper
}

fn run(net: &Net, command: &str) -> Facts {
    let mut process = Command::new(record::binary());
    process.args(command.split(' ')).current_dir(&net.folder);
    process.env("FAIRLINK_RUNTIME_DIR", net.folder.path().join("run"));
    let output = net.router.run(|| process.output()).unwrap();
    record::facts_of_run(command, &output)
}

/// Asks for a route, and gives the status code, the media type, and each metric's type and labels.
fn get(net: &Net, route: &str) -> Facts {
    let mut stream = net.router.run(|| TcpStream::connect(METRICS_ADDRESS)).unwrap();
    let request = format!("GET {route} HTTP/1.1\r\nHost: router\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();

    let code = head.split(' ').nth(1).unwrap();
    let mut facts = Facts::from([format!("status {code}")]);
    for header in head.to_lowercase().lines() {
        if header.starts_with("content-type:") {
            facts.insert(header.to_owned());
        }
    }
    for line in body.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.insert(name_and_type.replace(' ', ": "));
        } else if !line.starts_with('#') {
            facts.insert(series_of(line));
        }
    }
    facts
}

/// A sample's name and the names of all its labels. One more label would split the series that queries select.
fn series_of(sample: &str) -> String {
    let Some((name, rest)) = sample.split_once('{') else {
        return sample.split(' ').next().unwrap().to_owned();
    };
    let mut labels: Vec<&str> = rest.split(',').map(|label| label.split('=').next().unwrap()).collect();
    labels.sort_unstable();
    format!("{name}{{{}}}", labels.join(","))
}
