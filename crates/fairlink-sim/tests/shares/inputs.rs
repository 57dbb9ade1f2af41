//! Policies in which a capped class needs all the catching up that it may do. Random trees have almost none of these.
//!
//! All have a link of 8 Mbit/s and packets of up to 1,000 bytes, so L/C is a millisecond. Rates are parts of the link.

use std::fmt::Write;

use fairlink::Discipline;
use fairlink_policy::{CompiledPolicy, Policy};
use fairlink_sim::{Outcome, Sources, run};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

/// The disciplines whose shares are tested.
pub const BOTH: [Discipline; 2] = [Discipline::Wf2qMPlus, Discipline::Wf2qMFast];

const LINK_BITS: f64 = 8e6;

pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * (self.0.next_u64() >> 11) as f64 / (1_u64 << 53) as f64
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.next_u64() as usize % choices.len()]
    }
}

/// A class, and the greedy source that it has if it is a leaf.
#[derive(Clone, Debug)]
pub struct Class {
    pub parent: Option<usize>,
    pub weight: f64,
    pub cap: Option<f64>,
    pub floor: Option<f64>,
    pub priority: u8,
    pub burst: Option<u64>,
    /// When its source starts, in seconds.
    pub start: f64,
    pub sizes: &'static str,
    /// If it has them, its source sends for the first of these many seconds, pauses for the second, and so on.
    pub on_off: Option<(f64, f64)>,
}

impl Class {
    pub fn new(weight: f64) -> Self {
        Self {
            parent: None,
            weight,
            cap: None,
            floor: None,
            priority: 4,
            burst: None,
            start: 0.0,
            sizes: "1000",
            on_off: None,
        }
    }

    pub fn cap(self, cap: f64) -> Self {
        Self { cap: Some(cap), ..self }
    }

    pub fn floor(self, floor: f64) -> Self {
        Self { floor: Some(floor), ..self }
    }

    pub fn under(self, parent: usize) -> Self {
        Self { parent: Some(parent), ..self }
    }
}

#[derive(Clone, Debug)]
pub struct Input {
    pub classes: Vec<Class>,
    pub seconds: f64,
}

impl Input {
    pub fn text(&self) -> String {
        let bits = |part: f64| (part * LINK_BITS).round();
        let mut text = "link = { rate = '8Mbit', max_packet = 1000 }\n".to_owned();
        for (name, class) in self.classes.iter().enumerate() {
            let Class { weight, priority, sizes, .. } = class;
            writeln!(text, "[[class]]\nname = 'c{name}'\nweight = {weight}\npriority = {priority}").unwrap();
            text.extend(class.parent.map(|parent| format!("parent = 'c{parent}'\n")));
            text.extend(class.cap.map(|cap| format!("max = '{}bit'\n", bits(cap))));
            text.extend(class.floor.map(|floor| format!("min = '{}bit'\n", bits(floor))));
            text.extend(class.burst.map(|burst| format!("burst = {burst}\n")));
            if self.classes.iter().any(|child| child.parent == Some(name)) {
                continue;
            }
            let (on, off) = class.on_off.unwrap_or((self.seconds, 0.0));
            let mut start = class.start;
            while start < self.seconds - 0.01 {
                let stop = (start + on).min(self.seconds);
                writeln!(text, "[[source]]\nclass = 'c{name}'\nkind = 'greedy'\nsize = '{sizes}'").unwrap();
                writeln!(text, "start = '{start:.6}s'\nstop = '{stop:.6}s'").unwrap();
                start = stop + off;
            }
        }
        text
    }

    pub fn compile(&self, discipline: Discipline) -> (Policy, CompiledPolicy) {
        let policy = Policy::parse("p.toml", &self.text()).unwrap();
        let compiled = CompiledPolicy::new(&policy, discipline);
        (policy, compiled)
    }

    /// Runs it, and fails if the audit finds a promise broken.
    #[track_caller]
    pub fn run(&self, discipline: Discipline) -> Outcome {
        let (policy, compiled) = self.compile(discipline);
        let outcome = run(&policy, &compiled, &compiled, &mut Sources::new(&policy, 1), &mut ()).unwrap();
        let broken = outcome
            .findings
            .classes
            .iter()
            .enumerate()
            .find(|(_, class)| class.checks().any(|check| check.broken));
        assert_eq!(outcome.findings.broken(), 0, "{discipline}: {broken:?} in {:?}", self.classes);
        outcome
    }

    /// By class, the part of what `allocate` gives it that it lacks while it is busy. The two packets by which the ends
    /// of the run can cut its count are left out.
    #[track_caller]
    pub fn shortfalls(&self, discipline: Discipline) -> Vec<f64> {
        let lacking = |share: fairlink_sim::Share| {
            (share.allocated - share.got as f64 - 2000.0).max(0.0) / share.allocated.max(1.0)
        };
        self.run(discipline).findings.classes.iter().map(|class| class.share.map_or(0.0, lacking)).collect()
    }
}

/// The class that the inputs below put at risk.
pub const X: usize = 0;

