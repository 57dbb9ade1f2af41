//! What the disciplines promise, as numbers.
//!
//! [`Bounds`] defines the symbols, and each of its methods has a table of its formulas. Times are worked out in
//! fixed point, and rounded up to a nanosecond once, at the end.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;

use crate::allocation::Tree;
use crate::discipline::quanta::{QuantumParams, QuantumRule};
use crate::discipline::rounding::{self, Spread};
use crate::units::rate::TICKS_PER_NANOSECOND;
use crate::units::time::{FixedNanos, scale, times};
use crate::{Class, ConfigError, Discipline, Link, Priority, Rate, Time};

/// What the bounds need to know of one class.
#[derive(Clone, Debug)]
struct ClassInfo {
    parent: Option<usize>,
    guaranteed: Option<Rate>,
    /// g, the reserved rate. It means nothing unless `has_reserved_rate`.
    reserved: Rate,
    has_reserved_rate: bool,
    flow_queues: bool,
    cap: Option<Rate>,
    burst: Option<u64>,
    depth: u64,
    /// Lᵢ, the size of its largest item.
    max_size: u32,
    /// Qᵢ, what it earns in a round of `drr` or `pdrr`.
    quantum: f64,
    /// It is zero except under `wf2q-m-fast`.
    spread: Spread,
}

/// What the bounds need to know of all classes together. The sums are over every class.
#[derive(Clone, Debug, Default)]
struct Totals {
    any_cap: bool,
    /// ΣLⱼ.
    max_sizes: f64,
    /// F = ΣQⱼ, the size of a round.
    frame: f64,
    /// The sum of [`ClassInfo::drr_turn`].
    drr_turns: f64,
    /// The sum of [`ClassInfo::pdrr_turn`].
    pdrr_turns: f64,
    /// The greatest Lⱼ/gⱼ.
    longest_item_time: FixedNanos,
}

/// What a link's discipline promises to each class, by class number.
///
/// Each method has a table of its formulas, in these symbols:
///
/// | Symbol | Meaning |
/// |---|---|
/// | C, L | The link's rate, and its [largest item](Link::max_size) |
/// | Lᵢ | The [largest item](Class::max_size) of the class in question, i |
/// | P, d | Its cap, and its depth |
/// | g | Its [reserved rate](Self::reserved_rate) |
/// | Qᵢ, F | Its [quantum](Self::quantum), and the sum of all quanta |
/// | Z | The number of [levels](Link::levels) |
/// | N, n | The number of classes, and the most leaves that have items at once |
/// | Σ | A sum over the other classes j |
///
/// The bounds assume a punctual caller and settings that stay as they are. A method gives `None`
/// where the discipline makes no promise, or there is no such class. The project's
/// `docs/guarantees.md` says which bounds are proved and which have been searched for counterexamples.
#[derive(Clone, Debug)]
pub struct Bounds {
    link: Link,
    classes: Vec<ClassInfo>,
    levels: u32,
    totals: Totals,
}

impl Bounds {
    /// The promises for a tree's classes.
    ///
    /// # Errors
    /// If a class has a parent and the discipline has no trees.
    pub fn new(link: &Link, tree: &Tree) -> Result<Self, ConfigError> {
        if link.discipline.supports_trees() {
            return Ok(Self::for_honoured(link, tree));
        }
        let mut honoured = Tree::new();
        for node in tree.classes() {
            if node.parent.is_some() {
                return Err(ConfigError::Unsupported(link.discipline));
            }
            let class = &node.settings;
            let cap = if link.discipline.honours_caps() { class.cap } else { None };
            let plain = Class::new().weight(class.weight).max_size(class.max_size).quantum(class.quantum);
            honoured.add_class(None, plain.cap(cap))?;
        }
        Ok(Self::for_honoured(link, &honoured))
    }

    /// The promises for the classes of a new [`Scheduler`](crate::Scheduler), in the order added.
    ///
    /// # Errors
    /// As for [`Scheduler::add_class`](crate::Scheduler::add_class).
    pub fn for_classes(link: &Link, classes: &[Class]) -> Result<Self, ConfigError> {
        let mut tree = Tree::new();
        for class in classes {
            tree.add_class(class.parent.map(|parent| parent.index()), class.clone())?;
        }
        Self::new(link, &tree)
    }

