//! Three namespaces in a row, and the programs that run in them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fairlink_shaper::control::FOLDER_VARIABLE;
use fairlink_shaper::netns::Namespace;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::binary::{Binary, Refused};
use super::capture::Frames;
use super::testbed::{CLIENT, Hosts, SERVER, cpu_time, sh, shell};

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
    /// Our shaper's binary, once that runs.
    binary: Option<Binary>,
    folder: TempDir,
    classes: usize,
}

/// A command whose process is the program itself, so that it can be signalled and measured.
fn command(line: &str) -> Command {
    let mut command = shell(&format!("exec {line} \"$@\""));
    // The shell takes its first argument for its own name.
    command.arg("sh");
    command
}

impl Network {
    pub fn unshaped() -> Result<Self> {
        let client = Namespace::new()?;
        let router = Namespace::new()?;
        let server = Namespace::new()?;
        client.connect(&router, "in", [CLIENT, [10, 0, 1, 1].into()])?;
        router.connect(&server, "out", [[10, 0, 2, 1].into(), SERVER])?;
        sh(&client, "ip route add default via 10.0.1.1")?;
        sh(&server, "ip route add default via 10.0.2.1")?;
        router.run(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1"))?;
        sh(&client, &format!("ping -c 1 -W 5 {SERVER}"))?;
        let folder = tempfile::tempdir()?;
        Ok(Self { client, router, server, programs: Vec::new(), binary: None, folder, classes: 0 })
    }

    pub fn new(shaper: &Shaper) -> Result<Self> {
        let mut network = Self::unshaped()?;
        match shaper {
            Shaper::Htb(commands) => {
                let mut tc = network
                    .router
                    .run(|| command("tc -batch -").stdin(Stdio::piped()).stderr(Stdio::null()).spawn())?;
                tc.stdin.take().context("no pipe")?.write_all(commands.as_bytes())?;
                ensure!(tc.wait()?.success(), "tc refused\n{commands}");
            }
            Shaper::Fairlink(policy) => {
                network.shape(
                    &Binary::current()?,
                    policy,
                    &format!("policy.toml --dev out --metrics {METRICS}"),
                )?;
            }
        }
        sh(&network.client, &format!("ping -c 1 -W 5 {SERVER}"))?;
        Ok(network)
    }

    pub fn hosts(&self) -> Hosts<'_> {
        Hosts { client: &self.client, router: &self.router, server: &self.server }
    }

    fn fairlink(&self) -> Result<Command> {
        let mut command = Command::new(&self.binary.as_ref().context("our shaper is not running")?.0);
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

    pub fn status(&self) -> Result<Value> {
        let mut command = self.fairlink()?;
        let output = self.router.run(|| command.args(["status", "--json"]).output())?;
        serde_json::from_slice(&output.stdout).with_context(|| format!("`status` gave {output:?}"))
    }

    /// Gives our shaper another policy.
    pub fn reload(&self, policy: &str) -> Result<()> {
        std::fs::write(self.folder.path().join("policy.toml"), policy)?;
        self.ask(&["reload"])
    }

    /// Makes every address of a prefix one of the server's.
    pub fn route_to_server(&self, prefix: &str) -> Result<()> {
        sh(&self.router, &format!("ip route add {prefix} via {SERVER}"))?;
        sh(&self.server, &format!("ip route add local {prefix} dev lo"))?;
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

    /// Saves the policy as `policy.toml`, and starts `fairlink shape` with these arguments on the router. The
    /// error is [`Refused`] if the binary does not take them.
    pub fn shape(&mut self, binary: &Binary, policy: &str, arguments: &str) -> Result<()> {
        std::fs::write(self.folder.path().join("policy.toml"), policy)?;
        self.classes = policy.matches("[[class]]").count();
        self.binary = Some(binary.clone());
        let log = self.folder.path().join("log");
        let mut shape = self.fairlink()?;
        shape.arg("shape").args(arguments.split(' ')).stderr(File::create(&log)?);
        self.programs.push(self.router.run(|| shape.spawn())?);
        let began = Instant::now();
        loop {
            let ending = self.programs[0].try_wait()?;
            let said = std::fs::read_to_string(&log)?;
            if let Some(status) = ending {
                ensure!(status.code() == Some(2), "the shaper ended with {status}, and said: {said}");
                return Err(Refused(said.lines().next().unwrap_or_default().to_owned()).into());
            }
            if said.contains(": shaping ") {
                return Ok(());
            }
            ensure!(began.elapsed() < Duration::from_secs(60), "the shaper did not start, and said: {said}");
            std::thread::sleep(Duration::from_millis(10));
        }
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
        let printed = sh(&self.client, &format!("ping -n -i 0.01 -c {count} {SERVER}"))?;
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

    /// The CPU time that our shaper's threads have taken, by their names.
    pub fn shaper_threads(&self) -> Result<BTreeMap<String, Duration>> {
        let mut times = BTreeMap::new();
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.programs[0].id()))? {
            let thread = thread?.path();
            let name = std::fs::read_to_string(thread.join("comm"))?;
            *times.entry(name.trim_end().to_owned()).or_default() += cpu_time(&thread)?;
        }
        Ok(times)
    }

    /// The seconds of CPU that our shaper has taken.
    pub fn shaper_cpu(&self) -> Result<f64> {
        Ok(self.shaper_threads()?.values().sum::<Duration>().as_secs_f64())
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
