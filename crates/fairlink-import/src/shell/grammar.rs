//! Reading commands: the grammar of the POSIX shell, with the usual additions of bash.

use std::rc::Rc;

use super::Failure;
use super::syntax::{Assignment, Command, Document, Form, List, Part, Piece, Value, Word};
use super::syntax::{literal, name_at, text_word};
use super::words::{Awaited, BREAKS, Parser, unclosed};
use fairlink_text::{Problem, quoted};

/// The words that end a list.
const CLOSERS: [&str; 8] = ["then", "elif", "else", "fi", "do", "done", "esac", "}"];

/// The commands whose arguments are assignments.
pub const DECLARERS: [&str; 5] = ["export", "readonly", "local", "declare", "typeset"];

impl<'a> Parser<'a> {
    pub fn script(&mut self) -> Result<List, Failure> {
        let list = self.list()?;
        if self.rest.is_empty() { Ok(list) } else { Err(self.unexpected()) }
    }

    fn unexpected(&self) -> Failure {
        let message = match self.rest.lines().next().filter(|rest| !rest.is_empty()) {
            Some(rest) => format!("a shell would not expect {} here", quoted(rest)),
            None => "the command ends too early".to_owned(),
        };
        (
            self.line,
            Problem::new(message, "give a shell script or tc's own output; `bash -n` checks a script"),
        )
    }