    /// The promises for a tree that has no setting which the link's discipline would ignore.
    fn for_honoured(link: &Link, tree: &Tree) -> Self {
        let params = |class: &Class| QuantumParams::new(class, link.max_size);
        let rule = QuantumRule::new(tree.classes().iter().map(|node| params(&node.settings)), link.levels);
        let banded = banded_parents(tree);
        let is_rounded = link.discipline == Discipline::Wf2qMFast;
        let spreads = if is_rounded { Spread::of_classes(link, tree) } else { Vec::new() };
        let mut classes: Vec<ClassInfo> = Vec::new();
        // By class, whether only weights and caps act on it and on its ancestors.
        let mut plain: Vec<bool> = Vec::new();
        for (node, promised) in tree.classes().iter().zip(tree.promised(link)) {
            let class = &node.settings;
            // Where only weights and caps act above it, a class always has a share, even if that rounds to zero.
            let plain_above =
                node.parent.is_none_or(|parent| plain[parent]) && !banded.contains(&node.parent);
            let has_guarantee = promised.guaranteed > 0 || plain_above;
            let has_bucket = class.cap.is_some() && class.burst.is_some();
            plain.push(plain_above && !has_bucket);
            classes.push(ClassInfo {
                parent: node.parent,
                guaranteed: has_guarantee.then(|| Rate::from_ticks(promised.guaranteed)),
                reserved: Rate::from_ticks(promised.reserved),
                has_reserved_rate: promised.reserved > 0 || plain_above,
                flow_queues: class.flow_queues.is_some(),
                cap: class.cap,
                burst: class.burst,
                depth: node.depth as u64,
                max_size: params(class).max_size,
                quantum: rule.quantum(params(class)),
                spread: spreads.get(classes.len()).copied().unwrap_or_default(),
            });
        }
        // Explicit quanta decide the shares in place of the weights.
        if link.discipline.has_quanta() && tree.classes().iter().any(|node| node.settings.quantum.is_some()) {
            let frame = fixed_size(classes.iter().map(|info| info.quantum).sum());
            for info in &mut classes {
                info.reserved = Rate::from_ticks(scale(link.rate.ticks(), fixed_size(info.quantum), frame));
                info.guaranteed = Some(info.reserved);
            }
        }
        let bounds = Self { link: link.clone(), classes, levels: rule.levels, totals: Totals::default() };
        // This raises no size, and works out the totals.
        bounds.with_sizes(|_| 0)
    }

    /// The promises that hold if each class's items may be as large as `largest` says for its number, where
    /// that is more than was declared. Quanta stay as they are. The scheduler must have been told of the
    /// largest size of all, with [`set_max_size`](crate::Scheduler::set_max_size).
    #[must_use]
    pub fn with_sizes(mut self, largest: impl Fn(usize) -> u32) -> Self {
        let mut totals = Totals::default();
        for (class, info) in self.classes.iter_mut().enumerate() {
            info.max_size = info.max_size.max(largest(class));
            self.link.max_size = self.link.max_size.max(largest(class));
            totals.any_cap |= info.cap.is_some();
            totals.max_sizes += f64::from(info.max_size);
            totals.frame += info.quantum;
            totals.drr_turns += info.drr_turn();
            totals.pdrr_turns += info.pdrr_turn(self.levels);
            totals.longest_item_time = totals.longest_item_time.max(info.item_time());
        }
        Self { totals, ..self }
    }

