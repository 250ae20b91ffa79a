//! `Rescued` against RocksDB itself, on sound files and on damaged ones.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use bluestore_kvstore::{Batch, KvStore, Prefix, Rescued};
use fastrand::Rng;
use rstest::rstest;

use super::{crash_image, create, files};
use crate::{BITS, PLAIN, SUMS, router};

type Table = BTreeMap<(Prefix, Vec<u8>), Vec<u8>>;

fn rows(kv: &dyn KvStore) -> Table {
    let under = |prefix| kv.scan(prefix, &[], None).map(move |row| (prefix, row.unwrap()));
    let all = [PLAIN, SUMS, BITS].into_iter().flat_map(under);
    all.map(|(prefix, (key, value))| ((prefix, key), value)).collect()
}

/// Every kind of change, in several tables and in a log, as a killed process leaves them.
fn crashed(seed: u64, image: &Path) -> Table {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
    let kv = create(folder.path()).unwrap();
    for step in 1..=3500 {
        let (mut batch, number) = (Batch::new(), rng.u16(..1500));
        let key = number.to_be_bytes();
        match rng.u8(..100) {
            0 => batch.remove_range(PLAIN, &key, &(number + rng.u16(..40)).to_be_bytes()),
            1..15 => batch.remove(PLAIN, &key),
            15..25 => batch.merge(SUMS, &key[..1], &rng.i64(-9..9).to_le_bytes()),
            25..35 => batch.merge(BITS, &key[..1], &[rng.u8(..); 4]),
            _ => batch.set(PLAIN, &key, &vec![rng.u8(..); rng.usize(..200)]),
        }
        kv.submit(&batch).unwrap();
        match step {
            1000 => kv.compact().unwrap(),
            2000 | 3000 => kv.flush().unwrap(),
            _ => {}
        }
    }
    // Damage to the last record of a log cannot be told from a torn write.
    let mut last = Batch::new();
    last.set(Prefix::new(b'Z'), b"", &[1; 100]);
    kv.submit_sync(&last).and_then(|()| kv.submit_sync(&last)).unwrap();
    crash_image(folder.path(), image);
    rows(&kv)
}

#[rstest]
fn sound_files_give_exactly_the_rows_that_rocksdb_had(#[values(1, 2, 3)] seed: u64) {
    let image = tempfile::tempdir().unwrap();
    let expected = crashed(seed, image.path());
    let rescued = Rescued::from_folder(&image, router()).unwrap();
    assert_eq!(rescued.damaged(), []);
    assert!(expected.len() > 500 && rows(&rescued) == expected);
}

#[test]
fn whatever_is_damaged_a_row_outside_the_gaps_is_right() {
    let (image, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(1));
    let expected = crashed(1, image.path());
    let all = fs::read_dir(&image).unwrap().map(|entry| entry.unwrap().path());
    let mut all: Vec<_> = all.filter(|path| path.metadata().unwrap().len() > 0).collect();
    all.sort();
    let mut narrow_gaps = 0;
    for path in all.iter().cycle().take(all.len() * 25) {
        let good = fs::read(path).unwrap();
        let (mut bad, at) = (good.clone(), rng.usize(..good.len()));
        bad.iter_mut().skip(at).take(rng.usize(1..64)).for_each(|byte| *byte ^= rng.u8(1..));
        fs::write(path, bad).unwrap();

        let rescued = Rescued::from_folder(&image, router()).unwrap();
        let gaps: Vec<_> = rescued.damaged().iter().flat_map(|file| &file.gaps).collect();
        let is_sure = |((prefix, key), _): &(&(Prefix, Vec<u8>), _)| {
            !gaps.iter().any(|gap| gap.touches(*prefix, key, Some(&[key, &[0][..]].concat())))
        };
        let found = rows(&rescued);
        let sure: Vec<_> = found.iter().filter(is_sure).collect();
        assert!(sure == expected.iter().filter(is_sure).collect::<Vec<_>>(), "{path:?} at {at}");
        narrow_gaps += usize::from(!gaps.is_empty() && sure.len() > expected.len() / 2);
        fs::write(path, good).unwrap();
    }
    assert!(narrow_gaps > 20, "{narrow_gaps}");
}

#[test]
fn a_missing_table_is_named_and_puts_all_in_doubt() {
    let image = tempfile::tempdir().unwrap();
    crashed(1, image.path());
    let table = &files(image.path(), "sst")[0];
    fs::remove_file(table).unwrap();
    let rescued = Rescued::from_folder(&image, router()).unwrap();
    let [file] = rescued.damaged() else { panic!("{rescued:?}") };
    assert!(table.ends_with(&file.name) && file.gaps[0].touches(Prefix::new(b'A'), &[], None));
}

