//! One pair of axes.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::look::{Area, FONT, colour, distinct, round};

/// The share of a group's width that its bars fill.
const BARS_WIDTH: f64 = 0.88;
const LINE_HEIGHT: u32 = 17;

type Plot<'a> = DrawingArea<SVGBackend<'a>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// How a panel shows its values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Style {
    /// A group's bars stand side by side.
    #[default]
    Bars,
    /// They stand on each other, under their sum.
    Stacked,
    /// Each series is a line. The name of each group must be a number, or a percentage.
    Lines,
}

/// One pair of axes. Groups and series appear in the order in which they are first named.
#[derive(Debug)]
pub struct Panel {
    title: String,
    x_label: String,
    y_label: String,
    style: Style,
    points: Vec<Point>,
}

#[derive(Debug)]
struct Point {
    group: String,
    series: String,
    value: f64,
    margin: f64,
}

impl Panel {
    /// A panel of bars, with none yet. `y_label` should name the unit.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        let (title, x_label, y_label) = (title.into(), x_label.into(), y_label.into());
        Self { title, x_label, y_label, style: Style::Bars, points: Vec::new() }
    }

    /// The same in another style.
    #[must_use]
    pub fn style(self, style: Style) -> Self {
        Self { style, ..self }
    }

    /// Adds the value of one series (a colour) to one group (a place on the x axis). A group's name
    /// may have several lines.
    pub fn add(&mut self, group: &str, series: &str, value: f64) {
        self.add_within(group, series, value, 0.0);
    }

    /// The same, with a whisker that reaches `margin` above and below.
    pub fn add_within(&mut self, group: &str, series: &str, value: f64, margin: f64) {
        self.points.push(Point { group: group.into(), series: series.into(), value, margin });
    }

    pub(crate) fn groups(&self) -> Vec<&str> {
        distinct(self.points.iter().map(|point| &*point.group))
    }

    pub(crate) fn series(&self) -> impl Iterator<Item = &str> {
        self.points.iter().map(|point| &*point.series)
    }

    /// Where each group is on the x axis, and the axis.
    fn places(&self, groups: &[&str]) -> Result<(Vec<f64>, Range<f64>)> {
        if self.style != Style::Lines || groups.is_empty() {
            let places = (0..groups.len()).map(|nth| nth as f64 + 0.5).collect();
            return Ok((places, 0.0..groups.len().max(1) as f64));
        }
        let number = |group: &&str| {
            let number = group.trim_end_matches('%').parse().ok().filter(|it: &f64| it.is_finite());
            number.with_context(|| {
                format!("cannot draw a line through {group:?}, which is no number")
            })
        };
        let places = groups.iter().map(number).collect::<Result<Vec<_>>>()?;
        let [first, last] =
            [f64::min, f64::max].map(|pick| places.iter().copied().fold(places[0], pick));
        let room = if first < last { (last - first) / 20.0 } else { 1.0 };
        Ok((places, first - room..last + room))
    }

    /// Each point, with the height that it stands on.
    fn with_bases(&self) -> impl Iterator<Item = (&Point, f64)> {
        self.points.iter().enumerate().map(|(nth, point)| {
            let is_under = |it: &&Point| self.style == Style::Stacked && it.group == point.group;
            (point, self.points[..nth].iter().filter(is_under).map(|it| it.value).sum())
        })
    }

    pub(crate) fn draw(&self, area: &Area, series: &[&str]) -> Result<()> {
        let mut top: f64 = 0.0;
        for (Point { group, series, value, margin }, base) in self.with_bases() {
            let is_drawable = (value + margin).is_finite() && value.min(*margin) >= 0.0;
            ensure!(is_drawable, "cannot draw {value} for {series} in {group}");
            top = top.max(base + value + margin);
        }
        let groups = self.groups();
        let (places, x_range) = self.places(&groups)?;
        let lines = groups.iter().map(|group| group.lines().count() as u32).max().unwrap_or(0);
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, (FONT, 18))
            .margin(10)
            .x_label_area_size(30 + lines * LINE_HEIGHT)
            .y_label_area_size(76)
            .build_cartesian_2d(x_range, 0.0..if top > 0.0 { top * 1.12 } else { 1.0 })?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .x_labels(0)
            .y_labels(6)
            .y_label_formatter(&|&value| round(value))
            .max_light_lines(0)
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .label_style((FONT, 16))
            .draw()?;

        let (left, upper) = area.get_base_pixel();
        for (group, &place) in groups.iter().zip(&places) {
            let (x, y) = chart.backend_coord(&(place, 0.0));
            for (line, down) in group.lines().zip((8..).step_by(LINE_HEIGHT as usize)) {
                area.draw_text(line, &centred(16, VPos::Top), (x - left, y - upper + down))?;
            }
        }
        let place_of = |point: &Point| places[index_of(&groups, &point.group)];
        match self.style {
            Style::Lines => self.draw_lines(chart.plotting_area(), series, place_of),
            _ => self.draw_bars(chart.plotting_area(), series, place_of),
        }
    }

    fn draw_bars(
        &self,
        plot: &Plot,
        series: &[&str],
        place_of: impl Fn(&Point) -> f64,
    ) -> Result<()> {
        let is_stacked = self.style == Style::Stacked;
        let width = BARS_WIDTH / if is_stacked { 1.4 } else { series.len() as f64 };
        for (nth, (point, base)) in self.with_bases().enumerate() {
            let index = index_of(series, &point.series);
            let shift =
                if is_stacked { 0.0 } else { index as f64 - (series.len() - 1) as f64 / 2.0 };
            let (x, y) = (place_of(point) + shift * width, base + point.value);
            let corners = [(x - width / 2.0, base), (x + width / 2.0, y)];
            plot.draw(&Rectangle::new(corners, colour(index).filled()))?;
            draw_whisker(plot, (x, y), point.margin)?;
            if !is_stacked || self.points[nth + 1..].iter().all(|it| it.group != point.group) {
                let label = Text::new(round(y), (0, -4), centred(13, VPos::Bottom));
                plot.draw(&(EmptyElement::at((x, y + point.margin)) + label))?;
            }
        }
        Ok(())
    }

    /// Each series is thinner than the one before, so that both show where they agree.
    fn draw_lines(
        &self,
        plot: &Plot,
        series: &[&str],
        place_of: impl Fn(&Point) -> f64,
    ) -> Result<()> {
        for (index, name) in series.iter().enumerate() {
            let points = self.points.iter().filter(|point| point.series == *name);
            let mut points: Vec<_> =
                points.map(|it| ((place_of(it), it.value), it.margin)).collect();
            points.sort_by(|((a, _), _), ((b, _), _)| a.total_cmp(b));
            let (colour, thickness) = (colour(index), if index == 0 { 4 } else { 2 });
            let path: Vec<_> = points.iter().map(|&(at, _)| at).collect();
            plot.draw(&PathElement::new(path, colour.stroke_width(thickness)))?;
            for (at, margin) in points {
                plot.draw(&Circle::new(at, thickness + 1, colour.filled()))?;
                draw_whisker(plot, at, margin)?;
            }
        }
        Ok(())
    }
}

fn draw_whisker(plot: &Plot, (x, y): (f64, f64), margin: f64) -> Result<()> {
    if margin > 0.0 {
        let ends = [(x, (y - margin).max(0.0)), (x, y + margin)];
        plot.draw(&PathElement::new(ends, BLACK))?;
        for end in ends {
            plot.draw(&(EmptyElement::at(end) + PathElement::new([(-4, 0), (4, 0)], BLACK)))?;
        }
    }
    Ok(())
}

fn centred(size: u32, side: VPos) -> TextStyle<'static> {
    TextStyle::from((FONT, size)).pos(Pos::new(HPos::Center, side))
}

fn index_of(names: &[&str], name: &str) -> usize {
    names.iter().position(|it| *it == name).expect("the names are those of the points")
}
