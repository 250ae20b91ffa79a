//! Reading and making the files that have no content: symbolic links, named pipes and device nodes.

use std::fs::{self, Metadata};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use bluestore_archive::file_info::{Device, FileInfo, Special};
use nix::errno::Errno;
use nix::fcntl::renameat;
use nix::sys::stat::{FchmodatFlags, Mode, SFlag, UtimensatFlags, dev_t};
use nix::sys::stat::{fchmodat, major, makedev, minor, mknodat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, symlinkat, unlinkat};

use super::draft::{PRIVATE, temporary_name};

/// What the file at `path` is, given its own metadata. `None` for any other type.
pub(crate) fn read(path: &Path, found: &Metadata) -> io::Result<Option<Special>> {
    let device = Device { major: major(found.rdev()), minor: minor(found.rdev()) };
    Ok(Some(match found.file_type() {
        kind if kind.is_symlink() => {
            Special::Symlink(fs::read_link(path)?.into_os_string().into_vec())
        }
        kind if kind.is_fifo() => Special::Fifo,
        kind if kind.is_char_device() => Special::CharDevice(device),
        kind if kind.is_block_device() => Special::BlockDevice(device),
        _ => return Ok(None),
    }))
}

pub(super) fn type_of(special: &Special) -> SFlag {
    match special {
        Special::Symlink(_) => SFlag::S_IFLNK,
        Special::Fifo => SFlag::S_IFIFO,
        Special::CharDevice(_) => SFlag::S_IFCHR,
        Special::BlockDevice(_) => SFlag::S_IFBLK,
    }
}

/// Makes it whole under another name, and renames that over any old one. It is never opened or
/// followed.
pub(super) fn create(
    folder: &OwnedFd,
    name: &[u8],
    special: &Special,
    info: &FileInfo,
) -> nix::Result<()> {
    let temporary = &*temporary_name();
    let make_node = |device| mknodat(folder, temporary, type_of(special), PRIVATE, device);
    match special {
        Special::Symlink(target) => symlinkat(&target[..], folder, temporary)?,
        Special::Fifo => make_node(0)?,
        Special::CharDevice(device) | Special::BlockDevice(device) => make_node(number(*device)?)?,
    }
    let finish = || {
        if let Some(mode) = info.restored_mode().map(Mode::from_bits_truncate) {
            fchmodat(folder, temporary, mode, FchmodatFlags::NoFollowSymlink)?;
        }
        if let Some((seconds, nanos)) = info.time() {
            let (read, changed) = (TimeSpec::UTIME_OMIT, TimeSpec::new(seconds, nanos.into()));
            utimensat(folder, temporary, &read, &changed, UtimensatFlags::NoFollowSymlink)?;
        }
        renameat(folder, temporary, folder, name)
    };
    finish().inspect_err(|_| _ = unlinkat(folder, temporary, UnlinkatFlags::NoRemoveDir))
}

/// Numbers that do not fit would be cut to those of another device.
fn number(device: Device) -> nix::Result<dev_t> {
    let number = makedev(device.major, device.minor);
    let fits = (major(number), minor(number)) == (device.major, device.minor);
    if fits { Ok(number) } else { Err(Errno::EINVAL) }
}
