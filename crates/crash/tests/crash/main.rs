//! The store against its model, and against crashes.

mod bench;
mod checker;
mod hazards;
mod journal;
mod model;
mod power;
mod real;
mod upkeep;

use bluestore::CommitMode;
use bluestore_crash::{Change, Data, Harness, Name, Op, Tally};

fn harness(commit: CommitMode) -> Harness {
    Harness::new().mkfs(move |mkfs| mkfs.commit = commit)
}

fn write(name: Name, offset: u64, seed: u16, len: u64) -> Op {
    Op::Object(name, Change::Write(offset, Data::Noise(seed, len)))
}

#[track_caller]
fn assert_counted(tally: &Tally, names: &[&str]) {
    let missing: Vec<_> = names.iter().filter(|name| tally.get(name) == 0).collect();
    assert!(missing.is_empty(), "{missing:?} never happened: {tally:#?}");
}
