//! Getting objects out of a damaged store.

mod patient;

use std::collections::BTreeSet;
use std::sync::Arc;

use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::blockdev::BlockDevice;
use bluestore::blockdev::sim::{Fault, SimDevice};
use bluestore::{Damage, Mismatch, Salvage, Verdict};
use rstest::rstest;

use self::patient::Ending::{self, Killed, Unmounted};
use self::patient::{Patient, SIZE};
use crate::mount_events::places_of;
use crate::rig::*;

/// More than redundancy covers: it reaches from a block to its copy, or to the next of its column.
const HARM: u64 = 112 * KIB;

/// BlueFS's, and where in it are the id of the log's segment and the addresses of its copies.
const SUPERBLOCK: u64 = MIB + 64 * KIB;
const SEGMENT_ID: u64 = 56;
const LOG_COPIES: [u64; 2] = [89, 114];

fn u64_at(device: &SimDevice, address: u64) -> u64 {
    u64::from_le_bytes(device.peek(address, 8).unwrap()[..].try_into().unwrap())
}

/// Salvages with some blocks replaced, and gives the share of objects that came out right.
fn with_damage(
    patient: &Patient,
    device: &SimDevice,
    (address, garbage): (u64, &[u8]),
    seen: &mut BTreeSet<String>,
) -> f64 {
    let good = device.peek(address, garbage.len()).unwrap();
    device.poke(address, garbage).unwrap();
    let case = format!("damage at {address}");
    let salvage = patient.salvage().unwrap_or_else(|error| panic!("{case}: {error}"));
    let kind = |damage| format!("{damage:?}").split(['(', ' ']).next().unwrap().to_owned();
    seen.extend(salvage.damage().iter().map(kind));
    let share = patient.judge(&salvage, &case);
    drop(salvage);
    device.poke(address, &good).unwrap();
    share
}

/// The median and the worst.
fn summary(what: &str, mut shares: Vec<f64>) -> (f64, f64) {
    shares.sort_by(f64::total_cmp);
    let (median, worst) = (shares[shares.len() / 2], shares[0]);
    let (count, whole) = (shares.len(), shares.iter().filter(|&&share| share >= 0.99).count());
    println!("{what}: median {median:.4}, worst {worst:.4}; 99% or more in {whole} of {count}");
    (median, worst)
}

#[test]
fn random_damage_costs_little_and_never_gives_wrong_bytes() {
    let (mut random, mut shares) = (fastrand::Rng::with_seed(1), Vec::new());
    for (commit, ending) in
        [(Journal, Unmounted), (Journal, Killed), (KvLog, Unmounted), (KvLog, Killed)]
    {
        let patient = Patient::new(commit, None, ending);
        for _ in 0..50 {
            let address = random.u64(..(SIZE - HARM) / BLOCK) * BLOCK;
            let garbage = noise(random.u64(..), HARM);
            let seen = &mut BTreeSet::new();
            shares.push(with_damage(&patient, &patient.rig.main, (address, &garbage), seen));
        }
    }
    assert!(summary("anywhere", shares).0 >= 0.98);
}

/// Random damage seldom hits these, and they are where a salvage can go wrong.
#[rstest]
#[case(Journal, None, Unmounted, &["DbFile", "Names", "Record"])]
#[case(Journal, Some(16 * MIB), Killed, &["DbFile", "Journal", "Record"])]
#[case(KvLog, None, Killed, &["DbFile", "Record"])]
fn damage_to_metadata_and_its_redundancy_is_got_past(
    #[case] commit: CommitMode,
    #[case] db_size: Option<u64>,
    #[case] ending: Ending,
    #[case] expected: &[&str],
) {
    let patient = Patient::new(commit, db_size, ending);
    let sound = patient.salvage().unwrap();
    assert_eq!(patient.judge(&sound, "no damage"), 1.0);
    assert!(sound.damage().iter().all(|it| matches!(it, Damage::JournalEnd(_))), "{sound:?}");
    let (mut shares, mut seen) = (Vec::new(), BTreeSet::new());
    let device = patient.rig.db.as_ref().unwrap_or(&patient.rig.main);
    for address in (0..device.geometry().size - 11 * HARM).step_by(7 * BLOCK as usize) {
        let held_data = db_size.is_none() && patient.data_blocks.contains(&address);
        if !held_data && device.peek(address, BLOCK as usize).unwrap() != [0; BLOCK as usize] {
            // The longer reaches a stripe's parity from any of its rows.
            let garbage = [noise(address, HARM), vec![0; 11 * HARM as usize].into()];
            let damage = (address, &garbage[shares.len() % 2][..]);
            shares.push(with_damage(&patient, device, damage, &mut seen));
        }
    }
    summary("metadata", shares);
    assert!(expected.iter().all(|&kind| seen.contains(kind)), "{seen:?}");
}

