//! The models, held against theory and against the device's contract.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bluestore_devmodel::blockdev::{
    BlockDevice, DeviceKind, Geometry, IoContext, Lifetime, Purpose, Tag, conformance,
};
use bluestore_devmodel::{
    Cleaning, Disk, DiskOptions, Flash, FlashOptions, MemoryDevice, Model, Streams,
    greedy_amplification,
};
use fastrand::Rng;
use rstest::rstest;

const PAGE: u64 = 4096;
const PAGES: u64 = 64 << 10;

fn options(spare: f64, cleaning: Cleaning, streams: Streams) -> FlashOptions {
    let mut options = FlashOptions::default();
    (options.spare, options.cleaning, options.streams) = (spare, cleaning, streams);
    options
}

fn page(number: u64) -> Range<u64> {
    number * PAGE..(number + 1) * PAGE
}

/// Fills the SSD, overwrites it `passes` times, and measures as many again.
fn steady(
    pages: u64,
    passes: u64,
    options: &FlashOptions,
    mut write: impl FnMut(&mut Flash, &mut Rng),
) -> f64 {
    let (mut flash, mut rng) = (Flash::new(pages * PAGE, options).unwrap(), Rng::with_seed(1));
    flash.write(0..pages * PAGE, Tag::default());
    let [before, after] = [(); 2].map(|()| {
        (0..passes * pages).for_each(|_| write(&mut flash, &mut rng));
        flash.stats()
    });
    after.since(&before).amplification()
}

#[rstest]
#[case(0.07, greedy_amplification(0.07))]
#[case(0.3, 2.35)]
#[case(0.5, greedy_amplification(0.5))]
fn greedy_cleaning_agrees_with_xiang_and_kurkoski(#[case] spare: f64, #[case] expected: f64) {
    let (pages, options) = (4 * PAGES, options(spare, Cleaning::Greedy, Streams::ONE));
    let found =
        steady(pages, 2, &options, |it, rng| it.write(page(rng.u64(..pages)), Tag::default()));
    assert!((found / expected - 1.0).abs() < 0.03, "{found} for {expected}");
}

/// A tenth of the pages get nine tenths of the writes.
fn skewed(cleaning: Cleaning, streams: Streams, hot: Tag) -> f64 {
    steady(PAGES, 8, &options(0.2, cleaning, streams), |flash, rng| match rng.u8(..10) {
        0 => flash.write(page(rng.u64(PAGES / 10..PAGES)), Tag::new(Purpose::Data)),
        _ => flash.write(page(rng.u64(..PAGES / 10)), hot),
    })
}

#[test]
fn skewed_writes_gain_from_cost_benefit_and_from_streams_that_part_them() {
    let (short, journal) =
        (Tag::new(Purpose::Data).lifetime(Lifetime::Short), Purpose::Journal.into());
    let mixed = skewed(Cleaning::Greedy, Streams::ONE, short);
    let parted = skewed(Cleaning::Greedy, Streams::BY_LIFETIME, short);
    let patient = skewed(Cleaning::CostBenefit, Streams::ONE, short);
    assert!(parted < 0.97 * mixed && patient < 0.9 * mixed, "{mixed} {parted} {patient}");
    assert_eq!(skewed(Cleaning::Greedy, Streams::BY_PURPOSE, short), mixed);
    assert_eq!(skewed(Cleaning::Greedy, Streams::BY_PURPOSE, journal), parted);
    for hot in [short, journal] {
        assert_eq!(skewed(Cleaning::Greedy, Streams::BY_BOTH, hot), parted);
    }
}

#[test]
fn sequential_writes_copy_nothing_and_discarded_space_acts_as_spare() {
    let (options, mut next) = (FlashOptions::default(), (0..PAGES).cycle());
    let in_order =
        |it: &mut Flash, _: &mut Rng| it.write(page(next.next().unwrap()), Tag::default());
    assert_eq!(steady(PAGES, 1, &options, in_order), 1.0);

    let mut unused = Some(PAGES * PAGE / 2..PAGES * PAGE);
    let found = steady(PAGES, 2, &options, |flash, rng| {
        unused.take().into_iter().for_each(|extent| flash.discard(extent));
        flash.write(page(rng.u64(..PAGES / 2)), Tag::default());
    });
    assert!((found / greedy_amplification(2.0 * 1.07 - 1.0) - 1.0).abs() < 0.03, "{found}");
}

