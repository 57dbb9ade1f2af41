//! Policies made from the configurations of other shapers.
//!
//! An importer turns an [`Input`] into a draft of a policy, and adds a [`Note`] for all that a policy
//! cannot express. The draft is written as TOML, and is read back before it is handed over.

mod draft;
mod input;
mod json;
mod libreqos;
mod literal;
mod matching;
mod names;
mod notes;
mod shell;
mod tc;

pub use self::draft::Imported;
pub use self::input::Input;
pub use self::libreqos::{Direction, Options as LibreqosOptions, libreqos};
pub use self::notes::Note;
pub use self::shell::Invocation;
pub use self::tc::{Options as TcOptions, tc, tc_running};
