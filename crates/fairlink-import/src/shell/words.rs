//! Reading words: quotes, escapes, expansions and here-documents.

use std::collections::BTreeSet;

use super::syntax::{Document, Part, Piece, Variable, Word, name_at};
use super::unknown::MARK;
use super::{DEEPEST, Failure};
use fairlink_text::Problem;
use fairlink_text::printable;

/// What ends a word outside quotes.
pub const BREAKS: &str = " \u{a0}\t\n;&|()<>";

/// A here-document whose lines begin after the present one.
pub struct Awaited {
    pub delimiter: String,
    pub expands: bool,
    pub document: Document,
}

pub struct Parser<'a> {
    pub rest: &'a str,
    pub line: u64,
    pub depth: usize,
    pub awaited: Vec<Awaited>,
    /// The lines of the commands that look as if they add to a qdisc.
    pub additions: BTreeSet<u64>,
}

fn push(word: &mut Word, character: char, quoted: bool) {
    match word.last_mut() {
        Some(Part { piece: Piece::Text(text), quoted: last }) if *last == quoted => text.push(character),
        _ => word.push(Part { piece: Piece::Text(character.into()), quoted }),
    }
}

pub fn unclosed(line: u64, opening: &str, closing: &str) -> Failure {
    (line, Problem::new(format!("this `{opening}` is never closed"), format!("add the `{closing}`")))
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, line: u64, depth: usize) -> Self {
        Self { rest: text, line, depth, awaited: Vec::new(), additions: BTreeSet::new() }
    }

    pub fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count() as u64;
        self.rest = rest;
        taken
    }

    pub fn eat(&mut self, text: &str) -> bool {
        self.rest.starts_with(text) && !self.advance(text.len()).is_empty()
    }

    fn next(&mut self) -> Option<char> {
        self.rest.chars().next().inspect(|character| _ = self.advance(character.len_utf8()))
    }

    /// Skips spaces, continued lines and a comment.
    pub fn blanks(&mut self) {
        while self.eat(" ") || self.eat("\t") || self.eat("\u{a0}") || self.eat("\\\n") {}
        if self.rest.starts_with('#') {
            self.advance(self.rest.find('\n').unwrap_or(self.rest.len()));
        }
    }

    /// Skips those and line breaks too, and reads the here-documents that follow the breaks.
    pub fn newlines(&mut self) -> Result<(), Failure> {
        self.blanks();
        while self.eat("\n") {
            std::mem::take(&mut self.awaited).into_iter().try_for_each(|awaited| self.document(awaited))?;
            self.blanks();
        }
        Ok(())
    }

    fn document(&mut self, Awaited { delimiter, expands, document }: Awaited) -> Result<(), Failure> {
        let body =
            self.rest.split_inclusive('\n').take_while(|line| line.trim() != delimiter).map(str::len).sum();
        let (line, mut lines) = (self.line, Vec::new());
        let mut body = Parser::new(self.advance(body), line, self.depth);
        if self.rest.is_empty() {
            return Err(unclosed(line - 1, "<<", &printable(&delimiter)));
        }
        self.advance(self.rest.find('\n').map_or(self.rest.len(), |end| end + 1));
        while !body.rest.is_empty() {
            let (line, mut word) = (body.line, Word::new());
            if expands {
                body.parts(&mut word, "\n", true)?;
            }
            while let Some(character) = body.next() {
                push(&mut word, character, true);
                if character == '\n' {
                    break;
                }
            }
            lines.push((line, word));
        }
        _ = document.set(lines);
        Ok(())
    }

    pub fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T, Failure>) -> Result<T, Failure> {
        if self.depth >= DEEPEST {
            return Err(super::too_deep(self.line));
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// The next word on this line, if one comes before any operator.
    pub fn word(&mut self) -> Result<Option<Word>, Failure> {
        self.blanks();
        let mut word = Word::new();
        let line = self.line;
        if self.eat("<(") || self.eat(">(") {
            // The name of a pipe, which no file has until the script is run.
            self.list()?;
            self.close(line, "(", ")")?;
            "/dev/fd/63".chars().for_each(|character| push(&mut word, character, true));
        }
        self.parts(&mut word, BREAKS, false)?;
        Ok((!word.is_empty()).then_some(word))
    }

    pub fn close(&mut self, line: u64, opening: &str, closing: &str) -> Result<(), Failure> {
        self.eat(closing).then_some(()).ok_or_else(|| unclosed(line, opening, closing))
    }

    /// Reads up to one of `ends`.
    pub fn parts(&mut self, word: &mut Word, ends: &str, quoted: bool) -> Result<(), Failure> {
        while !self.rest.starts_with(|next| ends.contains(next)) {
            let line = self.line;
            let Some(character) = self.next() else { break };
            match character {
                '\\' if self.eat("\n") => {}
                '\\' if !quoted || self.rest.starts_with(['$', '`', '"', '\\']) => {
                    push(word, self.next().unwrap_or('\\'), true);
                }
                '\'' | MARK if !quoted || character == MARK => {
                    let text =
                        self.advance(self.rest.find(character).ok_or_else(|| unclosed(line, "'", "'"))?);
                    let text = if self.next() == Some(MARK) {
                        format!("{MARK}{text}{MARK}")
                    } else {
                        text.to_owned()
                    };
                    word.push(Part { piece: Piece::Text(text), quoted: true });
                }
                '"' if !quoted || ends == "}" => {
                    if self.rest.starts_with('"') {
                        word.push(Part { piece: Piece::Text(String::new()), quoted: true });
                    }
                    self.parts(word, "\"", true)?;
                    self.close(line, "\"", "\"")?;
                }
                '`' => word.push(Part { piece: self.nested(Self::backquotes)?, quoted }),
                '$' => match self.nested(|parser| parser.expansion(quoted))? {
                    Some(piece) => word.push(Part { piece, quoted }),
                    None if !quoted && self.rest.starts_with(['"', '\'']) => {}
                    None => push(word, '$', quoted),
                },
                _ => push(word, character, quoted),
            }
        }
        Ok(())
    }

    fn backquotes(&mut self) -> Result<Piece, Failure> {
        let (line, mut source) = (self.line, String::new());
        loop {
            match self.next().ok_or_else(|| unclosed(line, "`", "`"))? {
                '`' => break,
                '\\' if self.rest.starts_with(['`', '$', '\\']) => source.extend(self.next()),
                other => source.push(other),
            }
        }
        Ok(Piece::Output(Parser::new(&source, line, self.depth).script()?, source.chars().take(40).collect()))
    }

    /// What follows a `$`.
    fn expansion(&mut self, quoted: bool) -> Result<Option<Piece>, Failure> {
        let line = self.line;
        if self.eat("((") {
            let expression = self.expression(")")?;
            return self.close(line, "$((", "))").map(|()| Some(Piece::Arithmetic(expression)));
        }
        if self.eat("[") {
            let expression = self.expression("]")?;
            return self.close(line, "$[", "]").map(|()| Some(Piece::Arithmetic(expression)));
        }
        if self.eat("(") {
            let (start, list) = (self.rest, self.list()?);
            let source = start[..start.len() - self.rest.len()].chars().take(40).collect();
            return self.close(line, "$(", ")").map(|()| Some(Piece::Output(list, source)));
        }
        let (braced, mut variable) = (self.eat("{"), Variable::default());
        if braced && !self.rest.starts_with("#}") && self.eat("#") {
            variable.operator = "length";
        }
        let length = match self.rest.bytes().next() {
            Some(b'0'..=b'9') if braced => self.rest.bytes().take_while(u8::is_ascii_digit).count(),
            Some(b'0'..=b'9' | b'@' | b'*' | b'#' | b'?' | b'$' | b'!' | b'-') => 1,
            _ => name_at(self.rest).len(),
        };
        variable.name = self.advance(length).to_owned();
        if !braced {
            return Ok((length > 0).then_some(Piece::Variable(variable)));
        }
        if self.eat("[") {
            variable.index = Some(self.expression("]")?);
            self.close(line, "[", "]")?;
        }
        if !self.rest.starts_with('}') {
            let known = [":-", ":=", ":+", ":?", "-", "=", "+", "?", "##", "#", "%%", "%"];
            variable.operator = known.into_iter().find(|operator| self.eat(operator)).unwrap_or("other");
            let is_pattern = variable.operator.starts_with(['#', '%']);
            self.parts(&mut variable.operand, "}", quoted && !is_pattern)?;
        }
        self.close(line, "${", "}").map(|()| Some(Piece::Variable(variable)))
    }

    /// Arithmetic, up to one of `ends` that is outside parentheses.
    pub fn expression(&mut self, ends: &str) -> Result<Word, Failure> {
        let (mut word, mut open, stops) = (Word::new(), 0_usize, format!("(){ends}"));
        loop {
            self.parts(&mut word, &stops, true)?;
            match self.rest.chars().next() {
                Some('(') => open += 1,
                Some(')') if open > 0 => open -= 1,
                Some(_) if open > 0 => {}
                _ => return Ok(word),
            }
            self.next().into_iter().for_each(|character| push(&mut word, character, true));
        }
    }
}
