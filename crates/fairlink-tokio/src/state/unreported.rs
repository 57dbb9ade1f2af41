//! What a tenant has done that a replica has not yet reported.

use std::time::Duration;

use super::ticks::Ticks;
use super::waiters::Ask;

/// What a tenant has done since a replica's last report.
#[derive(Default)]
pub(super) struct Unreported {
    /// Its counters at that report.
    pub cost: u64,
    pub waited: Duration,
    /// The cost in the other resources since then, by resource.
    pub other_costs: Vec<f64>,
    /// The last request that was refused, and whether it lacked a seat.
    pub refused: Option<(Ask, bool)>,
    /// The cost of all that were, by resource.
    pub refused_costs: Vec<f64>,
    /// When it was first refused since its last grant, and how many grants it had had.
    first_refusal: Option<(Ticks, u64)>,
    /// That report said that it had a request which was not granted, so the lease allows for that.
    pub is_known_to_wait: bool,
}

impl Unreported {
    pub fn add_other_cost(&mut self, resource: usize, cost: f64) {
        self.other_costs.resize(self.other_costs.len().max(resource + 1), 0.0);
        self.other_costs[resource] += cost;
    }

    pub fn note_refusal(&mut self, ask: &Ask, resources: usize, lacks_seat: bool) {
        self.refused = Some((ask.clone(), lacks_seat));
        self.refused_costs.resize(resources, 0.0);
        for (resource, cost) in self.refused_costs.iter_mut().enumerate() {
            *cost += ask.amounts.get(resource) as f64;
        }
    }

    /// For how long a tenant with so many grants has only been refused.
    pub fn time_refused(&mut self, now: Ticks, granted: u64) -> Ticks {
        self.first_refusal.take_if(|&mut (_, before)| before != granted);
        now - self.first_refusal.get_or_insert((now, granted)).0
    }
}
