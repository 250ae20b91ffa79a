//! Opens and locks a file or block device, and asks the kernel about it.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{Whence, lseek};

use super::{sysfs, users};
use crate::error::{cause, open_error};
use crate::{ALIGNMENT, DeviceKind, Error, Geometry, Result};

/// A device is often in use for a moment: udev locks it to probe it after each close, a forked child
/// keeps our descriptors until it execs, and a detached loop device lasts until its last close.
const CLAIM_RETRIES: u32 = 20;
const CLAIM_PAUSE: Duration = Duration::from_millis(25);

mod ioctl {
    use nix::{ioctl_read_bad, ioctl_write_ptr_bad, libc, request_code_none, request_code_read};

    // Numbers from `linux/fs.h`, where BLKGETSIZE64 is declared with `size_t` but fills a u64.
    ioctl_read_bad!(read_only, request_code_none!(0x12, 94), libc::c_int);
    ioctl_read_bad!(sector_size, libc::BLKSSZGET, libc::c_int);
    ioctl_read_bad!(size, request_code_read!(0x12, 114, size_of::<usize>()), u64);
    ioctl_write_ptr_bad!(discard, request_code_none!(0x12, 119), [u64; 2]);

    // Declared with `long` there, these two take an `int`.
    ioctl_read_bad!(file_flags, libc::FS_IOC_GETFLAGS, libc::c_int);
    ioctl_write_ptr_bad!(set_file_flags, libc::FS_IOC_SETFLAGS, libc::c_int);
    pub(super) const FS_NOCOW_FL: libc::c_int = 0x0080_0000;

    /// `struct fsxattr`.
    #[repr(C)]
    #[derive(Default)]
    pub(super) struct Attributes {
        pub(super) flags: u32,
        _others: [u32; 3],
        pub(super) cow_extent_size: u32,
        _padding: [u8; 8],
    }
    nix::ioctl_read!(attributes, b'X', 31, Attributes);
    nix::ioctl_write_ptr!(set_attributes, b'X', 32, Attributes);
    pub(super) const FS_XFLAG_COWEXTSIZE: u32 = 0x0001_0000;
}

/// Makes a sparse file that only its owner can open.
pub(super) fn create(path: &Path, size: u64) -> io::Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    let (fd, mut flags) = (file.as_raw_fd(), 0);
    // Without this flag, btrfs needs new space for every overwrite. Other filesystems refuse it.
    // SAFETY: the first request fills one `int`, and the second reads one.
    let _ = unsafe {
        ioctl::file_flags(fd, &mut flags)
            .and_then(|_| ioctl::set_file_flags(fd, &(flags | ioctl::FS_NOCOW_FL)))
    };
    // After a reflink copy, XFS would take 128 KiB for each shared block that is overwritten.
    let mut attributes = ioctl::Attributes::default();
    // SAFETY: the first request fills one `fsxattr`, and the second reads one.
    let _ = unsafe {
        ioctl::attributes(fd, &mut attributes).and_then(|_| {
            attributes.flags |= ioctl::FS_XFLAG_COWEXTSIZE;
            attributes.cow_extent_size = 4096;
            ioctl::set_attributes(fd, &attributes)
        })
    };
    file.set_len(size)?;
    file.sync_all()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    /// Shared with other readers.
    Read,
    /// Shared with nobody.
    Write,
}

/// An open file or block device, which is locked until this is dropped.
pub(super) struct Handle {
    pub(super) file: Arc<File>,
    path: PathBuf,
    is_block_device: bool,
    /// The lock on the device's usual node, if it was opened by another.
    usual_node: Option<Box<Handle>>,
}

impl Handle {
    pub(super) fn open(path: &Path, access: Access, buffered: bool) -> Result<Self> {
        let kind = fs::metadata(path).map_err(|error| open_error(path, error))?.file_type();
        let flags = if buffered { 0 } else { libc::O_DIRECT };
        let handle = match access {
            _ if kind.is_file() => Self::lock(path, access, flags, false),
            _ if !kind.is_block_device() => Err(Error::NotADevice(path.into())),
            Access::Read => patiently(|| Self::share(path, flags)),
            Access::Write => Self::claim(path, flags),
        }?;
        patiently(|| users::check_writable(&handle.file, path)).map(|()| handle)
    }

