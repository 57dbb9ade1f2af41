//! Works out which `tc` commands a shell script would give, without running anything.
//!
//! The script is parsed, and then followed as a shell would follow it if it were started with `start`,
//! or with no arguments. Whatever depends on the machine is [unknown]. The commands under an unknown
//! condition are *in doubt*: they are reported, and the variables that they set become unknown.
//!
//! The parser never backtracks, and all nesting and work are counted, so no script can hang an import.

mod arithmetic;
mod assignments;
mod calls;
mod conditions;
mod control;
mod expand;
mod grammar;
mod programs;
mod syntax;
pub mod unknown;
mod variables;
mod words;

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use self::syntax::Command;
use self::variables::Variables;
use self::words::Parser;
use fairlink_text::Problem;

/// How deep commands, expansions and calls may be nested.
const DEEPEST: usize = 100;

/// The work that a script may cause, in about the bytes that it expands to: enough for a loop over
/// all of HTB's 65,535 classes, and so much more for each byte of the script.
const WORK: (usize, usize) = (256 << 20, 32);

/// A fault and its line.
pub type Failure = (u64, Problem);

/// Whether a command succeeds, if that can be known.
pub type Status = Option<bool>;

/// One command for `tc`.
pub struct Call<'a> {
    pub line: u64,
    /// Its arguments, which may hold [unknown] values.
    pub words: &'a [String],
    /// The line of an unknown condition that it depends on.
    pub doubt: Option<u64>,
}

/// What stands in for `tc`.
pub trait Tool {
    fn run(&mut self, call: &Call<'_>) -> Result<Status, Failure>;

    /// Takes note of something that could not be followed.
    fn skip(&mut self, line: u64, problem: Problem);

    /// Whether no command has yet tried to add anything.
    fn is_blank(&self) -> bool;
}

/// Why the commands that follow are not run.
enum Leave {
    /// Out of so many loops.
    Break(u32),
    Continue(u32),
    Return,
    Exit,
    Failed(Failure),
}

impl From<Failure> for Leave {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

type Flow<T> = Result<T, Leave>;

/// What goes through a pipe, in pieces, each with the line that wrote it.
type Stream = Vec<(u64, String)>;

struct Shell<'a> {
    tool: &'a mut dyn Tool,
    variables: Variables,
    functions: HashMap<String, Rc<Command>>,
    /// `None` for the script's own, which are unknown.
    arguments: Option<Vec<String>>,
    /// `None` if it is not the script that writes it.
    input: Option<Stream>,
    /// `None` if the script does not read it.
    output: Option<Stream>,
    status: Status,
    doubt: Option<u64>,
    line: u64,
    depth: usize,
    work_left: usize,
    /// The lines that look as if they add something, and have not yet called `tc`.
    unreached: BTreeSet<u64>,
    /// How often `tc` has been called.
    calls: u64,
}

const LISTING_INSTEAD: &str =
    "run it on a spare machine, and import what `tc -d qdisc|class|filter show` prints";

fn too_deep(line: u64) -> Failure {
    (line, Problem::new(format!("this is nested deeper than the limit of {DEEPEST} levels"), LISTING_INSTEAD))
}

impl Shell<'_> {
    fn spend(&mut self, work: usize) -> Flow<()> {
        let too_much =
            || (self.line, Problem::new("the script loops or expands beyond the limit", LISTING_INSTEAD));
        self.work_left = self.work_left.checked_sub(work).ok_or_else(too_much)?;
        Ok(())
    }
}

/// Gives the `tool` each command that the script would give `tc`.
pub fn follow(script: &str, tool: &mut dyn Tool) -> Result<(), Failure> {
    let mut parser = Parser::new(script, 1, 0);
    let list = parser.script()?;
    let mut shell = Shell {
        tool,
        variables: Variables::default(),
        functions: HashMap::new(),
        arguments: None,
        input: None,
        output: None,
        status: Some(true),
        doubt: None,
        line: 1,
        depth: 0,
        work_left: WORK.0.saturating_add(WORK.1.saturating_mul(script.len())),
        unreached: parser.additions,
        calls: 0,
    };
    let mut result = shell.list(&list);
    // Some init scripts only define their functions, and leave the call to the system.
    if let Some(start) =
        shell.functions.get("start").cloned().filter(|_| result.is_ok() && shell.tool.is_blank())
    {
        result = shell.call(&start, &[]);
    }
    if let Err(Leave::Failed(failure)) = result {
        return Err(failure);
    }
    for line in shell.unreached {
        let message = "this command is left out, since starting the script does not give it to tc";
        shell.tool.skip(line, Problem::new(message, "to import it, move it to where the script reaches it"));
    }
    Ok(())
}
