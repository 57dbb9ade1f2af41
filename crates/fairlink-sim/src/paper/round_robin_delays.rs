//! The simulations of the PDRR paper: 80 Mbit/s, shared by two groups of flows, GA and GB.

use fairlink::Discipline::{self, Drr, Pdrr, Scfq};
use fairlink_text::Diagnostic;
use fairlink_text::show::{number, time};

use super::lab::{Lab, Setup, Trial};
use super::policy_text::{class, key, link, source};
use super::statistics::{greatest, least, list, standard_deviation};
use crate::Departure;
use crate::chart::{Axis, Chart, Pen, Point, Unit};
use crate::report::Class;

const FLOWS_PER_GROUP: usize = 10;
const SEEDS: u32 = 8;

const CBR_CHOSEN: &str = "Each group has ten flows, and all sources start at the same instant.";
const MMPP_CHOSEN: [&str; 2] = [
    "Each group has ten flows. Quanta and Z follow the paper's rules, and each figure is the mean of runs of 1 s with the seeds 1 to 8.",
    "The paper's on and off rates of “1000 1/μs” are read as 1,000 a second. A source sends at twice its flow's rate \
     while on, through a leaky bucket of its flow's rate that is 5 kB deep.",
];

/// What each flow of a group sends.
#[derive(Clone, Copy)]
struct FlowSpec {
    megabits: f64,
    packet_bytes: u32,
}

/// A value for each of the two groups.
#[derive(Clone, Copy, Default)]
struct Groups<T> {
    ga: T,
    gb: T,
}

fn cbr(name: &str, megabits: f64) -> String {
    source(name, "cbr", &(key("rate", format!("{megabits}Mbit")) + &key("stop", "200ms")))
}

fn mmpp(name: &str, megabits: f64) -> String {
    let state = |megabits: f64| format!("{{ rate = \"{megabits}Mbit\", dwell = \"1ms\" }}");
    let states = format!("states = [{}, {}]\n", state(2.0 * megabits), state(0.0));
    let bucket = format!("bucket = {{ rate = \"{megabits}Mbit\", burst = \"5kB\" }}\n");
    source(name, "mmpp", &(states + &bucket + &key("stop", "1s")))
}

/// Sets up both groups, GA's flows first. `traffic` writes a flow's source, from its name and its Mbit/s.
fn two_groups(
    lab: &mut Lab,
    name: &str,
    flows: Groups<FlowSpec>,
    levels: Option<u32>,
    traffic: fn(&str, f64) -> String,
) -> Result<Setup, Diagnostic> {
    let levels = levels.map(|levels| format!("levels = {levels}\n")).unwrap_or_default();
    let mut policy = link("80Mbit", Pdrr, flows.ga.packet_bytes.max(flows.gb.packet_bytes), &levels);
    for (group, flow) in [("GA", flows.ga), ("GB", flows.gb)] {
        for number in 1..=FLOWS_PER_GROUP {
            let name = format!("{group} {number}");
            policy += &class(&name, flow.megabits, &key("max_packet", flow.packet_bytes));
            policy += &traffic(&name, flow.megabits);
        }
    }
    lab.setup(name, &policy, &[])
}

/// Groups whose flows all have 4 Mbit/s, and differ in the size of their packets.
fn equal_rates(ga_bytes: u32, gb_bytes: u32) -> Groups<FlowSpec> {
    let flow = |packet_bytes| FlowSpec { megabits: 4.0, packet_bytes };
    Groups { ga: flow(ga_bytes), gb: flow(gb_bytes) }
}

/// The mean delay of each group's flows, in seconds.
fn mean_delays(trial: &Trial<'_>) -> Groups<f64> {
    let mean = |flows: &[Class<'_>]| {
        flows.iter().filter_map(|flow| flow.traffic.mean_delay_s).sum::<f64>() / FLOWS_PER_GROUP as f64
    };
    let (ga, gb) = trial.report.classes.split_at(FLOWS_PER_GROUP);
    Groups { ga: mean(ga), gb: mean(gb) }
}

