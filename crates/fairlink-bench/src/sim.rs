//! `fairlink sim`, audit on, beside ns-2: four CBR flows of 5 Mbit/s on a link of 10.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::timing::median;

/// Packets offered in a simulated second. Half of them get through.
const OFFERED: f64 = 2500.0;

struct Run {
    packets_per_second: f64,
    peak_kilobytes: f64,
}

/// Runs a whole process under GNU time. `delivered` reads each flow's packets from its output.
fn measure(
    folder: &Path,
    command: &[&OsStr],
    seconds: u32,
    delivered: fn(&str) -> Option<Vec<f64>>,
) -> Result<Run> {
    let usage = folder.join("usage");
    let name = command[0].display();
    let output = Command::new("time").args(["-f", "%U %S %M", "-o"]).arg(&usage).args(command).output();
    let output = output.context("install GNU time")?;
    ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));

    let offered = OFFERED * f64::from(seconds);
    let flows =
        delivered(&String::from_utf8(output.stdout)?).with_context(|| format!("{name} printed no counts"))?;
    let fair = flows.len() == 4 && flows.iter().all(|packets| (packets * 8.0 / offered - 1.0).abs() < 0.01);
    ensure!(fair, "{name} delivered {flows:?} of {offered} packets");

    let usage: Vec<f64> =
        std::fs::read_to_string(usage)?.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    let &[user, system, peak_kilobytes] = usage.first_chunk().context("GNU time printed no usage")?;
    Ok(Run { packets_per_second: offered / (user + system), peak_kilobytes })
}

fn fairlink(folder: &Path, seconds: u32) -> Result<Run> {
    let mut policy = String::from("[link]\nrate = '10Mbit'\nmax_packet = 1000\nbuffer = '100 packets'\n");
    for flow in 1..=4 {
        policy += &format!("[[class]]\nname = 'f{flow}'\n");
        policy +=
            &format!("[[source]]\nclass = 'f{flow}'\nkind = 'cbr'\nrate = '5Mbit'\nstop = '{seconds}s'\n");
    }
    let file = folder.join("four_flows.toml");
    let program = std::env::current_exe()?.with_file_name("fairlink");
    std::fs::write(&file, policy)?;
    measure(
        folder,
        &[program.as_ref(), "sim".as_ref(), file.as_ref(), "--json".as_ref()],
        seconds,
        |output| {
            let report: serde_json::Value = serde_json::from_str(output).ok()?;
            report["classes"].as_array()?.iter().map(|class| class["sent_packets"].as_f64()).collect()
        },
    )
}

fn ns2(folder: &Path, seconds: u32) -> Result<Run> {
    let script = folder.join("four_flows.tcl");
    std::fs::write(&script, include_str!("../peers/four_flows.tcl"))?;
    measure(folder, &["ns".as_ref(), script.as_ref(), seconds.to_string().as_ref()], seconds, |output| {
        Some(output.lines().filter_map(|line| line.parse().ok()).collect())
    })
}

pub fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut ours = Vec::new();
    let mut peer = Vec::new();
    for _ in 0..5 {
        ours.push(fairlink(folder.path(), 20_000)?.packets_per_second / 1e6);
        peer.push(ns2(folder.path(), 2000)?.packets_per_second / 1e6);
    }
    let ours = median(ours);
    let peer = median(peer);
    let ratio = ours / peer;
    println!("| Measure | `fairlink sim` | ns-2 | Ratio |\n|---|--:|--:|--:|");
    println!("| Million packets offered per CPU second | {ours:.1} | {peer:.2} | {ratio:.1} |");

    // Both runs are long enough to load the code that shows progress, which a short one never does.
    let peak = |seconds| -> Result<f64> {
        let runs = (0..3).map(|_| Ok(fairlink(folder.path(), seconds)?.peak_kilobytes / 1e3));
        Ok(median(runs.collect::<Result<_>>()?))
    };
    let short = peak(10_000)?;
    let long = peak(100_000)?;
    println!("| Peak MB, for 25 and 250 million packets | {short:.1}, {long:.1} | | |");
    Ok(())
}
