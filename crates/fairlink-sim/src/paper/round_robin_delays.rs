//! The simulations of the PDRR paper: 80 Mbit/s, shared by two groups of flows, GA and GB.

use fairlink::Discipline::{self, Drr, Pdrr, Scfq};
use fairlink_text::Diagnostic;

use super::lab::{Lab, Setup, Trial, class, greatest, key, least, link, list, source};
use crate::chart::{Axis, Chart, Pen, Unit};
use fairlink_text::show::{number, time};

const RIVALS: [Discipline; 3] = [Drr, Pdrr, Scfq];
const GROUP: usize = 10;
const SEEDS: u32 = 8;

const CBR_CHOSEN: &str = "Each group has ten flows, and all sources start at the same instant.";
const MMPP_CHOSEN: [&str; 2] = [
    "Each group has ten flows. Quanta and Z follow the paper's rules, and each figure is the mean of runs of 1 s with the seeds 1 to 8.",
    "The paper's on and off rates of “1000 1/μs” are read as 1,000 a second. A source sends at twice its flow's rate \
     while on, through a leaky bucket of its flow's rate that is 5 kB deep.",
];

/// Mbit/s and bytes.
type Flow = (f64, u32);

fn cbr(name: &str, (megabits, _): Flow) -> String {
    source(name, "cbr", &(key("rate", format!("{megabits}Mbit")) + &key("stop", "200ms")))
}

fn mmpp(name: &str, (megabits, _): Flow) -> String {
    let state = |megabits: f64| format!("{{ rate = \"{megabits}Mbit\", dwell = \"1ms\" }}");
    let bucket = format!("bucket = {{ rate = \"{megabits}Mbit\", burst = \"5kB\" }}\n");
    source(
        name,
        "mmpp",
        &format!("states = [{}, {}]\n{bucket}{}", state(2.0 * megabits), state(0.0), key("stop", "1s")),
    )
}

fn two_groups(
    lab: &mut Lab,
    name: &str,
    flows: [Flow; 2],
    levels: Option<u32>,
    traffic: fn(&str, Flow) -> String,
) -> Result<Setup, Diagnostic> {
    let levels = levels.map(|levels| format!("levels = {levels}\n")).unwrap_or_default();
    let mut policy = link("80Mbit", Pdrr, flows[0].1.max(flows[1].1), &levels);
    for (group, flow) in ["GA", "GB"].into_iter().zip(flows) {
        for name in (1..=GROUP).map(|number| format!("{group} {number}")) {
            policy += &(class(&name, flow.0, &key("max_packet", flow.1)) + &traffic(&name, flow));
        }
    }
    lab.setup(name, &policy, &[])
}

/// Of GA's flows and of GB's, in seconds.
fn mean_delays(trial: &Trial<'_>) -> [f64; 2] {
    [0, GROUP].map(|first| {
        trial.report.classes[first..][..GROUP].iter().filter_map(|it| it.traffic.mean_delay_s).sum::<f64>()
            / GROUP as f64
    })
}

fn deviation(values: &[f64]) -> f64 {
    let mean =
        |of: &dyn Fn(f64) -> f64| values.iter().map(|&value| of(value)).sum::<f64>() / values.len() as f64;
    let middle = mean(&|value| value);
    mean(&|value| (value - middle).powi(2)).sqrt()
}

