//! What the disciplines promise, as numbers.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;

use crate::allocation::Tree;
use crate::discipline::quanta::{Rule, Terms};
use crate::units::time::{FixedNanos, scale, times};
use crate::{Class, ConfigError, Discipline, Link, Priority, Rate, Time};

#[derive(Clone, Debug)]
struct Row {
    parent: Option<usize>,
    guaranteed: Option<Rate>,
    /// g. It means nothing unless the class is `timely`.
    reserved: Rate,
    timely: bool,
    /// It and all above it are among siblings with no floors and of one priority, and have no bursts.
    plain: bool,
    flow_queues: bool,
    cap: Option<Rate>,
    burst: Option<u64>,
    depth: u64,
    /// Lᵢ and Qᵢ.
    largest: u32,
    quantum: f64,
}

/// What the bounds need to know of all classes together.
#[derive(Clone, Debug, Default)]
struct Totals {
    any_cap: bool,
    /// ΣLⱼ, F = ΣQⱼ, Σ max(Qⱼ, Lⱼ) and Σ max(Qⱼ, Lⱼ + Qⱼ/Z).
    largest: f64,
    frame: f64,
    turns: f64,
    late_turns: f64,
    /// The greatest Lⱼ/gⱼ.
    slowest: FixedNanos,
}

