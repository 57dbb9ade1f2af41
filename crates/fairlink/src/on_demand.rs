//! Classes that are made when a key is first seen, and forgotten when it has gone quiet.

use alloc::borrow::ToOwned;
use alloc::vec::Vec;
use core::borrow::Borrow;
use core::fmt;
use core::hash::{BuildHasher, Hash};

use hashbrown::HashTable;

use crate::{Class, ClassId, ConfigError, Scheduler, Time};

/// Each new key checks at least so many classes for being idle, so that they are forgotten faster than
/// they come.
const CHECKS_FOR_A_NEW_KEY: u64 = 8;

/// No call checks more classes than this, so that none stalls.
const MOST_CHECKS: u64 = 1024;

/// A call checks one more class for each so many nanoseconds since the last check.
const CHECK_INTERVAL: u64 = 1_000_000;

/// The interval for a new key that finds no room. It is shorter, since that key shares the overflow class
/// until a class has been forgotten.
const CHECK_INTERVAL_WHEN_FULL: u64 = 1000;

struct Entry<K> {
    key: K,
    class: ClassId,
}

/// A class for each key, such as a host or a tenant, without listing them.
///
/// A class is forgotten only when nothing waits in it and it owes nothing to its cap, its floor or its
/// siblings, so no key gains by going quiet. Calls look for such classes, a few at a time. If a new key
/// finds no room, it shares one *overflow* class, with the same settings, with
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
    entries: Vec<Entry<K>>,
    /// Indices into `entries`.
    by_key: HashTable<u32>,
    /// The entry that is checked next. The checks go round them all.
    next_check: usize,
    last_check: Time,
    overflow: Option<ClassId>,
    /// The entries before this index may still have the settings of an earlier template.
    outdated: usize,
    overflow_is_outdated: bool,
}

impl<K: Hash + Eq, S: BuildHasher> OnDemand<K, S> {
    /// Up to `limit` classes like `template`, and the overflow class. Use it with one scheduler, and leave
    /// the removing of its classes to it. Where strangers choose the keys, `hasher` must have a secret key.
    pub fn new(template: Class, limit: usize, hasher: S) -> Self {
        Self {
            template,
            limit,
            hasher,
            entries: Vec::new(),
            by_key: HashTable::new(),
            next_check: 0,
            last_check: Time::ZERO,
            overflow: None,
            outdated: 0,
            overflow_is_outdated: false,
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
        let known = self.get(key);
        let passed = now.as_nanos().saturating_sub(self.last_check.as_nanos());
        let checks = match known {
            Some(_) => passed / CHECK_INTERVAL,
            None if self.entries.len() < self.limit => CHECKS_FOR_A_NEW_KEY + passed / CHECK_INTERVAL,
            None => CHECKS_FOR_A_NEW_KEY + passed / CHECK_INTERVAL_WHEN_FULL,
        };
        if checks > 0 {
            self.check_idle(scheduler, now, checks.min(MOST_CHECKS) as usize, known);
        }
        if let Some(class) = known {
            return Ok(class);
        }
        if self.entries.len() >= self.limit {
            let overflow = match self.overflow {
                Some(class) => class,
                None => scheduler.add_class(self.template.clone())?,
            };
            self.overflow = Some(overflow);
            return Ok(overflow);
        }
        let class = scheduler.add_class(self.template.clone())?;
        let rehash = |&at: &u32| self.hasher.hash_one(&self.entries[at as usize].key);
        self.by_key.insert_unique(self.hasher.hash_one(key), self.entries.len() as u32, rehash);
        self.entries.push(Entry { key: key.to_owned(), class });
        Ok(class)
    }

    /// The key's own class, if it has one now.
    pub fn get<Q>(&self, key: &Q) -> Option<ClassId>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let has_key = |&at: &u32| self.entries[at as usize].key.borrow() == key;
        let at = self.by_key.find(self.hasher.hash_one(key), has_key)?;
        Some(self.entries[*at as usize].class)
    }

    /// The overflow class, if it has been needed.
    pub fn overflow(&self) -> Option<ClassId> {
        self.overflow
    }

