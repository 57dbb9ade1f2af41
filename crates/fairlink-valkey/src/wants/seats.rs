//! Divides a limit's seats among the replicas.

use std::collections::BTreeMap;

use super::{Want, fractions};
use crate::record::Line;
use crate::table::{Row, Table};

/// Seats are whole, so the replicas that get the odd ones change this often, in milliseconds.
const SEAT_TURN: u64 = 5000;

/// In milliseconds. A replica that has waited so long with no seat is the next to get one.
const SEAT_WAIT: u64 = 2000;

/// By row, the replicas that hold no seat there although a request has long waited, with the time at which it began.
pub(super) fn seatless(table: &Table<'_>) -> Vec<BTreeMap<usize, u64>> {
    let mut seatless = vec![BTreeMap::new(); table.rows.len()];
    for (tenant, row) in table.tenants() {
        for (replica, demand) in row.demands() {
            let Some((_, since)) =
                demand.next.as_ref().filter(|(_, since)| table.now.saturating_sub(*since) >= SEAT_WAIT)
            else {
                continue;
            };
            // A tenant that waits for tokens keeps a seat of its own, but none that others could use.
            for position in table.path(tenant).filter(|&position| position == tenant || demand.lacks_seat) {
                if table.rows[position].in_use(replica, Line::Seats) == 0 {
                    let first = seatless[position].entry(replica).or_insert(*since);
                    *first = (*first).min(*since);
                }
            }
        }
    }
    seatless
}

pub(super) fn divide_seats(
    table: &Table<'_>,
    row: &Row<'_>,
    seats: u64,
    shares: &[f64],
    seatless: &BTreeMap<usize, u64>,
    want: &mut Want,
) {
    let safe = row.plan.safe[Line::Seats] as f64;
    if row.parent.is_some() && shares.iter().all(|&share| share <= safe) {
        return;
    }
    // Those that have none, and are due less than one, get one each in the order in which they began to wait.
    let available = table.available(row.plan, Line::Seats, seats);
    let mut first: Vec<_> = seatless
        .iter()
        .filter(|&(&replica, _)| shares[replica] > 0.0 && shares[replica] < 1.0)
        .map(|(&replica, &since)| (since, replica))
        .collect();
    first.sort_unstable();
    first.truncate(usize::try_from(available).unwrap_or(usize::MAX));
    let is_first = |replica: usize| first.iter().any(|&(_, other)| other == replica);
    let shares: Vec<_> = shares
        .iter()
        .enumerate()
        .map(|(replica, &share)| if is_first(replica) { 0.0 } else { share })
        .collect();
    let available = (available - first.len() as u64) as f64;

    let spare = (available - shares.iter().sum::<f64>()).max(0.0);
    let takers = fractions(shares.iter().map(|share| share + 0.5).collect());
    let amounts = fractions(shares.iter().zip(takers).map(|(share, part)| share + spare * part).collect());
    // Rounding the running sum from a changing offset gives each replica its fraction of a seat on average. Multiples
    // of the golden ratio spread the offsets evenly.
    let offset = ((table.now / SEAT_TURN) as f64 * 0.618_033_988_749_895).fract().clamp(0.01, 0.99);
    let up_to = |replica: usize| (amounts[..replica].iter().sum::<f64>() * available + offset) as u64;
    want.claim[Line::Seats] = up_to(table.own + 1) - up_to(table.own) + u64::from(is_first(table.own));
}
