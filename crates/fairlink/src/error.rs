//! Why a value or a change is refused.

use core::fmt;

use crate::{Discipline, MAX_CLASSES, MAX_DEPTH};

/// A number cannot be a [`Rate`](crate::Rate), a [`Weight`](crate::Weight) or a [`Priority`](crate::Priority).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfRange(&'static str);

impl OutOfRange {
    pub(crate) const RATE: Self = Self("a rate must lie between one a week and 10^13 a second");
    pub(crate) const PRIORITY: Self = Self("a priority must lie between 0 and 7");
    pub(crate) const WEIGHT: Self = Self("a weight must lie between 0.000001 and 1000000");
}

impl fmt::Display for OutOfRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl core::error::Error for OutOfRange {}

/// A change to the classes was refused, and nothing was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConfigError {
    /// The class, or the parent named, was removed or never added.
    NoSuchClass,
    /// There are [`MAX_CLASSES`] classes already.
    TooManyClasses,
    /// A class would lie more than [`MAX_DEPTH`] levels below the link.
    TooDeep,
    /// A class would be its own ancestor.
    Cycle,
    /// The parent named is a leaf in which items wait.
    ParentHasItems,
    /// The class has children, and the call is for a class with none.
    HasChildren,
    /// The discipline does not support the call. Only [`Discipline::Wf2qMPlus`] has corrections to what an item was
    /// charged, and only it and [`Discipline::Wf2qMFast`] have trees, flow queues and custom leaf queues.
    Unsupported(Discipline),
    /// The class's weight or floor would be [too far](crate::Link::widest_ratio) from a sibling's.
    RatioTooWide,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSuchClass => f.write_str("the class was removed or never added"),
            Self::TooManyClasses => write!(f, "there are {MAX_CLASSES} classes already; remove some"),
            Self::TooDeep => write!(f, "the tree would be more than {MAX_DEPTH} levels deep; flatten it"),
            Self::Cycle => f.write_str("a class cannot be put under itself or one of its descendants"),
            Self::ParentHasItems => f.write_str("items wait in the parent; let them drain first"),
            Self::HasChildren => f.write_str("the class has children; remove or move them first"),
            Self::Unsupported(discipline) => write!(f, "{discipline} cannot do this; wf2q-m+ can"),
            Self::RatioTooWide => f.write_str(
                "its weight or floor is too far from a sibling's for wf2q-m-fast; bring them closer, or use wf2q-m+",
            ),
        }
    }
}

impl core::error::Error for ConfigError {}
