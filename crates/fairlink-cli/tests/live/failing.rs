//! Stopping, crashing, hanging, reloading, and interfaces that come and go.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::net::{BINARY, Flow, Net, PLAIN, SERVER, assert_all_in_order, assert_near, eventually, pause, sh};

fn both_ways(method: &str) -> String {
    format!("p.toml --ingress p.toml --dev out --attach {method}")
}

#[track_caller]
fn assert_shaped(net: &Net) {
    assert!(net.crossing_time() > 0.09);
}

/// Asserts that packets cross quickly. One of several tries will do, since a busy machine can slow any.
#[track_caller]
fn assert_unshaped(net: &Net) {
    assert!((0..5).any(|_| net.crossing_time() < 0.05));
}

#[test]
fn after_sigterm_the_queues_drain_in_order_and_the_interface_is_as_it_was() {
    queues_drain_after_sigterm("");
}

pub fn queues_drain_after_sigterm(more_arguments: &str) {
    let Some(net) = Net::new(&[]) else { return };
    let flow = net.flow(SERVER, 1);
    let methods = net.methods();
    let before = net.settings();
    for method in methods {
        let mut shaper = net.shape(PLAIN, &format!("{} {more_arguments}", both_ways(method)));
        let began = Instant::now();
        flow.send(0..400);
        shaper.signal(Signal::TERM);
        let received = flow.receive(400);
        assert_all_in_order(&received, 400);
        assert!(received[399].time - began > Duration::from_millis(390), "{method}");
        assert_eq!(shaper.exit_code(), Some(0), "{method}");
        assert_eq!(net.settings(), before, "{method}");
        assert_eq!(std::fs::read_dir(net.folder.path().join("run")).unwrap().count(), 0);
        assert_unshaped(&net);
    }
}

#[test]
fn a_second_signal_sends_what_is_left_at_once() {
    let Some(net) = Net::new(&[]) else { return };
    let flow = net.flow(SERVER, 1);
    let mut shaper = net.shape(&PLAIN.replace("8Mbit", "8kbit"), "p.toml --dev out");
    flow.send(0..80);
    let began = Instant::now();
    shaper.signal(Signal::INT);
    pause(100);
    shaper.stop();
    assert!(began.elapsed() < Duration::from_secs(2));
    assert_all_in_order(&flow.receive(80), 80);
}

#[test]
fn traffic_flows_within_two_seconds_of_a_kill_or_a_hang_and_a_restart_clears_up() {
    let Some(net) = Net::new(&[]) else { return };
    let flows = [net.flow(SERVER, 1), Flow::new(&net.server, &net.client, "10.0.1.2", 1)];
    let methods = net.methods();
    let before = net.settings();
    for method in methods {
        let mut shaper = net.shape(PLAIN, &both_ways(method));
        for signal in [Signal::STOP, Signal::KILL] {
            eventually("it shapes", || net.crossing_time() > 0.09);
            let began = Instant::now();
            shaper.signal(signal);
            pause(50);
            eventually("traffic flows", || flows.iter().all(Flow::gets_through));
            assert!(began.elapsed() < Duration::from_secs(2), "{method}, {signal:?}");
            assert_unshaped(&net);
            shaper.signal(Signal::CONT);
        }
        shaper.exit_code();
        net.shape(PLAIN, "p.toml --dev out").stop();
        assert_eq!(net.settings(), before, "{method}");
    }
}

#[test]
fn a_restart_clears_what_a_shaper_left_that_was_killed_with_its_watchdog() {
    let Some(net) = Net::new(&[]) else { return };
    let flow = net.flow(SERVER, 1);
    let before = net.settings();
    let mut shaper = net.shape(PLAIN, &both_ways("classic"));
    shaper.signal(Signal::STOP);
    sh(&net.router, &format!("kill -KILL $(cat /proc/{0}/task/{0}/children) {0}", shaper.id()));
    shaper.exit_code();
    assert!(!flow.gets_through());
    let mut shaper = net.shape(PLAIN, "p.toml --dev out");
    assert_shaped(&net);
    shaper.stop();
    assert_eq!(net.settings(), before);
}

#[test]
fn a_second_shaper_on_the_interface_is_refused_and_harms_nothing() {
    let Some(net) = Net::new(&[]) else { return };
    let _first = net.shape(PLAIN, "p.toml --dev out --attach classic");
    for line in
        ["{} shape --ingress p.toml --dev out", "FAIRLINK_RUNTIME_DIR=other {} shape p.toml --dev out"]
    {
        let mut second = net.spawn(&net.router, &line.replace("{}", &format!("exec {BINARY}")));
        assert_eq!(second.exit_code(), Some(2), "{}", second.said());
        assert!(second.said().contains("another fairlink is shaping it"), "{}", second.said());
    }
    assert_shaped(&net);
    assert_eq!(net.status()["state"], "shaping");
}