/// X must share a tenth of the link with two slow classes of its own weight.
pub fn five_classes() -> Input {
    let slow = Class::new(100.0).cap(0.0125);
    let classes =
        vec![Class::new(100.0).cap(0.07), slow.clone(), Class::new(10_000.0).cap(0.9), slow, Class::new(1.0)];
    Input { classes, seconds: 400.0 }
}

/// When the classes of a crowd start.
#[derive(Clone, Copy, Debug)]
pub enum Starts {
    Together,
    AtRandom,
    /// Each as much later as a phase that did not follow the clock would release it sooner.
    InStep,
}

/// Many slow classes, on one or more plans.
#[derive(Clone, Copy, Debug)]
pub struct Crowd {
    pub count: usize,
    /// The plans' caps, in proportion.
    pub plans: &'static [f64],
    pub sizes: &'static [&'static str],
    pub starts: Starts,
}

impl Crowd {
    pub const IN_STEP: Self = Self { count: 100, plans: &[1.0], sizes: &["1000"], starts: Starts::InStep };

    /// Adds its classes, which are like `template` and together have caps of `total`.
    fn add_to(self, mut classes: Vec<Class>, template: &Class, total: f64) -> Input {
        let random = &mut Random::new(self.count as u64);
        let plans: Vec<f64> = self.plans.iter().copied().cycle().take(self.count).collect();
        let unit = total / plans.iter().sum::<f64>();
        for plan in plans {
            let cap = (plan * unit * LINK_BITS).floor() / LINK_BITS;
            let periods = match self.starts {
                Starts::Together => 0.0,
                Starts::AtRandom => random.between(0.0, 1.0),
                Starts::InStep => (classes.len() as f64 * 0.618_033_988_749_895).fract(),
            };
            let floor = template.floor.map(|_| cap);
            let sizes = random.pick(self.sizes);
            classes.push(Class {
                cap: Some(cap),
                floor,
                start: periods * 0.001 / cap,
                sizes,
                ..template.clone()
            });
        }
        Input { classes, seconds: 300.0 + self.count as f64 }
    }

    /// X and the crowd share the fifth of the link that a heavy class leaves.
    pub fn beside_a_heavy_class(self) -> Input {
        let classes =
            vec![Class::new(10.0).cap(0.08), Class::new(1.0), Class::new(100.0 * self.count as f64).cap(0.8)];
        self.add_to(classes, &Class::new(10.0), 0.1)
    }

    /// X and the crowd share a site of a tenth of the link. All weights are 1.
    pub fn in_a_site(self) -> Input {
        let site = 1;
        let classes = vec![
            Class::new(1.0).cap(0.024).under(site),
            Class::new(1.0).cap(0.1),
            Class::new(1.0).cap(0.026).under(site),
        ];
        let input = self.add_to(classes, &Class::new(1.0).under(site), 0.05);
        Input { seconds: 4.0 * input.seconds, ..input }
    }

    /// X gets what is left by a large floor and the crowd's floors.
    pub fn with_floors(self) -> Input {
        let classes = vec![Class::new(1.0).cap(0.3), Class::new(1.0).cap(0.5).floor(0.5)];
        self.add_to(classes, &Class::new(1.0).floor(0.0), 0.2)
    }
}

/// A class of the first priority takes the whole link every other second. X is capped at half.
pub fn behind_bursts() -> Input {
    let bursty =
        Class { priority: 0, burst: Some(500_000), on_off: Some((1.0, 1.0)), ..Class::new(1.0).cap(0.5) };
    Input { classes: vec![Class::new(1.0).cap(0.5), bursty], seconds: 100.0 }
}

/// A few capped classes that nearly fill what a heavy one leaves them, or a site.
pub fn few_classes(seed: u64) -> Input {
    let random = &mut Random::new(seed);
    let left = random.pick(&[0.02, 0.05, 0.1, 0.2, 0.5]);
    let in_site = random.pick(&[false, false, true]);
    let count = random.pick(&[2, 3, 4, 5, 8, 20]);
    let mut parts: Vec<f64> = (0..count).map(|_| random.between(0.05, 1.0)).collect();
    parts[X] *= random.pick(&[1.0, 3.0, 10.0]);
    let unit = left * random.between(0.8, 1.0) / parts.iter().sum::<f64>();
    let sizes: &[&str] = random.pick(&[&["1000"][..], &["1000"], &["1000", "64..1000", "576"]]);

    let mut classes = Vec::new();
    for part in parts {
        let class = Class::new(random.pick(&[100.0, 100.0, 30.0, 300.0])).cap(part * unit);
        let parent = in_site.then_some(count);
        classes.push(Class { parent, start: random.between(0.0, 1.0), sizes: random.pick(sizes), ..class });
    }
    if in_site {
        classes.extend([Class::new(1.0).cap(left), Class::new(1.0).under(count)]);
    } else {
        classes.extend([Class::new(100_000.0).cap(1.0 - left), Class::new(1.0)]);
    }
    Input { classes, seconds: 60.0 / left }
}
