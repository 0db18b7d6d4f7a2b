//! The kinds of plot, each as an SVG that stands alone. The SVG back end escapes all text.

use std::ops::Range;

use anyhow::Result;
use mendfs_core::plan::{Curve, Point, Service};
use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::output::{figure, text};

// From the palette of Okabe and Ito, which colour-blind readers can tell apart.
pub const BLUE: RGBColor = RGBColor(0, 114, 178);
pub const ORANGE: RGBColor = RGBColor(230, 159, 0);
pub const GREEN: RGBColor = RGBColor(0, 158, 115);
pub const GREY: RGBColor = RGBColor(153, 153, 153);
const PURPLE: RGBColor = RGBColor(204, 121, 167);
const SKY: RGBColor = RGBColor(86, 180, 233);
const RED: RGBColor = RGBColor(213, 94, 0);
pub const COLOURS: [RGBColor; 8] = [BLUE, GREEN, ORANGE, GREY, PURPLE, SKY, RED, BLACK];
const GRID: RGBColor = RGBColor(228, 228, 228);

const FONT: (&str, u32) = ("sans-serif", 16);
const WIDTH: u32 = 720;
const PLANE_HEIGHT: u32 = 400;
const LEGEND_HEIGHT: u32 = 30;
const AXIS_HEIGHT: u32 = 46;
const BAR_HEIGHT: u32 = 11;
const MARGIN: u32 = 14;
/// No font is at hand to measure with; most text is narrower than this.
const CHARACTER_WIDTH: u32 = 8;
const LONGEST_LABEL: usize = 24;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Plane<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// One group of bars for each label.
pub struct Bars {
    /// What the labels are.
    pub heading: &'static str,
    pub labels: Vec<String>,
    pub axis: &'static str,
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: &'static str,
    pub colour: RGBColor,
    /// One for each label.
    pub values: Vec<f64>,
}

pub fn bars(bars: &Bars) -> Result<String> {
    let labels: Vec<String> = bars.labels.iter().map(|label| shortened(label)).collect();
    let label_width = labels.iter().map(|label| width_of(label)).max().unwrap_or(0) + MARGIN;
    // Each group has the width of one more bar, which separates it from the next.
    let (slots, groups) = (bars.series.len() + 1, labels.len().max(1));
    let rows = (slots * groups) as f64;
    let height = rows as u32 * BAR_HEIGHT + AXIS_HEIGHT + 2 * MARGIN;
    let legend: Vec<_> = bars.series.iter().map(|series| (series.name, series.colour)).collect();
    picture(height, &legend, |area| {
        let lengths = bars.series.iter().flat_map(|series| series.values.iter().copied());
        let mut chart = frame(area, label_width, span(lengths.chain([0.0])), 0.0..rows)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh().y_labels(0).max_light_lines(0).bold_line_style(GRID).label_style(FONT);
        mesh.x_desc(bars.axis).x_label_formatter(&|&value| figure(value)).draw()?;
        for (group, label) in labels.iter().enumerate() {
            let top = rows - (group * slots) as f64 - 0.5;
            chart.draw_series(bars.series.iter().enumerate().map(|(slot, series)| {
                let top = top - slot as f64;
                Rectangle::new([(0.0, top), (series.values[group], top - 0.9)], series.colour.filled())
            }))?;
            let (x, y) = chart.backend_coord(&(0.0, top - bars.series.len() as f64 / 2.0));
            let style = TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center));
            area.draw_text(label, &style, (x - MARGIN as i32 / 2, y - area.get_base_pixel().1))?;
        }
        Ok(())
    })
}

pub fn trade_off(curves: &[Curve], plan: Option<Point>) -> Result<String> {
    let coloured = || curves.iter().zip([BLUE, GREEN, PURPLE, GREY].into_iter().cycle());
    let mut legend: Vec<_> = coloured().map(|(curve, colour)| (curve.name.as_str(), colour)).collect();
    legend.extend(plan.map(|_| ("this policy", ORANGE)));
    let points = curves.iter().flat_map(|curve| &curve.points).chain(&plan).map(|point| [point.stored, point.sent]);
    picture(PLANE_HEIGHT, &legend, |area| {
        let axes = ["Stored on each node, for each byte of user data", "Sent for each newcomer"];
        let mut chart = plane(area, axes, &points.collect::<Vec<_>>())?;
        for (curve, colour) in coloured() {
            let line = curve.points.iter().map(|point| (point.stored, point.sent));
            chart.draw_series(LineSeries::new(line, colour.filled().stroke_width(2)).point_size(3))?;
        }
        chart.draw_series(plan.map(|point| Circle::new((point.stored, point.sent), 7, ORANGE.stroke_width(3))))?;
        Ok(())
    })
}

