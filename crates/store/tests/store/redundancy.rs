//! No single bad block of metadata, nor any run of 64 KiB, costs an object.
//!
//! `BLUESTORE_FULL_SWEEP=1` harms every block in every way. Otherwise a sample is taken.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::sim::SimDevice;
use bluestore::blockdev::{self, BlockDevice};
use bluestore::{Depth, ErrorKind, MountEvent, Store, txn};
use rstest::rstest;

use crate::rig::*;

const OBJECTS: u64 = 400;

/// Blocks by their addresses, without those that are zeros.
type Image = BTreeMap<u64, Vec<u8>>;

#[derive(Clone, Copy, Debug)]
enum Harm {
    Zeroed,
    Garbled,
    Unreadable,
}

fn content(nth: u64) -> bluestore::Bytes {
    noise(nth, if nth.is_multiple_of(40) { 9000 } else { 500 })
}

fn devices(rig: &WholeRig) -> impl Iterator<Item = &Arc<SimDevice>> {
    [&rig.main].into_iter().chain(&rig.db)
}

fn image(device: &SimDevice) -> Image {
    let addresses = (0..device.geometry().size).step_by(BLOCK as usize);
    let blocks = addresses.map(|at| (at, device.peek(at, BLOCK as usize).unwrap()));
    blocks.filter(|(_, block)| *block != [0; BLOCK as usize]).collect()
}

/// A store with rows in tables and, if it is killed, in a log.
struct Specimen {
    rig: WholeRig,
    images: Vec<Image>,
    /// Of the main device.
    data: BTreeSet<u64>,
    /// The journal's records that RocksDB lacks, and the block where the next would be.
    unapplied: Range<u64>,
}

impl Specimen {
    fn new(rig: WholeRig, is_killed: bool) -> Result<Self> {
        let (store, mut work) = (rig.mount(), txn());
        (20..OBJECTS).for_each(|nth| _ = work.write(nth.to_string(), 0, content(nth)));
        store.commit(C, &work)?;
        store.unmount()?;

        let journal_device = devices(&rig).last().unwrap();
        let before = image(journal_device);
        let store = rig.try_mount(LAZY)?;
        for nth in 0..20 {
            store.commit(C, txn().write(nth.to_string(), 0, content(nth)))?;
        }
        store.drain()?;
        let mut data = BTreeSet::new();
        for nth in 0..OBJECTS {
            let places = store.placements(C, nth.to_string(), 0..u64::MAX, 9)?;
            let extents = places.into_iter().flat_map(|place| place.physical);
            data.extend(extents.flat_map(|extent| extent.step_by(BLOCK as usize)));
        }
        let label = store.label().clone();
        let start = label.data().start - if rig.db.is_some() { 0 } else { label.journal_size };
        if is_killed {
            rig.kill(store)
        } else {
            store.unmount()?
        }

        let images: Vec<_> = devices(&rig).map(|device| image(device)).collect();
        let mut ring = images[images.len() - 1].range(start..start + label.journal_size);
        let last = ring.rfind(|(at, block)| before.get(at) != Some(block));
        let end = last.filter(|_| is_killed).map_or(start, |(at, _)| at + 2 * BLOCK);
        Ok(Self { rig, images, data, unapplied: start..end })
    }

    /// A copy in which `range` of the nth device is harmed, except for objects' data.
    fn harmed(&self, nth: usize, range: Range<u64>, harm: Harm) -> Result<WholeRig> {
        let blank = |like: &Arc<SimDevice>| Arc::new(SimDevice::new(like.geometry().size, 1));
        let rig = WholeRig { main: blank(&self.rig.main), db: self.rig.db.as_ref().map(blank) };
        for (device, image) in devices(&rig).zip(&self.images) {
            image.iter().try_for_each(|(&at, block)| device.poke(at, block))?;
        }
        let device = devices(&rig).nth(nth).unwrap();
        for at in range.step_by(BLOCK as usize).filter(|at| nth > 0 || !self.data.contains(at)) {
            match harm {
                Harm::Zeroed => device.poke(at, &[0; BLOCK as usize])?,
                Harm::Garbled => device.poke(at, &noise(at, BLOCK))?,
                Harm::Unreadable => device.make_unreadable(at..at + BLOCK),
            }
        }
        Ok(rig)
    }

