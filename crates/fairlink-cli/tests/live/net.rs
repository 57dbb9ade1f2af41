//! A client, a router and a server, and a shaper on the router's interface `out`.

use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use fairlink_shaper::netns::Namespace;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::testbed::{self, Hosts, shell};

pub const BINARY: &str = env!("CARGO_BIN_EXE_fairlink");
pub const METHODS: [&str; 3] = ["tcx", "filter", "classic"];
pub const SERVER: &str = "10.0.2.2";

/// A link of 8 Mbit/s, so a frame of 1,000 bytes takes a millisecond.
pub const PLAIN: &str = "link.rate = '8Mbit'\nclass = [{ name = 'default' }]";

/// The tests measure time, so they run one at a time.
static TURN: Mutex<()> = Mutex::new(());

pub fn turn() -> MutexGuard<'static, ()> {
    TURN.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Reports a test as not run. It writes straight to stderr, since the harness hides a passing test's output.
pub fn skip<T>(why: &str) -> Option<T> {
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var("FAIRLINK_NETWORK_TESTS").as_deref() != Ok("required"), "{name} cannot run: {why}");
    _ = writeln!(std::io::stderr(), "NOT RUN: {name}: {why}");
    None
}

pub fn pause(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

/// Waits up to eight seconds for a condition to hold.
#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) {
    eventually_within(Duration::from_secs(8), what, holds);
}

/// Waits up to `timeout` for a condition to hold.
#[track_caller]
pub fn eventually_within(timeout: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < timeout, "never came true: {what}");
        pause(20);
    }
}

/// Runs a shell command that must succeed, and returns what it prints.
#[track_caller]
pub fn sh(namespace: &Namespace, line: &str) -> String {
    testbed::sh(namespace, line).unwrap()
}

/// A background process whose output goes to a file. It is killed when dropped.
pub struct Program {
    child: Child,
    log: PathBuf,
}

impl Program {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn said(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn wait_until_it_says(&self, words: &str) {
        eventually(&format!("{words} in {}", self.log.display()), || self.said().contains(words));
    }

    /// A field of /proc/PID/status that is a number, such as `Threads`, or `VmHWM` in kB.
    pub fn status_field(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let (_, after_name) = status.split_once(&format!("\n{name}:")).unwrap();
        after_name.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// The folder in /proc of its thread with this name.
    pub fn thread(&self, name: &str) -> Option<PathBuf> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        let has_name = |folder: &PathBuf| {
            std::fs::read_to_string(folder.join("comm")).is_ok_and(|it| it.trim_end() == name)
        };
        threads.map(|thread| thread.unwrap().path()).find(has_name)
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("it ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.exit_code(), Some(0), "{}", self.said());
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.said());
        }
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Three namespaces in a row, and a folder for policies, logs and control sockets.
pub struct Net {
    pub client: Namespace,
    pub router: Namespace,
    pub server: Namespace,
    pub folder: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Net {
    /// Makes the network. Returns `None` if that is not allowed, or one of these programs is missing.
    pub fn new(programs: &[&str]) -> Option<Self> {
        let turn = turn();
        let is_missing =
            |name: &&&str| !shell(&format!("command -v {name}")).output().is_ok_and(|it| it.status.success());
        if let Some(name) = programs.iter().chain(&["ip", "tc"]).find(is_missing) {
            return skip(&format!("`{name}` is not installed"));
        }
        let [Ok(client), Ok(router), Ok(server)] = [(); 3].map(|()| Namespace::new()) else {
            return skip("it needs root, or `unshare -Ur cargo test`");
        };
        if std::fs::File::options().write(true).open("/dev/net/tun").is_err() {
            return skip("it needs /dev/net/tun");
        }
        let net = Self { client, router, server, folder: tempfile::tempdir().unwrap(), _turn: turn };
        for namespace in [&net.client, &net.router, &net.server] {
            sh(
                namespace,
                "cd /proc/sys/net; echo 0 > ipv6/conf/default/accept_dad; echo 0 > ipv6/conf/default/router_solicitations",
            );
        }
        sh(&net.router, "cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding");
        net.plug(&net.client, "in", 1);
        net.plug(&net.server, "out", 2);
        Some(net)
    }

    /// Makes the network, for a test of what the `classic` method cannot do.
    pub fn with_bpf(programs: &[&str]) -> Option<Self> {
        let net = Self::new(programs)?;
        if net.bpf_methods().is_empty() { skip("it needs CAP_BPF") } else { Some(net) }
    }

    pub fn hosts(&self) -> Hosts<'_> {
        Hosts { client: &self.client, router: &self.router, server: &self.server }
    }

    /// Joins a host to the router, in 10.0.N.0/24 and fd00:N::/64.
    pub fn plug(&self, host: &Namespace, name: &str, number: u8) {
        self.router.connect(host, name, [[10, 0, number, 1].into(), [10, 0, number, 2].into()]).unwrap();
        sh(&self.router, &format!("ip address add fd00:{number}::1/64 dev {name}"));
        let routes =
            format!("ip route add default via 10.0.{number}.1; ip route add default via fd00:{number}::1");
        sh(host, &format!("ip address add fd00:{number}::2/64 dev {name}; {routes}"));
    }

    /// The attachment methods that are allowed here. In a user namespace only `classic` is.
    pub fn methods(&self) -> Vec<&'static str> {
        self.write("probe.toml", PLAIN);
        let is_allowed = |method: &&str| {
            let mut probe = self
                .spawn(&self.router, &format!("exec {BINARY} shape probe.toml --dev in --attach {method}"));
            eventually("it speaks", || probe.said().ends_with('\n'));
            let allowed = probe.said().contains("shaping");
            if allowed {
                probe.stop()
            } else {
                _ = skip::<()>(&probe.said())
            }
            allowed
        };
        static ALLOWED: std::sync::OnceLock<Vec<&str>> = std::sync::OnceLock::new();
        ALLOWED.get_or_init(|| METHODS.into_iter().filter(is_allowed).collect()).clone()
    }

    pub fn bpf_methods(&self) -> Vec<&'static str> {
        self.methods().into_iter().filter(|&method| method != "classic").collect()
    }

