//! Working out how a pipeline gets from one policy to another. It needs neither the pipeline nor its
//! thread, and takes time linear in the two policies.
//!
//! An update has three phases, and packets may arrive and leave between any two steps:
//!
//! 1. Classes are added and changed, parents first. Packets are still classified by the old policy.
//! 2. The link takes its new settings, and from then on packets are classified by the new policy.
//! 3. The classes that are gone are removed, children first.

use std::collections::{HashMap, HashSet};

use fairlink::Discipline;
use fairlink::allocation::Claim;
use fairlink_text::Problem;

use super::classes::{ClassSpec, Hosts};
use super::{LinkSpec, Slot};
use crate::runtime::settings::{ClassSettings, RunningWeight, scaled, weight_factors};
use crate::{Class, Policy};

/// The slot that each class of a policy has in a pipeline.
#[derive(Clone)]
pub struct Layout {
    slots: Vec<Slot>,
    /// What each class's weight is multiplied by in the scheduler.
    weight_factors: Vec<f64>,
}

impl Layout {
    /// The layout of the policy that a pipeline is made with.
    pub(super) fn initial(policy: &Policy) -> Self {
        Self {
            slots: (0..policy.classes.len()).map(Slot::initial).collect(),
            weight_factors: weight_factors(policy, |_| None),
        }
    }

    /// The slot of a class, which is an index into the policy.
    #[inline]
    pub fn slot(&self, class: usize) -> Slot {
        self.slots[class]
    }

    /// What a class's weight is multiplied by in the scheduler.
    pub(super) fn weight_factor(&self, class: usize) -> f64 {
        self.weight_factors[class]
    }

    /// What the pipeline is given for the class with this index, under a discipline with trees.
    pub(super) fn spec(&self, index: usize, class: &Class, discipline: Discipline) -> ClassSpec {
        let claim = Claim::new(scaled(class.weight, self.weight_factor(index)), class.cap);
        let settings = ClassSettings::new(class, claim, discipline);
        ClassSpec::new(class, class.parent.map(|parent| self.slot(parent)), Some(settings))
    }

    /// The classes of this layout's policy whose slots no class has in `other`. If that is the layout before it they
    /// are new, and if it is the one after they are gone.
    pub fn classes_not_in(&self, other: &Self) -> Vec<usize> {
        let taken: HashSet<Slot> = other.slots.iter().copied().collect();
        (0..self.slots.len()).filter(|&class| !taken.contains(&self.slot(class))).collect()
    }

    /// The layout of `new`, if this is that of `old`.
    fn next(&self, old: &Policy, new: &Policy, predecessors: &[Option<usize>]) -> Self {
        let mut vacant = self.vacant_slots();
        let slot =
            |predecessor: &Option<usize>| predecessor.map(|class| self.slot(class)).or_else(|| vacant.next());
        let running = |class: usize| {
            let predecessor = predecessors[class]?;
            // A class that comes from another parent says nothing of its new siblings' factor.
            let has_same_parent = old.classes[predecessor].parent
                == new.classes[class].parent.and_then(|parent| predecessors[parent]);
            has_same_parent.then(|| RunningWeight {
                written: old.classes[predecessor].weight,
                factor: self.weight_factors[predecessor],
            })
        };
        Self {
            slots: predecessors.iter().filter_map(slot).collect(),
            weight_factors: weight_factors(new, running),
        }
    }

    /// The slots that no class has, lowest first and without end.
    fn vacant_slots(&self) -> impl Iterator<Item = Slot> + use<> {
        let mut taken = self.slots.clone();
        taken.sort_unstable();
        let mut taken = taken.into_iter().peekable();
        (0..).map(Slot).filter(move |slot| taken.next_if_eq(slot).is_none())
    }
}

