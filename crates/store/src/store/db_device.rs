//! Gives a store a db device, another, or none.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Store;
use crate::blockdev::{BlockDevice, FileDevice};
use crate::device::Devices;
use crate::device::files::{db_path_for_label, device_path};
use crate::device::ownership::is_same;
use crate::mount::db_device::{NewDevice, change};
use crate::{Error, ErrorKind, Label, Options, Parts, Result};

/// What to do with a device that is not blank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IfNotBlank {
    /// Change nothing.
    #[default]
    Refuse,
    /// Destroy what it holds.
    Overwrite,
}

impl Store {
    /// Moves the journal and the metadata of the unmounted store at `path` to a new db device or,
    /// with `None`, to its main device. A db device that it had is no longer needed afterwards.
    ///
    /// The metadata is copied, so what does not fit on the new db device needs free space on the
    /// main one. After a crash the store is whole, with the old devices or the new.
    pub fn set_db_device(
        path: impl AsRef<Path>,
        new: Option<&Path>,
        if_not_blank: IfNotBlank,
        options: &Options,
    ) -> Result<()> {
        let parts = Parts::open(&path, options)?;
        let recorded = Label::read(&*parts.device)?.db_device.map(|db| db.path);
        let own =
            [device_path(path.as_ref())].into_iter().chain(options.db_device.clone().or(recorded));
        let open = |new: &Path| {
            if own.into_iter().any(|own| is_same(&own, new)) {
                return Err(Error::bad_value(
                    "db device",
                    new.display(),
                    "one that the store does not use",
                ));
            }
            let device = FileDevice::open(new, &options.device)?;
            device.check_unshared()?;
            let (file, path) = (Arc::new(device), db_path_for_label(new)?);
            Ok(NewDevice { device: file.clone(), path, file: Some(file) })
        };
        Self::change_db_device(parts, new.map(open).transpose()?, if_not_blank, options)?;
        // It records the new device's owner.
        Self::mount(path, &Options { db_device: None, ..options.clone() })?.unmount()
    }

    /// The same for a store on [devices of your own](Parts::on).
    pub fn set_db_device_on(
        parts: Parts,
        new: Option<Arc<dyn BlockDevice>>,
        if_not_blank: IfNotBlank,
        options: &Options,
    ) -> Result<()> {
        let new = new.map(|device| NewDevice { device, path: PathBuf::new(), file: None });
        Self::change_db_device(parts, new, if_not_blank, options)
    }

    fn change_db_device(
        parts: Parts,
        new: Option<NewDevice>,
        if_not_blank: IfNotBlank,
        options: &Options,
    ) -> Result<()> {
        let (main, db, open_freelist) =
            (parts.device.clone(), parts.db_device.clone(), parts.open_freelist);
        let store = Self::mount_on(parts, options)?;
        store.check_writable()?;
        store.shared.space.check_sound()?;
        let label = store.label().clone();
        if store.bluefs().is_none() {
            return Err(ErrorKind::DatabaseElsewhere.into());
        }
        store.unmount()?;
        if new.is_none() && label.db_device.is_none() {
            return Ok(());
        }
        let (old, force) = (Devices::new(label, main, db), if_not_blank == IfNotBlank::Overwrite);
        change(&old, new, u64::MAX, open_freelist, options, force)
    }
}
