//! Writes an empty store to its parts.

use uuid::Uuid;

use super::plan::{check_db_size, new_label};
use crate::blockdev::{BlockDevice, FileDevice, IoContext, Purpose};
use crate::device::files::db_path_for_label;
use crate::device::{headroom, labels, ownership};
use crate::format::keys::{SUPER, SUPERBLOCK_KEY};
use crate::format::label::Role;
use crate::format::records::Superblock;
use crate::format::usage::Usage;
use crate::format::{BLOCK, codec};
use crate::health::History;
use crate::id_source::Ids;
use crate::kvstore::Batch;
use crate::parts::{CreateFreelist, Parts};
use crate::space::has_holes;
use crate::{
    Compression, DbDevice, DbDeviceProblem, DbLayout, Error, ErrorKind, Label, MkfsOptions, Result,
};

/// Partition tables, filesystems, volume managers and RAID all sign within this of either end.
pub(super) const SIGNATURE_AREA: u64 = 1 << 20;

/// A store that may be made, and of which nothing is written yet.
pub(crate) struct NewStore<'a> {
    parts: Parts,
    label: Label,
    options: &'a MkfsOptions,
}

impl<'a> NewStore<'a> {
    pub(crate) fn plan(parts: Parts, uuid: Uuid, options: &'a MkfsOptions) -> Result<Self> {
        let path = options.db_device.as_deref().map(db_path_for_label).transpose()?;
        let db_device = match (&parts.db_device, &parts.kv, path) {
            (None, _, None) => None,
            (Some(db), None, path) => {
                Some(DbDevice { path: path.unwrap_or_default(), size: usable_size(&**db) })
            }
            (_, _, path) => {
                let expected = "none, unless the parts have one, and no key-value store";
                return Err(Error::bad_value(
                    "db device",
                    path.unwrap_or_default().display(),
                    expected,
                ));
            }
        };
        let db = if parts.kv.is_some() { DbLayout::External } else { DbLayout::Device };
        let mut label = new_label(uuid, usable_size(&*parts.device), db, db_device, options)?;
        label.sparse = !options.prefill && parts.files.iter().any(|files| has_holes(&files.main));

        check_blank(&*parts.device, options.force)?;
        parts.db_device.iter().try_for_each(|db| check_db_device(&**db, &label, options.force))?;
        match &parts.kv {
            Some(kv) if kv.get(SUPER, SUPERBLOCK_KEY)?.is_some() => {
                Err(ErrorKind::StoreExists.into())
            }
            _ => Ok(Self { parts, label, options }),
        }
    }

    /// Cut short, this leaves devices that count as blank, or the whole store. `publish` then puts
    /// the store at its path.
    pub(crate) fn write(self, publish: impl FnOnce() -> Result<()>) -> Result<()> {
        let Self { parts, label, options } = &self;
        let (main, db) = (&*parts.device, parts.db_device.as_deref());
        let files = parts.files.iter().flat_map(|files| files.db.iter().chain([&files.main]));
        files.for_each(|file| make_private(file));
        // The journal is always written out, so that no commit waits for a filesystem to allocate.
        clear(main, if options.prefill { label.size } else { label.data().start })?;
        db.iter().try_for_each(|db| prepare_db_device(*db, label, options.prefill))?;

        options.compression.warn_if_useless(label.allocation_unit);
        let mut rows = Batch::new();
        add_first_rows(label, options.compression, parts.create_freelist, &mut rows)?;
        History::of_new_store().set_in(&mut rows);
        match &parts.kv {
            Some(kv) => kv.submit_sync(&rows)?,
            #[cfg(feature = "rocksdb")]
            None => self.create_rocksdb(&rows)?,
            #[cfg(not(feature = "rocksdb"))]
            None => unreachable!("without RocksDB, all parts have a key-value store"),
        }
        labels::write(main, label, Role::Main)?;
        db.iter().try_for_each(|db| labels::write(*db, label, Role::Db))?;

        publish()?;
        if let Some(files) = &parts.files {
            ownership::record(files, label)?;
            headroom::secure(files, label, Vec::new());
        }
        Ok(())
    }

