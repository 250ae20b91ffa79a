//! The figures and verdicts, as Markdown.

use std::time::Duration;

use bluestore_benches::memory::BESIDES_THE_BUDGET;
use bluestore_benches::verdict::{Goal, Verdicts};

use crate::cost::{Cost, DEPTH, PASSES};
use crate::crowding::{COUNTS, Crowding};
use crate::huge::{Figures, Huge};
use crate::population::{OPERATIONS, Stage};
use crate::sparse::Sparse;

/// "The same cost", with room for the noise between two timings.
const SAME: f64 = 1.2;

/// A cost that is quadratic would grow tenfold. One that misses the processor's caches grows too.
const NOT_QUADRATIC: f64 = 3.0;

pub(crate) fn crowding(kinds: &[Crowding]) -> String {
    let mut verdicts = Verdicts::default();
    for &Crowding { kind, in_one_transaction, in_flight } in kinds {
        for (among, growth) in
            [("in one transaction", in_one_transaction), ("in flight", in_flight)]
        {
            verdicts.add(
                &format!("{kind}, {among}"),
                Some(growth),
                Goal::AtMost(NOT_QUADRATIC),
                "x",
            );
        }
    }
    format!(
        "The cost of one operation among {}, to that among {}.\n\n{verdicts}",
        COUNTS[1], COUNTS[0]
    )
}

pub(crate) fn huge(size: u64, Figures { clone_time, others }: &Figures) -> String {
    let line = |Huge { operation, time, longest_wait, peak_bytes }: &Huge| {
        let (wait, peak) = (longest_wait.as_millis(), peak_bytes >> 20);
        format!("| {operation} | {time:.1?} | {wait} ms | {peak} MiB |\n")
    };
    format!(
        "A clone takes {clone_time:.1?}.\n\n\
         | {} GiB | Time | Another writer's slowest commit | Peak resident size |\n|---|--:|--:|--:|\n{}",
        size >> 30,
        others.iter().map(line).collect::<String>()
    )
}

pub(crate) fn objects(
    budget: u64,
    small: &Stage,
    large: &Stage,
    sparse: &Sparse,
    mount: Duration,
) -> String {
    let cell = |cost: Cost| format!("{:.1} µs ({:.1})", cost.micros, cost.cpu_micros);
    let both = |what: &str, cell: &dyn Fn(&Stage) -> String| {
        format!("| {what} | {} | {} |", cell(small), cell(large))
    };
    let mut lines = vec![
        "Objects of 4 KiB in one collection.".into(),
        format!(
            "Time per operation, with the process's CPU time in brackets: the median of {PASSES} passes."
        ),
        format!("Changes are queued {DEPTH} deep; reads go one at a time.\n"),
        both("Objects", &|stage| stage.objects.to_string()),
        "|---|--:|--:|".into(),
    ];
    let mut verdicts = Verdicts::default();
    for (index, name) in OPERATIONS.into_iter().enumerate() {
        lines.push(both(name, &|stage| cell(stage.costs[index])));
        let growth = large.costs[index].micros / small.costs[index].micros;
        verdicts.add(&format!("growth of {name}"), Some(growth), Goal::AtMost(2.0), "x");
    }
    lines.extend([
        both("fsck", &|stage| format!("{:.2} s", stage.fsck_seconds)),
        both("peak resident size, before fsck", &|stage| format!("{} MiB", stage.peak_bytes >> 20)),
        both("and after", &|stage| format!("{} MiB", stage.peak_bytes_with_fsck >> 20)),
        format!(
            "\nA 4 KiB write takes {} in a 4 MiB object, and {} in a sparse one of 1 TiB.",
            cell(sparse.small),
            cell(sparse.huge)
        ),
    ]);

    let (peak, most) = (large.peak_bytes_with_fsck >> 20, (budget + BESIDES_THE_BUDGET) >> 20);
    verdicts.add("peak resident size", Some(peak as f64), Goal::AtMost(most as f64), " MiB");
    let store_growth = Goal::AtMost((large.objects / small.objects) as f64);
    verdicts.add(
        "growth of fsck",
        Some(large.fsck_seconds / small.fsck_seconds),
        store_growth,
        "x",
    );
    verdicts.add(
        "a clean mount of the larger store",
        Some(mount.as_secs_f64()),
        Goal::AtMost(1.0),
        " s",
    );
    let ratio = sparse.huge.micros / sparse.small.micros;
    verdicts.add("a write into 1 TiB to one into 4 MiB", Some(ratio), Goal::AtMost(SAME), "x");
    format!("{}\n\n{verdicts}", lines.join("\n"))
}
