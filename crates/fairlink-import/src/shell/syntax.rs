//! A script as a tree.

use std::cell::OnceCell;
use std::rc::Rc;

pub type Word = Vec<Part>;

pub struct Part {
    pub piece: Piece,
    /// A quoted part is not split into fields, and is no pattern.
    pub quoted: bool,
}

pub enum Piece {
    Text(String),
    Variable(Variable),
    Arithmetic(Word),
    /// `$(…)`, and the beginning of its source.
    Output(List, String),
}

/// `$name`, or `${name[index]operator operand}`. The operator `length` stands for `${#name}`.
#[derive(Default)]
pub struct Variable {
    pub name: String,
    pub index: Option<Word>,
    pub operator: &'static str,
    pub operand: Word,
}

impl Variable {
    /// Whether its index is `@` or `*`.
    pub fn is_whole_array(&self) -> bool {
        matches!(self.index.as_deref(), Some([Part { piece: Piece::Text(index), .. }]) if index == "@" || index == "*")
    }
}

pub type List = Vec<Command>;

/// The lines of a here-document with their numbers. They are read after the command that has them.
pub type Document = Rc<OnceCell<Vec<(u64, Word)>>>;

pub struct Command {
    pub line: u64,
    pub form: Form,
    pub input: Option<Document>,
    /// Whether its standard output goes to a file.
    pub diverted: bool,
}

pub struct Assignment {
    pub name: String,
    /// `+=`
    pub appends: bool,
    pub value: Value,
}

pub enum Value {
    One(Word),
    Array(Vec<Word>),
    /// One element of an array, which we do not follow.
    Element,
}

pub enum Form {
    /// The arguments of `export`, `local` and their like count as assignments.
    Simple {
        assignments: Vec<Assignment>,
        words: Vec<Word>,
    },
    /// `[[ … ]]`
    Test(Vec<Word>),
    /// `(( … ))`
    Arithmetic(Word),
    Pipeline {
        negated: bool,
        stages: List,
    },
    /// Each later command runs if the status so far is this: true for `&&`, false for `||`.
    Chain(Box<Command>, Vec<(bool, Command)>),
    /// Conditions and bodies. That of `else` has an empty condition.
    If(Vec<(List, List)>),
    Case(Word, Vec<(Vec<Word>, List)>),
    /// With no words it goes over the arguments.
    For {
        name: String,
        words: Option<Vec<Word>>,
        body: List,
    },
    /// It goes on while the condition's status is `wanted`. `step` ends each round.
    While {
        wanted: bool,
        condition: List,
        body: List,
        step: List,
    },
    Group(List),
    Subshell(List),
    Function(String, Rc<Command>),
}

impl Command {
    pub fn new(line: u64, form: Form) -> Self {
        Self { line, form, input: None, diverted: false }
    }
}

/// The word's text, if it has no quotes and nothing to expand.
pub fn literal(word: &Word) -> Option<&str> {
    match word.as_slice() {
        [Part { piece: Piece::Text(text), quoted: false }] => Some(text),
        _ => None,
    }
}

pub fn text_word(text: &str) -> Word {
    vec![Part { piece: Piece::Text(text.to_owned()), quoted: false }]
}

/// The name of a variable at the start of `text`, which may be empty.
pub fn name_at(text: &str) -> &str {
    if text.starts_with(|first: char| first.is_ascii_digit()) {
        return "";
    }
    &text[..text.find(|it: char| !it.is_ascii_alphanumeric() && it != '_').unwrap_or(text.len())]
}
