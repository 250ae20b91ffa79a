//! What users can set, and how RocksDB is tuned from it.

use std::time::Duration;

use rocksdb::statistics::StatsLevel;
use rocksdb::{BlockBasedIndexType, BlockBasedOptions, Cache, DBCompressionType, DBRecoveryMode};
use rocksdb::{LogLevel, Options};

use super::home::Home;
use super::merge;
use super::status::convert;
use crate::{Error, MergeRouter, Result, RocksTuning};

const MIB: u64 = 1 << 20;

/// One takes writes while the other is flushed.
pub(super) const MEMTABLES: u64 = 2;

/// Level 0 is compacted at this many tables. Twice RocksDB's default halves how often the level
/// below is rewritten, and bloom filters keep the extra tables cheap to read.
const LEVEL0_TABLES: u64 = 8;

/// Writes slow down, and then stop, at these numbers of tables in level 0.
pub(super) const LEVEL0_TABLES_TO_SLOW: u64 = 3 * LEVEL0_TABLES;
pub(super) const LEVEL0_TABLES_TO_STOP: u64 = 5 * LEVEL0_TABLES;

/// With this many tables in level 0, closing waits for compaction, for at most [`CLOSE_WAIT`].
pub(super) const LEVEL0_TABLES_AT_CLOSE: u64 = 12;
pub(super) const CLOSE_WAIT: Duration = Duration::from_secs(10);

/// The heap that writing a large table takes: a buffer that grows to 1 MiB by doubling, and the
/// filter and index, which are kept until the table ends.
const TABLE_WRITER_BYTES: u64 = 3 * MIB;

/// How much of a memtable is its bloom filter.
const FILTER_SHARE: f64 = 0.02;

/// The options that the `rocksdb` crate has no setter for.
const UNWRAPPED: &[&str] = &[
    // RocksDB must not pick up again after an I/O error. After a full disk it does so regardless.
    "max_bgerror_resume_count=0",
    // Reserving a memtable's worth for each new log would slow every short run, and could take
    // the last space of a small filesystem.
    "allow_fallocate=false",
    // After each new range tombstone, the next read sorts all those in the memtable again.
    "memtable_max_range_deletions=128",
    // A MANIFEST that was damaged while the store was open is written afresh, and not sealed.
    "verify_manifest_content_on_close=true",
    // Replay reads 32 KiB at a time, and BlueFS has no page cache to read ahead for it.
    "log_readahead_size=1048576",
    // A folded batch is sorted, so the search for a key's place starts from that of the key before.
    "memtable_insert_with_hint_prefix_extractor=rocksdb.FixedPrefix.1",
    // A large value gets a block of its own. Otherwise each scan that starts near it would read it.
    "block_based_table_factory={block_size_deviation=99}",
];

/// Settings of a [`RocksKv`](crate::RocksKv). They may differ from one open to the next.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RocksOptions {
    /// Whether RocksDB keeps a write-ahead log; true by default. Without one, a sync writes out
    /// the memtable and waits for it, which suits a caller that has its own log and syncs seldom.
    pub wal: bool,
    /// Bytes for memtables and the block cache, index and filter blocks included; 256 MiB by
    /// default. Anything under 3 MiB counts as 3 MiB. Scans may use up to a 32nd more, and at least
    /// 256 KiB, to remember where many rows were removed. Flushes and compactions take buffers
    /// besides, which [`KvStats::memory_bytes`](crate::KvStats::memory_bytes) includes.
    pub memory_bytes: u64,
    /// Whether to open a store that has lost changes since it was last closed; false by default.
    /// Opening it for writing makes the loss final, so this is needed only once.
    pub accept_rollback: bool,
    /// Whether automatic compactions wait for
    /// [`RocksKv::start_compactions`](crate::RocksKv::start_compactions); false by default. Until
    /// then, writes are not held back however many tables pile up. This is for a caller that has
    /// little space to give until it has read the store.
    pub hold_compactions: bool,
    /// RocksDB's own options, which override what follows from the others; none by default.
    pub tuning: RocksTuning,
}

impl Default for RocksOptions {
    fn default() -> Self {
        Self {
            wal: true,
            memory_bytes: 256 * MIB,
            accept_rollback: false,
            hold_compactions: false,
            tuning: RocksTuning::default(),
        }
    }
}

impl RocksOptions {
    /// The most memory for remembering ranges of keys that are empty.
    pub(super) fn empty_range_bytes(&self) -> usize {
        (self.memory_bytes / 32).clamp(MIB / 4, 8 * MIB) as usize
    }

    fn memtable_bytes(&self) -> u64 {
        // The upper limit bounds the log that an open has to replay.
        let share = (self.memory_bytes / 2 / MEMTABLES).clamp(MIB, 128 * MIB);
        self.tuning.memtable_bytes.unwrap_or(share)
    }

    /// The size of a memtable's bloom filter, which it has even while it is empty.
    pub(super) fn filter_bytes(&self) -> u64 {
        (self.memtable_bytes() as f64 * FILTER_SHARE) as u64
    }