pub(super) fn figure_4(lab: &mut Lab) -> Result<(), Diagnostic> {
    lab.chosen.extend([CBR_CHOSEN, "The flow is GA's first. Evenness and jitter are standard deviations, of the gaps between its departures and of its delays."]);
    let setup = two_groups(lab, "figure-4", [(4.0, 50), (4.0, 500)], Some(10), cbr)?;
    let y = Axis::new("Delay", Unit::Seconds);
    let mut chart =
        Chart::new("Fig. 4: each packet of one GA flow", Axis::new("Arrival", Unit::Seconds).tight(), y)
            .wide();
    let (mut batch, mut longest, mut unevenness, mut jitter) = ([0.0; 3], [0.0; 3], [0.0; 3], [0.0; 3]);
    let mut first_waits_longest = false;
    for (at, discipline) in RIVALS.into_iter().enumerate() {
        let trial = lab.run(&setup, discipline)?;
        let own: Vec<_> = trial.log.sent.iter().filter(|sent| sent.packet.class == 0).collect();
        let delays: Vec<f64> = own.iter().map(|sent| (sent.end - sent.packet.arrival) as f64 / 1e9).collect();
        let gaps: Vec<f64> = own.windows(2).map(|pair| (pair[1].end - pair[0].end) as f64 / 1e9).collect();
        batch[at] = own.len() as f64 / own.chunk_by(|a, b| a.end == b.start).count() as f64;
        (longest[at], unevenness[at], jitter[at]) =
            (greatest(delays.clone()), deviation(&gaps), deviation(&delays));
        if discipline == Drr {
            let firsts =
                own.chunk_by(|a, b| a.end == b.start).map(|batch| batch[0].end - batch[0].packet.arrival);
            first_waits_longest = firsts.max() == own.iter().map(|sent| sent.end - sent.packet.arrival).max();
        }
        let points = own.iter().map(|sent| sent.packet.arrival as f64 / 1e9).zip(delays);
        chart.add(discipline.name(), Pen::Line(at), points.skip(1000).take(51));
    }
    lab.charts.push(chart);
    let each = |values: [f64; 3], show: fn(f64) -> String| {
        format!("{} under drr, pdrr and scfq", list(values, show))
    };
    lab.claim(
        "DRR sends the flow's packets in the largest batches.",
        each(batch, number),
        batch[0] > batch[1].max(batch[2]),
    );
    lab.claim(
        "Under DRR, the packet that has just missed a turn waits longest, and far longer than any under PDRR (twice or more).",
        each(longest, time),
        first_waits_longest && longest[0] >= 2.0 * longest[1],
    );
    lab.claim(
        "PDRR sends the packets more evenly than DRR.",
        each(unevenness, time),
        unevenness[1] < unevenness[0],
    );
    lab.claim("SCFQ has more jitter than PDRR.", each(jitter, time), jitter[2] > jitter[1]);
    Ok(())
}

/// The groups' mean delays as GA's flows differ more and more from GB's.
struct Sweep {
    ratios: &'static [u32],
    /// By discipline, then by ratio.
    delays: [Vec<[f64; 2]>; 3],
}

impl Sweep {
    fn run(
        lab: &mut Lab,
        name: &str,
        ratios: &'static [u32],
        flows: fn(u32) -> [Flow; 2],
    ) -> Result<Self, Diagnostic> {
        lab.chosen.extend(MMPP_CHOSEN);
        let mut delays: [Vec<_>; 3] = Default::default();
        for &ratio in ratios {
            let setup = two_groups(lab, &format!("{name}-ratio-{ratio}"), flows(ratio), None, mmpp)?;
            for (delays, discipline) in delays.iter_mut().zip(RIVALS) {
                let mut means = [0.0; 2];
                for seed in 1..=SEEDS {
                    let run = mean_delays(&lab.run_seeded(&setup, discipline, seed.into())?);
                    means = [0, 1].map(|group| means[group] + run[group] / f64::from(SEEDS));
                }
                delays.push(means);
            }
        }
        Ok(Self { ratios, delays })
    }

    /// One discipline's delay over another's, for a group, wherever the groups differ.
    fn relative(&self, a: usize, b: usize, group: usize) -> Vec<f64> {
        self.delays[a].iter().zip(&self.delays[b]).skip(1).map(|(a, b)| a[group] / b[group]).collect()
    }

    /// That DRR's delay is above each of the `others`' at every ratio above 1.
    fn claim_drr_is_slowest(&self, lab: &mut Lab, others: &[usize]) {
        for (group, name) in ["GA", "GB"].into_iter().enumerate() {
            for &other in others {
                let ratios = self.relative(0, other, group);
                let (low, high) = (least(ratios.clone()), greatest(ratios));
                lab.claim(
                    format!(
                        "{name}'s mean delay is longer under drr than under {}, wherever the groups differ.",
                        RIVALS[other]
                    ),
                    format!("From {low:.3} to {high:.3} times as long"),
                    low > 1.0,
                );
            }
        }
    }

