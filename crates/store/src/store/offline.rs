//! The calls that work on a store that is not mounted, and mount it for a part of their work.

use std::path::Path;
use std::sync::Arc;

use super::Store;
use crate::blockdev::BlockDevice;
use crate::space::has_holes;
use crate::upkeep::migration::{self, Migration};
use crate::upkeep::ownership::Claim;
use crate::upkeep::paths::open_device;
use crate::upkeep::{db_export, labels};
use crate::{DbLayout, ErrorKind, Options, Parts, Result};

impl Store {
    /// Converts a store whose metadata is in its folder to format 2, in place, with the metadata on
    /// its device. Returns false if it was there already.
    ///
    /// It checks for room, and that fsck finds nothing, before it changes anything. If it is
    /// interrupted, the store mounts in one format or the other, and it can be run again.
    pub fn migrate(path: impl AsRef<Path>, options: &Options) -> Result<bool> {
        if options.read_only {
            return Err(ErrorKind::ReadOnly.into());
        }
        let file = open_device(path.as_ref(), options)?;
        Claim::all(path.as_ref(), (&file, None), &labels::read_checked(&file)?, options)?;
        let sparse = has_holes(&file);
        Self::migrate_device(path.as_ref(), Arc::new(file), sparse, options)
    }

    fn migrate_device(
        folder: &Path,
        device: Arc<dyn BlockDevice>,
        sparse: bool,
        options: &Options,
    ) -> Result<bool> {
        let label = labels::read_checked(&*device)?;
        if label.db == DbLayout::Device {
            return migration::finish(folder, &*device, &label).map(|()| false);
        }
        let parts = Parts::with_db_in(folder, device.clone(), options)?;
        let mut store = Self::mount_on(parts, options)?;
        let migration = Migration::plan(folder, device, store.label().clone(), sparse)?;
        store.compact()?;
        migration.check_room(store.statfs()?.free)?;
        store.checker().vacate(migration.area_to_vacate())?;
        let free = store.free_extents()?.collect::<Result<_>>()?;
        store.unmount()?;
        migration.convert(free).map(|()| true)
    }

    /// Writes the store's metadata to `folder`, which must be missing or empty, as a database that
    /// any program on RocksDB can open.
    pub fn export_db(
        path: impl AsRef<Path>,
        folder: impl AsRef<Path>,
        options: &Options,
    ) -> Result<()> {
        // What the journal has must reach RocksDB's files first.
        let store = Self::mount(&path, options)?;
        store.check_writable()?;
        store.unmount()?;
        db_export::export(path.as_ref(), folder.as_ref(), options)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use anyhow::Result;
    use rstest::rstest;

    use super::*;
    use crate::CommitMode::{self, Journal, KvLog};
    use crate::blockdev::sim::SimDevice;
    use crate::kvstore::RocksKv;
    use crate::{Depth, Label, MkfsOptions, Transaction, merge_router};

    fn mount(folder: &Path, device: &Arc<SimDevice>) -> Result<Store> {
        let options = Options::default();
        let parts = match Label::read(&**device)?.db {
            DbLayout::Folder => Parts::with_db_in(folder, device.clone(), &options)?,
            DbLayout::Device => Parts::open_whole(device.clone(), None, &options)?,
        };
        Ok(Store::mount_on(parts, &options)?)
    }

    fn data() -> Vec<u8> {
        (0..300_000u32).map(|nth| (nth / 7) as u8).collect()
    }

    /// A store of format 1 whose data lies where format 2 has its header.
    fn old_store(folder: &Path, commit: CommitMode, seed: u64) -> Result<Arc<SimDevice>> {
        let device = Arc::new(SimDevice::new(16 << 20, seed));
        let kv = RocksKv::create(folder.join("db"), merge_router(), &Default::default())?;
        let options = MkfsOptions { commit, ..MkfsOptions::default() };
        Store::mkfs_on(Parts::new(device.clone(), Arc::new(kv)), &options)?;
        let mut work = Transaction::new();
        work.create_collection().write("big", 0, data()).clone_object("big", "twin");
        work.write("small", 0, "kept").omap_set("small", "key", "value");
        mount(folder, &device)?.commit("c", &work)?;
        Ok(device)
    }

    /// Returns what fsck finds.
    fn verify(folder: &Path, device: &Arc<SimDevice>) -> Result<Vec<&'static str>> {
        let mut store = mount(folder, device)?;
        assert!(
            store.read("c", "big", 0, 1 << 20)? == data()
                && store.read("c", "twin", 0, 1 << 20)? == data()
        );
        assert_eq!(store.read("c", "small", 0, 9)?, "kept");
        assert_eq!(store.omap_get("c", "small", "key")?.unwrap(), "value");
        store.commit("c", Transaction::new().write("later", 0, vec![7; 8192]))?;
        Ok(store.fsck(Depth::Deep)?.findings.iter().map(|found| found.problem.kind()).collect())
    }

    #[rstest]
    fn a_migration_survives_a_cut_at_every_io(
        #[values(Journal, KvLog)] commit: CommitMode,
    ) -> Result<()> {
        let (options, mut formats) = (Options::default(), Vec::new());
        for steps in 0.. {
            let folder = tempfile::tempdir()?;
            let (folder, device) = (folder.path(), old_store(folder.path(), commit, steps)?);
            device.power().cut_after(steps);
            let whole = Store::migrate_device(folder, device.clone(), false, &options).is_ok();
            device.power_cycle();
            formats.push(Label::read(&*device)?.format);
            assert!(verify(folder, &device)?.iter().all(|&kind| kind == "damaged_label" && !whole));

            Store::migrate_device(folder, device.clone(), false, &options)?;
            assert_eq!((Label::read(&*device)?.format, fs::read_dir(folder)?.count()), (2, 0));
            assert!(verify(folder, &device)?.is_empty());
            if whole {
                break;
            }
        }
        assert!(
            formats.len() > 20 && formats[0] == 1 && formats[formats.len() - 2] == 2,
            "{formats:?}"
        );
        Ok(())
    }
}
