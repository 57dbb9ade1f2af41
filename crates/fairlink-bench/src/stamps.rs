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
    /// Each flow's class, or the one class of all flows if the hop goes by stamps.
    classes: Vec<ClassId>,
    now: Time,
}

struct Packet {
    flow: usize,
    size: u32,
    label: Label,
}

/// What a hop costs.
struct Cost {
    nanoseconds_per_packet: f64,
    heap_bytes: i64,
}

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

    /// Offers the packets. Once [`WAITING`] wait, one is sent for each that arrives.
    fn pass(&mut self, packets: &[Packet]) -> Result<()> {
        let last = self.classes.len() - 1;
        for &Packet { flow, size, label } in packets {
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

/// The cost of a hop that goes by stamps, and then of one with a class for each flow.
fn compare(flows: usize) -> Result<[Cost; 2]> {
    let link = Rate::per_second(LINK)?;
    let reservation = Reservation::new(Rate::per_second(LINK / flows as u64)?, 0, 1514);
    let mut encoders = vec![Encoder::new(reservation); flows];
    let mut random = Random::new();
    let mut now = Time::ZERO;
    let mut arrivals = || -> Vec<Packet> {
        let packet = |_| {
            let flow = random.below(flows);
            let size = packet_size(random.next());
            now = now + link.time_for(size.into());
            Packet { flow, size, label: encoders[flow].label(now, size) }
        };
        (0..PACKETS).map(packet).collect()
    };
    let first = arrivals();
    let mut hops = Vec::new();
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
            result?;
            times.push(nanoseconds / PACKETS as f64);
        }
    }
    Ok([&hops[0], &hops[1]].map(|(_, heap_bytes, times)| Cost {
        nanoseconds_per_packet: median(times.clone()),
        heap_bytes: *heap_bytes,
    }))
}

/// Each flow crosses ten of 1,000 hops, and every tenth misses its deadline.
fn generate(folder: &Path, flows: usize) -> Result<()> {
    let mut text = String::new();
    let mut random = Random::new();
    for hop in 0..1000 {
        writeln!(text, "[[hop]]\nname = \"h{hop}\"\nrate = \"10Gbit\"\ndelay = \"1ms\"")?;
    }
    for flow in 0..flows {
        let first = random.below(1000);
        let step = 1 + random.below(99);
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
        let [by_stamp, by_class] = compare(flows)?;
        let ours = by_stamp.nanoseconds_per_packet;
        let other = by_class.nanoseconds_per_packet;
        println!(
            "| {flows} | {ours:.0} | {other:.0} | {:.2} | {} | {} |",
            ours / other,
            by_stamp.heap_bytes / 1000,
            by_class.heap_bytes / 1000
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