    /// The rate that a class gets in the long run, whatever the others do: its parent's, times its part
    /// of the siblings' weight, and at most its cap. Under `drr` and `pdrr` it is C·Qᵢ/F.
    ///
    /// With floors or priorities it is the class's floor, shrunk if the parent's rate cannot cover all,
    /// and its part of what the floors and the caps of higher priorities leave. If that is nothing, it is `None`.
    ///
    /// It is less than that where a cap, or a floor that is not reserved, cannot make up for the time that
    /// floors and higher priorities keep it waiting; and where a [burst](Class::burst) is too small for the
    /// usual waits. A larger burst raises it.
    pub fn guaranteed_rate(&self, class: usize) -> Option<Rate> {
        if !self.link.discipline.honours_weights() {
            return None;
        }
        self.classes.get(class)?.guaranteed
    }

    /// The part of the guaranteed rate that is also promised in the short run: g in the other bounds.
    /// With no floors, priorities or bursts it is all of it.
    ///
    /// Where any sibling has a floor, it is the class's floor, shrunk if the parent's reserved rate cannot
    /// cover all. Where none has, the siblings of the highest priority share the parent's by weight. The
    /// others have none, and so no bound on delay. Nor has a class whose own [burst](Class::burst) is less
    /// than L + P × its lateness, or any class below one of these.
    pub fn reserved_rate(&self, class: usize) -> Option<Rate> {
        let info = self.classes.get(class)?;
        self.exact_lateness(info).is_some().then_some(info.reserved)
    }

    /// The part by which a class's guaranteed and reserved rates may be rounded down. All its bounds hold for rates that
    /// are so much lower.
    ///
    /// It is zero except under `wf2q-m-fast`. There it is about 10⁻⁹ in a small tree, and grows with the sum of the
    /// siblings' weights over the least of them: by 4 parts in a million for each million.
    pub fn rounding(&self, class: usize) -> f64 {
        if self.link.discipline != Discipline::Wf2qMFast {
            return 0.0;
        }
        let path = core::iter::successors(self.classes.get(class), |info| self.classes.get(info.parent?));
        let kept = path.map(|info| 1.0 / (1.0 + info.spread.of_shares(&self.link))).product::<f64>();
        1.0 - kept / (1.0 + rounding::of_caps(&self.link))
    }

    /// What a class earns in a round of `drr` or `pdrr`.
    pub fn quantum(&self, class: usize) -> Option<f64> {
        if !self.link.discipline.has_quanta() {
            return None;
        }
        Some(self.classes.get(class)?.quantum)
    }

    /// The number of `pdrr`'s priority queues.
    pub fn levels(&self) -> Option<u32> {
        (self.link.discipline == Discipline::Pdrr).then_some(self.levels)
    }

    /// How much later a leaf's items can leave than they would from a private link of its
    /// reserved rate. With `clock = max(clock, arrival) + size/g` over the items that are sent,
    /// each has left by `clock` plus this.
    ///
    /// A leaf with [flow queues](Class::flow_queues) chooses which of its items goes. There the clock counts
    /// each as if it had arrived when the leaf's backlog began, and the bound is L/g more.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `wf2q-m+` | 2·L/C, and 3·L/g for each of its ancestors |
    /// | `wf2q-m-fast` | 2·L/C, and 4·L/g for each of its ancestors; and for near ties, up to 2⁻¹⁵ of a unit at the g of the lightest sibling |
    /// | `wf2q-m` | N·L/C, or L/C if no class has a cap |
    /// | `wf2q`, `wfq` | L/C |
    /// | `scfq` | ΣLⱼ/C |
    /// | `drr` | Σ(Lⱼ + Qⱼ)/C |
    /// | `pdrr` | Σ(Lⱼ + Qⱼ/Z)/C, and with three classes or more (1 − 1/Z)·ΣQⱼ/4C besides; but no more than the [backlog latency](Self::backlog_latency) less Lᵢ/g |
    pub fn lateness(&self, class: usize) -> Option<Duration> {
        self.exact_lateness(self.classes.get(class)?).map(duration)
    }

    /// The longest that an item of a leaf can take from arriving to having left, if in any time `t`
    /// the leaf is offered at most `arrival_burst + g·t`. Flow queues promise nothing to any one item.
    pub fn delay(&self, class: usize, arrival_burst: u64) -> Option<Duration> {
        if self.classes.get(class)?.flow_queues {
            return None;
        }
        Some(self.reserved_rate(class)?.time_for(arrival_burst) + self.lateness(class)?)
    }

