//! Calls for many items at once. They give the schedule that single calls would, in less time.

use super::Scheduler;
use super::clock::RunClock;
use super::flows::ARRIVALS;
use super::queues::{Dequeued, Queues};
use super::transmit::{self, Outcome};
use crate::discipline::{Algorithm, ItemEvent, Pick, Queued, Run, dispatch};
use crate::units::time::FixedNanos;
use crate::{Dropped, Offer, Sent, Time};

/// The size of the largest type of item of which a batch is kept on the stack.
const LARGEST_BATCHED: usize = 256;

impl<T> Scheduler<T> {
    /// Takes the `offers`, in order, as [`enqueue_flow`](Self::enqueue_flow) would. A few dozen are enough to make it
    /// quicker than that.
    ///
    /// Among thousands of classes, first give their ids to [`prefetch`](Self::prefetch).
    #[inline]
    pub fn enqueue_burst(
        &mut self,
        now: Time,
        offers: impl IntoIterator<Item = Offer<T>>,
        mut on_drop: impl FnMut(Dropped<T>),
    ) {
        let now = self.clock.observe(now);
        let mut offers = offers.into_iter();
        if self.queues.flows.is_in_use()
            && self.queues.has_many_classes()
            && size_of::<T>() <= LARGEST_BATCHED
        {
            return self.enqueue_in_batches(now, offers, &mut on_drop);
        }
        loop {
            let unusual = match self.push_out {
                None => dispatch!(self.algorithm, |algorithm| append(
                    algorithm,
                    &mut self.queues,
                    now,
                    &mut offers
                )),
                Some(_) => offers.next(),
            };
            let Some(Offer { item, class, size, flow }) = unusual else { return };
            self.admit_or_refuse(now, class, flow, size, item, &mut on_drop);
        }
    }

    /// Takes the offers a batch at a time, so that the cache misses of their flow queues overlap.
    #[inline(never)]
    fn enqueue_in_batches(
        &mut self,
        now: Time,
        offers: impl Iterator<Item = Offer<T>>,
        on_drop: &mut impl FnMut(Dropped<T>),
    ) {
        let mut offers = offers.fuse().peekable();
        while offers.peek().is_some() {
            let batch: [_; ARRIVALS] = core::array::from_fn(|_| offers.next());
            let arrivals = batch.iter().flatten().map(|offer| (offer.class.index, offer.flow));
            self.queues.flows.prefetch_arrivals(arrivals);
            for Offer { item, class, size, flow } in batch.into_iter().flatten() {
                self.admit_or_refuse(now, class, flow, size, item, on_drop);
            }
        }
    }

