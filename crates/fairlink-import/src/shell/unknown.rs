//! Values that only running the script would give.
//!
//! Such a value is carried inside ordinary text, as its name between two [`MARK`]s. It so passes through
//! variables, functions and pipes, and a message can still say where it came from.

/// The delimiter of an unknown value. It cannot be mistaken, since a file with a NUL is refused.
pub const MARK: char = '\0';

/// Stands for white space inside a name, so that field splitting leaves the name whole.
const SPACE: &str = "\u{1}";

/// Why a value is unknown. The discriminant is the character that follows its opening [`MARK`].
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
    /// The placeholder for a value of this kind, which messages will call `name`.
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

/// Whether the text has no unknown value in it.
pub fn is_known(text: &str) -> bool {
    !text.contains(MARK)
}

/// The name of the first unknown value in the text.
pub fn first_name(text: &str) -> Option<String> {
    Some(text.split(MARK).nth(1)?.get(1..)?.replace(SPACE, " "))
}

/// The text for a message, with each unknown value replaced by its name.
pub fn shown(text: &str) -> String {
    let mut shown = String::new();
    for (index, piece) in text.split(MARK).enumerate() {
        // Every second piece lies between two marks, and begins with the character of its kind.
        let is_placeholder = index % 2 == 1;
        shown += if is_placeholder { piece.get(1..).unwrap_or_default() } else { piece };
    }
    shown.replace(SPACE, " ")
}
