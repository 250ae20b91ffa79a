//! A *whole* store: one that keeps RocksDB on its devices, in BlueFS, and needs nothing else.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use uuid::Uuid;

use super::devices::Devices;
use super::labels;
use super::mkfs::{check_blank, clear, usable_size, write_first_rows};
use super::new_label::{db_path_for_label, new_label};
use super::parts::{Parts, merge_router, shielded};
use super::rocks::{check_then_open, rocks_options};
use crate::blockdev::BlockDevice;
use crate::bluefs::{BlueFs, Volume};
use crate::format::header::SUPERBLOCKS;
use crate::format::label::Role;
use crate::kvstore::{self, RocksKv, RocksOptions};
use crate::space::{Embedded, EmbeddedKv, reserve_for};
use crate::{DbDevice, DbDeviceProblem, DbLayout, ErrorKind, Label, MkfsOptions, Options, Result};

type Device = Arc<dyn BlockDevice>;

/// More than a new RocksDB takes, with BlueFS's log.
pub(super) const FIRST_FILES: u64 = 2 << 20;

impl EmbeddedKv for RocksKv {
    fn flush(&self) -> kvstore::Result<()> {
        self.flush()
    }

    fn start_compactions(&self) -> kvstore::Result<()> {
        self.start_compactions()
    }
}

impl Parts {
    /// Opens RocksDB on the devices of a store that [`mkfs_whole_on`](crate::Store::mkfs_whole_on)
    /// made.
    pub fn open_whole(
        device: Arc<dyn BlockDevice>,
        db_device: Option<Arc<dyn BlockDevice>>,
        options: &Options,
    ) -> Result<Self> {
        let label = labels::read_checked(&*device)?;
        let fs = mount_bluefs(&device, db_device.as_ref(), &label, options)?;
        let mut rocks = rocks_options(&label, options);
        // Until the mount knows what is free, BlueFS has only its reserve.
        rocks.hold_compactions = true;
        let kv = check_then_open(
            (&Devices::new(label, device.clone(), db_device.clone()), options),
            || RocksKv::open_read_only_on(fs.clone(), merge_router(), &rocks),
            || RocksKv::open_on(fs.clone(), merge_router(), &rocks),
        )?;
        let kv = Arc::new(kv);
        let embedded = Some(Embedded { fs, kv: kv.clone() });
        Ok(Self { embedded, db_device, ..Self::new(device, kv) })
    }
}

pub(super) fn mount_bluefs(
    main: &Device,
    db: Option<&Device>,
    label: &Label,
    options: &Options,
) -> Result<BlueFs> {
    if label.db == DbLayout::Folder {
        return Err(ErrorKind::DatabaseElsewhere.into());
    }
    // Even a mount that changes nothing flushes, and may finish a label.
    let shield = |device: &Device| shielded(device.clone(), options);
    let (main, db) = (&shield(main), db.map(shield));
    let db = db.as_ref();
    if let Some(expected) = &label.db_device {
        let path = options.db_device.as_ref().unwrap_or(&expected.path);
        claim_db_device(
            db.ok_or_else(|| bad_db_device(path, DbDeviceProblem::Missing))?,
            path,
            label,
        )?;
    }
    Ok(BlueFs::mount(volume(main, db, label))?)
}

/// Fails unless `device` is the db device that `label` names.
fn claim_db_device(device: &Device, path: &Path, label: &Label) -> Result<()> {
    let (found, role) = labels::read(&**device).map_err(|error| match error.kind() {
        ErrorKind::Device(_) => error,
        _ => bad_db_device(path, DbDeviceProblem::NoLabel),
    })?;
    if found.uuid != label.uuid || role == Role::Main {
        return Err(bad_db_device(path, DbDeviceProblem::Another { store: found.uuid }));
    }
    if label.db_device.as_ref().is_some_and(|db| device.geometry().size < db.size) {
        return Err(bad_db_device(path, DbDeviceProblem::TooSmall));
    }
    if role == Role::UnusedDb { labels::write(&**device, label, Role::Db) } else { Ok(()) }
}

pub(super) fn bad_db_device(path: &Path, problem: DbDeviceProblem) -> crate::Error {
    ErrorKind::BadDbDevice { path: path.to_owned(), problem }.into()
}

pub(super) fn volume(main: &Device, db: Option<&Device>, label: &Label) -> Volume {
    let volume = Volume::new(main.clone(), SUPERBLOCKS, label.uuid_bytes(), label.allocation_unit);
    match db.zip(label.db_device.as_ref()) {
        Some((device, db)) => volume.with_fast(device.clone(), label.journal().end..db.size),
        None => volume,
    }
}

/// The label of a new store on these devices, if one may be made there.
pub(super) fn plan(
    main: &dyn BlockDevice,
    db: Option<&dyn BlockDevice>,
    uuid: Uuid,
    options: &MkfsOptions,
) -> Result<Label> {
    let path = options.db_device.as_deref().map(db_path_for_label).transpose()?.unwrap_or_default();
    let db_device = db.map(|db| DbDevice { path, size: usable_size(db) });
    let label = new_label(uuid, usable_size(main), DbLayout::Device, db_device, options)?;
    check_blank(main, options)?;
    if let (Some(db), Some(DbDevice { path, .. })) = (db, &label.db_device) {
        check_blank(db, options).map_err(|error| match error.kind() {
            ErrorKind::DeviceNotBlank => bad_db_device(path, DbDeviceProblem::NotBlank),
            _ => error,
        })?;
    }
    Ok(label)
}

/// Writes the store that [`plan`] has planned. Cut short, it leaves devices that count as blank,
/// or the whole store.
pub(super) fn write_store(
    main: &Device,
    db: Option<&Device>,
    label: &Label,
    options: &MkfsOptions,
) -> Result<()> {
    let data = label.data();
    clear(&**main, if options.prefill { data.end } else { data.start })?;
    if let Some((db, DbDevice { size, .. })) = db.zip(label.db_device.as_ref()) {
        clear(&**db, if options.prefill { *size } else { label.journal().end })?;
        // Before BlueFS writes there, so that the device is never taken for someone else's.
        labels::write(&**db, label, Role::UnusedDb)?;
        // Like the reserve, it must be there when the filesystem under it has filled.
        db.preallocate(&[Range { start: label.journal().end, end: *size }])?;
    }
    let space = [Range { end: data.start + FIRST_FILES + reserve_for(0), ..data }];
    main.preallocate(&space)?;
    let fs = BlueFs::mkfs(volume(main, db, label), &space)?;
    let kv = RocksKv::create_on(fs.clone(), merge_router(), &RocksOptions::default())?;
    write_first_rows(&Parts::new(main.clone(), Arc::new(kv)), label, options)?;
    fs.close()?;
    labels::write(&**main, label, Role::Main)?;
    db.map_or(Ok(()), |db| labels::write(&**db, label, Role::Db))
}

pub(crate) fn mkfs(main: &Device, db: Option<&Device>, options: &MkfsOptions) -> Result<()> {
    write_store(main, db, &plan(&**main, db.map(|db| &**db), Uuid::new_v4(), options)?, options)
}
