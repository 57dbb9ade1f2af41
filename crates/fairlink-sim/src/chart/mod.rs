//! Charts, as SVG.
//!
//! A [`Chart`] only describes what to show: two axes, and plots of points that each have a [`Pen`].
//! [`draw`] turns every chart into SVG in the same way, so that they all look alike.

mod axis;
mod draw;

pub(crate) use self::axis::{Axis, Unit};

/// An x and a y, in the base units of their axes.
pub(crate) type Point = (f64, f64);

/// How a plot is drawn. A variant's number picks its colour and the shape of its markers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pen {
    /// A line with markers.
    Line(usize),
    /// A line with no markers, for a chart's only plot or one whose shape tells it apart.
    Plain(usize),
    /// Markers with no line.
    Dots(usize),
    /// A thick horizontal bar for each pair of points.
    Bars(usize),
    /// A thin grey stroke for each pair of points.
    Spans,
    /// A broad pale line, to lie behind the others.
    Backdrop,
    /// The line of an upper limit.
    Dashed,
    /// The line of a lower limit.
    Dotted,
}

/// One line or set of marks in a chart.
#[derive(Clone, Debug)]
struct Plot {
    /// The text in the legend, which leaves the plot out if this is empty.
    name: String,
    pen: Pen,
    points: Vec<Point>,
    /// Whether it is a horizontal line across the whole chart. It then has one point, whose x is NaN.
    is_level: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Chart {
    pub title: String,
    pub is_wide: bool,
    x: Axis,
    y: Axis,
    plots: Vec<Plot>,
}

/// Cuts the middle out of a name longer than `max_chars`. The end is kept, as that is often where names differ.
pub(crate) fn shorten(name: &str, max_chars: usize) -> String {
    let letters: Vec<char> = name.chars().collect();
    if letters.len() <= max_chars {
        return name.to_owned();
    }
    let tail = max_chars / 3;
    let head = max_chars - tail - 1;
    letters[..head].iter().chain(&['…']).chain(&letters[letters.len() - tail..]).collect()
}

impl Chart {
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self { title: title.into(), is_wide: false, x, y, plots: Vec::new() }
    }

    /// Makes the chart take a page's whole width.
    pub fn wide(self) -> Self {
        Self { is_wide: true, ..self }
    }

    /// Adds a plot. Points that the axes cannot show are left out, and so is a plot with no others.
    pub fn add(&mut self, name: &str, pen: Pen, points: impl IntoIterator<Item = Point>) {
        let points: Vec<_> =
            points.into_iter().filter(|&(x, y)| self.x.can_show(x) && self.y.can_show(y)).collect();
        if !points.is_empty() {
            self.plots.push(Plot { name: shorten(name, 40), pen, points, is_level: false });
        }
    }

    /// Adds a horizontal line across the whole chart.
    pub fn level(&mut self, name: &str, pen: Pen, y: f64) {
        self.plots.push(Plot { name: name.to_owned(), pen, points: vec![(f64::NAN, y)], is_level: true });
    }

    /// Whether there is nothing to show but horizontal lines.
    pub fn is_empty(&self) -> bool {
        self.plots.iter().all(|plot| plot.is_level)
    }

    /// Draws the chart as a whole SVG element, with its legend but not its title.
    pub fn svg(&self) -> String {
        let mut svg = String::new();
        draw::draw(self, &mut svg).expect("drawing into a string cannot fail");
        svg
    }
}
