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

/// What the interpreter took for granted, where the script depends on how it is started.
pub enum Assumption {
    /// `getopts` was given no options.
    NoOptions,
    /// `getopts` met this option, which the script does not have or which lacks its value.
    BadOption(char),
    /// An argument or a variable of the environment is absent, and so has this value.
    Absent { name: String, value: String },
    /// A variable that the script never sets was tested as empty.
    Empty { name: String },
}

/// What stands in for `tc`.
pub trait Tool {
    /// Applies a command. The status is unknown if the command only prints, as `show` does.
    fn run(&mut self, call: &Call<'_>) -> Result<Status, LineProblem>;

    /// Takes note of something that could not be interpreted.
    fn skip(&mut self, line: u64, problem: Problem);

    /// Takes note of something that may be otherwise when the script is really run.
    fn assume(&mut self, line: u64, assumption: Assumption);

    /// Whether no command has yet tried to add anything.
    fn is_untouched(&self) -> bool;
}
