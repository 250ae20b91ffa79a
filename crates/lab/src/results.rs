//! The figures of all runs.

use std::collections::BTreeSet;
use std::fmt;

use crate::estimate::Estimate;
use crate::trial::{Figures, Run};

/// What an experiment measured. It prints as a Markdown table of means and confidence intervals.
#[derive(Debug)]
pub struct Results {
    pub(crate) axes: Vec<String>,
    pub(crate) rows: Vec<Row>,
    pub(crate) shown: Vec<String>,
}

/// The runs of one combination.
#[derive(Debug)]
pub(crate) struct Row {
    pub(crate) labels: Vec<String>,
    pub(crate) runs: Vec<(Run, Figures)>,
}

impl Row {
    /// Of the sum of some figures, over the runs that have any of them.
    pub(crate) fn estimate(&self, names: &[String]) -> Option<Estimate> {
        let sum = |(_, figures): &(Run, Figures)| {
            names.iter().filter_map(|name| figures.get(name).copied()).reduce(|a, b| a + b)
        };
        Estimate::of(&self.runs.iter().filter_map(sum).collect::<Vec<_>>())
    }
}

impl Results {
    /// A figure of the combination with these values, one for each axis of the matrix in its order.
    pub fn estimate(&self, values: &[&str], figure: &str) -> Option<Estimate> {
        self.rows.iter().find(|row| row.labels == values)?.estimate(&[figure.into()])
    }

    /// The names of all figures, in order.
    pub fn figures(&self) -> Vec<String> {
        let runs = self.rows.iter().flat_map(|row| &row.runs);
        let names: BTreeSet<_> = runs.flat_map(|(_, figures)| figures.keys()).collect();
        names.into_iter().cloned().collect()
    }
}

/// A margin too small for the mean's digits is left out.
fn cell(Estimate { mean, margin, .. }: Estimate) -> String {
    let decimals = if mean.abs() < 100.0 { 2 } else { 0 };
    match margin.map(|margin| format!("{margin:.decimals$}")) {
        Some(margin) if margin.parse() != Ok(0.0) => format!("{mean:.decimals$} ± {margin}"),
        _ => format!("{mean:.decimals$}"),
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figures = if self.shown.is_empty() { self.figures() } else { self.shown.clone() };
        let mut lines = vec![[&self.axes[..], &figures].concat()];
        for row in &self.rows {
            let estimates = figures.chunks(1).map(|name| row.estimate(name));
            let cells = estimates.map(|estimate| estimate.map(cell).unwrap_or_default());
            lines.push(row.labels.iter().cloned().chain(cells).collect());
        }
        for cell in lines.iter_mut().flatten() {
            *cell = cell.replace('|', "\\|").replace('<', "&lt;");
        }
        let width = |column: usize| {
            lines.iter().map(|line| line[column].chars().count()).fold(2, usize::max)
        };
        let widths: Vec<_> = (0..lines[0].len()).map(width).collect();
        let is_figure = |column| column >= self.axes.len();
        let rule = |(column, width): (usize, &usize)| {
            format!("{:->width$}", if is_figure(column) { ":" } else { "-" })
        };
        lines.insert(1, widths.iter().enumerate().map(rule).collect());
        for line in lines {
            for (column, (cell, width)) in line.iter().zip(&widths).enumerate() {
                match is_figure(column) {
                    true => write!(f, "| {cell:>width$} ")?,
                    false => write!(f, "| {cell:width$} ")?,
                }
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}