#[test]
fn a_range_removal_counts_only_within_its_own_table() {
    let (folder, mut options) = (tempfile::tempdir().unwrap(), rocksdb::Options::default());
    options.create_if_missing(true);
    options.set_level_compaction_dynamic_level_bytes(false);
    options.set_num_levels(3);
    options.set_level_zero_file_num_compaction_trigger(2);
    options.set_target_file_size_base(16 << 10);
    let db = rocksdb::DB::open(&options, &folder).unwrap();
    let key = |number: u16| [&b"Z\0"[..], &number.to_be_bytes()].concat();
    let fill = |byte| {
        (0..1000).for_each(|number| db.put(key(number), [byte; 100]).unwrap());
        db.flush().unwrap();
    };
    [0, 1].into_iter().for_each(fill);
    db.wait_for_compact(&Default::default()).unwrap();
    let mut to_the_bottom = rocksdb::CompactOptions::default();
    to_the_bottom.set_change_level(true);
    to_the_bottom.set_target_level(2);
    db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &to_the_bottom);

    // Level 1 gets several tables with a copy of the removal each, and then one moves on down.
    let mut removal = rocksdb::WriteBatch::default();
    removal.delete_range(key(0), key(1000));
    db.write(removal).unwrap();
    [2, 3].into_iter().for_each(fill);
    db.wait_for_compact(&Default::default()).unwrap();
    db.compact_range(Some(key(500)), Some(key(500)));
    drop(db);

    let rescued = Rescued::from_folder(&folder, router()).unwrap();
    assert_eq!(rescued.damaged(), []);
    let values = rescued.scan(Prefix::new(b'Z'), &[], None).map(|row| row.unwrap().1);
    assert_eq!(values.filter(|value| *value == [3; 100]).count(), 1000);
}

#[test]
fn a_lost_end_of_a_log_is_damage_if_a_later_log_goes_on() {
    let [folder, image] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let kv = create(folder.path()).unwrap();
    let set = |key: &[u8]| {
        let mut batch = Batch::new();
        batch.set(PLAIN, key, b"value");
        kv.submit_sync(&batch).unwrap();
    };
    [b"a", b"b"].into_iter().for_each(|key| set(key));
    crash_image(folder.path(), image.path());
    let earlier = files(image.path(), "log").pop().unwrap();
    // The image is as it would be while this flush runs.
    kv.flush().unwrap();
    set(b"c");
    let later = files(folder.path(), "log").pop().unwrap();
    fs::copy(&later, image.path().join(later.file_name().unwrap())).unwrap();
    assert_eq!(rows(&Rescued::from_folder(&image, router()).unwrap()).len(), 3);

    let mut bytes = fs::read(&earlier).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    for spoiled in [bytes, Vec::new()] {
        fs::write(&earlier, spoiled).unwrap();
        let rescued = Rescued::from_folder(&image, router()).unwrap();
        assert!(
            matches!(rescued.damaged(), [file] if earlier.ends_with(&file.name)),
            "{rescued:?}"
        );
    }
}

#[test]
fn a_log_that_cannot_be_read_is_damage() {
    let image = tempfile::tempdir().unwrap();
    crashed(1, image.path());
    let log = files(image.path(), "log").pop().unwrap();
    fs::remove_file(&log).and_then(|()| fs::create_dir(&log)).unwrap();
    let rescued = Rescued::from_folder(&image, router()).unwrap();
    assert!(matches!(rescued.damaged(), [file] if log.ends_with(&file.name)), "{rescued:?}");
}

/// It would take hours if each byte of the value were tried as the start of a block.
#[test]
fn damage_in_a_long_value_that_repeats_is_got_past() {
    let (folder, mut batch) = (tempfile::tempdir().unwrap(), Batch::new());
    batch.set(PLAIN, b"long", &[1, 0].repeat(1 << 19));
    batch.set(PLAIN, b"short", b"value");
    create(folder.path()).unwrap().submit(&batch).unwrap();
    let table = &files(folder.path(), "sst")[0];
    let mut bytes = fs::read(table).unwrap();
    bytes[100] ^= 4;
    fs::write(table, bytes).unwrap();
    let rescued = Rescued::from_folder(&folder, router()).unwrap();
    assert_eq!(rows(&rescued).into_values().collect::<Vec<_>>(), [b"value"]);
}
