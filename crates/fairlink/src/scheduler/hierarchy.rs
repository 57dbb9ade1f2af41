//! Who is whose child, and the rate that this guarantees each class. Buffers are sized from it.

use alloc::vec::Vec;

use crate::collections::table::{NONE, put};
use crate::{Rate, Weight};

struct Row {
    weight: u64,
    children_weight: u64,
    /// Units a second. Only buffers depend on it, so seven digits are plenty.
    cap: f32,
    parent: u32,
    children: u32,
    /// The children that have not been removed.
    open_children: u32,
}

/// In ticks, so that the sums are exact.
#[derive(Clone, Copy, Default)]
struct Floors {
    own: u128,
    children: u128,
}

#[derive(Default)]
pub(super) struct Hierarchy {
    rows: Vec<Row>,
    top_weight: u64,
    /// As far as the last class that has had a floor, or a child with one.
    floors: Vec<Floors>,
    top_floors: u128,
    /// Units a second.
    capacity: f64,
}

impl Hierarchy {
    pub fn set_capacity(&mut self, rate: Rate) {
        self.capacity = rate.as_per_second();
    }

    pub fn capacity(&self) -> f64 {
        self.capacity
    }

    pub fn add(&mut self, class: u32, parent: Option<u32>, weight: Weight) {
        let weight = weight.units();
        let row = Row {
            weight,
            children_weight: 0,
            cap: f32::INFINITY,
            parent: NONE,
            children: 0,
            open_children: 0,
        };
        put(&mut self.rows, class, row);
        _ = self.floors.get_mut(class as usize).map(core::mem::take);
        self.attach(class, parent);
    }

    /// Puts an open class that has no parent under one.
    pub fn attach(&mut self, class: u32, parent: Option<u32>) {
        self.rows[class as usize].parent = parent.unwrap_or(NONE);
        *self.siblings_weight(class) += self.rows[class as usize].weight;
        self.count_floor(class, 0, self.floors(class).own);
        if let Some(parent) = parent {
            self.rows[parent as usize].children += 1;
            self.rows[parent as usize].open_children += 1;
        }
    }

    pub fn close(&mut self, class: u32) {
        if let Some(parent) = self.parent(class) {
            self.rows[parent as usize].open_children -= 1;
        }
    }

    /// Takes a closed class from its parent, and returns that.
    pub fn detach(&mut self, class: u32) -> Option<u32> {
        *self.siblings_weight(class) -= self.rows[class as usize].weight;
        self.count_floor(class, self.floors(class).own, 0);
        let parent = self.parent(class)?;
        self.rows[class as usize].parent = NONE;
        self.rows[parent as usize].children -= 1;
        Some(parent)
    }

    pub fn set_weight(&mut self, class: u32, weight: Weight) {
        let old = core::mem::replace(&mut self.rows[class as usize].weight, weight.units());
        let sum = self.siblings_weight(class);
        *sum = *sum - old + weight.units();
    }

    pub fn set_cap(&mut self, class: u32, cap: Option<Rate>) {
        self.rows[class as usize].cap = cap.map_or(f32::INFINITY, |cap| cap.as_per_second() as f32);
    }

    pub fn set_floor(&mut self, class: u32, floor: Option<Rate>) {
        let (old, new) = (self.floors(class).own, floor.map_or(0, Rate::ticks));
        if old != new {
            self.floors_mut(class).own = new;
            self.count_floor(class, old, new);
        }
    }

    pub fn parent(&self, class: u32) -> Option<u32> {
        Some(self.rows[class as usize].parent).filter(|&parent| parent != NONE)
    }

    pub fn has_children(&self, class: u32) -> bool {
        self.rows[class as usize].children > 0
    }

    pub fn has_open_children(&self, class: u32) -> bool {
        self.rows[class as usize].open_children > 0
    }

    /// The class and its ancestors, upwards.
    pub fn path(&self, class: Option<u32>) -> impl Iterator<Item = u32> {
        core::iter::successors(class, |&class| self.parent(class))
    }

    /// How many levels the class and its descendants span. Linear in all classes, unless it is a leaf.
    pub fn height(&self, class: u32) -> usize {
        if !self.has_children(class) {
            return 1;
        }
        let below =
            (0..self.rows.len() as u32).filter_map(|other| self.path(Some(other)).position(|c| c == class));
        1 + below.max().unwrap_or(0)
    }

    /// Its parent's rate times its part of the siblings' weight, or its floor if that is more; at most its
    /// cap. Siblings' floors and priorities are left out, or a class to which they guarantee nothing would
    /// have no buffer.
    pub fn guaranteed(&self, class: u32) -> f64 {
        let row = &self.rows[class as usize];
        let (rate, weight) = match self.parent(class) {
            Some(parent) => (self.guaranteed(parent), self.rows[parent as usize].children_weight),
            None => (self.capacity, self.top_weight),
        };
        let has_floor = self.floors.get(class as usize).is_some_and(|floors| floors.own > 0);
        let part = rate * row.weight as f64 / weight as f64;
        (if has_floor { part.max(self.shrunk_floor(class, rate)) } else { part }).min(row.cap.into())
    }

    #[inline(never)]
    fn shrunk_floor(&self, class: u32, parents_rate: f64) -> f64 {
        let own = self.floors(class).own;
        let all = self.parent(class).map_or(self.top_floors, |parent| self.floors(parent).children);
        (parents_rate * own as f64 / all as f64).min(Rate::from_ticks(own).as_per_second())
    }

    fn floors(&self, class: u32) -> Floors {
        self.floors.get(class as usize).copied().unwrap_or_default()
    }

    fn floors_mut(&mut self, class: u32) -> &mut Floors {
        (self.floors.len() as u32..=class)
            .for_each(|missing| put(&mut self.floors, missing, Floors::default()));
        &mut self.floors[class as usize]
    }

    /// Replaces the class's part of the sum of its siblings' floors.
    fn count_floor(&mut self, class: u32, old: u128, new: u128) {
        if old != new {
            let sum = match self.parent(class) {
                Some(parent) => &mut self.floors_mut(parent).children,
                None => &mut self.top_floors,
            };
            *sum = *sum - old + new;
        }
    }

    fn siblings_weight(&mut self, class: u32) -> &mut u64 {
        match self.parent(class) {
            Some(parent) => &mut self.rows[parent as usize].children_weight,
            None => &mut self.top_weight,
        }
    }
}
