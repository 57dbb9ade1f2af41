//! The two traffic models, and the bounds that follow from them. Times are rounded up to nanoseconds.

use core::time::Duration;

use crate::units::rate::TICKS_PER_NANOSECOND;
use crate::units::time::{scale, times};
use crate::{Rate, Time};

/// The (σ, ρ) model of what a flow offers: at most `burst + rate·t` in any time t.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Envelope {
    rate: Rate,
    burst: u64,
    peak: Option<Rate>,
}

impl Envelope {
    /// The envelope with the long-run rate ρ and the burst σ.
    pub fn new(rate: Rate, burst: u64) -> Self {
        Self { rate, burst, peak: None }
    }

    /// Adds a peak rate: in any time t the flow also offers at most one item and `peak·t`, as it would
    /// behind a line of that rate.
    pub fn with_peak(self, peak: impl Into<Option<Rate>>) -> Self {
        Self { peak: peak.into(), ..self }
    }

    /// The long-run rate ρ.
    pub fn rate(self) -> Rate {
        self.rate
    }

    /// The burst σ.
    pub fn burst(self) -> u64 {
        self.burst
    }

    /// The envelope of two flows together. It has no peak rate.
    pub fn and(self, other: Self) -> Self {
        let rate = Rate::from_ticks(self.rate.ticks().saturating_add(other.rate.ticks()));
        Self::new(rate, self.burst.saturating_add(other.burst))
    }

    /// The flow's envelope once its items' delays have differed by up to `jitter`. It has no peak rate.
    pub fn after(self, jitter: Duration) -> Self {
        Self::new(self.rate, self.burst.saturating_add(size_sent(self.rate, jitter)))
    }
}

/// `rate × time`, rounded up.
fn size_sent(rate: Rate, time: Duration) -> u64 {
    let product = ethnum::U256::new(rate.ticks()) * time.as_nanos();
    u64::try_from((product + (TICKS_PER_NANOSECOND - 1)) / TICKS_PER_NANOSECOND).unwrap_or(u64::MAX)
}

/// The (β, α) model of a flow's stamps. In order of stamp, any items m to k total at most
/// `β + α·(R_k − max(R_(m−1), their earliest arrival))`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Reservation {
    pub(super) alpha: Rate,
    pub(super) beta: u64,
    max_size: u32,
}

impl Reservation {
    /// A reservation of the rate α and the burst β, for a flow whose largest item is `max_size`. A greater β
    /// lets a burst go sooner, at the cost of all flows on its path; 0 is the usual choice.
    pub fn new(alpha: Rate, beta: u64, max_size: u32) -> Self {
        Self { alpha, beta, max_size }
    }

    /// The reserved rate α.
    pub fn alpha(self) -> Rate {
        self.alpha
    }

    /// The reserved burst β.
    pub fn beta(self) -> u64 {
        self.beta
    }

    /// L/α: the time that the flow's largest item takes at its reserved rate.
    pub fn item_time(self) -> Duration {
        self.alpha.time_for(self.max_size.into())
    }

    /// The reservation of several flows together, whose stamps are not before their arrivals. `None` if there
    /// are no flows.
    ///
    /// The βs do not simply add: each flow also adds the size of its largest item, except the one for which
    /// that is smallest.
    pub fn aggregate(flows: impl IntoIterator<Item = Self>) -> Option<Self> {
        let mut flows = flows.into_iter();
        let mut sum = flows.next()?;
        // The one size that has not been added to β.
        let mut smallest = sum.max_size;
        for flow in flows {
            sum.alpha = Rate::from_ticks(sum.alpha.ticks().saturating_add(flow.alpha.ticks()));
            sum.beta = sum.beta.saturating_add(flow.beta).saturating_add(smallest.max(flow.max_size).into());
            sum.max_size = sum.max_size.max(flow.max_size);
            smallest = smallest.min(flow.max_size);
        }
        Some(sum)
    }

    /// The flow's reservation beyond a hop of this [transit](Hop::transit) that adds `increment` to its stamps.
    /// It is unchanged if the increment is the transit plus the [item time](Self::item_time), which is what
    /// [`Label::advanced`](super::Label::advanced) adds.
    ///
    /// `None` if the increment is below the transit, since stamps may then come before arrivals.
    pub fn after(self, transit: Duration, increment: Duration) -> Option<Self> {
        let spare = increment.checked_sub(transit)?.as_nanos();
        let made_up =
            u64::try_from(scale(spare, self.alpha.ticks(), TICKS_PER_NANOSECOND)).unwrap_or(u64::MAX);
        Some(Self {
            beta: self.beta.saturating_add(u64::from(self.max_size).saturating_sub(made_up)),
            ..self
        })
    }

