//! The figures and verdicts, as Markdown.

use bluestore_benches::memory::BESIDES_THE_BUDGET;
use bluestore_benches::verdict::{Goal, Verdicts, median};
use clap::ValueEnum;
use serde::Serialize;

use crate::engines::{Kind, MEMORY};
use crate::rows::{ROWS, Row, Work};
use crate::trial::Figure;

const LEAD_FROM_4K: f64 = 1.3;
const SHARE_OF_THE_DEVICE: f64 = 0.9;

type Part = fn(&Figure) -> Option<f64>;

const RATE: Part = |figure| Some(figure.ops_per_s);
const P99: Part = |figure| Some(figure.p99_us);
const PEAK_MEMORY: Part = |figure| Some(figure.peak_memory_mib);
const FILE_SIZE: Part = |figure| figure.file_bytes_per_live_byte;

/// The tables in which less is better, each with its number of decimals.
const COSTS: [(&str, Part, usize); 7] = [
    ("p99 of a call, µs", P99, 1),
    ("CPU µs per op", |figure| Some(figure.cpu_us_per_op), 1),
    ("Context switches per op", |figure| Some(figure.context_switches_per_op), 2),
    ("Rust allocations per op", |figure| Some(figure.allocations_per_op), 1),
    ("Peak memory, MiB", PEAK_MEMORY, 0),
    ("Disk bytes per user byte", |figure| figure.disk_bytes_per_user_byte, 1),
    ("File bytes per live byte", FILE_SIZE, 2),
];

#[derive(Serialize)]
pub(crate) struct Run {
    pub(crate) row: &'static str,
    pub(crate) engine: Kind,
    pub(crate) round: u32,
    #[serde(flatten)]
    pub(crate) figure: Figure,
}

pub(crate) struct Report<'a>(pub(crate) &'a [Run]);

