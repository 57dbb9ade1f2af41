//! Share a link, or any scarce rate, among many users: each gets its floor and its weighted share,
//! never more than its cap, with a delay that can be stated beforehand.
//!
//! A [`Scheduler`] reads no clock and never sleeps. You tell it the time; it answers with an item,
//! with the time to ask again, or that it is empty. It needs only `core` and `alloc`. A size is a
//! cost in any unit: bytes, requests or tokens. For other units than bytes, set [`Link::max_size`].
//!
//! ```
//! use fairlink::{Class, Dequeue, Link, Rate, Scheduler, Time, Weight};
//!
//! let mut link = Scheduler::new(Link::new(Rate::bits_per_second(10_000_000)?));
//! let web = link.add_class(Class::new().weight(Weight::new(3.0)?))?;
//! let backup = link.add_class(Class::new().cap(Rate::bits_per_second(1_000_000)?))?;
//!
//! let mut now = Time::ZERO;
//! for _ in 0..900 {
//!     link.enqueue(now, web, 1250, "page", |lost| panic!("{lost:?}"));
//!     link.enqueue(now, backup, 1250, "block", |lost| panic!("{lost:?}"));
//! }
//!
//! let mut blocks = 0;
//! while now < Time::from_nanos(1_000_000_000) {
//!     match link.dequeue(now, |lost| panic!("{lost:?}")) {
//!         Dequeue::Send(sent) => blocks += u32::from(sent.class == backup),
//!         Dequeue::Wait(until) => now = until,
//!         Dequeue::Empty => break,
//!     }
//! }
//! // By weight the backup would get 250 packets in that second; its cap is 100.
//! assert!((100..=103).contains(&blocks));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! - [`Discipline`] lists the algorithms, and [`Bounds`] what each of them promises.
//! - [`FqCodel`] keeps a leaf's flows out of each other's way, and [`OnDemand`] makes a class for each key.
//! - [`allocation`] gives the rates that busy classes get, without running anything.
//! - [`fluid`] is GPS-M, the ideal system that the packet disciplines approximate.
//! - [`policing`] has the policers and the regulator that can stand in front of a class.
//! - [`stamps`] promises a delay across a network whose hops keep no state for a flow.

#![no_std]

extern crate alloc;

pub mod allocation;
mod bounds;
mod collections;
mod config;
mod discipline;
mod error;
mod flow;
pub mod fluid;
mod inspect;
mod load;
mod on_demand;
mod outcome;
pub mod policing;
mod scheduler;
pub mod stamps;
mod units;

pub use bounds::Bounds;
pub use config::{Buffer, Class, ClassId, Link, MAX_CLASSES, MAX_DEPTH, MAX_LEVELS};
pub use discipline::Discipline;
pub use error::{ConfigError, OutOfRange};
pub use flow::{Flow, FqCodel};
pub use inspect::Setting;
pub use on_demand::OnDemand;
pub use outcome::{Dequeue, DropReason, Dropped, Offer, Sent};
pub use scheduler::{LeafQueue, Popped, Scheduler};
pub use units::priority::Priority;
pub use units::rate::Rate;
pub use units::time::Time;
pub use units::weight::Weight;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../GUIDE.md")]
struct Guide;
