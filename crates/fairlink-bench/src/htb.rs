//! The scripts in `examples/htb` on the kernel's HTB, beside `fairlink sim` of what `import tc` makes of them.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::htb_kernel::{self, FRAME, HEADERS, SENDER, destination, output};

struct Case {
    /// The script's name in `examples/htb`.
    script: &'static str,
    /// The link's rate in Mbit/s.
    link: f64,
    /// The leaves that are busy.
    busy: &'static [u8],
    /// Whether the import says that the kernel's rates and ours will differ.
    differs: bool,
}

const CASES: [Case; 14] = [
    Case { script: "rates", link: 16.0, busy: &[10, 20, 30], differs: false },
    Case { script: "rates", link: 16.0, busy: &[20, 30], differs: false },
    Case { script: "quanta", link: 20.0, busy: &[10, 20, 30], differs: false },
    Case { script: "priorities", link: 12.0, busy: &[10, 20, 30, 40], differs: false },
    Case { script: "priorities", link: 12.0, busy: &[10, 40], differs: false },
    Case { script: "three-levels", link: 20.0, busy: &[11, 12, 21, 22], differs: false },
    Case { script: "three-levels", link: 20.0, busy: &[12, 22], differs: false },
    Case { script: "hashed", link: 18.0, busy: &[11, 12, 13, 14, 99], differs: false },
    Case { script: "hashed", link: 18.0, busy: &[11, 13, 99], differs: false },
    Case { script: "across-subtrees", link: 16.0, busy: &[11, 12, 21, 22], differs: false },
    Case { script: "across-subtrees", link: 16.0, busy: &[11, 22], differs: true },
    Case { script: "short-turns", link: 16.0, busy: &[10, 20], differs: true },
    Case { script: "oversold", link: 10.0, busy: &[10], differs: false },
    Case { script: "oversold", link: 10.0, busy: &[10, 20], differs: true },
];

/// The simulation is offered traffic for this many seconds, and is measured in all but the first.
const SECONDS: u32 = 9;

/// A capture in which each busy leaf is offered the link's rate, so that the policy's rules are tried too.
fn capture(busy: &[u8], link: f64) -> Vec<u8> {
    // The pcap header: version 2.4, times in microseconds, Ethernet frames.
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, HEADERS as u32, 1].map(u32::to_le_bytes).concat();
    for time in (0..SECONDS * 1_000_000).step_by((8.0 * FRAME as f64 / link) as usize) {
        for to in busy.iter().map(|&leaf| destination(leaf)) {
            file.extend(
                [time / 1_000_000, time % 1_000_000, HEADERS as u32, FRAME as u32]
                    .map(u32::to_le_bytes)
                    .concat(),
            );
            // The Ethernet, IPv4 and UDP headers. The payload is not captured.
            file.extend([0; 12].into_iter().chain([0x08, 0]));
            file.extend([0x4500, FRAME as u16 - 14, 0, 0, 0x4011, 0].map(u16::to_be_bytes).concat());
            file.extend([SENDER.octets(), to.ip().octets()].concat());
            file.extend([40_000, to.port(), FRAME as u16 - 34, 0].map(u16::to_be_bytes).concat());
        }
    }
    file
}

/// The bits a second that each busy leaf gets, and whether the import compared the policy with HTB in a warning.
fn simulated(script: &Path, busy: &[u8], link: f64) -> Result<(Vec<f64>, bool)> {
    let program = std::env::current_exe()?.with_file_name("fairlink");
    let policy = output(Command::new(&program).args(["import", "tc"]).arg(script))?;
    let warned = ["HTB gives", "HTB may give", "HTB lets"].iter().any(|words| policy.contains(words));
    Ok((replayed(&policy, busy, link)?, warned))
}

/// The bits a second that each busy leaf gets under a policy, when each is offered `link` Mbit/s.
pub fn replayed(policy: &str, busy: &[u8], link: f64) -> Result<Vec<f64>> {
    let folder = tempfile::tempdir()?;
    let program = std::env::current_exe()?.with_file_name("fairlink");
    std::fs::write(folder.path().join("policy.toml"), policy)?;
    std::fs::write(folder.path().join("load.pcap"), capture(busy, link))?;
    let arguments = "sim policy.toml --trace load.pcap --series series.csv --interval 1s".split(' ');
    output(Command::new(&program).args(arguments).current_dir(&folder))?;

    let series = std::fs::read_to_string(folder.path().join("series.csv"))?;
    let mut bytes = vec![0.0; busy.len()];
    for row in series.lines().skip(1) {
        let fields: Vec<&str> = row.split(',').collect();
        let &[_, class, start, _, _, sent] = fields.first_chunk().context("a short row in the series")?;
        let is_named = |leaf: &u8| {
            class == format!("1:{leaf}")
                || class == "default" && policy.contains(&format!("# Class 1:{leaf}\n"))
        };
        let is_measured = start.parse().is_ok_and(|second| (1.0..SECONDS.into()).contains(&second));
        if is_measured && let Some(leaf) = busy.iter().position(is_named) {
            bytes[leaf] += sent.parse::<f64>()?;
        }
    }
    Ok(bytes.iter().map(|bytes| 8.0 * bytes / f64::from(SECONDS - 1)).collect())
}

pub fn run() -> Result<()> {
    println!(
        "| Script | Link | Busy leaves | Kernel, Mbit/s | `fairlink sim` | Worst difference | Warning |"
    );
    println!("|---|--:|---|---|---|--:|---|");
    for Case { script: name, link, busy, differs } in CASES {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../examples/htb/{name}.sh"));
        let kernel = htb_kernel::shares(&script, busy)?;
        let (ours, warned) = simulated(&script, busy, link)?;
        ensure!(
            kernel.len() == busy.len() && kernel.iter().chain(&ours).all(|&rate| rate > 0.0),
            "a leaf of {name} sent nothing"
        );

        let worst = kernel
            .iter()
            .zip(&ours)
            .map(|(kernel, ours)| (kernel - ours).abs() / link / 1e4)
            .fold(0.0, f64::max);
        let warning = if differs && warned && worst > 2.0 { "the import warns" } else { "" };
        let [kernel, ours] = [kernel, ours].map(|rates| {
            rates.iter().map(|rate| format!("{:.2}", rate / 1e6)).collect::<Vec<_>>().join(", ")
        });
        let busy = busy.iter().map(u8::to_string).collect::<Vec<_>>().join(", ");
        println!("| `{name}.sh` | {link} | {busy} | {kernel} | {ours} | {worst:.1}% | {warning} |");
    }
    Ok(())
}
