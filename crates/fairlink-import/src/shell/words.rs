//! Reading words: quotes, escapes, expansions and here-documents.

use std::collections::BTreeSet;

use fairlink_text::printable;

use super::limits::{MAX_DEPTH, too_deep};
use super::syntax::{End, HereDocument, Operator, Part, Piece, Variable, Word, name_at};
use super::unknown::{MARK, Unknown};
use crate::notes::LineProblem;

/// The characters that end a word outside quotes. The no-break space comes from pasted web pages.
pub const METACHARACTERS: &str = " \u{a0}\t\n;&|()<>";

/// The operators of `${…}`. Each comes before any shorter one that it begins with.
const OPERATORS: [(&str, Operator); 12] = [
    (":-", Operator::UseDefault { or_empty: true }),
    (":=", Operator::AssignDefault { or_empty: true }),
    (":+", Operator::UseAlternative { or_empty: true }),
    (":?", Operator::None),
    ("-", Operator::UseDefault { or_empty: false }),
    ("=", Operator::AssignDefault { or_empty: false }),
    ("+", Operator::UseAlternative { or_empty: false }),
    ("?", Operator::None),
    ("##", Operator::Trim { end: End::Prefix, longest: true }),
    ("#", Operator::Trim { end: End::Prefix, longest: false }),
    ("%%", Operator::Trim { end: End::Suffix, longest: true }),
    ("%", Operator::Trim { end: End::Suffix, longest: false }),
];

/// A here-document whose text begins on the next line.
pub struct PendingHereDocument {
    pub delimiter: String,
    /// Whether `$` is expanded in it, as it is unless the delimiter is quoted.
    pub expands: bool,
    pub document: HereDocument,
}

/// A recursive-descent parser. This module reads words, and [`grammar`](super::grammar) commands.
pub struct Parser<'a> {
    /// The text that has not been read yet.
    pub rest: &'a str,
    pub line: u64,
    pub depth: usize,
    pub pending: Vec<PendingHereDocument>,
    /// The lines of the commands that look as if they add to a qdisc.
    pub additions: BTreeSet<u64>,
}

/// The start of a command substitution, by which a message can name it.
fn excerpt(source: &str) -> String {
    source.chars().take(40).collect()
}

/// Adds a literal character to a word.
fn push(word: &mut Word, character: char, quoted: bool) {
    match word.last_mut() {
        Some(Part { piece: Piece::Text(text), quoted: last }) if *last == quoted => text.push(character),
        _ => word.push(Part { piece: Piece::Text(character.into()), quoted }),
    }
}