#[test]
fn others_qdiscs_and_filters_are_left_alone_with_a_warning_if_they_shape() {
    let Some(net) = Net::new(&[]) else { return };
    sh(
        &net.router,
        "tc qdisc add dev out root tbf rate 1gbit burst 1m limit 1m; tc qdisc add dev out clsact
         tc filter add dev out egress prio 5 u32 match ip dst 192.0.2.1 action mirred egress mirror dev in",
    );
    let methods = net.methods();
    let before = net.settings();
    for method in methods {
        let mut shaper = net.shape(PLAIN, &both_ways(method));
        shaper.wait_until_it_says("its tbf qdisc is left alone");
        shaper.wait_until_it_says("an egress filter that polices or redirects");
        assert_shaped(&net);
        shaper.stop();
        assert_eq!(net.settings(), before, "{method}");
    }
}

#[test]
fn an_ingress_qdisc_that_is_in_the_way_is_named_and_kept() {
    let Some(net) = Net::new(&[]) else { return };
    sh(&net.router, "tc qdisc add dev out ingress");
    let before = net.settings();
    net.shape(PLAIN, "--ingress p.toml --dev out --attach classic").stop();
    let refusal = net.fairlink("shape p.toml --dev out --attach classic");
    assert_eq!(refusal.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("tc qdisc del dev out ingress"));
    assert_eq!(net.settings(), before);
}

