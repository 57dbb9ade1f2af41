//! `import libreqos`, and `check` on its result, for 10,000 and 100,000 subscribers.

use std::fmt::Write;
use std::fs::File;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, json};

use crate::timing::{Random, median, verdict};

const SIZES: [usize; 2] = [10_000, 100_000];
const PER_ACCESS_POINT: usize = 50;
const PER_SITE: usize = 20 * PER_ACCESS_POINT;

/// The least and the most Mbit/s, down and up.
const PLANS: [&str; 4] = ["1,0.5,25,5", "2,1,50,10", "5,1,100,20", "10,2,300,50"];

/// Every subscriber has an IPv4 address and an IPv6 prefix, and every fifth a second device.
fn generate(folder: &Path, subscribers: usize) -> Result<()> {
    let node = |mbps: u32, children: Map<_, _>| json!({"downloadBandwidthMbps": mbps, "uploadBandwidthMbps": mbps, "children": children});
    let sites = (0..subscribers / PER_SITE).map(|site| {
        let points = (0..PER_SITE / PER_ACCESS_POINT)
            .map(|point| (format!("AP {site}-{point}"), node(600, Map::new())));
        (format!("Site {site}"), node(10_000, points.collect()))
    });
    std::fs::write(
        folder.join("network.json"),
        serde_json::to_string_pretty(&sites.collect::<Map<_, _>>())?,
    )?;

    let mut rows = String::from("Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,");
    rows += "Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment\n";
    let mut random = Random::new();
    for id in 0..subscribers {
        let (site, point, plan) =
            (id / PER_SITE, id % PER_SITE / PER_ACCESS_POINT, PLANS[random.below(PLANS.len())]);
        for device in 0..1 + usize::from(id % 5 == 0) {
            let ipv4 = Ipv4Addr::from_bits(0x6440_0000 + (2 * id + device) as u32);
            let ipv6 = format!("2001:db8:{:x}:{:x}00::/56", id >> 8, id & 0xff);
            writeln!(
                rows,
                "{id},Subscriber {id},{id}-{device},Router,AP {site}-{point},,{ipv4},{ipv6},{plan},"
            )?;
        }
    }
    Ok(std::fs::write(folder.join("ShapedDevices.csv"), rows)?)
}

/// The CPU seconds and the peak megabytes of one run. It is repeated so that the clock, which counts
/// hundredths of a second, sees as much work for either size.
fn measure(folder: &Path, arguments: &str, result: &str, subscribers: usize) -> Result<[f64; 2]> {
    let repeats = SIZES[1] / subscribers;
    let script = format!("for _ in $(seq {repeats}); do \"$0\" {arguments} > {result} || exit; done");
    let mut command = Command::new("time");
    command
        .args(["-f", "%U %S %M", "-o", "usage", "sh", "-c", &script])
        .arg(std::env::current_exe()?.with_file_name("fairlink"));
    let status = command
        .current_dir(folder)
        .stderr(File::create(folder.join("errors"))?)
        .status()
        .context("install GNU time")?;
    let read = |name| std::fs::read_to_string(folder.join(name));
    ensure!(status.success() && read("errors")?.is_empty(), "{arguments}: {}", read("errors")?);
    ensure!(read(result)?.matches("Subscriber ").count() >= subscribers, "{arguments} left out subscribers");

    let usage: Vec<f64> = read("usage")?.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    let &[user, system, kilobytes] = usage.first_chunk().context("GNU time printed no usage")?;
    Ok([(user + system) / repeats as f64, kilobytes / 1e3])
}

pub fn run() -> Result<()> {
    let folders = [tempfile::tempdir()?, tempfile::tempdir()?];
    folders.iter().zip(SIZES).try_for_each(|(folder, subscribers)| generate(folder.path(), subscribers))?;

    println!("| Command | Measure | 10,000 | 100,000 | Ratio | Target |\n|---|---|--:|--:|--:|---|");
    for (name, arguments, result) in [
        ("import libreqos", "ShapedDevices.csv network.json --rate 1Tbit", "policy.toml"),
        ("check", "policy.toml", "report.txt"),
    ] {
        let mut runs = [Vec::new(), Vec::new()];
        for size in [0, 1].repeat(7) {
            runs[size].push(measure(
                folders[size].path(),
                &format!("{name} {arguments}"),
                result,
                SIZES[size],
            )?);
        }
        for (at, measure, digits) in [(0, "CPU seconds", 3), (1, "Peak MB", 0)] {
            let [small, large] = runs.each_ref().map(|runs| median(runs.iter().map(|run| run[at]).collect()));
            let (ratio, met) = (large / small, verdict(large / small <= 12.0));
            println!(
                "| `{name}` | {measure} | {small:.digits$} | {large:.digits$} | {ratio:.1} | at most 12: {met} |"
            );
        }
    }
    Ok(())
}
