//! What a hop pays for a packet, by stamps and with a class for each flow; and how `bound` grows.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use fairlink::stamps::{self, Encoder, Label, Reservation};
use fairlink::{Buffer, Class, ClassId, Dequeue, Link, Rate, Scheduler, Time};

use crate::load::LINK;
use crate::scaling;
use crate::timing::{PASSES, Random, median, packet_size, timed};

const PACKETS: usize = 1_000_000;
const WAITING: usize = 1000;

struct Hop {
    scheduler: Scheduler<Label>,
    /// A flow's class.
    classes: Vec<ClassId>,
    now: Time,
}

/// An arrival: its flow, its size and its label.
type Packet = (usize, u32, Label);

impl Hop {
    fn new(flows: usize, by_stamp: bool) -> Result<Self> {
        let link = Link::new(Rate::per_second(LINK)?);
        let (scheduler, classes) = if by_stamp {
            let (scheduler, class) =
                stamps::scheduler(link, Buffer::Unlimited, |label: &Label| label.stamp());
            (scheduler, vec![class])
        } else {
            let mut scheduler = Scheduler::new(link);
            let classes = (0..flows).map(|_| scheduler.add_class(Class::new())).collect::<Result<_, _>>()?;
            (scheduler, classes)
        };
        Ok(Self { scheduler, classes, now: Time::ZERO })
    }

    /// One leaves for each that arrives, once enough wait.
    fn pass(&mut self, packets: &[Packet]) -> Result<()> {
        let last = self.classes.len() - 1;
        for &(flow, size, label) in packets {
            self.scheduler.enqueue(self.now, self.classes[flow.min(last)], size, label, drop);
            if self.scheduler.len() > WAITING {
                let Dequeue::Send(sent) = self.scheduler.dequeue(self.now, drop) else {
                    bail!("the hop idled")
                };
                self.now = sent.end;
            }
        }
        ensure!(self.scheduler.len() == WAITING, "the hop lost packets");
        Ok(())
    }
}

/// Nanoseconds a packet and heap bytes: by stamps, and by classes.
fn race(flows: usize) -> Result<[(f64, i64); 2]> {
    let (link, reservation) =
        (Rate::per_second(LINK)?, Reservation::new(Rate::per_second(LINK / flows as u64)?, 0, 1514));
    let (mut encoders, mut random, mut now) =
        (vec![Encoder::new(reservation); flows], Random::new(), Time::ZERO);
    let mut arrivals = || -> Vec<Packet> {
        let packet = |_| {
            let (flow, size) = (random.below(flows), packet_size(random.next()));
            now = now + link.time_for(size.into());
            (flow, size, encoders[flow].label(now, size))
        };
        (0..PACKETS).map(packet).collect()
    };
    let (first, mut hops) = (arrivals(), Vec::new());
    for by_stamp in [true, false] {
        let mut made = None;
        let warmed = || Hop::new(flows, by_stamp).and_then(|mut hop| hop.pass(&first).map(|()| hop));
        let bytes = allocation_counter::measure(|| made = Some(warmed())).bytes_current;
        hops.extend(made.transpose()?.map(|hop| (hop, bytes, Vec::new())));
    }
    for _ in 0..PASSES {
        let packets = arrivals();
        for (hop, _, times) in &mut hops {
            let (nanoseconds, result) = timed(|| hop.pass(&packets));
            times.push(result.map(|()| nanoseconds / PACKETS as f64)?);
        }
    }
    Ok([0, 1].map(|at| (median(hops[at].2.clone()), hops[at].1)))
}

/// Each flow crosses ten of 1,000 hops, and every tenth misses its deadline.
fn generate(folder: &Path, flows: usize) -> Result<()> {
    let (mut text, mut random) = (String::new(), Random::new());
    (0..1000).try_for_each(|hop| {
        writeln!(text, "[[hop]]\nname = \"h{hop}\"\nrate = \"10Gbit\"\ndelay = \"1ms\"")
    })?;
    for flow in 0..flows {
        let (first, step) = (random.below(1000), 1 + random.below(99));
        let path: Vec<_> = (0..10).map(|at| format!("h{}", (first + at * step) % 1000)).collect();
        writeln!(
            text,
            "[[flow]]\nname = \"Flow {flow}\"\npath = {path:?}\nrate = \"1Mbit\"\nburst = \"12kB\""
        )?;
        writeln!(text, "deadline = \"{}ms\"", if flow % 10 == 0 { 100 } else { 300 })?;
    }
    Ok(std::fs::write(folder.join("network.toml"), text)?)
}

pub fn run() -> Result<()> {
    println!(
        "| Flows | Stamps, ns | `wf2q-m+`, ns | Ratio | Stamps, kB | `wf2q-m+`, kB |\n|--:|--:|--:|--:|--:|--:|"
    );
    for flows in [1000, 1_000_000] {
        let [(ours, our_bytes), (other, other_bytes)] = race(flows)?;
        println!(
            "| {flows} | {ours:.0} | {other:.0} | {:.2} | {} | {} |",
            ours / other,
            our_bytes / 1000,
            other_bytes / 1000
        );
    }
    println!();
    let bound = scaling::Job {
        name: "bound",
        arguments: "network.toml",
        result: "report.txt",
        each: "Flow ",
        status: 1,
    };
    scaling::compare(generate, &[bound])
}