#[rstest]
fn the_least_spare_space_is_enough_and_no_page_is_lost(
    #[values(Cleaning::Greedy, Cleaning::CostBenefit)] cleaning: Cleaning,
) {
    let mut options = options(5.0 / 8.0, cleaning, Streams::new(3, |tag| tag.lifetime.index()));
    options.block_size = 4 * PAGE;
    let (mut flash, mut rng) = (Flash::new(32 * PAGE, &options).unwrap(), Rng::with_seed(1));
    let mut is_valid = [false; 32];
    for _ in 0..50_000 {
        let (number, is_write) = (rng.u64(..32), rng.u8(..50) > 0);
        let tag = Tag::default().lifetime(*rng.choice(Lifetime::ALL).unwrap());
        if is_write {
            flash.write(page(number), tag)
        } else {
            flash.discard(page(number))
        }
        is_valid[number as usize] = is_write;
        assert_eq!(flash.valid_bytes(), is_valid.iter().filter(|&&it| it).count() as u64 * PAGE);
    }
    let stats = flash.stats();
    let unerased = stats.bytes_written + stats.bytes_copied - stats.erases * 4 * PAGE;
    assert!((flash.valid_bytes()..=13 * 4 * PAGE).contains(&unerased));

    options.spare = 4.0 / 8.0;
    let error = Flash::new(32 * PAGE, &options).unwrap_err().to_string();
    assert!(error.starts_with("the SSD has 12 blocks and needs 13"), "{error}");
    assert!(
        Flash::new(u64::MAX, &FlashOptions::default()).unwrap_err().to_string().contains("2^32")
    );
}

fn write(device: &dyn BlockDevice, parts: &[(u64, u8, usize)]) -> bool {
    let mut io = IoContext::new();
    parts.iter().for_each(|&(offset, byte, len)| io.write(offset, vec![byte; len].into()));
    device.run(io).is_ok()
}

#[test]
fn a_terabyte_takes_memory_only_for_what_is_not_zero_and_the_model_sees_whole_pages() {
    let geometry = Geometry::new(1 << 40, 512, DeviceKind::Rotational).unwrap();
    let memory = Arc::new(MemoryDevice::with_geometry(geometry));
    let ssd = Flash::on(memory.clone(), &FlashOptions::default()).unwrap();
    assert_eq!(ssd.geometry().kind, DeviceKind::Flash);

    assert!(write(&ssd, &[(512, 1, 512), (1024, 2, 4096), (1 << 39, 0, 1 << 20)]));
    assert!(!write(&ssd, &[(0, 1, 512), (1 << 40, 1, 512)]));
    assert_eq!(ssd.with(|flash| flash.stats().bytes_written), 8192 + (1 << 20));
    assert!(write(&ssd, &[(512, 0, 512)]));
    assert_eq!(memory.kept_bytes(), 4096);

    ssd.discard(vec![1..8192, (1 << 40) - 1..u64::MAX], Box::new(|| ()));
    assert_eq!((memory.kept_bytes(), ssd.with(|flash| flash.stats().bytes_discarded)), (0, 4096));
}

#[test]
fn a_disk_streams_at_its_rate_and_pays_a_seek_and_half_a_turn_at_random() {
    let disk = Disk::on(Arc::new(MemoryDevice::new(1 << 40)), &DiskOptions::default()).unwrap();
    assert_eq!(disk.geometry().kind, DeviceKind::Rotational);
    for start in (0..20_480_000).step_by(2 * 40_960) {
        assert!(write(&disk, &[(start + 40_960, 0, 40_960), (start, 0, 40_960)]));
    }
    assert_eq!(disk.with(|disk| disk.stats().busy()), Duration::from_micros(102_400));

    let (mut disk, mut rng) =
        (Disk::new(1 << 40, &DiskOptions::default()).unwrap(), Rng::with_seed(1));
    (0..10_000).for_each(|_| disk.access(page(rng.u64(..1 << 28))));
    let stats = disk.stats();
    // The mean of the root of the distance between two points of 0..1 is 8/15.
    for (time, ms) in [(stats.seek, 1.0 + 14.0 * 8.0 / 15.0), (stats.rotation, 30_000.0 / 7200.0)] {
        assert!((time.as_secs_f64() / 10.0 / ms - 1.0).abs() < 0.02, "{stats:?}");
    }
}

#[test]
fn each_is_a_device_like_any_other() {
    let memory = || MemoryDevice::new(conformance::MIN_SIZE);
    conformance::run(memory());
    let spare = options(0.3, Cleaning::Greedy, Streams::ONE);
    conformance::run(Flash::on(Arc::new(memory()), &spare).unwrap());
    conformance::run(Disk::on(Arc::new(memory()), &DiskOptions::default()).unwrap());
}
