//! The figures as a caller sees them, also in Prometheus' text format.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use serde::Serialize;

/// Named figures at one moment. They serialize as they are, to JSON for example.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Metrics {
    /// Figures that only grow.
    pub counters: BTreeMap<&'static str, u64>,
    /// Figures that rise and fall.
    pub gauges: BTreeMap<&'static str, u64>,
    /// The time in each [`State`](crate::State), in the order of the states; then `kv_lat`, the time to commit a
    /// group, and `commit_lat`, from a transaction's submission to its acknowledgement.
    pub latencies: Vec<Latency>,
    #[serde(skip)]
    help: BTreeMap<&'static str, &'static str>,
}

/// The summary of a latency histogram, in microseconds and to two significant digits.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// What was timed.
    pub name: &'static str,
    /// How often.
    pub count: u64,
    /// The mean.
    pub mean_us: f64,
    /// The median.
    pub p50_us: f64,
    /// The 99th percentile.
    pub p99_us: f64,
    /// The 99.9th percentile.
    pub p999_us: f64,
    /// The longest.
    pub max_us: f64,
}

impl Metrics {
    /// Adds a counter, with a sentence that says what it counts.
    pub fn add_counter(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.counters.insert(name, value);
        self.help.insert(name, help);
    }

    /// Adds a gauge, with a sentence that says what it measures.
    pub fn add_gauge(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.gauges.insert(name, value);
        self.help.insert(name, help);
    }

    pub(super) fn add_latency(&mut self, latency: Latency, help: &'static str) {
        self.help.insert(latency.name, help);
        self.latencies.push(latency);
    }

    /// What the counter, gauge or latency of this name means.
    pub fn help(&self, name: &str) -> Option<&'static str> {
        self.help.get(name).copied()
    }

    /// The figures in Prometheus' text format, each name behind `bluestore_`.
    pub fn to_prometheus(&self) -> String {
        let mut text = String::new();
        self.write_prometheus(&mut text).expect("writing to a string does not fail");
        text
    }

    fn write_prometheus(&self, out: &mut String) -> fmt::Result {
        for (name, value) in &self.counters {
            let family = self.introduce(out, name, "_total", "counter")?;
            writeln!(out, "{family} {value}")?;
        }
        for (name, value) in &self.gauges {
            let family = self.introduce(out, name, "", "gauge")?;
            writeln!(out, "{family} {value}")?;
        }
        for latency in &self.latencies {
            let family = self.introduce(out, latency.name, "_seconds", "summary")?;
            let quantiles =
                [(0.5, latency.p50_us), (0.99, latency.p99_us), (0.999, latency.p999_us)];
            for (quantile, micros) in quantiles {
                // No samples have no quantile, and a 0 would pass for a very fast one.
                let seconds = if latency.count == 0 { f64::NAN } else { micros / 1e6 };
                writeln!(out, "{family}{{quantile=\"{quantile}\"}} {seconds}")?;
            }
            writeln!(out, "{family}_sum {}", latency.mean_us * latency.count as f64 / 1e6)?;
            writeln!(out, "{family}_count {}", latency.count)?;
        }
        Ok(())
    }

    /// Writes the two comments that precede a figure, and returns its full name.
    fn introduce(
        &self,
        out: &mut String,
        name: &str,
        suffix: &str,
        kind: &str,
    ) -> Result<String, fmt::Error> {
        let family = format!("bluestore_{name}{suffix}");
        let help = self.help(name).unwrap_or(name).replace('\\', r"\\").replace('\n', r"\n");
        writeln!(out, "# HELP {family} {help}\n# TYPE {family} {kind}")?;
        Ok(family)
    }
}
