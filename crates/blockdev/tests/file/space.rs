use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::channel;

use bluestore_blockdev::conformance::{LoopDevice, MIN_SIZE};
use bluestore_blockdev::{Backend, BlockDevice, Error, FileDevice};
use rstest::rstest;
use tempfile::NamedTempFile;

use crate::{Mounted, open, options, reading, sparse_file, writing};

#[test]
fn a_file_grows_past_32_bits_and_never_shrinks() {
    let file = sparse_file();
    let mut device = open(&file).unwrap();
    device.grow((5 << 30) + 100).unwrap();
    device.grow(4096).unwrap();
    assert_eq!(device.geometry().size, 5 << 30);
    assert!(matches!(device.grow(u64::MAX), Err(Error::Grow { .. })));

    device.run(writing(4 << 30, 6, 4096)).unwrap();
    drop(device);
    let device = open(&file).unwrap();
    assert_eq!(device.geometry().size, 5 << 30);
    assert_eq!(device.run(reading(4 << 30, 4096)).unwrap()[0][..], [6; 4096]);
    assert_eq!(device.run(reading(0, 4096)).unwrap()[0][..], [0; 4096]);
}

#[test]
fn a_block_device_does_not_grow() {
    let Some(disk) = LoopDevice::attach(sparse_file(), 512).unwrap() else { return };
    assert!(matches!(open(disk.path()).unwrap().grow(2 * MIN_SIZE), Err(Error::FixedSize)));
}

fn assert_discard_frees_space(device: &Path, backing: &NamedTempFile) {
    let used = || backing.as_file().metadata().unwrap().blocks() * 512;
    let device = open(device).unwrap();
    device.run(writing(0, 1, 4 << 20)).unwrap();
    device.flush().unwrap();
    let before = used();
    let (done, is_done) = channel();
    device.discard(vec![2 << 20..4 << 20, 0..2 << 20], Box::new(move || done.send(()).unwrap()));
    is_done.recv().unwrap();
    assert!(used() < before, "{} bytes of {before} are still in use", used());
    assert_eq!(device.stats().discards, 1);
}

#[test]
fn a_discard_punches_a_hole_in_a_file() {
    let file = sparse_file();
    assert_discard_frees_space(file.path(), &file);
}

#[test]
fn a_discard_reaches_a_block_device() {
    let file = sparse_file();
    let Some(disk) = LoopDevice::attach(&file, 4096).unwrap() else { return };
    assert_discard_frees_space(disk.path(), &file);
}

#[rstest]
fn a_read_cut_short_by_a_shrunken_file_is_an_error(
    #[values(Backend::Aio, Backend::IoUring)] backend: Backend,
) {
    let file = sparse_file();
    let device = FileDevice::open(&file, &options(backend, 8)).unwrap();
    file.as_file().set_len(4096).unwrap();
    let (done, outcome) = channel();
    device.submit(reading(0, 8192), Box::new(move |outcome| done.send(outcome).unwrap()));
    for outcome in [outcome.recv().unwrap(), device.run(reading(0, 8192))] {
        assert!(matches!(outcome, Err(Error::Read { offset: 4096, .. })), "{outcome:?}");
    }
}

#[rstest]
fn a_full_filesystem_under_a_sparse_file_is_no_space(
    #[values(Backend::Aio, Backend::IoUring)] backend: Backend,
) {
    let Some(tmpfs) = Mounted::new(Path::new("none"), "tmpfs", "size=1m") else { return };
    let mut options = options(backend, 8);
    options.buffered = true;
    let device = FileDevice::open(tmpfs.sparse_file(), &options).unwrap();
    let error = device.run(writing(0, 1, 2 << 20)).unwrap_err();
    assert!(error.is_no_space(), "{error}");
}
