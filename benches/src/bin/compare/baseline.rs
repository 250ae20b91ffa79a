//! The table that holds this binary against the one given as `--baseline`.

use bluestore_benches::verdict::median;

use crate::results::{Results, Subject};
use crate::workload::Workload;

const PAIRS: [(Subject, Subject); 2] =
    [(Subject::Journal, Subject::BaselineJournal), (Subject::RocksDb, Subject::BaselineRocksDb)];

/// Empty if there was no baseline.
pub(crate) fn markdown(results: &Results) -> String {
    let Some(path) = &results.baseline else { return String::new() };
    let titles = PAIRS.map(|(now, _)| format!("{}: now | baseline | now / baseline", now.title()));
    let mut lines = vec![
        format!(
            "Speed now, over that of the baseline `{path}`: above 1 is faster, for latency too. The\n\
             two ran back to back in each round. A ratio is the median of the rounds' ratios. In \
             brackets is\nits 95% confidence interval, or with under 6 rounds their whole \
             range.\n"
        ),
        format!("| Workload | {} |", titles.join(" | ")),
        format!("|---|{}", "--:|".repeat(3 * PAIRS.len())),
    ];
    for workload in results.workloads() {
        let cells =
            PAIRS.map(|pair| cells(results, workload, pair).unwrap_or_else(|| "| |".into()));
        lines.push(format!("| {} | {} |", workload.name, cells.join(" | ")));
    }
    let means = PAIRS.map(|pair| {
        let ratios = results.workloads().filter_map(|one| middle(&ratios(results, one, pair)));
        let logs: Vec<_> = ratios.map(f64::ln).collect();
        match logs.len() {
            0 => "| |".into(),
            count => format!("| | {:.2}x", (logs.iter().sum::<f64>() / count as f64).exp()),
        }
    });
    lines.push(format!("| Geometric mean | {} |", means.join(" | ")));
    lines.join("\n")
}

fn cells(results: &Results, workload: &Workload, pair: (Subject, Subject)) -> Option<String> {
    let figure = |subject| Some(workload.format(results.median(workload, subject)?));
    let ratios = ratios(results, workload, pair);
    let (middle, outside) = (middle(&ratios)?, outside_interval(ratios.len()));
    let (low, high) = (ratios[outside], ratios[ratios.len() - 1 - outside]);
    Some(format!(
        "{} | {} | {middle:.2}x ({low:.2} to {high:.2})",
        figure(pair.0)?,
        figure(pair.1)?
    ))
}

/// The median. Of an even count it is the geometric mean of the middle two, so that twice as fast
/// and half as fast cancel.
fn middle(ratios: &[f64]) -> Option<f64> {
    median(ratios.iter().map(|ratio| ratio.ln())).map(f64::exp)
}

/// How many of `count` samples, at each end, lie outside the 95% confidence interval of their median.
/// Each falls below the true median as a coin falls heads, however they are distributed.
fn outside_interval(count: usize) -> usize {
    let (mut exactly, mut at_most) = (0.5_f64.powi(count as i32), 0.0);
    let is_unlikely = |&below: &usize| {
        at_most += exactly;
        exactly *= (count - below) as f64 / (below + 1) as f64;
        at_most <= 0.025
    };
    (0..count).take_while(is_unlikely).last().unwrap_or(0)
}

/// One for each round that measured both, lowest first. Within a round the machine drifts least.
fn ratios(results: &Results, workload: &Workload, (now, baseline): (Subject, Subject)) -> Vec<f64> {
    let rounds = results.figures(workload.name, now).zip(results.figures(workload.name, baseline));
    let mut ratios: Vec<_> =
        rounds.map(|(now, baseline)| workload.speed_ratio(now.value, baseline.value)).collect();
    ratios.sort_by(f64::total_cmp);
    ratios
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_is_that_of_the_sign_test() {
        assert_eq!([1, 6, 8, 9, 20, 99].map(outside_interval), [0, 0, 0, 1, 5, 39]);
    }

    #[test]
    fn ratios_are_taken_round_by_round_and_above_one_is_faster() {
        let mut results = Results::of(&[
            ("serial-4k", Subject::Journal, &[200.0, 800.0]),
            ("serial-4k", Subject::BaselineJournal, &[200.0, 200.0]),
            ("rand-4k", Subject::Journal, &[100.0, 200.0, 900.0, 200.0]),
            ("rand-4k", Subject::BaselineJournal, &[50.0, 200.0, 300.0]),
        ]);
        assert_eq!(markdown(&results), "");
        results.baseline = Some("old".into());
        let rows = "\
| serial-4k | 500 µs | 200 µs | 0.50x (0.25 to 1.00) | | | |
| rand-4k | 200/s | 200/s | 2.00x (1.00 to 3.00) | | | |
| Geometric mean | | | 1.00x | | | |";
        let text = markdown(&results);
        assert!(text.ends_with(rows), "{text}");
    }
}
