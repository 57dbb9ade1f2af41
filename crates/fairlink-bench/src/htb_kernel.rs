//! The kernel's HTB under UDP load, in a network namespace that ends with the process.

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// The first argument with which this program runs itself in the namespace.
pub const INSIDE: &str = "--htb-in-namespace";

/// The bytes of each packet, from the Ethernet header on.
pub const FRAME: usize = 1042;

/// The bytes of a packet's Ethernet, IPv4 and UDP headers.
pub const HEADERS: usize = 42;

pub const SENDER: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 1);

const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(8);

/// Where the scripts expect the packets of class `1:leaf` to be going.
pub fn destination(leaf: u8) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(10, 9, 0, leaf), 5000 + u16::from(leaf))
}

/// What a command prints, if it succeeds.
pub fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The bits a second that each of the `busy` leaves gets under the script's HTB.
pub fn shares(script: &Path, busy: &[u8]) -> Result<Vec<f64>> {
    let mut command = Command::new("unshare");
    command.args(["--net", "--map-root-user"]).arg(std::env::current_exe()?).arg(INSIDE).arg(script);
    // Only root has these on its path, and they hold `ip` and `tc`.
    command.env("PATH", format!("{}:/usr/sbin:/sbin", std::env::var("PATH")?));
    let printed = output(command.args(busy.iter().map(u8::to_string)))?;
    Ok(printed.split_whitespace().map(str::parse).collect::<Result<_, _>>()?)
}

fn run(line: &str) -> Result<String> {
    let mut words = line.split(' ');
    output(Command::new(words.next().unwrap_or_default()).args(words))
}

/// The time, and the bytes that each leaf has sent. Each must have packets waiting.
fn counters(busy: &[u8]) -> Result<(Instant, Vec<f64>)> {
    let listing = run("tc -s class show dev wan0")?;
    let now = Instant::now();
    let sent = busy.iter().map(|leaf| {
        let (_, class) = listing.split_once(&format!("class htb 1:{leaf} ")).context("a leaf is missing")?;
        let after = |key| class.split_whitespace().skip_while(|&word| word != key).nth(1).unwrap_or_default();
        ensure!(after("backlog") != "0b", "the load did not keep class 1:{leaf} busy");
        Ok(after("Sent").parse()?)
    });
    Ok((now, sent.collect::<Result<_>>()?))
}

/// The arguments are the script and the busy leaves. Prints each one's rate.
pub fn inside(arguments: &[String]) -> Result<()> {
    let [script, busy @ ..] = arguments else { bail!("{INSIDE} is for this program's own use") };
    let busy: Vec<u8> = busy.iter().map(|leaf| leaf.parse()).collect::<Result<_, _>>()?;
    ensure!(!run("ip -oneline address")?.contains("inet"), "this is not a new network namespace");
    // With no ARP, packets leave at once, and the far end throws them away.
    run("ip link add wan0 type veth peer name far0")?;
    run("ip link set far0 up")?;
    run("ip link set wan0 arp off up")?;
    run(&format!("ip address add {SENDER}/24 dev wan0"))?;
    output(Command::new("sh").args([script, "start"]))?;

    let open = |&leaf: &u8| {
        let socket = UdpSocket::bind((SENDER, 0))?;
        socket.connect(destination(leaf))?;
        socket.set_nonblocking(true).map(|()| socket)
    };
    let sockets: Vec<UdpSocket> = busy.iter().map(open).collect::<Result<_, _>>()?;
    let ((began, before), (ended, after)) = std::thread::scope(|scope| {
        let meter = scope.spawn(|| -> Result<_> {
            std::thread::sleep(WARM_UP);
            let before = counters(&busy)?;
            std::thread::sleep(MEASURED);
            Ok((before, counters(&busy)?))
        });
        // A socket takes packets until its buffer's worth waits in its class.
        while !meter.is_finished() {
            for socket in &sockets {
                for _ in 0..32 {
                    if socket.send(&[0; FRAME - HEADERS]).is_err() {
                        break;
                    }
                }
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        meter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    for (before, after) in before.iter().zip(after) {
        println!("{}", 8.0 * (after - before) / (ended - began).as_secs_f64());
    }
    Ok(())
}
