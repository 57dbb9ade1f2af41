//! The scripts in `examples/htb` on the kernel's HTB, beside `fairlink sim` of what `import tc` makes of them.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::htb_kernel::{self, FRAME, HEADERS, SENDER, destination, output};
use crate::timing::verdict;

/// Each script, its link in Mbit/s, the leaves that are busy, and whether the import says that they will differ.
const LOADS: [(&str, f64, &[u8], bool); 14] = [
    ("rates", 16.0, &[10, 20, 30], false),
    ("rates", 16.0, &[20, 30], false),
    ("quanta", 20.0, &[10, 20, 30], false),
    ("priorities", 12.0, &[10, 20, 30, 40], false),
    ("priorities", 12.0, &[10, 40], false),
    ("three-levels", 20.0, &[11, 12, 21, 22], false),
    ("three-levels", 20.0, &[12, 22], false),
    ("hashed", 18.0, &[11, 12, 13, 14, 99], false),
    ("hashed", 18.0, &[11, 13, 99], false),
    ("across-subtrees", 16.0, &[11, 12, 21, 22], false),
    ("across-subtrees", 16.0, &[11, 22], true),
    ("short-turns", 16.0, &[10, 20], true),
    ("oversold", 10.0, &[10], false),
    ("oversold", 10.0, &[10, 20], true),
];

/// The simulation is offered traffic for this many seconds, and is measured in all but the first.
const SECONDS: u32 = 9;

/// A capture in which each busy leaf is offered the link's rate, so that the policy's rules are tried too.
fn capture(busy: &[u8], link: f64) -> Vec<u8> {
    // Version 2.4, in microseconds, of Ethernet.
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, HEADERS as u32, 1].map(u32::to_le_bytes).concat();
    for time in (0..SECONDS * 1_000_000).step_by((8.0 * FRAME as f64 / link) as usize) {
        for to in busy.iter().map(|&leaf| destination(leaf)) {
            file.extend(
                [time / 1_000_000, time % 1_000_000, HEADERS as u32, FRAME as u32]
                    .map(u32::to_le_bytes)
                    .concat(),
            );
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
    let (folder, program) = (tempfile::tempdir()?, std::env::current_exe()?.with_file_name("fairlink"));
    let policy = output(Command::new(&program).args(["import", "tc"]).arg(script))?;
    std::fs::write(folder.path().join("policy.toml"), &policy)?;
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
        if let Some(leaf) = busy
            .iter()
            .position(is_named)
            .filter(|_| start.parse().is_ok_and(|it| (1.0..SECONDS.into()).contains(&it)))
        {
            bytes[leaf] += sent.parse::<f64>()?;
        }
    }
    let warned = ["HTB gives", "HTB may give", "HTB lets"].iter().any(|words| policy.contains(words));
    Ok((bytes.iter().map(|bytes| 8.0 * bytes / f64::from(SECONDS - 1)).collect(), warned))
}

pub fn run() -> Result<()> {
    println!(
        "| Script | Link | Busy leaves | Kernel, Mbit/s | `fairlink sim` | Worst difference | At most 2% |"
    );
    println!("|---|--:|---|---|---|--:|---|");
    for (name, link, busy, differs) in LOADS {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../examples/htb/{name}.sh"));
        let (kernel, (ours, warned)) = (htb_kernel::shares(&script, busy)?, simulated(&script, busy, link)?);
        ensure!(
            kernel.len() == busy.len() && kernel.iter().chain(&ours).all(|&rate| rate > 0.0),
            "a leaf of {name} sent nothing"
        );

        let worst = kernel
            .iter()
            .zip(&ours)
            .map(|(kernel, ours)| (kernel - ours).abs() / link / 1e4)
            .fold(0.0, f64::max);
        let met =
            if differs && warned && worst > 2.0 { "no, as the import warns" } else { verdict(worst <= 2.0) };
        let [kernel, ours] = [kernel, ours].map(|rates| {
            rates.iter().map(|rate| format!("{:.2}", rate / 1e6)).collect::<Vec<_>>().join(", ")
        });
        let busy = busy.iter().map(u8::to_string).collect::<Vec<_>>().join(", ");
        println!("| `{name}.sh` | {link} | {busy} | {kernel} | {ours} | {worst:.1}% | {met} |");
    }
    Ok(())
}
