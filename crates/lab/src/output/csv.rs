//! `runs.csv`, with a row for each run, and `summary.csv`, with one for each combination and figure.

use std::path::Path;

use anyhow::{Context, Result};

use crate::estimate::Estimate;
use crate::results::Results;

pub(crate) fn write(results: &Results, folder: &Path) -> Result<()> {
    let names = results.figures();
    let heading = |more: &[&str]| line(&results.axes, more.iter().map(|&name| as_text(name)));
    let number = |value: Option<f64>| value.map(|value| value.to_string()).unwrap_or_default();

    let columns: Vec<_> =
        ["run", "seed"].into_iter().chain(names.iter().map(String::as_str)).collect();
    let mut runs = vec![heading(&columns)];
    let mut summary = vec![heading(&["figure", "runs", "mean", "ci95_low", "ci95_high"])];
    for row in &results.rows {
        for (run, figures) in &row.runs {
            let values = names.iter().map(|name| number(figures.get(name).copied()));
            let which = [run.number.to_string(), run.seed.to_string()];
            runs.push(line(&row.labels, which.into_iter().chain(values)));
        }
        for name in names.chunks(1) {
            if let Some(Estimate { runs, mean, margin }) = row.estimate(name) {
                let [low, high] = [-1.0, 1.0].map(|side| number(margin.map(|it| mean + side * it)));
                let cells = [as_text(&name[0]), runs.to_string(), mean.to_string(), low, high];
                summary.push(line(&row.labels, cells));
            }
        }
    }
    write_file(&folder.join("runs.csv"), runs)?;
    write_file(&folder.join("summary.csv"), summary)
}

fn line(labels: &[String], rest: impl IntoIterator<Item = String>) -> Vec<String> {
    labels.iter().map(|label| as_text(label)).chain(rest).collect()
}

/// Keeps a spreadsheet from taking a name for a formula.
fn as_text(name: &str) -> String {
    let is_formula =
        name.trim_start().starts_with(['=', '+', '-', '@']) && name.parse::<f64>().is_err();
    if is_formula { format!("'{name}") } else { name.to_owned() }
}

fn write_file(path: &Path, lines: Vec<Vec<String>>) -> Result<()> {
    let write = || -> Result<()> {
        let mut file = csv::Writer::from_path(path)?;
        lines.iter().try_for_each(|line| file.write_record(line))?;
        Ok(file.flush()?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
