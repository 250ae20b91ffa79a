//! Transactions that go on past a bad block, and blocks that are marked as lost.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{DefragEffort, Depth, ErrorKind, Problem, Recording, Store, Transaction};
use rstest::rstest;

use crate::rig::*;

#[derive(Clone, Copy, Debug)]
enum Harm {
    Checksum,
    ReadError,
}

impl Harm {
    fn strike(self, rig: &Rig, address: u64) {
        match self {
            Self::Checksum => {
                rig.device.poke(address, &[!rig.device.peek(address, 1).unwrap()[0]]).unwrap()
            }
            Self::ReadError => rig.device.make_unreadable(address..address + 1),
        }
    }
}

fn tolerant() -> Transaction {
    txn().tolerate_damage().clone()
}

fn blocks(range: Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / BLOCK..range.end.div_ceil(BLOCK) }
}

/// What an object should hold, and which of its blocks should fail.
#[derive(Clone, Default)]
struct Model {
    data: Vec<u8>,
    bad: BTreeSet<u64>,
}

impl Model {
    fn new(data: &[u8], bad: impl IntoIterator<Item = u64>) -> Self {
        Self { data: data.into(), bad: bad.into_iter().collect() }
    }

    fn size(&self) -> u64 {
        self.data.len() as u64
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        let end = offset + data.len() as u64;
        self.data = patched(&self.data, offset, data).into();
        self.bad.retain(|block| block * BLOCK < offset || (block + 1) * BLOCK > end);
    }

    /// Zeros that reach the end replace a last, partial block too.
    fn zero(&mut self, offset: u64, len: u64) {
        let size = self.size().max(offset + len);
        let reaches_end = offset < self.size() && offset + len >= self.size();
        let end = if reaches_end { size.next_multiple_of(BLOCK) } else { offset + len };
        self.write(offset, &vec![0; (end - offset) as usize]);
        self.data.truncate(size as usize);
    }

    fn truncate(&mut self, size: u64) {
        self.data.resize(size as usize, 0);
        self.bad.retain(|block| block * BLOCK < size);
    }

    fn mark_lost(&mut self, range: Range<u64>) {
        self.bad.extend(blocks(range.start..range.end.min(self.size())));
    }

    fn clone_range(&mut self, source: &Self, range: Range<u64>, to: u64) {
        self.zero(to, range.end - range.start);
        self.write(to, &source.data[range.start as usize..range.end as usize]);
        let moved = |at: u64| at.clamp(range.start, range.end) - range.start + to;
        source.bad.iter().for_each(|it| self.mark_lost(moved(it * BLOCK)..moved((it + 1) * BLOCK)));
    }

    #[track_caller]
    fn check(&self, store: &Store, name: &str, case: &str) {
        assert_eq!(store.stat(C, name).unwrap().size, self.size(), "{case}: {name}");
        let whole = store.read(C, name, 0, u64::MAX);
        assert_eq!(whole.is_ok(), self.bad.is_empty(), "{case}: {name}");
        for (block, expected) in (0..).zip(self.data.chunks(BLOCK as usize)) {
            let is_right = match store.read(C, name, block * BLOCK, BLOCK) {
                Ok(found) => !self.bad.contains(&block) && found == expected,
                Err(error) => self.bad.contains(&block) && error.is_bad_block(),
            };
            assert!(is_right, "{case}: block {block} of {name}, where {:?} are bad", self.bad);
        }
    }
}

/// Asserts that fsck finds nothing but bad data, and that removing all objects leaves nothing.
fn assert_no_leak(rig: &Rig, mut store: Store) -> Result {
    let findings = store.fsck(Depth::Deep)?.findings;
    assert!(
        findings.iter().all(|it| matches!(it.problem, Problem::BadData { .. })),
        "{findings:?}"
    );
    for collection in store.collections()? {
        for name in names(&store, &collection) {
            store.commit(&collection, txn().remove(name))?;
        }
    }
    store.drain()?;
    assert_no_objects(&mut store);
    assert_eq!(rig.rows(b'X'), []);
    Ok(())
}

