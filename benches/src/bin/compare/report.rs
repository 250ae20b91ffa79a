//! The results as Markdown.

use bluestore_benches::verdict::{Goal, Verdicts, median};

use crate::baseline;
use crate::results::{Results, Subject};

/// Checkpoints sync RocksDB now and then, beside the groups' own flushes.
const FLUSHES_PER_GROUP: f64 = 1.05;

pub(crate) fn markdown(results: &Results) -> String {
    let parts = [setting, figures, baseline::markdown, costs, long_runs].map(|part| part(results));
    let parts: Vec<_> = parts.into_iter().filter(|part| !part.is_empty()).collect();
    format!("{}\n\n{}", parts.join("\n\n"), verdicts(results))
}

fn setting(results: &Results) -> String {
    let Results { machine, rounds, seconds, .. } = results;
    let ceph = match &results.ceph_version {
        Some(version) => {
            format!("Ceph {version} from Debian unstable, through the OSD's `bench` command")
        }
        None => "Ceph left out".into(),
    };
    let options = match &results.options[..] {
        [] => "Default options".into(),
        options => format!("Options: {}", options.join(", ")),
    };
    let warning = if results.complete { "" } else { "**This run did not finish.**\n" };
    format!(
        "{warning}{machine}. {ceph}.\n{options}; a prefilled file of {} GiB for each. \
         Interleaved runs of {seconds} s: the median of {rounds}, and the spread around it.",
        results.device_bytes >> 30
    )
}

fn row(cells: impl IntoIterator<Item = String>) -> String {
    format!("| {} |", cells.into_iter().collect::<Vec<_>>().join(" | "))
}

fn figures(results: &Results) -> String {
    let subjects = [&Subject::COMPARED[..], &[Subject::Fio]].concat();
    let titles = subjects.iter().map(|subject| subject.title()).collect::<Vec<_>>().join(" | ");
    let mut lines = vec![
        format!(
            "| Workload | {titles} | Journal's speed: to Ceph | to the device | The device's way |"
        ),
        "|---|--:|--:|--:|--:|--:|--:|--:|---|".into(),
    ];
    for workload in results.workloads() {
        let figures = subjects.iter().map(|&subject| {
            let middle = results.median(workload, subject)?;
            let spread = results.spread(workload, subject)?;
            Some(format!("{} ±{:.0}%", workload.format(middle), spread * 100.0))
        });
        let ratios = [results.ratio(workload, Subject::Ceph), results.share_of_device(workload)]
            .map(|ratio| ratio.map(|ratio| format!("{ratio:.2}x")));
        let device = results.figures(workload.name, Subject::Device).next();
        let way = device.and_then(|figure| figure.raw["way"].as_str()).map(String::from);
        let cells = [Some(workload.name.into())].into_iter().chain(figures).chain(ratios);
        lines.push(row(cells.chain([way]).map(Option::unwrap_or_default)));
    }
    lines.push(
        "\nThe device writes in order, and flushes each write before it counts. For serial-4k it \
         writes the data\nand a record in one request. Its way is the best in a short trial: batches \
         in flight × operations in each.\nIt cannot write less than its sector. The ratio is to \
         the faster of it and fio."
            .into(),
    );
    lines.join("\n")
}

fn costs(results: &Results) -> String {
    let columns = [
        ("p50 µs", "p50_us", 0),
        ("p99 µs", "p99_us", 0),
        ("CPU µs per op", "cpu_us_per_op", 1),
        ("Allocations per op", "allocations_per_op", 1),
        ("Context switches per op", "context_switches_per_op", 3),
        ("Writes per group", "writes_per_group", 1),
        ("Flushes per group", "flushes_per_group", 2),
        ("Device bytes per user byte", "device_bytes_per_user_byte", 2),
    ];
    let mut lines = vec![
        format!("| Journal / RocksDB commit | {} |", columns.map(|column| column.0).join(" | ")),
        format!("|---|{}", "--:|".repeat(columns.len())),
    ];
    for workload in results.workloads() {
        let cells = columns.map(|(_, key, decimals)| {
            let of = |subject| results.median_of(workload.name, subject, key);
            let both = of(Subject::Journal).zip(of(Subject::RocksDb));
            both.map_or(String::new(), |(a, b)| format!("{a:.decimals$} / {b:.decimals$}"))
        });
        lines.push(row([workload.name.into()].into_iter().chain(cells)));
    }
    lines.join("\n")
}