    /// Gives `on_send` the items whose turns begin by `until`, but no more than `limit` of them. Returns when to ask
    /// again, or `None` if nothing waits.
    ///
    /// It does what calls to [`dequeue`](Self::dequeue) would: at `now`, and then at each time that those give, up to
    /// `until`. So pass `now` for `until` to get what is due. Pass a later time to fill a device's ring ahead; what
    /// arrives meanwhile then counts as arriving when the last of those turns began.
    ///
    /// ```
    /// use fairlink::{Class, Link, Offer, Rate, Scheduler, Time};
    ///
    /// let mut link = Scheduler::new(Link::new(Rate::per_second(1_000_000)?));
    /// let class = link.add_class(Class::new())?;
    /// link.enqueue_burst(Time::ZERO, (0..10).map(|item| Offer::new(class, 1000, item)), drop);
    ///
    /// // An item takes a millisecond, so three begin within two and a half.
    /// let mut ring = Vec::new();
    /// let until = Time::from_nanos(2_500_000);
    /// let next = link.dequeue_burst(Time::ZERO, until, 32, |sent| ring.push(sent.item), drop);
    /// assert_eq!(ring, [0, 1, 2]);
    /// assert_eq!(next, Some(Time::from_nanos(3_000_000)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn dequeue_burst(
        &mut self,
        now: Time,
        until: Time,
        limit: usize,
        mut on_send: impl FnMut(Sent<T>),
        mut on_drop: impl FnMut(Dropped<T>),
    ) -> Option<Time> {
        let until = until.max(self.clock.observe(now));
        let mut left = limit;
        // Push-out must follow each departure, so it has no runs.
        let mut tries_runs = self.push_out.is_none();
        while !self.is_empty() {
            let next = self.clock.next_time().max(self.clock.latest());
            if left == 0 || next > until {
                return Some(next);
            }
            let now = self.clock.observe(next);
            self.clock.start_for(now);

            let mut pick = None;
            if tries_runs && let Some(mut clock) = self.clock.begin_run(until) {
                pick = dispatch!(self.algorithm, |algorithm| {
                    send_run(algorithm, &mut self.queues, &mut clock, &mut left, &mut on_send)
                });
                self.clock.end_run(clock, pick.is_some());
                if pick.is_none() {
                    continue;
                }
            }
            let outcome = dispatch!(self.algorithm, |algorithm| {
                let start = self.clock.next_instant();
                let pick = pick.unwrap_or_else(|| algorithm.pick(start.exact, &self.queues));
                transmit::send_picked(algorithm, &mut self.queues, &mut self.clock, start, pick)
            });
            // A queue that is not a FIFO ends a run, and where there is one, most are.
            tries_runs &= !matches!(outcome, Outcome::NonFifo(_));
            if let Some(sent) = self.conclude(outcome, &mut on_drop) {
                left -= 1;
                on_send(sent);
            }
        }
        None
    }
}

/// Appends offers to their queues until one takes more than that, and returns that one.
///
/// It is compiled for each algorithm, and is out of line so that its loop has the registers to itself.
#[inline(never)]
fn append<T>(
    algorithm: &mut impl Algorithm,
    queues: &mut Queues<T>,
    now: Time,
    offers: &mut impl Iterator<Item = Offer<T>>,
) -> Option<Offer<T>> {
    for offer in offers {
        match queues.try_append(offer.class, offer.item, offer.size) {
            Ok(arrival) => algorithm.on_enqueue(now.fixed(), now.fixed(), arrival),
            Err(item) => return Some(Offer { item, ..offer }),
        }
    }
    None
}

/// Has the algorithm [send a run](Algorithm::send_run) of at most `left` items, and counts them off that.
///
/// It is compiled for each algorithm, and is out of line so that its loop has the registers to itself.
#[inline(never)]
fn send_run<T>(
    algorithm: &mut impl Algorithm,
    queues: &mut Queues<T>,
    clock: &mut RunClock,
    left: &mut usize,
    on_send: &mut impl FnMut(Sent<T>),
) -> Option<Pick> {
    let mut run = BackToBack { queues, clock: *clock, left: *left, on_send };
    let pick = algorithm.send_run(&mut run);
    *clock = run.clock;
    *left = run.left;
    pick
}

struct BackToBack<'a, T, F> {
    queues: &'a mut Queues<T>,
    clock: RunClock,
    /// How many more items may go.
    left: usize,
    on_send: &'a mut F,
}

impl<T, F: FnMut(Sent<T>)> Run for BackToBack<'_, T, F> {
    #[inline(always)]
    fn next_start(&self) -> Option<FixedNanos> {
        self.clock.next_start().filter(|_| self.left > 0)
    }

    #[inline(always)]
    fn send(&mut self, class: u32) -> Option<(FixedNanos, ItemEvent)> {
        let Dequeued { item, class, event } = self.queues.pop_fifo_unless_last(class)?;
        let (start, end) = self.clock.transmit(event.size);
        self.left -= 1;
        (self.on_send)(Sent {
            item,
            class,
            size: event.size,
            start: start.time,
            end: end.time,
            marked: false,
        });
        Some((end.exact, event))
    }

    #[inline(always)]
    fn queued(&self) -> &impl Queued {
        self.queues
    }
}
