//! Divides each limit among the replicas by their shares, and gives this replica's part.
//!
//! Every replica works out the same division from the same records. What it may really take is for `claims.rs` to say.

mod bucket;
mod seats;

use self::bucket::{Bucket, needs};
use self::seats::{divide_seats, seatless};
use crate::record::{Claim, Line};
use crate::shares::Shares;
use crate::table::{Row, TOTALS, Table};

pub(crate) struct Want {
    /// Its part of the weight, if it has a demand.
    pub weight: Option<f64>,
    pub claim: Claim,
    /// By resource, the cost of the requests elsewhere that wait for tokens from it.
    pub awaited: Vec<u64>,
    /// By resource, the cost of a request here whose turn it is to overdraw a tenant's cap.
    pub overdraft: Vec<Option<u64>>,
}

/// By row.
pub(crate) fn wants(table: &Table<'_>) -> Vec<Want> {
    let shares = Shares::find(table);
    let resources = table.rows[TOTALS].plan.caps.len();
    let needs: Vec<_> = (0..resources).map(|resource| needs(table, &shares, resource)).collect();
    let lacks_seat = |row: &Row<'_>| row.demands().any(|(_, demand)| demand.lacks_seat);
    let seats_in_demand = shares.seats[TOTALS].iter().sum::<f64>() + 0.5;
    let seats_bind = table.rows.iter().any(lacks_seat)
        && table.rows[TOTALS].plan.seats.is_some_and(|seats| {
            seats_in_demand >= table.available(table.rows[TOTALS].plan, Line::Seats, seats) as f64
        });

    let seatless = seatless(table);

    let want = |(position, row): (usize, &Row<'_>)| {
        // With a weight in proportion to its share here, the replica's own limiter arrives at that share.
        let amounts = if seats_bind { &shares.seats[position] } else { &shares.rates[position] };
        let weight = (amounts[table.own] > 0.0).then(|| amounts[table.own] / amounts.iter().sum::<f64>());
        let mut want = Want {
            weight,
            claim: row.plan.safe.clone(),
            awaited: vec![0; resources],
            overdraft: vec![None; resources],
        };
        for (resource, cap) in row.plan.caps() {
            Bucket { table, row, resource, cap, needs: &needs[resource][position] }.divide(&mut want);
        }
        if let Some(seats) = row.plan.seats {
            divide_seats(table, row, seats, &shares.seats[position], &seatless[position], &mut want);
        }
        want
    };
    table.rows.iter().enumerate().map(want).collect()
}

/// The amounts as parts of their sum; equal parts if that is zero.
fn fractions(mut amounts: Vec<f64>) -> Vec<f64> {
    let sum: f64 = amounts.iter().sum();
    let equal = 1.0 / amounts.len() as f64;
    amounts.iter_mut().for_each(|amount| *amount = if sum > 0.0 { *amount / sum } else { equal });
    amounts
}
