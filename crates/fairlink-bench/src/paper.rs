//! `wf2q-m` beside the paper's own procedures, with 10,000 capped classes that come and go.
//!
//! Half of the classes get a packet at time 0. After that packets arrive at the link's rate, each to
//! a random class, so most of them begin a backlog and end it. The caps are near the fair share.

use anyhow::{Result, ensure};
use fairlink::{Class, ClassId, Dequeue, Discipline, Link, Rate, Scheduler, Time, Weight};

use crate::printed::Printed;
use crate::timing::{Random, median, packet_size, timed};

const CLASSES: usize = 10_000;
const AT_FIRST: usize = CLASSES / 2;
const TIMED: usize = 20_000;

/// The link's rate: one byte a nanosecond.
const LINK: u64 = 1_000_000_000;

#[derive(Clone, Copy)]
struct Arrival {
    time: u64,
    class: usize,
    size: u32,
}

trait Server {
    fn enqueue(&mut self, serial: usize, arrival: Arrival);
    /// A packet's serial and size, or when to ask again.
    fn dequeue(&mut self, now: u64) -> Result<(usize, u64), u64>;
}

impl Server for Printed {
    fn enqueue(&mut self, serial: usize, Arrival { time, class, size }: Arrival) {
        self.enqueue(time as f64, class, serial, size.into());
    }

    fn dequeue(&mut self, now: u64) -> Result<(usize, u64), u64> {
        self.dequeue(now as f64)
            .map(|(serial, size)| (serial, size as u64))
            .map_err(|until| until.ceil() as u64)
    }
}

/// Fairlink's `wf2q-m`, with the ids of its classes.
struct Ours {
    scheduler: Scheduler<usize>,
    ids: Vec<ClassId>,
}

impl Server for Ours {
    fn enqueue(&mut self, serial: usize, Arrival { time, class, size }: Arrival) {
        self.scheduler.enqueue(Time::from_nanos(time), self.ids[class], size, serial, |_| ());
    }

    fn dequeue(&mut self, now: u64) -> Result<(usize, u64), u64> {
        match self.scheduler.dequeue(Time::from_nanos(now), |_| ()) {
            Dequeue::Send(sent) => Ok((sent.item, sent.size.into())),
            Dequeue::Wait(until) => Err(until.as_nanos()),
            Dequeue::Empty => Err(u64::MAX),
        }
    }
}

/// The nanoseconds for each timed arrival and its departure, and when each packet was sent, if it was.
fn serve(mut server: impl Server, arrivals: &[Arrival]) -> (f64, Vec<Option<u64>>) {
    for (serial, &arrival) in arrivals[..AT_FIRST].iter().enumerate() {
        server.enqueue(serial, arrival);
    }
    let mut starts = vec![None; arrivals.len()];
    let mut free = 0;
    let (nanoseconds, ()) = timed(|| {
        for (serial, &arrival) in arrivals.iter().enumerate().skip(AT_FIRST) {
            while free < arrival.time {
                free = match server.dequeue(free) {
                    Ok((sent, size)) => {
                        starts[sent] = Some(free);
                        free + size
                    }
                    Err(until) => until.clamp(free + 1, arrival.time),
                };
            }
            server.enqueue(serial, arrival);
        }
    });
    (nanoseconds / TIMED as f64, starts)
}

pub fn run() -> Result<()> {
    println!(
        "| Classes | `wf2q-m`, ns | As printed, ns | Times faster | Same start |\n|---|--:|--:|--:|--:|"
    );
    for (name, plans) in [("each with its own cap", CLASSES), ("on 8 plans", 8)] {
        let mut random = Random::new();
        let mut plan =
            |_| (1 + random.below(8) as u64, LINK / 8000 + random.below(LINK as usize / 2500) as u64);
        let plans: Vec<(u64, u64)> = (0..plans).map(&mut plan).collect();
        let classes = || plans.iter().copied().cycle().take(CLASSES);
        let mut arrivals: Vec<Arrival> =
            (0..AT_FIRST).map(|class| Arrival { time: 0, class, size: packet_size(random.next()) }).collect();
        let mut time = 0;
        for _ in 0..TIMED {
            let size = packet_size(random.next());
            time += u64::from(size);
            arrivals.push(Arrival { time, class: random.below(CLASSES), size });
        }

        let mut our_times = Vec::new();
        let mut printed_times = Vec::new();
        let mut same = 0.0;
        for _ in 0..5 {
            let mut scheduler =
                Scheduler::new(Link::new(Rate::per_second(LINK)?).discipline(Discipline::Wf2qM));
            let mut ids = Vec::new();
            for (weight, cap) in classes() {
                ids.push(scheduler.add_class(
                    Class::new().weight(Weight::new(weight as f64)?).cap(Rate::per_second(cap)?),
                )?);
            }
            let (our_time, our_starts) = serve(Ours { scheduler, ids }, &arrivals);
            let printed =
                Printed::new(1.0, classes().map(|(weight, cap)| (weight as f64, cap as f64 / LINK as f64)));
            let (printed_time, printed_starts) = serve(printed, &arrivals);
            our_times.push(our_time);
            printed_times.push(printed_time);

            let sent = our_starts.iter().flatten().count();
            same = our_starts.iter().zip(&printed_starts).filter(|(a, b)| a.is_some() && a == b).count()
                as f64
                / sent as f64;
            ensure!(
                sent > TIMED * 9 / 10 && same > 0.9,
                "of {sent} packets, only {same:.3} left at the same time in both"
            );
        }
        let ours = median(our_times);
        let printed = median(printed_times);
        let ratio = printed / ours;
        let same = same * 100.0;
        println!("| {name} | {ours:.0} | {printed:.0} | {ratio:.0} | {same:.1}% |");
    }
    Ok(())
}