/// How GA's first flow was served under one discipline. Times are in seconds.
struct FlowService {
    /// Each packet's arrival and delay.
    delays: Vec<Point>,
    /// The mean number of its packets that leave back to back.
    batch_size: f64,
    longest_delay: f64,
    /// Whether the packet that waited longest was the first of a batch.
    first_waits_longest: bool,
    /// The standard deviation of the gaps between its departures.
    unevenness: f64,
    /// The standard deviation of its delays.
    jitter: f64,
}

impl FlowService {
    fn measure(trial: &Trial<'_>) -> Self {
        let delay_nanos = |sent: &Departure| sent.end - sent.packet.arrival;
        let sent: Vec<Departure> =
            trial.log.sent.iter().filter(|sent| sent.packet.class == 0).copied().collect();
        let delays: Vec<f64> = sent.iter().map(|sent| delay_nanos(sent) as f64 / 1e9).collect();
        let gaps: Vec<f64> = sent.windows(2).map(|pair| (pair[1].end - pair[0].end) as f64 / 1e9).collect();
        let batches: Vec<_> = sent.chunk_by(|a, b| a.end == b.start).collect();
        let longest_of_firsts = batches.iter().map(|batch| delay_nanos(&batch[0])).max();
        Self {
            batch_size: sent.len() as f64 / batches.len() as f64,
            longest_delay: greatest(delays.iter().copied()),
            first_waits_longest: longest_of_firsts == sent.iter().map(delay_nanos).max(),
            unevenness: standard_deviation(&gaps),
            jitter: standard_deviation(&delays),
            delays: sent.iter().map(|sent| sent.packet.arrival as f64 / 1e9).zip(delays).collect(),
        }
    }
}

pub(super) fn figure_4(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.extend([CBR_CHOSEN, "The flow is GA's first. Evenness and jitter are standard deviations, of the gaps between its departures and of its delays."]);
    let setup = two_groups(lab, "figure-4", equal_rates(50, 500), Some(10), cbr)?;
    let drr = FlowService::measure(&lab.run(&setup, Drr)?);
    let pdrr = FlowService::measure(&lab.run(&setup, Pdrr)?);
    let scfq = FlowService::measure(&lab.run(&setup, Scfq)?);

    let x = Axis::new("Arrival", Unit::Seconds).tight();
    let mut chart =
        Chart::new("Fig. 4: each packet of one GA flow", x, Axis::new("Delay", Unit::Seconds)).wide();
    for (number, (discipline, service)) in [(Drr, &drr), (Pdrr, &pdrr), (Scfq, &scfq)].into_iter().enumerate()
    {
        // A few rounds from the middle of the run.
        chart.add(discipline.name(), Pen::Line(number), service.delays.iter().copied().skip(1000).take(51));
    }
    lab.charts.push(chart);

    let each = |value: fn(&FlowService) -> f64, show: fn(f64) -> String| {
        format!("{} under drr, pdrr and scfq", list([&drr, &pdrr, &scfq].map(value), show))
    };
    lab.claim(
        "DRR sends the flow's packets in the largest batches.",
        each(|service| service.batch_size, number),
        drr.batch_size > pdrr.batch_size.max(scfq.batch_size),
    );
    lab.claim(
        "Under DRR, the packet that has just missed a turn waits longest, and far longer than any under PDRR (twice or more).",
        each(|service| service.longest_delay, time),
        drr.first_waits_longest && drr.longest_delay >= 2.0 * pdrr.longest_delay,
    );
    lab.claim(
        "PDRR sends the packets more evenly than DRR.",
        each(|service| service.unevenness, time),
        pdrr.unevenness < drr.unevenness,
    );
    lab.claim(
        "SCFQ has more jitter than PDRR.",
        each(|service| service.jitter, time),
        scfq.jitter > pdrr.jitter,
    );
    Ok(())
}

/// One discipline's mean delays at each ratio of a [`Sweep`].
struct Curve {
    discipline: Discipline,
    delays: Vec<Groups<f64>>,
}

