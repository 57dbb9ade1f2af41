//! Reloads and stops that lose nothing, and the causes of the drops that there are.

use std::fmt::Write as _;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::net::{BINARY, Net, SERVER, assert_all_in_order, eventually, eventually_within, pause};

/// The regulator takes 1.5 s to let out 150 packets, and the scheduler behind it has room for far fewer.
const REGULATED: [&str; 2] = [
    "link = { rate = '8Mbit', total_buffer = '40 packets' }\nclass = [{ name = 'default', regulate = '800kbit' }]",
    "link = { rate = '8Mbit', buffer = '2s' }
     class = [{ name = 'default', regulate = '800kbit' }, { name = 'heavy', weight = 50 }]",
];

#[test]
fn what_a_regulator_holds_outlasts_a_reload_and_a_stop() {
    let Some(net) = Net::new(&[]) else { return };
    for policy in REGULATED {
        let mut shaper = net.shape(policy, "p.toml --dev out");
        let flow = net.flow(SERVER, 0);
        flow.send(0..150);
        assert!(net.fairlink("reload").status.success());
        assert_all_in_order(&flow.receive(150), 150);

        // The second signal ends the time for draining at once.
        flow.send(0..150);
        shaper.signal(rustix::process::Signal::INT);
        pause(100);
        shaper.stop();
        assert_all_in_order(&flow.receive(150), 150);
    }
}

/// 100,000 classes. All but `top` are its children, and packets to the server go to the first of those.
fn crowd(top: &str, cap: &str) -> String {
    let mut policy = format!("[link]\nrate = '10Gbit'\n[[class]]\nname = '{top}'\n");
    for number in 0..99_999_u32 {
        let address = std::net::Ipv4Addr::from_bits(0x0a00_0202 + number);
        writeln!(policy, "[[class]]\nname = 'Subscriber {number}'\nparent = '{top}'").unwrap();
        writeln!(policy, "min = '50kbit'\nmax = '{cap}'\nmatch = [{{ dst = '{address}' }}]").unwrap();
    }
    policy
}

#[test]
fn reloads_of_100_000_classes_lose_no_packet_and_give_their_memory_back() {
    let Some(net) = Net::new(&[]) else { return };
    net.write("p.toml", &crowd("top", "1Gbit"));
    let shaper = net.spawn(&net.router, &format!("exec {BINARY} shape p.toml --dev out"));
    eventually_within(Duration::from_secs(120), "it starts", || shaper.said().contains(": shaping "));
    let flow = net.flow(SERVER, 0);

    let is_done = AtomicBool::new(false);
    let mut sent = 0;
    let mut reloads = Vec::new();
    let arrivals = std::thread::scope(|scope| {
        let receiver = scope.spawn(|| flow.receive(usize::MAX));
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                flow.send(sent..sent + 10);
                sent += 10;
                pause(1);
            }
        });
        for (top, cap) in [("top", "1Gbit"), ("renamed", "1Gbit"), ("renamed", "2Gbit"), ("top", "1Gbit")] {
            net.write("p.toml", &crowd(top, cap));
            reloads.push(net.fairlink("reload"));
        }
        is_done.store(true, Ordering::Relaxed);
        receiver.join().unwrap()
    });
    assert!(reloads.iter().all(|output| output.status.success()), "{reloads:?}");
    assert_all_in_order(&arrivals, sent);
    let kilobytes = shaper.status_field("VmRSS");
    assert!(kilobytes < 168_000, "{kilobytes} kB");
}

#[test]
fn status_and_the_metrics_give_the_cause_of_each_drop() {
    let Some(net) = Net::new(&[]) else { return };
    let policy = "link = { rate = '100Mbit', total_buffer = '60 packets' }
        class = [
          { name = 'policed', police = { rate = '8bit', burst = '10kB' }, match = { dst_port = 1001 } },
          { name = 'small', max = '80kbit', buffer = '10 packets', match = { dst_port = 1002 } },
          { name = 'large', max = '80kbit', match = { dst_port = 1003 } },
        ]";
    let _shaper = net.shape(policy, "p.toml --dev out --metrics 127.0.0.1:9750");
    let causes = [("policed", "policer"), ("small", "class_full"), ("large", "push_out")];
    for (port, (name, cause)) in (1001..).zip(causes) {
        net.flow(SERVER, port).send(0..100);
        eventually("all have come in", || {
            let class = net.class(name);
            let counts = ["sent_packets", "queued_packets", "dropped_packets"].map(|key| class[key].as_u64());
            counts.into_iter().flatten().sum::<u64>() > 100
        });
        let class = net.class(name);
        assert!(class["dropped_packets"].as_u64() > Some(10), "{class}");
        assert_eq!(class["dropped_by"][cause], class["dropped_packets"], "{class}");
    }

    let mut stream = net.router.run(|| TcpStream::connect("127.0.0.1:9750")).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut metrics = String::new();
    stream.read_to_string(&mut metrics).unwrap();
    for (name, cause) in causes {
        let labels = format!(r#"device="out",direction="egress",class="{name}",parent="",cause="{cause}""#);
        let sample =
            format!("fairlink_class_drops_total{{{labels}}} {}.0", net.class(name)["dropped_by"][cause]);
        assert!(metrics.contains(&sample), "{sample} is not in {metrics}");
    }
    let table = String::from_utf8(net.fairlink("status").stdout).unwrap();
    assert!(table.contains("dropped by: policer  full class  push-out"), "{table}");

    let policed = net.flow(SERVER, 1001);
    let is_done = AtomicBool::new(false);
    let top = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                policed.send(0..1);
                pause(1);
            }
        });
        let top = net.fairlink("top --count 2 --interval 500ms");
        is_done.store(true, Ordering::Relaxed);
        String::from_utf8(top.stdout).unwrap()
    });
    // The policer is the limit at once, and is named as the cause of drops from the second update on.
    let rows = top.lines().filter(|line| line.trim_start().starts_with("policed"));
    let mentions: Vec<usize> = rows.map(|row| row.matches("policer").count()).collect();
    assert!(mentions[0] <= 1, "{top}");
    assert_eq!(mentions[1], 2, "{top}");
}

#[test]
fn status_tells_of_the_packets_of_a_removed_class() {
    let Some(net) = Net::new(&[]) else { return };
    let policy = "link.rate = '100Mbit'
        class = [{ name = 'old', max = '8kbit', buffer = '100 packets', match = { dst_port = 1001 } }]";
    let mut shaper = net.shape(policy, "p.toml --dev out");
    net.flow(SERVER, 1001).send(0..100);
    eventually("they wait", || net.class("old")["queued_packets"].as_u64() > Some(80));
    net.write("p.toml", &policy.replace("'old'", "'new'"));
    assert!(net.fairlink("reload").status.success());
    assert!(net.status()["directions"][0]["removed"]["queued_packets"].as_u64() > Some(50));
    let table = String::from_utf8(net.fairlink("status").stdout).unwrap();
    assert!(table.contains("In classes that a reload has removed: "), "{table}");

    shaper.signal(rustix::process::Signal::TERM);
    shaper.wait_until_it_says("out: stopping once the queues have drained");
    shaper.stop();
}
