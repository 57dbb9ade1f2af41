//! Drawing a [`Chart`] with `plotters`.
//!
//! It places things at whole pixels, so a chart is drawn at twice the size at which it is shown.

use plotters::coord::Shift;
use plotters::coord::ranged1d::Ranged;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use unicode_width::UnicodeWidthChar;

use super::{Chart, Pen, Series};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;
type Pixel = (i32, i32);

/// Okabe and Ito's colours, which stay apart in each kind of colour blindness. Their yellow is too
/// pale for a line, and a dark wine stands in for it. Markers differ in shape as well.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0x00, 0x00, 0x00),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x88, 0x22, 0x55),
];
const INK: RGBColor = RGBColor(0x33, 0x33, 0x33);
const GREY: RGBColor = RGBColor(0x88, 0x88, 0x88);
const PALE: RGBColor = RGBColor(0xc8, 0xc8, 0xc8);
const GRID: RGBColor = RGBColor(0xe8, 0xe8, 0xe8);

const FONT_SIZE: i32 = 31;
const LINE: i32 = 38;
const SWATCH: i32 = 56;

/// A line with more points than this has markers only here and there.
const MARKERS: usize = 12;

/// A guess on the wide side, since no font is at hand to measure.
fn text_width(text: &str) -> i32 {
    let letter = |letter: char| match letter {
        'm' | 'w' | 'M' | 'W' | '%' | '@' | '…' => 25,
        'A'..='Z' | '&' | '+' | '<' | '=' | '>' => 20,
        ' '..='~' => 15,
        _ => 18 * letter.width().unwrap_or(1) as i32,
    };
    text.chars().map(letter).sum()
}

