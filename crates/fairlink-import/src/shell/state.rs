//! The state of the interpreter. Its methods are spread over the sibling modules, by topic.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use super::limits::{MAX_DEPTH, too_deep, too_much_work};
use super::status::Status;
use super::syntax::Command;
use super::tool::Tool;
use super::variables::Variables;
use crate::notes::LineProblem;

/// A jump out of the enclosing commands. It is passed up as an `Err` until a loop, function or subshell catches it.
pub enum Unwind {
    /// `break`, with the number of loops to leave.
    Break(u32),
    /// `continue`, with the number of the loop to resume.
    Continue(u32),
    Return,
    Exit,
    /// The import fails. Nothing catches this.
    Error(LineProblem),
}

impl From<LineProblem> for Unwind {
    fn from(error: LineProblem) -> Self {
        Self::Error(error)
    }
}

/// The result of interpreting a part of a script.
pub type Exec<T> = Result<T, Unwind>;

/// Text that one command wrote. Its line is kept for notes on what is piped to `tc -batch`.
#[derive(Clone)]
pub struct Chunk {
    pub line: u64,
    pub text: String,
}

/// What goes through a pipe or a here-document.
pub type Stream = Vec<Chunk>;

/// The text of a stream, without its lines.
pub fn concatenate(stream: Stream) -> String {
    stream.into_iter().map(|chunk| chunk.text).collect()
}

pub struct Shell<'a> {
    pub tool: &'a mut dyn Tool,
    pub variables: Variables,
    /// The variables that were declared with `-i`, whose assignments are arithmetic.
    pub integers: HashSet<String>,
    pub functions: HashMap<String, Rc<Command>>,
    /// `$1`, `$2` and so on. `None` if they are unknown, as the script's own are.
    pub arguments: Option<Vec<String>>,
    /// How many letters `getopts` has read of an argument such as `-vq`.
    pub options_read: usize,
    /// Standard input, if the script itself wrote it.
    pub input: Option<Stream>,
    /// Standard output, if the script itself will read it.
    pub output: Option<Stream>,
    /// The status of the last command: `$?`.
    pub status: Status,
    /// The line of the innermost unknown condition around the current command.
    pub unknown_condition: Option<u64>,
    /// The line of the current command.
    pub line: u64,
    pub depth: usize,
    work_left: usize,
    /// The lines that look as if they add something, and have not yet called `tc`.
    pub unreached: BTreeSet<u64>,
    /// How often `tc` has been called.
    pub calls: u64,
}

impl<'a> Shell<'a> {
    pub fn new(tool: &'a mut dyn Tool, work_budget: usize, unreached: BTreeSet<u64>) -> Self {
        Self {
            tool,
            variables: Variables::default(),
            integers: HashSet::new(),
            functions: HashMap::new(),
            arguments: None,
            options_read: 0,
            input: None,
            output: None,
            status: Status::Success,
            unknown_condition: None,
            line: 1,
            depth: 0,
            work_left: work_budget,
            unreached,
            calls: 0,
        }
    }

    /// Whether the current command is sure to run: no unknown condition is around it.
    pub fn is_certain(&self) -> bool {
        self.unknown_condition.is_none()
    }

    /// Charges `work` to the script's budget, and fails if that is used up.
    pub fn spend(&mut self, work: usize) -> Exec<()> {
        self.work_left = self.work_left.checked_sub(work).ok_or_else(|| too_much_work(self.line))?;
        Ok(())
    }

    /// Charges for a copy of these strings.
    pub fn spend_on_copy<'s>(&mut self, strings: impl IntoIterator<Item = &'s String>) -> Exec<()> {
        self.spend(strings.into_iter().map(|string| string.len() + 8).sum())
    }

    /// Runs one level deeper, and fails at the limit on nesting.
    pub fn nested<T>(&mut self, run: impl FnOnce(&mut Self) -> Exec<T>) -> Exec<T> {
        if self.depth >= MAX_DEPTH {
            return Err(too_deep(self.line).into());
        }
        self.depth += 1;
        let result = run(self);
        self.depth -= 1;
        result
    }
}
