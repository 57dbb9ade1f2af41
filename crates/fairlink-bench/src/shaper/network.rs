//! Three namespaces in a row, and the programs that run in them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fairlink_shaper::control::FOLDER_VARIABLE;
use fairlink_shaper::netns::Namespace;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::capture::Frames;

pub const SERVER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);

/// Where our shaper serves its metrics, in the router's namespace.
pub const METRICS: &str = "127.0.0.1:9750";

/// What is on the router's interface `out`, towards the server.
pub enum Shaper {
    /// Commands for `tc -batch`.
    Htb(String),
    /// A policy.
    Fairlink(String),
}

/// A client, a router and a server, each in a namespace. Their programs are killed when it is dropped.
pub struct Network {
    pub client: Namespace,
    pub router: Namespace,
    server: Namespace,
    /// The shaper comes first, if it is ours.
    programs: Vec<Child>,
    folder: TempDir,
    classes: usize,
}

fn command(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap_or_default());
    // Only root has these on its path, and they hold `ip` and `tc`.
    command.args(words).env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin");
    command
}

fn output(namespace: &Namespace, line: &str) -> Result<String> {
    let output = namespace.run(|| command(line).output()).with_context(|| format!("cannot run {line}"))?;
    ensure!(output.status.success(), "{line} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

impl Network {
    pub fn new(shaper: &Shaper) -> Result<Self> {
        let client = Namespace::new()?;
        let router = Namespace::new()?;
        let server = Namespace::new()?;
        client.connect(&router, "in", [[10, 0, 1, 2].into(), [10, 0, 1, 1].into()])?;
        router.connect(&server, "out", [[10, 0, 2, 1].into(), SERVER])?;
        output(&client, "ip route add default via 10.0.1.1")?;
        output(&server, "ip route add default via 10.0.2.1")?;
        router.run(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1"))?;
        let mut network =
            Self { client, router, server, programs: Vec::new(), folder: tempfile::tempdir()?, classes: 0 };
        match shaper {
            Shaper::Htb(commands) => {
                let mut tc = network
                    .router
                    .run(|| command("tc -batch -").stdin(Stdio::piped()).stderr(Stdio::null()).spawn())?;
                tc.stdin.take().context("no pipe")?.write_all(commands.as_bytes())?;
                ensure!(tc.wait()?.success(), "tc refused\n{commands}");
            }
            Shaper::Fairlink(policy) => network.shape(policy)?,
        }
        output(&network.client, &format!("ping -c 1 -W 5 {SERVER}"))?;
        Ok(network)
    }

    /// Our binary, or the one that `FAIRLINK_BINARY` names, such as an earlier release.
    fn fairlink(&self) -> Result<Command> {
        let own = std::env::current_exe()?.with_file_name("fairlink");
        let mut command = Command::new(std::env::var_os("FAIRLINK_BINARY").map_or(own, PathBuf::from));
        command.current_dir(&self.folder).env(FOLDER_VARIABLE, self.folder.path().join("run"));
        Ok(command)
    }

    /// Runs a command of our binary on the router, and discards what it prints.
    pub fn ask(&self, arguments: &[&str]) -> Result<()> {
        let mut command = self.fairlink()?;
        let output = self.router.run(|| command.args(arguments).stdout(Stdio::null()).output())?;
        ensure!(output.status.success(), "{arguments:?} failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }

    /// Gives our shaper another policy.
    pub fn reload(&self, policy: &str) -> Result<()> {
        std::fs::write(self.folder.path().join("policy.toml"), policy)?;
        self.ask(&["reload"])
    }

    /// Makes every address of a prefix one of the server's.
    pub fn route_to_server(&self, prefix: &str) -> Result<()> {
        output(&self.router, &format!("ip route add {prefix} via {SERVER}"))?;
        output(&self.server, &format!("ip route add local {prefix} dev lo"))?;
        Ok(())
    }

    /// Starts to capture the packets that pass a filter.
    pub fn start_capture(&self, point: CapturePoint, filter: &str) -> Result<Capture> {
        let (namespace, device) = match point {
            CapturePoint::BeforeShaper => (&self.router, "in"),
            CapturePoint::AtServer => (&self.server, "out"),
        };
        let file = self.folder.path().join(device).with_extension("pcap");
        let mut command = command(&format!("tcpdump -i {device} -n -s 80 -B 65536 -Z root -w"));
        let mut tcpdump = namespace.run(|| command.arg(&file).arg(filter).stderr(Stdio::piped()).spawn())?;
        let mut log = BufReader::new(tcpdump.stderr.take().context("no pipe")?);
        log.read_line(&mut String::new())?;
        Ok(Capture { tcpdump, log, file })
    }

    /// A figure of our shaper's memory, by its name in `/proc/PID/status`.
    pub fn shaper_megabytes(&self, name: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.programs[0].id()))?;
        let line = status.lines().find(|line| line.starts_with(name)).context("no such figure")?;
        Ok(line.split_whitespace().nth(1).context("no number")?.parse::<f64>()? * 1024.0 / 1e6)
    }

    fn shape(&mut self, policy: &str) -> Result<()> {
        std::fs::write(self.folder.path().join("policy.toml"), policy)?;
        self.classes = policy.matches("[[class]]").count();
        let mut shape = self.fairlink()?;
        shape.args(["shape", "policy.toml", "--dev", "out", "--metrics", METRICS]);
        self.programs.push(self.router.run(|| shape.stderr(Stdio::piped()).spawn())?);
        let mut said = String::new();
        BufReader::new(self.programs[0].stderr.as_mut().context("no pipe")?).read_line(&mut said)?;
        ensure!(said.contains("shaping egress"), "the shaper said: {said}");
        Ok(())
    }

    pub fn classes(&self) -> usize {
        self.classes
    }

    /// Starts endless CUBIC flows to a port.
    pub fn tcp(&mut self, port: u16, flows: u32) -> Result<()> {
        let mut server = self.server.run(|| {
            command(&format!("iperf3 -s --forceflush -i 0 -p {port}"))
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
        })?;
        BufReader::new(server.stdout.as_mut().context("no pipe")?).read_line(&mut String::new())?;
        self.programs.push(server);
        self.start(&format!("iperf3 -c {SERVER} -p {port} -P {flows} -C cubic -i 0 -t 120"))
    }

    pub fn background_ping(&mut self) -> Result<()> {
        self.start(&format!("ping -q -i 0.2 -w 120 {SERVER}"))
    }

    fn start(&mut self, line: &str) -> Result<()> {
        self.programs
            .push(self.client.run(|| command(line).stdout(Stdio::null()).stderr(Stdio::null()).spawn())?);
        Ok(())
    }

    /// Sends `count` pings, and returns the round trips of those that came back: in milliseconds, shortest first.
    pub fn ping(&self, count: u32) -> Result<Vec<f64>> {
        let printed = output(&self.client, &format!("ping -n -i 0.01 -c {count} {SERVER}"))?;
        let times = printed.split(" time=").skip(1).filter_map(|rest| rest.split(' ').next()?.parse().ok());
        let mut times: Vec<f64> = times.collect();
        times.sort_by(f64::total_cmp);
        Ok(times)
    }

    /// The TCP that reaches the server in so many seconds, after a warm-up.
    pub fn capture(&self, warm_up: u64, seconds: u64) -> Result<Frames> {
        std::thread::sleep(Duration::from_secs(warm_up));
        let capture = self.start_capture(CapturePoint::AtServer, &format!("tcp and dst host {SERVER}"))?;
        // Finishing takes the last second.
        std::thread::sleep(Duration::from_secs(seconds - 1));
        Frames::read(&capture.finish()?)
    }

    /// How many packets have reached the server.
    pub fn received(&self) -> Result<u64> {
        let table = self.server.run(|| std::fs::read_to_string("/proc/thread-self/net/dev"))?;
        let row = table.split_once("out:").context("no such interface")?.1;
        Ok(row.split_whitespace().nth(1).context("no count")?.parse()?)
    }

    /// The seconds of CPU that our shaper has taken.
    pub fn shaper_cpu(&self) -> Result<f64> {
        let of_thread = |thread: std::io::Result<std::fs::DirEntry>| -> Result<f64> {
            let counts = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            Ok(counts.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
        };
        std::fs::read_dir(format!("/proc/{}/task", self.programs[0].id()))?.map(of_thread).sum()
    }
}

pub enum CapturePoint {
    BeforeShaper,
    AtServer,
}

/// A running `tcpdump`.
pub struct Capture {
    tcpdump: Child,
    log: BufReader<ChildStderr>,
    file: PathBuf,
}

impl Capture {
    /// Stops it, and returns its file. It is an error if it missed any packet.
    pub fn finish(mut self) -> Result<PathBuf> {
        // The kernel hands over a block of packets that is not full only after a second.
        std::thread::sleep(Duration::from_millis(1200));
        kill_process(Pid::from_child(&self.tcpdump), Signal::INT)?;
        let mut said = String::new();
        self.log.read_to_string(&mut said)?;
        ensure!(said.contains("\n0 packets dropped by kernel"), "tcpdump said: {said}");
        Ok(self.file.clone())
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        _ = self.tcpdump.kill().and_then(|()| self.tcpdump.wait());
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for program in self.programs.iter_mut().rev() {
            _ = program.kill().and_then(|()| program.wait());
        }
    }
}
