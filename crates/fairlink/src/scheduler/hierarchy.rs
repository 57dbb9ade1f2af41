//! The tree of classes with their weights, caps, floors and priorities, from which buffers are sized.
//!
//! The algorithms keep their own copies of what they need. This one is the same under every discipline.

use alloc::vec::Vec;

use crate::collections::table::{NONE, extend_to, extend_towards, put, reserve};
use crate::{Discipline, MAX_DEPTH, Priority, Rate, Weight};

struct Row {
    /// The cap as it was given, in ticks of [`Rate`], or 0 for none.
    given_cap: u128,
    weight: Weight,
    /// The cap that the discipline honours, in units a second. Only buffers depend on it, so seven digits are plenty.
    cap: f32,
    /// [`NONE`] for a class directly under the link.
    parent: u32,
}

/// What is kept of a class's children.
#[derive(Clone, Copy, Default)]
struct Children {
    weight: u64,
    /// How many there are, counting those that were removed and are still draining.
    count: u32,
    /// How many have not been removed.
    open: u32,
    /// An upper bound on the number of levels that they and their descendants make.
    levels: u8,
}

/// A class's floor and the sum of its children's, in ticks of [`Rate`], so that the sums are exact.
#[derive(Clone, Copy, Default)]
struct Floors {
    own: u128,
    children: u128,
}

