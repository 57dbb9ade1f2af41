//! Core-stateless scheduling, after "A New Deterministic Traffic Model for Core-Stateless Scheduling" by
//! Cheng, Zhu and Ansari.
//!
//! The edge gives each item of a flow a [`Label`] with a *stamp*. Each hop sends the earliest stamp first,
//! knows nothing of flows, and adds to the stamp on the way out. A flow that keeps to its [`Envelope`] then has a
//! [bound on its delay](delay_bound), whatever the others send. Several of the paper's theorems are false as
//! printed; these are corrected forms, which the project's `docs/networks.md` explains.
//!
//! | Symbol | Meaning | Here |
//! |---|---|---|
//! | ρ, σ | The rate and burst that a flow offers | [`Envelope::rate`], [`Envelope::burst`] |
//! | α, β | The rate and burst reserved for its stamps | [`Reservation::alpha`], [`Reservation::beta`] |
//! | R | An item's stamp | [`Label::stamp`] |
//! | L | The largest item of a flow, or of a hop | [`Reservation::new`], [`Hop::max_size`] |
//! | c | A hop's rate | [`Hop::new`] |
//!
//! ```
//! use core::time::Duration;
//! use fairlink::stamps::{self, Encoder, Envelope, Hop, Label, Reservation};
//! use fairlink::{Buffer, Dequeue, Link, Rate, Time};
//!
//! let (link, rate) = (Rate::per_second(1_000_000)?, Rate::per_second(100_000)?);
//! let reservation = Reservation::new(rate, 0, 1000);
//! let mut hop = Hop::new(link, Duration::from_millis(5));
//! hop.add(reservation);
//! let bound = stamps::delay_bound(Envelope::new(rate, 3000), reservation, [&hop]);
//! assert_eq!(bound, Some(Duration::from_millis(30 + 1 + 5)));
//!
//! let (mut scheduler, class) = stamps::scheduler(Link::new(link), Buffer::Unlimited, |it: &Label| it.stamp());
//! let label = Encoder::new(reservation).label(Time::ZERO, 1000);
//! scheduler.enqueue(Time::ZERO, class, 1000, label, drop);
//! let Dequeue::Send(sent) = scheduler.dequeue(Time::ZERO, drop) else { unreachable!() };
//! let for_the_next_hop = sent.item.advanced(hop.transit().unwrap());
//! assert_eq!(for_the_next_hop.stamp(), Time::from_nanos(26_000_000));
//! # Ok::<(), fairlink::OutOfRange>(())
//! ```

mod fit;
mod label;
mod model;
mod queue;

pub use self::fit::{BurstFit, Stamped, least_beta};
pub use self::label::{Encoder, Label};
pub use self::model::{Envelope, Hop, Reservation, delay_bound};
pub use self::queue::scheduler;
