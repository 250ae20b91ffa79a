//! The calls that check, repair, compact and grow a store.

use std::path::Path;

use super::Store;
use crate::blockdev::{BlockDevice, FileOptions};
use crate::device::files::{has_own_file, open_labelled};
use crate::format::keys::{COUNTED_KEY, SUPER};
use crate::fsck::Checker;
use crate::mkfs::file_size;
use crate::space::Effort;
use crate::{Depth, Error, Options, Report, Result};

impl Store {
    /// Checks onodes, extents, reference counts, the freelist, the owners of attributes and omaps,
    /// and the statistics against each other. It changes nothing.
    pub fn fsck(&mut self, depth: Depth) -> Result<Report> {
        self.undisturbed(|store| store.checker().check(depth))
    }

    /// Like [`fsck`](Self::fsck), and fixes what it can. A crash meanwhile does no harm. It
    /// never removes an object: one that it cannot repair is named, for you to replace or remove.
    /// While space [does not add up](crate::MountEvent::NeedsRepair), remove it and repair again.
    pub fn repair(&mut self, depth: Depth) -> Result<Report> {
        self.check_writable()?;
        self.undisturbed(|store| {
            let report = store.checker().repair(depth)?;
            // What damage has kept from being freed may be now.
            store.find_garbage().map(|()| report)
        })
    }

    /// Does a [`repair`](Self::repair) in memory, and reports what that mended. The store must be
    /// mounted [read-only](Options::read_only), and this mount sees it as repaired from then on.
    pub fn rehearse_repair(&mut self, depth: Depth) -> Result<Report> {
        if self.read_only.is_none() {
            return Err(Error::bad_value("read_only", false, "true, to rehearse a repair"));
        }
        self.checker().repair(depth)
    }

    /// An earlier format did not count what each collection uses. Damage that keeps this from being
    /// counted is no reason not to mount.
    pub(super) fn count_usage_once(&mut self) -> Result<()> {
        if self.shared.storage.kv().get(SUPER, COUNTED_KEY)?.is_none()
            && let Err(error) = self.checker().recount()
        {
            tracing::warn!(%error, "the usage of collections is not known until a repair");
        }
        Ok(self.shared.engine.check()?)
    }

    fn checker(&mut self) -> Checker<'_> {
        Checker { devices: &self.devices, shared: &self.shared }
    }

    /// Has the key-value store compact itself, and waits for that.
    pub fn compact(&self) -> Result<()> {
        self.check_writable()?;
        self.drain()?;
        self.shared.storage.kv().compact()?;
        self.shared.space.trim_metadata(Effort::Flush, &self.shared.engine)
    }

    /// Takes into use what the device had grown by when it was opened. Returns the bytes gained.
    ///
    /// If the db device has grown, the label says so afterwards. The next mount uses that space, and
    /// moves spilled metadata back.
    pub fn expand(&mut self) -> Result<u64> {
        self.check_writable()?;
        self.devices.cover_db_device().map_err(|failure| self.shared.engine.poison(failure))?;
        let old = self.shared.space.layout().data.end;
        let size = self.shared.space.pool().capacity();
        if size <= old {
            return Ok(0);
        }
        self.undisturbed(|store| {
            // The label first. It only bounds the size, and the freelist decides it, so a crash
            // between the two leaves the store as it was.
            store.devices.cover(size).map_err(|failure| store.shared.engine.poison(failure))?;
            let shared = store.shared_mut();
            shared.space.expand(size, &shared.engine.sequencer())
        })?;
        Ok(size - old)
    }

    /// Grows the file of an unmounted store to what mkfs would make for `size`. Mount the store and
    /// [`expand`](Self::expand) it next. A block device is grown with its own tools instead.
    pub fn grow_file(path: impl AsRef<Path>, size: u64, options: &FileOptions) -> Result<()> {
        let options = Options { device: options.clone(), ..Options::default() };
        let (mut device, label) = open_labelled(path.as_ref(), &options)?;
        let (asked, now) = (size, label.size);
        let size = if has_own_file(path.as_ref()) { file_size(asked) } else { asked };
        if size < now {
            let expected =
                format!("at least the store's {now} bytes; to make it smaller, shrink it");
            return Err(Error::bad_value("size", asked, expected));
        }
        if size > device.geometry().size {
            device.grow(size)?;
        }
        Ok(())
    }
}
