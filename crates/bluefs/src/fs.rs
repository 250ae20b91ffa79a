//! The handle on a mounted file system.

use std::ops::Range;
use std::sync::Arc;

use bluestore_blockdev::Purpose;

use crate::anchor;
use crate::catalog::Catalog;
use crate::disks::Disks;
use crate::error::{Error, Result};
use crate::extent::{Device, Extent};
use crate::format::MAX_NAME_BYTES;
use crate::format::sector::FileKey;
use crate::format::superblock::Stamp;
use crate::inspect::{Problem, Usage, check};
use crate::log::Segment;
use crate::mount::Mount;
use crate::reader::FileReader;
use crate::replay::{Replayed, replay};
use crate::source::SpaceSource;
use crate::state::StateLock;
use crate::stripe::Redundancy;
use crate::volume::Volume;
use crate::writer::FileWriter;

/// A mounted file system. Clones share it, and may be used from any thread.
///
/// Dropping it writes nothing: call [`close`](Self::close) to keep what has not been synced.
#[derive(Clone, Debug)]
pub struct BlueFs(pub(crate) Arc<Mount>);

impl BlueFs {
    /// Makes an empty file system that owns `space` of the main device, whatever was there before.
    ///
    /// The log takes about an eighth of the space: at least 212 KiB or ten units, and at most
    /// 17 MiB while the files are few.
    pub fn mkfs(volume: Volume, space: &[Range<u64>]) -> Result<Self> {
        let disks = Disks::new(volume)?;
        let volume = &disks.volume;
        let state = StateLock::new(volume, Catalog::new(volume.unit), Vec::new())?;
        let mut locked = state.lock();
        for range in space.iter().filter(|range| range.start != range.end) {
            locked.own(volume, Extent::new(Device::Main, range.clone()))?;
        }
        if locked.space().shortfall(locked.budget(), 0) > 0 {
            return Err(Error::NoSpace);
        }
        drop(locked);

        let stamp = Stamp::random()?;
        // An earlier file system must be gone before any of it is overwritten.
        anchor::erase(&disks)?;
        let segment = Segment::begin(&disks, &state, stamp)?;
        anchor::write_stamps(&disks, stamp)?;
        Ok(Self(Arc::new(Mount::new(disks, state, segment, 0))))
    }

    /// Replays the log. It flushes the devices, but writes nothing until the first change: not
    /// even the repairs of what it, or a read, has had to rebuild.
    pub fn mount(volume: Volume) -> Result<Self> {
        let disks = Disks::new(volume)?;
        let Replayed { catalog, segment, dropped_records, patches, .. } = replay(&disks)?;
        let state = StateLock::new(&disks.volume, catalog, segment.copies.clone())?;
        let mount = Mount::new(disks, state, segment, dropped_records);
        mount.repairs.add(&mount.disks, patches, Purpose::BlueFsLog);
        Ok(Self(Arc::new(mount)))
    }

    /// Does what [`sync`](Self::sync) does, and records the log's end in the superblock, so that
    /// later damage is never taken for a torn write.
    ///
    /// It writes nothing if nothing has changed since the last close. The file system stays usable.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }

    /// Makes an empty [mirrored](Redundancy::Mirror) file, which replaces any other of that name.
    pub fn create(&self, name: &str) -> Result<FileWriter> {
        self.create_with(name, Redundancy::Mirror)
    }

    /// The same, with this kind of redundancy.
    pub fn create_with(&self, name: &str, redundancy: Redundancy) -> Result<FileWriter> {
        check_name(name)?;
        let key = FileKey::random()?;
        let (file, inode) = self.0.change(0, |state| state.create(name, key))?;
        Ok(FileWriter::new(self.0.clone(), (file, key), inode, redundancy))
    }

    /// Opens a file for reading.
    pub fn open(&self, name: &str) -> Result<FileReader> {
        Ok(FileReader { mount: self.0.clone(), inode: self.0.state().inode(name)? })
    }

    /// Gives a file another name, and in the same step removes any file that had it.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        check_name(to)?;
        self.0.change(0, |state| state.rename(from, to))
    }

    /// Removes a file. Its space is spare once that is durable and its last handle is gone.
    pub fn remove(&self, name: &str) -> Result<()> {
        self.0.change(0, |state| state.remove(name))
    }

    /// The names of all files, sorted.
    pub fn list(&self) -> Vec<String> {
        self.0.state().catalog().names().keys().cloned().collect()
    }

    /// How many bytes of a file can be read: at least all that were synced or closed.
    pub fn len(&self, name: &str) -> Result<u64> {
        Ok(self.open(name)?.len())
    }

    /// Makes durable all changes of names so far, and the contents of all closed files.
    pub fn sync(&self) -> Result<()> {
        self.0.sync()
    }

    /// Sets where more space comes from when the spare runs out.
    ///
    /// The source may use all that is not [owned](Self::with_owned), so after a crash this first makes
    /// final what the mount has replayed.
    pub fn attach(&self, source: Arc<dyn SpaceSource>) -> Result<()> {
        self.0.make_writable().map(|()| self.0.attach(source))
    }

    /// Takes from the source, or gives to it, until about `bytes` are spare. That is durable when
    /// it returns how many are: fewer if the source ran dry, and more if the fast device has more.
    pub fn set_reserve(&self, bytes: u64) -> Result<u64> {
        self.0.set_reserve(bytes)
    }

    /// How much files can still take: what is spare, and what the source has.
    pub fn available(&self) -> u64 {
        self.0.available()
    }

    /// Whether a write or a flush has failed, so that it takes no changes until the next mount.
    pub fn is_poisoned(&self) -> bool {
        self.0.disks.ensure_healthy().is_err()
    }

    /// How space is used. It does no I/O, and does not walk over the files.
    pub fn usage(&self) -> Usage {
        Usage::of(&self.0)
    }

    /// Shows `look` the sorted extents of the main device that the file system owns.
    ///
    /// No space moves to or from the source meanwhile. So `look` must not call
    /// [`attach`](Self::attach) or [`set_reserve`](Self::set_reserve), or wait for a write.
    pub fn with_owned<T>(&self, look: impl FnOnce(&[Range<u64>]) -> T) -> T {
        self.0.with_owned(look)
    }

    /// Reads all copies of the superblock and the log, and repairs them. Syncs wait meanwhile.
    /// [`FileReader::scrub`] does the same for a file.
    pub fn scrub_log(&self) -> Result<()> {
        self.0.scrub_log()
    }

    /// Starts the log anew, so that it no longer names space that has been given back. That must
    /// come before a device loses such space.
    pub fn compact_log(&self) -> Result<()> {
        self.0.compact_log()
    }

    /// Checks that all extents are disjoint and owned, and that files lie within their extents.
    pub fn check(&self) -> Vec<Problem> {
        let state = self.0.state();
        check(state.catalog(), state.space())
    }
}

fn check_name(name: &str) -> Result<()> {
    if name.len() > MAX_NAME_BYTES { Err(Error::NameTooLong(name.len())) } else { Ok(()) }
}
