//! The figures and verdicts, as Markdown.

use bluestore_benches::verdict::{Goal, Verdicts, median};
use clap::ValueEnum;
use serde::Serialize;

use crate::engines::Kind;
use crate::rows::{ROWS, Row, Work};
use crate::trial::Figure;

const LEAD_FROM_4K: f64 = 1.3;
const SHARE_OF_THE_DEVICE: f64 = 0.9;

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
        let user_bytes = |row: &Row| Some(row.size.to_string());
        let bytes = self.table("Disk bytes per user byte", "Size", user_bytes, |row, kind| {
            let bytes = self.median(row, kind, |figure| figure.disk_bytes_per_user_byte);
            bytes.map(|bytes| format!("{bytes:.1}"))
        });
        format!("{rates}\n\n{bytes}\n\n{}", self.verdicts())
    }

    /// A line for each row of which an engine has a `cell`.
    fn table(
        &self,
        title: &str,
        last_title: &str,
        last: impl Fn(&Row) -> Option<String>,
        cell: impl Fn(&Row, Kind) -> Option<String>,
    ) -> String {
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
        lines.join("\n")
    }

    fn median(&self, row: &Row, kind: Kind, part: fn(&Figure) -> Option<f64>) -> Option<f64> {
        let runs = self.0.iter().filter(|run| (run.row, run.engine) == (row.name, kind));
        median(runs.filter_map(|run| part(&run.figure)))
    }

    fn rate(&self, row: &Row, kind: Kind) -> Option<f64> {
        self.median(row, kind, |figure| Some(figure.ops_per_s))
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
            let to_best = self.to_best_peer(row).map(|(_, ratio)| ratio);
            let to_device = self.ratio(row, Kind::Device);
            let (whom, ratio, goal) = match row.work {
                Work::Put { .. } if row.is_small() => ("the best peer's", to_best, 1.0),
                // Either will do, so the one that is nearer to its goal counts.
                Work::Put { .. }
                    if to_device.map(|ratio| ratio / SHARE_OF_THE_DEVICE)
                        > to_best.map(|ratio| ratio / LEAD_FROM_4K) =>
                {
                    ("the device's", to_device, SHARE_OF_THE_DEVICE)
                }
                Work::Put { .. } => ("the best peer's", to_best, LEAD_FROM_4K),
                Work::HotRead => ("the files'", self.ratio(row, Kind::Files), 1.0),
                Work::Patch | Work::ColdRead => continue,
            };
            verdicts.add(
                &format!("{}: speed to {whom}", row.name),
                ratio,
                Goal::AtLeast(goal),
                "x",
            );
        }
        verdicts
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
            let figure = Figure { ops_per_s, disk_bytes_per_user_byte: None };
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
