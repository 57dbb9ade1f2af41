//! The interface between the interpreter and the model of `tc`.

use fairlink_text::Problem;

use super::status::Status;
use crate::notes::LineProblem;

/// One command for `tc`.
pub struct Call<'a> {
    pub line: u64,
    /// Its arguments, which may hold [unknown](super::unknown) values.
    pub words: &'a [String],
    /// The line of an unknown condition that decides whether it runs, if there is one.
    pub unknown_condition: Option<u64>,
}

/// What stands in for `tc`.
pub trait Tool {
    /// Applies a command. The status is unknown if the command only prints, as `show` does.
    fn run(&mut self, call: &Call<'_>) -> Result<Status, LineProblem>;

    /// Takes note of something that could not be interpreted.
    fn skip(&mut self, line: u64, problem: Problem);

    /// Whether no command has yet tried to add anything.
    fn is_untouched(&self) -> bool;
}
