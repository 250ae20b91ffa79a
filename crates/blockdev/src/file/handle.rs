//! Opens and locks a file or block device, and asks the kernel about it.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::libc;
use nix::sys::stat::{major, minor};

use crate::error::cause;
use crate::{ALIGNMENT, DeviceKind, Error, Geometry, Result};

/// A block device is often claimed for a moment: udev locks it to probe it after each close, and a
/// forked child keeps a closed descriptor's claim until it execs.
const CLAIM_RETRIES: u32 = 20;
const CLAIM_PAUSE: Duration = Duration::from_millis(25);

mod ioctl {
    use nix::{ioctl_read_bad, ioctl_write_ptr_bad, libc, request_code_none, request_code_read};

    // Numbers from `linux/fs.h`, where BLKGETSIZE64 is declared with `size_t` but fills a u64.
    ioctl_read_bad!(sector_size, libc::BLKSSZGET, libc::c_int);
    ioctl_read_bad!(size, request_code_read!(0x12, 114, size_of::<usize>()), u64);
    ioctl_write_ptr_bad!(discard, request_code_none!(0x12, 119), [u64; 2]);
}

/// An open file or block device, locked until this is dropped.
pub(super) struct Handle {
    pub(super) file: Arc<File>,
    is_block_device: bool,
}

impl Handle {
    pub(super) fn open(path: &Path, buffered: bool) -> Result<Self> {
        let kind = fs::metadata(path).map_err(|error| open_error(path, error))?.file_type();
        let flags = if buffered { 0 } else { libc::O_DIRECT };
        if kind.is_file() {
            return Self::lock(path, flags, false);
        }
        if !kind.is_block_device() {
            return Err(Error::NotADevice(path.into()));
        }
        let claim = || Self::lock(path, flags | libc::O_EXCL, true);
        for _ in 0..CLAIM_RETRIES {
            match claim() {
                Err(Error::Busy(_) | Error::Locked(_)) => thread::sleep(CLAIM_PAUSE),
                outcome => return outcome,
            }
        }
        claim().map_err(|error| match error {
            // Another of our kind holds both the claim and the lock; a mount holds only the claim.
            Error::Busy(_) if is_locked(path) => Error::Locked(path.into()),
            error => error,
        })
    }

    fn lock(path: &Path, flags: i32, is_block_device: bool) -> Result<Self> {
        let opened = OpenOptions::new().read(true).write(true).custom_flags(flags).open(path);
        let file = opened.map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY) => Error::Busy(path.into()),
            Some(libc::EINVAL) if flags & libc::O_DIRECT != 0 => {
                Error::DirectIoRefused(path.into())
            }
            _ => open_error(path, error),
        })?;
        match file.try_lock() {
            Ok(()) => Ok(Self { file: Arc::new(file), is_block_device }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked(path.into())),
            Err(TryLockError::Error(error)) => Err(open_error(path, error)),
        }
    }

    pub(super) fn geometry(&self, path: &Path) -> Result<Geometry> {
        let metadata = self.file.metadata().map_err(|error| open_error(path, error))?;
        if !self.is_block_device {
            // Every filesystem takes whole pages, wherever the file is moved.
            return Geometry::new(metadata.len(), ALIGNMENT as u32, DeviceKind::Flash);
        }
        let (fd, mut size, mut sector_size) = (self.file.as_raw_fd(), 0, 0);
        // SAFETY: each request fills one integer of the type that it is given.
        unsafe { ioctl::size(fd, &mut size).and(ioctl::sector_size(fd, &mut sector_size)) }
            .map_err(|errno| open_error(path, errno.into()))?;
        Geometry::new(size, sector_size as u32, kind_at(Path::new(&sysfs_folder(&metadata))))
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
        let signed = |value| libc::off_t::try_from(value).map_err(|_| Errno::EOVERFLOW);
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&self.file, punch, signed(start)?, signed(len)?)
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

pub(super) fn open_error(path: &Path, error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => Error::Missing(path.into()),
        _ => Error::Open { path: path.into(), cause: cause(error) },
    }
}

fn is_locked(path: &Path) -> bool {
    matches!(Handle::lock(path, 0, true), Err(Error::Locked(_)))
}

fn sysfs_folder(device: &Metadata) -> String {
    format!("/sys/dev/block/{}:{}", major(device.rdev()), minor(device.rdev()))
}

/// A partition has no `queue` of its own: its folder lies inside its disk's.
fn kind_at(sysfs_folder: &Path) -> DeviceKind {
    let flag = fs::read(sysfs_folder.join("queue/rotational"))
        .or_else(|_| fs::read(sysfs_folder.join("../queue/rotational")));
    match flag.as_deref() {
        Ok([b'1', ..]) => DeviceKind::Rotational,
        _ => DeviceKind::Flash,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_has_the_kind_of_its_disk() {
        let sys = tempfile::tempdir().unwrap();
        let (disk, link) = (sys.path().join("sda"), sys.path().join("8:1"));
        fs::create_dir_all(disk.join("queue")).unwrap();
        fs::create_dir(disk.join("sda1")).unwrap();
        std::os::unix::fs::symlink(disk.join("sda1"), &link).unwrap();
        for (flag, kind) in [("1\n", DeviceKind::Rotational), ("0\n", DeviceKind::Flash)] {
            fs::write(disk.join("queue/rotational"), flag).unwrap();
            assert_eq!([kind_at(&disk), kind_at(&link)], [kind; 2]);
        }
    }

    #[test]
    fn the_lock_ends_although_a_copy_of_the_descriptor_lives_on() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let handle = Handle::open(file.path(), true).unwrap();
        let _as_in_a_forked_child = handle.file.try_clone().unwrap();
        assert!(is_locked(file.path()));
        drop(handle);
        assert!(!is_locked(file.path()));
    }
}
