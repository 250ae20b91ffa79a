//! The plots. Nothing is averaged but seeds: an axis that a plot does not name makes panels.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bluestore_chart::{self as chart, Figure, Panel};

use crate::experiment::{Experiment, Names, Plot, Style};
use crate::results::{Results, Row};

/// Those of the experiment, or else one for each figure that it shows.
pub(crate) fn plots_of(experiment: &Experiment) -> Vec<Plot> {
    if !experiment.plots.is_empty() {
        return experiment.plots.clone();
    }
    let axes = experiment.axes();
    let [x, series] = [0, 1].map(|nth| Names::Many(axes.get(nth).into_iter().cloned().collect()));
    let plot = |figure: &String| Plot {
        file: format!("{figure}.svg"),
        y: Names::One(figure.clone()),
        x: x.clone(),
        series: series.clone(),
        ..Plot::default()
    };
    experiment.show.iter().map(plot).collect()
}

pub(crate) fn check(plot: &Plot, axes: &[String]) -> Result<()> {
    let Plot { file, .. } = plot;
    let is_a_name = file.ends_with(".svg") && !file.contains('/');
    ensure!(
        is_a_name,
        "a plot's file is a name that ends in .svg, with no folder, and not {file:?}"
    );
    ensure!(!plot.y.all().is_empty(), "{file} has no figure in y");
    for name in plot.x.all().iter().chain(plot.series.all()) {
        ensure!(axes.contains(name), "{file} names {name:?}, which is no axis of the matrix");
    }
    let is_sound = plot.style != Style::Stacked || plot.series.all().is_empty();
    ensure!(is_sound, "{file} stacks the figures of y, so it can have no series");
    Ok(())
}

pub(crate) fn write(experiment: &Experiment, results: &Results, folder: &Path) -> Result<()> {
    let note = match experiment.seeds.len() {
        1 => "One run each.".to_owned(),
        seeds => format!("Means of {seeds} seeds. A whisker is the 95% confidence interval."),
    };
    for plot in plots_of(experiment) {
        let (path, notes) = (folder.join(&plot.file), vec![note.clone()]);
        let title = plot.title.as_ref().unwrap_or(&experiment.title).clone();
        let figure = Figure { title, notes, panels: panels(&plot, results) };
        let write = || anyhow::Ok(fs::write(&path, figure.to_svg()?)?);
        write().with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn panels(plot: &Plot, results: &Results) -> Vec<Panel> {
    let (x, series) = (plot.x.all(), plot.series.all());
    let is_named = |axis: &&String| x.contains(axis) || series.contains(axis);
    let others: Vec<_> = results.axes.iter().filter(|axis| !is_named(axis)).cloned().collect();
    let x_label = plot.x_label.clone().unwrap_or_else(|| x.join(", "));
    let y_label = plot.y_label.clone().unwrap_or_else(|| plot.y.all().join(", "));
    let style = match plot.style {
        Style::Bars => chart::Style::Bars,
        Style::Stacked => chart::Style::Stacked,
        Style::Lines => chart::Style::Lines,
    };

    let mut panels: Vec<(String, Panel)> = Vec::new();
    for row in &results.rows {
        let labels = |names: &[String]| -> Vec<_> {
            let place = |name| results.axes.iter().position(|axis| axis == name);
            names.iter().filter_map(place).map(|place| row.labels[place].clone()).collect()
        };
        let named = others.iter().zip(labels(&others)).map(|(axis, it)| format!("{axis}: {it}"));
        let title = named.collect::<Vec<_>>().join(", ");
        let place = panels.iter().position(|(known, _)| *known == title).unwrap_or_else(|| {
            panels.push((title.clone(), Panel::new(&title, &x_label, &y_label).style(style)));
            panels.len() - 1
        });
        add(&mut panels[place].1, plot, row, &labels(x).join("\n"), &labels(series));
    }
    panels.into_iter().map(|(_, panel)| panel).collect()
}

fn add(panel: &mut Panel, plot: &Plot, row: &Row, group: &str, series: &[String]) {
    let figures = plot.y.all();
    let estimates = figures.chunks(1).filter_map(|name| Some((name, row.estimate(name)?)));
    let mut estimates = estimates.peekable();
    while let Some((figure, estimate)) = estimates.next() {
        let margin = match (plot.style, estimates.peek()) {
            // A stack has one whisker, which is that of its sum.
            (Style::Stacked, Some(_)) => None,
            (Style::Stacked, None) => row.estimate(figures).and_then(|sum| sum.margin),
            _ => estimate.margin,
        };
        let is_plain = figures.len() == 1 && !series.is_empty();
        let name = if is_plain { series.join(", ") } else { [figure, series].concat().join(", ") };
        panel.add_within(group, &name, estimate.mean, margin.unwrap_or(0.0));
    }
}
