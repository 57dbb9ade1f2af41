//! The limits on nesting and work, which keep a script from exhausting the stack, memory or time.

use crate::notes::LineProblem;

/// How deep commands, expansions and calls may be nested.
pub const MAX_DEPTH: usize = 100;

const HELP: &str = "run it on a spare machine, and import what `tc -d qdisc|class|filter show` prints";

/// The work that a script may cause. A unit is about one byte of what it expands to.
pub fn work_budget(script: &str) -> usize {
    // Enough for a loop over all of HTB's 65,535 classes.
    const BASE: usize = 256 << 20;
    const PER_BYTE: usize = 32;
    BASE.saturating_add(PER_BYTE.saturating_mul(script.len()))
}

pub fn too_deep(line: u64) -> LineProblem {
    LineProblem::new(line, format!("this is nested deeper than the limit of {MAX_DEPTH} levels"), HELP)
}

pub fn too_much_work(line: u64) -> LineProblem {
    LineProblem::new(line, "the script loops or expands beyond the limit", HELP)
}
