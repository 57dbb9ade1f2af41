//! Interprets a script's branches, loops, pipes and functions.

use std::ops::ControlFlow;

use super::conditions::{RightSide, is_start_action};
use super::glob;
use super::state::{Chunk, Exec, Shell, Stream, Unwind};
use super::status::Status;
use super::syntax::{Branch, Command, Continuation, Form, List, Word};
use super::unknown::{Unknown, is_known};
use super::variables::ScopeKind;

/// The work that every command is charged, so that an empty loop uses up the budget too.
const WORK_PER_COMMAND: usize = 32;

impl Shell<'_> {
    /// Runs commands in turn, and returns the status of the last.
    pub fn list(&mut self, list: &[Command]) -> Exec<Status> {
        let mut status = Status::Success;
        for command in list {
            status = self.command(command)?;
        }
        Ok(status)
    }

    /// Interprets commands that may or may not run, depending on the unknown condition on `line`.
    fn uncertain(&mut self, line: u64, run: impl FnOnce(&mut Self) -> Exec<Status>) -> Exec<Status> {
        let outer = self.unknown_condition.replace(line);
        let result = run(self);
        self.unknown_condition = outer;
        result
    }

    fn subshell(&mut self, run: impl FnOnce(&mut Self) -> Exec<Status>) -> Exec<Status> {
        self.variables.enter(ScopeKind::Subshell);
        let result = run(self);
        self.variables.leave();
        match result {
            Ok(_) | Err(Unwind::Error(_)) => result,
            // `exit` and the other jumps end only the subshell.
            Err(_) => Ok(self.status),
        }
    }

    /// Runs commands in a subshell, and returns their status and what they print.
    pub fn captured(&mut self, run: impl FnOnce(&mut Self) -> Exec<Status>) -> Exec<(Status, Stream)> {
        let outer_output = self.output.replace(Stream::new());
        let line = self.line;
        let status = self.subshell(run);
        self.line = line;
        let output = std::mem::replace(&mut self.output, outer_output).unwrap_or_default();
        Ok((status?, output))
    }

    /// Runs one command of any form, with its redirections.
    pub fn command(&mut self, command: &Command) -> Exec<Status> {
        self.line = command.line;
        self.spend(WORK_PER_COMMAND)?;
        if let Some(lines) = command.input.as_ref().and_then(|document| document.get()) {
            let mut input = Stream::new();
            for (line, word) in lines {
                input.push(Chunk { line: *line, text: self.joined(word)? });
            }
            self.input = Some(input);
        }
        let suspended_output = if command.redirected { self.output.take() } else { None };
        let status = self.nested(|shell| shell.form(&command.form, command.line));
        if self.output.is_none() {
            self.output = suspended_output;
        }
        if command.input.is_some() {
            self.input = None;
        }
        self.status = status?;
        Ok(self.status)
    }

    fn form(&mut self, form: &Form, line: u64) -> Exec<Status> {
        match form {
            Form::Simple { assignments, words } => {
                let calls_before = self.calls;
                let status = self.simple(assignments, words);
                if self.calls > calls_before {
                    self.unreached.remove(&line);
                }
                status
            }
            Form::Test(words) => {
                let words: Vec<String> = words.iter().map(|word| self.joined(word)).collect::<Exec<_>>()?;
                Ok(self.test(&words, RightSide::Pattern))
            }
            Form::Arithmetic(expression) => {
                let expression = self.joined(expression)?;
                Ok(Status::of_arithmetic(self.calculate(&expression)))
            }
            Form::Pipeline { negated, stages } => {
                let status = self.pipeline(stages)?;
                Ok(if *negated { !status } else { status })
            }
            Form::AndOr { first, others } => self.and_or(line, first, others),
            Form::If(branches) => self.first_branch(line, branches, |shell, condition| shell.list(condition)),
            Form::Case { subject, arms } => self.case(line, subject, arms),
            Form::For { name, words, body } => self.for_loop(line, name, words.as_deref(), body),
            Form::While { repeats_on, condition, body, step } => {
                self.while_loop(line, *repeats_on, condition, body, step)
            }
            Form::Group(list) => self.list(list),
            Form::Subshell(list) => self.subshell(|shell| shell.list(list)),
            Form::Function { name, body } => {
                self.functions.insert(name.clone(), body.clone());
                Ok(Status::Success)
            }
        }
    }

    fn pipeline(&mut self, stages: &[Command]) -> Exec<Status> {
        let Some((last, earlier)) = stages.split_last() else { return Ok(Status::Success) };
        for stage in earlier {
            let (_, output) = self.captured(|shell| shell.command(stage))?;
            self.input = Some(output);
        }
        let status = self.command(last);
        self.input = None;
        status
    }

    fn and_or(&mut self, line: u64, first: &Command, others: &[Continuation]) -> Exec<Status> {
        let mut status = self.command(first)?;
        for Continuation { runs_on, command } in others {
            if status == *runs_on {
                status = self.command(command)?;
            } else if status == Status::Unknown {
                // `unknown && false` fails either way, and `unknown || true` succeeds either way.
                let own = self.uncertain(line, |shell| shell.command(command))?;
                if own != *runs_on {
                    status = own;
                }
            }
        }
        Ok(status)
    }

    /// Runs the first branch whose condition holds. From the first unknown condition on, all are uncertain.
    fn first_branch<C>(
        &mut self,
        line: u64,
        branches: &[Branch<C>],
        mut evaluate: impl FnMut(&mut Self, &C) -> Exec<Status>,
    ) -> Exec<Status> {
        let mut certain = true;
        for Branch { condition, body } in branches {
            let status = if certain {
                evaluate(self, condition)?
            } else {
                self.uncertain(line, |shell| evaluate(shell, condition))?
            };
            if status == Status::Failure {
                continue;
            }
            if status == Status::Success && certain {
                return self.list(body);
            }
            self.uncertain(line, |shell| shell.list(body))?;
            certain = false;
            if status == Status::Success {
                break;
            }
        }
        Ok(if certain { Status::Success } else { Status::Unknown })
    }

    fn case(&mut self, line: u64, subject: &Word, arms: &[Branch<Vec<Word>>]) -> Exec<Status> {
        let mut subject = self.joined(subject)?;
        // An init script's `case "$1"` takes its arm for `start`.
        if Unknown::Argument.is(&subject) {
            let patterns = arms.iter().flat_map(|arm| &arm.condition);
            let patterns: Vec<String> = patterns.map(|pattern| self.joined(pattern)).collect::<Exec<_>>()?;
            if let Some(action) = patterns.into_iter().find(|pattern| is_start_action(pattern)) {
                subject = action;
            }
        }
        self.first_branch(line, arms, |shell, patterns| {
            let mut results = Vec::new();
            for pattern in patterns {
                let pattern = shell.joined(pattern)?;
                shell.spend(subject.len() * (1 + pattern.len() / 16))?;
                results.push(if pattern == "*" {
                    Status::Success
                } else {
                    glob::matches(&pattern, &subject)
                });
            }
            Ok(Status::any(results))
        })
    }

    fn for_loop(&mut self, line: u64, name: &str, words: Option<&[Word]>, body: &List) -> Exec<Status> {
        let items = match words {
            Some(words) => self.fields(words)?,
            None => self.arguments.clone().unwrap_or_else(|| vec![Unknown::Argument.named("$@")]),
        };
        self.spend_on_copy(&items)?;
        for item in items {
            // An unknown value or a pattern of file names may stand for any number of items.
            if !is_known(&item) || item.contains(['*', '?', '{']) {
                self.assign(name, None, false);
                self.uncertain(line, |shell| shell.list(body))?;
                continue;
            }
            self.variables.set(name, Some(vec![item]), false);
            if self.iteration(body)?.is_break() {
                break;
            }
        }
        Ok(Status::Success)
    }

    fn while_loop(
        &mut self,
        line: u64,
        repeats_on: Status,
        condition: &List,
        body: &List,
        step: &List,
    ) -> Exec<Status> {
        loop {
            let changes_before = self.variables.changes;
            let status = self.list(condition)?;
            if status == Status::Unknown {
                return self.uncertain(line, |shell| {
                    shell.list(body)?;
                    shell.list(step)
                });
            }
            if status != repeats_on || self.iteration(body)?.is_break() {
                return Ok(Status::Success);
            }
            self.list(step)?;
            // An iteration that changes no variable would be repeated for ever.
            if self.variables.changes == changes_before {
                return Ok(Status::Success);
            }
        }
    }

    /// Runs a loop's body once, and catches a `break` or `continue` that is meant for this loop.
    fn iteration(&mut self, body: &List) -> Exec<ControlFlow<()>> {
        match self.list(body) {
            Ok(_) | Err(Unwind::Continue(..=1)) => Ok(ControlFlow::Continue(())),
            Err(Unwind::Break(..=1)) => Ok(ControlFlow::Break(())),
            Err(Unwind::Continue(loops)) => Err(Unwind::Continue(loops - 1)),
            Err(Unwind::Break(loops)) => Err(Unwind::Break(loops - 1)),
            Err(other) => Err(other),
        }
    }

    /// Calls a function, and catches its `return`.
    pub fn call(&mut self, function: &Command, arguments: &[String]) -> Exec<Status> {
        let outer = self.arguments.replace(arguments.to_vec());
        self.variables.enter(ScopeKind::Call);
        let result = self.command(function);
        self.variables.leave();
        self.arguments = outer;
        match result {
            Err(Unwind::Return) => Ok(self.status),
            _ => result,
        }
    }
}
