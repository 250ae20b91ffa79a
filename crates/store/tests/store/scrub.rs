//! Verifying data while the store is in use.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bluestore::blockdev::sim::Fault;
use bluestore::{Compression, Scrub, ScrubPosition, Scrubbed, Store};

use crate::rig::*;

const TIB: u64 = 1 << 40;

fn populated(rig: &Rig) -> Result<Store> {
    let (store, mut work) = (rig.start(&[]), txn());
    work.write("big", 0, noise(1, 2 * MIB + 5)).touch("empty").write("small", 0, "x");
    store.commit(C, work.write("sparse", TIB, noise(2, BLOCK)))?;
    store.commit("bare", txn().create_collection())?;
    let mut work = txn();
    work.create_collection().set_compression(Some(Compression::Lz4));
    store.commit("d", work.write("lz4", 0, text(3, 128 * KIB)))?;
    settle(&store);
    Ok(store)
}

fn label(step: &Scrubbed) -> String {
    format!("{}/{}", step.collection, step.object.escape_ascii())
}

fn damage(scrub: Scrub<'_>) -> Vec<(String, Range<u64>)> {
    let found = |step: Scrubbed| step.damaged.clone().into_iter().map(move |it| (label(&step), it));
    scrub.map(|step| step.unwrap()).flat_map(found).collect()
}

#[test]
fn it_covers_all_data_once_and_can_be_resumed_after_any_step() -> Result {
    let rig = Rig::new(16 * MIB);
    let whole: Vec<_> = populated(&rig)?.scrub().map(|step| step.unwrap()).collect();
    let expected = [
        ("c/big", 0..MIB),
        ("c/big", MIB..2 * MIB),
        ("c/big", 2 * MIB..2 * MIB + 5),
        ("c/small", 0..1),
        ("c/sparse", TIB..TIB + BLOCK),
        ("d/lz4", 0..128 * KIB),
    ];
    let covered: Vec<_> = whole.iter().map(|step| (label(step), step.range.clone())).collect();
    assert_eq!(covered, expected.map(|(name, range)| (name.to_owned(), range)));

    let mut position = ScrubPosition::default();
    for expected in whole.into_iter().map(Some).chain([None]) {
        let store = rig.mount(&[]);
        let mut scrub = store.scrub().resuming_at(position);
        assert_eq!(scrub.next().transpose()?, expected);
        position = scrub.position().clone();
    }
    Ok(())
}

#[test]
fn damage_is_named_by_object_and_range_although_the_cache_hides_it() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = populated(&rig)?;
    let bad = MIB + 2 * BLOCK;
    store.read(C, "big", bad, 2 * BLOCK)?;
    let blob = store.placements("d", "lz4", 64 * KIB..65 * KIB, 1)?[0].physical[0].start;
    for address in [address_of(&store, "big", bad), address_of(&store, "big", bad + BLOCK), blob] {
        rig.device.poke(address, b"harm")?;
    }
    store.read(C, "big", bad, 2 * BLOCK)?;
    let expected = [("c/big".into(), bad..bad + 2 * BLOCK), ("d/lz4".into(), 64 * KIB..128 * KIB)];
    assert_eq!(damage(store.scrub()), expected);
    assert_eq!(counter(&store, "scrub_damaged_blocks"), 2 + 16);
    Ok(())
}

#[test]
fn a_damaged_row_is_reported_and_the_scrub_goes_on() -> Result {
    let rig = Rig::new(16 * MIB);
    drop(populated(&rig)?);
    rig.plant(b'E', &rig.rows(b'E')[1].0, Some(b"\xff"));
    let small = rig.rows(b'O').into_iter().find(|(key, _)| key.ends_with(b"small")).unwrap();
    rig.plant(b'O', &small.0, Some(b"\xff"));
    let expected = [("c/big".into(), 256 * KIB..512 * KIB), ("c/small".into(), 0..u64::MAX)];
    assert_eq!(damage(rig.mount(&[]).scrub()), expected);
    Ok(())
}

#[test]
fn a_read_that_fails_for_a_while_is_counted_and_is_no_damage() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = populated(&rig)?;
    (0..3).for_each(|_| rig.device.fail_next(Fault::Read));
    assert_eq!(damage(store.scrub()), []);
    assert_eq!((rig.device.faults_injected(), counter(&store, "scrub_retries")), (3, 1));
    Ok(())
}

#[test]
fn it_reads_no_faster_than_it_is_told() -> Result {
    let (store, started) = (populated(&Rig::new(16 * MIB))?, Instant::now());
    assert_eq!(damage(store.scrub().bytes_per_second((10 * MIB).try_into()?)), []);
    assert!(started.elapsed() >= Duration::from_millis(200));
    Ok(())
}

#[test]
fn writers_beside_it_cause_no_false_damage() -> Result {
    let (store, done) = (populated(&Rig::new(16 * MIB))?, AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let churned = (0..600).try_for_each(|round| {
                let mut work = txn();
                work.write("big", round * 3001, noise(round, 9000));
                if round % 2 == 0 {
                    work.clone_object("big", "twin")
                } else {
                    work.remove("twin")
                };
                store.commit(C, &work)
            });
            done.store(true, Ordering::SeqCst);
            churned.unwrap();
        });
        while !done.load(Ordering::SeqCst) {
            assert_eq!(damage(store.scrub()), []);
        }
    });
    assert_eq!(counter(&store, "scrub_retries"), 0);
    Ok(())
}

#[test]
fn a_bad_block_of_rocksdbs_is_reported_and_the_scrub_goes_on() -> Result {
    let rig = WholeRig::new(32 * MIB, None, bluestore::CommitMode::KvLog);
    let (store, mut work) = (rig.mount(), txn());
    (0..1000).for_each(|number| _ = work.write(format!("o{number}"), 0, format!("<{number}>")));
    store.commit(C, &work)?;
    store.commit("later", txn().create_collection().write("o", 0, "x"))?;
    store.unmount()?;
    let image = rig.main.peek(0, 32 * MIB as usize)?;
    for (at, _) in image.windows(5).enumerate().filter(|(_, bytes)| bytes == b"<500>") {
        // The same place in the next row of its stripe, or its copy.
        [0, 68 * KIB].iter().try_for_each(|on| rig.main.poke(at as u64 + on, b"?"))?;
    }

    let store = rig.try_mount(&[("read_only", "true")])?;
    let steps: Vec<_> = store.scrub().take(5000).collect();
    assert_eq!(steps.iter().filter(|step| step.is_err()).count(), 1);
    let (metadata, data): (Vec<_>, _) = steps.iter().flatten().partition(|step| step.is_metadata);
    assert_eq!(label(data.last().unwrap()), "later/o");
    assert_eq!(metadata.iter().filter(|step| !step.damaged.is_empty()).count(), 1);
    Ok(())
}
