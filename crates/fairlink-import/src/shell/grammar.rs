//! Reading commands: the grammar of the POSIX shell, with the usual additions of bash.

use std::rc::Rc;

use fairlink_text::quoted;

use super::status::Status;
use super::syntax::{
    Assignment, Branch, Command, Continuation, DECLARATION_COMMANDS, Form, HereDocument, List, Part, Piece,
    Value, Word, literal, name_at, text_word,
};
use super::words::{METACHARACTERS, Parser, PendingHereDocument, unclosed};
use crate::notes::LineProblem;

/// The words that end a list.
const CLOSING_WORDS: [&str; 8] = ["then", "elif", "else", "fi", "do", "done", "esac", "}"];

impl<'a> Parser<'a> {
    /// Parses the whole text.
    pub fn script(&mut self) -> Result<List, LineProblem> {
        let list = self.list()?;
        if self.rest.is_empty() { Ok(list) } else { Err(self.unexpected()) }
    }

    fn unexpected(&self) -> LineProblem {
        let message = match self.rest.lines().next().filter(|rest| !rest.is_empty()) {
            Some(rest) => format!("a shell would not expect {} here", quoted(rest)),
            None => "the command ends too early".to_owned(),
        };
        LineProblem::new(
            self.line,
            message,
            "give a shell script or tc's own output; `bash -n` checks a script",
        )
    }