/// One step of an update. Most take constant time; the others are repeated until they are done.
pub(super) enum Step {
    /// Gives a vacant slot a class.
    Add(Slot, Box<ClassSpec>),
    /// Gives a class new settings. It keeps its packets and its debts.
    Change(Slot, Box<ClassSpec>),
    /// Gives a class a new class in the scheduler. The old one sends what waits in it.
    Replace(Slot, Box<ClassSpec>),
    /// Gives a class's hosts the settings that the step before has set, one host at a time.
    UpdateHosts(Slot),
    /// Removes the classes of a class's hosts, one at a time.
    RemoveHosts(Slot),
    /// Moves what a regulator holds to the scheduler, one packet at a time, and then removes it.
    RemoveRegulator(Slot),
    /// Changes the link. The new policy classifies packets from here on.
    Switch(LinkSpec),
    /// Removes from the scheduler the class that was replaced.
    RemoveReplaced(Slot),
    /// Removes a class, which sends what waits in it.
    Remove(Slot),
}

/// The steps from one policy to another, and how far they have been [applied](super::Pipeline::apply).
///
/// Dropping a large one takes time, so do that away from the packets.
pub struct Update {
    pub(super) steps: Vec<Step>,
    pub(super) next: usize,
    /// The index of [`Step::Switch`].
    switch: usize,
    /// The tables of hosts that have been removed. They are freed with the update.
    #[expect(clippy::vec_box, reason = "taking them out of their boxes would free those among the packets")]
    pub(super) garbage: Vec<Box<Hosts>>,
}

impl Update {
    /// Whether a running policy for one discipline can give way to one for another.
    ///
    /// # Errors
    /// Unless both are `wf2q-m+`, or both are `wf2q-m-fast`.
    pub fn check_disciplines(from: Discipline, to: Discipline) -> Result<(), Problem> {
        if !from.supports_trees() {
            let message = format!("a policy for {from} cannot be changed while it runs");
            return Err(Problem::new(message, "restart with the new one; those for wf2q-m+ can be reloaded"));
        }
        if from != to {
            let message = format!("the discipline cannot be changed from {from} to {to} while it runs");
            return Err(Problem::new(message, format!("restart with the new policy, or keep {from} in it")));
        }
        Ok(())
    }

    /// The update from `old`, which is in force with this layout, to `new`; and the layout of `new`.
    ///
    /// # Errors
    /// As for [`check_disciplines`](Self::check_disciplines).
    pub fn between(old: &Policy, layout: &Layout, new: &Policy) -> Result<(Self, Layout), Problem> {
        Self::check_disciplines(old.link.discipline, new.link.discipline)?;
        let predecessors = predecessors(old, new);
        let new = Version::new(new, layout.next(old, new, &predecessors));
        let old = Version::new(old, layout.clone());

        let mut steps = Vec::new();
        let mut fates = vec![Fate::Gone; old.policy.classes.len()];
        for (class, _) in new.policy.outline() {
            let Some(predecessor) = predecessors[class] else {
                steps.push(Step::Add(new.layout.slot(class), Box::new(new.spec(class))));
                continue;
            };
            let old_parent = new.policy.classes[class].parent.and_then(|parent| predecessors[parent]);
            let parent_is_replaced = old_parent.is_some_and(|parent| fates[parent] == Fate::Replaced);
            let kept = Kept {
                slot: new.layout.slot(class),
                old: old.spec(predecessor),
                new: new.spec(class),
                is_leaf: new.policy.classes[class].is_leaf(),
                changes_depth: old.depths[predecessor] != new.depths[class],
                parent_is_replaced,
            };
            fates[predecessor] = kept.push_steps(&mut steps);
        }

        let switch = steps.len();
        steps.push(Step::Switch(LinkSpec::of(&new.policy.link)));

        for (class, _) in old.policy.outline().into_iter().rev() {
            let slot = old.layout.slot(class);
            match fates[class] {
                Fate::Kept => {}
                Fate::Replaced => steps.push(Step::RemoveReplaced(slot)),
                Fate::Gone => {
                    if old.policy.classes[class].regulate.is_some() {
                        steps.push(Step::RemoveRegulator(slot));
                    }
                    if old.policy.classes[class].per_host.is_some() {
                        steps.push(Step::RemoveHosts(slot));
                    }
                    steps.push(Step::Remove(slot));
                }
            }
        }
        Ok((Self { steps, next: 0, switch, garbage: Vec::new() }, new.layout))
    }

