//! The shapes of `bluestore bench`, for Ceph and the device to match, and their targets.

use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// The working set of overwrites and reads.
pub(crate) const OBJECTS: u64 = 64;
pub(crate) const OBJECT_SIZE: u64 = 4 * MIB;
pub(crate) const SERIAL_PAUSE: Duration = Duration::from_millis(2);
pub(crate) const MIXED_READ_PERCENT: u8 = 70;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pattern {
    Serial,
    Overwrite,
    Create,
    Read,
    Mixed,
}

impl Pattern {
    pub(crate) fn only_writes(self) -> bool {
        !matches!(self, Self::Read | Self::Mixed)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Workload {
    pub(crate) name: &'static str,
    pub(crate) pattern: Pattern,
    pub(crate) size: u64,
    pub(crate) depth: usize,
    /// How many times as fast as Ceph, and as the device, we mean to be.
    pub(crate) against_ceph: Option<f64>,
    pub(crate) against_device: Option<f64>,
}

pub(crate) const WORKLOADS: [Workload; 9] = [
    row("serial-4k", Pattern::Serial, 4 * KIB, 1, Some(1.8), Some(1.0 / 1.1)),
    row("rand-4k", Pattern::Overwrite, 4 * KIB, 1024, Some(7.0), None),
    row("rand-512", Pattern::Overwrite, 512, 1024, Some(3.0), None),
    row("rand-64k", Pattern::Overwrite, 64 * KIB, 512, Some(1.2), Some(0.9)),
    row("create-4k", Pattern::Create, 4 * KIB, 1024, Some(10.0), None),
    row("create-4m", Pattern::Create, 4 * MIB, 16, Some(1.1), Some(0.9)),
    row("read-4k", Pattern::Read, 4 * KIB, 32, None, Some(0.9)),
    row("read-4m", Pattern::Read, 4 * MIB, 8, None, Some(0.9)),
    row("mixed", Pattern::Mixed, 4 * KIB, 64, None, Some(0.9)),
];

const fn row(
    name: &'static str,
    pattern: Pattern,
    size: u64,
    depth: usize,
    against_ceph: Option<f64>,
    against_device: Option<f64>,
) -> Workload {
    Workload { name, pattern, size, depth, against_ceph, against_device }
}

impl Workload {
    /// Whether its figure is a median latency in microseconds, and not a rate per second.
    pub(crate) fn is_latency(&self) -> bool {
        self.pattern == Pattern::Serial
    }

    /// What it does, in a few words.
    pub(crate) fn describe(&self) -> String {
        let size = match self.size {
            ..KIB => format!("{} bytes", self.size),
            KIB..MIB => format!("{} KiB", self.size / KIB),
            MIB.. => format!("{} MiB", self.size / MIB),
        };
        match self.pattern {
            Pattern::Serial => format!("One write of {size} at a time"),
            Pattern::Overwrite => format!("Random overwrites of {size}"),
            Pattern::Create => format!("New objects of {size}"),
            Pattern::Read => format!("Random reads of {size}"),
            Pattern::Mixed => format!("Reads ({MIXED_READ_PERCENT}%) and overwrites of {size}"),
        }
    }

    /// How many times as fast as `other` the figure `value` is.
    pub(crate) fn speed_ratio(&self, value: f64, other: f64) -> f64 {
        if self.is_latency() { other / value } else { value / other }
    }

    pub(crate) fn format(&self, value: f64) -> String {
        format!("{value:.0}{}", if self.is_latency() { " µs" } else { "/s" })
    }
}

/// One measurement, with all else that its source said.
#[derive(Serialize)]
pub(crate) struct Figure {
    pub(crate) value: f64,
    pub(crate) raw: Value,
}

/// Something that workloads run on.
pub(crate) trait Contender {
    /// One measurement, or `None` if there is nothing here that matches the workload.
    fn measure(&mut self, workload: &Workload, seconds: f64) -> Result<Option<Figure>>;
}

/// The number at a JSON pointer.
pub(crate) fn number(report: &Value, pointer: &str) -> Result<f64> {
    let number = report.pointer(pointer).and_then(Value::as_f64);
    number.with_context(|| format!("no number at {pointer} in {report}"))
}
