//! From parts to devices and a key-value store that belong together.

use std::sync::Arc;

use super::recovery::matching_superblock;
use crate::blockdev::CopyOnWriteDevice;
use crate::device::files::{Files, db_path_for_label};
use crate::device::headroom::{self, SpentBallast};
use crate::device::ownership::{self, is_same};
use crate::device::{Device, Devices, labels};
use crate::format::records::Superblock;
use crate::kvstore::{CopyOnWriteKv, KvStore};
use crate::mount_event::{MountEvent, MountEvents};
use crate::space::Embedded;
use crate::{FORMAT_VERSION, Options, Parts, Result};

/// In a read-only mount, all that is written to these stays in memory.
pub(crate) struct Opened {
    pub(crate) devices: Devices,
    pub(crate) kv: Arc<dyn KvStore>,
    /// The same key-value store if it is in BlueFS.
    pub(crate) embedded: Option<Embedded>,
    pub(crate) superblock: Superblock,
    pub(crate) ballast: Vec<SpentBallast>,
    /// Only in a mount for writing.
    files: Option<Files>,
}

impl Opened {
    #[cfg_attr(not(feature = "rocksdb"), expect(unused_variables))]
    pub(crate) fn new(parts: &Parts, options: &Options, events: &mut MountEvents) -> Result<Self> {
        let label = labels::read_checked(&*parts.device)?;
        let (files, mut ballast) = (parts.files.clone().filter(|_| !options.read_only), Vec::new());
        if let Some(files) = &files {
            ownership::check(files, &label, options)?;
            ballast = SpentBallast::of_full_filesystems(files, &label);
        }
        // Even a mount that changes nothing flushes, and may finish a label.
        let shield = |device: &Device| match options.read_only {
            true => Arc::new(CopyOnWriteDevice::new(device.clone())),
            false => device.clone(),
        };
        let db = parts.db_device.as_ref().map(shield);
        let mut devices = Devices::new(label, shield(&parts.device), db);

        let (kv, embedded) = match parts.kv.clone() {
            Some(kv) => (kv, None),
            #[cfg(feature = "rocksdb")]
            None => {
                match super::db_folder::open_or_upgrade(parts, &mut devices, options, events)? {
                    Some(kv) => (kv, None),
                    None => {
                        let embedded = super::rocks::open_on_devices(&devices, options)?;
                        (embedded.kv.clone() as _, Some(embedded))
                    }
                }
            }
            #[cfg(not(feature = "rocksdb"))]
            None => unreachable!("without RocksDB, all parts have a key-value store"),
        };
        let kv = if options.read_only { Arc::new(CopyOnWriteKv::new(kv)) } else { kv };
        let superblock = matching_superblock(&*kv, devices.label())?;
        if options.accept_mismatch {
            // The device may be from before an expansion.
            devices.cover((parts.open_freelist)(&*kv)?.size())?;
        }
        Ok(Self { devices, kv, embedded, superblock, ballast, files })
    }

    /// Brings the labels and the owners up to date. Call it after recovery, which shows that the
    /// parts match, and before any row is written that an earlier format lacks.
    pub(crate) fn claim(&mut self, options: &Options, events: &mut MountEvents) -> Result<()> {
        if options.read_only {
            return Ok(());
        }
        let mut label = self.devices.label().clone();
        let format = std::mem::replace(&mut label.format, FORMAT_VERSION);
        if let Some((given, db)) = options.db_device.as_ref().zip(label.db_device.as_mut())
            && !is_same(given, &db.path)
        {
            db.path = db_path_for_label(given)?;
        }
        if label != *self.devices.label() {
            self.devices.relabel(label.clone())?;
        }
        self.devices.repair_headers()?;
        if format < FORMAT_VERSION {
            events.add(MountEvent::Upgraded(format));
        }
        if let Some(files) = &self.files {
            ownership::record(files, &label)?;
            let bluefs = self.embedded.as_ref().map(|it| it.fs.with_owned(<[_]>::to_vec));
            headroom::secure(files, &label, bluefs.unwrap_or_default());
        }
        Ok(())
    }
}
