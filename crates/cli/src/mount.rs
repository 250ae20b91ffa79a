//! The arguments that name a store and say how to mount it.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use bluestore::txn::ChromeTrace;
use bluestore::{ErrorKind, Options, Store};

use crate::guard::Guard;
use crate::output::{shown, write_json};
use crate::{args, failure};

/// Keeps the options that every command has apart from the command's own.
const HEADING: &str = "Store options";

#[derive(clap::Args)]
pub(crate) struct StoreArgs {
    /// The store's folder
    #[arg(value_name = "STORE")]
    pub(crate) path: PathBuf,

    /// Set an option of the store, such as cache_size=1G; may be repeated
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = parse_option, help_heading = HEADING)]
    options: Vec<(String, String)>,

    /// Write each transaction's states to FILE, as a Chrome trace that Perfetto opens
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    trace: Option<PathBuf>,

    /// Write the run's counters and latencies to FILE: Prometheus text if it is named *.prom, and
    /// otherwise JSON; may be repeated
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    metrics: Vec<PathBuf>,
}

pub(crate) fn parse_option(text: &str) -> Result<(String, String)> {
    let (key, value) = text.split_once('=').context("expected KEY=VALUE, as in buffered=true")?;
    let (key, value) = (key.trim(), value.trim());
    Options::default().set(key, value).map_err(args::expectation)?;
    Ok((key.to_owned(), value.to_owned()))
}

/// Defaults for a command that passes over data once, where a cache would only cost memory.
pub(crate) fn streaming() -> Options {
    let mut options = Options::default();
    options.cache_data = false;
    options.cache_size = 128 << 20;
    options
}

impl StoreArgs {
    /// `defaults`, with the user's `-o` options over them.
    pub(crate) fn options(&self, mut defaults: Options) -> Result<Options> {
        self.options.iter().try_for_each(|(key, value)| defaults.set(key, value))?;
        Ok(defaults)
    }

    pub(crate) fn guard(&self) -> Guard {
        Guard::new(&self.path)
    }

    /// Mounts the store, runs `work` and unmounts, also when `work` fails.
    pub(crate) fn with_store<T>(&self, work: impl FnOnce(&mut Store) -> Result<T>) -> Result<T> {
        self.with_store_from(Options::default(), work)
    }

    /// Like [`with_store`](Self::with_store), for a command that has defaults of its own.
    pub(crate) fn with_store_from<T>(
        &self,
        defaults: Options,
        work: impl FnOnce(&mut Store) -> Result<T>,
    ) -> Result<T> {
        let mut options = self.options(defaults)?;
        let guard = self.guard();
        guard.check_stdout()?;
        options.record_allocations.iter().try_for_each(|path| guard.check(path))?;
        let metrics = self.metrics.iter().map(|path| Ok((path, guard.create(path)?)));
        let metrics = metrics.collect::<Result<Vec<_>>>()?;
        let trace = self.trace.as_ref().map(|path| guard.create(path)).transpose()?;
        let trace = trace.map(ChromeTrace::new).map(Arc::new);
        options.engine.tracer = trace.clone().map(|trace| trace as _);

        let mut store = Store::mount(&self.path, options).map_err(|error| match error.kind() {
            ErrorKind::NotAStore(_) => error.into(),
            _ => anyhow::Error::new(error).context(format!("cannot mount {}", shown(&self.path))),
        })?;
        let result = work(&mut store);
        let measured = metrics.into_iter().try_for_each(|(path, file)| {
            write_metrics(&store, path, file)
                .with_context(|| format!("cannot write {}", shown(path)))
        });
        let unmounted = store.unmount().context("cannot unmount the store");
        let traced = trace.map_or(Ok(()), |trace| trace.finish()).context("cannot write the trace");
        match result {
            // A closed pipe counts as success, so it must not hide a failure.
            Err(error) if !failure::is_closed_pipe(&error) => Err(error),
            result => unmounted.and(measured).and(traced).and(result),
        }
    }
}

fn write_metrics(store: &Store, path: &Path, mut file: File) -> std::io::Result<()> {
    // A transaction is timed when it is done. If draining fails, so does the unmount, and says why.
    drop(store.drain());
    let metrics = store.metrics();
    match path.extension() {
        Some(extension) if extension == "prom" => {
            file.write_all(metrics.to_prometheus().as_bytes())
        }
        _ => write_json(&mut file, &metrics),
    }
}
