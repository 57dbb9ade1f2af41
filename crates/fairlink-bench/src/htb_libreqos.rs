//! The kernel's HTB as LibreQoS sets it up, beside `fairlink sim` of what `import libreqos` makes of the same network.

use std::fmt::Write;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::htb::replayed;
use crate::htb_kernel::{self, destination, output};

/// The minor number of the link's class.
const LINK: u8 = 1;

/// A node's minor number, its parent's, and its bandwidth in Mbit/s.
type Node = (u8, u8, f64);

/// A circuit's minor number, its node's, and its minimum and maximum in Mbit/s.
type Circuit = (u8, u8, f64, f64);

struct Network {
    name: &'static str,
    /// In Mbit/s.
    link: f64,
    /// Parents come first. The first is above all others, and differences are given as a part of it.
    nodes: &'static [Node],
    circuits: &'static [Circuit],
    /// The circuits that are busy in each load.
    loads: &'static [&'static [u8]],
}

const NETWORKS: [Network; 5] = [
    Network {
        name: "One mast",
        link: 1000.0,
        nodes: &[(2, LINK, 20.0)],
        circuits: &[(10, 2, 1.0, 20.0), (20, 2, 8.0, 20.0)],
        loads: &[&[10, 20]],
    },
    Network {
        name: "Three plans",
        link: 1000.0,
        nodes: &[(2, LINK, 60.0)],
        circuits: &[(10, 2, 2.0, 60.0), (20, 2, 5.0, 40.0), (30, 2, 1.0, 20.0)],
        loads: &[&[10, 20, 30], &[10, 30]],
    },
    Network {
        name: "Three plans, slow link",
        link: 100.0,
        nodes: &[(2, LINK, 20.0)],
        circuits: &[(10, 2, 1.0, 20.0), (20, 2, 2.0, 15.0), (30, 2, 1.0, 10.0)],
        loads: &[&[10, 20, 30]],
    },
    Network {
        name: "Two access points",
        link: 1000.0,
        nodes: &[(2, LINK, 30.0), (3, 2, 12.0), (4, 2, 8.0)],
        circuits: &[
            (11, 3, 1.0, 12.0),
            (12, 3, 4.0, 10.0),
            (21, 4, 1.0, 8.0),
            (22, 4, 2.0, 5.0),
            (30, 2, 2.0, 30.0),
        ],
        loads: &[&[11, 12, 21, 22, 30], &[11, 21, 22, 30]],
    },
    Network {
        name: "Two access points, oversold",
        link: 1000.0,
        nodes: &[(2, LINK, 20.0), (3, 2, 15.0), (4, 2, 15.0)],
        circuits: &[(11, 3, 1.0, 15.0), (12, 3, 4.0, 15.0), (21, 4, 1.0, 15.0)],
        loads: &[&[11, 12], &[11, 12, 21]],
    },
];

impl Network {
    /// The commands that build its HTB. The quanta are worked out here, so that the importer is not its own judge.
    fn script(&self) -> Result<String> {
        let mut r2q = 10.0;
        while self.link * 125_000.0 / r2q > 60_000.0 {
            r2q += 1.0;
        }
        let link = (LINK, 0, self.link, self.link);
        let nodes = self.nodes.iter().map(|&(node, parent, max)| (node, parent, 0.95 * max, max));
        let mut script = "set -e\ntc qdisc add dev wan0 root handle 1: htb\n".to_owned();
        for (class, parent, min, max) in [link].into_iter().chain(nodes).chain(self.circuits.iter().copied())
        {
            let quantum = ((max * 125_000.0 / r2q) as u64).max(1522);
            let settings = format!("rate {min}mbit ceil {max}mbit prio 3 quantum {quantum}");
            writeln!(script, "tc class add dev wan0 parent 1:{parent} classid 1:{class} htb {settings}")?;
        }
        for &(class, ..) in self.circuits {
            let address = *destination(class).ip();
            let filter = format!("u32 match ip dst {address} flowid 1:{class}");
            writeln!(script, "tc filter add dev wan0 parent 1: protocol ip prio 1 {filter}")?;
        }
        Ok(script)
    }

    /// Its `ShapedDevices.csv`. With no flow queues, a backlog is not dropped, as under the kernel's test.
    fn devices(&self) -> Result<String> {
        let mut rows =
            "Circuit ID,Circuit Name,Parent Node,IPv4,Download Min,Upload Min,Download Max,Upload Max,sqm\n"
                .to_owned();
        for &(class, node, min, max) in self.circuits {
            let address = *destination(class).ip();
            writeln!(rows, "{class},1:{class},1:{node},{address},{min},{min},{max},{max},none")?;
        }
        Ok(rows)
    }

    /// The nodes below one, as `network.json` has them.
    fn children(&self, parent: u8) -> serde_json::Value {
        let children = self.nodes.iter().filter(|node| node.1 == parent).map(|&(node, _, max)| {
            let fields = serde_json::json!({ "downloadBandwidthMbps": max, "children": self.children(node) });
            (format!("1:{node}"), fields)
        });
        children.collect::<serde_json::Map<_, _>>().into()
    }
}

pub fn run() -> Result<()> {
    println!(
        "| Network | Link | Site | Busy circuits | Kernel, Mbit/s | `fairlink sim` | Worst difference | Warning |"
    );
    println!("|---|--:|--:|---|---|---|--:|---|");
    let folder = tempfile::tempdir()?;
    let script = folder.path().join("htb.sh");
    for network in NETWORKS {
        std::fs::write(&script, network.script()?)?;
        std::fs::write(folder.path().join("devices.csv"), network.devices()?)?;
        std::fs::write(folder.path().join("network.json"), network.children(LINK).to_string())?;
        let mut import = Command::new(std::env::current_exe()?.with_file_name("fairlink"));
        import.args(["import", "libreqos", "devices.csv", "network.json", "--rate"]);
        let policy = output(import.arg(format!("{}Mbit", network.link)).current_dir(&folder))?;

        let Network { name, link, .. } = network;
        let site = network.nodes[0].2;
        for busy in network.loads {
            let kernel = htb_kernel::shares(&script, busy)?;
            let ours = replayed(&policy, busy, site)?;
            ensure!(kernel.iter().chain(&ours).all(|&rate| rate > 0.0), "a circuit of {name} sent nothing");

            let differences = kernel.iter().zip(&ours).map(|(kernel, ours)| (kernel - ours).abs());
            let worst = differences.fold(0.0, f64::max) / site / 1e4;
            let is_explained = worst > 2.0
                && ["lets them exceed it", "cuts turns short"].iter().any(|words| policy.contains(words));
            let warning = if is_explained { "the import warns" } else { "" };
            let [kernel, ours] = [kernel, ours].map(|rates| {
                rates.iter().map(|rate| format!("{:.2}", rate / 1e6)).collect::<Vec<_>>().join(", ")
            });
            let busy = busy.iter().map(u8::to_string).collect::<Vec<_>>().join(", ");
            println!("| {name} | {link} | {site} | {busy} | {kernel} | {ours} | {worst:.1}% | {warning} |");
        }
    }
    Ok(())
}
