//! All that was measured, as it goes into the JSON.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bluestore_benches::describe_machine;
use bluestore_benches::verdict::median;
use serde::Serialize;
use serde_json::Value;

use crate::args::Args;
use crate::crash::Recovery;
use crate::ours::Ours;
use crate::workload::{Figure, WORKLOADS, Workload, number};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Subject {
    Journal,
    RocksDb,
    Ceph,
    Device,
    Fio,
    #[serde(rename = "baseline-journal")]
    BaselineJournal,
    #[serde(rename = "baseline-rocksdb")]
    BaselineRocksDb,
}

impl Subject {
    /// Those of the main table and the chart.
    pub(crate) const COMPARED: [Self; 4] = [Self::Journal, Self::RocksDb, Self::Ceph, Self::Device];

    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Journal => "Journal commit",
            Self::RocksDb => "RocksDB commit",
            Self::Ceph => "Ceph",
            Self::Device => "Bare device",
            Self::Fio => "fio",
            Self::BaselineJournal => "Baseline, journal",
            Self::BaselineRocksDb => "Baseline, RocksDB",
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Run {
    pub(crate) workload: &'static str,
    pub(crate) subject: Subject,
    pub(crate) round: u32,
    #[serde(flatten)]
    pub(crate) figure: Figure,
}

#[derive(Default, Serialize)]
pub(crate) struct Results {
    pub(crate) complete: bool,
    pub(crate) machine: String,
    pub(crate) ceph_version: Option<String>,
    /// The path of the other binary.
    pub(crate) baseline: Option<String>,
    pub(crate) device_bytes: u64,
    pub(crate) rounds: u32,
    pub(crate) seconds: f64,
    pub(crate) options: Vec<String>,
    pub(crate) runs: Vec<Run>,
    pub(crate) sustained: Option<Sustained>,
    pub(crate) recoveries: Vec<Recovery>,
}

impl Results {
    pub(crate) fn new(args: &Args, folder: &Path) -> Result<Self> {
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
        Ok(Self {
            machine: format!(
                "{}, Linux {}, {}",
                describe_machine(),
                kernel.trim(),
                storage(folder)?
            ),
            baseline: args.baseline.as_ref().map(|path| path.display().to_string()),
            device_bytes: args.device_bytes(),
            rounds: args.rounds,
            seconds: args.seconds,
            options: args.options.clone(),
            ..Self::default()
        })
    }

    /// Results that hold these values, one for each round.
    #[cfg(test)]
    pub(crate) fn of(series: &[(&'static str, Subject, &[f64])]) -> Self {
        let runs = series.iter().flat_map(|&(workload, subject, values)| {
            let figures = values.iter().map(|&value| Figure { value, raw: Value::Null });
            (1..).zip(figures).map(move |(round, figure)| Run { workload, subject, round, figure })
        });
        Self { runs: runs.collect(), ..Self::default() }
    }

    /// Those that were measured.
    pub(crate) fn workloads(&self) -> impl Iterator<Item = &Workload> {
        WORKLOADS
            .iter()
            .filter(|workload| self.runs.iter().any(|run| run.workload == workload.name))
    }

    /// In the order of the rounds.
    pub(crate) fn figures(
        &self,
        workload: &str,
        subject: Subject,
    ) -> impl Iterator<Item = &Figure> {
        let runs =
            self.runs.iter().filter(move |run| (run.workload, run.subject) == (workload, subject));
        runs.map(|run| &run.figure)
    }

    pub(crate) fn median(&self, workload: &Workload, subject: Subject) -> Option<f64> {
        median(self.figures(workload.name, subject).map(|figure| figure.value))
    }

    /// How far from the median the farthest run lies, as a share of the median.
    pub(crate) fn spread(&self, workload: &Workload, subject: Subject) -> Option<f64> {
        let middle = self.median(workload, subject)?;
        let figures = self.figures(workload.name, subject);
        figures.map(|figure| (figure.value / middle - 1.0).abs()).reduce(f64::max)
    }

    /// The median of another number in `bluestore bench`'s report.
    pub(crate) fn median_of(&self, workload: &str, subject: Subject, key: &str) -> Option<f64> {
        median(self.figures(workload, subject).filter_map(|figure| figure.raw[key].as_f64()))
    }

    /// How many times as fast as `other` journal commit is.
    pub(crate) fn ratio(&self, workload: &Workload, other: Subject) -> Option<f64> {
        let ours = self.median(workload, Subject::Journal)?;
        Some(workload.speed_ratio(ours, self.median(workload, other)?))
    }

    /// The same for the bare device, driven by us or by fio, whichever was faster.
    pub(crate) fn share_of_device(&self, workload: &Workload) -> Option<f64> {
        let drivers = [Subject::Device, Subject::Fio].into_iter();
        drivers.filter_map(|driver| self.ratio(workload, driver)).reduce(f64::min)
    }
}

/// The filesystem and device that hold `folder`.
fn storage(folder: &Path) -> Result<String> {
    let (folder, mounts) = (folder.canonicalize()?, fs::read_to_string("/proc/mounts")?);
    let holders = mounts.lines().filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
        [device, at, kind, ..] if folder.starts_with(at) => Some((at.len(), kind, device)),
        _ => None,
    });
    let holder = holders.max_by_key(|holder| holder.0);
    Ok(holder.map_or("unknown storage".into(), |(_, kind, device)| format!("{kind} on {device}")))
}

/// A long run of rand-4k on a store that is 80% full.
#[derive(Serialize)]
pub(crate) struct Sustained {
    pub(crate) seconds: u32,
    /// The mean rate in each fifth of the run.
    pub(crate) fifths: Vec<f64>,
    /// The rate just before, with the usual working set on an empty store.
    pub(crate) baseline: f64,
    pub(crate) raw: Value,
}

impl Sustained {
    pub(crate) fn measure(ours: &Ours, seconds: u32) -> Result<Self> {
        let baseline = number(&ours.bench(&["--workload=rand-4k", "--seconds=5"])?, "/ops_per_s")?;
        let raw =
            ours.bench(&["--workload=rand-4k", "--fill=80", &format!("--seconds={seconds}")])?;
        let each: Vec<f64> = serde_json::from_value(raw["ops_each_second"].clone())
            .context("the report has no rates by second")?;
        let fifths =
            (0..5).map(|fifth| &each[each.len() * fifth / 5..each.len() * (fifth + 1) / 5]);
        let fifths = fifths.filter(|rates| !rates.is_empty());
        let fifths = fifths.map(|rates| rates.iter().sum::<f64>() / rates.len() as f64).collect();
        Ok(Self { seconds, fifths, baseline, raw })
    }

    /// The slowest fifth, in percent of the baseline.
    pub(crate) fn held_percent(&self) -> Option<f64> {
        Some(100.0 * self.fifths.iter().copied().reduce(f64::min)? / self.baseline)
    }
}
