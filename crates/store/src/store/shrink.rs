//! Makes a store smaller.
//!
//! 1. It is mounted with a pool that ends at the new size, and all data past that moves.
//! 2. If BlueFS or the journal has space there, they are copied to before it, as for a change of the
//!    db device, and the store is mounted again.
//! 3. The freelist shrinks, then the label, and then the file.
//!
//! A crash leaves a whole store at each point, since the label only bounds the size.

use super::Store;
use crate::ranges::{intersection, total_len};
use crate::space::Effort;
use crate::{Error, ErrorKind, Label, Options, Parts, Result};

/// A store keeps at least this much for data and metadata.
const LEAST_DATA: u64 = 1 << 20;

#[cfg(feature = "rocksdb")]
impl Store {
    /// Shrinks the unmounted store at `path` to what mkfs would make for `size`, and its file too. A
    /// block device is made smaller with its own tools afterwards. `progress` is told of each few
    /// bytes that have moved.
    ///
    /// Clones stay shared. After an error or a crash the store is whole, and this can be repeated,
    /// but shared data that had moved for only some of its users is then stored twice.
    pub fn shrink(
        path: impl AsRef<std::path::Path>,
        size: u64,
        options: &Options,
        progress: impl Fn(u64),
    ) -> Result<()> {
        use crate::device::files::{device_path, has_own_file, open_labelled};

        let path = path.as_ref();
        let size = if has_own_file(path) { crate::mkfs::file_size(size) } else { size };
        Self::shrink_on(|| Parts::open(path, options), size, options, progress)?;

        // It stays locked, so that nobody can expand the store meanwhile.
        let ((_device, label), file) = (open_labelled(path, options)?, device_path(path));
        let truncate = || {
            let file = std::fs::File::options().write(true).open(&file)?;
            file.set_len(label.size).and_then(|()| file.sync_all())
        };
        if file.is_file() { truncate().map_err(Error::io(&file)) } else { Ok(()) }
    }
}

impl Store {
    /// Like `shrink`, to exactly `size`, for a store on parts of your own. It asks for them more than
    /// once.
    pub fn shrink_on(
        parts: impl Fn() -> Result<Parts>,
        size: u64,
        options: &Options,
        progress: impl Fn(u64),
    ) -> Result<()> {
        let end = checked_end(&Label::read(&*parts()?.device)?, size)?;
        let mount = || Self::mount_on(Parts { new_end: Some(end), ..parts()? }, options);
        let mut store = mount()?;
        store.check_writable()?;
        store.undisturbed(|store| store.evacuate(end, &progress))?;
        #[cfg(feature = "rocksdb")]
        if store.has_metadata_past(end) {
            if store.label().db_device.is_some() {
                let why = "metadata has spilled to the end of the main device: grow the db device";
                return Err(ErrorKind::Unsupported(why.into()).into());
            }
            let label = store.label().clone();
            store.unmount()?;
            let Parts { device, open_freelist, .. } = parts()?;
            let devices = crate::device::Devices::new(label, device, None);
            crate::mount::db_device::change(&devices, None, end, open_freelist, options, false)?;
            drop(devices);
            store = mount()?;
        }
        store.undisturbed(|store| store.end_at(end))?;
        store.unmount()
    }

    fn evacuate(&self, end: u64, progress: &dyn Fn(u64)) -> Result<()> {
        self.shared.space.check_sound()?;
        let (space, lost) =
            (self.statfs()?, self.shared.space.layout().data.end.saturating_sub(end));
        if space.free < lost {
            return Err(ErrorKind::NoSpace { wanted: lost, free: space.free }.into());
        }
        self.shared.evacuate(self.policy, end, progress)?;
        self.shared.space.trim_metadata(Effort::Flush, &self.shared.engine)
    }

    fn has_metadata_past(&self, end: u64) -> bool {
        self.shared.space.with_metadata_extents(|all| all.last().is_some_and(|it| it.end > end))
    }

    fn end_at(&mut self, end: u64) -> Result<()> {
        let (space, kv) = (&self.shared.space, self.shared.storage.kv());
        let tail = end..space.layout().data.end.max(end);
        let free = space.freelist().free_extents(kv).map(|it| Ok(intersection(&it?, &tail)));
        if total_len(&free.collect::<Result<Vec<_>>>()?) < tail.end - end
            || self.has_metadata_past(end)
        {
            let problem = "space at its end is taken, but by no object";
            return Err(ErrorKind::NeedsRepair(problem.into()).into());
        }
        self.bluefs().map_or(Ok(()), |fs| fs.compact_log())?;
        if !tail.is_empty() {
            let shared = self.shared_mut();
            shared.space.shrink(end, &shared.engine.sequencer())?;
        }
        let label = Label { size: end, ..self.label().clone() };
        self.devices.relabel(label).map_err(|failure| self.shared.engine.poison(failure).into())
    }
}

fn checked_end(label: &Label, size: u64) -> Result<u64> {
    let end = size / label.allocation_unit * label.allocation_unit;
    let possible = label.data().start + LEAST_DATA..=label.size;
    if !possible.contains(&end) {
        let expected = format!("from {} to the store's {} bytes", possible.start(), label.size);
        return Err(Error::bad_value("size", size, expected));
    }
    Ok(end)
}
