//! What the disciplines promise, as numbers.

use alloc::vec::Vec;
use core::time::Duration;

use crate::allocation::{Claim, Tree};
use crate::discipline::quanta::{Rule, Terms};
use crate::time::{Fine, scale, times};
use crate::{Class, ConfigError, Discipline, Link, Rate, Time};

#[derive(Clone, Debug)]
struct Row {
    parent: Option<usize>,
    guaranteed: Rate,
    cap: Option<Rate>,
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
    slowest: Fine,
}

/// What a link's discipline promises to each class, by class number.
///
/// C is the link's rate and L its [largest item](Link::max_size). For class i, Lᵢ is its own
/// [largest](Class::max_size), P its cap, d its depth, g its guaranteed rate and Qᵢ its quantum. F is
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
    /// The promises for a tree's classes, where none has a size or a quantum of its own.
    ///
    /// # Errors
    /// If a class has a parent and the discipline has no trees.
    pub fn new(link: &Link, tree: &Tree) -> Result<Self, ConfigError> {
        let terms =
            |(_, claim, _): (_, Claim, _)| Terms::new(&Class::new().weight(claim.weight), link.max_size);
        Self::of(link, tree, tree.classes().map(terms).collect(), false)
    }

    /// The promises for the classes of a new [`Scheduler`](crate::Scheduler), in the order added.
    ///
    /// # Errors
    /// As for [`Scheduler::add_class`](crate::Scheduler::add_class).
    pub fn for_classes(link: &Link, classes: &[Class]) -> Result<Self, ConfigError> {
        let mut tree = Tree::new();
        for class in classes {
            tree.add(class.parent.map(|parent| parent.index()), Claim::new(class.weight, class.cap))?;
        }
        let terms = classes.iter().map(|class| Terms::new(class, link.max_size)).collect();
        Self::of(link, &tree, terms, classes.iter().any(|class| class.quantum.is_some()))
    }

    fn of(link: &Link, tree: &Tree, terms: Vec<Terms>, given_quanta: bool) -> Result<Self, ConfigError> {
        let (capped, rule) = (link.discipline.honours_caps(), Rule::of(terms.iter().copied(), link.levels));
        let mut rows: Vec<Row> = Vec::new();
        for ((parent, claim, depth), guaranteed) in tree.classes().zip(tree.guaranteed(link.rate, capped)) {
            if parent.is_some() && !link.discipline.supports_trees() {
                return Err(ConfigError::Unsupported(link.discipline));
            }
            let (terms, cap) = (terms[rows.len()], claim.cap.filter(|_| capped));
            let (largest, quantum) = (terms.largest, rule.quantum(terms));
            rows.push(Row { parent, guaranteed, cap, depth: depth as u64, largest, quantum });
        }
        if given_quanta && link.discipline.has_quanta() {
            let frame = fixed(rows.iter().map(|row| row.quantum).sum());
            for row in &mut rows {
                row.guaranteed = Rate::from_ticks(scale(link.rate.ticks(), fixed(row.quantum), frame));
            }
        }
        Ok(Self { link: link.clone(), rows, levels: rule.levels, totals: Totals::default() }
            .with_sizes(|_| 0))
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

    /// The rate that a class gets whatever the others do: its parent's, times its part of the
    /// siblings' weight, and at most its cap. Under `drr` and `pdrr` it is C·Qᵢ/F.
    pub fn guaranteed_rate(&self, class: usize) -> Option<Rate> {
        self.rows.get(class).filter(|_| self.link.discipline.honours_weights()).map(|row| row.guaranteed)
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
    /// guaranteed rate. With `clock = max(clock, arrival) + size/g` over the items that are sent,
    /// each has left by `clock` plus this.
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
    /// the leaf is offered at most `arrival_burst + g·t`.
    pub fn delay(&self, class: usize, arrival_burst: u64) -> Option<Duration> {
        Some(self.guaranteed_rate(class)?.time_for(arrival_burst) + self.lateness(class)?)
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
    /// | `wf2q-m+` | L/g, the lateness, and for each cap on its path burst/P |
    /// | `wf2q-m`, `wf2q` | Lᵢ/g − Lᵢ/C, and the lateness |
    /// | `wfq` | the greatest Lⱼ/gⱼ of any class, and L/C |
    pub fn fair_index(&self, class: usize) -> Option<Duration> {
        let row = self.rows.get(class)?;
        let lead = match self.link.discipline {
            Discipline::Wf2qMPlus => {
                let path = core::iter::successors(Some(class), |&class| self.rows[class].parent);
                let ahead_of_cap = |class: usize| {
                    Some(times(self.rows[class].cap?.pace(), self.burst(class, self.rows.len())?))
                };
                path.filter_map(ahead_of_cap).fold(self.largest_at(row.guaranteed), Fine::saturating_add)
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
    /// `busy_leaves` have items at once. [`Link::catch_up`] is included.
    ///
    /// | Discipline | Bound |
    /// |---|---|
    /// | `wf2q-m+` | 3d·L + P·(n+1)·L/C |
    /// | `wf2q-m` | 2·L + P·N·L/C |
    pub fn burst(&self, class: usize, busy_leaves: usize) -> Option<u64> {
        let row = self.rows.get(class)?;
        let cap = row.cap?;
        let (own, others) = match self.link.discipline {
            Discipline::Wf2qMPlus => (3 * row.depth, (busy_leaves as u64).saturating_add(1)),
            _ => (2, self.rows.len() as u64),
        };
        let size = u128::from(self.link.max_size);
        // The terms in P are rounded up, by way of 2⁻³² of a unit.
        let waited = scale((u128::from(others) * size) << 32, cap.ticks(), self.link.rate.ticks());
        let late = scale(self.link.catch_up.as_nanos() << 32, cap.ticks(), crate::rate::TICKS_PER_NANOSECOND);
        let burst = u128::from(own) * size + waited.saturating_add(late).div_ceil(1 << 32);
        Some(burst.try_into().unwrap_or(u64::MAX))
    }

    fn late(&self, row: &Row) -> Option<Fine> {
        let largest = self.largest_at(self.link.rate);
        let (items, quanta) = (self.totals.largest - f64::from(row.largest), self.totals.frame - row.quantum);
        Some(match self.link.discipline {
            Discipline::Wf2qMPlus if row.depth == 1 => times(largest, 2),
            Discipline::Wf2qMPlus => {
                let ancestors = core::iter::successors(row.parent, |&class| self.rows[class].parent);
                let above = ancestors.map(|class| self.largest_at(self.rows[class].guaranteed));
                times(above.fold(largest, Fine::saturating_add), 3)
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

    /// The most that the others send beyond their share, from the start of the class's backlog.
    fn pdrr_wait(&self, row: &Row) -> f64 {
        let late_turns = self.totals.late_turns - row.late_turn(self.levels);
        late_turns + (self.totals.frame - row.quantum) / f64::from(self.levels)
    }

    fn largest_at(&self, rate: Rate) -> Fine {
        times(rate.pace(), self.link.max_size.into())
    }

    fn link_time(&self, size: f64) -> Fine {
        scale(self.link.rate.pace(), fixed(size), fixed(1.0))
    }
}

impl Row {
    /// Lᵢ/g.
    fn own_time(&self) -> Fine {
        times(self.guaranteed.pace(), self.largest.into())
    }

    fn turn(&self) -> f64 {
        self.quantum.max(self.largest.into())
    }

    fn late_turn(&self, levels: u32) -> f64 {
        self.quantum.max(f64::from(self.largest) + self.quantum / f64::from(levels))
    }
}

/// In units of 2⁻³⁰. The sum of all quanta is below 2⁹⁶.
fn fixed(size: f64) -> u128 {
    (size * f64::from(1 << 30)) as u128
}

fn duration(span: Fine) -> Duration {
    Time::ceil(span).since(Time::ZERO)
}