    /// The kernel's claim cannot be shared, so a reader only makes sure that nobody has it.
    fn share(path: &Path, flags: i32) -> Result<Self> {
        let handle = Self::lock_device(path, Access::Read, flags)?;
        Self::lock(path, Access::Read, libc::O_EXCL, true).map(|_claim| handle)
    }

    /// A lock is on a node, and a device can have several. So everyone also locks the one in `/dev`.
    fn lock_device(path: &Path, access: Access, flags: i32) -> Result<Self> {
        let mut handle = Self::lock(path, access, flags, true)?;
        let ours = handle.file.metadata().map_err(|error| open_error(path, error))?;
        let is_second_node = |usual: &PathBuf| {
            let identity = |node: &fs::Metadata| (node.dev(), node.ino());
            fs::metadata(usual)
                .is_ok_and(|it| it.rdev() == ours.rdev() && identity(&it) != identity(&ours))
        };
        if let Some(usual) = sysfs::Folder::of(ours.rdev()).device_path().filter(is_second_node) {
            handle.usual_node = match Self::lock(&usual, access, 0, true) {
                Err(Error::Locked(_)) => return Err(Error::Locked(path.into())),
                // The right to use one node does not include the other.
                locked => locked.ok().map(Box::new),
            };
        }
        Ok(handle)
    }

    fn claim(path: &Path, flags: i32) -> Result<Self> {
        let claimed = patiently(|| Self::lock_device(path, Access::Write, flags | libc::O_EXCL));
        let handle = claimed.map_err(|error| match error {
            // Another of our kind holds both the claim and the lock; a mount holds only the claim.
            Error::Busy(_) if is_locked(path) => Error::Locked(path.into()),
            error => error,
        })?;
        // Such a device can be opened for writing, and fails only the writes.
        if handle.is_read_only().map_err(|errno| open_error(path, errno.into()))? {
            return Err(Error::ReadOnly(path.into()));
        }
        Ok(handle)
    }