pub fn unclosed(line: u64, opening: &str, closing: &str) -> LineProblem {
    LineProblem::new(line, format!("this `{opening}` is never closed"), format!("add the `{closing}`"))
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, line: u64, depth: usize) -> Self {
        Self { rest: text, line, depth, pending: Vec::new(), additions: BTreeSet::new() }
    }

    pub fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count() as u64;
        self.rest = rest;
        taken
    }

    /// Skips `text` if it comes next, and returns whether it did.
    pub fn eat(&mut self, text: &str) -> bool {
        self.rest.starts_with(text) && !self.advance(text.len()).is_empty()
    }

    fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.advance(character.len_utf8());
        Some(character)
    }

    /// Skips spaces, continued lines and a comment.
    pub fn skip_blanks(&mut self) {
        while self.eat(" ") || self.eat("\t") || self.eat("\u{a0}") || self.eat("\\\n") {}
        if self.rest.starts_with('#') {
            self.advance(self.rest.find('\n').unwrap_or(self.rest.len()));
        }
    }

    /// Skips blanks and line breaks, and reads the here-documents that follow the breaks.
    pub fn skip_newlines(&mut self) -> Result<(), LineProblem> {
        self.skip_blanks();
        while self.eat("\n") {
            for pending in std::mem::take(&mut self.pending) {
                self.here_document(pending)?;
            }
            self.skip_blanks();
        }
        Ok(())
    }

    fn here_document(
        &mut self,
        PendingHereDocument { delimiter, expands, document }: PendingHereDocument,
    ) -> Result<(), LineProblem> {
        let body =
            self.rest.split_inclusive('\n').take_while(|line| line.trim() != delimiter).map(str::len).sum();
        let line = self.line;
        let mut lines = Vec::new();
        let mut body = Parser::new(self.advance(body), line, self.depth);
        if self.rest.is_empty() {
            return Err(unclosed(line - 1, "<<", &printable(&delimiter)));
        }
        self.advance(self.rest.find('\n').map_or(self.rest.len(), |end| end + 1));
        while !body.rest.is_empty() {
            let line = body.line;
            let mut word = Word::new();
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

    pub fn nested<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T, LineProblem>,
    ) -> Result<T, LineProblem> {
        if self.depth >= MAX_DEPTH {
            return Err(too_deep(self.line));
        }
        self.depth += 1;
        let result = read(self);
        self.depth -= 1;
        result
    }

    /// The next word on this line, if one comes before any operator.
    pub fn word(&mut self) -> Result<Option<Word>, LineProblem> {
        self.skip_blanks();
        let mut word = Word::new();
        let line = self.line;
        if self.eat("<(") || self.eat(">(") {
            // A process substitution. Its commands are dropped, and it stands for the path that bash would give it.
            self.list()?;
            self.close(line, "(", ")")?;
            word.push(Part { piece: Piece::Text("/dev/fd/63".to_owned()), quoted: true });
        }
        self.parts(&mut word, METACHARACTERS, false)?;
        Ok((!word.is_empty()).then_some(word))
    }

    /// Takes the `closing` of what was opened on `line`.
    pub fn close(&mut self, line: u64, opening: &str, closing: &str) -> Result<(), LineProblem> {
        if self.eat(closing) { Ok(()) } else { Err(unclosed(line, opening, closing)) }
    }

    /// Adds parts to the word, up to one of the characters in `ends`.
    pub fn parts(&mut self, word: &mut Word, ends: &str, quoted: bool) -> Result<(), LineProblem> {
        while !self.rest.starts_with(|next| ends.contains(next)) {
            let line = self.line;
            let Some(character) = self.next() else { break };
            match character {
                '\\' if self.eat("\n") => {}
                '\\' if !quoted || self.rest.starts_with(['$', '`', '"', '\\']) => {
                    push(word, self.next().unwrap_or('\\'), true);
                }
                '\'' if !quoted => {
                    let text = self.take_through('\'', line)?;
                    word.push(Part { piece: Piece::Text(text.to_owned()), quoted: true });
                }
                // The text of an `eval` may hold an unknown value, which must stay whole.
                MARK => {
                    let name = self.take_through(MARK, line)?;
                    word.push(Part { piece: Piece::Text(format!("{MARK}{name}{MARK}")), quoted: true });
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
                    None if !quoted && self.rest.starts_with('\'') => {
                        self.rest = &self.rest[1..];
                        let text = unescaped(self.take_through('\'', line)?);
                        word.push(Part { piece: Piece::Text(text), quoted: true });
                    }
                    None if !quoted && self.rest.starts_with('"') => {}
                    None => push(word, '$', quoted),
                },
                _ => push(word, character, quoted),
            }
        }
        Ok(())
    }

    /// Takes the text up to the next `quote`, and skips that.
    fn take_through(&mut self, quote: char, line: u64) -> Result<&'a str, LineProblem> {
        let length = self.rest.find(quote).ok_or_else(|| unclosed(line, "'", "'"))?;
        let text = self.advance(length);
        self.next();
        Ok(text)
    }

    fn backquotes(&mut self) -> Result<Piece, LineProblem> {
        let line = self.line;
        let mut source = String::new();
        loop {
            match self.next().ok_or_else(|| unclosed(line, "`", "`"))? {
                '`' => break,
                '\\' if self.rest.starts_with(['`', '$', '\\']) => source.extend(self.next()),
                other => source.push(other),
            }
        }
        let commands = Parser::new(&source, line, self.depth).script()?;
        Ok(Piece::Substitution { commands, excerpt: excerpt(&source) })
    }

    /// Parses what follows a `$`. `None` if that begins no expansion.
    fn expansion(&mut self, quoted: bool) -> Result<Option<Piece>, LineProblem> {
        let line = self.line;
        if self.eat("((") {
            let expression = self.expression(")")?;
            self.close(line, "$((", "))")?;
            return Ok(Some(Piece::Arithmetic(expression)));
        }
        if self.eat("[") {
            let expression = self.expression("]")?;
            self.close(line, "$[", "]")?;
            return Ok(Some(Piece::Arithmetic(expression)));
        }
        if self.eat("(") {
            let start = self.rest;
            let commands = self.list()?;
            let excerpt = excerpt(&start[..start.len() - self.rest.len()]);
            self.close(line, "$(", ")")?;
            return Ok(Some(Piece::Substitution { commands, excerpt }));
        }
        let braced = self.eat("{");
        let mut variable = Variable::default();
        if braced && !self.rest.starts_with("#}") && self.eat("#") {
            variable.operator = Operator::Length;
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
            let found = OPERATORS.into_iter().find(|(written, _)| self.eat(written));
            variable.operator = found.map_or(Operator::Unsupported, |(_, operator)| operator);
            let is_pattern = matches!(variable.operator, Operator::Trim { .. });
            self.parts(&mut variable.operand, "}", quoted && !is_pattern)?;
        }
        self.close(line, "${", "}")?;
        Ok(Some(Piece::Variable(variable)))
    }

    /// Parses an arithmetic expression, up to one of `ends` that is outside parentheses.
    pub fn expression(&mut self, ends: &str) -> Result<Word, LineProblem> {
        let stops = format!("(){ends}");
        let mut word = Word::new();
        let mut open = 0_usize;
        loop {
            self.parts(&mut word, &stops, true)?;
            match self.rest.chars().next() {
                Some('(') => open += 1,
                Some(')') if open > 0 => open -= 1,
                Some(_) if open > 0 => {}
                _ => return Ok(word),
            }
            if let Some(character) = self.next() {
                push(&mut word, character, true);
            }
        }
    }
}

/// The value of `$'…'`. It is unknown if it has other escapes than those of a newline and a tab.
fn unescaped(text: &str) -> String {
    let value = text.replace("\\n", "\n").replace("\\t", "\t");
    if value.contains('\\') { Unknown::Computed.named(&format!("$'{text}'")) } else { value }
}