    /// A compaction has such a buffer for each table of level 0, and one for the level below.
    fn readahead_bytes(&self) -> u64 {
        (self.memtable_bytes() / 32).clamp(MIB / 4, 2 * MIB)
    }

    /// The buffers of a flush and a compaction that run while level 0 has so many tables.
    pub(super) fn background_bytes(&self, level0_tables: u64) -> u64 {
        let flush = TABLE_WRITER_BYTES.min(self.memtable_bytes());
        let inputs = level0_tables.max(LEVEL0_TABLES) + 1;
        flush + inputs * self.readahead_bytes() + TABLE_WRITER_BYTES
    }

    pub(super) fn tuning(&self, router: &MergeRouter, home: &dyn Home) -> Result<Options> {
        let memtable = self.memtable_bytes();
        let cache = self.memory_bytes.saturating_sub(MEMTABLES * memtable).max(MIB);

        let mut base = Options::default();
        tune_tables(&mut base, cache);
        // Options from text come before the home's: each gives a copy that forgets what the
        // original kept alive. RocksDB itself keeps the cache.
        let mut options = base.get_options_from_string(UNWRAPPED.join(";")).map_err(convert)?;
        tune_log(&mut options, self.wal);
        tune_memtables(&mut options, memtable);
        tune_compaction(&mut options, memtable);
        options.set_compaction_readahead_size(self.readahead_bytes() as usize);
        tune_housekeeping(&mut options);
        for (name, value) in &self.tuning.settings {
            let setting = match name.split_once('.') {
                Some((group, name)) => format!("{group}={{{name}={value}}}"),
                None => format!("{name}={value}"),
            };
            let changed = options.get_options_from_string(setting);
            options = changed.map_err(|error| Error::bad_option(name, error))?;
        }
        merge::install(router, &mut options);
        options.set_disable_auto_compactions(self.hold_compactions);
        home.tune(&mut options, self.wal)?;
        Ok(options)
    }
}

/// `tuning`, changed for an open that only reads, and is likely to read little.
pub(super) fn for_reading(mut tuning: Options) -> Options {
    tuning.create_if_missing(false);
    tuning.set_memtable_prefix_bloom_ratio(0.0);
    tuning.set_skip_stats_update_on_db_open(true);
    tuning
}

fn tune_log(options: &mut Options, wal: bool) {
    // Replay ends at the first damage. The other modes refuse a torn tail or skip over damage,
    // and two of them turn recycling off without a word.
    options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
    if wal {
        // One write call for each sync. It also makes RocksDB treat a failed log write as fatal,
        // where it would otherwise resume once a full disk has room again.
        options.set_manual_wal_flush(true);
    }
}

fn tune_memtables(options: &mut Options, memtable: u64) {
    options.set_write_buffer_size(memtable as usize);
    options.set_max_write_buffer_number(MEMTABLES as i32);
    options.set_memtable_whole_key_filtering(true);
    options.set_memtable_prefix_bloom_ratio(FILTER_SHARE);
    // There is one writer at a time, so it need not pay for atomic inserts.
    options.set_allow_concurrent_memtable_write(false);
    // A limit would make writes read. Hot counters are seldom read, and a flush combines them.
    options.set_max_successive_merges(0);
}

fn tune_tables(options: &mut Options, cache: u64) {
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&Cache::new_lru_cache(usize::try_from(cache).unwrap_or(usize::MAX)));
    tables.set_bloom_filter(10.0, false);
    // Indexes and filters count against the cache. They come in small parts, or a small cache
    // would read a table's whole filter again for each get.
    tables.set_cache_index_and_filter_blocks(true);
    tables.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    tables.set_partition_filters(true);
    tables.set_pin_top_level_index_and_filter(true);
    tables.set_pin_l0_filter_and_index_blocks_in_cache(true);
    options.set_block_based_table_factory(&tables);
    options.set_compression_type(DBCompressionType::None);
}

fn tune_compaction(options: &mut Options, memtable: u64) {
    options.set_level_compaction_dynamic_level_bytes(true);
    options.set_level_zero_file_num_compaction_trigger(LEVEL0_TABLES as i32);
    options.set_level_zero_stop_writes_trigger(LEVEL0_TABLES_TO_STOP as i32);
    // RocksDB delays no write before it stops them: see `backlog`. A soft limit of 0 stands for
    // the hard limit.
    options.set_level_zero_slowdown_writes_trigger(LEVEL0_TABLES_TO_STOP as i32);
    options.set_soft_pending_compaction_bytes_limit(0);
    options.set_max_bytes_for_level_base(LEVEL0_TABLES * memtable);
    options.set_target_file_size_base(memtable.max(16 * MIB));
    // Tables go out as they are written, so that no commit queues behind a whole one.
    options.set_bytes_per_sync(MIB);
}

fn tune_housekeeping(options: &mut Options) {
    // Half of the usual limit on descriptors. With a limit, an open does not read every table.
    options.set_max_open_files(512);
    options.set_max_file_opening_threads(1);
    options.set_max_manifest_file_size(4 * MIB as usize);
    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(MIB as usize);
    options.set_keep_log_file_num(2);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options.enable_statistics();
    options.set_statistics_level(StatsLevel::ExceptHistogramOrTimers);
}