    /// The keys that have classes of their own, in no order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&K, ClassId)> {
        self.entries.iter().map(|entry| (&entry.key, entry.class))
    }

    /// Forgets all classes that can be forgotten, in time linear in their number. It is for when
    /// calls have ceased.
    pub fn forget_idle<T>(&mut self, scheduler: &mut Scheduler<T>, now: Time) {
        self.next_check = 0;
        self.check_idle(scheduler, now, self.entries.len(), None);
    }

    /// Changes the settings of all classes, present and to come, and the limit. Classes past a lower limit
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
        for class in self.all() {
            scheduler.update_class(now, class, &template)?;
        }
        self.template = template;
        self.limit = limit;
        self.outdated = 0;
        self.overflow_is_outdated = false;
        Ok(())
    }

    /// Changes the settings of the classes to come, and the limit. With [`update_one`](Self::update_one),
    /// it does what [`update`](Self::update) does, in calls that each take constant time.
    pub fn set_template(&mut self, template: Class, limit: usize) {
        self.template = template;
        self.limit = limit;
        self.outdated = self.entries.len();
        self.overflow_is_outdated = self.overflow.is_some();
    }

    /// Gives one more class the settings of [`set_template`](Self::set_template). Returns `false` once all
    /// have them. Other calls may come in between.
    ///
    /// # Errors
    /// As for [`Scheduler::update_class`].
    pub fn update_one<T>(&mut self, scheduler: &mut Scheduler<T>, now: Time) -> Result<bool, ConfigError> {
        // From the end, since forgetting a class moves the last entry to a lower index and never the reverse.
        self.outdated = self.outdated.min(self.entries.len());
        if self.outdated > 0 {
            scheduler.update_class(now, self.entries[self.outdated - 1].class, &self.template)?;
            self.outdated -= 1;
            return Ok(true);
        }
        match self.overflow {
            Some(class) if self.overflow_is_outdated => {
                scheduler.update_class(now, class, &self.template)?;
                self.overflow_is_outdated = false;
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Removes all its classes. What waits in them is still sent.
    pub fn remove_all<T>(&mut self, scheduler: &mut Scheduler<T>) {
        for class in self.all() {
            _ = scheduler.remove_class(class);
        }
        self.entries.clear();
        self.by_key.clear();
        self.overflow = None;
    }

    /// Removes one of its classes, in constant time. What waits in that is still sent. Returns `false` if
    /// there was none.
    pub fn remove_one<T>(&mut self, scheduler: &mut Scheduler<T>) -> bool {
        if let Some(last) = self.entries.len().checked_sub(1) {
            self.remove_entry(scheduler, last);
        } else if let Some(overflow) = self.overflow.take() {
            _ = scheduler.remove_class(overflow);
        } else {
            return false;
        }
        true
    }

    fn all(&self) -> impl Iterator<Item = ClassId> {
        self.iter().map(|(_, class)| class).chain(self.overflow)
    }

    /// Checks the next few classes, and forgets those that are at rest, other than `spared`.
    fn check_idle<T>(
        &mut self,
        scheduler: &mut Scheduler<T>,
        now: Time,
        checks: usize,
        spared: Option<ClassId>,
    ) {
        self.last_check = now;
        for _ in 0..checks.min(self.entries.len()) {
            self.next_check %= self.entries.len();
            let class = self.entries[self.next_check].class;
            if spared == Some(class) || scheduler.is_at_rest(now, class) == Some(false) {
                self.next_check += 1;
            } else {
                self.remove_entry(scheduler, self.next_check);
            }
        }
    }

    /// Removes an entry and its class. The last entry takes its index.
    fn remove_entry<T>(&mut self, scheduler: &mut Scheduler<T>, at: usize) {
        let removed = self.entries.swap_remove(at);
        _ = scheduler.remove_class(removed.class);
        let hash = self.hasher.hash_one(&removed.key);
        if let Ok(index) = self.by_key.find_entry(hash, |&other| other as usize == at) {
            index.remove();
        }
        let Some(moved) = self.entries.get(at) else { return };
        let old_index = self.entries.len() as u32;
        if let Some(index) =
            self.by_key.find_mut(self.hasher.hash_one(&moved.key), |&other| other == old_index)
        {
            *index = at as u32;
        }
    }
}

impl<K, S> fmt::Debug for OnDemand<K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OnDemand")
            .field("template", &self.template)
            .field("classes", &self.entries.len())
            .field("limit", &self.limit)
            .finish_non_exhaustive()
    }
}
