//! From the model of a device to a draft of a policy.
//!
//! Each qdisc becomes a [`part`]: [`htb`], [`hfsc`], [`cake`], [`tbf`], [`prio`], or the [`policers`] on ingress.
//! [`rules`] walks the filters to find what leads to each leaf, and [`fields`] turns the bits that `u32` tests
//! into fields. The parts are then [assembled](assemble) into a draft.

mod assemble;
mod cake;
mod fields;
mod hfsc;
mod htb;
mod part;
mod policers;
mod prio;
mod rules;
mod tbf;

pub use self::assemble::{Assembler, complete};
pub use self::part::Place;
pub use self::policers::convert as convert_policers;
