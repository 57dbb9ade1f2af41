//! The load under which a scheduler's cost is measured, and Fairlink's side of it.
//!
//! Weights run from 1 to 8 and sizes from 64 to 1514 bytes. Every other class is capped at half of
//! its weighted share. Packets are taken out 32 at a time and as many put in. Each one that leaves
//! makes its class *owed* a packet, and each arrival goes to a class drawn at random from those that
//! are owed one. So arrivals are in random order, yet no class runs dry or overflows, whatever its rate.
//!
//! This file uses only what the first release had, since `bin/released-peer.rs` is built against that.

use std::num::NonZeroUsize;

use anyhow::{Result, bail, ensure};
use fairlink::{Class, ClassId, Dequeue, Discipline, Flow, FqCodel, Link, Rate, Scheduler, Time, Weight};

use crate::timing::{Random, below, packet_size, timed};

/// The link's rate in bytes a second. Both sides run faster than 10 Gbit/s, so both keep time by
/// the bytes sent.
pub const LINK: u64 = 1_250_000_000;
pub const PACKETS_PER_CLASS: usize = 7;
pub const PACKETS_PER_PASS: usize = 3_000_000;
pub const BURST: usize = 32;

/// How the classes of a load are arranged.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Flat,
    /// They are the leaves of a tree of three levels. An inner class has the weight of its leaves, so the shares are
    /// the same as without it.
    Tree,
    /// A tree of three levels too, in which each class has a floor of a quarter of its share, and each inner class a
    /// cap of twice that share. The leaves have flow queues, and four flows each.
    Isp,
}

impl Shape {
    /// The leaves below a class at depth 1 and at depth 2.
    fn branches(self) -> &'static [usize] {
        match self {
            Self::Flat => &[],
            Self::Tree => &[32 * 64, 64],
            Self::Isp => &[16 * 40, 40],
        }
    }
}

/// A class's weight, and its cap in bytes a second.
#[derive(Clone, Copy)]
pub struct ClassSpec {
    pub weight: u64,
    pub cap: Option<u64>,
}

