//! Following a script's branches, loops, pipes and functions.

use super::conditions::{any, not, starts, test};
use super::expand::fits;
use super::syntax::{Command, Form, List, Word};
use super::unknown::{Unknown, is_known};
use super::{DEEPEST, Flow, Leave, Shell, Status, Stream, too_deep};

impl Shell<'_> {
    pub fn list(&mut self, list: &[Command]) -> Flow<Status> {
        list.iter().try_fold(Some(true), |_, command| self.command(command))
    }

    pub fn deeper<T>(&mut self, run: impl FnOnce(&mut Self) -> Flow<T>) -> Flow<T> {
        if self.depth >= DEEPEST {
            return Err(too_deep(self.line).into());
        }
        self.depth += 1;
        let result = run(self);
        self.depth -= 1;
        result
    }

    /// Follows commands that may or may not be run, depending on the condition on `line`.
    fn in_doubt(&mut self, line: u64, run: impl FnOnce(&mut Self) -> Flow<Status>) -> Flow<Status> {
        let before = self.doubt.replace(line);
        let result = run(self);
        self.doubt = before;
        result
    }

    fn subshell(&mut self, run: impl FnOnce(&mut Self) -> Flow<Status>) -> Flow<Status> {
        self.variables.enter(true);
        let result = run(self);
        self.variables.leave();
        match result {
            Err(Leave::Failed(_)) | Ok(_) => result,
            Err(_) => Ok(self.status),
        }
    }

    /// Runs commands in a subshell, and keeps what they print.
    pub fn captured(&mut self, run: impl FnOnce(&mut Self) -> Flow<Status>) -> Flow<(Status, Stream)> {
        let (outer, line) = (self.output.replace(Stream::new()), self.line);
        let status = self.subshell(run);
        self.line = line;
        let output = std::mem::replace(&mut self.output, outer).unwrap_or_default();
        Ok((status?, output))
    }

    pub fn command(&mut self, command: &Command) -> Flow<Status> {
        self.line = command.line;
        self.spend(32)?;
        if let Some(lines) = command.input.as_ref().and_then(|document| document.get()) {
            let lines = lines.iter().map(|(line, word)| Ok((*line, self.joined(word)?)));
            self.input = Some(lines.collect::<Flow<_>>()?);
        }
        let kept = self.output.take_if(|_| command.diverted);
        let status = self.deeper(|shell| shell.form(&command.form, command.line));
        self.output = self.output.take().or(kept);
        self.input.take_if(|_| command.input.is_some());
        self.status = status?;
        Ok(self.status)
    }

    fn form(&mut self, form: &Form, line: u64) -> Flow<Status> {
        match form {
            Form::Simple { assignments, words } => {
                let (calls, status) = (self.calls, self.simple(assignments, words));
                if self.calls > calls {
                    self.unreached.remove(&line);
                }
                status
            }
            Form::Test(words) => {
                let words: Vec<String> = words.iter().map(|word| self.joined(word)).collect::<Flow<_>>()?;
                Ok(test(&words, true))
            }
            Form::Arithmetic(expression) => {
                let expression = self.joined(expression)?;
                Ok(self.calculate(&expression).map(|value| value != 0))
            }
            Form::Pipeline { negated, stages } => {
                self.pipeline(stages).map(|it| if *negated { not(it) } else { it })
            }
            Form::Chain(first, others) => {
                others.iter().try_fold(self.command(first)?, |status, (wanted, next)| match status {
                    Some(success) if success == *wanted => self.command(next),
                    Some(_) => Ok(status),
                    // Either the first or this one has then settled it, if this one would.
                    None => Ok(self.in_doubt(line, |shell| shell.command(next))?.filter(|it| it != wanted)),
                })
            }
            Form::If(branches) => self.first_of(line, branches, |shell, condition| shell.list(condition)),
            Form::Case(subject, arms) => self.case(line, subject, arms),
            Form::For { name, words, body } => self.for_loop(line, name, words.as_deref(), body),
            Form::While { wanted, condition, body, step } => loop {
                let changes = self.variables.changes;
                let Some(success) = self.list(condition)? else {
                    return self.in_doubt(line, |shell| shell.list(body).and_then(|_| shell.list(step)));
                };
                // A round that changes no variable would be repeated for ever.
                if success != *wanted
                    || !self.round(body)?
                    || self.list(step).map(|_| self.variables.changes == changes)?
                {
                    return Ok(Some(true));
                }
            },
            Form::Group(list) => self.list(list),
            Form::Subshell(list) => self.subshell(|shell| shell.list(list)),
            Form::Function(name, body) => {
                self.functions.insert(name.clone(), body.clone());
                Ok(Some(true))
            }
        }
    }

    fn pipeline(&mut self, stages: &[Command]) -> Flow<Status> {
        let Some((last, feeding)) = stages.split_last() else { return Ok(Some(true)) };
        for stage in feeding {
            self.input = Some(self.captured(|shell| shell.command(stage))?.1);
        }
        let status = self.command(last);
        self.input = None;
        status
    }

    /// Runs the first body whose condition holds. From the first unknown condition on, all are in doubt.
    fn first_of<C>(
        &mut self,
        line: u64,
        branches: &[(C, List)],
        mut holds: impl FnMut(&mut Self, &C) -> Flow<Status>,
    ) -> Flow<Status> {
        let mut certain = true;
        for (condition, body) in branches {
            let status = if certain {
                holds(self, condition)
            } else {
                self.in_doubt(line, |it| holds(it, condition))
            }?;
            match status {
                Some(false) => continue,
                Some(true) if certain => return self.list(body),
                _ => certain = self.in_doubt(line, |shell| shell.list(body)).map(|_| false)?,
            }
            if status.is_some() {
                break;
            }
        }
        Ok(certain.then_some(true))
    }

    fn case(&mut self, line: u64, subject: &Word, arms: &[(Vec<Word>, List)]) -> Flow<Status> {
        let mut subject = self.joined(subject)?;
        if Unknown::Argument.is(&subject) {
            let patterns = arms.iter().flat_map(|(patterns, _)| patterns).map(|pattern| self.joined(pattern));
            subject =
                patterns.collect::<Flow<Vec<_>>>()?.into_iter().find(|it| starts(it)).unwrap_or(subject);
        }
        self.first_of(line, arms, |shell, patterns| {
            let fitting = patterns.iter().map(|pattern| {
                let pattern = shell.joined(pattern)?;
                shell.spend(subject.len() * (1 + pattern.len() / 16))?;
                Ok(if pattern == "*" { Some(true) } else { fits(&pattern, &subject) })
            });
            fitting.collect::<Flow<Vec<_>>>().map(any)
        })
    }

    fn for_loop(&mut self, line: u64, name: &str, words: Option<&[Word]>, body: &List) -> Flow<Status> {
        let items = match words {
            Some(words) => self.fields(words)?,
            None => self.arguments.clone().unwrap_or_else(|| vec![Unknown::Argument.named("$@")]),
        };
        self.spend(items.iter().map(|item| item.len() + 8).sum())?;
        for item in items {
            // An unknown value or a pattern of file names may stand for any number of items.
            if !is_known(&item) || item.contains(['*', '?', '{']) {
                self.assign(name, None, false);
                self.in_doubt(line, |shell| shell.list(body))?;
                continue;
            }
            self.variables.set(name, Some(vec![item]), false);
            if !self.round(body)? {
                break;
            }
        }
        Ok(Some(true))
    }

    /// Runs a loop's body, and tells whether the loop goes on.
    fn round(&mut self, body: &List) -> Flow<bool> {
        match self.list(body) {
            Ok(_) | Err(Leave::Continue(..=1)) => Ok(true),
            Err(Leave::Break(..=1)) => Ok(false),
            Err(Leave::Continue(loops)) => Err(Leave::Continue(loops - 1)),
            Err(Leave::Break(loops)) => Err(Leave::Break(loops - 1)),
            Err(other) => Err(other),
        }
    }

    pub fn call(&mut self, function: &Command, arguments: &[String]) -> Flow<Status> {
        let outer = self.arguments.replace(arguments.to_vec());
        self.variables.enter(false);
        let result = self.command(function);
        self.variables.leave();
        self.arguments = outer;
        if matches!(result, Err(Leave::Return)) { Ok(self.status) } else { result }
    }
}