    /// The next word as it is written.
    fn peek_word(&mut self) -> &'a str {
        self.skip_blanks();
        &self.rest[..self.rest.find(|it| METACHARACTERS.contains(it)).unwrap_or(self.rest.len())]
    }

    /// Takes the next word if it is this one.
    fn keyword(&mut self, word: &str) -> bool {
        self.peek_word() == word && self.eat(word)
    }

    /// Skips line breaks, and then takes the next word if it is this one.
    fn keyword_after_newlines(&mut self, word: &str) -> Result<bool, LineProblem> {
        self.skip_newlines()?;
        Ok(self.keyword(word))
    }

    fn required_word(&mut self) -> Result<Word, LineProblem> {
        self.word()?.ok_or_else(|| self.unexpected())
    }

    /// Parses commands up to a closing word, a `)`, the end of an arm of `case`, or the end of the text.
    pub fn list(&mut self) -> Result<List, LineProblem> {
        let mut list = List::new();
        loop {
            self.skip_newlines()?;
            if self.rest.is_empty()
                || self.rest.starts_with([')', ';'])
                || CLOSING_WORDS.contains(&self.peek_word())
            {
                return Ok(list);
            }
            list.push(self.and_or()?);
            self.skip_blanks();
            let ends_case_arm = self.rest.starts_with(";;") || self.rest.starts_with(";&");
            if !ends_case_arm && !self.eat(";") {
                self.eat("&");
            }
        }
    }

    /// A list and the word that closes it.
    fn block(&mut self, line: u64, opening: &str, closing: &str) -> Result<List, LineProblem> {
        let list = self.list()?;
        if self.keyword(closing) { Ok(list) } else { Err(unclosed(line, opening, closing)) }
    }

    fn and_or(&mut self) -> Result<Command, LineProblem> {
        let first = self.pipeline()?;
        let mut others = Vec::new();
        while let Some(operator) = ["&&", "||"].into_iter().find(|operator| self.eat(operator)) {
            self.skip_newlines()?;
            others.push(Continuation { runs_on: Status::from(operator == "&&"), command: self.pipeline()? });
        }
        Ok(if others.is_empty() {
            first
        } else {
            Command::new(first.line, Form::AndOr { first: first.into(), others })
        })
    }

    fn pipeline(&mut self) -> Result<Command, LineProblem> {
        let negated = self.keyword("!");
        let mut stages = vec![self.nested(Self::command)?];
        while !self.rest.starts_with("||") && (self.eat("|&") || self.eat("|")) {
            self.skip_newlines()?;
            stages.push(self.nested(Self::command)?);
        }
        let line = stages[0].line;
        Ok(if negated || stages.len() > 1 {
            Command::new(line, Form::Pipeline { negated, stages })
        } else {
            stages.remove(0)
        })
    }

    fn command(&mut self) -> Result<Command, LineProblem> {
        let first = self.peek_word();
        let line = self.line;
        let form = match first {
            "" if self.eat("((") => {
                let expression = self.expression(")")?;
                self.close(line, "((", "))")?;
                Form::Arithmetic(expression)
            }
            "" if self.eat("(") => {
                let list = self.list()?;
                self.close(line, "(", ")")?;
                Form::Subshell(list)
            }
            "{" if self.eat(first) => Form::Group(self.block(line, "{", "}")?),
            "[[" if self.eat(first) => self.test(line)?,
            "if" if self.eat(first) => self.branches(line)?,
            "case" if self.eat(first) => self.case(line)?,
            "for" if self.eat(first) => self.for_loop(line)?,
            "while" | "until" if self.eat(first) => {
                let condition = self.block(line, first, "do")?;
                let body = self.block(line, first, "done")?;
                Form::While { repeats_on: Status::from(first == "while"), condition, body, step: List::new() }
            }
            "function" if self.eat(first) => self.function()?,
            // `name() …`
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

    fn function(&mut self) -> Result<Form, LineProblem> {
        let name = self.peek_word();
        self.advance(name.len());
        self.skip_blanks();
        if self.eat("(") && !(self.peek_word().is_empty() && self.eat(")")) {
            return Err(self.unexpected());
        }
        self.skip_newlines()?;
        Ok(Form::Function { name: name.to_owned(), body: Rc::new(self.nested(Self::command)?) })
    }

    /// Parses the rest of `[[ … ]]`, as the arguments that `test` would have.
    fn test(&mut self, line: u64) -> Result<Form, LineProblem> {
        let mut words = Vec::new();
        while !self.keyword_after_newlines("]]")? {
            let operators =
                [("&&", "-a"), ("||", "-o"), ("(", "("), (")", ")"), ("<", "<"), (">", ">"), ("|", "|")];
            words.push(match operators.into_iter().find(|(written, _)| self.eat(written)) {
                Some((_, meaning)) => text_word(meaning),
                None => self.word()?.ok_or_else(|| unclosed(line, "[[", "]]"))?,
            });
        }
        Ok(Form::Test(words))
    }

    fn branches(&mut self, line: u64) -> Result<Form, LineProblem> {
        let mut branches = Vec::new();
        while branches.is_empty() || self.keyword("elif") {
            let condition = self.block(line, "if", "then")?;
            branches.push(Branch { condition, body: self.list()? });
        }
        if self.keyword("else") {
            branches.push(Branch { condition: List::new(), body: self.list()? });
        }
        if self.keyword("fi") { Ok(Form::If(branches)) } else { Err(unclosed(line, "if", "fi")) }
    }

    fn case(&mut self, line: u64) -> Result<Form, LineProblem> {
        let subject = self.required_word()?;
        let mut arms = Vec::new();
        if !self.keyword_after_newlines("in")? {
            return Err(self.unexpected());
        }
        while !self.keyword_after_newlines("esac")? {
            self.eat("(");
            let mut patterns = Vec::new();
            while patterns.is_empty() || self.eat("|") {
                patterns.push(self.word()?.ok_or_else(|| unclosed(line, "case", "esac"))?);
                self.skip_blanks();
            }
            self.close(line, "case", ")")?;
            arms.push(Branch { condition: patterns, body: self.list()? });
            if self.rest.starts_with(";&") || self.rest.starts_with(";;&") {
                let message = "an arm of `case` that goes on to the next is not read";
                return Err(LineProblem::new(self.line, message, "end it with `;;`"));
            }
            self.eat(";;");
        }
        Ok(Form::Case { subject, arms })
    }

    fn for_loop(&mut self, line: u64) -> Result<Form, LineProblem> {
        self.skip_blanks();
        if self.eat("((") {
            let mut clause = |end: &str| {
                let expression = self.expression(&end[..1])?;
                self.close(line, "((", end).map(|()| Command::new(line, Form::Arithmetic(expression)))
            };
            let start = clause(";")?;
            let condition = vec![clause(";")?];
            let step = vec![clause("))")?];
            let repeated =
                Form::While { repeats_on: Status::Success, condition, body: self.loop_body(line)?, step };
            return Ok(Form::Group(vec![start, Command::new(line, repeated)]));
        }
        let name = self.advance(name_at(self.rest).len()).to_owned();
        self.skip_newlines()?;
        if !self.keyword("in") {
            return Ok(Form::For { name, words: None, body: self.loop_body(line)? });
        }
        let mut words = Vec::new();
        while let Some(word) = self.word()? {
            words.push(word);
        }
        Ok(Form::For { name, words: Some(words), body: self.loop_body(line)? })
    }

    fn loop_body(&mut self, line: u64) -> Result<List, LineProblem> {
        self.skip_blanks();
        self.eat(";");
        self.skip_newlines()?;
        if self.keyword("do") { self.block(line, "for", "done") } else { Err(self.unexpected()) }
    }

    fn simple(&mut self) -> Result<Command, LineProblem> {
        let length_before = self.rest.len();
        // The form is a placeholder until all the words have been read.
        let mut command = Command::new(self.line, Form::Group(List::new()));
        let mut assignments = Vec::new();
        let mut words = Vec::<Word>::new();
        loop {
            if self.redirection(&mut command)? {
                continue;
            }
            let may_assign = words
                .first()
                .is_none_or(|first| literal(first).is_some_and(|it| DECLARATION_COMMANDS.contains(&it)));
            if may_assign && let Some(assignment) = self.assignment()? {
                assignments.push(assignment);
                continue;
            }
            let Some(word) = self.word()? else { break };
            words.push(word);
        }
        if self.rest.len() == length_before || self.rest.starts_with('(') {
            return Err(self.unexpected());
        }
        let adds = |pair: &[Word]| {
            matches!(
                (literal(&pair[0]), literal(&pair[1])),
                (Some("qdisc" | "class" | "filter"), Some("add" | "change" | "replace"))
            )
        };
        if words.windows(2).any(adds) {
            self.additions.insert(command.line);
        }
        Ok(Command { form: Form::Simple { assignments, words }, ..command })
    }

    fn assignment(&mut self) -> Result<Option<Assignment>, LineProblem> {
        let line = self.line;
        let word = self.peek_word();
        let name = name_at(word);
        let after = &word[name.len()..];
        let is_element = after.starts_with('[') && after.contains("]=");
        if name.is_empty() || !(is_element || after.starts_with('=') || after.starts_with("+=")) {
            return Ok(None);
        }
        self.advance(name.len());
        let appends = self.eat("+");
        self.eat("=");
        let value = if self.eat("(") {
            let mut items = Vec::new();
            self.skip_newlines()?;
            while !self.eat(")") {
                items.push(self.word()?.ok_or_else(|| unclosed(line, "(", ")"))?);
                self.skip_newlines()?;
            }
            Value::Array(items)
        } else {
            let mut word = Word::new();
            self.parts(&mut word, METACHARACTERS, false)?;
            if is_element { Value::Element } else { Value::One(word) }
        };
        Ok(Some(Assignment { name: name.to_owned(), appends, value }))
    }

    /// Parses a redirection into the `command`, and returns whether one came next.
    fn redirection(&mut self, command: &mut Command) -> Result<bool, LineProblem> {
        self.skip_blanks();
        let after = self.rest.trim_start_matches(|it: char| it.is_ascii_digit());
        let operators = ["<<<", "<<-", "<<", "<&", "<>", "<", "&>>", "&>", ">>", ">&", ">|", ">"];
        // `<(` and `>(` begin a process substitution, which is a word.
        if after.starts_with("<(") || after.starts_with(">(") {
            return Ok(false);
        }
        let Some(operator) = operators.into_iter().find(|operator| after.starts_with(operator)) else {
            return Ok(false);
        };
        let descriptor = self.advance(self.rest.len() - after.len());
        self.eat(operator);
        let line = self.line;
        let target = self.required_word()?;
        match operator {
            "<<<" => command.input = Some(Rc::new(vec![(line, target)].into())),
            "<<" | "<<-" => {
                let text = |part: &Part| {
                    if let Piece::Text(text) = &part.piece { text.clone() } else { String::new() }
                };
                let document = command.input.insert(HereDocument::default()).clone();
                let delimiter = target.iter().map(text).collect();
                let expands = literal(&target).is_some();
                self.pending.push(PendingHereDocument { delimiter, expands, document });
            }
            _ => command.redirected |= operator.contains('>') && ["", "1"].contains(&descriptor),
        }
        Ok(true)
    }
}