const NAMES: [&str; 2] = ["a", "b"];

/// Does one operation near `focus` to the models, and gives it as a transaction.
fn random_change(rng: &mut fastrand::Rng, focus: u64, models: &mut [Model; 2]) -> Transaction {
    let mut place = |base: u64, reach: u64| {
        let grain = *rng.choice(&[1, 1, BLOCK, BLOCK, 16 * KIB]).unwrap();
        (base + rng.u64(..reach)) / grain * grain
    };
    let near = focus.saturating_sub(3 * BLOCK);
    let (offset, to, len) = (place(near, 7 * BLOCK), place(near, 7 * BLOCK), place(0, 5 * BLOCK));
    let len = if rng.u8(..4) == 0 { len % 1500 } else { len }.max(1);
    let (own, other) = (rng.usize(..2), rng.usize(..2));
    let (name, source, mut change) = (NAMES[own], models[other].clone(), tolerant());
    let model = &mut models[own];
    match rng.u8(..10) {
        0..4 => {
            // At 0 it could go inline, and so replace a bad block without covering it.
            let offset = if offset == 0 { 1 } else { offset };
            let data = text(rng.u64(..1000), len);
            model.write(offset, &data);
            change.write(name, offset, data)
        }
        4 => {
            model.zero(offset, len);
            change.zero(name, offset, len)
        }
        5 => {
            let size = if rng.bool() { offset } else { offset + len };
            model.truncate(size);
            change.truncate(name, size)
        }
        6 => {
            model.mark_lost(offset..offset + len / 4);
            change.mark_lost(name, offset, len / 4)
        }
        7 | 8 if offset + len <= source.size() => {
            model.clone_range(&source, offset..offset + len, to);
            change.clone_range(NAMES[other], offset, len, name, to)
        }
        _ => {
            *model = source;
            change.clone_object(NAMES[other], name)
        }
    };
    change
}

#[rstest]
fn changes_around_a_bad_block_lose_nothing_else(
    #[values(Harm::Checksum, Harm::ReadError)] harm: Harm,
    #[values("none", "lz4")] compression: &str,
    #[values(BLOCK, 16 * KIB, 64 * KIB)] unit: u64,
) -> Result {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (size, focus) =
            [(3000, 0), (70_000, 5 * BLOCK), (300_000, 256 * KIB)][seed as usize % 3];
        let rig = Rig::with(16 * MIB, *rng.choice(&[Journal, KvLog]).unwrap(), unit);
        let deferred = *rng.choice(&["0", "64K"]).unwrap();
        let settings = [("compression", compression), ("prefer_deferred_size", deferred)];
        let (store, data) = (rig.start(&settings), text(seed, size));
        store.commit(C, txn().write("a", 0, data.clone()).touch("b"))?;
        let address = address_of(&store, "a", focus);
        drop(store);
        harm.strike(&rig, address);

        // A blob fails as a whole.
        let store = rig.mount(&settings);
        let fails = |block: &u64| store.read(C, "a", block * BLOCK, 1).is_err();
        let mut models = [Model::new(&data, blocks(0..size).filter(fails)), Model::default()];
        assert!(models[0].bad.contains(&(focus / BLOCK)));
        for step in 0..12 {
            drop(store.submit(C, &random_change(&mut rng, focus, &mut models))?);
            if rng.bool() {
                settle(&store);
            }
            let case = format!("seed {seed}, step {step}");
            models.iter().zip(NAMES).for_each(|(model, name)| model.check(&store, name, &case));
        }
        drop(store);
        let (store, case) = (rig.mount(&settings), format!("seed {seed}, remounted"));
        models.iter().zip(NAMES).for_each(|(model, name)| model.check(&store, name, &case));
        assert_no_leak(&rig, store)?;
    }
    Ok(())
}

