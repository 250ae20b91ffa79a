//! Making a store, bringing it up, and closing it.

#[cfg(feature = "rocksdb")]
use std::path::Path;
use std::sync::Arc;

use uuid::Uuid;

use super::{HistoryKeeper, Store};
use crate::allocator::Geometry;
use crate::cache::Caches;
use crate::collection::{Claims, Collections, Snapshots};
#[cfg(feature = "rocksdb")]
use crate::device::files::{Files, open_labelled};
use crate::device::timed::SlowRequests;
use crate::id_source::Ids;
use crate::mkfs::NewStore;
use crate::mount::recovery::recover;
use crate::mount::{Opened, trimmer};
use crate::mount_event::{MountEvent, MountEvents};
use crate::read::Storage;
use crate::shared::Shared;
use crate::space::{Effort, Footprints, Pool, Space, SparseFile};
use crate::write::{Recorder, WritePolicy};
use crate::{ErrorKind, MkfsOptions, Options, Parts, Record, Result};

#[cfg(feature = "rocksdb")]
impl Parts {
    /// Opens the devices of the store at `path`: its folder, its block device or its image file.
    pub fn open(path: impl AsRef<Path>, options: &Options) -> Result<Self> {
        let path = path.as_ref();
        let (mut main, label) = open_labelled(path, options)?;
        if !options.read_only {
            crate::mount::db_folder::grow_file(path, &mut main, &label)?;
        }
        Files::open(path, Arc::new(main), &label, options).map(Self::in_files)
    }
}

#[cfg(feature = "rocksdb")]
impl crate::Label {
    /// Reads the label of the store at `path`, without mounting it.
    pub fn at(path: impl AsRef<Path>, options: &Options) -> Result<Self> {
        Ok(open_labelled(path.as_ref(), &Options { read_only: true, ..options.clone() })?.1)
    }
}

#[cfg(feature = "rocksdb")]
impl Store {
    /// Makes an empty store at `path`. Given a size, that is a folder with a new sparse file.
    pub fn mkfs(
        path: impl AsRef<Path>,
        backing: impl Into<crate::Backing>,
        options: &MkfsOptions,
    ) -> Result<()> {
        crate::mkfs::on_path(path.as_ref(), backing.into(), options)
    }

    /// Writes the metadata of the store at `path` to `folder`, which must be missing or empty, as a
    /// database that any program on RocksDB can open.
    pub fn export_db(
        path: impl AsRef<Path>,
        folder: impl AsRef<Path>,
        options: &Options,
    ) -> Result<()> {
        // What the journal has must reach RocksDB's files first.
        let store = Self::mount(&path, options)?;
        store.check_writable()?;
        store.unmount()?;
        crate::mount::rocks::export(Parts::open(path, options)?, folder.as_ref(), options)
    }

    /// Mounts the store at `path`: its folder, its block device or its image file. After a crash
    /// this recovers it, and it upgrades a store from an earlier release.
    ///
    /// If there is no room for that, it is mounted
    /// [read-only](MountEvent::NoSpaceToWrite), and changes fail for lack of space.
    pub fn mount(path: impl AsRef<Path>, options: &Options) -> Result<Self> {
        let mount = |options: &Options| Self::mount_on(Parts::open(&path, options)?, options);
        match mount(options) {
            Err(full) if full.is_no_space() && !options.read_only => {
                let (record_allocations, record_transactions) = (None, None);
                let writable = options.clone();
                let options = Options {
                    read_only: true,
                    record_allocations,
                    record_transactions,
                    ..writable
                };
                let mut store = mount(&options)?;
                store.events.add(match *full.kind() {
                    ErrorKind::NoSpaceToUpgrade { missing } => {
                        MountEvent::NoSpaceToUpgrade { missing }
                    }
                    _ => MountEvent::NoSpaceToWrite,
                });
                store.read_only = Some(full);
                Ok(store)
            }
            mounted => mounted,
        }
    }
}

impl Store {
    /// Makes an empty store on parts of your own.
    pub fn mkfs_on(parts: Parts, options: &MkfsOptions) -> Result<()> {
        NewStore::plan(parts, Uuid::new_v4(), options)?.write(|| Ok(()))
    }

