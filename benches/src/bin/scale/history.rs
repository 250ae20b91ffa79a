//! What a disk's snapshots cost: to take one, to have a thousand, and to remove them.

use std::time::{Duration, Instant};

use anyhow::Result;
use bluestore::{Bytes, Store, Transaction};
use bluestore_benches::verdict::{Goal, Verdicts, median};

use crate::cost::{BLOCK, Cost, PASSES, block, submit_each};

/// Each has a disk. They get the same writes, and only the second has snapshots.
const COLLECTIONS: [&str; 2] = ["plain", "snapshots"];
const DISK: &str = "disk";
const SIZE: u64 = 1 << 30;
const PIECE: u64 = 1 << 20;
const SNAPSHOTS: usize = 1000;
const WRITES_BETWEEN: u64 = 64;
const OPS: u64 = 20_000;

pub(crate) fn measure(store: &Store) -> Result<String> {
    eprintln!("Writing two disks of {} GiB", SIZE >> 30);
    let piece = Bytes::from(block().repeat((PIECE / BLOCK) as usize));
    for collection in COLLECTIONS {
        store.commit(collection, Transaction::new().create_collection())?;
        let offsets = (0..SIZE).step_by(PIECE as usize);
        submit_each(store, collection, offsets, |it, at| it.write(DISK, at, piece.clone()))?;
    }
    let (mut verdicts, allocated) = (Verdicts::default(), store.statfs()?.allocated);

    eprintln!("Taking {SNAPSHOTS} snapshots");
    let mut clones = Vec::new();
    for nth in 0..SNAPSHOTS {
        COLLECTIONS.iter().try_for_each(|it| write(store, it, WRITES_BETWEEN))?;
        let mut clone = Transaction::new();
        clones.push(commit(store, COLLECTIONS[1], clone.clone_object(DISK, nth.to_string()))?);
    }
    let times = || clones.iter().map(|time| time.as_secs_f64() * 1e3);
    verdicts.add("the first clone", times().next(), Goal::AtMost(10.0), " ms");
    verdicts.add("the median clone", median(times()), Goal::AtMost(10.0), " ms");

    eprintln!("Reading and writing");
    for (what, work) in [("reads", read as fn(&Store, &str, u64) -> _), ("writes", write)] {
        let mut ratios = Vec::new();
        for _ in 0..PASSES {
            let [plain, other] = COLLECTIONS.map(|it| Cost::of(OPS, || work(store, it, OPS)));
            ratios.push(100.0 * plain?.micros / other?.micros);
        }
        for (when, ratio) in [("the first pass", Some(ratios[0])), ("the median", median(ratios))] {
            let what = format!("random {what} to those without snapshots, {when}");
            verdicts.add(&what, ratio, Goal::AtLeast(80.0), "%");
        }
    }

    eprintln!("Removing the snapshots");
    let mut order = Vec::from_iter(0..SNAPSHOTS);
    fastrand::shuffle(&mut order);
    submit_each(store, COLLECTIONS[1], order, |it, nth| it.remove(nth.to_string()))?;
    let left = (store.statfs()?.allocated - allocated) as f64;
    verdicts.add("space that did not come back", Some(left), Goal::AtMost(0.0), " bytes");
    Ok(format!("A disk of {} GiB with {SNAPSHOTS} snapshots.\n\n{verdicts}", SIZE >> 30))
}

/// How long it takes in an idle store.
pub(crate) fn commit(store: &Store, to: &str, change: &Transaction) -> Result<Duration> {
    store.drain()?;
    let started = Instant::now();
    store.commit(to, change)?;
    Ok(started.elapsed())
}

fn offsets(count: u64) -> impl Iterator<Item = u64> {
    (0..count).map(|_| fastrand::u64(..SIZE / BLOCK) * BLOCK)
}

fn read(store: &Store, collection: &str, count: u64) -> Result<()> {
    Ok(offsets(count).try_for_each(|at| store.read(collection, DISK, at, BLOCK).map(drop))?)
}

fn write(store: &Store, collection: &str, count: u64) -> Result<()> {
    let data = block();
    submit_each(store, collection, offsets(count), |it, at| it.write(DISK, at, data.clone()))
}
