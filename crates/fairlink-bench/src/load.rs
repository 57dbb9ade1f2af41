//! The load under which a scheduler's cost is measured, and Fairlink's side of it.
//!
//! Weights run from 1 to 8 and sizes from 64 to 1514 bytes. Every other class is capped at half of
//! its weighted share. Packets are taken out 32 at a time and as many put in. Each one that leaves
//! makes its class *owed* a packet, and each arrival goes to a class drawn at random from those that
//! are owed one. So arrivals are in random order, yet no class runs dry or overflows, whatever its rate.

use std::num::NonZeroUsize;

use anyhow::{Result, bail, ensure};
use fairlink::{Class, ClassId, Dequeue, Discipline, Link, Rate, Scheduler, Time, Weight};

use crate::timing::{Random, below, packet_size, timed};

/// The link's rate in bytes a second. Both sides run faster than 10 Gbit/s, so both keep time by
/// the bytes sent.
pub const LINK: u64 = 1_250_000_000;
pub const PACKETS_PER_CLASS: usize = 7;
pub const PACKETS_PER_PASS: usize = 3_000_000;
const BURST: usize = 32;

/// In a tree, the leaves below a class at depth 1 and at depth 2.
const BRANCHES: [usize; 2] = [2048, 64];

/// A class's weight, and its cap in bytes a second.
#[derive(Clone, Copy)]
pub struct ClassSpec {
    pub weight: u64,
    pub cap: Option<u64>,
}

pub struct Load {
    pub classes: Vec<ClassSpec>,
    /// Whether the classes are the leaves of a tree of three levels. An inner class has the weight of its
    /// leaves, so the shares are the same as without it.
    pub is_tree: bool,
}

/// What one timed pass measured.
pub struct Pass {
    pub nanoseconds_per_packet: f64,
    /// What each class sent.
    pub bytes: Vec<u64>,
}

impl Load {
    pub fn new(count: u64, with_caps: bool) -> Self {
        let weight = |class| 1 + class / 2 % 8;
        let total: u64 = (0..count).map(weight).sum();
        let cap = |class| (with_caps && class % 2 == 1).then(|| LINK * weight(class) / total / 2);
        Self {
            classes: (0..count).map(|class| ClassSpec { weight: weight(class), cap: cap(class) }).collect(),
            is_tree: false,
        }
    }

    /// Every class must have been served, and the capped ones together held within 2% of their caps.
    /// Returns the pass's nanoseconds a packet.
    pub fn verify(&self, who: &str, pass: &Pass) -> Result<f64> {
        let starved = pass.bytes.iter().filter(|&&bytes| bytes == 0).count();
        ensure!(
            pass.bytes.len() == self.classes.len() && starved == 0,
            "{who} left {starved} classes unserved"
        );
        let mut caps = 0;
        let mut got = 0;
        for (class, bytes) in self.classes.iter().zip(&pass.bytes) {
            if let Some(cap) = class.cap {
                caps += cap;
                got += bytes;
            }
        }
        let allowed = pass.bytes.iter().sum::<u64>() as f64 * caps as f64 / LINK as f64;
        ensure!(
            (got as f64 - allowed).abs() <= 0.02 * allowed,
            "{who}'s capped classes sent {got} B, not {allowed:.0}"
        );
        Ok(pass.nanoseconds_per_packet)
    }
}

/// Fairlink's scheduler under a [`Load`]. Its items are like DPDK's pointers: as large, and never zero.
pub struct Ours {
    scheduler: Scheduler<NonZeroUsize>,
    first_leaf: usize,
    /// The classes that are owed a packet. One may be here several times.
    owed: Vec<ClassId>,
    random: Random,
    now: Time,
}

impl Ours {
    pub fn new(load: &Load, discipline: Discipline) -> Result<Self> {
        let link = Link::new(Rate::per_second(LINK)?).discipline(discipline);
        let mut scheduler = Scheduler::new(link);
        let mut random = Random::new();
        let mut parents = vec![None; load.classes.len()];
        let mut owed = Vec::new();
        let branches: &[usize] = if load.is_tree { &BRANCHES } else { &[] };
        for &leaves in branches {
            for (parents, leaves) in parents.chunks_mut(leaves).zip(load.classes.chunks(leaves)) {
                let weight = Weight::new(leaves.iter().map(|leaf| leaf.weight).sum::<u64>() as f64)?;
                parents.fill(Some(scheduler.add_class(Class::new().parent(parents[0]).weight(weight))?));
            }
        }
        for (&ClassSpec { weight, cap }, parent) in load.classes.iter().zip(parents) {
            let class = Class::new().parent(parent).weight(Weight::new(weight as f64)?);
            owed.push(scheduler.add_class(class.cap(cap.map(Rate::per_second).transpose()?))?);
        }
        for class in owed.repeat(PACKETS_PER_CLASS) {
            scheduler.enqueue(Time::ZERO, class, packet_size(random.next()), NonZeroUsize::MIN, |_| ());
        }
        Ok(Self { scheduler, first_leaf: owed[0].index(), owed, random, now: Time::ZERO })
    }

    pub fn pass(&mut self) -> Result<Pass> {
        let mut bytes = vec![0; self.owed.len()];
        let (nanoseconds, result) = timed(|| self.circulate(&mut bytes));
        result?;
        Ok(Pass { nanoseconds_per_packet: nanoseconds / PACKETS_PER_PASS as f64, bytes })
    }

    /// One pass, which adds what each class sends to `bytes`.
    pub fn circulate(&mut self, bytes: &mut [u64]) -> Result<()> {
        let mut burst = [(self.owed[0], 0, NonZeroUsize::MIN); BURST];
        let mut lost = 0;
        let classes = self.owed.len();
        for _ in 0..PACKETS_PER_PASS / BURST {
            let mut taken = 0;
            while taken < BURST {
                match self.scheduler.dequeue(self.now, |_| lost += 1) {
                    Dequeue::Send(sent) => {
                        burst[taken] = (sent.class, sent.size, sent.item);
                        self.now = sent.end;
                        taken += 1;
                    }
                    Dequeue::Wait(until) => self.now = until,
                    Dequeue::Empty => bail!("the scheduler ran empty"),
                }
            }
            for (class, size, _) in &mut burst {
                bytes[class.index() - self.first_leaf] += u64::from(*size);
                let random = self.random.next();
                std::mem::swap(&mut self.owed[below(random, classes)], class);
                *size = packet_size(random);
            }
            self.scheduler.prefetch(burst.iter().map(|&(class, ..)| class));
            for (class, size, item) in burst {
                self.scheduler.enqueue(self.now, class, size, item, |_| lost += 1);
            }
        }
        ensure!(lost == 0, "the scheduler dropped {lost} packets");
        Ok(())
    }
}