    /// Mounts the store on these parts. It is recovered and upgraded as need be.
    pub fn mount_on(mut parts: Parts, options: &Options) -> Result<Self> {
        let (counted, counted_db) = parts.count_traffic();
        let slow_requests = SlowRequests::new(options.slow_io);
        parts
            .db_device
            .iter_mut()
            .chain([&mut parts.device])
            .for_each(|it| slow_requests.watch(it));
        let mut events = MountEvents::default();
        let mut opened = Opened::new(&parts, options, &mut events)?;
        let Parts { files, make_allocator, commit_log, open_freelist, new_end, .. } = parts;
        let (device, file) = (opened.devices.main().clone(), files.map(|files| files.main));

        let unit = opened.devices.label().allocation_unit;
        options.compression.inspect(|it| it.warn_if_useless(unit));
        let geometry = Geometry::new(device.geometry().size / unit * unit, unit)?;
        let pool = Pool::new(geometry, new_end, make_allocator, options)?;
        let freed_to = pool.clone();
        let release = move |freed: &[_]| freed_to.give(freed);
        let (engine, stamper) =
            recover(&opened.devices, &opened.kv, commit_log, options, release, &mut events)?;
        opened.claim(options, &mut events)?;
        let Opened { devices, kv, embedded, superblock, ballast, .. } = opened;
        let label = devices.label();

        // Only now does the key-value store have all that was committed.
        let (below, freelist) = ((&device, file.as_ref()), open_freelist(&*kv)?);
        let mut space = Space::load(label, below, &*kv, embedded, freelist, pool.clone())?;
        if options.read_only {
            space.freeze_metadata();
        }
        if options.read_only && !devices.bad_labels(space.layout().data.end)?.is_empty() {
            events.add(MountEvent::Damaged(Record::Label));
        }
        if space.needs_repair() {
            events.add(MountEvent::NeedsRepair);
        }
        // A hole in space that is wrongly called free would destroy what a repair can save.
        let sparse = file.filter(|_| !options.read_only && !space.needs_repair());
        let sparse = sparse.and_then(|file| SparseFile::new(file, label.sparse, pool));
        let sparse = sparse.map(Arc::new).inspect(|file| file.punch_leftovers());
        let collections = Arc::new(Collections::load(&*kv, &engine, &mut events)?);
        let snapshots = Arc::new(Snapshots::new(options.cache_size));
        let objects = space.usage().objects;
        let caches = Arc::new(Caches::new(options.cache_size, options.cache_data, objects));
        let (ids, kind) = (Ids::load(&*kv, engine.sequencer())?, device.geometry().kind);
        let history = HistoryKeeper::load(&*kv);
        let claims = Arc::new(Claims::new(kv.clone(), caches.clone()));
        let (footprints, garbage) = (Footprints::default(), Default::default());
        footprints.load(&*kv, collections.by_id().into_keys())?;
        let storage = Storage::new(device, kv, caches);
        let shared = Arc::new(Shared {
            engine,
            storage,
            space,
            footprints,
            garbage,
            ids,
            collections,
            claims,
            snapshots,
        });
        let mut store = Self {
            trimmer: trimmer::spawn(&shared, sparse.clone())?,
            policy: WritePolicy::new(options, superblock.compression, kind),
            collector: None,
            mover: Default::default(),
            shared,
            stamper,
            devices,
            sparse,
            counted,
            counted_db,
            recorder: Recorder::new(options.record_transactions.as_deref(), options.record_data)?,
            uploads: Default::default(),
            read_only: None,
            forbidden: None,
            events,
            history,
            slow_requests,
            _ballast: ballast,
        };
        store.count_usage_once()?;
        store.find_garbage()?;
        let finished = store.finish_cuts()?;
        store.events.add_counted(MountEvent::FinishedCuts, finished);
        let removed = store.remove_unfinished_uploads()?;
        store.events.add_counted(MountEvent::RemovedUploads, removed);
        let rebuilt = store.repaired_blocks();
        store.events.add_counted(MountEvent::Rebuilt, rebuilt);
        store.read_only = options.read_only.then(|| ErrorKind::ReadOnly.into());
        store.start_background()?;
        Ok(store)
    }

    /// What the mount replayed, dropped or got past, in order.
    pub fn mount_events(&self) -> &[MountEvent] {
        self.events.as_slice()
    }

    /// Finishes all submitted transactions, frees the space of removed objects, and closes the store.
    pub fn unmount(self) -> Result<()> {
        let saved = self.save_history();
        drop(self.collector);
        self.shared.collect_all(self.policy);
        drop(self.trimmer);
        let shared = Arc::into_inner(self.shared).expect("the background threads have stopped");
        let trimmed = shared.space.trim_metadata(Effort::Flush, &shared.engine);
        shared.engine.close()?;
        self.stamper.finish()?;
        self.sparse.iter().for_each(|file| file.punch_freed());
        trimmed.and(saved)
    }
}

#[cfg(all(test, feature = "rocksdb"))]
mod tests;