#[derive(Default)]
pub(super) struct Hierarchy {
    rows: Vec<Row>,
    /// The sum of the weights of the classes directly under the link.
    top_weight: u64,
    /// By class. It ends at the last class that has had a floor or a child with one, so that a tree
    /// without floors takes no memory for them.
    floors: Vec<Floors>,
    /// The sum of the floors of the classes directly under the link.
    top_floors: u128,
    /// By class. It ends at the last class that has had another priority than the default.
    priorities: Vec<Priority>,
    /// By class. It ends at the last class that has had a child.
    children: Vec<Children>,
    /// The link's rate, in units a second.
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
        put(&mut self.rows, class, Row { given_cap: 0, weight, cap: f32::INFINITY, parent: NONE });
        if let Some(floors) = self.floors.get_mut(class as usize) {
            *floors = Floors::default();
        }
        self.set_priority(class, Priority::NORMAL);
        if let Some(children) = self.children.get_mut(class as usize) {
            *children = Children::default();
        }
        self.attach(class, parent);
    }

    /// Puts a new or [detached](Self::detach) class under `parent`, or under the link, as an open child.
    pub fn attach(&mut self, class: u32, parent: Option<u32>) {
        self.rows[class as usize].parent = parent.unwrap_or(NONE);
        *self.siblings_weight(class) += self.weight(class).units();
        self.count_floor(class, 0, self.floors(class).own);
        if let Some(parent) = parent {
            self.children_mut(parent).count += 1;
            self.children_mut(parent).open += 1;
        }
        self.raise_levels_above(class);
    }

    /// Stops counting a class among its parent's open children.
    pub fn close(&mut self, class: u32) {
        if let Some(parent) = self.parent(class) {
            self.children_mut(parent).open -= 1;
        }
    }

    /// Takes a [closed](Self::close) class out of the tree, and returns the parent that it had.
    pub fn detach(&mut self, class: u32) -> Option<u32> {
        *self.siblings_weight(class) -= self.weight(class).units();
        self.count_floor(class, self.floors(class).own, 0);
        let parent = self.parent(class)?;
        self.rows[class as usize].parent = NONE;
        self.children_mut(parent).count -= 1;
        Some(parent)
    }

    pub fn set_weight(&mut self, class: u32, weight: Weight) {
        let old = core::mem::replace(&mut self.rows[class as usize].weight, weight);
        let sum = self.siblings_weight(class);
        *sum = *sum - old.units() + weight.units();
    }

    pub fn set_cap(&mut self, class: u32, cap: Option<Rate>, discipline: Discipline) {
        let row = &mut self.rows[class as usize];
        row.given_cap = cap.map_or(0, Rate::ticks);
        row.cap = match cap {
            Some(cap) if discipline.honours_caps() => cap.as_per_second() as f32,
            _ => f32::INFINITY,
        };
    }

    pub fn set_floor(&mut self, class: u32, floor: Option<Rate>) {
        let old = self.floors(class).own;
        let new = floor.map_or(0, Rate::ticks);
        if old != new {
            self.floors_mut(class).own = new;
            self.count_floor(class, old, new);
        }
    }

    pub fn set_priority(&mut self, class: u32, priority: Priority) {
        if priority != self.priority(class) {
            extend_to(&mut self.priorities, class as usize + 1, || Priority::NORMAL);
            self.priorities[class as usize] = priority;
        }
    }

    pub fn weight(&self, class: u32) -> Weight {
        self.rows[class as usize].weight
    }

    /// A class's cap as it was given, whether or not the discipline honours it.
    pub fn given_cap(&self, class: u32) -> Option<Rate> {
        let ticks = self.rows[class as usize].given_cap;
        (ticks > 0).then(|| Rate::from_ticks(ticks))
    }

    /// A class's cap, in units a second, if the discipline honours it.
    pub fn cap(&self, class: u32) -> Option<f64> {
        let cap = self.rows[class as usize].cap;
        cap.is_finite().then_some(cap.into())
    }

    /// A class's floor, in units a second.
    pub fn floor(&self, class: u32) -> Option<f64> {
        let ticks = self.floors.get(class as usize)?.own;
        (ticks > 0).then(|| Rate::from_ticks(ticks).as_per_second())
    }

    pub fn priority(&self, class: u32) -> Priority {
        self.priorities.get(class as usize).copied().unwrap_or_default()
    }

    pub fn parent(&self, class: u32) -> Option<u32> {
        let parent = self.rows[class as usize].parent;
        (parent != NONE).then_some(parent)
    }

    pub fn has_children(&self, class: u32) -> bool {
        self.children(class).count > 0
    }

    pub fn has_open_children(&self, class: u32) -> bool {
        self.children(class).open > 0
    }

    /// The class and its ancestors, upwards.
    pub fn path(&self, class: Option<u32>) -> impl Iterator<Item = u32> {
        core::iter::successors(class, |&class| self.parent(class))
    }

    /// How far below the link a class lies. `None` stands for the link.
    pub fn depth(&self, class: Option<u32>) -> usize {
        self.path(class).count()
    }

    /// Whether a class and all its descendants would lie within [`MAX_DEPTH`] under `parent`.
    ///
    /// Children are not listed, so finding the deepest descendant takes time linear in all classes. That is
    /// done only if the class has at some time had descendants that would not fit.
    pub fn fits_under(&mut self, class: u32, parent: Option<u32>) -> bool {
        let depth = self.depth(parent) + 1;
        if self.levels_below(class) > 0 && depth + self.levels_below(class) > MAX_DEPTH {
            let mut levels = 0;
            for other in 0..self.rows.len() as u32 {
                if let Some(distance) = self.path(Some(other)).position(|ancestor| ancestor == class) {
                    levels = levels.max(distance);
                }
            }
            self.children_mut(class).levels = levels as u8;
        }
        depth + self.levels_below(class) <= MAX_DEPTH
    }

    fn levels_below(&self, class: u32) -> usize {
        self.children(class).levels.into()
    }

    fn children(&self, class: u32) -> Children {
        self.children.get(class as usize).copied().unwrap_or_default()
    }

    fn children_mut(&mut self, class: u32) -> &mut Children {
        extend_to(&mut self.children, class as usize + 1, Children::default);
        &mut self.children[class as usize]
    }

    /// Makes the ancestors' bounds on their [levels](Children::levels) cover a class that has just been attached.
    fn raise_levels_above(&mut self, mut class: u32) {
        let mut levels = self.levels_below(class);
        while let Some(parent) = self.parent(class) {
            levels = (levels + 1).max(self.levels_below(parent));
            self.children_mut(parent).levels = levels.min(MAX_DEPTH) as u8;
            class = parent;
        }
    }

    /// The rate, in units a second, by which a class's buffer in time is turned into a size.
    ///
    /// It is its parent's times its part of the siblings' weight, or its floor if that is more; at most its
    /// cap. Siblings' floors and priorities are left out, or a class to which they guarantee nothing would
    /// have no buffer.
    pub fn buffer_rate(&self, class: u32) -> f64 {
        let row = &self.rows[class as usize];
        let (rate, weight) = match self.parent(class) {
            Some(parent) => (self.buffer_rate(parent), self.children(parent).weight),
            None => (self.capacity, self.top_weight),
        };
        let has_floor = self.floors.get(class as usize).is_some_and(|floors| floors.own > 0);
        let mut part = rate * row.weight.units() as f64 / weight as f64;
        if has_floor {
            part = part.max(self.shrunk_floor(class, rate));
        }
        part.min(row.cap.into())
    }

    /// A class's floor, shrunk in proportion if its parent's rate cannot cover all its children's.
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
        extend_to(&mut self.floors, class as usize + 1, Floors::default);
        &mut self.floors[class as usize]
    }

    /// Sets aside address space for so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.rows, classes);
        reserve(&mut self.floors, classes);
        reserve(&mut self.children, classes);
    }

    /// Extends the table of floors towards `classes` rows, by a step. Returns whether it is that long.
    pub fn extend_floors_towards(&mut self, classes: usize) -> bool {
        extend_towards(&mut self.floors, classes, Floors::default)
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

    /// The sum of the weights of a class and its siblings.
    fn siblings_weight(&mut self, class: u32) -> &mut u64 {
        match self.parent(class) {
            Some(parent) => &mut self.children_mut(parent).weight,
            None => &mut self.top_weight,
        }
    }
}
