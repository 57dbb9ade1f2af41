//! What each tenant is due at each replica: the shares of one limiter that had all their demand.

use fairlink::allocation::{Claim, Level, Tree};
use fairlink::{Class, Priority, Rate, Weight};

use crate::record::{Demand, Line, Plan, WHOLE_RATE};
use crate::table::{Row, TOTALS, Table};

/// A tenant that is not backlogged is taken to want this much more than it asks for.
const HEADROOM: f64 = 1.05;

/// A tenant that waits for a seat is taken to want the cost of its next request in this time.
const SECONDS_FOR_NEXT: f64 = 2.0;

/// Tenants that use different resources fit side by side. In so many rounds their shares are raised until one is full.
const ROUNDS: usize = 4;

/// `fairlink::allocation` shares a rate. This one, a second, stands for all of a total or for one seat.
const UNIT: f64 = 1e9;
const SEAT: f64 = 1e6;

/// The amounts are by row, and then by replica. A group's are the sums of its tenants'.
pub(crate) struct Shares {
    /// As parts of the totals, in the dominant resource.
    pub rates: Vec<Vec<f64>>,
    /// For each tenant, how much of each total it takes for a whole one of its dominant resource.
    pub mixes: Vec<Vec<f64>>,
    pub seats: Vec<Vec<f64>>,
}

impl Shares {
    pub fn find(table: &Table<'_>) -> Self {
        let totals: Vec<f64> = table.rows[TOTALS].plan.caps().map(|(_, cap)| cap.rate).collect();
        let mixes = mixes(table, &totals);
        let rates = share_rates(table, &totals, &mixes);
        Self { rates, mixes, seats: share_seats(table) }
    }
}

fn mixes(table: &Table<'_>, totals: &[f64]) -> Vec<Vec<f64>> {
    let mut sums = vec![vec![0.0; totals.len()]; table.rows.len()];
    for (position, row) in table.tenants() {
        for (_, demand) in row.demands() {
            let next = |resource: usize| demand.next.as_ref().map_or(0.0, |(cost, _)| cost[resource] as f64);
            let is_in_use = demand.rates.iter().any(|&rate| rate > 0.0);
            for (resource, total) in totals.iter().enumerate() {
                let amount = if is_in_use { demand.rates[resource].into() } else { next(resource) };
                table.path(position).for_each(|row| sums[row][resource] += amount / total);
            }
        }
    }
    for sum in &mut sums {
        let dominant = sum.iter().copied().fold(0.0, f64::max);
        sum.iter_mut().for_each(|part| *part = if dominant > 0.0 { *part / dominant } else { 1.0 });
    }
    sums
}

fn share_rates(table: &Table<'_>, totals: &[f64], mixes: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let available = |plan: &Plan, resource| {
        table.available(plan, Line::Rate(resource), WHOLE_RATE) as f64 / WHOLE_RATE as f64
    };
    let wanted = |demand: &Demand| {
        let used =
            demand.rates.iter().zip(totals).map(|(&rate, total)| f64::from(rate) / total).fold(0.0, f64::max);
        if demand.is_backlogged && !demand.lacks_seat {
            return f64::INFINITY;
        }
        // One that waits for a seat has used nothing, and needs tokens when the seat comes.
        let next = demand
            .next
            .iter()
            .flat_map(|(cost, _)| cost)
            .zip(totals)
            .map(|(&cost, total)| cost as f64 / total);
        if demand.lacks_seat {
            next.map(|size| size / SECONDS_FOR_NEXT).fold(used, f64::max)
        } else {
            used * HEADROOM
        }
    };
    let demands = demands(table, |row, replica| row.demand(replica).map_or(0.0, wanted));
    let tree = tree(table, &demands, UNIT, |position, plan| {
        let caps = plan.caps().map(|(resource, cap)| {
            cap.rate * available(plan, resource) / (totals[resource] * mixes[position][resource])
        });
        (plan.floor / totals[0], caps.fold(f64::INFINITY, f64::min))
    });

    let whole = available(table.rows[TOTALS].plan, 0);
    let mut capacity = whole;
    let mut rates = allocate(table, &tree, &demands, capacity, UNIT);
    for _ in 0..if totals.len() > 1 { ROUNDS } else { 0 } {
        let used = |resource| {
            table.tenants().map(|(row, _)| rates[row].iter().sum::<f64>() * mixes[row][resource]).sum()
        };
        let fullest = (0..totals.len()).map(used).fold(0.0, f64::max);
        if fullest <= 0.0 {
            break;
        }
        capacity = (capacity * whole / fullest).min(whole * totals.len() as f64);
        rates = allocate(table, &tree, &demands, capacity, UNIT);
    }
    rates
}

