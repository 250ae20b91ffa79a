//! The arguments that name a store and say how to mount it.

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use bluestore::{ErrorKind, Options, Store, Writable};
use bluestore_remote::{Access, Host};

use super::cluster::with_cluster;
use super::measurements::Measurements;
use super::notes::say_mount_notes;
use super::slot::Slot;
use crate::args::option::parse_option;
use crate::args::store::{check_is_one, is_cluster};
use crate::console::stderr::say;
use crate::console::text::escaped;
use crate::error::{ClosedStdout, Usage};
use crate::files::identity::Identity;
use crate::files::lock::is_locked;
use crate::files::store_files::{StoreFiles, device_of};

/// Keeps the options that every command has apart from the command's own.
const HEADING: &str = "Store options";

#[derive(Default, clap::Args)]
pub(crate) struct StoreArgs {
    /// The store's folder, block device or image file; or, for objects, cluster://NAME@HOST:PORT
    #[arg(value_name = "STORE")]
    pub(crate) path: PathBuf,

    /// Set an option of the store, such as cache_size=1G; may be repeated
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = parse_option, help_heading = HEADING)]
    options: Vec<(String, String)>,

    /// Write no byte to the store, and refuse all changes; several such commands can share a store
    #[arg(long, help_heading = HEADING)]
    pub(crate) read_only: bool,

    /// Write each transaction's states to FILE, as a Chrome trace that Perfetto opens
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    trace: Option<PathBuf>,

    /// Write the run's counters and latencies to FILE: Prometheus text if it is named *.prom, and
    /// otherwise JSON; may be repeated
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    metrics: Vec<PathBuf>,

    /// The command says them itself, since its own message must come first.
    #[arg(skip)]
    pub(crate) hold_mount_notes: bool,

    /// Known once the store has been mounted.
    #[arg(skip)]
    db_device: OnceLock<PathBuf>,
}

/// A store that a command has mounted, or that another process serves, or a cluster.
pub(crate) struct Opened<'a> {
    store: &'a dyn Writable,
    is_exclusive: bool,
}

impl Opened<'_> {
    /// Whether nobody else can change the store.
    pub(crate) fn is_exclusive(&self) -> bool {
        self.is_exclusive
    }
}

impl<'a> Deref for Opened<'a> {
    type Target = dyn Writable + 'a;

    fn deref(&self) -> &Self::Target {
        self.store
    }
}

/// Defaults for a command that passes over data once, where a cache would only cost memory.
pub(crate) fn streaming_options() -> Options {
    let mut options = Options::default();
    options.cache_data = false;
    options.cache_size = 128 << 20;
    options
}

impl StoreArgs {
    /// For a command's second store.
    pub(crate) fn new(path: PathBuf, options: Vec<(String, String)>) -> Self {
        Self { path, options, ..Self::default() }
    }

    pub(crate) fn is_same_store(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|args| Identity::at(&device_of(&args.path)).ok());
        self.path == other.path || (own.is_some() && own == others)
    }

    /// `defaults`, with the user's `-o` options over them.
    pub(crate) fn options(&self, mut defaults: Options) -> Result<Options> {
        self.options.iter().try_for_each(|(key, value)| defaults.set(key, value))?;
        defaults.read_only |= self.read_only;
        Ok(defaults)
    }

    pub(crate) fn store_files(&self) -> StoreFiles {
        StoreFiles::new(&self.path, self.db_device.get().map(PathBuf::as_path))
    }

    /// Like [`open`](Self::open), with the store's own defaults.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&dyn Writable) -> Result<T>) -> Result<T> {
        self.open(Options::default(), |store| work(&**store))
    }

    /// Runs `work` on the cluster, through the store's server, or else on a mount of its own, whose
    /// options start from `defaults`.
    pub(crate) fn open<T>(
        &self,
        defaults: Options,
        work: impl FnOnce(&Opened<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut work = Some(work);
        let mut run = |store: &dyn Writable, is_exclusive| {
            work.take().expect("a command runs once")(&Opened { store, is_exclusive })
        };
        if is_cluster(&self.path) {
            let is_plain = self.options.is_empty() && !self.measures();
            let refusal =
                "-o, --metrics and --trace are for one store; a node's options are in its file";
            ensure!(is_plain, Usage(refusal.into()));
            return with_cluster(&self.path, self.read_only, |cluster| run(cluster, false));
        }
        if let Some(served) = self.connect()? {
            return run(&served, false);
        }
        let mut has_mounted = false;
        let outcome = self.with_store_from(defaults, |store| {
            has_mounted = true;
            run(store, true)
        });
        match outcome {
            // A server has its store for a moment before it listens.
            Err(error) if !has_mounted && error.downcast_ref().is_some_and(is_locked) => {
                run(&self.connect()?.ok_or(error)?, false)
            }
            outcome => outcome,
        }
    }

    fn measures(&self) -> bool {
        !self.metrics.is_empty() || self.trace.is_some()
    }

    /// `None` unless the store is being served.
    pub(crate) fn connect(&self) -> Result<Option<bluestore_remote::Client>> {
        check_is_one(&self.path)?;
        let wanted =
            if self.options(Options::default())?.read_only { Access::Read } else { Access::Write };
        let Some(served) = bluestore_remote::Client::find(&self.path, wanted)? else {
            return Ok(None);
        };
        let refusal = "--metrics and --trace need a mount, and the store is being served: see `bluestore top`";
        ensure!(!self.measures(), Usage(refusal.into()));
        if self.options.iter().any(|(key, _)| key != "read_only") {
            say("warning: the store is being served, so its server's options hold, not these");
        }
        served.db_device().into_iter().for_each(|path| drop(self.db_device.set(path.into())));
        self.store_files().check_stdout().map(|()| Some(served))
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
        self.with_slot(defaults, |slot| slot.with_mut(work)?)
    }

    /// Like [`with_store_from`](Self::with_store_from), for a server.
    pub(crate) fn with_slot<T>(
        &self,
        defaults: Options,
        work: impl FnOnce(&Arc<Slot>) -> Result<T>,
    ) -> Result<T> {
        check_is_one(&self.path)?;
        let mut options = self.options(defaults)?;
        let store_files = self.store_files();
        store_files.check_stdout()?;
        let mut recordings = options.record_allocations.iter().chain(&options.record_transactions);
        recordings.try_for_each(|path| store_files.check(path))?;
        let mut measurements =
            Measurements::start(&self.metrics, self.trace.as_deref(), &store_files)?;
        options.engine.tracer = measurements.tracer();

        let slot = self.mount(options)?;
        if !self.hold_mount_notes {
            say_mount_notes(&*slot.get()?);
        }
        slot.db_device().into_iter().for_each(|path| drop(self.db_device.set(path)));
        let result = self.store_files().check_stdout().and_then(|()| work(&slot));
        slot.get().into_iter().for_each(|store| measurements.take(&store));
        let unmounted = slot.unmount().context("cannot unmount the store");
        let measured = measurements.finish();
        match result {
            // A closed standard output counts as success, so it must not hide a failure.
            Err(error) if !error.is::<ClosedStdout>() => Err(error),
            result => unmounted.and(measured).and(result),
        }
    }

    fn mount(&self, options: Options) -> Result<Arc<Slot>> {
        Slot::mount(&self.path, options).map_err(|error| match error.kind() {
            ErrorKind::NotAStore(_) => error.into(),
            _ => anyhow::Error::new(error).context(format!("cannot mount {}", escaped(&self.path))),
        })
    }
}
