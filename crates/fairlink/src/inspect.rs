//! What the settings of a link or a class are, and which of them a discipline ignores.

use core::fmt;
use core::time::Duration;

use crate::{Buffer, Class, ClassId, Discipline, FqCodel, Link, Priority, Rate, Weight};

/// A setting of a [`Class`] or a [`Link`] that some disciplines ignore. It is displayed as its method's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Setting {
    /// [`Class::weight`]. Where it is ignored, it still divides the buffers.
    Weight,
    /// [`Class::cap`].
    Cap,
    /// [`Class::burst`].
    Burst,
    /// [`Class::floor`].
    Floor,
    /// [`Class::priority`].
    Priority,
    /// [`Class::quantum`].
    Quantum,
    /// [`Link::slack`].
    Slack,
    /// [`Link::levels`].
    Levels,
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Weight => "weight",
            Self::Cap => "cap",
            Self::Burst => "burst",
            Self::Floor => "floor",
            Self::Priority => "priority",
            Self::Quantum => "quantum",
            Self::Slack => "slack",
            Self::Levels => "levels",
        })
    }
}

/// Reading a class's settings.
impl Class {
    /// The settings of this class that differ from their defaults, and have no effect under `discipline`.
    ///
    /// A parent and flow queues are never among them: a discipline without those refuses the class.
    ///
    /// ```
    /// use fairlink::{Class, Discipline, Rate, Setting};
    ///
    /// let class = Class::new().cap(Rate::per_second(10)?).floor(Rate::per_second(5)?);
    /// assert!(class.ignored_settings(Discipline::Wf2qM).eq([Setting::Floor]));
    /// assert_eq!(class.ignored_settings(Discipline::Wf2qMPlus).count(), 0);
    /// # Ok::<(), fairlink::OutOfRange>(())
    /// ```
    pub fn ignored_settings(&self, discipline: Discipline) -> impl Iterator<Item = Setting> + use<> {
        let quantum_decides = self.quantum.is_some() && discipline.has_quanta();
        let honours_weight = discipline.honours_weights() && !quantum_decides;
        let honours_burst = discipline.honours_floors() && self.cap.is_some();
        [
            (self.weight != Weight::ONE && !honours_weight).then_some(Setting::Weight),
            (self.cap.is_some() && !discipline.honours_caps()).then_some(Setting::Cap),
            (self.burst.is_some() && !honours_burst).then_some(Setting::Burst),
            (self.floor.is_some() && !discipline.honours_floors()).then_some(Setting::Floor),
            (self.priority != Priority::NORMAL && !discipline.honours_floors()).then_some(Setting::Priority),
            (self.quantum.is_some() && !discipline.has_quanta()).then_some(Setting::Quantum),
        ]
        .into_iter()
        .flatten()
    }

    /// Its [parent](Self::parent), or `None` if it is directly under the link.
    pub fn get_parent(&self) -> Option<ClassId> {
        self.parent
    }

    /// Its [weight](Self::weight).
    pub fn get_weight(&self) -> Weight {
        self.weight
    }

    /// Its [cap](Self::cap).
    pub fn get_cap(&self) -> Option<Rate> {
        self.cap
    }

    /// Its [burst](Self::burst).
    pub fn get_burst(&self) -> Option<u64> {
        self.burst
    }

    /// Its [floor](Self::floor).
    pub fn get_floor(&self) -> Option<Rate> {
        self.floor
    }

    /// Its [priority](Self::priority).
    pub fn get_priority(&self) -> Priority {
        self.priority
    }

    /// The settings of its [flow queues](Self::flow_queues).
    pub fn get_flow_queues(&self) -> Option<FqCodel> {
        self.flow_queues
    }

    /// Its [buffer](Self::buffer).
    pub fn get_buffer(&self) -> Buffer {
        self.buffer
    }

    /// The size of its [largest usual item](Self::max_size), if it has one of its own.
    pub fn get_max_size(&self) -> Option<u32> {
        self.max_size
    }

    /// Its [quantum](Self::quantum), if it was given one. [`Bounds::quantum`](crate::Bounds::quantum) has the one in use.
    pub fn get_quantum(&self) -> Option<u32> {
        self.quantum
    }
}

/// Reading a link's settings.
impl Link {
    /// The settings of this link that differ from their defaults, and have no effect under its discipline.
    pub fn ignored_settings(&self) -> impl Iterator<Item = Setting> + use<> {
        [
            (!self.slack.is_zero() && !self.discipline.supports_trees()).then_some(Setting::Slack),
            (self.levels.is_some() && self.discipline != Discipline::Pdrr).then_some(Setting::Levels),
        ]
        .into_iter()
        .flatten()
    }

    /// Its [rate](Self::new).
    pub fn get_rate(&self) -> Rate {
        self.rate
    }

    /// Its [discipline](Self::discipline).
    pub fn get_discipline(&self) -> Discipline {
        self.discipline
    }

    /// The size of its [largest usual item](Self::max_size).
    pub fn get_max_size(&self) -> u32 {
        self.max_size
    }

    /// Its [total buffer](Self::total_buffer).
    pub fn get_total_buffer(&self) -> Buffer {
        self.total_buffer
    }

    /// How much a late caller may [catch up](Self::catch_up).
    pub fn get_catch_up(&self) -> Duration {
        self.catch_up
    }

    /// Its [slack](Self::slack).
    pub fn get_slack(&self) -> Duration {
        self.slack
    }

    /// Whether it [checks its range](Self::check_range).
    pub fn get_check_range(&self) -> bool {
        self.check_range
    }

    /// If its discipline has a limit on that, how many times as heavy as a sibling of the same priority a class may be.
    /// The limit holds for siblings' floors too.
    ///
    /// Only `wf2q-m-fast` has one. It is 2²⁴, and less if [`max_size`](Self::max_size) is above 65,535. A ratio of up to
    /// twice the limit may be accepted.
    pub fn widest_ratio(&self) -> Option<u64> {
        (self.discipline == Discipline::Wf2qMFast).then(|| crate::discipline::rounding::widest_ratio(self))
    }

    /// Its number of [levels](Self::levels), if it was given one. [`Bounds::levels`](crate::Bounds::levels) has the one in use.
    pub fn get_levels(&self) -> Option<u32> {
        self.levels
    }
}