#[test]
fn reads_that_fail_cost_only_their_blocks_and_nothing_is_written() {
    let patient = Patient::new(Journal, None, Killed);
    let (device, before) = (&patient.rig.main, patient.rig.main.stats());
    device.set_fault_rate(Fault::Read, 0.01);
    let share = patient.judge(&patient.salvage().unwrap(), "failing reads");
    assert!(share > 0.9 && device.faults_injected() > 0, "{share}");
    let after = device.stats();
    assert_eq!((after.bytes_written, after.flushes), (before.bytes_written, before.flushes));
}

fn copy_of(device: &SimDevice, size: u64) -> Arc<SimDevice> {
    let copy = SimDevice::new(size, 1);
    copy.poke(0, &device.peek(0, size as usize).unwrap()).unwrap();
    Arc::new(copy)
}

#[test]
fn an_image_that_lost_its_end_gives_what_comes_before() {
    let mut patient = Patient::new(Journal, Some(16 * MIB), Unmounted);
    patient.rig.main = copy_of(&patient.rig.main, SIZE - 4 * MIB);
    assert!(patient.rig.try_mount(&[]).is_err());
    let salvage = patient.salvage().unwrap();
    assert_eq!(salvage.damage(), [Damage::ShortDevice(4 * MIB)]);
    assert!((0.6..1.0).contains(&patient.judge(&salvage, "cut short")));
}

#[test]
fn with_an_older_database_every_object_is_in_doubt() -> Result {
    let rig = WholeRig::new(SIZE, Some(16 * MIB), Journal);
    rig.mount().commit(C, txn().write("o", 0, "old"))?;
    let old = copy_of(rig.db.as_ref().unwrap(), 16 * MIB);
    rig.mount().commit(C, txn().write("o", 0, "new"))?;

    let salvage = Salvage::open_on(rig.parts().db_device(old), &options(&[]))?;
    assert_eq!(salvage.damage()[0], Damage::Mismatch(Mismatch::DatabaseOlder));
    assert_eq!(salvage.verdict(C, "o")?, Verdict::MayBeStale);
    assert_holds(salvage.store(), "o", b"old");
    Ok(())
}

#[test]
fn garbage_at_the_end_of_rocksdbs_log_puts_every_object_in_doubt() -> Result {
    let rig = WholeRig::new(32 * MIB, None, KvLog);
    let store = rig.try_mount(LAZY)?;
    for name in ["o", "first to go", "p", "q"] {
        store.commit(C, txn().touch(name))?;
    }
    rig.kill(store);
    places_of(&rig, b"first to go")
        .into_iter()
        .try_for_each(|at| rig.main.poke(at, &noise(1, 1000)))?;
    let salvage = Salvage::open_on(bluestore::Parts::on(rig.main.clone()), &options(&[]))?;
    assert_eq!(salvage.verdict(C, "o")?, Verdict::MayBeStale);
    Ok(())
}