pub struct Load {
    pub classes: Vec<ClassSpec>,
    pub shape: Shape,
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
            shape: Shape::Flat,
        }
    }

    /// 16 sites of 16 access points of 40 subscribers.
    pub fn isp() -> Self {
        Self { shape: Shape::Isp, ..Self::new(16 * 16 * 40, true) }
    }

    /// Adds the classes to a scheduler, and returns the leaves.
    fn add_classes<T>(&self, scheduler: &mut Scheduler<T>) -> Result<Vec<ClassId>> {
        let total: u64 = self.classes.iter().map(|leaf| leaf.weight).sum();
        let is_isp = self.shape == Shape::Isp;
        let part_of_share = |weight: u64, quarters: u64| {
            is_isp.then(|| Rate::per_second(LINK * weight * quarters / 4 / total)).transpose()
        };
        let class = |parent: Option<ClassId>, weight: u64| -> Result<Class> {
            Ok(Class::new()
                .parent(parent)
                .weight(Weight::new(weight as f64)?)
                .floor(part_of_share(weight, 1)?))
        };

        let mut parents = vec![None; self.classes.len()];
        for &leaves in self.shape.branches() {
            for (parents, leaves) in parents.chunks_mut(leaves).zip(self.classes.chunks(leaves)) {
                let weight = leaves.iter().map(|leaf| leaf.weight).sum();
                let inner = class(parents[0], weight)?.cap(part_of_share(weight, 8)?);
                parents.fill(Some(scheduler.add_class(inner)?));
            }
        }
        let mut leaves = Vec::new();
        for (&ClassSpec { weight, cap }, parent) in self.classes.iter().zip(parents) {
            let leaf = class(parent, weight)?.cap(cap.map(Rate::per_second).transpose()?);
            leaves.push(scheduler.add_class(leaf.flow_queues(is_isp.then(FqCodel::new)))?);
        }
        Ok(leaves)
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

/// Draws the packets that arrive.
pub struct Arrivals {
    first_leaf: usize,
    /// The classes that are owed a packet. One may be here several times.
    owed: Vec<ClassId>,
    random: Random,
    /// What each class has sent in this pass.
    bytes: Vec<u64>,
}

impl Arrivals {
    /// Counts the packets that have left, and puts in the place of each the one that arrives.
    #[inline(always)]
    pub fn replace(&mut self, burst: &mut [Packet; BURST]) {
        let Self { first_leaf, ref mut owed, ref mut bytes, .. } = *self;
        let mut generator = self.random;
        for Packet { class, size } in burst {
            bytes[class.index() - first_leaf] += u64::from(*size);
            let random = generator.next();
            let drawn = below(random, owed.len());
            std::mem::swap(&mut owed[drawn], class);
            *size = packet_size(random);
        }
        self.random = generator;
    }

    /// Room for a burst.
    pub fn burst(&self) -> [Packet; BURST] {
        [Packet { class: self.owed[0], size: 0 }; BURST]
    }
}

#[derive(Clone, Copy)]
pub struct Packet {
    pub class: ClassId,
    pub size: u32,
}

impl Packet {
    /// One of four flows. They can be marked, so that CoDel drops nothing.
    #[inline(always)]
    pub fn flow(self) -> Flow {
        Flow::new(self.size % 4).markable(true)
    }
}

/// Sends a pass's packets round, with one way of calling the scheduler.
pub type Circulate = fn(&mut Ours) -> Result<()>;

/// Fairlink's scheduler under a [`Load`]. Its items are like DPDK's pointers: as large, and never zero.
pub struct Ours {
    pub scheduler: Scheduler<NonZeroUsize>,
    pub arrivals: Arrivals,
    pub now: Time,
}

impl Ours {
    pub fn new(load: &Load, discipline: Discipline) -> Result<Self> {
        let mut scheduler = Scheduler::new(Link::new(Rate::per_second(LINK)?).discipline(discipline));
        let mut random = Random::new();
        let owed = load.add_classes(&mut scheduler)?;
        for class in owed.repeat(PACKETS_PER_CLASS) {
            let packet = Packet { class, size: packet_size(random.next()) };
            scheduler.enqueue_flow(Time::ZERO, class, packet.flow(), packet.size, NonZeroUsize::MIN, drop);
        }
        let arrivals = Arrivals { first_leaf: owed[0].index(), bytes: vec![0; owed.len()], owed, random };
        Ok(Self { scheduler, arrivals, now: Time::ZERO })
    }

    pub fn pass(&mut self, circulate: Circulate) -> Result<Pass> {
        self.arrivals.bytes.fill(0);
        let (nanoseconds, result) = timed(|| circulate(self));
        result?;
        let bytes = self.arrivals.bytes.clone();
        Ok(Pass { nanoseconds_per_packet: nanoseconds / PACKETS_PER_PASS as f64, bytes })
    }
}

/// One pass, with a call for each packet.
pub fn singly(Ours { scheduler, arrivals, now }: &mut Ours) -> Result<()> {
    let mut burst = arrivals.burst();
    let mut lost = 0;
    for _ in 0..PACKETS_PER_PASS / BURST {
        let mut taken = 0;
        while taken < BURST {
            match scheduler.dequeue(*now, |_| lost += 1) {
                Dequeue::Send(sent) => {
                    burst[taken] = Packet { class: sent.class, size: sent.size };
                    *now = sent.end;
                    taken += 1;
                }
                Dequeue::Wait(until) => *now = until,
                Dequeue::Empty => bail!("the scheduler ran empty"),
            }
        }
        arrivals.replace(&mut burst);
        scheduler.prefetch(burst.iter().map(|packet| packet.class));
        for packet in &burst {
            scheduler.enqueue_flow(*now, packet.class, packet.flow(), packet.size, NonZeroUsize::MIN, |_| {
                lost += 1
            });
        }
    }
    ensure!(lost == 0, "the scheduler dropped {lost} packets");
    Ok(())
}
