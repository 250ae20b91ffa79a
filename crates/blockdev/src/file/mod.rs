//! The device that is a regular file or a block device.

mod handle;
mod lanes;
mod open_file;
mod sysfs;
mod threads;
mod users;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use nix::sys::eventfd::{EfdFlags, EventFd};

use self::handle::{Access, Handle};
use self::lanes::Lanes;
use self::open_file::OpenFile;
use self::threads::{AioThread, DiscardThread};
use crate::error::open_error;
use crate::queue::Driver;
use crate::{
    AlignedBuf, Backend, BlockDevice, Completion, DeviceStats, Geometry, IoContext, Purpose,
    Request, Result, Traffic,
};

const DEFAULT_DEPTH: NonZeroUsize = NonZeroUsize::new(128).unwrap();

/// Options of [`FileDevice::open`](crate::FileDevice::open). Start from the default and set fields.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileOptions {
    /// The kernel interface to ask for.
    pub backend: Backend,
    /// How many transfers one queue gives the kernel at once; 128 by default. There is a queue
    /// for `submit`, and one for each thread inside `run`.
    pub queue_depth: NonZeroUsize,
    /// Goes through the page cache, for filesystems that refuse `O_DIRECT`. Off by default.
    pub buffered: bool,
}

impl Default for FileOptions {
    fn default() -> Self {
        Self { backend: Backend::default(), queue_depth: DEFAULT_DEPTH, buffered: false }
    }
}

/// A regular file, sparse or not, or a block device, locked against other writers.
///
/// A file has sectors of 4096 bytes; a block device has its own logical sector size.
///
/// Dropping the device waits for all I/O and discards, runs their callbacks, and unlocks it. It
/// does not flush. When one of its own callbacks drops it, the rest happens after that callback
/// has returned.
#[derive(derive_more::Debug)]
#[debug("FileDevice({geometry:?}, {backend:?})")]
pub struct FileDevice {
    geometry: Geometry,
    backend: Backend,
    lanes: Lanes,
    aio: AioThread,
    discards: DiscardThread,
    file: Arc<OpenFile>,
}

impl FileDevice {
    /// Makes a new sparse file for [`open`](Self::open), which only its owner can read. On btrfs it
    /// is marked to be overwritten in place.
    pub fn create_file(path: impl AsRef<Path>, size: u64) -> std::io::Result<()> {
        handle::create(path.as_ref(), size)
    }

    /// Opens and locks an existing file or block device.
    ///
    /// One that is read-only is refused. So is one that is mounted, is locked by anyone, is swap
    /// space, or shares bytes with a loop device; and a loop device whose file is any of these.
    pub fn open(path: impl AsRef<Path>, options: &FileOptions) -> Result<Self> {
        Self::open_for(Access::Write, path.as_ref(), options)
    }

    /// Like [`open`](Self::open), but every write fails, and the device may be read-only. Any number
    /// of such readers can share a device, though not with a writer.
    pub fn open_read_only(path: impl AsRef<Path>, options: &FileOptions) -> Result<Self> {
        Self::open_for(Access::Read, path.as_ref(), options)
    }

    fn open_for(access: Access, path: &Path, options: &FileOptions) -> Result<Self> {
        let failed = |error| open_error(path, error);
        let handle = Handle::open(path, access, options.buffered)?;
        let geometry = handle.geometry()?;

        let (file, depth) = (handle.file.clone(), options.queue_depth.get());
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC).map_err(|e| failed(e.into()))?;
        let bell = Arc::new(bell);
        let start = |backend| {
            Driver::asynchronous(backend, file.clone(), depth, Some(bell.clone()))
                .map(|driver| (backend, driver))
        };
        let (backend, driver) = match start(options.backend) {
            Err(error) if options.backend == Backend::IoUring => {
                tracing::warn!(%error, "io_uring is not available: using kernel AIO");
                start(Backend::Aio)?
            }
            started => started?,
        };