/// Picks one figure from the groups' mean delays.
type Measure = fn(&Groups<f64>) -> f64;

impl Curve {
    /// This curve's `measure` over another's, at each ratio but the first, at which the groups are alike.
    fn relative_to(&self, other: &Self, measure: Measure) -> Vec<f64> {
        self.delays
            .iter()
            .zip(&other.delays)
            .skip(1)
            .map(|(own, other)| measure(own) / measure(other))
            .collect()
    }
}

/// The groups' mean delays as GA's flows differ more and more from GB's.
struct Sweep {
    /// GA's packet size or rate over GB's. The first is 1.
    ratios: &'static [u32],
    drr: Curve,
    pdrr: Curve,
    scfq: Curve,
}

impl Sweep {
    fn run(
        lab: &mut Lab,
        name: &str,
        ratios: &'static [u32],
        flows: fn(u32) -> Groups<FlowSpec>,
    ) -> Result<Self, Diagnostic> {
        lab.chosen.extend(MMPP_CHOSEN);
        let mut curves = [Drr, Pdrr, Scfq].map(|discipline| Curve { discipline, delays: Vec::new() });
        for &ratio in ratios {
            let setup = two_groups(lab, &format!("{name}-ratio-{ratio}"), flows(ratio), None, mmpp)?;
            for curve in &mut curves {
                let mut means = Groups::default();
                for seed in 1..=SEEDS {
                    let run = mean_delays(&lab.run_seeded(&setup, curve.discipline, seed.into())?);
                    means.ga += run.ga / f64::from(SEEDS);
                    means.gb += run.gb / f64::from(SEEDS);
                }
                curve.delays.push(means);
            }
        }
        let [drr, pdrr, scfq] = curves;
        Ok(Self { ratios, drr, pdrr, scfq })
    }

    /// Judges the claims that each group waits longer under DRR than under each of the `others`.
    fn claim_drr_is_slowest(&self, lab: &mut Lab, others: &[&Curve]) {
        let groups: [(&str, Measure); 2] = [("GA", |delays| delays.ga), ("GB", |delays| delays.gb)];
        for (name, delay) in groups {
            for other in others {
                let ratios = self.drr.relative_to(other, delay);
                let low = least(ratios.clone());
                let high = greatest(ratios);
                lab.claim(
                    format!(
                        "{name}'s mean delay is longer under drr than under {}, wherever the groups differ.",
                        other.discipline
                    ),
                    format!("From {low:.3} to {high:.3} times as long"),
                    low > 1.0,
                );
            }
        }
    }

    fn chart(&self, title: &str, x: &str, y: Axis, measure: Measure) -> Chart {
        let mut chart = Chart::new(title, Axis::new(x, Unit::Count), y);
        for (number, curve) in [&self.drr, &self.pdrr, &self.scfq].into_iter().enumerate() {
            let ratios = self.ratios.iter().copied().map(f64::from);
            chart.add(
                curve.discipline.name(),
                Pen::Line(number),
                ratios.zip(curve.delays.iter().map(measure)),
            );
        }
        chart
    }

    /// A chart of each group's mean delay.
    fn charts(&self, figure: &str, x: &str) -> [Chart; 2] {
        let y = Axis::new("Mean delay", Unit::Seconds);
        [
            self.chart(&format!("{figure}: GA"), x, y.clone(), |delays| delays.ga),
            self.chart("The same for GB", x, y, |delays| delays.gb),
        ]
    }
}