    pub fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join(name), text).unwrap();
    }

    fn in_folder(&self, line: &str) -> Command {
        let mut command = shell(line);
        command
            .current_dir(&self.folder)
            .env("FAIRLINK_RUNTIME_DIR", self.folder.path().join("run"))
            .stdin(Stdio::null());
        command
    }

    pub fn spawn(&self, namespace: &Namespace, line: &str) -> Program {
        let (file, log) = tempfile::NamedTempFile::new_in(&self.folder).unwrap().keep().unwrap();
        let mut command = self.in_folder(line);
        command.stdout(file.try_clone().unwrap()).stderr(file);
        Program { child: namespace.run(|| command.spawn()).unwrap(), log }
    }

    /// Saves the policy as `p.toml`, and starts `fairlink shape` with these arguments on the router.
    #[track_caller]
    pub fn shape(&self, policy: &str, arguments: &str) -> Program {
        self.shape_by("", policy, arguments)
    }

    /// Starts a shaper as [`Self::shape`] does, by way of a command such as `chrt --rr 7`.
    #[track_caller]
    pub fn shape_by(&self, launcher: &str, policy: &str, arguments: &str) -> Program {
        self.write("p.toml", policy);
        let shaper = self.spawn(&self.router, &format!("exec {launcher} {BINARY} shape {arguments}"));
        shaper.wait_until_it_says(": shaping ");
        shaper
    }

    /// Runs another command of the binary on the router. A shaper that starts though it should not is stopped in the end.
    pub fn fairlink(&self, arguments: &str) -> Output {
        self.router
            .run(|| self.in_folder(&format!("exec timeout 120 {BINARY} {arguments}")).output())
            .unwrap()
    }

    /// What a command prints, which must succeed.
    #[track_caller]
    pub fn printed(&self, arguments: &str) -> String {
        let output = self.fairlink(arguments);
        assert!(output.status.success(), "{arguments}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// The error of a command, which must end with the status for bad input.
    #[track_caller]
    pub fn refusal(&self, arguments: &str) -> String {
        let output = self.fairlink(arguments);
        assert_eq!(output.status.code(), Some(2), "{arguments}: {output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let output = self.fairlink("status --json");
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
    }

    /// The path of the only shaper's control socket.
    pub fn control_socket(&self) -> PathBuf {
        let entries = std::fs::read_dir(self.folder.path().join("run")).unwrap();
        entries.map(|entry| entry.unwrap().path()).find(|path| path.extension().unwrap() == "sock").unwrap()
    }

    /// A class of the first direction.
    #[track_caller]
    pub fn class(&self, name: &str) -> Value {
        self.status()["directions"][0]["classes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == name)
            .unwrap()
            .clone()
    }

    /// The packets that a class has sent, in the direction that has this index in `status`.
    #[track_caller]
    pub fn sent_packets(&self, direction: usize, class: &str) -> u64 {
        let status = self.status();
        let classes = status["directions"][direction]["classes"].as_array().unwrap();
        classes.iter().find(|it| it["name"] == class).unwrap()["sent_packets"].as_u64().unwrap()
    }

    /// A listing of all the router's settings that a shaper could leave changed.
    pub fn settings(&self) -> String {
        let filters = "for d in in out; do tc filter show dev $d ingress; tc filter show dev $d egress; done";
        sh(&self.router, &format!("ip -d link; ip -4 route; ip rule; tc qdisc; {filters}"))
    }

    /// A flow from the client to a port of the server.
    pub fn flow(&self, address: &str, port: u16) -> Flow {
        Flow::new(&self.client, &self.server, address, port)
    }

    /// The seconds that 100 frames take to cross: 0.1 under [`PLAIN`], and next to none unshaped. NaN if any is lost.
    pub fn crossing_time(&self) -> f64 {
        let flow = self.flow(SERVER, 0);
        let began = Instant::now();
        flow.send(0..100);
        if flow.receive(100).len() == 100 { began.elapsed().as_secs_f64() } else { f64::NAN }
    }
}

/// Numbered UDP datagrams, in IPv4 frames of 1,000 bytes.
pub struct Flow {
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl Flow {
    pub fn new(from: &Namespace, to: &Namespace, address: &str, port: u16) -> Self {
        let any = if address.contains(':') { "[::]:0" } else { "0.0.0.0:0" };
        Self::from_socket(from.run(|| UdpSocket::bind(any)).unwrap(), to, address, port)
    }

    pub fn from_socket(sender: UdpSocket, to: &Namespace, address: &str, port: u16) -> Self {
        let receiver = to.run(|| UdpSocket::bind((address, port))).unwrap();
        let address: SocketAddr = receiver.local_addr().unwrap();
        sender.connect(address).unwrap();
        _ = rustix::net::sockopt::set_socket_recv_buffer_size_force(&receiver, 8 << 20);
        let flow = Self { sender, receiver };
        // The kernel queues only a few packets while it resolves a neighbour, so have that done first.
        eventually("a first datagram arrives", || flow.gets_through());
        flow
    }

    /// Whether a datagram sent now arrives within 50 ms.
    pub fn gets_through(&self) -> bool {
        _ = self.sender.send(&[0; 4]);
        self.receiver.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        self.receiver.recv(&mut [0; 4]).is_ok()
    }

    pub fn send(&self, numbers: std::ops::Range<u32>) {
        for number in numbers {
            _ = self.sender.send(&[&number.to_be_bytes()[..], &[0; 954]].concat());
        }
    }

    /// Receives up to `most` datagrams. It gives up after half a second of silence.
    pub fn receive(&self, most: usize) -> Vec<Arrival> {
        self.receiver.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        let mut data = [0; 2000];
        let mut arrivals = Vec::new();
        while arrivals.len() < most {
            let Ok(size) = self.receiver.recv(&mut data) else { break };
            // A datagram of four bytes is a late probe from `gets_through`.
            if size > 4 {
                let number = u32::from_be_bytes(*data.first_chunk().unwrap());
                arrivals.push(Arrival { number, time: Instant::now() });
            }
        }
        arrivals
    }
}

/// A datagram that a [`Flow`] has delivered.
pub struct Arrival {
    pub number: u32,
    pub time: Instant,
}

/// Asserts that the datagrams numbered `0..count` have all arrived, in order.
#[track_caller]
pub fn assert_all_in_order(arrivals: &[Arrival], count: u32) {
    let numbers: Vec<u32> = arrivals.iter().map(|arrival| arrival.number).collect();
    assert_eq!(numbers, Vec::from_iter(0..count));
}

/// The Mbit/s of IPv4 frames that each flow delivers in a second and a half, if all are sent far too fast.
pub fn rates<const N: usize>(flows: [&Flow; N]) -> [f64; N] {
    let began = Instant::now();
    let span = Duration::from_millis(300)..Duration::from_millis(1800);
    std::thread::scope(|scope| {
        let receivers = flows.map(|flow| scope.spawn(|| flow.receive(usize::MAX)));
        while began.elapsed() < span.end {
            for flow in flows {
                flow.send(0..10);
            }
            pause(4);
        }
        receivers.map(|receiver| {
            let arrivals = receiver.join().unwrap();
            let frames = arrivals.iter().filter(|arrival| span.contains(&(arrival.time - began))).count();
            frames as f64 * 0.008 / 1.5
        })
    })
}

/// Runs `work` while each flow is sent about 16 Mbit/s.
pub fn while_flooding<T>(flows: &[Flow], work: impl FnOnce() -> T) -> T {
    // The sender is dropped even if `work` panics, which ends the flood.
    let (keep_going, is_over) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let _keep_going = keep_going;
        scope.spawn(move || {
            while is_over.recv_timeout(Duration::from_millis(2)) == Err(RecvTimeoutError::Timeout) {
                flows.iter().for_each(|flow| flow.send(0..4));
            }
        });
        work()
    })
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, part: f64) {
    assert!((actual / expected - 1.0).abs() <= part, "{actual} is not within {part} of {expected}");
}