    /// The next word as it is written.
    fn upcoming(&mut self) -> &'a str {
        self.blanks();
        &self.rest[..self.rest.find(|it| BREAKS.contains(it)).unwrap_or(self.rest.len())]
    }

    fn keyword(&mut self, word: &str) -> bool {
        self.upcoming() == word && self.eat(word)
    }

    fn required_word(&mut self) -> Result<Word, Failure> {
        self.word()?.ok_or_else(|| self.unexpected())
    }

    pub fn list(&mut self) -> Result<List, Failure> {
        let mut list = List::new();
        loop {
            self.newlines()?;
            if self.rest.is_empty() || self.rest.starts_with([')', ';']) || CLOSERS.contains(&self.upcoming())
            {
                return Ok(list);
            }
            list.push(self.chain()?);
            self.blanks();
            if !self.rest.starts_with(";;") && !self.rest.starts_with(";&") {
                _ = self.eat(";") || self.eat("&");
            }
        }
    }

    /// A list and the word that closes it.
    fn block(&mut self, line: u64, opening: &str, closing: &str) -> Result<List, Failure> {
        let list = self.list()?;
        self.keyword(closing).then_some(list).ok_or_else(|| unclosed(line, opening, closing))
    }

    fn chain(&mut self) -> Result<Command, Failure> {
        let (first, mut others) = (self.pipeline()?, Vec::new());
        while let Some(operator) = ["&&", "||"].into_iter().find(|operator| self.eat(operator)) {
            self.newlines()?;
            others.push((operator == "&&", self.pipeline()?));
        }
        Ok(if others.is_empty() {
            first
        } else {
            Command::new(first.line, Form::Chain(first.into(), others))
        })
    }

    fn pipeline(&mut self) -> Result<Command, Failure> {
        let negated = self.keyword("!");
        let mut stages = vec![self.nested(Self::command)?];
        while !self.rest.starts_with("||") && (self.eat("|&") || self.eat("|")) {
            self.newlines()?;
            stages.push(self.nested(Self::command)?);
        }
        let line = stages[0].line;
        Ok(if negated || stages.len() > 1 {
            Command::new(line, Form::Pipeline { negated, stages })
        } else {
            stages.remove(0)
        })
    }

    fn command(&mut self) -> Result<Command, Failure> {
        let (first, line) = (self.upcoming(), self.line);
        let form = match first {
            "" if self.eat("((") => {
                let expression = self.expression(")")?;
                self.close(line, "((", "))").map(|()| Form::Arithmetic(expression))?
            }
            "" if self.eat("(") => {
                let list = self.list()?;
                self.close(line, "(", ")").map(|()| Form::Subshell(list))?
            }
            "{" if self.eat(first) => Form::Group(self.block(line, "{", "}")?),
            "[[" if self.eat(first) => self.test(line)?,
            "if" if self.eat(first) => self.branches(line)?,
            "case" if self.eat(first) => self.case(line)?,
            "for" if self.eat(first) => self.for_loop(line)?,
            "while" | "until" if self.eat(first) => {
                let (condition, body) = (self.block(line, first, "do")?, self.block(line, first, "done")?);
                Form::While { wanted: first == "while", condition, body, step: List::new() }
            }
            "function" if self.eat(first) => self.function()?,
            _ if !first.contains(['=', '$', '"', '\''])
                && self.rest[first.len()..].trim_start_matches(' ').starts_with('(') =>
            {
                self.function()?
            }
            _ => return self.simple(),
        };
        let mut command = Command::new(line, form);
        while self.redirection(&mut command)? {}
        Ok(command)
    }

    fn function(&mut self) -> Result<Form, Failure> {
        let name = self.upcoming();
        self.advance(name.len());
        self.blanks();
        if self.eat("(") && !(self.upcoming().is_empty() && self.eat(")")) {
            return Err(self.unexpected());
        }
        self.newlines()?;
        Ok(Form::Function(name.to_owned(), Rc::new(self.nested(Self::command)?)))
    }

    fn test(&mut self, line: u64) -> Result<Form, Failure> {
        let mut words = Vec::new();
        while self.newlines().map(|()| !self.keyword("]]"))? {
            let operators =
                [("&&", "-a"), ("||", "-o"), ("(", "("), (")", ")"), ("<", "<"), (">", ">"), ("|", "|")];
            words.push(match operators.into_iter().find(|(written, _)| self.eat(written)) {
                Some((_, meaning)) => text_word(meaning),
                None => self.word()?.ok_or_else(|| unclosed(line, "[[", "]]"))?,
            });
        }
        Ok(Form::Test(words))
    }

    fn branches(&mut self, line: u64) -> Result<Form, Failure> {
        let mut branches = Vec::new();
        while branches.is_empty() || self.keyword("elif") {
            branches.push((self.block(line, "if", "then")?, self.list()?));
        }
        if self.keyword("else") {
            branches.push((List::new(), self.list()?));
        }
        self.keyword("fi").then_some(Form::If(branches)).ok_or_else(|| unclosed(line, "if", "fi"))
    }

    fn case(&mut self, line: u64) -> Result<Form, Failure> {
        let (subject, mut arms) = (self.required_word()?, Vec::new());
        if self.newlines().map(|()| !self.keyword("in"))? {
            return Err(self.unexpected());
        }
        while self.newlines().map(|()| !self.keyword("esac"))? {
            self.eat("(");
            let mut patterns = Vec::new();
            while patterns.is_empty() || self.eat("|") {
                patterns.push(self.word()?.ok_or_else(|| unclosed(line, "case", "esac"))?);
                self.blanks();
            }
            self.close(line, "case", ")")?;
            arms.push((patterns, self.list()?));
            if self.rest.starts_with(";&") || self.rest.starts_with(";;&") {
                let problem =
                    Problem::new("an arm of `case` that goes on to the next is not read", "end it with `;;`");
                return Err((self.line, problem));
            }
            self.eat(";;");
        }
        Ok(Form::Case(subject, arms))
    }

    fn for_loop(&mut self, line: u64) -> Result<Form, Failure> {
        self.blanks();
        if self.eat("((") {
            let mut clause = |end: &str| {
                let expression = self.expression(&end[..1])?;
                self.close(line, "((", end).map(|()| Command::new(line, Form::Arithmetic(expression)))
            };
            let (start, condition, step) = (clause(";")?, vec![clause(";")?], vec![clause("))")?]);
            let rounds = Form::While { wanted: true, condition, body: self.loop_body(line)?, step };
            return Ok(Form::Group(vec![start, Command::new(line, rounds)]));
        }
        let name = self.advance(name_at(self.rest).len()).to_owned();
        self.newlines()?;
        let words = self.keyword("in").then(|| std::iter::from_fn(|| self.word().transpose()).collect());
        Ok(Form::For { name, words: words.transpose()?, body: self.loop_body(line)? })
    }

    fn loop_body(&mut self, line: u64) -> Result<List, Failure> {
        self.blanks();
        self.eat(";");
        self.newlines()?;
        if self.keyword("do") { self.block(line, "for", "done") } else { Err(self.unexpected()) }
    }

    fn simple(&mut self) -> Result<Command, Failure> {
        let (mut command, before) = (Command::new(self.line, Form::Group(List::new())), self.rest.len());
        let (mut assignments, mut words) = (Vec::new(), Vec::<Word>::new());
        loop {
            if self.redirection(&mut command)? {
                continue;
            }
            let may_assign =
                words.first().is_none_or(|first| literal(first).is_some_and(|it| DECLARERS.contains(&it)));
            if may_assign && let Some(assignment) = self.assignment()? {
                assignments.push(assignment);
                continue;
            }
            let Some(word) = self.word()? else { break };
            words.push(word);
        }
        if self.rest.len() == before || self.rest.starts_with('(') {
            return Err(self.unexpected());
        }
        let adds = |pair: &[Word]| {
            matches!(
                (literal(&pair[0]), literal(&pair[1])),
                (Some("qdisc" | "class" | "filter"), Some("add" | "change" | "replace"))
            )
        };
        self.additions.extend(words.windows(2).any(adds).then_some(command.line));
        Ok(Command { form: Form::Simple { assignments, words }, ..command })
    }

    fn assignment(&mut self) -> Result<Option<Assignment>, Failure> {
        let (line, word) = (self.line, self.upcoming());
        let name = name_at(word);
        let after = &word[name.len()..];
        let is_element = after.starts_with('[') && after.contains("]=");
        if name.is_empty() || !(is_element || after.starts_with('=') || after.starts_with("+=")) {
            return Ok(None);
        }
        self.advance(name.len());
        let (appends, mut word) = (self.eat("+"), Word::new());
        self.eat("=");
        let value = if self.eat("(") {
            let mut items = Vec::new();
            while self.newlines().map(|()| !self.eat(")"))? {
                items.push(self.word()?.ok_or_else(|| unclosed(line, "(", ")"))?);
            }
            Value::Array(items)
        } else {
            self.parts(&mut word, BREAKS, false)?;
            if is_element { Value::Element } else { Value::One(word) }
        };
        Ok(Some(Assignment { name: name.to_owned(), appends, value }))
    }

    /// Reads one, if one comes next.
    fn redirection(&mut self, command: &mut Command) -> Result<bool, Failure> {
        self.blanks();
        let after = self.rest.trim_start_matches(|it: char| it.is_ascii_digit());
        let operators = ["<<<", "<<-", "<<", "<&", "<>", "<", "&>>", "&>", ">>", ">&", ">|", ">"];
        let operator = operators.into_iter().find(|operator| after.starts_with(operator));
        let Some(operator) = operator.filter(|_| !after.starts_with("<(") && !after.starts_with(">(")) else {
            return Ok(false);
        };
        let descriptor = self.advance(self.rest.len() - after.len());
        self.eat(operator);
        let (line, target) = (self.line, self.required_word()?);
        match operator {
            "<<<" => command.input = Some(Rc::new(vec![(line, target)].into())),
            "<<" | "<<-" => {
                let text = |part: &Part| {
                    if let Piece::Text(text) = &part.piece { text.clone() } else { String::new() }
                };
                let document = command.input.insert(Document::default()).clone();
                let (delimiter, expands) = (target.iter().map(text).collect(), literal(&target).is_some());
                self.awaited.push(Awaited { delimiter, expands, document });
            }
            _ => command.diverted |= operator.contains('>') && ["", "1"].contains(&descriptor),
        }
        Ok(true)
    }
}
