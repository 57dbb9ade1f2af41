//! `wf2q-m` beside the paper's own procedures, with 10,000 capped classes that come and go.
//!
//! Half of the classes get a packet at time 0. After that packets arrive at the link's rate, each to
//! a random class, so most of them begin a backlog and end it. The caps are near the fair share.

use anyhow::{Result, ensure};
use fairlink::{Class, ClassId, Dequeue, Discipline, Link, Rate, Scheduler, Time, Weight};

use crate::printed::Printed;
use crate::timing::{Random, median, packet_size, timed, verdict};

const CLASSES: usize = 10_000;
const AT_FIRST: usize = CLASSES / 2;
const TIMED: usize = 20_000;

/// One byte a nanosecond.
const LINK: u64 = 1_000_000_000;

/// Its time, class and size.
type Arrival = (u64, usize, u32);

trait Server {
    fn enqueue(&mut self, serial: usize, arrival: Arrival);
    /// A packet's serial and size, or when to ask again.
    fn dequeue(&mut self, now: u64) -> Result<(usize, u64), u64>;
}

impl Server for Printed {
    fn enqueue(&mut self, serial: usize, (time, class, size): Arrival) {
        self.enqueue(time as f64, class, serial, size.into());
    }

    fn dequeue(&mut self, now: u64) -> Result<(usize, u64), u64> {
        self.dequeue(now as f64)
            .map(|(serial, size)| (serial, size as u64))
            .map_err(|until| until.ceil() as u64)
    }
}

impl Server for (Scheduler<usize>, Vec<ClassId>) {
    fn enqueue(&mut self, serial: usize, (time, class, size): Arrival) {
        self.0.enqueue(Time::from_nanos(time), self.1[class], size, serial, |_| ());
    }

    fn dequeue(&mut self, now: u64) -> Result<(usize, u64), u64> {
        match self.0.dequeue(Time::from_nanos(now), |_| ()) {
            Dequeue::Send(sent) => Ok((sent.item, sent.size.into())),
            Dequeue::Wait(until) => Err(until.as_nanos()),
            Dequeue::Empty => Err(u64::MAX),
        }
    }
}

/// The nanoseconds for each timed arrival and its departure, and when each packet was sent, if it was.
fn serve(mut server: impl Server, arrivals: &[Arrival]) -> (f64, Vec<Option<u64>>) {
    arrivals[..AT_FIRST].iter().enumerate().for_each(|(serial, &arrival)| server.enqueue(serial, arrival));
    let (mut starts, mut free) = (vec![None; arrivals.len()], 0);
    let (nanoseconds, ()) = timed(|| {
        for (serial, &arrival) in arrivals.iter().enumerate().skip(AT_FIRST) {
            while free < arrival.0 {
                free = match server.dequeue(free) {
                    Ok((sent, size)) => *starts[sent].insert(free) + size,
                    Err(until) => until.clamp(free + 1, arrival.0),
                };
            }
            server.enqueue(serial, arrival);
        }
    });
    (nanoseconds / TIMED as f64, starts)
}

pub fn run() -> Result<()> {
    println!(
        "| Classes | `wf2q-m`, ns | As printed, ns | Times faster | Same start | Target |\n|---|--:|--:|--:|--:|---|"
    );
    for (name, plans) in [("each with its own cap", CLASSES), ("on 8 plans", 8)] {
        let mut random = Random::new();
        let mut plan =
            |_| (1 + random.below(8) as u64, LINK / 8000 + random.below(LINK as usize / 2500) as u64);
        let plans: Vec<(u64, u64)> = (0..plans).map(&mut plan).collect();
        let classes = || plans.iter().copied().cycle().take(CLASSES);
        let mut arrivals: Vec<Arrival> =
            (0..AT_FIRST).map(|class| (0, class, packet_size(random.next()))).collect();
        let mut time = 0;
        for _ in 0..TIMED {
            let size = packet_size(random.next());
            time += u64::from(size);
            arrivals.push((time, random.below(CLASSES), size));
        }

        let (mut our_times, mut printed_times, mut same) = (Vec::new(), Vec::new(), 0.0);
        for _ in 0..5 {
            let (mut scheduler, mut ids) = (
                Scheduler::new(Link::new(Rate::per_second(LINK)?).discipline(Discipline::Wf2qM)),
                Vec::new(),
            );
            for (weight, cap) in classes() {
                ids.push(scheduler.add_class(
                    Class::new().weight(Weight::new(weight as f64)?).cap(Rate::per_second(cap)?),
                )?);
            }
            let ours = serve((scheduler, ids), &arrivals);
            let printed =
                Printed::new(1.0, classes().map(|(weight, cap)| (weight as f64, cap as f64 / LINK as f64)));
            let printed = serve(printed, &arrivals);
            our_times.push(ours.0);
            printed_times.push(printed.0);

            let sent = ours.1.iter().flatten().count();
            same = ours.1.iter().zip(&printed.1).filter(|(a, b)| a.is_some() && a == b).count() as f64
                / sent as f64;
            ensure!(
                sent > TIMED * 9 / 10 && same > 0.9,
                "of {sent} packets, only {same:.3} left at the same time in both"
            );
        }
        let (ours, printed) = (median(our_times), median(printed_times));
        let (ratio, same) = (printed / ours, same * 100.0);
        println!(
            "| {name} | {ours:.0} | {printed:.0} | {ratio:.0} | {same:.1}% | at least 100: {} |",
            verdict(ratio >= 100.0)
        );
    }
    Ok(())
}
