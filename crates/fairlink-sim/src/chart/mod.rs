//! Charts, as SVG. All are described here and drawn in one way, so that they read alike.

mod axis;
mod draw;

pub(crate) use self::axis::{Axis, Unit};

pub(crate) type Point = (f64, f64);

/// How a series is drawn. A number picks its colour and the shape of its markers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pen {
    Line(usize),
    /// A line with no markers, for a chart's only series or one whose shape tells it apart.
    Plain(usize),
    Dots(usize),
    /// Thick and thin strokes, each between two points.
    Bars(usize),
    Spans,
    /// Broad and pale, behind the others.
    Backdrop,
    /// For limits: an upper one, and a lower one.
    Dashed,
    Dotted,
}

#[derive(Clone, Debug)]
struct Series {
    /// If it is empty, the legend leaves the series out.
    name: String,
    pen: Pen,
    points: Vec<Point>,
    /// Whether its points' x means nothing, and it runs right across.
    is_level: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Chart {
    pub title: String,
    pub is_wide: bool,
    x: Axis,
    y: Axis,
    series: Vec<Series>,
}

/// A name, cut to at most so many characters. The end is kept, as that is often where names differ.
pub(crate) fn shorten(name: &str, most: usize) -> String {
    let letters: Vec<char> = name.chars().collect();
    if letters.len() <= most {
        return name.to_owned();
    }
    letters[..most - most / 3 - 1].iter().chain(&['…']).chain(&letters[letters.len() - most / 3..]).collect()
}

impl Chart {
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self { title: title.into(), is_wide: false, x, y, series: Vec::new() }
    }

    /// It takes a page's whole width.
    pub fn wide(self) -> Self {
        Self { is_wide: true, ..self }
    }

    /// Points that the axes cannot show are left out, and so is a series with none.
    pub fn add(&mut self, name: &str, pen: Pen, points: impl IntoIterator<Item = Point>) {
        let points: Vec<_> =
            points.into_iter().filter(|&(x, y)| self.x.can_show(x) && self.y.can_show(y)).collect();
        if !points.is_empty() {
            self.series.push(Series { name: shorten(name, 40), pen, points, is_level: false });
        }
    }

    /// A horizontal line.
    pub fn level(&mut self, name: &str, pen: Pen, y: f64) {
        self.series.push(Series { name: name.to_owned(), pen, points: vec![(f64::NAN, y)], is_level: true });
    }

    pub fn is_empty(&self) -> bool {
        self.series.iter().all(|series| series.is_level)
    }

    /// A whole SVG element, with its legend but not its title.
    pub fn svg(&self) -> String {
        let mut svg = String::new();
        draw::draw(self, &mut svg).expect("drawing into a string cannot fail");
        svg
    }
}
