//! Policies made from the configurations of other shapers.
//!
//! An importer turns an [`Input`] into a draft of a policy, and takes a [`Note`] of all that the draft
//! cannot say. The draft is written as TOML, and is read back before it is handed over.

mod draft;
mod input;
mod json;
mod libreqos;
mod matching;
mod notes;
mod shell;
mod tc;
mod text;

pub use self::input::Input;
pub use self::libreqos::{Direction, libreqos};
pub use self::notes::Note;
pub use self::tc::tc;

/// The result of an import.
#[derive(Clone, Debug)]
pub struct Imported {
    /// A valid policy file. It begins with the notes, as comments.
    pub policy: String,
    /// What was left out or changed, in the order of the input.
    pub notes: Vec<Note>,
}
