//! Making a store, bringing it up, and closing it.

#[cfg(feature = "rocksdb")]
use std::path::Path;
use std::sync::Arc;

use super::Store;
use crate::allocator::Geometry;
#[cfg(feature = "rocksdb")]
use crate::blockdev::BlockDevice;
use crate::cache::Caches;
use crate::collection::{Claims, Collections, Snapshots, Versions};
use crate::ids::Ids;
use crate::mount_event::{MountEvent, MountEvents};
use crate::read::Storage;
use crate::space::{Effort, Pool, Space, SparseFile};
use crate::upkeep::devices::Devices;
use crate::upkeep::labels;
use crate::upkeep::mkfs;
use crate::upkeep::recovery::{matching_superblock, recover};
use crate::upkeep::trimmer;
#[cfg(feature = "rocksdb")]
use crate::upkeep::{files, mkfs_folder, whole};
use crate::write::{Company, Recorder, WritePolicy};
use crate::{ErrorKind, MkfsOptions, Options, Parts, Record, Result};

#[cfg(feature = "rocksdb")]
impl Store {
    /// Makes an empty store in the folder `path`, on a new sparse file of `size` bytes.
    pub fn mkfs(path: impl AsRef<Path>, size: u64, options: &MkfsOptions) -> Result<()> {
        mkfs_folder::on_new_file(path.as_ref(), size, options)
    }

    /// Makes an empty store in the folder `path`, on a block device or a file that exists.
    pub fn mkfs_device(
        path: impl AsRef<Path>,
        device: impl AsRef<Path>,
        options: &MkfsOptions,
    ) -> Result<()> {
        mkfs_folder::on_device(path.as_ref(), device.as_ref(), options)
    }

    /// Makes a block device, or a file that exists, an empty store by itself, with no folder.
    pub fn mkfs_whole(device: impl AsRef<Path>, options: &MkfsOptions) -> Result<()> {
        files::mkfs_whole(device.as_ref(), options)
    }

    /// Like [`mkfs_whole`](Self::mkfs_whole), on devices of your own. [`Parts::open_whole`] opens
    /// them again.
    pub fn mkfs_whole_on(
        device: Arc<dyn BlockDevice>,
        db_device: Option<Arc<dyn BlockDevice>>,
        options: &MkfsOptions,
    ) -> Result<()> {
        whole::mkfs(&device, db_device.as_ref(), options)
    }

    /// Mounts the store at `path`: its folder, its block device or its image file. After a crash
    /// this recovers it.
    ///
    /// If the filesystem under it has no room for that, it is mounted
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
                store.events.add(MountEvent::NoSpaceToWrite);
                store.read_only = Some(full);
                Ok(store)
            }
            mounted => mounted,
        }
    }
}

impl Store {
    /// Makes an empty store on a device and an empty key-value store.
    pub fn mkfs_on(parts: Parts, options: &MkfsOptions) -> Result<()> {
        mkfs::on_parts(&parts, options)
    }

    /// Mounts the store that [`mkfs_on`](Self::mkfs_on) made on these parts. After a crash this
    /// recovers it.
    pub fn mount_on(parts: Parts, options: &Options) -> Result<Self> {
        let Parts {
            device,
            file,
            kv,
            embedded,
            db_device,
            make_allocator,
            open_freelist,
            ballast,
            ..
        } = parts.shielded(options);
        let mut devices = Devices::new(labels::read_checked(&*device)?, device.clone(), db_device);
        let superblock = matching_superblock(&*kv, devices.label())?;
        if options.accept_mismatch {
            // The device may be from before an expansion.
            devices.cover(open_freelist(&*kv)?.size())?;
        }
        let label = devices.label();

        let unit = label.allocation_unit;
        let geometry = Geometry::new(device.geometry().size / unit * unit, unit)?;
        let pool = Pool::new(geometry, make_allocator, options)?;
        let mut events = MountEvents::default();
        let (engine, stamper) = recover(&devices, &kv, options, pool.clone(), &mut events)?;

        // Only now does the key-value store have all that was committed.
        let (below, freelist) = ((&device, file.as_ref()), open_freelist(&*kv)?);
        let mut space = Space::load(label, below, &*kv, embedded, freelist, pool.clone())?;
        if options.read_only {
            space.freeze_metadata();
        }
        if !devices.bad_labels(space.layout().data.end)?.is_empty() {
            events.add(MountEvent::Damaged(Record::Label));
        }
        if space.needs_repair() {
            events.add(MountEvent::NeedsRepair);
        }
        // A hole in space that is wrongly called free would destroy what a repair can save.
        let sparse = file.clone().filter(|_| !options.read_only && !space.needs_repair());
        let sparse = sparse.and_then(|file| SparseFile::new(file, label.sparse, pool));
        let sparse = sparse.map(Arc::new).inspect(|file| file.punch_leftovers());
        let collections = Arc::new(Collections::load(&*kv, &engine, &mut events)?);
        let claims = Arc::new(Claims::default());
        let snapshots = Arc::new(Snapshots::new(options.cache_size));
        let objects = space.usage().objects;
        let caches = Arc::new(Caches::new(options.cache_size, options.cache_data, objects));
        let mut store = Self {
            trimmer: trimmer::spawn(
                collections.clone(),
                claims.clone(),
                snapshots.clone(),
                caches.clone(),
                kv.clone(),
                sparse.clone(),
            )?,
            policy: WritePolicy::new(
                options,
                superblock.compression,
                device.geometry().kind,
                label.format,
            ),
            ids: Ids::load(&*kv, engine.sequencer())?,
            storage: Storage::new(device, kv, caches),
            engine,
            stamper,
            devices,
            sparse,
            file,
            space,
            collections,
            claims,
            snapshots,
            versions: Versions::default(),
            recorder: Recorder::new(options.record_transactions.as_deref(), options.record_data)?,
            uploads: Default::default(),
            company: Company::default(),
            read_only: None,
            forbidden: None,
            events,
            _ballast: ballast,
        };
        let finished = store.finish_cuts()?;
        store.events.add_counted(MountEvent::FinishedCuts, finished);
        let removed = store.remove_unfinished_uploads()?;
        store.events.add_counted(MountEvent::RemovedUploads, removed);
        store.read_only = options.read_only.then(|| ErrorKind::ReadOnly.into());
        Ok(store)
    }

    /// What the mount replayed, dropped or got past, in order.
    pub fn mount_events(&self) -> &[MountEvent] {
        self.events.as_slice()
    }

    /// Finishes all submitted transactions and closes the store.
    pub fn unmount(self) -> Result<()> {
        drop(self.trimmer);
        let trimmed = self.space.trim_metadata(Effort::Flush, &self.engine);
        self.engine.close()?;
        self.stamper.finish()?;
        self.sparse.iter().for_each(|file| file.punch_freed());
        trimmed
    }
}