    /// The latency θ of a leaf: at a time `t` into a busy period, in which it has been offered at least
    /// `g·t` throughout, it has had `g·(t − θ)` in whole items. It is Lᵢ/g plus the lateness.
    pub fn latency(&self, class: usize) -> Option<Duration> {
        let info = self.classes.get(class)?;
        Some(duration(self.exact_lateness(info)?.saturating_add(info.item_time())))
    }

    /// The [latency](Self::latency) of a leaf counted from the start of any backlog, though the leaf may just
    /// have had more than its share. A backlog lasts until its last item has left.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `scfq` | Lᵢ/g + ΣLⱼ/C |
    /// | `drr` | (3F − 2Qᵢ)/C; if quanta are below items, max(Qᵢ, Lᵢ)/g + Σ(Qⱼ + max(Qⱼ, Lⱼ))/C |
    /// | `pdrr` | Lᵢ/g + Σ(max(Qⱼ, Lⱼ + Qⱼ/Z) + Qⱼ/Z)/C |
    pub fn backlog_latency(&self, class: usize) -> Option<Duration> {
        let info = self.classes.get(class)?;
        let totals = &self.totals;
        // The size that the link sends while the class is served `size` at its share, Qᵢ/F.
        let at_share = |size: f64| size * totals.frame / info.quantum;
        let size = match self.link.discipline {
            Discipline::Scfq => return self.latency(class),
            Discipline::Drr => {
                let other_quanta = totals.frame - info.quantum;
                let wait = other_quanta + totals.drr_turns - info.drr_turn();
                at_share(info.drr_turn()) + wait
            }
            Discipline::Pdrr => at_share(info.max_size.into()) + self.pdrr_wait(info),
            _ => return None,
        };
        Some(duration(self.link_time(size)))
    }

    /// The most by which two classes' service, each divided by its g, can drift apart while both have
    /// a backlog. Service counts bit by bit. It is the sum of one term for each class, or `None` if that
    /// is more than the 584 years that a [`Time`] can span.
    ///
    /// | Discipline | Term |
    /// |---|---|
    /// | `scfq` | Lᵢ/g |
    /// | `drr` | (½ + max(1, Lᵢ/Qᵢ))·F/C |
    /// | `pdrr` | max(1, Lᵢ/Qᵢ + 1/Z)·F/C |
    pub fn fairness(&self, class: usize, other: usize) -> Option<Duration> {
        let term = |class: usize| {
            let info = self.classes.get(class)?;
            let lead = match self.link.discipline {
                Discipline::Scfq => return Some(info.item_time()),
                Discipline::Drr => info.drr_turn() + info.quantum / 2.0,
                Discipline::Pdrr => info.pdrr_turn(self.levels),
                _ => return None,
            };
            Some(self.link_time(lead * self.totals.frame / info.quantum))
        };
        let sum = term(class)?.checked_add(term(other)?)?;
        (Time::ceil(sum) < Time::MAX).then(|| duration(sum))
    }

    /// The worst-case fair index of Bennett and Zhang, which is how the disciplines that follow a
    /// fluid system state their fairness. An item leaves within this, plus the time that its leaf's
    /// backlog on its arrival takes at g, however much the leaf has had before. Flow queues have none.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `wf2q-m+` | L/g, and the lateness |
    /// | `wf2q-m-fast` | 2·L/g, and the lateness |
    /// | `wf2q-m`, `wf2q` | Lᵢ/g − Lᵢ/C, and the lateness |
    /// | `wfq` | the greatest Lⱼ/gⱼ of any class, and L/C |
    pub fn fair_index(&self, class: usize) -> Option<Duration> {
        let info = self.classes.get(class)?;
        if info.flow_queues {
            return None;
        }
        let lead = match self.link.discipline {
            Discipline::Wf2qMPlus | Discipline::Wf2qMFast => self.lead_time(info),
            Discipline::Wf2qM | Discipline::Wf2q => {
                info.item_time().saturating_sub(self.link_time(info.max_size.into()))
            }
            Discipline::Wfq => self.totals.longest_item_time,
            _ => return None,
        };
        Some(duration(self.exact_lateness(info)?.saturating_add(lead)))
    }

