use std::fs::{File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use bluestore_blockdev::conformance::LoopDevice;
use bluestore_blockdev::{BlockDevice, Error, FileDevice, FileOptions, IoContext};
use nix::mount::{MsFlags, mount};
use nix::sys::stat::{Mode, SFlag, mknod};
use nix::unistd::{Uid, setfsuid};
use rstest::rstest;

use crate::{Losetup, Mounted, open, sparse_file};

#[track_caller]
fn assert_read_only(path: impl AsRef<Path>) {
    let error = open(&path).unwrap_err();
    assert!(matches!(&error, Error::ReadOnly(named) if named == path.as_ref()), "{error}");
    assert_readers_share(path.as_ref());
}

#[track_caller]
fn assert_readers_share(path: &Path) {
    let mut options = FileOptions::default();
    options.buffered = true;
    for reader in [(); 2].map(|()| FileDevice::open_read_only(path, &options).unwrap()) {
        let (mut read, mut write) = (IoContext::new(), IoContext::new());
        read.read(0, 4096);
        write.write(0, vec![1; 4096].into());
        assert!(matches!(reader.run(write), Err(Error::Write { .. })));
        assert_eq!(reader.run(read).unwrap()[0][..], [0; 4096]);
    }
}

#[rstest]
fn readers_and_a_writer_keep_each_other_out(#[values(false, true)] on_loop: bool) {
    let file = sparse_file();
    let disk = if on_loop { LoopDevice::attach(&file, 512).unwrap() } else { None };
    let path = disk.as_ref().map_or(file.path(), LoopDevice::path);
    let read = || FileDevice::open_read_only(path, &FileOptions::default());
    assert_readers_share(path);
    let reader = read().unwrap();
    assert!(matches!(open(path), Err(Error::Locked(_))));
    drop(reader);
    let _writer = open(path).unwrap();
    assert!(matches!(read(), Err(Error::Locked(_))));
}

#[test]
fn they_do_so_through_different_nodes_of_one_device() {
    let file = sparse_file();
    let Some(disk) = LoopDevice::attach(&file, 512).unwrap() else { return };
    let Some(tmpfs) = Mounted::new(Path::new("none"), "tmpfs", "") else { return };
    let (second, number) = (tmpfs.0.path().join("node"), disk.path().metadata().unwrap().rdev());
    mknod(&second, SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, number).unwrap();
    let read = |path| FileDevice::open_read_only(path, &FileOptions::default());
    for (one, other) in [(disk.path(), &*second), (&second, disk.path())] {
        let first = read(one).unwrap();
        drop(read(other).unwrap());
        assert!(matches!(open(other), Err(Error::Locked(_))));
        drop(first);
        let _writer = open(one).unwrap();
        assert!(matches!(read(other), Err(Error::Locked(_))));
    }

    // As a writer does whose /dev is not ours.
    let _claim = File::options().read(true).custom_flags(nix::libc::O_EXCL).open(&second).unwrap();
    assert!(matches!(read(disk.path()), Err(Error::Busy(_))));
}

#[test]
fn a_read_only_block_device_is_only_for_readers() {
    let Some(disk) = Losetup::new(&["--read-only"], sparse_file()) else { return };
    assert_read_only(&disk.0);
}

#[test]
fn a_file_on_a_read_only_filesystem_is_only_for_readers() {
    let Some(tmpfs) = Mounted::new(Path::new("none"), "tmpfs", "") else { return };
    let file = tmpfs.sparse_file().into_temp_path();
    let flags = MsFlags::MS_REMOUNT | MsFlags::MS_BIND | MsFlags::MS_RDONLY;
    // A child that another test has forked may still have the file open.
    while let Err(errno) = mount(None::<&str>, tmpfs.0.path(), None::<&str>, flags, None::<&str>) {
        assert_eq!(errno, nix::errno::Errno::EBUSY);
    }
    assert_read_only(&file);
}

#[test]
fn a_file_that_nobody_may_write_is_only_for_readers() {
    let Some(tmpfs) = Mounted::new(Path::new("none"), "tmpfs", "") else { return };
    let file = tmpfs.sparse_file();
    file.as_file().set_permissions(Permissions::from_mode(0o444)).unwrap();
    // Root may write anything. The path avoids the folders above, which `nobody` may not enter.
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let root = setfsuid(Uid::from_raw(65534));
    assert_read_only(path);
    setfsuid(root);
}
