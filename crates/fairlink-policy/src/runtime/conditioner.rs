//! A policy's policers and regulators, which stand in front of any discipline.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fairlink::Time;
use fairlink::policing::{Policer, Regulator};

use crate::Policy;

/// What became of a packet at the [`Conditioner`].
pub enum Verdict<T> {
    /// It goes on to the scheduler.
    Through(T),
    /// It waits for [`Conditioner::release`].
    Held,
    /// A policer refused it.
    Policed(T),
    /// Its regulator was full.
    Full(T),
}

/// A packet must pass the policers of its leaf and of all above it, and then its leaf's regulator.
pub struct Conditioner<T> {
    parents: Vec<Option<usize>>,
    policers: Vec<Option<Policer>>,
    regulators: Vec<Option<Box<Regulator<T>>>>,
    /// When each packet that is held is let out, and its leaf.
    agenda: BinaryHeap<Reverse<(Time, usize)>>,
}

impl<T> Conditioner<T> {
    /// `None` if the policy has neither policers nor regulators.
    pub fn new(policy: &Policy) -> Option<Self> {
        let classes = || policy.classes.iter();
        let regulator = |class: &crate::Class| Some(Box::new(Regulator::new(class.regulate?, class.buffer)));
        classes().any(crate::Class::is_gated).then(|| Self {
            parents: classes().map(|class| class.parent).collect(),
            policers: classes().map(|class| class.police?.policer()).collect(),
            regulators: classes().map(regulator).collect(),
            agenda: BinaryHeap::new(),
        })
    }

    /// Takes over from the gate of an earlier policy the policers whose classes have the same names and
    /// settings, so that a change of policy refills no bucket.
    #[must_use]
    pub fn with_debts(mut self, policy: &Policy, old: Option<(&Self, &Policy)>) -> Self {
        let Some((gate, old)) = old else { return self };
        for (class, policer) in policy.classes.iter().zip(&mut self.policers).filter(|(_, it)| it.is_some()) {
            if let Some(&same) =
                old.by_name.get(&class.name).filter(|&&it| old.classes[it].police == class.police)
            {
                policer.clone_from(&gate.policers[same]);
            }
        }
        self
    }

    /// Offers a packet to a leaf. What is due by `now` must have been released.
    pub fn offer(&mut self, now: Time, leaf: usize, size: u32, packet: T) -> Verdict<T> {
        let path = std::iter::successors(Some(leaf), |&class| self.parents[class]);
        let refuses = |class: usize| self.policers[class].as_ref().is_some_and(|it| !it.conforms(now, size));
        if path.clone().any(refuses) {
            return Verdict::Policed(packet);
        }
        for class in path {
            _ = self.policers[class].as_mut().map(|policer| policer.admit(now, size));
        }
        let Some(regulator) = &mut self.regulators[leaf] else { return Verdict::Through(packet) };
        match regulator.push(now, size, packet).map(|release| (release, regulator.pop(now))) {
            Err(packet) => Verdict::Full(packet),
            Ok((_, Some(packet))) => Verdict::Through(packet),
            Ok((release, None)) => {
                self.agenda.push(Reverse((release, leaf)));
                Verdict::Held
            }
        }
    }

    /// When the next packet is let out.
    pub fn next_release(&self) -> Option<Time> {
        self.agenda.peek().map(|next| next.0.0)
    }

    /// Takes that packet.
    pub fn release(&mut self) -> Option<T> {
        let Reverse((time, leaf)) = self.agenda.pop()?;
        self.regulators[leaf].as_mut()?.pop(time)
    }

    /// How many packets are held.
    pub fn held(&self) -> usize {
        self.agenda.len()
    }
}
