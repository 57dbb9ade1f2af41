//! From CAKE to a rate, a framing, a class per host and flow queues.

use fairlink_text::{Problem, quoted};

use super::part::{Part, Place, plain_class};
use crate::draft::{Class, Settings, UNCAPPED};
use crate::literal::string;
use crate::notes::Notes;
use crate::tc::cake::{Cake, LINK_LAYERS};
use crate::tc::qdisc::{Qdisc, codel_settings};

const ETHERNET_HEADER: i32 = 14;

pub fn convert(cake: &Cake, qdisc: &Qdisc, place: Place, notes: &mut Notes) -> Part {
    let mut note = |message: String, help: &str| notes.add(qdisc.line, Problem::new(message, help));
    let rate = cake.bandwidth.filter(|&rate| rate > 0);
    let isolation = cake.isolation.unwrap_or("triple-isolate");
    let per = match isolation {
        "flowblind" | "flows" => None,
        "srchost" | "dual-srchost" => Some("src"),
        "dsthost" | "dual-dsthost" => Some("dst"),
        _ if place.nested && rate.is_none() => {
            let help = "it gives each flow a queue; for fairness among hosts, add `per`";
            note("`cake` becomes fq-codel".to_owned(), help);
            None
        }
        _ => {
            let side = if cake.ingress == Some(true) || place.ingress { "dst" } else { "src" };
            let message = format!("`{isolation}` looks at both ends, and becomes `per = \"{side}\"`");
            note(message, "if your own hosts are at the other end, change `per`");
            Some(side)
        }
    };
    let tins = cake.tins.unwrap_or("diffserv3");
    if tins != "besteffort" {
        let message = format!("the tins of `{tins}` are left out, so every DSCP is treated alike");
        note(message, "to favour one, add a class with a `min` and a match on `dscp`");
    }
    if !cake.others.is_empty() {
        let message = format!("the options {} of `cake` are left out", quoted(&cake.others.join(" ")));
        note(message, "a policy has nothing like them");
    }
    if cake.ingress == Some(true) {
        let message = "`ingress` is left out, so what is dropped does not count against the rate";
        note(message.to_owned(), "if delay grows under many flows, lower the rate a little");
    }

    let interval = cake.rtt.unwrap_or(100_000);
    let has_flow_queues = !["flowblind", "srchost", "dsthost", "hosts"].contains(&isolation);
    let flows = if has_flow_queues { 1024 } else { 1 };
    let queue = codel_settings(&[("target", interval / 20), ("interval", interval), ("flows", flows)].into());
    let name = format!("{:x}:", qdisc.handle);
    let mut classes = vec![Class { max: rate.unwrap_or(UNCAPPED), ..plain_class(name.clone()) }];
    // The cap of a class per host is each host's, so their sum needs a parent.
    if per.is_some() {
        classes.push(Class { parent: Some(0), per, ..plain_class(format!("{name}hosts")) });
    }
    let leaf = classes.len() - 1;
    classes[leaf].queue = queue;

    let mut link = framing(cake, qdisc.line, notes);
    if cake.nat == Some(true) {
        link.push(("nat", "true".to_owned()));
    }
    Part { rate, link, classes, default: Some(leaf), ..Part::default() }
}

/// The keys of `[link]`. A preset is best, since it counts from the IP header on any device, as CAKE does.
fn framing(cake: &Cake, line: u64, notes: &mut Notes) -> Settings {
    let mpu = cake.mpu.unwrap_or(0);
    let cells = cake.cells.unwrap_or("noatm");
    let mut overhead = cake.overhead.unwrap_or(0);
    if cake.overhead.is_some() && !cake.raw {
        let preset = LINK_LAYERS.iter().find(|it| (it.1, it.2, it.3) == (overhead, mpu, cells));
        if let Some((name, ..)) = preset {
            return vec![("overhead", string(name))];
        }
        let message =
            format!("CAKE's overhead of {overhead} counts from the IP header, so here it is 14 less");
        let help = "on a device with no Ethernet header, such as PPP or WireGuard, add the 14 again";
        notes.add(line, Problem::new(message, help));
        overhead = (overhead - ETHERNET_HEADER).max(-64);
    }
    let settings = [
        (overhead != 0).then(|| ("overhead", overhead.to_string())),
        (mpu > 0).then(|| ("min_packet", mpu.to_string())),
        (cells != "noatm").then(|| ("framing", string(cells))),
    ];
    settings.into_iter().flatten().collect()
}