    /// Whether anything was repaired, or `None` if a record of the journal was reported as lost.
    fn trial(&self, nth: usize, range: Range<u64>, harm: Harm) -> Result<Option<bool>> {
        let hits_a_record = nth + 1 == self.images.len()
            && range.start.max(self.unapplied.start) < range.end.min(self.unapplied.end);
        let rig = self.harmed(nth, range, harm)?;
        let store = match rig.try_mount(&[]) {
            Err(error) if hits_a_record && names_the_journal(error.kind()) => return Ok(None),
            store => store?,
        };
        assert_eq!(names(&store, C).len() as u64, OBJECTS);
        (0..OBJECTS).for_each(|nth| assert_holds(&store, &nth.to_string(), &content(nth)));
        let repairs = scrub(&store)?;
        store.unmount()?;

        let mut store = rig.try_mount(&[("read_only", "true")])?;
        assert_eq!((store.mount_events(), scrub(&store)?), (&[][..], 0));
        assert_eq!(store.fsck(Depth::Deep)?.findings, []);
        Ok(Some(repairs > 0))
    }
}

fn names_the_journal(kind: &ErrorKind) -> bool {
    matches!(
        kind,
        ErrorKind::Engine(
            txn::Error::JournalDamaged { .. } | txn::Error::Device(blockdev::Error::Read { .. })
        )
    )
}

/// Returns the repairs since the mount.
fn scrub(store: &Store) -> Result<u64> {
    for step in store.scrub() {
        assert_eq!(step?.damaged, []);
    }
    Ok(counter(store, "metadata_repairs"))
}

#[rstest]
#[case::journal(16 * MIB, None, Journal)]
#[case::rocksdb_log(16 * MIB, None, KvLog)]
#[case::short_header(8 * MIB, None, Journal)]
#[case::db_device(16 * MIB, Some(16 * MIB), Journal)]
fn a_sweep_of_the_metadata_costs_no_object(
    #[case] size: u64,
    #[case] db_size: Option<u64>,
    #[case] commit: CommitMode,
    #[values(false, true)] is_killed: bool,
) -> Result {
    let specimen = Specimen::new(WholeRig::new(size, db_size, commit), is_killed)?;
    let (mut cases, harms) = (Vec::new(), [Harm::Zeroed, Harm::Garbled, Harm::Unreadable]);
    for (nth, image) in specimen.images.iter().enumerate() {
        for &at in image.keys().filter(|at| nth > 0 || !specimen.data.contains(at)) {
            cases.extend(harms.map(|harm| (nth, at..at + BLOCK, harm)));
            cases.push((nth, at..at + 64 * KIB + BLOCK, harms[cases.len() % 3]));
        }
    }
    let step = if std::env::var_os("BLUESTORE_FULL_SWEEP").is_some() { 1 } else { 61 };
    // The last case of each block is a run, and those of the header come first.
    let of_header = cases.iter().skip(3).step_by(4).take(if step > 1 { 3 } else { 0 });
    let mut outcomes = BTreeMap::<_, u64>::new();
    for (nth, range, harm) in of_header.chain(cases.iter().step_by(step)).cloned() {
        let case = format!("{harm:?} at {range:?} of device {nth}");
        let trial = std::panic::AssertUnwindSafe(|| specimen.trial(nth, range, harm).unwrap());
        let outcome = std::panic::catch_unwind(trial).unwrap_or_else(|_| panic!("{case}"));
        *outcomes.entry(outcome).or_default() += 1;
    }
    let [reported, harmless, repaired] =
        [None, Some(false), Some(true)].map(|it| outcomes.get(&it).copied().unwrap_or(0));
    println!("{repaired} repaired, {harmless} harmless, {reported} journal records reported");
    assert!(repaired > 3);
    Ok(())
}

#[test]
fn a_scrub_finds_damage_that_no_read_would_while_the_store_is_in_use() -> Result {
    let specimen = Specimen::new(WholeRig::new(16 * MIB, None, Journal), false)?;
    let (device, store) = (&specimen.rig.main, specimen.rig.mount());
    // The spare label, stamp, owner and superblock.
    let spares = MIB + MIB / 2..MIB + MIB / 2 + 68 * KIB;
    let sound = device.peek(spares.start, BLOCK as usize)?;
    device.poke(spares.start, &noise(1, spares.end - spares.start))?;
    assert_eq!((scrub(&store)?, device.peek(spares.start, BLOCK as usize)?), (4, sound));
    store.unmount()?;

    device.poke(MIB + 64 * KIB, b"harm")?;
    let events = specimen.rig.mount().mount_events().to_vec();
    assert_eq!((&events[..], events[0].is_warning()), (&[MountEvent::Rebuilt(1)][..], true));
    Ok(())
}
