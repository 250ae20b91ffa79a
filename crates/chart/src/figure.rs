//! A picture of several panels.

use anyhow::{Result, ensure};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::look::{Area, FONT, colour, distinct};
use crate::panel::Panel;

const PANEL_WIDTH: u32 = 620;
const PANEL_HEIGHT: u32 = 340;
const TITLE_HEIGHT: u32 = 48;
const LEGEND_HEIGHT: u32 = 26;
const NOTE_HEIGHT: u32 = 24;

/// One picture: panels under one title and one legend. A row has two, or three if each panel has
/// a single group.
#[derive(Debug)]
pub struct Figure {
    /// The heading.
    pub title: String,
    /// Lines of small print at the foot, of up to 150 characters.
    pub notes: Vec<String>,
    /// Each has its own scale, which starts at zero.
    pub panels: Vec<Panel>,
}

impl Figure {
    /// Draws the picture. Fails if there is no panel, or a value is negative or not finite.
    pub fn to_svg(&self) -> Result<String> {
        ensure!(!self.panels.is_empty(), "the chart {:?} has no panels", self.title);
        let are_narrow = self.panels.iter().all(|panel| panel.groups().len() == 1);
        let columns = self.panels.len().min(if are_narrow { 3 } else { 2 });
        let rows = self.panels.len().div_ceil(columns);
        let width = PANEL_WIDTH * if columns == 1 && self.notes.is_empty() { 1 } else { 2 };
        let body_height = rows as u32 * PANEL_HEIGHT;
        let series = distinct(self.panels.iter().flat_map(Panel::series));
        let legend = legend_rows(&series, width);
        let head_height = TITLE_HEIGHT + legend.len() as u32 * LEGEND_HEIGHT;
        let size = (width, head_height + body_height + foot_height(&self.notes));

        let mut svg = String::new();
        {
            let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            root.fill(&WHITE)?;
            let (head, body) = root.split_vertically(head_height);
            let (body, foot) = body.split_vertically(body_height);
            draw_notes(&foot, &self.notes)?;
            head.margin(10, 0, 0, 0).titled(&self.title, (FONT, 24))?;
            draw_legend(&head, &legend)?;
            for (panel, area) in self.panels.iter().zip(body.split_evenly((rows, columns))) {
                panel.draw(&area, &series)?;
            }
            root.present()?;
        }
        Ok(svg)
    }
}

fn entry_width(name: &str) -> i32 {
    44 + 9 * name.chars().count() as i32
}

/// Rows of equal length, as long as fit.
fn legend_rows<'a>(series: &'a [&'a str], width: u32) -> Vec<&'a [&'a str]> {
    let fits = |row: &[&str]| row.iter().map(|name| entry_width(name)).sum::<i32>() <= width as i32;
    let mut lens = (1..=series.len()).map(|rows| series.len().div_ceil(rows));
    series.chunks(lens.find(|&len| series.chunks(len).all(fits)).unwrap_or(1)).collect()
}

fn draw_legend(head: &Area, rows: &[&[&str]]) -> Result<()> {
    let style = TextStyle::from((FONT, 18)).pos(Pos::new(HPos::Left, VPos::Center));
    let mut colours = (0..).map(colour);
    for (nth, row) in (0..).zip(rows) {
        let width: i32 = row.iter().map(|name| entry_width(name)).sum();
        let mut x = (head.dim_in_pixel().0 as i32 - width) / 2;
        let y = (TITLE_HEIGHT + nth * LEGEND_HEIGHT + LEGEND_HEIGHT / 2) as i32;
        for (name, colour) in row.iter().zip(&mut colours) {
            head.draw(&Rectangle::new([(x, y - 7), (x + 14, y + 7)], colour.filled()))?;
            head.draw_text(name, &style, (x + 20, y))?;
            x += entry_width(name);
        }
    }
    Ok(())
}

fn foot_height(notes: &[String]) -> u32 {
    if notes.is_empty() { 0 } else { (notes.len() as u32 + 1) * NOTE_HEIGHT }
}

fn draw_notes(foot: &Area, notes: &[String]) -> Result<()> {
    for (line, note) in (0..).zip(notes) {
        let top = NOTE_HEIGHT / 2 + line * NOTE_HEIGHT;
        foot.draw_text(note, &(FONT, 18).into(), (20, top as i32))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_not_a_number_is_refused() {
        let mut panel = Panel::new("", "", "");
        panel.add("group", "series", f64::NAN);
        let error = Figure { title: String::new(), notes: vec![], panels: vec![panel] }
            .to_svg()
            .unwrap_err();
        assert_eq!(error.to_string(), "cannot draw NaN for series in group");
    }
}
