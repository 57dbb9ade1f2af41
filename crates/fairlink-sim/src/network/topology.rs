//! A drawing of a network's hops, as boxes on a grid with arrows between them.

use std::collections::{BTreeSet, HashMap};

use fairlink_policy::network::Network;
use fairlink_text::show;
use maud::{Markup, html};

use super::report::Report;
use crate::chart::shorten;

/// The most hops that are drawn.
pub(super) const MAX_DRAWN: usize = 36;

const COLUMNS: usize = 6;

// Lengths in pixels.
const MARGIN: usize = 20;
const BOX_WIDTH: usize = 140;
const BOX_HEIGHT: usize = 62;
const CELL_WIDTH: usize = 186;
const CELL_HEIGHT: usize = 100;

/// Where a hop's box is on the grid.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Cell {
    column: usize,
    row: usize,
}

impl Cell {
    fn left(self) -> usize {
        MARGIN + self.column * CELL_WIDTH
    }

    fn top(self) -> usize {
        MARGIN + self.row * CELL_HEIGHT
    }
}

#[derive(Default)]
struct Layout {
    /// The hops that are drawn, in the order in which the flows reach them.
    hops: Vec<usize>,
    cells: HashMap<usize, Cell>,
    /// How many boxes each column has.
    heights: [usize; COLUMNS],
}

impl Layout {
    /// Puts each hop one column past the hop that first led to it, in the first row that is free there.
    fn new(network: &Network) -> Self {
        let mut layout = Self::default();
        for flow in &network.flows {
            let mut column = 0;
            for &hop in &flow.path {
                if !layout.cells.contains_key(&hop) && layout.hops.len() < MAX_DRAWN {
                    layout.cells.insert(hop, Cell { column, row: layout.heights[column] });
                    layout.heights[column] += 1;
                    layout.hops.push(hop);
                }
                if let Some(cell) = layout.cells.get(&hop) {
                    column = (cell.column + 1) % COLUMNS;
                }
            }
        }
        layout
    }
}

/// The SVG path of an arrow. One that does not go to the next column runs in the gaps between the boxes.
fn arrow(from: Cell, to: Cell) -> String {
    let start_x = from.left() + BOX_WIDTH;
    let start_y = from.top() + BOX_HEIGHT / 2;
    let end_x = to.left() - 2;
    let end_y = to.top() + BOX_HEIGHT / 2;
    if to.column == from.column + 1 {
        return format!("M{start_x} {start_y} L{end_x} {end_y}");
    }
    let below_target = to.top() + BOX_HEIGHT + 16;
    let before_target = to.left() - 16;
    format!("M{start_x} {start_y} h12 V{below_target} H{before_target} V{end_y} H{end_x}")
}

/// The drawing, as SVG. An arrow joins two hops that some flow crosses in turn.
pub(super) fn topology(network: &Network, report: &Report<'_>) -> Markup {
    let layout = Layout::new(network);
    let mut arrows = BTreeSet::new();
    for pair in network.flows.iter().flat_map(|flow| flow.path.windows(2)) {
        if let (Some(&from), Some(&to)) = (layout.cells.get(&pair[0]), layout.cells.get(&pair[1])) {
            arrows.insert((from, to));
        }
    }
    let height = MARGIN + CELL_HEIGHT * layout.heights.into_iter().max().unwrap_or(0);
    html! {
        svg viewBox={ "0 0 " (COLUMNS * CELL_WIDTH + 4) " " (height) } role="img" aria-label="Topology" font-size="12" text-anchor="middle" {
            marker id="head" viewBox="0 0 8 8" refX="7" refY="4" markerWidth="7" markerHeight="7" orient="auto" {
                path d="M0 0L8 4L0 8z" fill="#555" {}
            }
            @for &(from, to) in &arrows { path d=(arrow(from, to)) fill="none" stroke="#555" marker-end="url(#head)" {} }
            @for &index in &layout.hops {
                @let hop = &network.hops[index];
                @let cell = layout.cells[&index];
                @let middle = cell.left() + BOX_WIDTH / 2;
                rect x=(cell.left()) y=(cell.top()) width=(BOX_WIDTH) height=(BOX_HEIGHT) rx="6" fill="#dcedf7" stroke="#005a8e" {}
                text x=(middle) y=(cell.top() + 18) font-weight="600" { (shorten(&hop.name, 16)) }
                text x=(middle) y=(cell.top() + 35) { (show::rate(hop.rate.as_bits_per_second())) ", " (show::time(hop.delay.as_secs_f64())) }
                text x=(middle) y=(cell.top() + 52) { (hop.discipline.name()) ", " ((100.0 * report.hops[index].utilization).round()) "% busy" }
            }
        }
    }
}
