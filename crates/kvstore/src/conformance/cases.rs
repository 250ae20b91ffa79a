//! One rule at a time.

use super::support::{BITS, HIGHEST, LOWEST, PLAIN, SUMS, get, rows, write};
use crate::{Batch, Error, KvStore, Prefix};

fn keys(kv: &dyn KvStore, prefix: Prefix, first: &[u8], end: Option<&[u8]>) -> Vec<Vec<u8>> {
    rows(kv, prefix, first, end).into_iter().map(|(key, _)| key).collect()
}

fn lanes(values: [i64; 2]) -> Vec<u8> {
    values.map(i64::to_le_bytes).concat()
}

pub(super) fn empty_and_large_rows_round_trip(kv: &dyn KvStore) {
    let (key, value) = (vec![7; 70_000], vec![9; 3 << 20]);
    write(kv, |_| {});
    assert_eq!(get(kv, PLAIN, b""), None);
    write(kv, |batch| {
        batch.set(PLAIN, b"", b"");
        batch.set(PLAIN, &key, &value);
        batch.remove(PLAIN, b"absent");
    });
    assert_eq!(get(kv, PLAIN, b""), Some(Vec::new()));
    assert!(get(kv, PLAIN, &key) == Some(value), "a large row came back changed");
}

pub(super) fn keys_sort_as_bytes(kv: &dyn KvStore) {
    let sorted: Vec<_> = (0..=255).flat_map(|b| [vec![b], vec![b, 0], vec![b, 255]]).collect();
    write(kv, |batch| sorted.iter().rev().for_each(|key| batch.set(PLAIN, key, b"")));
    assert_eq!(keys(kv, PLAIN, b"", None), sorted);
}

pub(super) fn scans_keep_to_their_bounds(kv: &dyn KvStore) {
    let all: [&[u8]; 4] = [b"", b"a", b"b", b"\xff\xff"];
    let prefixes = [LOWEST, PLAIN, SUMS, HIGHEST];
    for prefix in prefixes {
        write(kv, |batch| all.iter().for_each(|key| batch.set(prefix, key, b"")));
    }
    for prefix in prefixes {
        assert_eq!(keys(kv, prefix, b"", None), all);
        assert_eq!(keys(kv, prefix, b"a", Some(b"b")), [b"a"]);
        assert_eq!(keys(kv, prefix, b"a\0", None), all[2..]);
        assert!(keys(kv, prefix, b"", Some(b"")).is_empty());
        assert!(keys(kv, prefix, b"b", Some(b"a")).is_empty());
    }
    let mut finished = kv.scan(BITS, b"", None);
    assert!(finished.next().is_none() && finished.next().is_none());
}

pub(super) fn a_scan_is_a_snapshot(kv: &dyn KvStore) {
    write(kv, |batch| (0..200).for_each(|key| batch.set(PLAIN, &[key], b"old")));
    let before = rows(kv, PLAIN, b"", None);
    let scan = kv.scan(PLAIN, b"", None);
    write(kv, |batch| {
        batch.remove_range(PLAIN, &[0], &[150]);
        batch.set(PLAIN, &[199], b"new");
        batch.set(PLAIN, &[250], b"new");
    });
    kv.compact().expect("compact");
    assert_eq!(scan.map(|row| row.expect("scan")).collect::<Vec<_>>(), before);
}

pub(super) fn a_range_removal_covers_keys_of_its_own_batch(kv: &dyn KvStore) {
    write(kv, |batch| {
        batch.set(BITS, b"before", &[1]);
        batch.merge(BITS, b"both", &[2]);
        batch.remove_range(BITS, b"a", b"z");
        batch.merge(BITS, b"both", &[4]);
    });
    assert_eq!(rows(kv, BITS, b"", None), [(b"both".to_vec(), vec![4])]);
}

pub(super) fn large_and_small_ranges_are_removed_exactly(kv: &dyn KvStore) {
    let key = u16::to_be_bytes;
    write(kv, |batch| (0..9000).for_each(|n| batch.set(PLAIN, &key(n), b"")));
    write(kv, |batch| (5000..8000).for_each(|n| batch.remove(PLAIN, &key(n))));
    let removed = [1..3, 10..4000, 4990..8010];
    for range in &removed {
        write(kv, |batch| batch.remove_range(PLAIN, &key(range.start), &key(range.end)));
    }
    let left = (0..9000).filter(|n| !removed.iter().any(|range| range.contains(n)));
    let left: Vec<_> = left.map(key).collect();
    assert_eq!(keys(kv, PLAIN, b"", None), left);
    kv.compact().expect("compact");
    assert_eq!(keys(kv, PLAIN, b"", None), left);
}

pub(super) fn merges_go_to_the_operator_of_their_prefix(kv: &dyn KvStore) {
    assert_eq!(kv.router().name(), ".T:int64_array.b:bitwise_xor");
    for prefix in [SUMS, BITS] {
        write(kv, |batch| batch.merge(prefix, b"k", &lanes([i64::MAX, 5])));
        assert_eq!(get(kv, prefix, b"k"), Some(lanes([i64::MAX, 5])));
        write(kv, |batch| batch.merge(prefix, b"k", &lanes([1, -1])));
    }
    assert_eq!(get(kv, SUMS, b"k"), Some(lanes([i64::MIN, 4])));
    assert_eq!(get(kv, BITS, b"k"), Some(lanes([i64::MAX - 1, !5])));
}

pub(super) fn a_refused_batch_changes_nothing(kv: &dyn KvStore) {
    let merge_seven_bytes = |prefix| {
        let mut batch = Batch::new();
        batch.set(PLAIN, b"first", b"");
        batch.merge(prefix, b"k", &[0; 7]);
        kv.submit(&batch)
    };
    assert!(matches!(merge_seven_bytes(PLAIN), Err(Error::NoOperator { prefix: PLAIN })));
    assert!(matches!(merge_seven_bytes(SUMS), Err(Error::BadMerge { prefix: SUMS, .. })));
    assert_eq!(get(kv, PLAIN, b"first"), None);
    merge_seven_bytes(BITS).expect("a good batch after a refused one");
    kv.sync().expect("sync");
}

pub(super) fn a_merge_of_the_wrong_length_harms_one_key_at_most(kv: &dyn KvStore) {
    write(kv, |batch| batch.set(BITS, b"k", &[1, 2]));
    write(kv, |batch| batch.merge(BITS, b"k", &[1]));
    for _ in 0..2 {
        write(kv, |batch| {
            batch.merge(BITS, b"k", &[0, 0]);
            batch.merge(BITS, b"k", &[0]);
            batch.remove_range(PLAIN, b"a", b"b");
        });
        assert!(matches!(kv.get(BITS, b"k"), Err(Error::BadMerge { .. })));
        assert!(matches!(kv.scan(BITS, b"", None).next(), Some(Err(Error::BadMerge { .. }))));
        kv.sync().expect("sync");
        kv.compact().expect("compact");
    }
    write(kv, |batch| batch.set(BITS, b"k", &[3]));
    assert_eq!(get(kv, BITS, b"k"), Some(vec![3]));
}
