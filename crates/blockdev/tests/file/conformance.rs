use bluestore_blockdev::conformance::{LoopDevice, MIN_SIZE, run};
use bluestore_blockdev::{Backend, BlockDevice, FileDevice};
use rstest::rstest;

use crate::{options, skip, sparse_file};

fn check_on(backend: Backend, device: FileDevice) {
    if device.backend() == backend {
        run(device);
    } else {
        skip("io_uring is not allowed here");
    }
}

#[rstest]
fn a_sparse_file_conforms(
    #[values(Backend::Aio, Backend::IoUring)] backend: Backend,
    #[values(1, 128)] depth: usize,
) {
    let file = sparse_file();
    check_on(backend, FileDevice::open(&file, &options(backend, depth)).unwrap());
}

#[rstest]
fn a_buffered_file_conforms(#[values(Backend::Aio, Backend::IoUring)] backend: Backend) {
    let file = sparse_file();
    let mut options = options(backend, 8);
    options.buffered = true;
    check_on(backend, FileDevice::open(&file, &options).unwrap());
}

#[rstest]
fn a_loop_device_conforms(
    #[values(Backend::Aio, Backend::IoUring)] backend: Backend,
    #[values(512, 4096)] sector_size: u32,
) {
    let file = sparse_file();
    let Some(disk) = LoopDevice::attach(&file, sector_size).unwrap() else { return };
    let device = FileDevice::open(disk.path(), &options(backend, 32)).unwrap();
    assert_eq!((device.geometry().size, device.geometry().sector_size), (MIN_SIZE, sector_size));
    check_on(backend, device);
}