    fn chart(&self, title: &str, x: &str, y: Axis, measure: fn(&[f64; 2]) -> f64) -> Chart {
        let mut chart = Chart::new(title, Axis::new(x, Unit::Count), y);
        for (at, delays) in self.delays.iter().enumerate() {
            chart.add(
                RIVALS[at].name(),
                Pen::Line(at),
                self.ratios.iter().map(|&it| it.into()).zip(delays.iter().map(measure)),
            );
        }
        chart
    }

    fn charts(&self, figure: &str, x: &str) -> [Chart; 2] {
        let y = Axis::new("Mean delay", Unit::Seconds);
        [
            self.chart(&format!("{figure}: GA"), x, y.clone(), |it| it[0]),
            self.chart("The same for GB", x, y, |it| it[1]),
        ]
    }
}

pub(super) fn figures_5_and_6(lab: &mut Lab) -> Result<(), Diagnostic> {
    const X: &str = "GA's packet size over GB's (times)";
    let sweep = Sweep::run(lab, "size", &[1, 2, 4, 6, 8, 10], |ratio| [(4.0, 100 * ratio), (4.0, 100)])?;
    lab.chosen.push("GB's packets have 100 bytes, and GA's from 100 to 1,000.");
    sweep.claim_drr_is_slowest(lab, &[1, 2]);
    let to_scfq = sweep.relative(1, 2, 0);
    let (first, last) = (to_scfq[0], to_scfq[to_scfq.len() - 1]);
    lab.claim(
        "As GA's packets grow, its delay under pdrr comes closer to that under scfq.",
        format!("{first:.2} times scfq's at a ratio of 2, and {last:.2} times at 10"),
        last.ln().abs() < first.ln().abs(),
    );
    let [at_first, at_last] =
        [0, sweep.ratios.len() - 1].map(|at| sweep.delays.each_ref().map(|it| it[at][0] / it[at][1]));
    lab.claim(
        "As they grow, small packets do better than large ones under pdrr and scfq, and less so under drr.",
        format!(
            "At a ratio of 10, GA waits {} times as long as GB under drr, pdrr and scfq",
            list(at_last, |it| format!("{it:.2}"))
        ),
        [1, 2].iter().all(|&at| at_last[at] > at_first[at].max(at_last[0]).max(1.0)),
    );
    lab.charts.extend(sweep.charts("Fig. 5", X));
    lab.charts.push(
        sweep.chart("Fig. 6", X, Axis::new("GA's delay over GB's (times)", Unit::Count), |it| it[0] / it[1]),
    );
    Ok(())
}

pub(super) fn figure_7(lab: &mut Lab) -> Result<(), Diagnostic> {
    let flows = |ratio: u32| [ratio, 1].map(|part| (f64::from(8 * part) / f64::from(ratio + 1), 500));
    let sweep = Sweep::run(lab, "rate", &[1, 3, 4, 7, 9, 15], flows)?;
    lab.chosen.push("All packets have 500 bytes, and the flows' rates add up to the link's.");
    sweep.claim_drr_is_slowest(lab, &[1]);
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
    for (at, ratio) in [4, 8, 16].into_iter().enumerate() {
        let mut points = Vec::new();
        for levels in LEVELS {
            let setup = two_groups(
                lab,
                &format!("ratio-{ratio}-levels-{levels}"),
                [(4.0, 800 / ratio), (4.0, 800)],
                Some(levels),
                cbr,
            )?;
            points.push((f64::from(levels), mean_delays(&lab.run(&setup, Pdrr)?)[0]));
        }
        let (own, best) =
            (points[LEVELS.partition_point(|&it| it < ratio)].1, least(points.iter().map(|it| it.1)));
        lab.claim(
            format!("Where the greatest quantum over packet size is {ratio}, that flow's mean delay is least at Z = {ratio} (within 1%)."),
            format!("{} there, {} at best, and {} at Z = 1", time(own), time(best), time(points[0].1)),
            own <= best * 1.01,
        );
        chart.add(&format!("Q/L = {ratio}"), Pen::Line(at), points);
    }
    lab.charts.push(chart);
    Ok(())
}
