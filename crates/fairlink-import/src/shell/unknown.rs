//! Values that only running the script would give.
//!
//! Such a value is carried inside ordinary text, as its name between two [`MARK`]s. It so passes through
//! variables, functions and pipes, and a message can still say where it came from.

/// No input has this character.
pub const MARK: char = '\0';

/// What a space is inside a name.
const SPACE: &str = "\u{1}";

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Unknown {
    /// A variable that the script never sets.
    Unset = b'-',
    /// One of the script's own arguments.
    Argument = b'@',
    /// A program's output, or anything else.
    Computed = b'?',
}

impl Unknown {
    /// The text that stands for it. It has no spaces, and so stays one field.
    pub fn named(self, name: &str) -> String {
        let name = name.replace(MARK, "").replace(char::is_whitespace, SPACE);
        format!("{MARK}{}{name}{MARK}", self as u8 as char)
    }

    /// Whether `text` is one value of this kind, and nothing else.
    pub fn is(self, text: &str) -> bool {
        let inside = text.strip_prefix(MARK).and_then(|text| text.strip_suffix(MARK));
        inside.is_some_and(|inside| inside.starts_with(self as u8 as char) && is_known(inside))
    }
}

pub fn is_known(text: &str) -> bool {
    !text.contains(MARK)
}

/// The name of the first unknown value in it.
pub fn first_name(text: &str) -> Option<String> {
    Some(text.split(MARK).nth(1)?.get(1..)?.replace(SPACE, " "))
}

/// With each unknown value as its name.
pub fn shown(text: &str) -> String {
    text.split(MARK)
        .enumerate()
        .filter_map(|(at, piece)| piece.get(at % 2..))
        .collect::<String>()
        .replace(SPACE, " ")
}