    /// By how much the items that a capped class starts in any time `t` can exceed `P·t`, if at most
    /// `busy_leaves` have items at once. [`Link::catch_up`] and [`Link::slack`] are included.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `wf2q-m+` | 3d·L + P·(n+1)·L/C; with a [burst](Class::burst) B of its own, B + (d+2)·L + P·L/C |
    /// | `wf2q-m-fast` | 4d·L + P·(n+1)·L/C; with a burst, as under `wf2q-m+` |
    /// | `wf2q-m` | 2·L + P·N·L/C |
    pub fn burst(&self, class: usize, busy_leaves: usize) -> Option<u64> {
        let info = self.classes.get(class)?;
        let cap = info.cap?;
        // Each formula is `own_items × L + P × items_waited_for × L/C`, and the class's own burst.
        let discipline = self.link.discipline;
        let (own_items, items_waited_for) = if !discipline.supports_trees() {
            (2, self.classes.len() as u64)
        } else if info.burst.is_some() {
            (info.depth + 2, 1)
        } else {
            ((discipline.lead() + 2) * info.depth, (busy_leaves as u64).saturating_add(1))
        };
        let size = u128::from(self.link.max_size);
        // The terms in P are rounded up, by way of 2⁻³² of a unit.
        let waited = scale((u128::from(items_waited_for) * size) << 32, cap.ticks(), self.link.rate.ticks());
        let extra_nanos = self.link.catch_up.saturating_add(self.link.slack).as_nanos();
        let extra = scale(extra_nanos << 32, cap.ticks(), TICKS_PER_NANOSECOND);
        let burst = u128::from(own_items) * size + waited.saturating_add(extra).div_ceil(1 << 32);
        Some(burst.try_into().unwrap_or(u64::MAX).saturating_add(info.burst.unwrap_or(0)))
    }

    /// A class's [lateness](Self::lateness), before it is rounded.
    fn exact_lateness(&self, info: &ClassInfo) -> Option<FixedNanos> {
        let link_item_time = self.max_item_time_at(self.link.rate);
        let other_items = self.totals.max_sizes - f64::from(info.max_size);
        let other_quanta = self.totals.frame - info.quantum;
        Some(match self.link.discipline {
            Discipline::Wf2qMPlus | Discipline::Wf2qMFast => {
                // Flow queues reorder the leaf's own items, which can cost one more of them.
                let reordering = if info.flow_queues { self.max_item_time_at(info.reserved) } else { 0 };
                self.lateness_in_tree(info)?.saturating_add(reordering)
            }
            Discipline::Wf2qM if self.totals.any_cap => times(link_item_time, self.classes.len() as u64),
            Discipline::Wf2qM | Discipline::Wf2q | Discipline::Wfq => link_item_time,
            Discipline::Scfq => self.link_time(other_items),
            Discipline::Drr => self.link_time(other_items + other_quanta),
            Discipline::Pdrr => {
                let step = 1.0 / f64::from(self.levels);
                // While one class keeps a round open, another can join it with a whole quantum.
                let latecomers = if self.classes.len() > 2 { (1.0 - step) / 4.0 } else { 0.0 };
                self.link_time((other_items + other_quanta * (step + latecomers)).min(self.pdrr_wait(info)))
            }
            Discipline::Fifo => return None,
        })
    }

    /// A class's lateness under a discipline with trees, leaving flow queues aside. `None` if it or an ancestor has no
    /// reserved rate.
    fn lateness_in_tree(&self, info: &ClassInfo) -> Option<FixedNanos> {
        let above = match info.parent.map(|parent| &self.classes[parent]) {
            None => times(self.max_item_time_at(self.link.rate), 2),
            Some(parent) => self
                .lateness_in_tree(parent)?
                .saturating_add(self.lead_time(parent))
                .saturating_add(times(self.max_item_time_at(parent.reserved), 2)),
        };
        let lateness = above.saturating_add(self.tie_time(info));
        // If the token bucket overflows while the class is kept waiting, that service is never made up, and so
        // no bound holds.
        let overflows = info.cap.zip(info.burst).is_some_and(|(cap, burst)| {
            times(cap.time_per_unit(), burst) < self.max_item_time_at(cap).saturating_add(lateness)
        });
        (info.has_reserved_rate && !overflows).then_some(lateness)
    }

