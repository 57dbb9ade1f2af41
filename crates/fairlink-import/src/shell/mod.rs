//! Works out which `tc` commands a shell script would give, without running anything.
//!
//! # Overview
//!
//! 1. [`words`] and [`grammar`] parse the script into the tree of [`syntax`].
//! 2. A [`Shell`] interprets the tree, with the arguments of an [`Invocation`], or else as if the script had
//!    been started with `start` or with none. [`control`] has the branches, loops, pipes and functions; [`expand`] and [`arithmetic`]
//!    the expansions; and [`programs`] the few commands whose result can be worked out, such as `echo`.
//! 3. [`calls`] hands each `tc` command to a [`Tool`], which also hears of all that was skipped.
//!
//! # What cannot be known
//!
//! A value that depends on the machine, such as the output of `grep`, is [unknown], and so is the
//! [`Status`] of a test on it. The commands under an unknown condition are *uncertain*: they may or may not
//! run. They are interpreted once, with two differences: a call of `tc` is reported instead of applied,
//! and a variable that they change becomes unknown.
//!
//! The parser never backtracks, and nesting and work have [`limits`], so no script can hang an import.

mod arithmetic;
mod assignments;
mod calls;
mod conditions;
mod control;
mod expand;
mod getopts;
mod glob;
mod grammar;
mod invocation;
mod limits;
mod programs;
mod state;
mod status;
mod syntax;
mod tool;
pub mod unknown;
mod variables;
mod words;

use fairlink_text::Problem;

pub use self::invocation::{CURE, Invocation};
use self::state::{Shell, Unwind};
pub use self::status::Status;
pub use self::tool::{Assumption, Call, Tool};
use self::words::Parser;
use crate::notes::LineProblem;

/// Gives the `tool` each command that the script would give `tc`.
pub fn interpret(script: &str, invocation: &Invocation, tool: &mut dyn Tool) -> Result<(), LineProblem> {
    let mut parser = Parser::new(script, 1, 0);
    let list = parser.script()?;
    let mut shell = Shell::new(tool, limits::work_budget(script), parser.additions);
    shell.arguments = (!invocation.arguments.is_empty()).then(|| invocation.arguments.clone());
    shell.variables.set("IFS", Some(vec![expand::DEFAULT_SEPARATORS.to_owned()]), false);
    for (name, value) in &invocation.variables {
        shell.variables.pin(name, value);
    }
    let mut result = shell.list(&list);
    // Some init scripts only define their functions, and leave the call to the system.
    if result.is_ok()
        && shell.tool.is_untouched()
        && let Some(start) = shell.functions.get("start").cloned()
    {
        result = shell.call(&start, &[]);
    }
    if let Err(Unwind::Error(error)) = result {
        return Err(error);
    }
    for line in shell.unreached {
        let message = "this command is left out, since starting the script does not give it to tc";
        shell.tool.skip(line, Problem::new(message, format!("if it should, {CURE}")));
    }
    Ok(())
}