fn mount_seconds(results: &Results) -> Option<f64> {
    median(results.recoveries.iter().map(|recovery| recovery.seconds))
}

fn long_runs(results: &Results) -> String {
    let mut lines = Vec::new();
    let records = median(results.recoveries.iter().map(|recovery| recovery.records_replayed));
    if let Some((seconds, records)) = mount_seconds(results).zip(records) {
        lines.push(format!(
            "The mount after kill -9 replayed {records:.0} records in {seconds:.2} s. The kill came \
             during a checkpoint,\nwith at least the 32 MiB of a full default ring to replay."
        ));
    }
    if let Some(run) = &results.sustained {
        let fifths: Vec<_> = run.fifths.iter().map(|rate| format!("{rate:.0}")).collect();
        lines.push(format!(
            "rand-4k ran at {:.0}/s on an empty store, and at 80% full, in each fifth of {} s, at {}/s.",
            run.baseline,
            run.seconds,
            fifths.join(", ")
        ));
    }
    lines.join("\n\n")
}

fn verdicts(results: &Results) -> Verdicts {
    let mut verdicts = Verdicts::default();
    for workload in results.workloads() {
        let name = workload.name;
        if let Some(goal) = workload.against_ceph {
            let ratio = results.ratio(workload, Subject::Ceph);
            verdicts.add(&format!("{name}: speed to Ceph's"), ratio, Goal::AtLeast(goal), "x");
        }
        let ratio = results.share_of_device(workload);
        match workload.against_device {
            Some(goal) if workload.is_latency() => {
                let what = format!("{name}: latency to the device's");
                verdicts.add(&what, ratio.map(f64::recip), Goal::AtMost(goal.recip()), "x");
            }
            Some(goal) => {
                verdicts.add(
                    &format!("{name}: speed to the device's"),
                    ratio,
                    Goal::AtLeast(goal),
                    "x",
                );
            }
            None => {}
        }
    }

    let of = |workload, key| results.median_of(workload, Subject::Journal, key);
    let flushes = of("rand-4k", "flushes_per_group");
    let what = "rand-4k: flushes per group, checkpoints included";
    verdicts.add(what, flushes, Goal::AtMost(FLUSHES_PER_GROUP), "");
    let bytes = of("rand-512", "device_bytes_per_user_byte");
    verdicts.add("rand-512: device bytes per user byte", bytes, Goal::AtMost(12.0), "");
    // A long run has met compaction, which a short one may not.
    let (sustained, key) = (results.sustained.as_ref(), "device_bytes_per_user_byte");
    let (what, bytes) = match sustained {
        Some(run) => ("rand-4k, 80% full", run.raw[key].as_f64()),
        None => ("rand-4k, short runs", of("rand-4k", key)),
    };
    verdicts.add(&format!("{what}: device bytes per user byte"), bytes, Goal::AtMost(2.0), "");
    let what = match sustained {
        Some(run) => format!("rand-4k, 80% full: rate in the slowest fifth of {} s", run.seconds),
        None => "rand-4k, 80% full: rate held (needs `--sustain 300`)".into(),
    };
    verdicts.add(&what, sustained.and_then(|run| run.held_percent()), Goal::AtLeast(80.0), "%");
    verdicts.add(
        "mount after a crash with a full ring",
        mount_seconds(results),
        Goal::AtMost(2.0),
        " s",
    );
    verdicts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verdicts_use_medians_and_know_that_less_latency_is_better() {
        let results = Results::of(&[
            ("serial-4k", Subject::Journal, &[500.0]),
            ("serial-4k", Subject::Ceph, &[1000.0]),
            ("serial-4k", Subject::Device, &[250.0]),
            ("serial-4k", Subject::Fio, &[200.0]),
            ("create-4m", Subject::Journal, &[100.0, 900.0, 170.0]),
            ("create-4m", Subject::Device, &[200.0]),
        ]);
        let text = markdown(&results);
        for row in [
            "| serial-4k: speed to Ceph's | 2.00x | at least 1.8x | met |",
            "| serial-4k: latency to the device's | 2.50x | at most 1.1x | **not met** |",
            "| create-4m: speed to Ceph's | | at least 1.1x | not measured |",
            "| create-4m: speed to the device's | 0.85x | at least 0.9x | **not met** |",
        ] {
            assert!(text.contains(row), "no {row} in {text}");
        }
    }
}
