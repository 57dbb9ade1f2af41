//! Cuts a TOML text at its table headers, so that long lists of tables can be parsed one table at a time.
//!
//! A parsed table takes some thirty times the memory of its text, so the tree of a whole large policy
//! would be ten times the size of the policy made from it.
//!
//! A *section* runs from one header to the next. A *list* is an array of tables such as `[[class]]`. One of
//! its tables may have several sections, which need not be adjacent: `[class.police]` belongs to the last
//! `[[class]]` even if `[link]` stands between them. Put end to end, the sections of a table are a TOML
//! document of their own.
//!
//! The first table of each list stays in the *root*, with everything that is in no list. The parser then
//! sees every clash between a list and another use of its key, such as `class = 1`.
//!
//! Headers are found with the TOML library's lexer, so text in strings and comments is never taken for one.

use std::borrow::Cow;
use std::ops::Range;

use toml_parser::Source;
use toml_parser::lexer::{Token, TokenKind};

/// The keys of the lists that can be long.
pub(super) const LIST_KEYS: [&str; 4] = ["class", "source", "hop", "flow"];

/// A header and the text up to the next one, or the text before the first.
#[derive(Clone, Debug)]
pub(super) struct Section {
    pub bytes: Range<u32>,
    /// The line on which it begins.
    pub line: u32,
}

/// The tables of one list, except the first.
#[derive(Default)]
pub(super) struct LaterTables {
    sections: Vec<Section>,
    /// Where each table's sections begin in `sections`.
    starts: Vec<u32>,
    /// Whether the list's first table has been seen, and left in the root.
    has_first: bool,
}

impl LaterTables {
    pub fn len(&self) -> usize {
        self.starts.len()
    }

    /// The sections of one table.
    pub fn get(&self, index: usize) -> &[Section] {
        let end = self.starts.get(index + 1).map_or(self.sections.len(), |&next| next as usize);
        &self.sections[self.starts[index] as usize..end]
    }
}

/// A text's sections, sorted into the root and the lists.
#[derive(Default)]
pub(super) struct Sections {
    pub root: Vec<Section>,
    /// One for each of the [`LIST_KEYS`].
    pub lists: [LaterTables; LIST_KEYS.len()],
}

/// What a header line means for the lists.
#[derive(Clone, Copy, Default)]
struct Header {
    /// The index in [`LIST_KEYS`] of the first part of its key.
    list: Option<usize>,
    /// Whether that part is unquoted.
    is_bare: bool,
    /// Whether it is `[[key]]`, and not `[key]` or `[[key.more]]`.
    adds_table: bool,
}

impl Header {
    /// The most tokens that [`read`](Self::read) looks at: `[`, `[`, the key and `]`.
    const TOKENS: usize = 4;

    /// Reads the first tokens of a line, without whitespace. It is a header if it begins with a bracket.
    fn read(source: Source<'_>, tokens: &[Token]) -> Option<Self> {
        let brackets = tokens.iter().take_while(|token| token.kind() == TokenKind::LeftSquareBracket).count();
        if brackets == 0 {
            return None;
        }
        let Some(key_token) = tokens.get(brackets) else { return Some(Self::default()) };
        let mut key = Cow::Borrowed("");
        // A faulty key is reported when its section is parsed.
        source.get(key_token)?.decode_key(&mut key, &mut ());
        let is_closed =
            tokens.get(brackets + 1).is_some_and(|next| next.kind() == TokenKind::RightSquareBracket);
        Some(Self {
            list: LIST_KEYS.iter().position(|&name| name == key),
            is_bare: key_token.kind() == TokenKind::Atom,
            adds_table: brackets == 2 && is_closed,
        })
    }
}

/// Tells headers from the lines of a multi-line array or inline table, which may begin with a bracket too.
#[derive(Default)]
struct Nesting {
    /// How many brackets and braces are open.
    depth: usize,
    /// How many lines inside the open value can only be headers, which shows that it was left unclosed.
    headers_inside: usize,
}

impl Nesting {
    /// Whether a line that looks like `header` begins a section, if it began at `depth`.
    fn begins_section(&mut self, header: Header, depth: usize) -> bool {
        if depth > 0 {
            // No value is a bare word like `class`.
            if header.list.is_none() || !header.is_bare {
                return false;
            }
            // Two such headers stay with the unclosed value, since the parser may take the first for an
            // array and report its error at the second. Cutting at the third keeps the rest of the file
            // from becoming one huge section.
            self.headers_inside += 1;
            if self.headers_inside <= 2 {
                return false;
            }
        }
        *self = Self::default();
        true
    }
}

impl Sections {
    /// Finds the sections of any text, valid or not.
    pub fn of(text: &str) -> Self {
        let source = Source::new(text);
        let mut sections = Self::default();
        let mut open = Section { bytes: 0..0, line: 1 };
        let mut open_header = Header::default();

        let mut nesting = Nesting::default();
        let mut depth_at_line_start = 0;
        let mut line = Vec::with_capacity(Header::TOKENS);
        for token in source.lex() {
            match token.kind() {
                TokenKind::Whitespace => continue,
                TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => nesting.depth += 1,
                TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                    nesting.depth = nesting.depth.saturating_sub(1);
                }
                TokenKind::Newline | TokenKind::Eof => {
                    if let Some(header) = Header::read(source, &line)
                        && nesting.begins_section(header, depth_at_line_start)
                    {
                        let start = line[0].span().start();
                        let newlines = text[open.bytes.start as usize..start].matches('\n').count();
                        let next =
                            Section { bytes: start as u32..start as u32, line: open.line + newlines as u32 };
                        open.bytes.end = start as u32;
                        sections.add(open_header, open);
                        open = next;
                        open_header = header;
                    }
                    line.clear();
                    depth_at_line_start = nesting.depth;
                    continue;
                }
                _ => {}
            }
            if line.len() < Header::TOKENS {
                line.push(token);
            }
        }
        open.bytes.end = text.len() as u32;
        sections.add(open_header, open);
        sections
    }

    fn add(&mut self, header: Header, section: Section) {
        let Some(list) = header.list else { return self.root.push(section) };
        let list = &mut self.lists[list];
        if header.adds_table {
            if list.has_first {
                list.starts.push(list.sections.len() as u32);
            }
            list.has_first = true;
        }
        if list.starts.is_empty() {
            self.root.push(section);
        } else {
            list.sections.push(section);
        }
    }
}
