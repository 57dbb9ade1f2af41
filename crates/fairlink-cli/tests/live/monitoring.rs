//! The metrics of sites and of delay, what a scrape can ask for, and the dashboard and alerts under a real Prometheus.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

use crate::net::{Net, SERVER, eventually, eventually_within, while_flooding};

const METRICS: &str = "127.0.0.1:9750";
const PROMETHEUS: &str = "127.0.0.1:9090";

/// `alice` and `bob` share an access point that takes 4 Mbit/s, and queues for up to 200 ms.
const ISP: &str = "link = { rate = '5Mbit', buffer = '50 packets' }
    class = [
      { name = 'site', max = '5Mbit' },
      { name = 'ap', parent = 'site', max = '4Mbit' },
      { name = 'alice', parent = 'ap', min = '1Mbit', max = '3Mbit', match = { dst_port = 1001 } },
      { name = 'bob', parent = 'ap', match = { dst_port = 1002 } },
      { name = 'carol', parent = 'ap', suspended = true, match = { dst_port = 1003 } },
    ]";

fn shipped(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../../packaging/monitoring", name].iter().collect()
}

/// The head and the body of the answer to an HTTP/1.0 request, if anything listens.
fn get(net: &Net, address: &str, target: &str, headers: &str) -> Option<(String, Vec<u8>)> {
    let mut stream = net.router.run(|| TcpStream::connect(address)).ok()?;
    write!(stream, "GET {target} HTTP/1.0\r\n{headers}\r\n").unwrap();
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    let body = answer.split_off(answer.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4);
    Some((String::from_utf8(answer).unwrap(), body))
}

fn scrape(net: &Net, query: &str) -> String {
    String::from_utf8(get(net, METRICS, &format!("/metrics{query}"), "").unwrap().1).unwrap()
}

/// The value of the first sample of a metric that has these words among its labels.
fn sample(metrics: &str, name: &str, words: &str) -> Option<f64> {
    let line = metrics.lines().find(|line| line.starts_with(&format!("{name}{{")) && line.contains(words))?;
    line.rsplit(' ').next()?.parse().ok()
}

#[test]
fn a_site_has_counts_that_never_fall_and_a_histogram_of_its_delays() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(ISP, &format!("p.toml --dev out --metrics {METRICS}"));
    for port in [1001, 1002] {
        let flow = net.flow(SERVER, port);
        flow.send(0..40);
        assert_eq!(flow.receive(40).len(), 40);
    }
    let metrics = scrape(&net, "");
    let of_leaf = |name| sample(&metrics, "fairlink_class_sent_packets_total", name).unwrap();
    let packets = of_leaf("class=\"alice\"") + of_leaf("class=\"bob\"");
    let site = "class=\"site\"";
    assert_eq!(sample(&metrics, "fairlink_group_sent_packets_total", site), Some(packets));
    assert_eq!(sample(&metrics, "fairlink_class_sent_packets_total", site), None, "a sum would count twice");
    assert_eq!(sample(&metrics, "fairlink_group_queue_delay_seconds_count", site), Some(packets));

    // Forty packets at once take 80 to 107 ms, so some wait under 25 ms and some over 50.
    let up_to = |end: &str| {
        sample(&metrics, "fairlink_group_queue_delay_seconds_bucket", &format!("parent=\"\",le=\"{end}\""))
            .unwrap()
    };
    assert!((2.0..40.0).contains(&up_to("0.025")), "{metrics}");
    assert!(up_to("0.05") < packets - 10.0, "{metrics}");
    assert_eq!(up_to("+Inf"), packets);

    net.write("p.toml", &ISP.replace("'bob', parent = 'ap'", "'bob'"));
    assert!(net.fairlink("reload").status.success());
    assert_eq!(sample(&scrape(&net, ""), "fairlink_group_sent_packets_total", site), Some(packets));
}

#[test]
fn a_scrape_can_be_limited_in_depth_and_compressed() {
    let Some(net) = Net::new(&[]) else { return };
    let _shaper = net.shape(ISP, &format!("p.toml --dev out --metrics {METRICS} --metrics-depth 2"));
    let has = |query: &str, words: &str| scrape(&net, query).contains(words);
    assert!(has("", "class=\"ap\""));
    assert!(!has("", "class=\"alice\""));
    assert!(has("?depth=3", "class=\"alice\""));
    assert!(!has("?depth=0", "class="));
    assert!(!has("?depth=3", "fairlink_class_queue_delay_seconds_bucket"));
    assert!(has("?depth=3&leaf_histograms=true", "fairlink_class_queue_delay_seconds_bucket"));
    assert!(get(&net, METRICS, "/metrics?depth=deep", "").unwrap().0.contains(" 400 "));

    let (head, compressed) = get(&net, METRICS, "/metrics", "Accept-Encoding: br, GZIP;q=0.5\r\n").unwrap();
    let mut text = String::new();
    flate2::read::GzDecoder::new(&compressed[..]).read_to_string(&mut text).unwrap();
    assert!(head.contains("Content-Encoding: gzip"), "{head}");
    assert!(text.ends_with("# EOF\n"), "{text}");
    assert!(compressed.len() < text.len() / 4, "{} of {} bytes", compressed.len(), text.len());
    assert!(!get(&net, METRICS, "/metrics", "Accept-Encoding: gzip;q=0\r\n").unwrap().0.contains("gzip"));
}