pub(super) fn figures_5_and_6(lab: &mut Lab) -> Result<(), Diagnostic> {
    const X: &str = "GA's packet size over GB's (times)";
    let sweep = Sweep::run(lab, "size", &[1, 2, 4, 6, 8, 10], |ratio| equal_rates(100 * ratio, 100))?;
    lab.chosen.push("GB's packets have 100 bytes, and GA's from 100 to 1,000.");
    sweep.claim_drr_is_slowest(lab, &[&sweep.pdrr, &sweep.scfq]);
    let to_scfq = sweep.pdrr.relative_to(&sweep.scfq, |delays| delays.ga);
    let first = to_scfq[0];
    let last = to_scfq[to_scfq.len() - 1];
    lab.claim(
        "As GA's packets grow, its delay under pdrr comes closer to that under scfq.",
        format!("{first:.2} times scfq's at a ratio of 2, and {last:.2} times at 10"),
        last.ln().abs() < first.ln().abs(),
    );

    let ga_over_gb: Measure = |delays| delays.ga / delays.gb;
    let at_first = |curve: &Curve| ga_over_gb(&curve.delays[0]);
    let at_last = |curve: &Curve| ga_over_gb(&curve.delays[curve.delays.len() - 1]);
    let favours_small = |curve: &Curve| at_last(curve) > at_first(curve).max(at_last(&sweep.drr)).max(1.0);
    lab.claim(
        "As they grow, small packets do better than large ones under pdrr and scfq, and less so under drr.",
        format!(
            "At a ratio of 10, GA waits {} times as long as GB under drr, pdrr and scfq",
            list([&sweep.drr, &sweep.pdrr, &sweep.scfq].map(at_last), |ratio| format!("{ratio:.2}"))
        ),
        favours_small(&sweep.pdrr) && favours_small(&sweep.scfq),
    );
    lab.charts.extend(sweep.charts("Fig. 5", X));
    lab.charts.push(sweep.chart(
        "Fig. 6",
        X,
        Axis::new("GA's delay over GB's (times)", Unit::Count),
        ga_over_gb,
    ));
    Ok(())
}

pub(super) fn figure_7(lab: &mut Lab) -> Result<(), Diagnostic> {
    // One flow of each group together have 8 Mbit/s, which they split as `ratio` to 1.
    let flows = |ratio: u32| {
        let flow = |parts: u32| FlowSpec {
            megabits: f64::from(8 * parts) / f64::from(ratio + 1),
            packet_bytes: 500,
        };
        Groups { ga: flow(ratio), gb: flow(1) }
    };
    let sweep = Sweep::run(lab, "rate", &[1, 3, 4, 7, 9, 15], flows)?;
    lab.chosen.push("All packets have 500 bytes, and the flows' rates add up to the link's.");
    sweep.claim_drr_is_slowest(lab, &[&sweep.pdrr]);
    lab.charts.extend(sweep.charts("Fig. 7", "GA's rate over GB's (times)"));
    Ok(())
}

pub(super) fn figure_8(lab: &mut Lab) -> Result<(), Diagnostic> {
    const LEVELS: [u32; 10] = [1, 2, 3, 4, 6, 8, 12, 16, 24, 32];
    lab.chosen.extend([CBR_CHOSEN, "All flows have 4 Mbit/s and a quantum of 800 bytes. GB's packets have 800 bytes, and GA's 200, 100 or 50."]);
    let mut chart = Chart::new(
        "Fig. 8: GA",
        Axis::new("Priority queues, Z", Unit::Count),
        Axis::new("Mean delay", Unit::Seconds),
    );
    for (number, ratio) in [4, 8, 16].into_iter().enumerate() {
        let mut delays = Vec::new();
        for levels in LEVELS {
            let name = format!("ratio-{ratio}-levels-{levels}");
            let setup = two_groups(lab, &name, equal_rates(800 / ratio, 800), Some(levels), cbr)?;
            delays.push(mean_delays(&lab.run(&setup, Pdrr)?).ga);
        }
        let own = delays[LEVELS.partition_point(|&levels| levels < ratio)];
        let best = least(delays.iter().copied());
        lab.claim(
            format!("Where the greatest quantum over packet size is {ratio}, that flow's mean delay is least at Z = {ratio} (within 1%)."),
            format!("{} there, {} at best, and {} at Z = 1", time(own), time(best), time(delays[0])),
            own <= best * 1.01,
        );
        chart.add(
            &format!("Q/L = {ratio}"),
            Pen::Line(number),
            LEVELS.map(f64::from).into_iter().zip(delays),
        );
    }
    lab.charts.push(chart);
    Ok(())
}
