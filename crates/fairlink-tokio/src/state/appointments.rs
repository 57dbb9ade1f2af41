//! The times at which refused requests have been told to come back.
//!
//! Equal tenants finish paying at one instant, and a bucket lets requests in only one by one. So hints are spread.

use std::collections::BTreeMap;

use super::ticks::Ticks;

/// The periods for which the total is booked, from start to end. They do not overlap.
#[derive(Default)]
pub(super) struct Appointments(BTreeMap<Ticks, Ticks>);

impl Appointments {
    /// Books the time in which a request's tokens come in, and returns its end: `wanted`, or the first time after it
    /// that is free, if that is at most `patience` later.
    pub fn book(&mut self, now: Ticks, wanted: Ticks, size: Ticks, patience: Ticks) -> Ticks {
        let time = wanted - size;
        while let Some(first) = self.0.first_entry()
            && *first.get() <= now
        {
            first.remove();
        }
        let period = self.0.range(..=time).next_back().filter(|&(_, &end)| end > time);
        let (start, free) = period.map_or((time, time), |(&start, &end)| (start, end));
        let mut end = free.saturating_add(size);
        while let Some((&next_start, &next_end)) = self.0.range(free..=end).next() {
            self.0.remove(&next_start);
            end = end.saturating_add(next_end - next_start);
        }
        self.0.insert(start, end);
        if free - time <= patience { free + size } else { wanted }
    }
}