impl Report<'_> {
    pub(crate) fn markdown(&self) -> String {
        let best = |row: &Row| {
            let (peer, ratio) = self.to_best_peer(row)?;
            Some(format!("{ratio:.2}x {}", peer.title()))
        };
        let rates =
            self.table("Operations a second", "Ours to the best peer", best, |row, kind| {
                self.rate(row, kind).map(|rate| format!("{rate:.0}"))
            });
        let size = |row: &Row| Some(row.size.to_string());
        let costs = COSTS.map(|(title, part, decimals)| {
            self.table(title, "Size", size, |row, kind| {
                self.median(row, kind, part).map(|cost| format!("{cost:.decimals$}"))
            })
        });
        let tables = [rates].into_iter().chain(costs).flatten();
        tables.chain([self.verdicts().to_string()]).collect::<Vec<_>>().join("\n\n")
    }

    /// A line for each row of which an engine has a `cell`. `None` if there is no such row.
    fn table(
        &self,
        title: &str,
        last_title: &str,
        last: impl Fn(&Row) -> Option<String>,
        cell: impl Fn(&Row, Kind) -> Option<String>,
    ) -> Option<String> {
        let kinds = Kind::value_variants();
        let titles: Vec<_> = kinds.iter().map(|kind| kind.title()).collect();
        let mut lines = vec![
            format!("| {title} | {} | {last_title} |", titles.join(" | ")),
            format!("|---|{}", "--:|".repeat(kinds.len() + 1)),
        ];
        for row in &ROWS {
            let cells: Vec<_> = kinds.iter().map(|&kind| cell(row, kind)).collect();
            if cells.iter().any(Option::is_some) {
                let cells = cells.into_iter().chain([last(row)]).map(Option::unwrap_or_default);
                lines.push(format!("| {} | {} |", row.name, cells.collect::<Vec<_>>().join(" | ")));
            }
        }
        (lines.len() > 2).then(|| lines.join("\n"))
    }

    fn median(&self, row: &Row, kind: Kind, part: Part) -> Option<f64> {
        let runs = self.0.iter().filter(|run| (run.row, run.engine) == (row.name, kind));
        median(runs.filter_map(|run| part(&run.figure)))
    }

    fn rate(&self, row: &Row, kind: Kind) -> Option<f64> {
        self.median(row, kind, RATE)
    }

    fn ratio(&self, row: &Row, other: Kind) -> Option<f64> {
        Some(self.rate(row, Kind::Ours)? / self.rate(row, other)?)
    }

    fn to_best_peer(&self, row: &Row) -> Option<(Kind, f64)> {
        let ratios =
            Kind::PEERS.into_iter().filter_map(|peer| Some((peer, self.ratio(row, peer)?)));
        ratios.min_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn verdicts(&self) -> Verdicts {
        let mut verdicts = Verdicts::default();
        for row in ROWS.iter().filter(|row| self.rate(row, Kind::Ours).is_some()) {
            for (whom, ratio, goal) in self.speed_goals(row) {
                let what = format!("{}: speed to {whom}", row.name);
                verdicts.add(&what, ratio, Goal::AtLeast(goal), "x");
            }
            if row.work == Work::Steady {
                self.judge_costs(row, &mut verdicts);
            }
        }
        verdicts
    }

    /// Whose speed ours is held against, the ratio, and the least that it should be.
    fn speed_goals(&self, row: &Row) -> Vec<(&'static str, Option<f64>, f64)> {
        let to_best = self.to_best_peer(row).map(|(_, ratio)| ratio);
        let to_device = self.ratio(row, Kind::Device);
        let best = |goal| ("the best peer's", to_best, goal);
        let device = |goal| ("the device's", to_device, goal);
        match row.work {
            Work::Put { batch: 2.. } => {
                vec![best(1.0), ("fjall's", self.ratio(row, Kind::Fjall), 1.2)]
            }
            Work::Put { .. } if row.is_small() => vec![best(1.0)],
            Work::Put { .. } if row.callers > 1 && row.on_the_device().is_some() => {
                vec![device(0.6), ("BlobDB's", self.ratio(row, Kind::Blobdb), 2.0)]
            }
            // Either will do, so the one that is nearer to its goal counts.
            Work::Put { .. }
                if to_device.map(|ratio| ratio / SHARE_OF_THE_DEVICE)
                    > to_best.map(|ratio| ratio / LEAD_FROM_4K) =>
            {
                vec![device(SHARE_OF_THE_DEVICE)]
            }
            Work::Put { .. } => vec![best(LEAD_FROM_4K)],
            Work::HotRead => vec![("the files'", self.ratio(row, Kind::Files), 1.0)],
            Work::ColdRead if row.on_the_device().is_some() => vec![device(0.83)],
            Work::Steady => vec![best(2.0)],
            Work::Patch | Work::ColdRead => vec![],
        }
    }

    fn judge_costs(&self, row: &Row, verdicts: &mut Verdicts) {
        let ours = |part| self.median(row, Kind::Ours, part);
        let peers = Kind::PEERS.into_iter().filter_map(|peer| self.median(row, peer, P99));
        let p99 = ours(P99).zip(peers.reduce(f64::min)).map(|(ours, best)| ours / best);
        for (what, measured, most, unit) in [
            ("p99 to the best peer's", p99, 1.0, "x"),
            ("file to the live data", ours(FILE_SIZE), 1.3, "x"),
            (
                "peak memory",
                ours(PEAK_MEMORY),
                ((MEMORY + BESIDES_THE_BUDGET) >> 20) as f64,
                " MiB",
            ),
        ] {
            verdicts.add(&format!("{}: {what}", row.name), measured, Goal::AtMost(most), unit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ours_is_held_against_the_fastest_peer_or_else_the_device() {
        let runs = [
            ("put-200", Kind::Ours, 90.0),
            ("put-200", Kind::Fjall, 100.0),
            ("put-200", Kind::Redb, 30.0),
            ("put-1m", Kind::Ours, 95.0),
            ("put-1m", Kind::Files, 95.0),
            ("put-1m", Kind::Device, 100.0),
        ]
        .map(|(row, engine, ops_per_s)| {
            let figure = Figure { ops_per_s, ..Figure::default() };
            Run { row, engine, round: 1, figure }
        });
        let text = Report(&runs).markdown();
        for line in [
            "| put-200 | 90 |  | 100 | 30 |  |  | 0.90x fjall |",
            "| put-200: speed to the best peer's | 0.90x | at least 1x | **not met** |",
            "| put-1m: speed to the device's | 0.95x | at least 0.9x | met |",
        ] {
            assert!(text.contains(line), "no {line} in {text}");
        }
    }
}
