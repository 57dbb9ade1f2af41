//! What the shaper promises on a real router, beside HTB: busy, flooded, with firewall marks and behind NAT.

use anyhow::Result;
use fairlink_shaper::Direction;

use super::binary::{Binary, Refused};
use super::network::Network;
use super::testbed::flood::Origin;
use super::testbed::nat::Protocol;
use super::testbed::{Hosts, busy, flood, marks, nat, nft, sh};
use crate::timing::median;

const BUSY_ROUNDS: usize = 3;

/// The classes of `flood::POLICY`.
const HTB_WITH_CALLS: &str = "tc qdisc add dev out root handle 1: htb default 20
    tc class add dev out parent 1: classid 1:1 htb rate 1gbit quantum 1514
    tc class add dev out parent 1:1 classid 1:10 htb rate 2mbit ceil 1gbit quantum 1514
    tc class add dev out parent 1:1 classid 1:20 htb rate 998mbit ceil 1gbit quantum 1514
    tc filter add dev out parent 1: protocol ip u32 match ip dport 5060 0xfffe flowid 1:10";

/// HTB on the bridge that `marks` makes. It shapes what comes in by way of an IFB.
const HTB_ON_BRIDGE: &str = "ip link add inward up type ifb; tc qdisc add dev br0 ingress
    tc filter add dev br0 ingress protocol ip u32 match u32 0 0 action mirred egress redirect dev inward
    for device in br0 inward; do
        tc qdisc add dev $device root handle 1: htb default 1
        tc class add dev $device parent 1: classid 1:1 htb rate 500mbit quantum 1514
        tc qdisc add dev $device parent 1:1 pfifo limit 10000
    done";

/// A class for each host behind NAT. The firewall picks one before the address is translated.
const HTB_FOR_TWO_HOSTS: &str = "tc qdisc add dev out root handle 1: htb default 10
    tc class add dev out parent 1: classid 1:1 htb rate 10mbit quantum 1514
    tc class add dev out parent 1:1 classid 1:10 htb rate 5mbit ceil 10mbit quantum 1514
    tc class add dev out parent 1:1 classid 1:20 htb rate 5mbit ceil 10mbit quantum 1514";

pub fn print_header() {
    println!("| Case | HTB | Fairlink |\n|---|--:|--:|");
}

type Prepare = fn(Hosts<'_>) -> Result<()>;

fn under_htb(prepare: Prepare, script: &str) -> Result<Network> {
    let network = Network::unshaped()?;
    prepare(network.hosts())?;
    sh(&network.router, script)?;
    Ok(network)
}

/// The cell that `measure` gives for our shaper, or why that would not start.
fn our_cell(
    prepare: Prepare,
    policy: &str,
    arguments: &str,
    measure: impl FnOnce(&Network) -> Result<String>,
) -> Result<String> {
    let mut network = Network::unshaped()?;
    prepare(network.hosts())?;
    match network.shape(&Binary::current()?, policy, arguments) {
        Ok(()) => measure(&network),
        Err(error) => Ok(error.downcast::<Refused>()?.to_string()),
    }
}

pub fn busy() -> Result<()> {
    let htb = under_htb(|_| Ok(()), busy::HTB)?;
    let mut ours = Network::unshaped()?;
    ours.shape(&Binary::current()?, busy::POLICY, "policy.toml --dev out")?;
    let mut their_rates = Vec::new();
    let mut our_rates = Vec::new();
    for _ in 0..BUSY_ROUNDS {
        their_rates.push(busy::tcp_rate_beside_spinners(htb.hosts())? / 1e6);
        our_rates.push(busy::tcp_rate_beside_spinners(ours.hosts())? / 1e6);
    }
    let their_rate = median(their_rates);
    let our_rate = median(our_rates);
    println!(
        "| TCP on 80 Mbit/s beside eight spinning services, Mbit/s | {their_rate:.2} | {our_rate:.2} ({:.3}×) |",
        our_rate / their_rate
    );
    Ok(())
}

pub fn floods() -> Result<()> {
    for (origin, name) in [
        (Origin::CallersHost, "its own host"),
        (Origin::AnotherHost, "another host"),
        (Origin::ThousandHosts, "1,000 hosts"),
    ] {
        let quality = |network: &Network| {
            let call = flood::call_beside(network.hosts(), origin)?;
            let p50 = call.p50.as_secs_f64() * 1e3;
            let p99 = call.p99.as_secs_f64() * 1e3;
            anyhow::Ok(format!("{} of {}; {p50:.2}, {p99:.2}", call.lost.len(), call.sent))
        };
        let theirs = quality(&under_htb(flood::prepare, HTB_WITH_CALLS)?)?;
        let ours = our_cell(flood::prepare, flood::POLICY, "policy.toml --dev out", |network| {
            let cell = quality(network)?;
            let overruns = &network.status()?["directions"][0]["overrun_packets"];
            Ok(format!("{cell} ({overruns} overruns)"))
        })?;
        println!("| A call beside a flood from {name}: lost; p50, p99 of delay, ms | {theirs} | {ours} |");
    }
    Ok(())
}

pub fn marks() -> Result<()> {
    for direction in [Direction::Egress, Direction::Ingress] {
        let shares = |network: &Network| {
            let kept = marks::kept(network.hosts(), direction)?;
            let percent = |count: u64| 100.0 * count as f64 / kept.packets as f64;
            anyhow::Ok(format!("{:.2}%, {:.2}%", percent(kept.marks), percent(kept.priorities)))
        };
        let theirs = shares(&under_htb(marks::prepare, HTB_ON_BRIDGE)?)?;
        let arguments = "policy.toml --ingress policy.toml --dev br0";
        let ours = our_cell(marks::prepare, marks::POLICY, arguments, shares)?;
        println!(
            "| Packets that keep their mark, their priority, on {} | {theirs} | {ours} |",
            direction.name()
        );
    }
    Ok(())
}

pub fn nat() -> Result<()> {
    for (direction, arguments) in [
        (Direction::Egress, "policy.toml --dev out"),
        (Direction::Ingress, "--ingress policy.toml --dev out"),
    ] {
        for protocol in Protocol::ALL {
            let rates = |network: &Network| {
                let rates = nat::rates(network.hosts(), direction, protocol)?;
                anyhow::Ok(format!("{:.2}, {:.2}", rates.many_flows / 1e6, rates.one_flow / 1e6))
            };
            let theirs = match direction {
                Direction::Egress => rates(&under_htb(prepare_nat_for_htb, HTB_FOR_TWO_HOSTS)?)?,
                // An ingress qdisc comes before the firewall, which alone knows the host.
                Direction::Ingress => String::new(),
            };
            let ours = our_cell(nat::prepare, &nat::policy(direction), arguments, rates)?;
            println!(
                "| Behind NAT, hosts with eight flows and one, {} on {}, Mbit/s | {theirs} | {ours} |",
                format!("{protocol:?}").to_uppercase(),
                direction.name()
            );
        }
    }
    Ok(())
}

fn prepare_nat_for_htb(hosts: Hosts<'_>) -> Result<()> {
    nat::prepare(hosts)?;
    let rules = format!(
        "table ip classes {{
            chain pick {{ type filter hook forward priority 0; ip saddr {} meta priority set \"1:20\"; }}
        }}",
        nat::ONE_FLOW
    );
    nft::load(hosts.router, &rules)
}