/// What a link's discipline promises to each class, by class number.
///
/// C is the link's rate and L its [largest item](Link::max_size). For class i, Lᵢ is its own
/// [largest](Class::max_size), P its cap, d its depth, g its [reserved rate](Self::reserved_rate) and Qᵢ its quantum. F is
/// the sum of the quanta, Z the number of [levels](Link::levels), N the number of classes, and n the
/// most leaves that have items at once. Σ is over the other classes j. Each method has its table.
///
/// The bounds assume a punctual caller and settings that stay as they are. A method gives `None`
/// where the discipline makes no promise, or there is no such class. The project's
/// `docs/guarantees.md` says which bounds are proved and which have been searched for counterexamples.
#[derive(Clone, Debug)]
pub struct Bounds {
    link: Link,
    rows: Vec<Row>,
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
            return Ok(Self::of(link, tree));
        }
        let mut honoured = Tree::new();
        for (parent, class, _) in tree.classes() {
            if parent.is_some() {
                return Err(ConfigError::Unsupported(link.discipline));
            }
            let cap = class.cap.filter(|_| link.discipline.honours_caps());
            let plain = Class::new().weight(class.weight).max_size(class.max_size).quantum(class.quantum);
            honoured.add_class(None, plain.cap(cap))?;
        }
        Ok(Self::of(link, &honoured))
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

    /// The discipline honours all of the tree.
    fn of(link: &Link, tree: &Tree) -> Self {
        let terms = |class: &Class| Terms::new(class, link.max_size);
        let rule = Rule::of(tree.classes().map(|(_, class, _)| terms(class)), link.levels);
        let banded = banded_parents(tree);
        let mut rows: Vec<Row> = Vec::new();
        for ((parent, class, depth), [guaranteed, reserved]) in tree.classes().zip(tree.promised(link.rate)) {
            let plain_above = parent.is_none_or(|parent| rows[parent].plain) && !banded.contains(&parent);
            rows.push(Row {
                parent,
                guaranteed: (guaranteed > 0 || plain_above).then(|| Rate::from_ticks(guaranteed)),
                reserved: Rate::from_ticks(reserved),
                timely: reserved > 0 || plain_above,
                plain: plain_above && class.burst.and(class.cap).is_none(),
                flow_queues: class.flow_queues.is_some(),
                cap: class.cap,
                burst: class.burst,
                depth: depth as u64,
                largest: terms(class).largest,
                quantum: rule.quantum(terms(class)),
            });
        }
        if link.discipline.has_quanta() && tree.classes().any(|(_, class, _)| class.quantum.is_some()) {
            let frame = fixed(rows.iter().map(|row| row.quantum).sum());
            for row in &mut rows {
                row.reserved = Rate::from_ticks(scale(link.rate.ticks(), fixed(row.quantum), frame));
                row.guaranteed = Some(row.reserved);
            }
        }
        Self { link: link.clone(), rows, levels: rule.levels, totals: Totals::default() }.with_sizes(|_| 0)
    }

    /// The same promises, if each class's items may be as large as `largest` says, where that is more
    /// than was declared. Quanta stay as they are. The scheduler must have been told of the largest,
    /// with [`set_max_size`](crate::Scheduler::set_max_size).
    #[must_use]
    pub fn with_sizes(mut self, largest: impl Fn(usize) -> u32) -> Self {
        let mut totals = Totals::default();
        for (class, row) in self.rows.iter_mut().enumerate() {
            row.largest = row.largest.max(largest(class));
            self.link.max_size = self.link.max_size.max(largest(class));
            totals.any_cap |= row.cap.is_some();
            totals.largest += f64::from(row.largest);
            totals.frame += row.quantum;
            totals.turns += row.turn();
            totals.late_turns += row.late_turn(self.levels);
            totals.slowest = totals.slowest.max(row.own_time());
        }
        Self { totals, ..self }
    }

    /// The rate that a class gets in the long run, whatever the others do: its parent's, times its part
    /// of the siblings' weight, and at most its cap. Under `drr` and `pdrr` it is C·Qᵢ/F.
    ///
    /// With floors or priorities it is the class's floor, shrunk if the parent's rate cannot cover all,
    /// and its part of what the floors and the caps of higher priorities leave. If that is nothing, it is `None`.
    pub fn guaranteed_rate(&self, class: usize) -> Option<Rate> {
        self.rows.get(class).filter(|_| self.link.discipline.honours_weights())?.guaranteed
    }

    /// The part of the guaranteed rate that is also promised in the short run: g in the other bounds.
    /// With no floors, priorities or bursts it is all of it.
    ///
    /// Where any sibling has a floor, it is the class's floor, shrunk if the parent's reserved rate cannot
    /// cover all. Where none has, the siblings of the highest priority share the parent's by weight. The
    /// others have none, and so no bound on delay. Nor has a class whose own [burst](Class::burst) is less
    /// than L + P × its lateness, or any class below one of these.
    pub fn reserved_rate(&self, class: usize) -> Option<Rate> {
        let row = self.rows.get(class)?;
        self.late(row).map(|_| row.reserved)
    }

    /// What a class earns in a round of `drr` or `pdrr`.
    pub fn quantum(&self, class: usize) -> Option<f64> {
        self.rows.get(class).filter(|_| self.link.discipline.has_quanta()).map(|row| row.quantum)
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
    /// | `wf2q-m+` | 2·L/C under the link; deeper, 3·(L/C + the sum of L/g over its ancestors) |
    /// | `wf2q-m` | N·L/C, or L/C if no class has a cap |
    /// | `wf2q`, `wfq` | L/C |
    /// | `scfq` | ΣLⱼ/C |
    /// | `drr` | Σ(Lⱼ + Qⱼ)/C |
    /// | `pdrr` | Σ(Lⱼ + Qⱼ/Z)/C, and with three classes or more (1 − 1/Z)·ΣQⱼ/4C besides; but no more than the [backlog latency](Self::backlog_latency) less Lᵢ/g |
    pub fn lateness(&self, class: usize) -> Option<Duration> {
        self.late(self.rows.get(class)?).map(duration)
    }

    /// The longest that an item of a leaf can take from arriving to having left, if in any time `t`
    /// the leaf is offered at most `arrival_burst + g·t`. Flow queues promise nothing to any one item.
    pub fn delay(&self, class: usize, arrival_burst: u64) -> Option<Duration> {
        self.rows.get(class).filter(|row| !row.flow_queues)?;
        Some(self.reserved_rate(class)?.time_for(arrival_burst) + self.lateness(class)?)
    }

    /// The latency θ of a leaf: at a time `t` into a busy period, in which it has been offered at least
    /// `g·t` throughout, it has had `g·(t − θ)` in whole items. It is Lᵢ/g plus the lateness.
    pub fn latency(&self, class: usize) -> Option<Duration> {
        let row = self.rows.get(class)?;
        Some(duration(self.late(row)?.saturating_add(row.own_time())))
    }

    /// The same from the start of any backlog, though the class may just have had more than its share.
    /// A backlog lasts until its last item has left.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `scfq` | Lᵢ/g + ΣLⱼ/C |
    /// | `drr` | (3F − 2Qᵢ)/C; if quanta are below items, max(Qᵢ, Lᵢ)/g + Σ(Qⱼ + max(Qⱼ, Lⱼ))/C |
    /// | `pdrr` | Lᵢ/g + Σ(max(Qⱼ, Lⱼ + Qⱼ/Z) + Qⱼ/Z)/C |
    pub fn backlog_latency(&self, class: usize) -> Option<Duration> {
        let (row, totals) = (self.rows.get(class)?, &self.totals);
        let others = totals.frame - row.quantum;
        let (own, wait) = match self.link.discipline {
            Discipline::Scfq => return self.latency(class),
            Discipline::Drr => (row.turn(), others + totals.turns - row.turn()),
            Discipline::Pdrr => (row.largest.into(), self.pdrr_wait(row)),
            _ => return None,
        };
        Some(duration(self.link_time(own * totals.frame / row.quantum + wait)))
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
            let row = self.rows.get(class)?;
            let lead = match self.link.discipline {
                Discipline::Scfq => return Some(row.own_time()),
                Discipline::Drr => row.turn() + row.quantum / 2.0,
                Discipline::Pdrr => row.late_turn(self.levels),
                _ => return None,
            };
            Some(self.link_time(lead * self.totals.frame / row.quantum))
        };
        term(class)?.checked_add(term(other)?).filter(|&sum| Time::ceil(sum) < Time::MAX).map(duration)
    }

    /// The worst-case fair index of Bennett and Zhang, which is how the disciplines that follow a
    /// fluid system state their fairness. An item leaves within this, plus the time that its leaf's
    /// backlog on its arrival takes at g, however much the leaf has had before.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `wf2q-m+` | L/g, the lateness, and for each cap on its path burst/P. None with flow queues, or where its path meets floors, priorities or bursts. |
    /// | `wf2q-m`, `wf2q` | Lᵢ/g − Lᵢ/C, and the lateness |
    /// | `wfq` | the greatest Lⱼ/gⱼ of any class, and L/C |
    pub fn fair_index(&self, class: usize) -> Option<Duration> {
        let row = self.rows.get(class).filter(|row| row.plain && !row.flow_queues)?;
        let lead = match self.link.discipline {
            Discipline::Wf2qMPlus => {
                let path = core::iter::successors(Some(class), |&class| self.rows[class].parent);
                let ahead_of_cap = |class: usize| {
                    Some(times(self.rows[class].cap?.time_per_unit(), self.burst(class, self.rows.len())?))
                };
                path.filter_map(ahead_of_cap).fold(self.largest_at(row.reserved), FixedNanos::saturating_add)
            }
            Discipline::Wf2qM | Discipline::Wf2q => {
                row.own_time().saturating_sub(self.link_time(row.largest.into()))
            }
            Discipline::Wfq => self.totals.slowest,
            _ => return None,
        };
        Some(duration(self.late(row)?.saturating_add(lead)))
    }

    /// By how much the items that a capped class starts in any time `t` can exceed `P·t`, if at most
    /// `busy_leaves` have items at once. [`Link::catch_up`] and [`Link::slack`] are included.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `wf2q-m+` | 3d·L + P·(n+1)·L/C; with a [burst](Class::burst) B of its own, B + (d+2)·L + P·L/C |
    /// | `wf2q-m` | 2·L + P·N·L/C |
    pub fn burst(&self, class: usize, busy_leaves: usize) -> Option<u64> {
        let row = self.rows.get(class)?;
        let cap = row.cap?;
        let (own, others) = match self.link.discipline {
            Discipline::Wf2qMPlus if row.burst.is_some() => (row.depth + 2, 1),
            Discipline::Wf2qMPlus => (3 * row.depth, (busy_leaves as u64).saturating_add(1)),
            _ => (2, self.rows.len() as u64),
        };
        let size = u128::from(self.link.max_size);
        // The terms in P are rounded up, by way of 2⁻³² of a unit.
        let waited = scale((u128::from(others) * size) << 32, cap.ticks(), self.link.rate.ticks());
        let late = self.link.catch_up.saturating_add(self.link.slack).as_nanos();
        let late = scale(late << 32, cap.ticks(), crate::units::rate::TICKS_PER_NANOSECOND);
        let burst = u128::from(own) * size + waited.saturating_add(late).div_ceil(1 << 32);
        Some(burst.try_into().unwrap_or(u64::MAX).saturating_add(row.burst.unwrap_or(0)))
    }

    fn late(&self, row: &Row) -> Option<FixedNanos> {
        let largest = self.largest_at(self.link.rate);
        let (items, quanta) = (self.totals.largest - f64::from(row.largest), self.totals.frame - row.quantum);
        Some(match self.link.discipline {
            Discipline::Wf2qMPlus => {
                let own_choice = if row.flow_queues { self.largest_at(row.reserved) } else { 0 };
                self.late_in_tree(row)?.saturating_add(own_choice)
            }
            Discipline::Wf2qM if self.totals.any_cap => times(largest, self.rows.len() as u64),
            Discipline::Wf2qM | Discipline::Wf2q | Discipline::Wfq => largest,
            Discipline::Scfq => self.link_time(items),
            Discipline::Drr => self.link_time(items + quanta),
            Discipline::Pdrr => {
                let step = 1.0 / f64::from(self.levels);
                // While one class keeps a round open, another can join it with a whole quantum.
                let latecomers = if self.rows.len() > 2 { (1.0 - step) / 4.0 } else { 0.0 };
                self.link_time((items + quanta * (step + latecomers)).min(self.pdrr_wait(row)))
            }
            Discipline::Fifo => return None,
        })
    }

    fn late_in_tree(&self, row: &Row) -> Option<FixedNanos> {
        let late = match row.parent.map(|parent| &self.rows[parent]) {
            None => times(self.largest_at(self.link.rate), 2),
            Some(parent) => {
                let above = self.late_in_tree(parent)?;
                let above = if parent.depth == 1 { times(self.largest_at(self.link.rate), 3) } else { above };
                above.saturating_add(times(self.largest_at(parent.reserved), 3))
            }
        };
        // A bucket that overflows while its class is kept waiting loses it service for good.
        let overflows = row.cap.zip(row.burst).is_some_and(|(cap, burst)| {
            times(cap.time_per_unit(), burst) < self.largest_at(cap).saturating_add(late)
        });
        (row.timely && !overflows).then_some(late)
    }

    /// The most that the others send beyond their share, from the start of the class's backlog.
    fn pdrr_wait(&self, row: &Row) -> f64 {
        let late_turns = self.totals.late_turns - row.late_turn(self.levels);
        late_turns + (self.totals.frame - row.quantum) / f64::from(self.levels)
    }

    fn largest_at(&self, rate: Rate) -> FixedNanos {
        times(rate.time_per_unit(), self.link.max_size.into())
    }

    fn link_time(&self, size: f64) -> FixedNanos {
        scale(self.link.rate.time_per_unit(), fixed(size), fixed(1.0))
    }
}

impl Row {
    /// Lᵢ/g.
    fn own_time(&self) -> FixedNanos {
        times(self.reserved.time_per_unit(), self.largest.into())
    }

    fn turn(&self) -> f64 {
        self.quantum.max(self.largest.into())
    }

    fn late_turn(&self, levels: u32) -> f64 {
        self.quantum.max(f64::from(self.largest) + self.quantum / f64::from(levels))
    }
}

/// The parents, with `None` for the link, whose children have floors or differ in priority.
fn banded_parents(tree: &Tree) -> BTreeSet<Option<usize>> {
    let mut first: BTreeMap<Option<usize>, Priority> = BTreeMap::new();
    let mut differs =
        |parent, class: &Class| *first.entry(parent).or_insert(class.priority) != class.priority;
    tree.classes()
        .filter(|&(parent, class, _)| differs(parent, class) || class.floor.is_some())
        .map(|(parent, ..)| parent)
        .collect()
}

/// In units of 2⁻³⁰. The sum of all quanta is below 2⁹⁶.
fn fixed(size: f64) -> u128 {
    (size * f64::from(1 << 30)) as u128
}

fn duration(span: FixedNanos) -> Duration {
    Time::ceil(span).since(Time::ZERO)
}
