//! The slowest calls of `wf2q-m+` and `wf2q-m-fast`, among 65,536 classes.
//!
//! A run is the same each time, so each call is timed in several and its least time is kept. That leaves out the
//! machine's interruptions, and keeps whatever the scheduler itself does.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use fairlink::{Class, ClassId, Dequeue, Discipline, Link, Rate, Scheduler, Time, Weight};

use crate::load::{ClassSpec, LINK, Load};
use crate::timing::{Random, packet_size};

const CLASSES: u64 = 65_536;
const PACKETS: usize = 1_000_000;
const RUNS: usize = 5;

struct Run {
    scheduler: Scheduler<usize>,
    classes: Vec<ClassId>,
    now: Time,
    /// How long each call took, in nanoseconds.
    times: Vec<u64>,
}

impl Run {
    fn new(discipline: Discipline, classes: &[ClassSpec]) -> Result<Self> {
        let mut scheduler = Scheduler::new(Link::new(Rate::per_second(LINK)?).discipline(discipline));
        let add = |&ClassSpec { weight, cap }: &ClassSpec| {
            let class =
                Class::new().weight(Weight::new(weight as f64)?).cap(cap.map(Rate::per_second).transpose()?);
            Ok(scheduler.add_class(class)?)
        };
        let classes = classes.iter().map(add).collect::<Result<_>>()?;
        Ok(Self { scheduler, classes, now: Time::ZERO, times: Vec::with_capacity(4 * PACKETS) })
    }

    fn timed<R>(&mut self, call: impl FnOnce(&mut Scheduler<usize>, Time) -> R) -> R {
        let began = Instant::now();
        let result = call(&mut self.scheduler, self.now);
        self.times.push(began.elapsed().as_nanos() as u64);
        result
    }

    fn fill(&mut self, size: &mut impl FnMut() -> u32) {
        for class in self.classes.repeat(3) {
            let size = size();
            self.timed(|scheduler, now| scheduler.enqueue(now, class, size, 0, drop));
        }
    }

    /// Each class gets a packet for each that it sends.
    fn circulate(&mut self, packets: usize, size: &mut impl FnMut() -> u32) -> Result<()> {
        for _ in 0..packets {
            let class = loop {
                match self.timed(|scheduler, now| scheduler.dequeue(now, drop)) {
                    Dequeue::Send(sent) => {
                        self.now = sent.end;
                        break sent.class;
                    }
                    Dequeue::Wait(until) => self.now = until,
                    Dequeue::Empty => bail!("the scheduler ran empty"),
                }
            };
            let size = size();
            self.timed(|scheduler, now| scheduler.enqueue(now, class, size, 0, drop));
        }
        Ok(())
    }

    fn warmed(discipline: Discipline, classes: &[ClassSpec], size: &mut impl FnMut() -> u32) -> Result<Self> {
        let mut run = Self::new(discipline, classes)?;
        run.fill(size);
        run.circulate(PACKETS, size)?;
        run.times.clear();
        Ok(run)
    }
}

fn any_size() -> impl FnMut() -> u32 {
    let mut random = Random::new();
    move || packet_size(random.next())
}

fn steady(discipline: Discipline, classes: &[ClassSpec], mut size: impl FnMut() -> u32) -> Result<Run> {
    let mut run = Run::warmed(discipline, classes, &mut size)?;
    run.circulate(PACKETS, &mut size)?;
    Ok(run)
}

/// The caps add up to half the link, so all are held. The caller then comes back a second late.
fn released_together(discipline: Discipline) -> Result<Run> {
    let mut size = any_size();
    let mut run = Run::warmed(
        discipline,
        &vec![ClassSpec { weight: 1, cap: Some(LINK / CLASSES / 2) }; CLASSES as usize],
        &mut size,
    )?;
    let later = run.now + Duration::from_secs(1);
    let held = run
        .classes
        .iter()
        .filter(|&&class| (run.now..later).contains(&run.scheduler.held_until(class).unwrap_or(later)));
    ensure!(held.count() as u64 > CLASSES * 99 / 100, "the classes were not held");
    run.now = later;
    run.circulate(PACKETS, &mut size)?;
    Ok(run)
}

fn growing(discipline: Discipline) -> Result<Run> {
    let mut run = Run::new(discipline, &Load::new(CLASSES, true).classes)?;
    let mut size = any_size();
    run.fill(&mut size);
    run.circulate(PACKETS, &mut size)?;
    Ok(run)
}

pub fn run() -> Result<()> {
    type Case = fn(Discipline) -> Result<Run>;
    let cases: [(&str, Case); 4] = [
        ("Steady, with caps binding", |it| steady(it, &Load::new(CLASSES, true).classes, any_size())),
        ("Equal weights and sizes, so all tags tie", |it| {
            steady(it, &vec![ClassSpec { weight: 1, cap: None }; CLASSES as usize], || 1000)
        }),
        ("All come off their caps at once", released_together),
        ("From empty, while its tables grow", growing),
    ];
    println!(
        "| Discipline | 65,536 busy classes | Median, ns | p99.9, ns | Worst call, µs |\n|---|---|--:|--:|--:|"
    );
    let disciplines = [Discipline::Wf2qMFast, Discipline::Wf2qMPlus];
    for (discipline, (name, case)) in disciplines.into_iter().flat_map(|it| cases.map(|case| (it, case))) {
        let mut least = case(discipline)?.times;
        for _ in 1..RUNS {
            let times = case(discipline)?.times;
            ensure!(times.len() == least.len(), "the runs differ");
            for (least, time) in least.iter_mut().zip(times) {
                *least = time.min(*least);
            }
        }
        least.sort_unstable();
        let at = |permille: usize| least[(least.len() - 1) * permille / 1000];
        println!("| `{discipline}` | {name} | {} | {} | {:.1} |", at(500), at(999), at(1000) as f64 / 1e3);
    }
    Ok(())
}