/// A killed store whose last commits only BlueFS's last records know of, and the device before those
/// commits. `None` if RocksDB's background work has changed BlueFS's superblock meanwhile.
fn killed_after_unconfirmed_commits() -> Result<Option<(WholeRig, Arc<SimDevice>)>> {
    let rig = WholeRig::new(SIZE, None, KvLog);
    let store = rig.try_mount(LAZY)?;
    store.compact()?;
    store.commit(C, txn().write("o", 0, "old"))?;
    let before = copy_of(&rig.main, SIZE);
    store.commit(C, txn().write("o", 0, "new"))?;
    store.commit(C, txn().touch("last"))?;
    rig.kill(store);
    let is_same = rig.main.peek(SUPERBLOCK, 512)? == before.peek(SUPERBLOCK, 512)?;
    Ok(is_same.then_some((rig, before)))
}

/// One long run of damage does this, if it starts among the records of the first copy.
#[test]
fn a_bluefs_log_that_may_have_lost_its_end_puts_every_object_in_doubt() -> Result {
    let mut attempts = (0..100).filter_map(|_| killed_after_unconfirmed_commits().transpose());
    let (rig, before) = attempts.next().unwrap()?;
    let (segment, mirror) =
        (u64_at(&rig.main, SUPERBLOCK + SEGMENT_ID), u64_at(&rig.main, SUPERBLOCK + LOG_COPIES[1]));
    let is_record = |device: &SimDevice, at: u64| u64_at(device, at + 8) == segment;
    let erase = |at| rig.main.poke(at, &[0; BLOCK as usize]);
    let salvaged = || -> Result<_> {
        let salvage = Salvage::open_on(rig.parts(), &options(&[]))?;
        let data = salvage.store().read(C, "o", 0, 3)?;
        Ok((salvage.damage().first().cloned(), salvage.verdict(C, "o")?, data))
    };

    // The mirror's records still show where the log ends.
    erase(mirror)?;
    assert_eq!(salvaged()?, (None, Verdict::Current, "new".into()));

    let records = (0..SIZE).step_by(BLOCK as usize).filter(|&at| is_record(&rig.main, at));
    records.filter(|&at| at > mirror || !is_record(&before, at)).try_for_each(erase)?;
    let damage = Damage::BlueFs(bluestore::bluefs::Damage::UncertainEnd);
    assert_eq!(salvaged()?, (Some(damage), Verdict::MayBeStale, "old".into()));
    // A mount cannot tell this from the loss of just the mirror, which must not stop it.
    assert_holds(&rig.mount(), "o", b"old");
    Ok(())
}

#[test]
fn without_either_copy_of_bluefss_log_any_object_may_be_missing() -> Result {
    let rig = WholeRig::new(SIZE, None, Journal);
    rig.mount().commit(C, txn().write("o", 0, "lost"))?;
    for field in LOG_COPIES {
        let start = u64_at(&rig.main, SUPERBLOCK + field);
        rig.main.make_unreadable(start..start + BLOCK);
    }
    let salvage = Salvage::open_on(rig.parts(), &options(&[]))?;
    assert_eq!(salvage.damage()[0], Damage::BlueFs(bluestore::bluefs::Damage::Unreadable));
    assert!(salvage.damage().iter().any(Damage::hides_objects));
    Ok(())
}

#[test]
fn a_journal_that_cannot_be_read_puts_every_object_in_doubt() -> Result {
    let rig = WholeRig::new(SIZE, None, Journal);
    rig.mount().commit(C, txn().write("o", 0, "old"))?;
    let store = rig.try_mount(LAZY)?;
    store.commit(C, txn().write("o", 0, "new"))?;
    rig.kill(store);

    let first_record = 2 * MIB..2 * MIB + 8 * BLOCK;
    assert_eq!(rig.main.peek(first_record.start, 6)?, b"BSJRNL");
    rig.main.make_unreadable(first_record);
    let salvage = Salvage::open_on(rig.parts(), &options(&[]))?;
    assert_eq!(salvage.damage()[0], Damage::UnreadableLog(8));
    assert_eq!(salvage.verdict(C, "o")?, Verdict::MayBeStale);
    Ok(())
}
