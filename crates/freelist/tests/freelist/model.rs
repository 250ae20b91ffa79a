use std::ops::Range;

use bluestore_freelist::Freelist;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::{commit, created, free};

pub(crate) fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

#[derive(Clone, Debug)]
enum Step {
    /// Allocates or releases, from some block on, as many as are in its state, up to a limit.
    Flip(Index, usize),
    /// Grows by so many blocks.
    Expand(usize),
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        9 => (any::<Index>(), 1..400usize).prop_map(|(first, most)| Step::Flip(first, most)),
        1 => (0..300usize).prop_map(Step::Expand),
    ]
}

fn free_in_model(used: &[bool], block_size: u64) -> Vec<Range<u64>> {
    let mut end = 0;
    let runs = used.chunk_by(|a, b| a == b).filter_map(|run| {
        let start = end;
        end += run.len() as u64 * block_size;
        (!run[0]).then_some(start..end)
    });
    runs.collect()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_bitmap_agrees_with_a_list_of_flags(
        block_size in select(&[1u64, 512, 4096, 65536][..]),
        blocks in 1..700usize,
        steps in vec(any_step(), 0..40),
    ) {
        let bytes = |blocks: usize| blocks as u64 * block_size;
        let (kv, mut freelist) = created(bytes(blocks) + block_size / 2, block_size);
        let mut used = vec![false; blocks];
        for step in steps {
            commit(&kv, |batch| match step {
                Step::Flip(first, most) => {
                    let first = first.index(used.len());
                    let was_used = used[first];
                    let len = used[first..].iter().take(most).take_while(|&&u| u == was_used).count();
                    used[first..first + len].fill(!was_used);
                    let extent = bytes(first)..bytes(first + len);
                    if was_used {
                        freelist.release(extent, batch)
                    } else {
                        freelist.allocate(extent, batch)
                    }
                }
                Step::Expand(more) => {
                    used.resize(used.len() + more, false);
                    freelist.expand(bytes(used.len()), batch)
                }
            })?;
            prop_assert_eq!(free(&kv)?, free_in_model(&used, block_size));
        }
    }
}
