//! What it costs other writers, and the process's memory, to clone, cut and remove a huge object.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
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

pub(crate) struct Huge {
    pub(crate) operation: &'static str,
    pub(crate) seconds: f64,
    /// The slowest commit to another object of the collection meanwhile.
    pub(crate) longest_wait: Duration,
    pub(crate) peak_bytes: u64,
}

/// The object has `size` bytes, and a block of data in each row of its extent map.
pub(crate) fn measure(store: &Store, size: u64) -> Result<Vec<Huge>> {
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
    eprintln!("Cloning, truncating and removing it");
    let figures = vec![
        beside_a_writer(store, "clone", Transaction::new().clone_object("huge", "copy"))?,
        beside_a_writer(store, "truncate", Transaction::new().truncate("huge", 1))?,
        beside_a_writer(store, "remove", Transaction::new().remove("copy"))?,
    ];
    let mut rest = Transaction::new();
    rest.remove("pattern").remove("huge").touch("other").remove("other").remove_collection();
    store.commit(COLLECTION, &rest)?;
    Ok(figures)
}

fn beside_a_writer(store: &Store, operation: &'static str, change: &Transaction) -> Result<Huge> {
    memory::reset_peak()?;
    let (start, mut longest_wait) = (Instant::now(), Duration::ZERO);
    thread::scope(|scope| {
        let long = scope.spawn(|| store.commit(COLLECTION, change));
        while !long.is_finished() {
            let started = Instant::now();
            store.commit(COLLECTION, Transaction::new().write("other", 0, "small"))?;
            longest_wait = longest_wait.max(started.elapsed());
            thread::sleep(PAUSE);
        }
        long.join().expect("a commit does not panic")
    })?;
    let seconds = start.elapsed().as_secs_f64();
    Ok(Huge {
        operation,
        seconds,
        longest_wait,
        peak_bytes: memory::peak_bytes(std::process::id())?,
    })
}
