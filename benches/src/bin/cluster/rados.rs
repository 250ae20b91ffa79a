//! The same workloads on a running Ceph cluster, by `rados bench`.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bluestore_benches::disk;

use crate::load::{Call, Figure, READABLE, Workload};

/// `rados` is the program with its first arguments, which name a pool.
pub(crate) fn measure(
    rados: &str,
    workload: Workload,
    time: Duration,
    folder: &Path,
) -> Result<Figure> {
    let Workload { call, size, callers, .. } = workload;
    let bench =
        |mode: &str| run(&format!("{rados} bench {} {mode} -t {callers}", time.as_secs().max(1)));
    let write = format!("write -b {size} --no-cleanup");
    if call == Call::Read {
        bench(&format!("{write} --max-objects {}", READABLE * callers as u64))?;
    }
    let written = || disk::settle(folder).map(|()| disk::bytes_written(folder));
    let before = written()?;
    let report = bench(if call == Call::Put { &write } else { "rand" })?;
    let bytes = written()?.zip(before).filter(|_| call == Call::Put);
    run(&format!("{rados} cleanup"))?;

    let calls = figure(&report, "Total writes made").or(figure(&report, "Total reads made"))?;
    Ok(Figure {
        per_second: calls / figure(&report, "Total time run")?,
        median_us: None,
        amplification: bytes.map(|(after, before)| (after - before) as f64 / calls / size as f64),
    })
}

fn run(line: &str) -> Result<String> {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap_or_default()).args(words).output();
    let output = output.with_context(|| format!("cannot run `{line}`"))?;
    ensure!(output.status.success(), "`{line}`: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn figure(report: &str, name: &str) -> Result<f64> {
    let value = report.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Ok(value.with_context(|| format!("`rados bench` has not said \"{name}\""))?.trim().parse()?)
}