#[rstest]
fn a_lost_block_fails_everywhere_until_it_is_overwritten_whole(
    #[values("none", "lz4")] compression: &str,
    #[values(BLOCK, 16 * KIB)] unit: u64,
) -> Result {
    let (rig, settings) = (Rig::with(16 * MIB, Journal, unit), [("compression", compression)]);
    let (store, data) = (rig.start(&settings), text(1, 80 * BLOCK + 100));
    store.commit(C, txn().write("a", 0, data.clone()))?;
    assert_holds(&store, "a", &data);
    // None of this needs tolerance, although blocks 4 and 6 can be in one unit.
    for block in [4, 6, 80] {
        store.commit(C, txn().mark_lost("a", block * BLOCK + 9, 1))?;
    }
    store.commit(C, txn().clone_object("a", "b"))?;
    let model = Model::new(&data, [4, 6, 80]);
    let check = |store: &Store, case| NAMES.iter().for_each(|name| model.check(store, name, case));
    check(&store, "cached");
    drop(store);
    let store = rig.mount(&settings);
    check(&store, "remounted");
    while !store.defrag_step(DefragEffort::Thorough)?.is_done {}
    check(&store, "moved");

    fails!(store.commit(C, txn().write("a", 4 * BLOCK, "x")), ErrorKind::Checksum { .. });
    let copy = store.commit(C, txn().clone_range("a", 4 * BLOCK, 1, "c", 0));
    fails!(copy, ErrorKind::Checksum { .. });
    let part = |range: Range<u64>| data.slice(range.start as usize..range.end as usize);
    for block in [4, 6] {
        store
            .commit(C, txn().write("a", block * BLOCK, part(block * BLOCK..(block + 1) * BLOCK)))?;
    }
    let tail = 80 * BLOCK;
    store.commit(C, txn().truncate("a", tail).write("a", tail, part(tail..tail + 100)))?;
    assert_holds(&store, "a", &data);
    model.check(&store, "b", "its source is repaired");
    assert_no_leak(&rig, store)
}

#[test]
fn the_mover_leaves_a_lost_block_lost() -> Result {
    let rig = Rig::new(16 * MIB);
    let (store, data) = (rig.start(&[]), noise(1, 128 * BLOCK));
    for at in (0..128).map(|nth| nth * 37 % 128 * BLOCK as usize) {
        store.commit(C, txn().write("a", at as u64, data.slice(at..at + BLOCK as usize)))?;
    }
    store.commit(C, txn().mark_lost("a", BLOCK, 1))?;
    let mut done = bluestore::Defragged::default();
    while !done.is_done {
        done += store.defrag_step(DefragEffort::Thorough)?;
    }
    assert!(done.moved > 0 && done.left_damaged > 0, "{done:?}");
    Model::new(&data, [1]).check(&store, "a", "moved");
    assert_no_leak(&rig, store)
}

#[test]
fn inline_data_can_be_lost_and_replaced() -> Result {
    let rig = Rig::new(4 * MIB);
    let store = rig.start(&[]);
    store.commit(C, txn().write("a", 0, "small").mark_lost("a", 1, 1))?;
    store.commit(C, tolerant().write("a", 1, "x").truncate("a", 3))?;
    Model::new(b"sxa", [0]).check(&store, "a", "inline");
    store.commit(C, txn().write("a", 0, "whole").mark_lost("a", 5, MIB))?;
    assert_holds(&store, "a", b"whole");
    assert_eq!(allocated(&store), 0);
    assert_no_leak(&rig, store)
}

