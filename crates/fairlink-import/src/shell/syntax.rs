//! The syntax tree of a script.

use std::cell::OnceCell;
use std::rc::Rc;

use super::status::Status;

/// The commands whose arguments are assignments.
pub const DECLARATION_COMMANDS: [&str; 5] = ["export", "readonly", "local", "declare", "typeset"];

/// A word before it is expanded. `eth$N` has two parts.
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
    /// `$(…)`. The `excerpt` of its source names the output if that is unknown.
    Substitution {
        commands: List,
        excerpt: String,
    },
}

/// `$name`, or `${name[index]operator operand}`.
#[derive(Default)]
pub struct Variable {
    pub name: String,
    pub index: Option<Word>,
    pub operator: Operator,
    pub operand: Word,
}

/// What a parameter expansion does with the variable's value.
#[derive(Clone, Copy, Default)]
pub enum Operator {
    /// Nothing. That includes `${name:?message}`, whose check is taken to pass.
    #[default]
    None,
    /// `${#name}`
    Length,
    /// `${name-word}`, or with `or_empty` `${name:-word}`
    UseDefault { or_empty: bool },
    /// `${name=word}`, or with `or_empty` `${name:=word}`
    AssignDefault { or_empty: bool },
    /// `${name+word}`, or with `or_empty` `${name:+word}`
    UseAlternative { or_empty: bool },
    /// `${name#pattern}` and `${name%pattern}`, or with `longest` `##` and `%%`
    Trim { end: End, longest: bool },
    /// Any other, such as `${name/old/new}`. Its result is unknown.
    Unsupported,
}

/// One end of a text.
#[derive(Clone, Copy)]
pub enum End {
    Prefix,
    Suffix,
}

impl Variable {
    /// Whether its index is `@` or `*`.
    pub fn is_whole_array(&self) -> bool {
        matches!(self.index.as_deref(), Some([Part { piece: Piece::Text(index), .. }]) if index == "@" || index == "*")
    }
}

pub type List = Vec<Command>;

/// The lines of a here-document with their numbers. The parser fills the cell
/// when it reaches them, which is after the command that owns it.
pub type HereDocument = Rc<OnceCell<Vec<(u64, Word)>>>;

pub struct Command {
    pub line: u64,
    pub form: Form,
    pub input: Option<HereDocument>,
    /// Whether its standard output goes to a file.
    pub redirected: bool,
}

pub struct Assignment {
    pub name: String,
    /// Whether it is written with `+=`.
    pub appends: bool,
    pub value: Value,
}

pub enum Value {
    One(Word),
    Array(Vec<Word>),
    /// One element of an array, which makes the whole array unknown.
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
    /// Commands joined by `&&` and `||`.
    AndOr {
        first: Box<Command>,
        others: Vec<Continuation>,
    },
    /// The branch of `else` has an empty condition.
    If(Vec<Branch<List>>),
    /// The condition of each arm is its patterns.
    Case {
        subject: Word,
        arms: Vec<Branch<Vec<Word>>>,
    },
    /// `for name in words`. With no `in`, it loops over the arguments.
    For {
        name: String,
        words: Option<Vec<Word>>,
        body: List,
    },
    /// `while`, `until` or `for ((…))`. Only the last has a `step`, which runs after each iteration.
    While {
        repeats_on: Status,
        condition: List,
        body: List,
        step: List,
    },
    Group(List),
    Subshell(List),
    Function {
        name: String,
        body: Rc<Command>,
    },
}

/// A command after `&&` or `||`.
pub struct Continuation {
    /// The status so far for which it runs: success after `&&`, and failure after `||`.
    pub runs_on: Status,
    pub command: Command,
}

/// A branch of `if`, or an arm of `case`.
pub struct Branch<C> {
    pub condition: C,
    pub body: List,
}

impl Command {
    pub fn new(line: u64, form: Form) -> Self {
        Self { line, form, input: None, redirected: false }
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
