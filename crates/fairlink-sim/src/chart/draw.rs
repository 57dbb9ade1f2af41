//! Drawing a [`Chart`] with `plotters`.
//!
//! `plotters` places things at whole pixels, so a chart is drawn at twice the size at which it is shown.

use plotters::coord::Shift;
use plotters::coord::ranged1d::Ranged;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use unicode_width::UnicodeWidthChar;

use super::{Chart, Pen, Plot};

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
/// The height of a row of the legend.
const LINE_HEIGHT: i32 = 38;
/// The width of the sample of a pen in the legend.
const SWATCH: i32 = 56;

/// A line with more points than this has markers on only about five of them.
const MAX_MARKED_POINTS: usize = 12;

/// An estimate of a text's width in pixels. It errs on the wide side, since no font is at hand to measure.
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
    let points = || chart.plots.iter().flat_map(|plot| &plot.points);
    let x_axis = chart.x.clone().with(points().map(|&(x, _)| x)).padded(0.02);
    let y_axis = chart.y.clone().with(points().map(|&(_, y)| y)).padded(0.06);
    let width = if chart.is_wide { 2200 } else { 1080 };
    let height = match y_axis.names() {
        Some(names) => 110 + 44 * names.len() as i32,
        None if chart.is_wide => 680,
        None => 540,
    };
    let y_labels_width = match y_axis.names() {
        Some(names) => 60 + names.iter().map(|name| text_width(name)).max().unwrap_or(0),
        None if y_axis.is_log() => 190,
        None => 160,
    };
    let legend = lay_out_legend(&chart.plots, width);
    let legend_height = legend.last().map_or(0, |entry| entry.y) + LINE_HEIGHT;

    let size = (width as u32, (legend_height + height) as u32);
    let area = SVGBackend::with_string(svg, size).into_drawing_area();
    area.fill(&WHITE)?;
    let font = ("sans-serif", FONT_SIZE).into_font().color(&INK);
    for LegendEntry { plot, x, y } in legend {
        draw_swatch(&area, plot.pen, (x, y))?;
        area.draw_text(&plot.name, &font.pos(Pos::new(HPos::Left, VPos::Center)), (x + SWATCH + 10, y))?;
    }

    let x_range = x_axis.range();
    let x_title = x_axis.title();
    let y_title = y_axis.title();
    let mut frame = ChartBuilder::on(&area)
        .margin_top(legend_height)
        .margin_right(60)
        .margin_left(6)
        .margin_bottom(6)
        .x_label_area_size(96)
        .y_label_area_size(y_labels_width)
        .build_cartesian_2d(x_axis, y_axis)?;
    let mut mesh = frame.configure_mesh();
    mesh.label_style(font.clone()).bold_line_style(GRID.stroke_width(2)).axis_style(GREY.stroke_width(2));
    mesh.set_tick_mark_size(LabelAreaPosition::Bottom, 10).x_desc(x_title).y_desc(y_title).draw()?;
    for plot in &chart.plots {
        let pixels: Vec<Pixel> = if plot.is_level {
            let (_, y) = plot.points[0];
            vec![frame.backend_coord(&(x_range.start, y)), frame.backend_coord(&(x_range.end, y))]
        } else {
            plot.points.iter().map(|point| frame.backend_coord(point)).collect()
        };
        draw_strokes(&area, plot.pen, &pixels)?;
        draw_markers(&area, plot.pen, &pixels)?;
    }
    area.present()
}

/// A plot's place in the legend: `x` is the left end of its swatch, and `y` the middle of its row.
struct LegendEntry<'a> {
    plot: &'a Plot,
    x: i32,
    y: i32,
}

/// Sets out the legend in rows above the chart, where it hides nothing.
fn lay_out_legend(plots: &[Plot], width: i32) -> Vec<LegendEntry<'_>> {
    const INDENT: i32 = 20;
    let mut entries = Vec::new();
    let mut x = INDENT;
    let mut y = LINE_HEIGHT / 2;
    for plot in plots.iter().filter(|plot| !plot.name.is_empty()) {
        let entry_width = SWATCH + 36 + text_width(&plot.name);
        if x + entry_width > width {
            x = INDENT;
            y += LINE_HEIGHT;
        }
        entries.push(LegendEntry { plot, x, y });
        x += entry_width;
    }
    entries
}

