//! Our store, through the `bluestore` command.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::process::{Process, command};
use crate::workload::{Contender, Figure, OBJECT_SIZE, OBJECTS, Pattern, Workload, number};

#[derive(Clone, Copy)]
pub(crate) enum Mode {
    Journal,
    RocksDb,
}

#[derive(Clone)]
pub(crate) struct Ours {
    binary: PathBuf,
    file: PathBuf,
    pub(crate) store: PathBuf,
    mode: Mode,
    options: Vec<String>,
    /// Another contender uses the file in between, so the store is made anew for each measurement.
    shares_file: bool,
}

impl Ours {
    pub(crate) fn new(
        binary: &Path,
        file: PathBuf,
        mode: Mode,
        options: &[String],
    ) -> Result<Self> {
        let (binary, store) = (binary.to_owned(), file.with_extension("store"));
        Self { binary, file, store, mode, options: options.to_vec(), shares_file: false }.tried()
    }

    /// Lets another contender take turns on this store's file. Two files of a virtual disk can
    /// differ in speed by more than the contenders do.
    pub(crate) fn share_file(&mut self) -> &Path {
        self.shares_file = true;
        &self.file
    }

    /// A store of another program, on the same file.
    pub(crate) fn baseline(&mut self, binary: &Path) -> Result<Self> {
        let (binary, store) = (binary.to_owned(), self.share_file().with_extension("baseline"));
        Self { binary, store, ..self.clone() }.tried()
    }

    /// A mistaken option should not wait until all else is set up.
    fn tried(self) -> Result<Self> {
        self.renew()?;
        self.bench(&["--workload=serial-4k", "--ops=1"]).map(|_| self)
    }

    /// Makes the store anew, on the same file.
    pub(crate) fn renew(&self) -> Result<()> {
        let mode = match self.mode {
            Mode::Journal => "journal",
            Mode::RocksDb => "rocksdb",
        };
        let mut mkfs = command(&self.binary);
        mkfs.arg("mkfs").arg(&self.store).arg("--device").arg(&self.file);
        Process::start(mkfs.args(["--force", "--commit", mode]))?.finish(Duration::MAX).map(drop)
    }

    pub(crate) fn start_bench(&self, args: &[&str]) -> Result<Process> {
        let mut bench = command(&self.binary);
        bench.arg("bench").arg(&self.store).arg("--json");
        Process::start(bench.args(self.options.iter().flat_map(|option| ["-o", option])).args(args))
    }

    pub(crate) fn bench(&self, args: &[&str]) -> Result<Value> {
        let report = self.start_bench(args)?.finish(Duration::MAX)?;
        serde_json::from_str(&report).context("`bluestore bench` printed no JSON")
    }
}

impl Contender for Ours {
    fn measure(&mut self, workload: &Workload, seconds: f64) -> Result<Option<Figure>> {
        if self.shares_file {
            self.renew()?;
        }
        let raw = self.bench(&["--workload", workload.name, "--seconds", &seconds.to_string()])?;
        let creates = matches!(workload.pattern, Pattern::Serial | Pattern::Create);
        ensure!(
            raw["size"] == workload.size
                && raw["depth"] == workload.depth
                && (creates || raw["working_set_bytes"] == OBJECTS * OBJECT_SIZE),
            "`bluestore bench` ran another shape than Ceph and the device are given"
        );
        let value = number(&raw, if workload.is_latency() { "/p50_us" } else { "/ops_per_s" })?;
        Ok(Some(Figure { value, raw }))
    }
}
