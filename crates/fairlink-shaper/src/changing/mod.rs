//! Changing what a running shaper does: reloads, live changes, and undoing those.
//!
//! The policy in force is the file's text as it was last read, with the live [changes](fairlink_policy::Changes) in
//! place of its values. There are two ways to the next one:
//!
//! - [`reload`] reads a text with changes, and applies what differs. It takes time linear in the policy.
//! - [`set`] takes a short cut for rates. What follows from those for other classes, such as their guarantees, is
//!   worked out afterwards, by [`Shaper::refresh`](crate::shaper::Shaper::refresh).
//!
//! Both run only on the thread of the [`queue`].

mod queue;
mod reload;
mod requests;
mod running;
mod set;

pub(crate) use self::queue::{Answer, ChangeQueue, Job, Outcome};
pub use self::reload::{DirectionReport, ReloadReport};
pub use self::requests::{ChangeReport, DirectionChanges, Scope, SetRequest, Setting, UndoRequest, Way};
pub use self::running::Source;
pub(crate) use self::running::{RunningPolicy, StoredText, prepare};
