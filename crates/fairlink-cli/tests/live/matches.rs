//! Rules on `mark`, `in_dev`, `cgroup` and `length`, and refusing those that cannot match.

use std::path::PathBuf;
use std::time::Duration;

use fairlink_shaper::netns::Namespace;

use crate::net::{BINARY, Flow, Net, PLAIN, SERVER, assert_all_in_order, eventually, sh, skip};
use crate::testbed::busy::tcp_rate;
use crate::testbed::nft::{self, Counters};

const PACKETS: u32 = 20;

/// A policy with a class for each name, which has that one entry in its `match`.
fn policy(classes: &[(&str, &str)]) -> String {
    let mut text = "link.rate = '100Mbit'\n[[class]]\nname = 'default'\n".to_owned();
    for (name, entry) in classes {
        text += &format!("[[class]]\nname = '{name}'\nmatch = [{{ {entry} }}]\n");
    }
    text
}

/// Whether a class gets all the packets that `send` delivers. It may get a few stray ones too.
fn gets_all(net: &Net, class: &str, send: impl FnOnce()) -> bool {
    let before = net.sent_packets(0, class);
    send();
    net.sent_packets(0, class) - before >= u64::from(PACKETS)
}

fn gets_flow(net: &Net, class: &str, flow: &Flow) -> bool {
    gets_all(net, class, || {
        flow.send(0..PACKETS);
        assert_all_in_order(&flow.receive(PACKETS as usize), PACKETS);
    })
}

#[test]
fn a_rule_matches_the_mark_or_the_bits_of_a_mask() {
    let Some(net) = Net::with_bpf(&["nft"]) else { return };
    let marking = "table ip marking {
        chain label {
            type filter hook forward priority 0
            meta mark set udp dport map { 1: 7, 2: 0x107, 3: 0xffff02ff, 4: 0x300 }
        }
    }";
    nft::load(&net.router, marking).unwrap();
    let policy = policy(&[("seven", "mark = 7"), ("masked", "mark = '0x200/0xff00'")]);
    for method in net.bpf_methods() {
        let mut shaper = net.shape(&policy, &format!("p.toml --dev out --attach {method}"));
        for (port, class) in [(1, "seven"), (2, "default"), (3, "masked"), (4, "default"), (5, "default")] {
            assert!(
                gets_flow(&net, class, &net.flow(SERVER, port)),
                "{method}, port {port}: {}",
                net.status()
            );
        }
        shaper.stop();
    }
}

#[test]
fn a_rule_matches_the_interface_that_a_packet_came_in_by_even_one_made_later() {
    let Some(net) = Net::with_bpf(&[]) else { return };
    let policy = policy(&[("lan", "in_dev = 'in'"), ("guests", "in_dev = 'guest0'")]);
    for method in net.bpf_methods() {
        let mut shaper = net.shape(&policy, &format!("p.toml --dev out --attach {method}"));
        assert!(gets_flow(&net, "lan", &net.flow(SERVER, 1)), "{method}");
        assert!(gets_flow(&net, "default", &Flow::new(&net.router, &net.server, SERVER, 1)), "{method}");
        // The second interface of the name has another index.
        for _ in 0..2 {
            let guest = Namespace::new().unwrap();
            net.plug(&guest, "guest0", 3);
            let flow = Flow::new(&guest, &net.server, SERVER, 1);
            eventually("the guest's packets match", || gets_flow(&net, "guests", &flow));
            sh(&net.router, "ip link del guest0");
        }
        shaper.stop();
    }
}

#[test]
fn a_rule_on_an_alternative_name_or_on_a_bridges_port_gets_a_warning() {
    let Some(net) = Net::with_bpf(&[]) else { return };
    sh(&net.router, "ip link property add dev in altname lan");
    sh(&net.router, "ip link add br0 type bridge; ip link add port0 master br0 type veth peer name far0");
    let policy =
        policy(&[("lan", "in_dev = 'lan'"), ("port", "in_dev = 'port0'"), ("bridge", "in_dev = 'br0'")]);
    let shaper = net.shape(&policy, "p.toml --dev out");
    shaper.wait_until_it_says("is only an alternative name");
    shaper.wait_until_it_says("is a port");
    assert_eq!(shaper.said().matches("help: ").count(), 2, "{}", shaper.said());
}

/// A cgroup of version 2, which is removed when this is dropped.
struct Cgroup {
    folder: PathBuf,
    /// Its path from the root of the hierarchy.
    path: String,
}

impl Cgroup {
    /// Makes one below this process's own. `None` if that cannot be done.
    fn below_own() -> Option<Self> {
        let mounts = std::fs::read_to_string("/proc/self/mounts").ok()?;
        let mount =
            mounts.lines().find(|line| line.split(' ').nth(2) == Some("cgroup2"))?.split(' ').nth(1)?;
        let memberships = std::fs::read_to_string("/proc/self/cgroup").ok()?;
        let own = memberships.lines().find_map(|line| line.strip_prefix("0::"))?.trim_end_matches('/');
        let path = format!("{own}/fairlink-test-{}", std::process::id());
        let folder = PathBuf::from(format!("{mount}{path}"));
        std::fs::create_dir(&folder).ok()?;
        Some(Self { folder, path })
    }

