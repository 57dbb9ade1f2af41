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
    /// ρ and σ.
    pub fn new(rate: Rate, burst: u64) -> Self {
        Self { rate, burst, peak: None }
    }

    /// Besides, it offers at most one item and `peak·t`, as behind a line of that rate.
    pub fn with_peak(self, peak: impl Into<Option<Rate>>) -> Self {
        Self { peak: peak.into(), ..self }
    }

    /// ρ.
    pub fn rate(self) -> Rate {
        self.rate
    }

    /// σ.
    pub fn burst(self) -> u64 {
        self.burst
    }

    /// That of two flows together.
    pub fn and(self, other: Self) -> Self {
        let rate = Rate::from_ticks(self.rate.ticks().saturating_add(other.rate.ticks()));
        Self::new(rate, self.burst.saturating_add(other.burst))
    }

    /// What it becomes once its items' delays have differed by up to `jitter`.
    pub fn after(self, jitter: Duration) -> Self {
        Self::new(self.rate, self.burst.saturating_add(amount(self.rate, jitter)))
    }
}

/// `rate × time`, rounded up.
fn amount(rate: Rate, time: Duration) -> u64 {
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
    /// α, β, and the size of the flow's largest item. A greater β lets a burst go sooner, at the cost of all
    /// flows on its path; 0 is the usual choice.
    pub fn new(alpha: Rate, beta: u64, max_size: u32) -> Self {
        Self { alpha, beta, max_size }
    }

    /// α.
    pub fn alpha(self) -> Rate {
        self.alpha
    }

    /// β.
    pub fn beta(self) -> u64 {
        self.beta
    }

    /// What the largest item takes at α.
    pub fn item_time(self) -> Duration {
        self.alpha.time_for(self.max_size.into())
    }

    /// That of several flows together, whose stamps are not before their arrivals. The βs do not simply
    /// add: each flow but the one of the smallest items adds one of its own. `None` if there are no flows.
    pub fn aggregate(flows: impl IntoIterator<Item = Self>) -> Option<Self> {
        let start = |flow: Self| (flow, flow.max_size);
        let (sum, _) = flows.into_iter().map(start).reduce(|(sum, smallest), (flow, size)| {
            let alpha = Rate::from_ticks(sum.alpha.ticks().saturating_add(flow.alpha.ticks()));
            let beta = sum.beta.saturating_add(flow.beta).saturating_add(smallest.max(size).into());
            (Self::new(alpha, beta, sum.max_size.max(size)), smallest.min(size))
        })?;
        Some(sum)
    }

    /// What it becomes across a hop of this [transit](Hop::transit) that adds `increment` to its stamps. It stays
    /// the same if that is the transit plus the [item time](Self::item_time), as a [`Label`](super::Label) has it.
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
        let (rho, alpha, size) = (envelope.rate.ticks(), self.alpha.ticks(), u64::from(self.max_size));
        let pace = self.alpha.time_per_unit();
        let beyond_one = times(pace, envelope.burst.saturating_sub(size));
        let backlog = match envelope.peak.map(Rate::ticks) {
            Some(peak) if peak <= alpha => 0,
            Some(peak) if peak > rho => scale(beyond_one, peak - alpha, peak - rho),
            _ => beyond_one,
        };
        let lag = backlog.saturating_add(times(pace, size)).saturating_sub(times(pace, self.beta));
        (alpha >= rho).then(|| Time::ceil(lag).since(Time::ZERO))
    }
}

/// A link that sends the earliest stamp first, with the sums of what is reserved on it. It is for planning:
/// the link itself needs only its [transit](Self::transit).
#[derive(Clone, Debug)]
pub struct Hop {
    rate: Rate,
    propagation: Duration,
    alphas: u128,
    betas: u64,
    largest: u32,
}

impl Hop {
    /// One with nothing reserved.
    pub fn new(rate: Rate, propagation: Duration) -> Self {
        Self { rate, propagation, alphas: 0, betas: 0, largest: 0 }
    }

    /// Reserves for a flow.
    pub fn add(&mut self, flow: Reservation) {
        self.alphas = self.alphas.saturating_add(flow.alpha.ticks());
        self.betas = self.betas.saturating_add(flow.beta);
        self.largest = self.largest.max(flow.max_size);
    }

    /// Σα as a part of the rate.
    pub fn load(&self) -> f64 {
        self.alphas as f64 / self.rate.ticks() as f64
    }

    /// The most that a flow which has this reservation here could have in its place, if anything.
    pub fn room_for(&self, flow: Reservation) -> Option<Rate> {
        let others = self.alphas.saturating_sub(flow.alpha.ticks());
        self.rate.ticks().checked_sub(others).filter(|&room| room > 0).map(Rate::from_ticks)
    }

    /// The largest item of any flow.
    pub fn max_size(&self) -> u32 {
        self.largest
    }

    /// The most by which an item has left after its stamp: `(Σβ + L)/c`. Each flow's stamps must be in order
    /// and not before their arrivals, as the encoder and such hops keep them. `None` if it is overloaded.
    pub fn virtual_delay(&self) -> Option<Duration> {
        (self.alphas <= self.rate.ticks())
            .then(|| self.rate.time_for(self.betas.saturating_add(self.largest.into())))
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
/// `None` if one of these is, or α is below ρ.
pub fn delay_bound<'a>(
    envelope: Envelope,
    reservation: Reservation,
    path: impl IntoIterator<Item = &'a Hop>,
) -> Option<Duration> {
    path.into_iter().enumerate().try_fold(reservation.lag(envelope)?, |sum, (at, hop)| {
        let between = if at > 0 { reservation.item_time() } else { Duration::ZERO };
        Some(sum.saturating_add(between).saturating_add(hop.transit()?))
    })
}
