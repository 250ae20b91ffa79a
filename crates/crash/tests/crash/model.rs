use bluestore::CommitMode;
use bluestore_crash::{Failure, Tally};
use rstest::rstest;

use crate::{assert_counted, harness};

const PATHS: &[&str] = &[
    "write_whole_units",
    "write_into_hole",
    "write_in_place",
    "write_copy_on_write",
    "write_deferred_to_new_space",
    "write_inline",
    "inline_moved_out",
    "inline_moved_in",
    "blobs_compressed",
    "blobs_rejected",
    "blobs_rewritten",
    "clone_shared_bytes",
    "clone_copied_bytes",
    "range_removals",
    "space_waits",
    "no_space",
    "refusals",
    "snapshots",
    "versions_held",
    "versions_ended",
    "row_cache_hits",
    "row_cache_misses",
    "data_cache_hits",
    "data_cache_misses",
    "direct_bytes",
    "deferred_batches",
    "throttle_waits",
    "groups_led_by_submitter",
];

#[rstest]
#[case::journal(CommitMode::Journal, 0, &["journal_seals", "journal_checkpoints", "journal_bypasses"])]
#[case::rocksdb(CommitMode::KvLog, 100, &["sync_submits"])]
fn every_operation_and_read_agrees_with_the_model(
    #[case] commit: CommitMode,
    #[case] first_seed: u64,
    #[case] own_paths: &[&str],
) -> Result<(), Failure> {
    let mut tally = Tally::default();
    for seed in first_seed..first_seed + 24 {
        tally += harness(commit).compare(seed, 5)?;
    }
    assert_counted(&tally, &[PATHS, own_paths].concat());
    Ok(())
}
