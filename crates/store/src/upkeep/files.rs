//! Opens or makes a store on real files and block devices.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use uuid::Uuid;

use super::devices::Devices;
use super::headroom::SpentBallast;
use super::new_label::db_path_for_label;
use super::ownership::{Claim, is_same};
use super::parts::{Parts, merge_router};
use super::paths::{open_device, open_file};
use super::rocks::{check_then_open, rocks_options};
use super::whole::{self, bad_db_device};
use super::{headroom, labels};
use crate::blockdev::{self, BlockDevice, FileDevice};
use crate::kvstore::RocksKv;
use crate::space::has_holes;
use crate::{
    DbDevice, DbDeviceProblem, DbLayout, Error, ErrorKind, Label, MkfsOptions, Options, Result,
};

/// In the folder of a store that is not whole: RocksDB.
pub(super) const DB_FOLDER: &str = "db";

impl Parts {
    /// Opens the devices and RocksDB of the store at `path`: its folder, its block device or its
    /// image file.
    pub fn open(path: impl AsRef<Path>, options: &Options) -> Result<Self> {
        let path = path.as_ref();
        let file = Arc::new(open_device(path, options)?);
        let label = labels::read_checked(&*file)?;
        let db_file = open_db_file(&label, options)?;
        let open = || {
            let parts = match label.db {
                DbLayout::Device => {
                    Self::open_whole(file.clone(), db_file.clone().map(|db| db as _), options)?
                }
                DbLayout::Folder => Self::with_db_in(path, file.clone(), options)?,
            };
            Ok(Self { file: Some(file.clone()), ..parts })
        };
        if options.read_only {
            return open();
        }

        let (main, db) = (&*file, db_file.as_deref());
        let claims = Claim::all(path, (main, db), &label, options)?;
        let relabelled = with_new_db_path(&label, options)?;
        let is_ours =
            |it: &&Arc<FileDevice>| labels::read(&***it).is_ok_and(|it| it.0.uuid == label.uuid);
        let files = db_file.iter().filter(is_ours).chain([&file]);
        let ballast = files.filter_map(|file| SpentBallast::if_full(file, &label)).collect();
        let parts = Self { ballast, ..open()? };

        // Only now are the devices known to belong together.
        claims.into_iter().try_for_each(Claim::record)?;
        if let Some(label) = relabelled {
            Devices::new(label, parts.device.clone(), parts.db_device.clone()).write_labels()?;
        }
        let bluefs = parts.embedded.as_ref().map(|it| it.fs.with_owned(<[_]>::to_vec));
        secure(main, db, &label, bluefs.unwrap_or_default());
        Ok(parts)
    }

    pub(crate) fn with_db_in(
        folder: &Path,
        device: Arc<dyn BlockDevice>,
        options: &Options,
    ) -> Result<Self> {
        if !folder.is_dir() {
            return Err(ErrorKind::DatabaseElsewhere.into());
        }
        let (label, db) = (labels::read_checked(&*device)?, folder.join(DB_FOLDER));
        let rocks = rocks_options(&label, options);
        let kv = check_then_open(
            (&Devices::new(label, device.clone(), None), options),
            || RocksKv::open_read_only(&db, merge_router(), &rocks),
            || RocksKv::open(&db, merge_router(), &rocks),
        )?;
        Ok(Self::new(device, Arc::new(kv)))
    }
}

/// The label with the path that the options give for the db device, if its own leads elsewhere.
fn with_new_db_path(label: &Label, options: &Options) -> Result<Option<Label>> {
    let both = options.db_device.as_ref().zip(label.db_device.as_ref());
    let Some((given, old)) = both.filter(|(given, old)| !is_same(given, &old.path)) else {
        return Ok(None);
    };
    let db_device = Some(DbDevice { path: db_path_for_label(given)?, ..old.clone() });
    Ok(Some(Label { db_device, ..label.clone() }))
}

