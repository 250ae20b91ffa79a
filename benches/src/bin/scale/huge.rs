//! What it costs other writers, and the process's memory, to clone, compare, cut and remove a huge object.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bluestore::{Store, Transaction};
use bluestore_benches::interrupt;

use crate::cost::BLOCK;
use bluestore_benches::memory;

const COLLECTION: &str = "huge";
/// What one row of the extent map covers. The costs go by the number of rows.
const SHARD: u64 = 256 << 10;
/// The object is built from clones of this much, so that it needs little space.
const PATTERN: u64 = 1024 * SHARD;
const PAUSE: Duration = Duration::from_millis(1);

pub(crate) struct Figures {
    pub(crate) clone_time: Duration,
    pub(crate) others: Vec<Huge>,
}

pub(crate) struct Huge {
    pub(crate) operation: &'static str,
    pub(crate) time: Duration,
    /// The slowest commit to another object of the collection meanwhile.
    pub(crate) longest_wait: Duration,
    pub(crate) peak_bytes: u64,
}

/// The object has `size` bytes, and a block of data in each row of its extent map.
pub(crate) fn measure(store: &Store, size: u64) -> Result<Figures> {
    eprintln!("Building an object of {} GiB", size >> 30);
    let mut pattern = Transaction::new();
    pattern.create_collection();
    for offset in (0..PATTERN).step_by(SHARD as usize) {
        pattern.write("pattern", offset + SHARD - BLOCK, crate::cost::block());
    }
    store.commit(COLLECTION, &pattern)?;
    for offset in (0..size).step_by(PATTERN as usize) {
        interrupt::check()?;
        store.commit(
            COLLECTION,
            Transaction::new().clone_range("pattern", 0, PATTERN, "huge", offset),
        )?;
    }
    eprintln!("Cloning, comparing, truncating and removing it");
    let change = |it: &Transaction| Ok(store.commit(COLLECTION, it)?);
    let diff = || {
        let found = store.diff((COLLECTION, b"copy"), (COLLECTION, b"huge"));
        ensure!(found.collect::<Result<Vec<_>, _>>()?.len() == 1, "one block has changed");
        Ok(())
    };
    let clone_time =
        crate::history::commit(store, COLLECTION, Transaction::new().clone_object("huge", "copy"))?;
    change(Transaction::new().write("huge", size / 2, crate::cost::block()))?;
    let figures = vec![
        beside_a_writer(store, "diff, of one changed block", diff)?,
        beside_a_writer(store, "truncate", || change(Transaction::new().truncate("huge", 1)))?,
        beside_a_writer(store, "remove", || change(Transaction::new().remove("copy")))?,
        beside_a_writer(store, "until its space is back", || Ok(store.drain()?))?,
    ];
    let mut rest = Transaction::new();
    rest.remove("pattern").remove("huge").touch("other").remove("other").remove_collection();
    store.commit(COLLECTION, &rest)?;
    Ok(Figures { clone_time, others: figures })
}

fn beside_a_writer(
    store: &Store,
    operation: &'static str,
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<Huge> {
    memory::reset_peak()?;
    let mut longest_wait = Duration::ZERO;
    let time = thread::scope(|scope| {
        let long = scope.spawn(|| {
            let start = Instant::now();
            work().map(|()| start.elapsed())
        });
        while !long.is_finished() {
            let started = Instant::now();
            store.commit(COLLECTION, Transaction::new().write("other", 0, "small"))?;
            longest_wait = longest_wait.max(started.elapsed());
            thread::sleep(PAUSE);
        }
        long.join().expect("the work does not panic")
    })?;
    Ok(Huge { operation, time, longest_wait, peak_bytes: memory::peak_bytes(std::process::id())? })
}