/// Draws the legend's sample of a pen: a short stroke, with a marker in its middle.
fn draw_swatch(area: &Area<'_>, pen: Pen, (x, y): Pixel) -> Drawn {
    draw_strokes(area, pen, &[(x, y), (x + SWATCH, y)])?;
    draw_markers(area, pen, &[(x + SWATCH / 2, y)])
}

fn colour(number: usize) -> RGBColor {
    COLOURS[number % COLOURS.len()]
}

/// Draws the lines or bars that a pen makes of these points, if it makes any.
fn draw_strokes(area: &Area<'_>, pen: Pen, pixels: &[Pixel]) -> Drawn {
    let path = |style: ShapeStyle| area.draw(&PathElement::new(pixels, style));
    let dashes =
        |on: u32, off: u32, style| area.draw(&DashedPathElement::new(pixels.iter().copied(), on, off, style));
    match pen {
        Pen::Backdrop => path(PALE.stroke_width(8))?,
        Pen::Dashed => dashes(20, 10, INK.stroke_width(3))?,
        Pen::Dotted => dashes(5, 9, INK.stroke_width(4))?,
        Pen::Plain(number) | Pen::Line(number) => path(colour(number).stroke_width(4))?,
        Pen::Spans => {
            for pair in pixels.chunks_exact(2) {
                area.draw(&PathElement::new(pair, GREY.stroke_width(3)))?;
            }
        }
        Pen::Bars(number) => {
            for pair in pixels.chunks_exact(2) {
                let (left, y) = pair[0];
                let (right, _) = pair[1];
                // A gap keeps bars that touch apart, and a least width keeps a short one visible.
                let gap = ((right - left) / 8).clamp(2, 5);
                let right = (right - gap).max(left + 2);
                area.draw(&Rectangle::new([(left, y - 13), (right, y + 13)], colour(number).filled()))?;
            }
        }
        Pen::Dots(_) => {}
    }
    Ok(())
}

/// Draws the markers that a pen puts on these points, if it has any.
fn draw_markers(area: &Area<'_>, pen: Pen, pixels: &[Pixel]) -> Drawn {
    match pen {
        Pen::Dots(number) => {
            for &pixel in pixels {
                draw_marker(area, number, pixel, 7)?;
            }
        }
        Pen::Line(number) => {
            // Markers are staggered and of different sizes, so that lines which coincide can all be seen.
            let size = [13, 11, 8, 10][number % 4];
            let spacing = if pixels.len() > MAX_MARKED_POINTS { pixels.len().div_ceil(5) } else { 1 };
            let first = spacing * (number % 8) / 8;
            for &pixel in pixels.iter().skip(first).step_by(spacing) {
                draw_marker(area, number, pixel, size)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Draws one of eight markers. The first four are filled, and the others are outlines.
fn draw_marker(area: &Area<'_>, number: usize, (x, y): Pixel, size: i32) -> Drawn {
    const TRIANGLE: &[Pixel] = &[(0, -1), (1, 1), (-1, 1)];
    const SQUARE: &[Pixel] = &[(-1, -1), (1, -1), (1, 1), (-1, 1)];
    const DIAMOND: &[Pixel] = &[(0, -1), (1, 0), (0, 1), (-1, 0)];
    let colour = colour(number);
    let style = if number % 8 < 4 { colour.filled() } else { colour.stroke_width(3) };
    let polygon = |shape: &[Pixel]| {
        let corners: Vec<_> = shape.iter().map(|(right, down)| (x + right * size, y + down * size)).collect();
        if style.filled {
            area.draw(&Polygon::new(corners, style))
        } else {
            // The path goes over its first side again, so that the first corner is joined like the rest.
            area.draw(&PathElement::new([&corners[..], &corners[..2]].concat(), style))
        }
    };
    match number % 8 {
        0 | 5 => area.draw(&Circle::new((x, y), size - 1, style)),
        1 | 6 => polygon(TRIANGLE),
        2 | 7 => polygon(SQUARE),
        3 => area.draw(&Cross::new((x, y), size, colour.stroke_width(3))),
        _ => polygon(DIAMOND),
    }
}