/// Allocates all that a mount and a removal write to. BlueFS has `owned` of the main device.
fn secure(main: &FileDevice, db: Option<&FileDevice>, label: &Label, mut owned: Vec<Range<u64>>) {
    owned.push(0..label.data().start);
    headroom::secure(main, label, &owned);
    if let Some((db, DbDevice { size, .. })) = db.zip(label.db_device.as_ref()) {
        headroom::secure(db, label, &[Range { start: 0, end: *size }]);
    }
}

/// The last step of mkfs, once the store is at `path`.
pub(super) fn settle(
    path: &Path,
    (main, db): (&FileDevice, Option<&FileDevice>),
    label: &Label,
) -> Result<()> {
    let claims = Claim::all(path, (main, db), label, &Options::default())?;
    claims.into_iter().try_for_each(Claim::record)?;
    secure(main, db, label, Vec::new());
    Ok(())
}

pub(super) fn open_db_device(
    label: &Label,
    options: &Options,
) -> Result<Option<Arc<dyn BlockDevice>>> {
    Ok(open_db_file(label, options)?.map(|db| db as _))
}

fn open_db_file(label: &Label, options: &Options) -> Result<Option<Arc<FileDevice>>> {
    let path = match (&label.db_device, &options.db_device) {
        (None, None) => return Ok(None),
        (None, Some(path)) => {
            return Err(Error::bad_value(
                "db_device",
                path.display(),
                "none: this store has no db device",
            ));
        }
        (Some(recorded), given) => given.as_ref().unwrap_or(&recorded.path),
    };
    match open_file(path, options) {
        Err(blockdev::Error::Missing(_)) => Err(bad_db_device(path, DbDeviceProblem::Missing)),
        opened => Ok(Some(Arc::new(opened?))),
    }
}

/// A whole store that may be made, and of which nothing is written yet.
pub(super) struct NewWholeStore {
    main: Arc<FileDevice>,
    db: Option<Arc<FileDevice>>,
    label: Label,
}

impl NewWholeStore {
    pub(super) fn plan(main: FileDevice, uuid: Uuid, options: &MkfsOptions) -> Result<Self> {
        let db = options.db_device.as_ref().map(|path| open_unshared(path, options)).transpose()?;
        let (main, db) = (Arc::new(main), db.map(Arc::new));
        let sparse = has_holes(&main) && !options.prefill;
        let planned = whole::plan(&*main, db.as_deref().map(|db| db as _), uuid, options)?;
        Ok(Self { main, db, label: Label { sparse, ..planned } })
    }

    pub(super) fn write(&self, options: &MkfsOptions) -> Result<()> {
        self.db.iter().chain([&self.main]).for_each(|device| make_private(device));
        let (main, db) = (self.main.clone() as _, self.db.clone().map(|db| db as _));
        whole::write_store(&main, db.as_ref(), &self.label, options)
    }

    pub(super) fn settle(&self, path: &Path) -> Result<()> {
        settle(path, (&self.main, self.db.as_deref()), &self.label)
    }
}

/// Only its owner can change a file's mode, and some filesystems have none.
pub(super) fn make_private(device: &FileDevice) {
    if let Err(error) = device.make_private() {
        tracing::warn!(%error, "every user can read the store's file, and its mode cannot be changed");
    }
}

/// Opens a device that mkfs is to overwrite.
pub(super) fn open_unshared(path: &Path, options: &MkfsOptions) -> Result<FileDevice> {
    let device = FileDevice::open(path, &options.device)?;
    device.check_unshared()?;
    Ok(device)
}

/// Fails if the db device of `options` is the main device, under any name.
pub(super) fn check_distinct(main: &Path, options: &MkfsOptions) -> Result<()> {
    match &options.db_device {
        Some(db) if is_same(db, main) => {
            Err(Error::bad_value("db device", db.display(), "one that is not the main device"))
        }
        _ => Ok(()),
    }
}

pub(crate) fn mkfs_whole(path: &Path, options: &MkfsOptions) -> Result<()> {
    check_distinct(path, options)?;
    let device = open_unshared(path, options)?;
    if !options.force && Label::read(&device).is_ok() {
        return Err(ErrorKind::StoreExists.into());
    }
    let store = NewWholeStore::plan(device, Uuid::new_v4(), options)?;
    store.write(options).and_then(|()| store.settle(path))
}