#[rstest]
fn a_write_to_an_unreadable_block_survives_a_crash(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result {
    let (rig, data) = (WholeRig::new(32 * MIB, None, commit), noise(1, 3 * BLOCK));
    rig.mount().commit(C, txn().write("a", 0, data.clone()))?;
    let store = rig.try_mount(LAZY)?;
    let address = address_of(&store, "a", BLOCK);
    rig.main.make_unreadable(address..address + BLOCK);
    store.commit(C, tolerant().write("a", BLOCK - 1, "xy"))?;
    rig.kill(store);
    Model::new(&patched(&data, BLOCK - 1, b"xy"), [1]).check(&rig.mount(), "a", "recovered");
    Ok(())
}

#[test]
fn a_write_leaves_a_bad_neighbour_that_it_does_not_need_alone() -> Result {
    let (rig, data) = (Rig::with(4 * MIB, Journal, 16 * KIB), noise(1, 16 * KIB));
    rig.start(&[]).commit(C, txn().write("a", 0, data.clone()))?;
    let store = rig.mount(&[]);
    let address = address_of(&store, "a", 2 * BLOCK);
    Harm::Checksum.strike(&rig, address);
    store.commit(C, tolerant().write("a", 1, "x"))?;
    // The fault passes.
    Harm::Checksum.strike(&rig, address);
    assert_holds(&store, "a", &patched(&data, 1, b"x"));
    Ok(())
}

#[rstest]
fn a_bad_blob_can_be_overwritten_block_by_block(
    #[values(Harm::Checksum, Harm::ReadError)] harm: Harm,
) -> Result {
    let (rig, data) = (Rig::new(4 * MIB), text(1, 64 * KIB));
    rig.start(&[("compression", "lz4")]).commit(C, txn().write("a", 0, data.clone()))?;
    let mut store = rig.mount(&[]);
    harm.strike(&rig, address_of(&store, "a", 0));
    for (at, block) in (0..).step_by(BLOCK as usize).zip(data.chunks(BLOCK as usize)) {
        store.commit(C, txn().write("a", at, block.to_vec()))?;
    }
    assert_holds(&store, "a", &data);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn tolerance_holds_for_later_operations_and_for_clones_from_other_collections() -> Result {
    let (rig, data) = (Rig::new(4 * MIB), noise(1, 4 * BLOCK));
    let store = rig.start(&[]);
    let mut damaged = txn();
    damaged.create_collection().write("a", 0, data.clone()).mark_lost("a", BLOCK, 1);
    store.commit("d", &damaged)?;
    let copy = |mut change: Transaction| {
        store.commit(
            C,
            change.clone_range_from("d", "a", 1, 4 * BLOCK - 1, "b", 0).tolerate_damage(),
        )
    };
    fails!(copy(txn()), ErrorKind::Checksum { .. });
    copy(tolerant())?;
    Model::new(&data[1..], [0, 1]).check(&store, "b", "copied");
    assert_no_leak(&rig, store)
}

#[test]
fn an_upload_can_have_lost_blocks() -> Result {
    let (store, data) = (Rig::new(4 * MIB).start(&[]), noise(1, 3 * BLOCK));
    let mut upload = store.upload(C, "a")?;
    upload.append(data.clone())?;
    upload.apply(tolerant().mark_lost("", BLOCK, 1).write("", BLOCK, "x").clone())?;
    upload.finish()?.wait()?;
    Model::new(&data, [1]).check(&store, "a", "uploaded");
    Ok(())
}

#[test]
fn a_range_too_large_for_a_transaction_is_refused() -> Result {
    let store = Rig::new(4 * MIB).start(&[]);
    store.commit(C, txn().zero("a", 0, 100 * GIB))?;
    let error = store.commit(C, txn().mark_lost("a", 0, 100 * GIB)).unwrap_err();
    assert!(!error.is_no_space() && error.to_string().contains("transaction"), "{error}");
    fails!(store.commit(C, txn().mark_lost("missing", 0, 1)), ErrorKind::NoSuchObject);
    Ok(())
}

#[test]
fn a_replay_loses_the_same_blocks() -> Result {
    let (folder, data) = (tempfile::tempdir()?, noise(1, 3 * BLOCK));
    let file = folder.path().join("recording");
    let settings = [("record_transactions", file.to_str().unwrap()), ("record_data", "true")];
    let store = Rig::new(4 * MIB).start(&settings);
    store.commit(C, txn().write("a", 0, data.clone()).mark_lost("a", BLOCK, 1))?;
    store.commit(C, tolerant().write("a", BLOCK - 1, "xy"))?;
    store.unmount()?;

    let store = Rig::new(4 * MIB).mount(&[]);
    for recorded in Recording::new(File::open(file)?)? {
        let (collection, transaction) = recorded?;
        store.commit(&collection, &transaction)?;
    }
    Model::new(&patched(&data, BLOCK - 1, b"xy"), [1]).check(&store, "a", "replayed");
    Ok(())
}
