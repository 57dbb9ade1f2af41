//! Classes that are made when a key is first seen, and forgotten when it has gone quiet.

use alloc::borrow::ToOwned;
use alloc::vec::Vec;
use core::borrow::Borrow;
use core::fmt;
use core::hash::{BuildHasher, Hash};
use core::ops::RangeInclusive;

use hashbrown::HashTable;

use crate::{Class, ClassId, ConfigError, Scheduler, Time};

/// Classes are looked at in turn, to find those that can be forgotten. These are the least looks for a
/// new key, and the most in any call.
const LOOKS: RangeInclusive<u64> = 8..=1024;

/// Nanoseconds earn further looks: slowly as a rule, and quickly for a key that finds no room.
const EARNS_A_LOOK: u64 = 1_000_000;
const EARNS_A_LOOK_WHEN_FULL: u64 = 1000;

/// A class for each key, such as a host or a tenant, without listing them.
///
/// A class is forgotten only when nothing waits in it and it owes nothing to its cap, its floor or its
/// siblings, so no key gains by going quiet. Calls look for such classes, a few at a time. If a new key
/// finds no room, it shares one *overflow* class, on the same terms, with
/// the other newcomers. So endless new keys take bounded memory, and one share between them.
///
/// A key that moves from the overflow class to one of its own may overtake its own items.
///
/// ```
/// use std::hash::RandomState;
/// use fairlink::{Class, Link, OnDemand, Rate, Scheduler, Time};
///
/// let mut link = Scheduler::new(Link::new(Rate::bits_per_second(100_000_000)?));
/// let plan = Class::new().cap(Rate::bits_per_second(5_000_000)?);
/// let mut guests = OnDemand::<String, _>::new(plan, 1000, RandomState::new());
///
/// let class = guests.class_for(&mut link, Time::ZERO, "phone")?;
/// link.enqueue(Time::ZERO, class, 1500, (), drop);
/// assert_eq!(guests.get("phone"), Some(class));
/// assert_ne!(guests.class_for(&mut link, Time::ZERO, "laptop")?, class);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct OnDemand<K, S> {
    template: Class,
    limit: usize,
    hasher: S,
    classes: Vec<(K, ClassId)>,
    /// Places in `classes`.
    by_key: HashTable<u32>,
    next_look: usize,
    last_look: Time,
    overflow: Option<ClassId>,
}

impl<K: Hash + Eq, S: BuildHasher> OnDemand<K, S> {
    /// Up to `limit` classes like `template`, and the overflow class. Use it with one scheduler, and leave
    /// the removing of its classes to it. Where strangers choose the keys, `hasher` must have a secret key.
    pub fn new(template: Class, limit: usize, hasher: S) -> Self {
        Self {
            template,
            limit,
            hasher,
            classes: Vec::new(),
            by_key: HashTable::new(),
            next_look: 0,
            last_look: Time::ZERO,
            overflow: None,
        }
    }

    /// The class for an item of this key. Enqueue that before asking again: an idle class may be
    /// forgotten by the next call.
    ///
    /// # Errors
    /// As for [`Scheduler::add_class`].
    pub fn class_for<T, Q>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        now: Time,
        key: &Q,
    ) -> Result<ClassId, ConfigError>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (known, passed) = (self.get(key), now.as_nanos().saturating_sub(self.last_look.as_nanos()));
        let looks = match known {
            Some(_) => passed / EARNS_A_LOOK,
            None if self.classes.len() < self.limit => LOOKS.start() + passed / EARNS_A_LOOK,
            None => LOOKS.start() + passed / EARNS_A_LOOK_WHEN_FULL,
        };
        if looks > 0 {
            self.look(scheduler, now, looks.min(*LOOKS.end()) as usize, known);
        }
        if let Some(class) = known {
            return Ok(class);
        }
        if self.classes.len() >= self.limit {
            let overflow = self.overflow.map_or_else(|| scheduler.add_class(self.template.clone()), Ok)?;
            return Ok(*self.overflow.insert(overflow));
        }
        let (class, hash) = (scheduler.add_class(self.template.clone())?, self.hasher.hash_one(key));
        let rehash = |&at: &u32| self.hasher.hash_one(&self.classes[at as usize].0);
        self.by_key.insert_unique(hash, self.classes.len() as u32, rehash);
        self.classes.push((key.to_owned(), class));
        Ok(class)
    }

    /// The key's own class, if it has one now.
    pub fn get<Q>(&self, key: &Q) -> Option<ClassId>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let at =
            self.by_key.find(self.hasher.hash_one(key), |&at| self.classes[at as usize].0.borrow() == key)?;
        Some(self.classes[*at as usize].1)
    }

    /// The overflow class, if it has been needed.
    pub fn overflow(&self) -> Option<ClassId> {
        self.overflow
    }

    /// The keys that have classes of their own, in no order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&K, ClassId)> {
        self.classes.iter().map(|(key, class)| (key, *class))
    }

    /// Forgets all classes that can be forgotten, in time linear in their number. It is for when
    /// calls have ceased.
    pub fn forget_idle<T>(&mut self, scheduler: &mut Scheduler<T>, now: Time) {
        self.next_look = 0;
        self.look(scheduler, now, self.classes.len(), None);
    }

    /// Changes the terms of all classes, present and to come, and the limit. Classes past a lower limit
    /// stay until they can be forgotten.
    ///
    /// # Errors
    /// As for [`Scheduler::update_class`].
    pub fn update<T>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        now: Time,
        template: Class,
        limit: usize,
    ) -> Result<(), ConfigError> {
        self.all().try_for_each(|class| scheduler.update_class(now, class, &template))?;
        (self.template, self.limit) = (template, limit);
        Ok(())
    }

    /// Removes all its classes. What waits in them is still sent.
    pub fn remove_all<T>(&mut self, scheduler: &mut Scheduler<T>) {
        self.all().for_each(|class| _ = scheduler.remove_class(class));
        self.classes.clear();
        self.by_key.clear();
        self.overflow = None;
    }

    fn all(&self) -> impl Iterator<Item = ClassId> {
        self.iter().map(|(_, class)| class).chain(self.overflow)
    }

    fn look<T>(&mut self, scheduler: &mut Scheduler<T>, now: Time, looks: usize, spared: Option<ClassId>) {
        self.last_look = now;
        for _ in 0..looks.min(self.classes.len()) {
            self.next_look %= self.classes.len();
            let at = self.next_look;
            let class = self.classes[at].1;
            if spared == Some(class) || scheduler.is_at_rest(now, class) == Some(false) {
                self.next_look = at + 1;
                continue;
            }
            _ = scheduler.remove_class(class);
            let (key, _) = self.classes.swap_remove(at);
            if let Ok(entry) =
                self.by_key.find_entry(self.hasher.hash_one(&key), |&other| other as usize == at)
            {
                entry.remove();
            }
            let last = self.classes.len() as u32;
            let moved = self.classes.get(at).map(|(key, _)| self.hasher.hash_one(key));
            if let Some(place) = moved.and_then(|hash| self.by_key.find_mut(hash, |&other| other == last)) {
                *place = at as u32;
            }
        }
    }
}

impl<K, S> fmt::Debug for OnDemand<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OnDemand")
            .field("template", &self.template)
            .field("classes", &self.classes.len())
            .field("limit", &self.limit)
            .finish_non_exhaustive()
    }
}