pub(super) fn draw(chart: &Chart, svg: &mut String) -> Drawn {
    let points = || chart.series.iter().flat_map(|series| &series.points);
    let x = chart.x.clone().with(points().map(|point| point.0)).settle(0.02);
    let y = chart.y.clone().with(points().map(|point| point.1)).settle(0.06);
    let width = if chart.is_wide { 2200 } else { 1080 };
    let (plot_height, left) = match y.names() {
        Some(names) => {
            (110 + 44 * names.len() as i32, 60 + names.iter().map(|it| text_width(it)).max().unwrap_or(0))
        }
        None => (if chart.is_wide { 680 } else { 540 }, if y.is_log() { 190 } else { 160 }),
    };
    let legend = lay_out_legend(&chart.series, width);
    let top = legend.last().map_or(0, |(_, at)| at.1) + LINE;

    let area = SVGBackend::with_string(svg, (width as u32, (top + plot_height) as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let font = ("sans-serif", FONT_SIZE).into_font().color(&INK);
    for (series, (x, y)) in legend {
        let sample = match series.pen {
            Pen::Dots(_) => vec![(x + SWATCH / 2, y)],
            _ => vec![(x, y), (x + SWATCH, y)],
        };
        stroke(&area, series.pen, &sample, Some((x + SWATCH / 2, y)))?;
        area.draw_text(&series.name, &font.pos(Pos::new(HPos::Left, VPos::Center)), (x + SWATCH + 10, y))?;
    }

    let (across, titles) = (x.range(), (x.title(), y.title()));
    let mut plot = ChartBuilder::on(&area)
        .margin_top(top)
        .margin_right(60)
        .margin_left(6)
        .margin_bottom(6)
        .x_label_area_size(96)
        .y_label_area_size(left)
        .build_cartesian_2d(x, y)?;
    let mut mesh = plot.configure_mesh();
    mesh.label_style(font.clone()).bold_line_style(GRID.stroke_width(2)).axis_style(GREY.stroke_width(2));
    mesh.set_tick_mark_size(LabelAreaPosition::Bottom, 10).x_desc(titles.0).y_desc(titles.1).draw()?;
    for series in &chart.series {
        let level = [across.start, across.end].map(|x| (x, series.points[0].1));
        let points = if series.is_level { &level[..] } else { &series.points };
        let pixels: Vec<_> = points.iter().map(|point| plot.backend_coord(point)).collect();
        stroke(&area, series.pen, &pixels, None)?;
    }
    area.present()
}

/// In rows above the plot, where it hides nothing.
fn lay_out_legend(series: &[Series], width: i32) -> Vec<(&Series, Pixel)> {
    let mut at = (20, LINE / 2);
    let place = |series: &Series| {
        let needs = SWATCH + 36 + text_width(&series.name);
        if at.0 + needs > width {
            at = (20, at.1 + LINE);
        }
        at.0 += needs;
        (at.0 - needs, at.1)
    };
    let named = || series.iter().filter(|series| !series.name.is_empty());
    named().zip(named().map(place)).collect()
}

/// A line's only `marker` may be given.
fn stroke(area: &Area<'_>, pen: Pen, pixels: &[Pixel], marker: Option<Pixel>) -> Drawn {
    let colour = |number: usize| COLOURS[number % COLOURS.len()];
    let path = |style: ShapeStyle| area.draw(&PathElement::new(pixels, style));
    let dashes =
        |on: u32, off: u32, style| area.draw(&DashedPathElement::new(pixels.iter().copied(), on, off, style));
    let mut pairs = pixels.chunks_exact(2).map(|pair| (pair[0], pair[1]));
    match pen {
        Pen::Backdrop => path(PALE.stroke_width(8)),
        Pen::Dashed => dashes(20, 10, INK.stroke_width(3)),
        Pen::Dotted => dashes(5, 9, INK.stroke_width(4)),
        Pen::Plain(number) => path(colour(number).stroke_width(4)),
        Pen::Spans => {
            pairs.try_for_each(|(from, to)| area.draw(&PathElement::new([from, to], GREY.stroke_width(3))))
        }
        Pen::Bars(number) => pairs.try_for_each(|((left, y), (right, _))| {
            area.draw(&Rectangle::new(
                [(left, y - 13), ((right - ((right - left) / 8).clamp(2, 5)).max(left + 2), y + 13)],
                colour(number).filled(),
            ))
        }),
        Pen::Dots(number) => pixels.iter().try_for_each(|&at| mark(area, number, at, 7)),
        Pen::Line(number) => {
            path(colour(number).stroke_width(4))?;
            // Staggered and of different sizes, so that lines which coincide can all be seen.
            let size = [13, 11, 8, 10][number % 4];
            let every = if pixels.len() > MARKERS { pixels.len().div_ceil(5) } else { 1 };
            let mut spaced = pixels.iter().skip(every * (number % 8) / 8).step_by(every);
            marker.map_or_else(
                || spaced.try_for_each(|&at| mark(area, number, at, size)),
                |at| mark(area, number, at, size),
            )
        }
    }
}

fn mark(area: &Area<'_>, number: usize, (x, y): Pixel, size: i32) -> Drawn {
    let colour = COLOURS[number % COLOURS.len()];
    let style = if number % 8 < 4 { colour.filled() } else { colour.stroke_width(3) };
    let outline = |corners: &[Pixel]| {
        let corners: Vec<_> =
            corners.iter().map(|(right, down)| (x + right * size, y + down * size)).collect();
        match style.filled {
            true => area.draw(&Polygon::new(corners, style)),
            false => area.draw(&PathElement::new([&corners[..], &corners[..2]].concat(), style)),
        }
    };
    match number % 8 {
        0 | 5 => area.draw(&Circle::new((x, y), size - 1, style)),
        1 | 6 => outline(&[(0, -1), (1, 1), (-1, 1)]),
        2 | 7 => outline(&[(-1, -1), (1, -1), (1, 1), (-1, 1)]),
        3 => area.draw(&Cross::new((x, y), size, colour.stroke_width(3))),
        _ => outline(&[(0, -1), (1, 0), (0, 1), (-1, 0)]),
    }
}