    #[cfg(feature = "rocksdb")]
    fn create_rocksdb(&self, rows: &Batch) -> Result<()> {
        use super::plan::bluefs_bytes;
        use crate::bluefs::BlueFs;
        use crate::device::Devices;
        use crate::kvstore::{KvStore, Location, RocksKv};

        let Self { parts, label, .. } = self;
        let devices = Devices::new(label.clone(), parts.device.clone(), parts.db_device.clone());
        let space = [std::ops::Range { end: label.data().start + bluefs_bytes(0), ..label.data() }];
        parts.device.preallocate(&space)?;
        let fs = BlueFs::mkfs(devices.volume(), &space)?;
        RocksKv::create(Location::BlueFs(fs.clone()), crate::merge_router(), &Default::default())?
            .submit_sync(rows)?;
        Ok(fs.close()?)
    }
}

fn usable_size(device: &dyn BlockDevice) -> u64 {
    device.geometry().size / BLOCK * BLOCK
}

pub(crate) fn make_private(file: &FileDevice) {
    // Only its owner can change a file's mode, and some filesystems have none.
    if let Err(error) = file.make_private() {
        tracing::warn!(%error, "every user can read the store's file, and its mode cannot be changed");
    }
}

/// Fails unless `device` may become the db device that `label` names.
pub(crate) fn check_db_device(device: &dyn BlockDevice, label: &Label, force: bool) -> Result<()> {
    check_db_size(label)?;
    check_blank(device, force).map_err(|error| match (error.kind(), &label.db_device) {
        (ErrorKind::DeviceNotBlank, Some(db)) => {
            Error::bad_db_device(&db.path, DbDeviceProblem::NotBlank)
        }
        _ => error,
    })
}

/// Gets a db device ready for BlueFS. It goes on counting as blank.
pub(crate) fn prepare_db_device(
    device: &dyn BlockDevice,
    label: &Label,
    prefill: bool,
) -> Result<()> {
    let area = label.journal().end..label.db_device.as_ref().map_or(0, |db| db.size);
    clear(device, if prefill { area.end } else { area.start })?;
    // Before BlueFS writes there, so that the device is never taken for someone else's.
    labels::write(device, label, Role::UnusedDb)?;
    // Like the reserve, it must be there when the filesystem under it has filled.
    Ok(device.preallocate(&[area])?)
}

/// Fails unless the device may be overwritten.
fn check_blank(device: &dyn BlockDevice, force: bool) -> Result<()> {
    // A db device whose mkfs went no further holds nothing.
    let role = labels::read(device).ok().map(|(_, role)| role);
    if force || role == Some(Role::UnusedDb) {
        return Ok(());
    }
    let size = usable_size(device);
    let (mut io, len) = (IoContext::tagged(Purpose::Label), SIGNATURE_AREA.min(size));
    io.read(0, len as usize);
    io.read(size - len, len as usize);
    let zeros = vec![0; len as usize];
    if role.is_some() || device.run(io)?.iter().any(|area| area[..] != zeros) {
        return Err(ErrorKind::DeviceNotBlank.into());
    }
    Ok(())
}

/// Ends any old store, and zeroes the device up to `end`.
pub(super) fn clear(device: &dyn BlockDevice, end: u64) -> Result<()> {
    labels::erase(device)?;
    labels::write_zeros(device, 0..end)
}

pub(crate) fn add_first_rows(
    label: &Label,
    compression: Compression,
    create_freelist: CreateFreelist,
    batch: &mut Batch,
) -> Result<()> {
    let superblock = Superblock { uuid: label.uuid.clone(), compression };
    batch.set(SUPER, SUPERBLOCK_KEY, &codec::encode(&superblock));
    Ids::set_next(1, batch);
    Usage::default().set_in(batch);
    batch.set(SUPER, crate::format::keys::COUNTED_KEY, &[]);
    let freelist = create_freelist(label.size, label.allocation_unit, batch)?;
    Ok(freelist.allocate(0..label.data().start, batch)?)
}