        // io_uring cancels what a thread has submitted when that thread ends, and through the page
        // cache kernel AIO does the whole read at submission.
        let is_open_to_callers = backend == Backend::Aio && !options.buffered;
        let shared = Arc::new(OpenFile::new(handle));
        Ok(Self {
            geometry,
            backend,
            lanes: Lanes::new(file, backend, depth),
            aio: AioThread::spawn(shared.clone(), driver, is_open_to_callers, bell)
                .map_err(failed)?,
            discards: DiscardThread::spawn(shared.clone()).map_err(failed)?,
            file: shared,
        })
    }

    /// Fails with [`Error::InUse`](crate::Error::InUse) if another process so much as has the device
    /// open. Call it before overwriting contents that may be another's.
    ///
    /// This process and those that started it do not count. Without root, another user's process
    /// is found only if the device is a file of your own on a local filesystem. The check may look
    /// through every process's descriptors, and may cause a `SIGURG`, which is ignored by default.
    pub fn check_unshared(&self) -> Result<()> {
        self.file.handle.check_unshared()
    }

    /// The back end in use, which is not the one asked for if io_uring was refused.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// What the device has been asked to do so far.
    pub fn stats(&self) -> DeviceStats {
        self.traffic().total()
    }

    /// The same by purpose.
    pub fn traffic(&self) -> Traffic {
        self.file.traffic()
    }

    /// What a regular file takes of its filesystem, which is less than its size if it has holes.
    /// `None` for a block device.
    pub fn allocated_bytes(&self) -> Option<u64> {
        self.file.handle.allocated_bytes()
    }

    /// Where the hole of a regular file ends that `offset` is in: `offset` itself if there is data.
    /// Space that is only preallocated may count as a hole. `None` for a block device.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        self.file.handle.next_data(offset).map(|next| next.min(self.geometry.size))
    }

    /// What any user can still take of a regular file's filesystem. `None` for a block device.
    pub fn filesystem_free_bytes(&self) -> Option<u64> {
        self.file.handle.filesystem_free_bytes()
    }

    /// Closes a regular file that is open to every user to all but its owner. One that only a group
    /// shares is left so.
    pub fn make_private(&self) -> std::io::Result<()> {
        self.file.handle.make_private()
    }

    /// Extends a regular file to `size` bytes, sparsely, and flushes. A file that is as long
    /// already keeps its length. A block device gives [`Error::FixedSize`](crate::Error::FixedSize).
    pub fn grow(&mut self, size: u64) -> Result<()> {
        self.file.grow(size)?;
        self.geometry = self.geometry.grown_to(size);
        Ok(())
    }

    fn admit(&self, io: IoContext) -> Result<Vec<Request>> {
        io.into_requests(self.geometry).inspect(|all| self.file.count(all))
    }
}

impl BlockDevice for FileDevice {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn submit(&self, io: IoContext, done: Completion) {
        self.aio.submit(self.admit(io), done);
    }

    /// Works on the calling thread alone, so it may also be called from a completion.
    fn run(&self, io: IoContext) -> Result<Vec<AlignedBuf>> {
        let ((), outcome) = self.file.conclude(self.lanes.run(self.admit(io)?));
        outcome
    }

    /// Costs nothing if no write has completed since the last flush. The first flush after opening
    /// always reaches the device.
    fn flush(&self) -> Result<()> {
        self.flush_for(Purpose::Other)
    }

    fn flush_for(&self, purpose: Purpose) -> Result<()> {
        self.file.flush(purpose)
    }

    fn discard(&self, extents: Vec<Range<u64>>, done: Box<dyn FnOnce() + Send>) {
        self.discards.queue((self.geometry.whole_sectors(extents), done));
    }

    /// Does nothing on a block device, or on a filesystem that cannot.
    fn preallocate(&self, extents: &[Range<u64>]) -> Result<()> {
        let extents = self.geometry.whole_sectors(extents.to_vec());
        extents.iter().try_for_each(|extent| self.file.preallocate(extent))
    }
}