/// The `data` of an answer from Prometheus, once that has started.
fn ask(net: &Net, target: &str) -> Option<Value> {
    let (head, body) = get(net, PROMETHEUS, target, "")?;
    if head.contains(" 503 ") {
        return None;
    }
    let answer: Value = serde_json::from_slice(&body).unwrap();
    assert_eq!(answer["status"], "success", "{target}: {answer}");
    Some(answer["data"].clone())
}

/// The values of a query's result.
fn evaluate(net: &Net, query: &str) -> Vec<f64> {
    let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let Some(data) = ask(net, &format!("/api/v1/query?query={encoded}")) else { return Vec::new() };
    let results = data["result"].as_array().unwrap();
    results.iter().map(|result| result["value"][1].as_str().unwrap().parse().unwrap()).collect()
}

/// The queries of the dashboard's panels and variables, as Grafana would send them.
fn dashboard_queries() -> Vec<String> {
    let dashboard: Value =
        serde_json::from_slice(&std::fs::read(shipped("dashboard.json")).unwrap()).unwrap();
    let mut queries = Vec::new();
    for panel in dashboard["panels"].as_array().unwrap() {
        let targets = panel["targets"].as_array().into_iter().flatten();
        queries.extend(targets.map(|target| target["expr"].as_str().unwrap().to_owned()));
    }
    for variable in dashboard["templating"]["list"].as_array().unwrap() {
        if let Some(arguments) = variable["query"].as_str().unwrap().strip_prefix("label_values(") {
            let (series, label) = arguments.trim_end_matches(')').rsplit_once(", ").unwrap();
            queries.push(format!("count by ({label}) ({series}) unless on ({label}) vector(0)"));
        }
    }
    let values = [
        ("$instance", METRICS),
        ("$device", "out"),
        ("$direction", "egress"),
        ("$class", "alice"),
        ("$__rate_interval", "1m"),
    ];
    let fill = |query: String| values.iter().fold(query, |query, (name, value)| query.replace(name, value));
    queries.into_iter().map(fill).collect()
}

#[test]
fn prometheus_scrapes_a_shaper_and_answers_every_query_of_the_dashboard_and_the_alerts() {
    let Some(net) = Net::new(&["prometheus"]) else { return };
    let subscribers: String =
        (1..=50).map(|vlan| format!("{{ name = 's{vlan}', match.vlan = {vlan} }},")).collect();
    let policy = ISP.replace("class = [", &format!("class = [{subscribers}"));
    let mut shaper = net.shape(&policy, &format!("p.toml --dev out --metrics {METRICS}"));
    let config = format!(
        "global: {{ scrape_interval: 500ms }}
rule_files: ['{}']
scrape_configs: [{{ job_name: fairlink, static_configs: [{{ targets: ['{METRICS}'] }}] }}]",
        shipped("alerts.yml").display()
    );
    net.write("prometheus.yml", &config);
    let flags =
        format!("--config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address={PROMETHEUS}");
    let _prometheus = net.spawn(&net.router, &format!("exec prometheus {flags}"));

    // The flow to port 9 matches no rule.
    let flows = [1001, 1002, 9].map(|port| net.flow(SERVER, port));
    // A rate over five minutes would be next to nothing after a few seconds.
    let recent = |rule: &Value| rule["query"].as_str().unwrap().replace("[5m]", "[2s]");
    let rules = while_flooding(&flows, || {
        eventually_within(Duration::from_secs(60), "Prometheus has scraped for a while", || {
            evaluate(&net, "count_over_time(fairlink_shaping[1m])").iter().any(|&scrapes| scrapes >= 5.0)
        });
        let queries = dashboard_queries();
        assert!(queries.len() > 25, "{queries:?}");
        for query in queries {
            let values = evaluate(&net, &query);
            assert!(!values.is_empty(), "{query}");
            assert!(values.iter().all(|value| value.is_finite()), "{query}: {values:?}");
        }

        let rules = ask(&net, "/api/v1/rules").unwrap()["groups"][0]["rules"].as_array().unwrap().clone();
        for rule in &rules {
            match rule["name"].as_str().unwrap() {
                "FairlinkLinkFull" | "FairlinkGroupFull" | "FairlinkGroupDelay" | "FairlinkUnmatched" => {
                    eventually(&recent(rule), || !evaluate(&net, &recent(rule)).is_empty());
                }
                // With `bool`, a comparison gives 0 where it does not hold, and nothing if a metric is misnamed.
                _ => {
                    let query = recent(rule).replace(" > ", " > bool ").replace(" == ", " == bool ");
                    eventually(&query, || evaluate(&net, &query) == [0.0]);
                }
            }
        }
        rules
    });

    let holds = |name: &str| {
        let rule = rules.iter().find(|rule| rule["name"] == name).unwrap();
        eventually(name, || !evaluate(&net, &recent(rule)).is_empty());
    };
    crate::net::sh(&net.router, "ip link set out down");
    holds("FairlinkNotShaping");
    shaper.stop();
    holds("FairlinkDown");
}
