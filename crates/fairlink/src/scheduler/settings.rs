//! Reading the settings of the link and of a class back.

use alloc::vec::Vec;

use super::Scheduler;
use super::queues::QueueKind;
use crate::collections::table::{extend_to, extend_towards, reserve};
use crate::{Class, ClassId, Link, Priority, Rate};

impl<T> Scheduler<T> {
    /// The link's present settings.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// A class's present settings, with those that the discipline [ignores](Class::ignored_settings). `None` if it
    /// was removed or never added. A leaf with a [`LeafQueue`](crate::LeafQueue) has no flow queues.
    ///
    /// ```
    /// use fairlink::{Class, Link, Rate, Scheduler, Time};
    ///
    /// let mut link = Scheduler::<()>::new(Link::new(Rate::per_second(1000)?));
    /// let id = link.add_class(Class::new().cap(Rate::per_second(10)?))?;
    /// link.set_burst(Time::ZERO, id, 50)?;
    ///
    /// let class = link.class(id).expect("it has not been removed");
    /// assert_eq!(class.get_cap(), Some(Rate::per_second(10)?));
    /// assert_eq!(class.get_burst(), Some(50));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn class(&self, class: ClassId) -> Option<Class> {
        let index = self.open_index(class).ok()?;
        let slot = &self.queues.slots[class.index()];
        let Optional { burst, floor, priority, max_size, quantum } = self.optional.get(index);
        Some(Class {
            parent: self.hierarchy.parent(index).map(|parent| self.queues.id(parent)),
            weight: self.hierarchy.weight(index),
            cap: self.hierarchy.given_cap(index),
            burst,
            floor,
            priority,
            flow_queues: (slot.kind == QueueKind::Flows).then(|| self.queues.flows.settings(index)),
            buffer: self.queues.limit(index).buffer(),
            max_size,
            quantum,
        })
    }
}

/// The settings that many trees never use, as they were given.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Optional {
    pub burst: Option<u64>,
    pub floor: Option<Rate>,
    pub priority: Priority,
    pub max_size: Option<u32>,
    pub quantum: Option<u32>,
}

impl Optional {
    pub fn of(class: &Class) -> Self {
        let Class { burst, floor, priority, max_size, quantum, .. } = *class;
        Self { burst, floor, priority, max_size, quantum }
    }
}

/// Each class's [`Optional`] settings, as far as the last class that has had any.
#[derive(Default)]
pub(super) struct OptionalSettings(Vec<Optional>);

impl OptionalSettings {
    fn get(&self, class: u32) -> Optional {
        self.0.get(class as usize).copied().unwrap_or_default()
    }

    pub fn update(&mut self, class: u32, change: impl FnOnce(&mut Optional)) {
        let mut settings = self.get(class);
        change(&mut settings);
        if settings != self.get(class) {
            extend_to(&mut self.0, class as usize + 1, Optional::default);
            self.0[class as usize] = settings;
        }
    }

    /// Sets aside address space for so many classes.
    pub fn reserve(&mut self, classes: usize) {
        reserve(&mut self.0, classes);
    }

    /// Extends the table towards `classes` rows by a step, if these settings need it. Returns whether it is ready.
    pub fn prepare_for(&mut self, settings: &Class, classes: usize) -> bool {
        Optional::of(settings) == Optional::default()
            || extend_towards(&mut self.0, classes, Optional::default)
    }
}
