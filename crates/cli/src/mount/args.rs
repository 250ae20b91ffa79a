//! The arguments that name a store or an object in it, and the ways to reach that store.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use bluestore::{ErrorKind, Options, Readable, RemoteCause, Store, Transaction, Writable};
use bluestore_archive::ObjectName;
use bluestore_remote::{Access, FileId, Host, device_of};

use super::measurements::Measurements;
use super::slot::Slot;
use super::{is_locked, retry_while_locked, say_mount_notes};
use crate::args::{check_is_one, is_cluster, one_store, parse_object, parse_option};
use crate::console::hint::{CLUSTER_IS_FULL, CLUSTER_IS_SILENT};
use crate::console::stderr::say;
use crate::console::text::escaped;
use crate::error::{ClosedStdout, Hinted, Usage, store_error};
use crate::files::store_files::StoreFiles;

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

    /// Whether this process has mounted the store, so that nobody else can change it.
    #[arg(skip)]
    pub(crate) is_mounted: Cell<bool>,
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
        let [own, others] = [self, other].map(|args| FileId::at(&device_of(&args.path)).ok());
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
        self.open(Options::default(), work)
    }

    /// Runs `work` on the cluster, through the store's server, or else on a mount of its own, whose
    /// options start from `defaults`.
    pub(crate) fn open<T>(
        &self,
        defaults: Options,
        work: impl FnOnce(&dyn Writable) -> Result<T>,
    ) -> Result<T> {
        if is_cluster(&self.path) {
            self.check_fit_for_cluster()?;
            return work(&*connect_cluster(&self.path, self.read_only)?).map_err(with_cluster_hint);
        }
        if let Some(served) = self.connect()? {
            return work(&served);
        }
        let mut work = Some(work);
        let mounted = self.with_store(defaults, |store| work.take().expect("it runs once")(store));
        match (mounted, work) {
            // A server has its store for a moment before it listens.
            (Err(error), Some(work)) if error.downcast_ref().is_some_and(is_locked) => {
                work(&self.connect()?.ok_or(error)?)
            }
            (outcome, _) => outcome,
        }
    }

    pub(crate) fn check_fit_for_cluster(&self) -> Result<()> {
        let refusal =
            "-o, --metrics and --trace are for one store; a node's options are in its file";
        ensure!(self.options.is_empty() && !self.measures(), Usage(refusal.into()));
        Ok(())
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
    pub(crate) fn with_store<T>(
        &self,
        defaults: Options,
        work: impl FnOnce(&mut Store) -> Result<T>,
    ) -> Result<T> {
        self.with_slot(defaults, |slot| slot.with_mut(work)?)
    }

    /// Like [`with_store`](Self::with_store), for a server.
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

        let slot = Slot::mount(&self.path, options).map_err(|error| match error.kind() {
            ErrorKind::NotAStore(_) => error.into(),
            _ => anyhow::Error::new(error).context(format!("cannot mount {}", escaped(&self.path))),
        })?;
        self.is_mounted.set(true);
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
}

/// These errors have other causes in a cluster than in a served store.
fn with_cluster_hint(error: anyhow::Error) -> anyhow::Error {
    let hint = match store_error(&error).map(bluestore::Error::kind) {
        Some(ErrorKind::Remote { cause: RemoteCause::NoSpace, .. }) => CLUSTER_IS_FULL,
        Some(ErrorKind::Remote { cause: RemoteCause::Damage, .. }) => {
            "start any node that is down; else put the object anew, or remove it"
        }
        Some(ErrorKind::OverQuota { .. }) => {
            "remove objects or snapshots, or raise the quota; an interrupted `put` counts until it expires"
        }
        Some(ErrorKind::Unavailable(_) | ErrorKind::OutcomeUnknown(_)) => CLUSTER_IS_SILENT,
        _ => return error,
    };
    Hinted::wrap(error, hint)
}

#[cfg(feature = "cluster")]
fn connect_cluster(address: &Path, read_only: bool) -> Result<Box<dyn Writable>> {
    Ok(Box::new(cluster_at(address)?.read_only(read_only)))
}

#[cfg(feature = "cluster")]
pub(crate) fn cluster_at(address: &Path) -> Result<bluestore_replica::Client> {
    let address = address.to_string_lossy().parse::<bluestore_replica::ClusterAddress>();
    let address = address.map_err(|error| Usage(error.to_string()))?;
    Ok(bluestore_replica::Client::connect(&address)?)
}

#[cfg(not(feature = "cluster"))]
fn connect_cluster(_: &Path, _: bool) -> Result<Box<dyn Writable>> {
    Err(Usage("this bluestore was built without the feature `cluster`".into()).into())
}

/// `STORE OBJ`.
#[derive(clap::Args)]
pub(crate) struct ObjectArgs {
    #[command(flatten)]
    pub(crate) store: StoreArgs,

    /// The object, as COLLECTION/NAME
    #[arg(value_name = "OBJ", value_parser = parse_object())]
    pub(crate) object: ObjectName,
}

impl ObjectArgs {
    /// Runs `work` with a view in which the object does not change, its collection and its name.
    pub(crate) fn read<T>(
        &self,
        work: impl FnOnce(&dyn Readable, &str, &[u8]) -> Result<T>,
    ) -> Result<T> {
        let ObjectName { collection, name } = &self.object;
        self.store.with(|store| work(&*store.snapshot(Some(collection))?, collection, name))
    }

    /// Commits the transaction that `build` makes, given the object's name.
    pub(crate) fn commit(
        &self,
        build: impl for<'t> FnOnce(&'t mut Transaction, &[u8]) -> &'t mut Transaction,
    ) -> Result<()> {
        let ObjectName { collection, name } = &self.object;
        self.store.with(|store| Ok(store.commit(collection, build(&mut Transaction::new(), name))?))
    }
}

/// STORE, for a command that opens it in a way of its own.
#[derive(clap::Args)]
pub(crate) struct StorePath {
    /// The store's folder, block device or image file
    #[arg(value_name = "STORE", value_parser = one_store())]
    pub(crate) path: PathBuf,

    /// Set an option of the store, such as buffered=true; may be repeated
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = parse_option)]
    options: Vec<(String, String)>,
}

impl StorePath {
    /// Runs `work`, and again for a while if the store is locked.
    pub(crate) fn run<T>(
        &self,
        work: impl Fn(&Path, &Options) -> bluestore::Result<T>,
    ) -> Result<T> {
        let mut options = Options::default();
        self.options.iter().try_for_each(|(key, value)| options.set(key, value))?;
        Ok(retry_while_locked(|| work(&self.path, &options))?)
    }
}