    fn lock(path: &Path, access: Access, flags: i32, is_block_device: bool) -> Result<Self> {
        let writes = access == Access::Write;
        let opened = OpenOptions::new().read(true).write(writes).custom_flags(flags).open(path);
        let file = opened.map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY) => Error::Busy(path.into()),
            Some(libc::EACCES)
                if writes && fs::metadata(path).is_ok_and(|it| it.permissions().readonly()) =>
            {
                Error::ReadOnly(path.into())
            }
            Some(libc::EINVAL) if flags & libc::O_DIRECT != 0 => {
                Error::DirectIoRefused(path.into())
            }
            _ => open_error(path, error),
        })?;
        match if writes { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => {
                Ok(Self { file: file.into(), path: path.into(), is_block_device, usual_node: None })
            }
            Err(TryLockError::WouldBlock) => Err(Error::Locked(path.into())),
            Err(TryLockError::Error(error)) => Err(open_error(path, error)),
        }
    }

    fn is_read_only(&self) -> nix::Result<bool> {
        let mut flag = 0;
        // SAFETY: the request fills one `int`.
        unsafe { ioctl::read_only(self.file.as_raw_fd(), &mut flag) }?;
        Ok(flag != 0)
    }

    pub(super) fn check_unshared(&self) -> Result<()> {
        patiently(|| users::check_unshared(&self.file, &self.path))
    }

    pub(super) fn geometry(&self) -> Result<Geometry> {
        let path = &self.path;
        let metadata = self.file.metadata().map_err(|error| open_error(path, error))?;
        if !self.is_block_device {
            // Every filesystem takes whole pages, wherever the file is moved.
            return Geometry::new(metadata.len(), ALIGNMENT as u32, DeviceKind::Flash);
        }
        let (fd, mut size, mut sector_size) = (self.file.as_raw_fd(), 0, 0);
        // SAFETY: each request fills one integer of the type that it is given.
        unsafe { ioctl::size(fd, &mut size).and(ioctl::sector_size(fd, &mut sector_size)) }
            .map_err(|errno| open_error(path, errno.into()))?;
        Geometry::new(size, sector_size as u32, sysfs::Folder::of(metadata.rdev()).kind())
    }

    /// Makes a regular file at least `size` bytes long.
    pub(super) fn grow(&self, size: u64) -> Result<()> {
        if self.is_block_device {
            return Err(Error::FixedSize);
        }
        let grow = || {
            if size > self.file.metadata()?.len() {
                self.file.set_len(size)?;
            }
            io::Result::Ok(())
        };
        grow().map_err(|error| Error::Grow { size, cause: cause(error) })
    }

    pub(super) fn discard(&self, extent: &Range<u64>) -> nix::Result<()> {
        let (start, len) = (extent.start, extent.end - extent.start);
        if self.is_block_device {
            // SAFETY: the request reads a start and a length from the array.
            return unsafe { ioctl::discard(self.file.as_raw_fd(), &[start, len]) }.map(drop);
        }
        self.fallocate(FallocateFlags::FALLOC_FL_PUNCH_HOLE, extent)
    }

    pub(super) fn preallocate(&self, extent: &Range<u64>) -> Result<()> {
        if self.is_block_device {
            return Ok(());
        }
        // Blocks that a reflink copy shares need new space too. Only XFS can make them ours ahead.
        let allocated = match self.fallocate(FallocateFlags::FALLOC_FL_UNSHARE_RANGE, extent) {
            Err(Errno::EOPNOTSUPP) => self.fallocate(FallocateFlags::empty(), extent),
            unshared => unshared,
        };
        match allocated {
            Ok(()) | Err(Errno::EOPNOTSUPP) => Ok(()),
            Err(errno) => Err(Error::Write { offset: extent.start, cause: cause(errno) }),
        }
    }

    fn fallocate(&self, mode: FallocateFlags, extent: &Range<u64>) -> nix::Result<()> {
        let signed = |value| libc::off_t::try_from(value).map_err(|_| Errno::EOVERFLOW);
        let (start, len) = (signed(extent.start)?, signed(extent.end - extent.start)?);
        fallocate(&self.file, mode | FallocateFlags::FALLOC_FL_KEEP_SIZE, start, len)
    }

    pub(super) fn allocated_bytes(&self) -> Option<u64> {
        let metadata = self.file.metadata().ok().filter(|_| !self.is_block_device)?;
        // `st_blocks` counts in 512 bytes on every filesystem.
        Some(metadata.blocks() * 512)
    }

    pub(super) fn next_data(&self, offset: u64) -> Option<u64> {
        let offset = libc::off_t::try_from(offset).ok().filter(|_| !self.is_block_device)?;
        // No read or write uses the position that this moves.
        match lseek(&self.file, offset, Whence::SeekData) {
            Ok(next) => next.try_into().ok(),
            Err(errno) => (errno == Errno::ENXIO).then_some(u64::MAX),
        }
    }

    pub(super) fn filesystem_free_bytes(&self) -> Option<u64> {
        let filesystem = fstatvfs(&self.file).ok().filter(|it| it.blocks() > 0)?;
        (!self.is_block_device).then(|| filesystem.blocks_available() * filesystem.fragment_size())
    }

    pub(super) fn make_private(&self) -> io::Result<()> {
        let mode = self.file.metadata()?.mode();
        if self.is_block_device || mode & 0o007 == 0 {
            return Ok(());
        }
        self.file.set_permissions(Permissions::from_mode(mode & 0o700))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // Closing is not enough: the lock lasts while a forked child has a copy of the descriptor.
        if let Err(error) = self.file.unlock() {
            tracing::warn!(%error, "cannot unlock the device");
        }
    }
}

/// Gives a passing user the time to go away.
fn patiently<T>(attempt: impl Fn() -> Result<T>) -> Result<T> {
    for _ in 0..CLAIM_RETRIES {
        match attempt() {
            Err(Error::Busy(_) | Error::Locked(_) | Error::InUse { .. }) => {
                thread::sleep(CLAIM_PAUSE);
            }
            outcome => return outcome,
        }
    }
    attempt()
}

fn is_locked(path: &Path) -> bool {
    matches!(Handle::lock_device(path, Access::Write, 0), Err(Error::Locked(_)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_ends_although_a_copy_of_the_descriptor_lives_on() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let handle = Handle::open(file.path(), Access::Write, true).unwrap();
        let _as_in_a_forked_child = handle.file.try_clone().unwrap();
        assert!(is_locked(file.path()));
        drop(handle);
        assert!(!is_locked(file.path()));
    }
}
