//! The same requests from fio, as a check on our own way of driving the device.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use super::load::RECORD;
use crate::process::{Process, command};
use crate::workload::{
    Contender, Figure, OBJECT_SIZE, OBJECTS, Pattern, SERIAL_PAUSE, Workload, number,
};

/// Writers, each of which flushes after every write.
const WRITERS: u64 = 2;

pub(crate) struct Fio<'a> {
    file: &'a Path,
}

impl<'a> Fio<'a> {
    /// `None` if fio is not installed.
    pub(crate) fn find(file: &'a Path) -> Option<Self> {
        let answer = command("fio").arg("--version").output();
        answer.is_ok_and(|answer| answer.status.success()).then_some(Self { file })
    }

    fn run(&self, seconds: f64, job: &str) -> Result<Value> {
        let name = self.file.file_name().context("a file has a name")?;
        let mut fio = command("fio");
        // fio would split a path at each colon.
        fio.current_dir(self.file.parent().context("a file is in a folder")?);
        fio.args(["--name=check", "--direct=1", "--group_reporting", "--output-format=json"]);
        fio.arg("--filename").arg(name).arg(format!("--runtime={:.0}ms", seconds * 1e3));
        let report = Process::start(fio.args(job.split(' ')))?.finish(Duration::MAX)?;
        let report: Value = serde_json::from_str(&report).context("fio printed no JSON")?;
        Ok(report["jobs"][0].clone())
    }
}

impl Contender for Fio<'_> {
    fn measure(&mut self, workload: &Workload, seconds: f64) -> Result<Option<Figure>> {
        let &Workload { size, depth, .. } = workload;
        let (raw, value);
        match workload.pattern {
            Pattern::Serial => {
                let (len, pause) = (size + RECORD, SERIAL_PAUSE.as_micros());
                raw = self.run(
                    seconds,
                    &format!("--rw=write --bs={len} --sync=dsync --thinktime={pause}"),
                )?;
                value = number(&raw, "/write/clat_ns/percentile/50.000000")? / 1e3;
            }
            Pattern::Overwrite | Pattern::Create if size >= RECORD => {
                let len = size * depth as u64 / WRITERS;
                let part = self.file.metadata()?.len() / WRITERS;
                let writers =
                    format!("--numjobs={WRITERS} --size={part} --offset_increment={part}");
                raw =
                    self.run(seconds, &format!("--rw=write --bs={len} --fdatasync=1 {writers}"))?;
                value = number(&raw, "/write/bw_bytes")? / size as f64;
            }
            Pattern::Read => {
                let shape =
                    format!("--bs={size} --iodepth={depth} --size={}", OBJECTS * OBJECT_SIZE);
                let job = "--rw=randread --ioengine=libaio --time_based --norandommap";
                raw = self.run(seconds, &format!("{job} {shape}"))?;
                value = number(&raw, "/read/iops")?;
            }
            _ => return Ok(None),
        }
        Ok(Some(Figure { value, raw }))
    }
}