    fn child(&self, name: &str) -> Self {
        let folder = self.folder.join(name);
        std::fs::create_dir(&folder).unwrap();
        Self { folder, path: format!("{}/{name}", self.path) }
    }

    /// Pings the server from a process in this cgroup.
    fn ping(&self, net: &Net) {
        let join = format!("echo $$ > '{}/cgroup.procs'", self.folder.display());
        sh(&net.router, &format!("{join}; exec ping -q -f -c {PACKETS} -w 5 {SERVER}"));
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        _ = std::fs::remove_dir(&self.folder);
    }
}

#[test]
fn a_rule_matches_a_local_senders_cgroup_and_those_made_below_it_later() {
    let Some(net) = Net::with_bpf(&["ping"]) else { return };
    let Some(slice) = Cgroup::below_own() else {
        return skip("it needs a cgroup2 hierarchy that it may write to").unwrap_or_default();
    };
    let backup = slice.child("backup");
    let namesake = slice.child("backup2");
    let policy = policy(&[("backup", &format!("cgroup = '{}'", backup.path.trim_start_matches('/')))]);
    for method in net.bpf_methods() {
        let mut shaper = net.shape(&policy, &format!("p.toml --dev out --attach {method}"));
        assert!(gets_all(&net, "backup", || backup.ping(&net)), "{method}");
        assert!(gets_all(&net, "default", || namesake.ping(&net)), "{method}");
        assert!(gets_all(&net, "default", || slice.ping(&net)), "{method}");
        assert!(gets_flow(&net, "default", &net.flow(SERVER, 1)), "{method}");
        let job = backup.child("job");
        eventually("the new cgroup's packets match", || gets_all(&net, "backup", || job.ping(&net)));
        shaper.stop();
    }
}

#[test]
fn a_rule_matches_the_ip_length_which_for_a_gso_packet_is_that_of_its_segments() {
    let Some(net) = Net::new(&["nft"]) else { return };
    let counting = "table ip counting {
        counter gso {}
        chain count { type filter hook forward priority 0; meta length > 1500 counter name gso; }
    }";
    nft::load(&net.router, counting).unwrap();
    let gso_packets = || Counters::read(&net.router).unwrap().packets("gso").unwrap();
    let policy = policy(&[
        ("ipv4", "length = 986"),
        ("ipv6", "length = 1006"),
        ("full", "length = '1400-1500'"),
        ("oversize", "length = '1501-65535'"),
    ]);
    for method in net.methods() {
        let mut shaper = net.shape(&policy, &format!("p.toml --dev out --attach {method}"));
        assert!(gets_flow(&net, "ipv4", &net.flow(SERVER, 1)), "{method}");
        assert!(gets_flow(&net, "ipv6", &net.flow("fd00:2::2", 1)), "{method}");
        let before = gso_packets();
        tcp_rate(net.hosts(), Duration::ZERO, Duration::from_millis(300)).unwrap();
        assert!(gso_packets() > before, "{method}: TCP sent no GSO packet");
        assert_eq!(net.sent_packets(0, "oversize"), 0, "{method}");
        assert!(
            net.sent_packets(0, "full") > 5 * net.sent_packets(0, "default"),
            "{method}: {}",
            net.status()
        );
        shaper.stop();
    }
}

/// Asserts that a valid policy with a rule on `key` neither starts nor reloads under these arguments.
#[track_caller]
fn assert_refused(net: &Net, key: &str, value: &str, arguments: &str) {
    let policy = policy(&[("picked", &format!("{key} = {value}"))]);
    net.write("p.toml", &policy);
    let check = net.fairlink("check p.toml");
    assert!(check.status.success(), "{check:?}");
    let before = net.settings();
    let mut refused = net.spawn(&net.router, &format!("exec {BINARY} shape {arguments}"));
    assert_eq!(refused.exit_code(), Some(2), "{key}: {}", refused.said());
    assert!(refused.said().contains(key), "{key}: {}", refused.said());
    assert!(refused.said().contains("help: "), "{key}: {}", refused.said());
    assert_eq!(net.settings(), before, "{key}");

    let mut shaper = net.shape(PLAIN, arguments);
    net.write("p.toml", &policy);
    let reload = net.fairlink("reload");
    let said = String::from_utf8_lossy(&reload.stderr);
    assert_eq!(reload.status.code(), Some(2), "{key}: {said}");
    assert!(said.contains(key), "{key}: {said}");
    let status = net.status();
    assert_eq!(status["state"], "shaping", "{key}");
    assert_eq!(status["directions"][0]["link_bps"].as_f64(), Some(8e6), "{key}");
    shaper.stop();
}

#[test]
fn the_classic_method_refuses_rules_on_what_only_the_kernel_knows() {
    let Some(net) = Net::new(&[]) else { return };
    for (key, value) in [("mark", "7"), ("in_dev", "'in'"), ("cgroup", "'system.slice'")] {
        assert_refused(&net, key, value, "p.toml --dev out --attach classic");
    }
}

#[test]
fn a_rule_on_the_senders_cgroup_is_refused_for_incoming_packets() {
    let Some(net) = Net::with_bpf(&[]) else { return };
    assert_refused(&net, "cgroup", "'system.slice'", "--ingress p.toml --dev out");
}
