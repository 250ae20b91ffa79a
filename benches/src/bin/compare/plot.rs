//! The results as a chart that can be read without the tables.

use anyhow::Result;
use bluestore_benches::verdict::median;
use bluestore_chart::{Figure, Panel};

use crate::results::{Results, Subject};
use crate::workload::Workload;

pub(crate) fn svg(results: &Results) -> Result<String> {
    let title = match &results.ceph_version {
        Some(version) => format!("This store beside Ceph {version} and the bare device"),
        None => "This store beside the bare device".into(),
    };
    let panels = results.workloads().map(|workload| panel(results, workload)).collect();
    Figure { title, notes: notes(results), panels }.to_svg()
}

fn panel(results: &Results, workload: &Workload) -> Panel {
    let (better, unit) = if workload.is_latency() {
        ("lower", "Median latency (µs)")
    } else {
        ("higher", "Operations per second")
    };
    let hint = format!("{}, {} in flight: {better} is better", workload.name, workload.depth);
    let mut panel = Panel::new(&workload.describe(), &hint, unit);
    for subject in Subject::COMPARED {
        if let Some(value) = results.median(workload, subject) {
            panel.add("", subject.title(), value);
        }
    }
    panel
}

fn notes(results: &Results) -> Vec<String> {
    let Results { machine, rounds, seconds, .. } = results;
    let spreads = results.workloads().flat_map(|workload| {
        Subject::COMPARED.into_iter().filter_map(|subject| results.spread(workload, subject))
    });
    let spread = 100.0 * median(spreads).unwrap_or_default();
    let mut notes = vec![
        "Journal commit (the default) and RocksDB commit are this store's two ways to make a write \
         durable. The bare device has no store on it."
            .into(),
        "A bar is missing where it cannot be measured: Ceph's bench command does not read, and the \
         device cannot write less than a sector."
            .into(),
        format!(
            "Each bar is the median of {rounds} interleaved runs of {seconds} s. For a typical bar, \
             the farthest run was {spread:.0}% away."
        ),
        format!("{machine}."),
    ];
    if !results.options.is_empty() {
        notes.push(format!("Options: {}.", results.options.join(", ")));
    }
    if !results.complete {
        notes.push("This run did not finish.".into());
    }
    notes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chart_says_what_each_workload_is_and_leaves_the_baseline_out() {
        let svg = svg(&Results::of(&[
            ("rand-512", Subject::Journal, &[80.0, 100.0, 110.0]),
            ("rand-512", Subject::BaselineJournal, &[777.0]),
            ("create-4m", Subject::Device, &[4.0, 5.0, 5.0]),
        ]))
        .unwrap();
        for text in ["Random overwrites of 512 bytes", "New objects of 4 MiB", "was 20% away"] {
            assert!(svg.contains(text), "no {text} in {svg}");
        }
        assert!(!svg.contains(Subject::BaselineJournal.title()));
    }
}
