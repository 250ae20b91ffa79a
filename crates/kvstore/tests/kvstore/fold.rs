use bluestore_kvstore::{Batch, Error, KvStore, MemKv, Op, Row};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::{BITS, PLAIN, SUMS, router, seeded};

fn any_batch() -> impl Strategy<Value = Batch> {
    let key = || vec(0..3u8, 0..3);
    let op = (0..6, select(&[SUMS, BITS][..]), key(), key(), any::<[u8; 8]>());
    vec(op, 0..6).prop_map(|ops| {
        let mut batch = Batch::new();
        for (kind, prefix, key, end, value) in ops {
            match kind {
                0 => batch.set(prefix, &key, &value),
                1 => batch.remove(prefix, &key),
                2 => batch.remove_range(prefix, &key, &end),
                _ => batch.merge(prefix, &key, &value),
            }
        }
        batch
    })
}

fn effect<'a>(batches: impl IntoIterator<Item = &'a Batch>) -> [Vec<Row>; 2] {
    let kv = MemKv::new(router());
    batches.into_iter().for_each(|batch| kv.submit(batch).unwrap());
    [SUMS, BITS].map(|prefix| kv.scan(prefix, b"", None).map(Result::unwrap).collect())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_folded_group_has_the_effect_of_its_batches(
        before in vec(any_batch(), 0..12),
        group in vec(any_batch(), 0..16),
    ) {
        let folded = router().fold(&group).unwrap();
        let expected = effect(before.iter().chain(&group));
        prop_assert_eq!(effect(before.iter().chain([&folded])), expected);
    }

    #[test]
    fn a_folded_group_is_disjoint_ranges_then_distinct_keys_in_order(
        group in vec(any_batch(), 0..16),
    ) {
        let folded = router().fold(&group).unwrap();
        let places = folded.iter().flat_map(|op| match op {
            Op::RemoveRange { prefix, first, end } => vec![(0, prefix, first), (0, prefix, end)],
            Op::Set { prefix, key, .. }
            | Op::Remove { prefix, key }
            | Op::Merge { prefix, key, .. } => vec![(1, prefix, key)],
        });
        prop_assert!(places.is_sorted_by(|a, b| a < b), "{:?}", folded);
    }
}

#[test]
fn of_many_nested_ranges_only_the_keys_set_after_the_last_survive() {
    let mut batch = Batch::new();
    for n in 0..50_000u32 {
        batch.remove_range(PLAIN, &n.to_be_bytes(), b"\xff");
        batch.set(PLAIN, &n.to_be_bytes(), b"kept");
        batch.set(PLAIN, &(n + 50_000).to_be_bytes(), b"removed by the next range");
    }
    assert_eq!(router().fold([&batch]).unwrap().iter().count(), 1 + 50_000 + 1);
}

#[test]
fn only_what_a_check_refuses_does_not_fold() {
    let mut uneven = Batch::new();
    uneven.remove(BITS, b"k");
    uneven.merge(BITS, b"k", &[1]);
    uneven.merge(BITS, b"k", &[1, 2]);
    uneven.set(BITS, b"l", &[1]);
    uneven.merge(BITS, b"l", &[1, 2]);
    assert_eq!(router().fold([&uneven]).unwrap(), uneven);

    let mut unrouted = Batch::new();
    unrouted.merge(PLAIN, b"k", &[1]);
    assert!(matches!(router().fold([&unrouted]), Err(Error::NoOperator { prefix: PLAIN })));
}
