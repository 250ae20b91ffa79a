//! The store against its model, and against crashes.

mod bench;
mod checker;
mod hazards;
mod journal;
mod model;
mod own_parts;
mod power;
mod real;
mod upkeep;

use bluestore::CommitMode;
use bluestore_crash::{Data, Failure, Harness, Name, ObjectOp, Op, Tally};

fn harness(commit: CommitMode) -> Harness {
    Harness::new().mkfs(move |mkfs| mkfs.commit = commit)
}

fn write(name: Name, offset: u64, seed: u16, len: u64) -> Op {
    Op::Object(name, ObjectOp::Write(offset, Data::Noise(seed, len)))
}

#[track_caller]
fn assert_counted(tally: &Tally, names: &[&str]) {
    let missing: Vec<_> = names.iter().filter(|name| tally.get(name) == 0).collect();
    assert!(missing.is_empty(), "{missing:?} never happened: {tally:#?}");
}

/// Tries `at_least` stores, by number. What a cut meets depends on the threads, so it then goes on
/// until each of the `events` has happened.
fn try_until_counted(
    at_least: u64,
    events: &[&str],
    try_store: impl Fn(u64) -> Result<Tally, Failure>,
) -> Result<(), Failure> {
    const MOST_STORES: u64 = 300;
    let mut tally = Tally::default();
    for nth in 0..MOST_STORES {
        if nth >= at_least && events.iter().all(|event| tally.get(event) > 0) {
            break;
        }
        tally += try_store(nth)?;
    }
    assert_counted(&tally, events);
    Ok(())
}