fn share_seats(table: &Table<'_>) -> Vec<Vec<f64>> {
    if table.rows.iter().all(|row| row.plan.seats.is_none()) {
        return vec![vec![0.0; table.replicas]; table.rows.len()];
    }
    let available = |plan: &Plan| {
        plan.seats.map_or(f64::INFINITY, |seats| table.available(plan, Line::Seats, seats) as f64)
    };
    let demands = demands(table, |row, replica| {
        let lacks_seat = row.demand(replica).is_some_and(|demand| demand.lacks_seat);
        let has_next =
            row.plan.seats.is_some() && row.demand(replica).is_some_and(|demand| demand.next.is_some());
        if lacks_seat {
            f64::INFINITY
        } else {
            (row.in_use(replica, Line::Seats) + u64::from(has_next)) as f64
        }
    });
    let tree = tree(table, &demands, SEAT, |_, plan| (0.0, available(plan)));
    allocate(table, &tree, &demands, available(table.rows[TOTALS].plan), SEAT)
}

fn demands(table: &Table<'_>, of_tenant: impl Fn(&Row<'_>, usize) -> f64) -> Vec<Vec<f64>> {
    let of_row = |row: &Row<'_>| {
        (0..table.replicas)
            .map(|replica| if row.is_tenant() { of_tenant(row, replica) } else { 0.0 })
            .collect()
    };
    table.rows.iter().map(of_row).collect()
}

/// Its classes are the rows after the totals. `limits` gives a row's floor and its cap.
fn tree(
    table: &Table<'_>,
    demands: &[Vec<f64>],
    unit: f64,
    limits: impl Fn(usize, &Plan) -> (f64, f64),
) -> Tree {
    let mut tree = Tree::new();
    for (position, row) in table.rows.iter().enumerate().skip(1) {
        let (floor, mut cap) = limits(position, row.plan);
        if row.is_tenant() {
            cap = cap.min(demands[position].iter().sum());
        }
        let class = Class::new()
            .weight(Weight::new(row.plan.weight).unwrap_or_default())
            .priority(Priority::new(row.plan.priority).unwrap_or_default())
            .floor((floor > 0.0).then(|| rate(floor, unit)))
            .cap(rate(cap, unit));
        let parent = row.parent.and_then(|parent| parent.checked_sub(1));
        tree.add_class(parent, class).expect("a table's rows are not too deep, and follow their parents");
    }
    tree
}

/// Shares a capacity among the tenants, and each tenant's share equally among its replicas, up to their demands.
fn allocate(table: &Table<'_>, tree: &Tree, demands: &[Vec<f64>], capacity: f64, unit: f64) -> Vec<Vec<f64>> {
    let shares =
        tree.allocate(rate(capacity, unit), |class| demands[class + 1].iter().any(|&demand| demand > 0.0));
    let mut amounts = vec![vec![0.0; table.replicas]; table.rows.len()];
    for (position, _) in table.tenants() {
        let Some(share) = shares[position - 1] else { continue };
        let wanting = || demands[position].iter().copied().enumerate().filter(|&(_, demand)| demand > 0.0);
        let claims: Vec<_> =
            wanting().map(|(_, demand)| Claim::new(Weight::ONE, rate(demand, unit))).collect();
        let level = Level::find(share.rate, &claims);
        for ((replica, demand), &claim) in wanting().zip(&claims) {
            let amount = (level.rate(claim).as_per_second() / unit).min(demand);
            table.path(position).for_each(|row| amounts[row][replica] += amount);
        }
    }
    amounts
}

/// The nearest rate that there is.
fn rate(amount: f64, unit: f64) -> Rate {
    Rate::per_second(((amount * unit) as u64).clamp(1, 1_000_000_000_000)).expect("it is in range")
}
