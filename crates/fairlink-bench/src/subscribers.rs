//! `import libreqos`, and `check` on its result, for 10,000 and 100,000 subscribers.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::Result;
use serde_json::{Map, json};

use crate::scaling::{self, Job};
use crate::timing::Random;

const PER_ACCESS_POINT: usize = 50;
const PER_SITE: usize = 20 * PER_ACCESS_POINT;

/// The least and the most Mbit/s, down and up.
const PLANS: [&str; 4] = ["1,0.5,25,5", "2,1,50,10", "5,1,100,20", "10,2,300,50"];

/// Every subscriber has an IPv4 address and an IPv6 prefix, and every fifth a second device.
fn generate(folder: &Path, subscribers: usize) -> Result<()> {
    let node = |mbps: u32, children: Map<_, _>| json!({"downloadBandwidthMbps": mbps, "uploadBandwidthMbps": mbps, "children": children});
    let sites = (0..subscribers / PER_SITE).map(|site| {
        let points = (0..PER_SITE / PER_ACCESS_POINT)
            .map(|point| (format!("AP {site}-{point}"), node(500, Map::new())));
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
        let site = id / PER_SITE;
        let point = id % PER_SITE / PER_ACCESS_POINT;
        let plan = PLANS[random.below(PLANS.len())];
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

pub fn run() -> Result<()> {
    let job = |name, arguments, result| Job { name, arguments, result, each: "Subscriber ", status: 0 };
    let import = job("import libreqos", "ShapedDevices.csv network.json --rate 1Tbit", "policy.toml");
    scaling::compare(generate, &[import, job("check", "policy.toml", "report.txt")])
}
