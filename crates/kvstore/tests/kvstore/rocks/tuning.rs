//! A user's options for RocksDB.

use std::fs;

use bluestore_kvstore::{Batch, Error, KvStore, Rescued, RocksKv, RocksTuning};
use rstest::rstest;

use super::{files, open, smallest};
use crate::{PLAIN, SUMS, router};

/// Every known option but the style, as RocksDB writes it to its OPTIONS file.
const EVERY_OPTION: &str = "block_based_table_factory={block_restart_interval=4; block_size=16384;
    cache_index_and_filter_blocks=false; filter_policy=bloomfilter:5:false; metadata_block_size=1024;
    pin_l0_filter_and_index_blocks_in_cache=false}
    compaction_options_universal={max_merge_width=9; max_size_amplification_percent=50;
    min_merge_width=3; size_ratio=7}
    bytes_per_sync=0; compaction_pri=kOldestSmallestSeqFirst; compaction_readahead_size=65536
    level0_file_num_compaction_trigger=2; level_compaction_dynamic_level_bytes=false
    max_background_jobs=3; max_bytes_for_level_base=300000; max_bytes_for_level_multiplier=2.5
    max_compaction_bytes=9000000; max_open_files=-1; max_subcompactions=2; max_successive_merges=5
    optimize_filters_for_hits=true; target_file_size_base=100000; target_file_size_multiplier=2
    write_buffer_size=1200000";

#[rstest]
fn every_known_option_takes_effect_and_leaves_files_that_all_can_read(
    #[values("Level", "Universal")] style: &str,
) {
    let text = format!("{EVERY_OPTION}; compaction_style=kCompactionStyle{style}");
    let (folder, mut options) = (tempfile::tempdir().unwrap(), smallest(false));
    options.tuning = text.parse().unwrap();
    let kv = RocksKv::create(&folder, router(), &options).unwrap();
    for round in 0..6u8 {
        let mut batch = Batch::new();
        (0..2000u16).for_each(|key| {
            batch.set(PLAIN, &(key * 6 + u16::from(round)).to_be_bytes(), &[round; 99])
        });
        batch.merge(SUMS, b"rounds", &1i64.to_le_bytes());
        kv.submit_sync(&batch).unwrap();
    }
    assert!(kv.stats().bytes_written > 6 * 2000 * 99);
    drop(kv);

    let is_options = |path: &std::path::PathBuf| path.to_string_lossy().contains("OPTIONS-");
    let saved = fs::read_dir(&folder).unwrap().map(|it| it.unwrap().path()).filter(is_options);
    let saved = fs::read_to_string(saved.max().unwrap()).unwrap();
    for name in RocksTuning::KNOWN {
        let name = name.rsplit('.').next().unwrap();
        let setting = text.split([';', '\n', '{', '}']).map(str::trim);
        let setting = setting.into_iter().find(|it| it.starts_with(&format!("{name}=")));
        assert!(saved.contains(setting.unwrap().trim_end_matches(":false")), "{name}:\n{saved}");
    }
    assert!(saved.contains("partition_filters=true") && !files(folder.path(), "sst").is_empty());

    let rescued = Rescued::from_folder(&folder, router()).unwrap();
    assert_eq!(rescued.damaged(), []);
    for kv in [&rescued as &dyn KvStore, &open(folder.path()).unwrap()] {
        assert_eq!(kv.scan(PLAIN, &[], None).map(Result::unwrap).count(), 6 * 2000);
        assert_eq!(kv.get(SUMS, b"rounds").unwrap().unwrap(), 6i64.to_le_bytes());
    }
}

#[test]
fn a_value_that_rocksdb_refuses_is_blamed_on_its_option() {
    let (folder, mut options) = (tempfile::tempdir().unwrap(), smallest(true));
    drop(RocksKv::create(&folder, router(), &options).unwrap());
    options.tuning = "max_open_files=99; compaction_pri=soonest".parse().unwrap();
    let error = RocksKv::open(&folder, router(), &options).unwrap_err();
    assert!(matches!(error, Error::BadOption { name, .. } if name == "compaction_pri"));
}
