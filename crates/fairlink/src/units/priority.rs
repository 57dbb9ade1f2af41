//! Strict priorities among sibling classes.

use crate::OutOfRange;

/// Which siblings come first for what their floors leave over: 0 before 7.
///
/// It is strict. A class gets no spare capacity while a sibling with a lower number can use it, so
/// give that one a cap, or the others floors. Priorities compare as their numbers do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Priority(u8);

impl Priority {
    /// The default priority, 4.
    pub const NORMAL: Self = Self(4);

    /// The priority with this number.
    ///
    /// # Errors
    /// If the number is above 7.
    pub const fn new(number: u8) -> Result<Self, OutOfRange> {
        if number <= 7 { Ok(Self(number)) } else { Err(OutOfRange::PRIORITY) }
    }

    /// The priority's number, from 0 to 7.
    pub const fn get(self) -> u8 {
        self.0
    }
}

impl Default for Priority {
    fn default() -> Self {
        Self::NORMAL
    }
}