    /// An update that changes settings, and no rule. It is never said to have switched.
    pub(super) fn of_settings(steps: Vec<Step>) -> Self {
        Self { switch: steps.len(), steps, next: 0, garbage: Vec::new() }
    }

    /// Whether packets are to be classified by the new policy.
    pub fn has_switched(&self) -> bool {
        self.next > self.switch
    }

    /// Whether all of it has been applied.
    pub fn is_done(&self) -> bool {
        self.next == self.steps.len()
    }
}

/// A policy on either side of an update.
struct Version<'a> {
    policy: &'a Policy,
    layout: Layout,
    depths: Vec<usize>,
}

impl<'a> Version<'a> {
    fn new(policy: &'a Policy, layout: Layout) -> Self {
        let mut depths = vec![0; policy.classes.len()];
        for (class, depth) in policy.outline() {
            depths[class] = depth;
        }
        Self { policy, layout, depths }
    }

    fn spec(&self, index: usize) -> ClassSpec {
        self.layout.spec(index, &self.policy.classes[index], self.policy.link.discipline)
    }
}

/// For each class of `new`, the class of `old` that it continues, if any.
///
/// That is the one of the same name, if both are leaves or neither is. An inner class with a new name
/// continues the former parent of one of its children, if no other class does: it has been renamed.
fn predecessors(old: &Policy, new: &Policy) -> Vec<Option<usize>> {
    let old_classes = &old.classes;
    let by_name: HashMap<&str, usize> =
        old_classes.iter().enumerate().map(|(index, class)| (&*class.name, index)).collect();
    let mut predecessors = vec![None; new.classes.len()];
    let mut is_continued = vec![false; old_classes.len()];
    for (index, class) in new.classes.iter().enumerate() {
        if let Some(&namesake) = by_name.get(&*class.name)
            && old_classes[namesake].is_leaf() == class.is_leaf()
        {
            predecessors[index] = Some(namesake);
            is_continued[namesake] = true;
        }
    }

    // Children first, so that a parent is recognised even if its children have been renamed too.
    for (index, _) in new.outline().into_iter().rev() {
        if predecessors[index].is_some() {
            continue;
        }
        let children = new.classes[index].children.iter();
        let mut former_parents = children.filter_map(|&child| old_classes[predecessors[child]?].parent);
        if let Some(renamed) = former_parents.find(|&parent| !is_continued[parent]) {
            predecessors[index] = Some(renamed);
            is_continued[renamed] = true;
        }
    }
    predecessors
}

/// What an update does with the scheduler's class for a class of the old policy.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Kept,
    Replaced,
    Gone,
}

/// A class that both policies have.
struct Kept {
    slot: Slot,
    old: ClassSpec,
    new: ClassSpec,
    is_leaf: bool,
    changes_depth: bool,
    parent_is_replaced: bool,
}

impl Kept {
    /// Adds the steps that change it, of which there are none if nothing differs.
    fn push_steps(self, steps: &mut Vec<Step>) -> Fate {
        let Self { slot, old, new, .. } = self;
        let had_hosts = old.hosts().is_some();
        let has_hosts = new.hosts().is_some();
        // To move a class to another depth, the scheduler visits all its descendants in one call. Under a
        // new class, its children can be moved one at a time.
        let has_children = !self.is_leaf || has_hosts;
        let is_replaced = had_hosts != has_hosts || has_children && self.changes_depth;
        let updates_hosts = had_hosts && has_hosts && (is_replaced || old.hosts() != new.hosts());
        let loses_regulator = old.regulator.is_some() && new.regulator.is_none();

        if is_replaced {
            steps.push(Step::Replace(slot, Box::new(new)));
        } else if old != new || self.parent_is_replaced {
            steps.push(Step::Change(slot, Box::new(new)));
        }
        if updates_hosts {
            steps.push(Step::UpdateHosts(slot));
        } else if had_hosts && !has_hosts {
            steps.push(Step::RemoveHosts(slot));
        }
        if loses_regulator {
            steps.push(Step::RemoveRegulator(slot));
        }
        if is_replaced { Fate::Replaced } else { Fate::Kept }
    }
}