#[test]
fn an_interface_that_comes_late_flaps_changes_its_mtu_or_loses_its_hooks_is_picked_up() {
    let Some(net) = Net::new(&[]) else { return };
    let is = |state: &str| eventually(state, || net.status()["state"] == state);
    for method in net.methods() {
        sh(&net.router, "ip link del out");
        net.write("p.toml", PLAIN);
        let mut shaper = net.spawn(&net.router, &format!("exec {BINARY} shape {}", both_ways(method)));
        shaper.wait_until_it_says("waiting for it\n  help: check its name; there are `in`");
        for _ in 0..2 {
            sh(&net.router, "ip link del out || true");
            is("waiting");
            net.plug(&net.server, "out", 2);
            is("shaping");
            assert_shaped(&net);
        }

        sh(&net.router, "ip link set out down");
        is("down");
        sh(&net.router, "ip link set out mtu 9000 up");
        sh(&net.server, "ip link set out mtu 9000");
        is("shaping");
        assert_shaped(&net);
        let sender = net.router.run(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
        let receiver = net.server.run(|| std::net::UdpSocket::bind((SERVER, 1))).unwrap();
        let before = net.class("default")["sent_bytes"].as_u64();
        receiver.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        sender.send_to(&[0; 8900], (SERVER, 1)).unwrap();
        assert_eq!(receiver.recv(&mut [0; 9000]).unwrap(), 8900);
        assert!(net.class("default")["sent_bytes"].as_u64() > before);

        for harm in ["tc qdisc del dev out clsact || true", "ip link del $(ip -o link | grep -o 'fl[0-9]*e')"]
        {
            sh(&net.router, harm);
            pause(100);
            eventually("it shapes again", || net.crossing_time() > 0.09);
        }
        shaper.stop();
    }
}

#[test]
fn reload_and_sighup_lose_nothing_and_an_invalid_file_changes_nothing() {
    let Some(net) = Net::new(&[]) else { return };
    let policy = |cap, more| {
        format!(
            "link.rate = '100Mbit'
             class = [{more} {{ name = 'a', max = '{cap}', match = [{{ dst_port = 1 }}] }}, {{ name = 'b', max = '4Mbit', match = [{{ dst_port = 2 }}] }}]"
        )
    };
    net.write("in.toml", PLAIN);
    let shaper = net.shape(&policy("1Mbit", ""), "p.toml --ingress in.toml --dev out");
    let flows = [net.flow(SERVER, 1), net.flow(SERVER, 2)];
    let [a, b] = std::thread::scope(|scope| {
        let receivers = flows.each_ref().map(|flow| scope.spawn(|| flow.receive(800)));
        for flow in &flows {
            flow.send(0..400);
        }
        net.write("p.toml", &policy("8Mbit", ""));
        assert!(net.fairlink("reload").status.success());
        net.write("p.toml", &policy("8Mbit", "{ name = 'c' },"));
        shaper.signal(Signal::HUP);
        eventually("it has reloaded twice", || shaper.said().matches("reloaded").count() == 2);

        net.write("p.toml", &policy("1kbit", ""));
        net.write("in.toml", "link.rate = 'fast'");
        let refusal = net.fairlink("reload");
        let said = String::from_utf8(refusal.stderr).unwrap();
        assert_eq!(refusal.status.code(), Some(2), "{said}");
        assert!(said.contains("in.toml:1:"), "{said}");
        assert!(said.contains("old policy stays"), "{said}");
        for flow in &flows {
            flow.send(400..800);
        }
        receivers.map(|receiver| receiver.join().unwrap())
    });
    assert_all_in_order(&a, 800);
    assert_all_in_order(&b, 800);
    assert_near((a[799].time - a[499].time).as_secs_f64(), 0.3, 0.2);
    assert_eq!(net.class("a")["cap_bps"].as_f64(), Some(8e6));
    assert_eq!(net.class("c")["sent_packets"].as_u64(), Some(0));
}

#[test]
fn memory_stays_bounded_under_a_flood_from_endless_hosts() {
    let Some(net) = Net::new(&[]) else { return };
    let policy = "link = { rate = '1Mbit', buffer = 'unlimited', queue = 'fq-codel' }\nclass = [{ name = 'default', per = 'dst' }]";
    let shaper = net.shape(policy, "p.toml --dev out");
    sh(&net.router, &format!("ip route add 10.128.0.0/9 via {SERVER}"));
    net.flow(SERVER, 1);
    let socket = net.router.run(|| std::net::UdpSocket::bind("0.0.0.0:0")).unwrap();
    for host in 0..150_000 {
        socket.send_to(&[0; 1400], (std::net::Ipv4Addr::from_bits(0x0a80_0000 + host), 9)).unwrap();
    }
    let kilobytes = shaper.status_field("VmHWM");
    let class = net.class("default");
    assert!(kilobytes < 60_000, "{kilobytes} {class}");
    assert_eq!(class["hosts"], 1000, "{kilobytes} {class}");
    assert!(class["dropped_packets"].as_u64() > Some(40_000), "{kilobytes} {class}");
}

#[test]
fn what_is_missing_or_wrong_is_named_with_its_cure() {
    let Some(net) = Net::new(&["setpriv", "unshare"]) else { return };
    net.write("p.toml", PLAIN);
    let no_tun = "unshare -m sh -c 'mount -t tmpfs none /dev/net; exec {} shape p.toml --dev out'";
    for (line, words) in [
        (
            "setpriv --bounding-set -net_admin {} shape p.toml --dev out",
            "run it as root, or with CAP_NET_ADMIN",
        ),
        (no_tun, "modprobe tun"),
        ("{} shape p.toml --dev lo", "this kind of interface cannot be shaped"),
        ("{} shape p.toml --dev a/b", "cannot be an interface's name"),
        ("{} shape p.toml --dev out --attach xdp", "unknown method"),
        ("{} shape p.toml --dev out --metrics 192.0.2.1:9", "cannot listen on 192.0.2.1:9"),
        ("{} shape missing.toml --dev out", "missing.toml: cannot read it"),
        ("{} status", "no shaper is running"),
    ] {
        let mut program = net.spawn(&net.router, &format!("exec {}", line.replace("{}", BINARY)));
        assert_eq!(program.exit_code(), Some(2), "{line}: {}", program.said());
        assert!(program.said().contains(words), "{line}: {}", program.said());
    }
    assert_unshaped(&net);
}

#[test]
fn a_packet_that_goes_round_by_an_ifb_is_shaped_once() {
    let Some(net) = Net::new(&[]) else { return };
    sh(
        &net.router,
        "ip link add round up type ifb; tc qdisc add dev out clsact
         for way in ingress egress; do
           tc filter add dev out $way prio 10 protocol ip u32 match u32 0 0 action mirred egress redirect dev round
         done",
    );
    for method in net.methods() {
        let mut shaper = net.shape(PLAIN, &both_ways(method));
        assert_shaped(&net);
        Flow::new(&net.server, &net.client, "10.0.1.2", 1);
        assert!(net.class("default")["sent_packets"].as_u64() < Some(110), "{method}");
        shaper.stop();
    }
}

#[test]
fn it_shapes_where_its_clock_is_not_the_kernels() {
    let Some(net) = Net::new(&["unshare"]) else { return };
    net.write("p.toml", PLAIN);
    let shaper = net
        .spawn(&net.router, &format!("exec unshare --time --monotonic -5 {BINARY} shape p.toml --dev out"));
    shaper.wait_until_it_says(": shaping ");
    assert_shaped(&net);
}

/// The policy is a pipe, so the signal surely comes while it is being read.
#[test]
fn sighup_while_it_starts_does_not_end_it() {
    let Some(net) = Net::new(&[]) else { return };
    let pipe = net.folder.path().join("p.toml");
    sh(&net.router, &format!("mkfifo {}", pipe.display()));
    let shaper = net.spawn(&net.router, &format!("exec {BINARY} shape p.toml --dev out"));
    let mut writer = std::fs::File::options().write(true).open(&pipe).unwrap();
    shaper.signal(Signal::HUP);
    std::io::Write::write_all(&mut writer, PLAIN.as_bytes()).unwrap();
    drop(writer);
    shaper.wait_until_it_says(": shaping ");
}
