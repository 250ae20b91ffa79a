use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::channel;

use bluestore_blockdev::{Backend, BlockDevice, FileDevice};
use rstest::rstest;

use crate::{open, options, reading, sparse_file, writing};

#[rstest]
fn dropping_waits_for_all_io_and_discards(
    #[values(Backend::Aio, Backend::IoUring)] backend: Backend,
) {
    let file = sparse_file();
    let device = FileDevice::open(&file, &options(backend, 2)).unwrap();
    let ended = Arc::new(AtomicUsize::new(0));
    for page in 0..100 {
        let (written, discarded) = (ended.clone(), ended.clone());
        let count = |counter: Arc<AtomicUsize>| _ = counter.fetch_add(1, Ordering::SeqCst);
        device.submit(writing(page * 4096, 1, 4096), Box::new(move |_| count(written)));
        device
            .discard(vec![1 << 20..2 << 20, 3 << 20..4 << 20], Box::new(move || count(discarded)));
    }
    drop(device);
    assert_eq!(ended.load(Ordering::SeqCst), 200);
    assert!(std::fs::read(&file).unwrap()[..100 * 4096].iter().all(|&byte| byte == 1));
}

#[rstest]
fn a_completion_may_drop_its_own_device(
    #[values(Backend::Aio, Backend::IoUring)] backend: Backend,
) {
    let file = sparse_file();
    let device = FileDevice::open(&file, &options(backend, 1)).unwrap();
    let (hand_over, handed) = channel::<FileDevice>();
    let (report, reports) = channel();
    let dropped = report.clone();
    let drop_it = move |_| {
        drop(handed.recv().unwrap());
        dropped.send(true).unwrap();
    };
    device.submit(reading(0, 4096), Box::new(drop_it));
    for page in 1..20 {
        let report = report.clone();
        let done = move |outcome: Result<_, _>| report.send(outcome.is_ok()).unwrap();
        device.submit(writing(page * 4096, 1, 4096), Box::new(done));
    }
    drop(report);
    hand_over.send(device).unwrap();
    assert_eq!(reports.iter().collect::<Vec<_>>(), [true; 20]);
}

#[rstest]
fn io_outlives_the_thread_that_submitted_it(
    #[values(Backend::Aio, Backend::IoUring)] backend: Backend,
) {
    let file = sparse_file();
    let device = FileDevice::open(&file, &options(backend, 8)).unwrap();
    let (report, reports) = channel();
    std::thread::scope(|scope| {
        for index in 0..8 {
            let (device, report) = (&device, report.clone());
            let done = move |outcome: Result<_, _>| report.send(outcome.is_ok()).unwrap();
            scope.spawn(move || device.submit(writing(index << 20, 1, 1 << 20), Box::new(done)));
        }
    });
    drop(report);
    assert_eq!(reports.iter().collect::<Vec<_>>(), [true; 8]);
}

#[test]
fn run_and_flush_work_while_the_aio_thread_is_stuck() {
    let file = sparse_file();
    let device = open(&file).unwrap();
    let (stuck, is_stuck) = channel();
    let (unstick, unstuck) = channel::<()>();
    let stick = move |_| {
        stuck.send(()).unwrap();
        _ = unstuck.recv();
    };
    device.submit(reading(0, 4096), Box::new(stick));
    is_stuck.recv().unwrap();
    device.run(writing(0, 2, 4096)).unwrap();
    device.flush().unwrap();
    assert_eq!(device.run(reading(0, 4096)).unwrap()[0][..], [2; 4096]);
    drop(unstick);
}

#[test]
fn a_flush_is_skipped_only_when_nothing_was_written_since_the_last() {
    let file = sparse_file();
    let device = open(&file).unwrap();
    let flushes_so_far = || device.flush().map(|()| device.stats().flushes).unwrap();
    assert_eq!(flushes_so_far(), 1, "the first flush is never skipped");
    device.run(reading(0, 8192)).unwrap();
    assert_eq!(flushes_so_far(), 1);
    device.run(writing(0, 1, 4096)).unwrap();
    assert_eq!(flushes_so_far(), 2);

    let (done, is_done) = channel();
    device.submit(writing(0, 2, 8192), Box::new(move |outcome| done.send(outcome).unwrap()));
    is_done.recv().unwrap().unwrap();
    assert_eq!([flushes_so_far(), flushes_so_far()], [3, 3]);

    let stats = device.stats();
    assert_eq!((stats.reads, stats.bytes_read), (1, 8192));
    assert_eq!((stats.writes, stats.bytes_written), (2, 12_288));
}