    /// How far a class in a tree can get ahead of its share, as a time at its g. Rounding adds a tie to the width of its
    /// stratum, and takes one off its key.
    fn lead_time(&self, info: &ClassInfo) -> FixedNanos {
        let items = times(self.max_item_time_at(info.reserved), self.link.discipline.lead());
        items.saturating_add(times(self.tie_time(info), 2))
    }

    /// How long a class's parent takes to serve the siblings whose finish tags are later, but count as equal. It is
    /// rounded down to whole nanoseconds.
    fn tie_time(&self, info: &ClassInfo) -> FixedNanos {
        if self.link.discipline != Discipline::Wf2qMFast {
            return 0;
        }
        let rate = info.parent.map_or(self.link.rate, |parent| self.classes[parent].reserved);
        Time::from_nanos((1e9 * info.spread.cost_of_ties(&self.link) / rate.as_per_second()) as u64).fixed()
    }

    /// The most that the other classes send beyond their share under `pdrr`, from the start of the class's
    /// backlog: Σ(max(Qⱼ, Lⱼ + Qⱼ/Z) + Qⱼ/Z).
    fn pdrr_wait(&self, info: &ClassInfo) -> f64 {
        let pdrr_turns = self.totals.pdrr_turns - info.pdrr_turn(self.levels);
        pdrr_turns + (self.totals.frame - info.quantum) / f64::from(self.levels)
    }

    /// L/rate: the time that the link's largest item takes at this rate.
    fn max_item_time_at(&self, rate: Rate) -> FixedNanos {
        times(rate.time_per_unit(), self.link.max_size.into())
    }

    /// size/C: the time that the link takes to send this much.
    fn link_time(&self, size: f64) -> FixedNanos {
        scale(self.link.rate.time_per_unit(), fixed_size(size), fixed_size(1.0))
    }
}

impl ClassInfo {
    /// Lᵢ/g: the time that its largest item takes at its reserved rate.
    fn item_time(&self) -> FixedNanos {
        times(self.reserved.time_per_unit(), self.max_size.into())
    }

    /// max(Qᵢ, Lᵢ): its term in the bounds of `drr`, which allows for a quantum that is below an item.
    fn drr_turn(&self) -> f64 {
        self.quantum.max(self.max_size.into())
    }

    /// max(Qᵢ, Lᵢ + Qᵢ/Z): its term in the bounds of `pdrr`, where a round is in order only to within Qᵢ/Z.
    fn pdrr_turn(&self, levels: u32) -> f64 {
        self.quantum.max(f64::from(self.max_size) + self.quantum / f64::from(levels))
    }
}

/// The parents, with `None` for the link, whose children have floors or differ in priority.
fn banded_parents(tree: &Tree) -> BTreeSet<Option<usize>> {
    let mut first_priorities: BTreeMap<Option<usize>, Priority> = BTreeMap::new();
    let mut banded = BTreeSet::new();
    for node in tree.classes() {
        let class = &node.settings;
        let first_priority = *first_priorities.entry(node.parent).or_insert(class.priority);
        if class.priority != first_priority || class.floor.is_some() {
            banded.insert(node.parent);
        }
    }
    banded
}

/// A size in fixed point, in units of 2⁻³⁰. It fits, since even the sum of all quanta is below 2⁹⁶.
fn fixed_size(size: f64) -> u128 {
    (size * f64::from(1 << 30)) as u128
}

/// A span rounded up to a nanosecond.
fn duration(span: FixedNanos) -> Duration {
    Time::ceil(span).since(Time::ZERO)
}