    /// The most by which the [`Encoder`](super::Encoder)'s stamps lie after their arrivals:
    /// `(σ − β)/α`, or with a peak c, `(L + (c − α)·(σ − L)/(c − ρ) − β)/α`. `None` if α is below ρ.
    pub fn lag(self, envelope: Envelope) -> Option<Duration> {
        let rho = envelope.rate.ticks();
        let alpha = self.alpha.ticks();
        if alpha < rho {
            return None;
        }
        let size = u64::from(self.max_size);
        let time_per_unit = self.alpha.time_per_unit();
        let rest_of_burst = times(time_per_unit, envelope.burst.saturating_sub(size));
        let backlog = match envelope.peak.map(Rate::ticks) {
            Some(peak) if peak <= alpha => 0,
            Some(peak) if peak > rho => scale(rest_of_burst, peak - alpha, peak - rho),
            _ => rest_of_burst,
        };
        let lag = backlog
            .saturating_add(times(time_per_unit, size))
            .saturating_sub(times(time_per_unit, self.beta));
        Some(Time::ceil(lag).since(Time::ZERO))
    }
}

/// A link that sends the earliest stamp first, with the sums of what is reserved on it. It is for planning:
/// the link itself needs only its [transit](Self::transit).
#[derive(Clone, Debug)]
pub struct Hop {
    rate: Rate,
    propagation: Duration,
    /// Σα, in ticks.
    alphas: u128,
    /// Σβ.
    betas: u64,
    max_size: u32,
}

impl Hop {
    /// A hop of this rate and propagation delay, with nothing reserved.
    pub fn new(rate: Rate, propagation: Duration) -> Self {
        Self { rate, propagation, alphas: 0, betas: 0, max_size: 0 }
    }

    /// Adds a flow's reservation to the hop.
    pub fn add(&mut self, flow: Reservation) {
        self.alphas = self.alphas.saturating_add(flow.alpha.ticks());
        self.betas = self.betas.saturating_add(flow.beta);
        self.max_size = self.max_size.max(flow.max_size);
    }

    /// The sum of the reserved rates, as a fraction of the hop's rate. Above 1, the hop is overloaded.
    pub fn load(&self) -> f64 {
        self.alphas as f64 / self.rate.ticks() as f64
    }

    /// The highest rate that a flow, already added with this reservation, could reserve instead. `None` if
    /// the other flows take all of the hop's rate.
    pub fn room_for(&self, flow: Reservation) -> Option<Rate> {
        let others = self.alphas.saturating_sub(flow.alpha.ticks());
        let room = self.rate.ticks().saturating_sub(others);
        (room > 0).then(|| Rate::from_ticks(room))
    }

    /// The size of the largest item of any flow that has been added.
    pub fn max_size(&self) -> u32 {
        self.max_size
    }

    /// The most by which an item has left after its stamp: `(Σβ + L)/c`. Each flow's stamps must be in order
    /// and not before their arrivals, as the encoder and such hops keep them. `None` if it is overloaded.
    pub fn virtual_delay(&self) -> Option<Duration> {
        if self.alphas > self.rate.ticks() {
            return None;
        }
        Some(self.rate.time_for(self.betas.saturating_add(self.max_size.into())))
    }

    /// The virtual delay and the propagation: the most by which an item reaches the next hop after its stamp.
    pub fn transit(&self) -> Option<Duration> {
        Some(self.virtual_delay()?.saturating_add(self.propagation))
    }
}

/// The longest that an item takes from the edge to the far end of a path: the [lag](Reservation::lag), each
/// hop's [transit](Hop::transit), and an [item time](Reservation::item_time) for each hop but the last.
///
/// The flow must have been added to each hop, and no hop that any flow crosses before these may be overloaded.
/// `None` if a hop of the path is overloaded, or α is below ρ.
pub fn delay_bound<'a>(
    envelope: Envelope,
    reservation: Reservation,
    path: impl IntoIterator<Item = &'a Hop>,
) -> Option<Duration> {
    let mut bound = reservation.lag(envelope)?;
    for (at, hop) in path.into_iter().enumerate() {
        if at > 0 {
            bound = bound.saturating_add(reservation.item_time());
        }
        bound = bound.saturating_add(hop.transit()?);
    }
    Some(bound)
}