/// Each line has a name and its points.
pub fn lines(lines: &[(String, Vec<[f64; 2]>)], axes: [&str; 2]) -> Result<String> {
    let coloured = || lines.iter().zip(COLOURS.into_iter().cycle());
    let legend: Vec<_> = coloured().map(|((name, _), colour)| (name.as_str(), colour)).collect();
    picture(PLANE_HEIGHT, &legend, |area| {
        let mut chart = plane(area, axes, &lines.iter().flat_map(|(_, points)| points.clone()).collect::<Vec<_>>())?;
        for ((_, points), colour) in coloured() {
            let line = points.iter().map(|&[x, y]| (x, y));
            chart.draw_series(LineSeries::new(line, colour.filled().stroke_width(2)).point_size(3))?;
        }
        Ok(())
    })
}

/// The rates served for the first two files, of which there must be two, and the demands on them.
pub fn service_region(service: &Service) -> Result<String> {
    let corners: Vec<_> = service.region.iter().map(|&[first, second]| (first, second)).collect();
    let demands = || service.demands.iter().map(|demand| [demand[0], demand[1]]);
    picture(PLANE_HEIGHT, &[("served while other files are idle", BLUE), ("demands", ORANGE)], |area| {
        let axes = ["Rate of file 1, in units of one node's rate", "Rate of file 2"];
        let mut chart = plane(area, axes, &service.region.iter().copied().chain(demands()).collect::<Vec<_>>())?;
        chart.draw_series([Polygon::new(corners.clone(), BLUE.mix(0.2))])?;
        chart.draw_series(LineSeries::new(corners.iter().chain(corners.first()).copied(), BLUE.stroke_width(2)))?;
        chart.draw_series(demands().map(|[first, second]| Circle::new((first, second), 5, ORANGE.filled())))?;
        Ok(())
    })
}

/// A white picture with the legend on top, and under it what `draw` makes.
fn picture(height: u32, legend: &[(&str, RGBColor)], draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let (mut svg, mut places, mut next) = (String::new(), Vec::new(), (MARGIN, 0));
    for (name, _) in legend {
        let width = 2 * BAR_HEIGHT + width_of(name);
        let (x, row) = if next.0 > MARGIN && next.0 + width > WIDTH { (MARGIN, next.1 + 1) } else { next };
        places.push((x as i32, ((row + 1) * LEGEND_HEIGHT * 2 / 3) as i32));
        next = (x + width, row);
    }
    {
        let legend_height = LEGEND_HEIGHT + next.1 * LEGEND_HEIGHT * 2 / 3;
        let whole = SVGBackend::with_string(&mut svg, (WIDTH, legend_height + height)).into_drawing_area();
        whole.fill(&WHITE)?;
        let ((top, rest), side) = (whole.split_vertically(legend_height), BAR_HEIGHT as i32);
        for (&(name, colour), (x, y)) in legend.iter().zip(places) {
            top.draw(&Rectangle::new([(x, y - side / 2), (x + side, y + side / 2)], colour.filled()))?;
            top.draw_text(name, &TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center)), (x + side + 5, y))?;
        }
        draw(&rest)?;
        whole.present()?;
    }
    Ok(svg)
}

fn frame<'a, 'b>(area: &'a Area<'b>, left_width: u32, x: Range<f64>, y: Range<f64>) -> Result<Plane<'a, 'b>> {
    let mut builder = ChartBuilder::on(area);
    builder.margin(MARGIN).margin_right(2 * MARGIN).x_label_area_size(AXIS_HEIGHT).y_label_area_size(left_width);
    Ok(builder.build_cartesian_2d(x, y)?)
}

/// Two axes that hold all of `points`.
fn plane<'a, 'b>(area: &'a Area<'b>, axes: [&str; 2], points: &[[f64; 2]]) -> Result<Plane<'a, 'b>> {
    let [x, y] = [0, 1].map(|axis| span(points.iter().map(|point| point[axis])));
    let mut chart = frame(area, 70, x, y)?;
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0).bold_line_style(GRID).label_style(FONT).x_desc(axes[0]).y_desc(axes[1]);
    mesh.x_label_formatter(&|&value| figure(value)).y_label_formatter(&|&value| figure(value)).draw()?;
    Ok(chart)
}

/// A range a little wider than `values`, which are not negative. It is never empty, as the plotter needs.
fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (least, most) = values.fold((f64::MAX, 0.0), |(least, most), value| (value.min(least), value.max(most)));
    let slack = if most > 0.0 { (most - least).max(most / 10.0) / 12.0 } else { 1.0 };
    (least.min(most) - slack).max(0.0)..most + slack
}

fn shortened(name: &str) -> String {
    let name = text(name);
    match name.char_indices().nth(LONGEST_LABEL) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name,
    }
}

fn width_of(label: &str) -> u32 {
    let is_wide = |character: char| !character.is_ascii() || character.is_uppercase() || "mw".contains(character);
    label.chars().map(|character| CHARACTER_WIDTH * if is_wide(character) { 3 } else { 2 } / 2).sum()
}
