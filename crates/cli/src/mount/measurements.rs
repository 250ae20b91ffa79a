//! The files that `--metrics` and `--trace` write.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bluestore::Store;
use bluestore::txn::{ChromeTrace, Metrics, Tracer};

use crate::console::text::escaped;
use crate::error::Usage;
use crate::files::output_file::{
    Content, OutputFile, check_extension, excuse_closed_stdout, has_extension,
};
use crate::files::store_files::{StoreFiles, is_stdout};

/// How metrics as JSON, metrics for Prometheus with and without help lines, and a trace begin.
const BEGINNINGS: [&str; 4] =
    ["{\n  \"counters\": {", "# HELP bluestore_", "# TYPE bluestore_", "[{\"ph\":\"i\","];

/// The files that get a run's measurements.
pub(crate) struct Measurements {
    metrics: Vec<OutputFile>,
    trace: Option<(OutputFile, Arc<ChromeTrace>)>,
    taken: Option<Metrics>,
}

impl Measurements {
    pub(crate) fn start(
        metrics: &[PathBuf],
        trace: Option<&Path>,
        store_files: &StoreFiles,
    ) -> Result<Self> {
        let metrics = metrics.iter().map(|path| create(path, Content::Metrics, store_files));
        let metrics = metrics.collect::<Result<_>>()?;
        let trace = trace.map(|path| {
            let output = create(path, Content::Trace, store_files)?;
            let trace = ChromeTrace::new(output.file.try_clone()?);
            anyhow::Ok((output, Arc::new(trace)))
        });
        Ok(Self { metrics, trace: trace.transpose()?, taken: None })
    }

    pub(crate) fn tracer(&self) -> Option<Arc<dyn Tracer>> {
        self.trace.as_ref().map(|(_, trace)| trace.clone() as _)
    }

    pub(crate) fn take(&mut self, store: &Store) {
        if !self.metrics.is_empty() {
            // A transaction is timed when it is done. If draining fails, the unmount says why.
            drop(store.drain());
            self.taken = Some(store.metrics());
        }
    }

    /// Writes the files. The store must be unmounted, so that the trace is whole.
    pub(crate) fn finish(self) -> Result<()> {
        for (output, metrics) in self.metrics.into_iter().zip(self.taken.iter().cycle()) {
            let text = match has_extension(&output.path, "prom") {
                true => metrics.to_prometheus(),
                false => serde_json::to_string_pretty(metrics)? + "\n",
            };
            let written = (&output.file).write_all(text.as_bytes());
            finish(output, written)?;
        }
        self.trace.map_or(Ok(()), |(output, trace)| finish(output, trace.finish()))
    }
}

fn create(path: &Path, content: Content, store_files: &StoreFiles) -> Result<OutputFile> {
    store_files.check(path)?;
    check_extension(path, content)?;
    check_replaceable(path)?;
    OutputFile::create(path, store_files)
}

fn finish(output: OutputFile, written: std::io::Result<()>) -> Result<()> {
    let written = written.with_context(|| format!("cannot write {}", escaped(&output.path)));
    excuse_closed_stdout(&output.path, written)?;
    // Again, since the command itself may have written to that name.
    check_replaceable(&output.path)?;
    output.finish()
}

/// A flag is easily taken for a switch, and then the next argument for its file. So measurements
/// replace only measurements.
fn check_replaceable(path: &Path) -> Result<()> {
    let replaceable = match path.metadata() {
        Ok(old) if old.is_file() => {
            let mut start = Vec::new();
            let read = File::open(path).and_then(|file| file.take(32).read_to_end(&mut start));
            read.with_context(|| format!("cannot read {}", escaped(path)))?;
            let ours = BEGINNINGS.iter().any(|known| start.starts_with(known.as_bytes()));
            (ours || start.is_empty()) && !is_stdout(path)
        }
        Ok(old) => !old.file_type().is_block_device(),
        Err(_) => true,
    };
    let refusal = "is for other data: --metrics and --trace need a FILE of their own";
    ensure!(replaceable, Usage(format!("{} {refusal}", escaped(path))));
    Ok(())
}
