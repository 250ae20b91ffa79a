//! RocksDB's options as text, and which of them a user may set.

use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::{Error, Result};

/// Options in RocksDB's own spelling, which override the tuning of a `RocksKv`.
///
/// The text is `name=value` pairs, with semicolons, commas or line ends between them. A group can be
/// written `group={name=value;…}` or `group.name=value`. Only the [known](Self::KNOWN) options are
/// taken, none of which affects durability or the format of the files.
///
/// ```
/// use bluestore_kvstore::RocksTuning;
///
/// "write_buffer_size=16M; block_based_table_factory={block_size=16k}".parse::<RocksTuning>()?;
/// let refusal = "compaction_style=kCompactionStyleFIFO".parse::<RocksTuning>().unwrap_err();
/// assert!(refusal.to_string().contains("compaction_style"));
/// # Ok::<(), bluestore_kvstore::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RocksTuning {
    /// Names and values. Neither has a separator or a brace in it.
    pub(crate) settings: Vec<(String, String)>,
    /// `write_buffer_size`, from which other sizes follow.
    pub(crate) memtable_bytes: Option<u64>,
}

const MEMTABLE_BYTES: RangeInclusive<u64> = 1 << 20..=4 << 30;

/// Compaction must start before writes are slowed down for want of it.
const LEVEL0_TABLES: RangeInclusive<u64> = 1..=20;

/// Why an option is refused, by a part of its name. The first that matches counts.
const REFUSALS: [(&[&str], &str); 4] = [
    (
        &["wal", "sync", "recycle", "paranoid", "recovery", "manifest", "fifo", "ttl", "filter_f"],
        "it can lose rows or weaken durability",
    ),
    (
        &[
            "compress",
            "checksum",
            "format",
            "blob",
            "index",
            "num_levels",
            "comparator",
            "merge_op",
        ],
        "it changes the format of the files, which salvage and later opens must read",
    ),
    (
        &["writes_trigger", "write_buffer_number", "disable_auto", "pending_compaction"],
        "the store paces writes itself, and could then hang or fail on a full device",
    ),
    (&[""], "it is not among the options that are known to be safe"),
];

impl RocksTuning {
    /// The options that are taken. RocksDB checks their values when it opens.
    pub const KNOWN: &[&str] = &[
        "block_based_table_factory.block_restart_interval",
        "block_based_table_factory.block_size",
        "block_based_table_factory.cache_index_and_filter_blocks",
        "block_based_table_factory.filter_policy",
        "block_based_table_factory.metadata_block_size",
        "block_based_table_factory.pin_l0_filter_and_index_blocks_in_cache",
        "bytes_per_sync",
        "compaction_options_universal.max_merge_width",
        "compaction_options_universal.max_size_amplification_percent",
        "compaction_options_universal.min_merge_width",
        "compaction_options_universal.size_ratio",
        "compaction_pri",
        "compaction_readahead_size",
        "compaction_style",
        "level0_file_num_compaction_trigger",
        "level_compaction_dynamic_level_bytes",
        "max_background_jobs",
        "max_bytes_for_level_base",
        "max_bytes_for_level_multiplier",
        "max_compaction_bytes",
        "max_open_files",
        "max_subcompactions",
        "max_successive_merges",
        "optimize_filters_for_hits",
        "target_file_size_base",
        "target_file_size_multiplier",
        "write_buffer_size",
    ];

    fn add(&mut self, name: String, value: &str) -> Result<()> {
        let refuse = |why: &str| Err(Error::bad_option(&name, why));
        if !Self::KNOWN.contains(&&*name) {
            let is_about = |(parts, _): &&(&[&str], _)| parts.iter().any(|it| name.contains(it));
            return refuse(REFUSALS.iter().find(is_about).map_or("", |(_, why)| why));
        }
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || ".:_-".contains(letter);
        if value.is_empty() || !value.chars().all(is_plain) {
            return refuse(&format!("{value:?} is not a number or a word"));
        }
        let within = |range: RangeInclusive<u64>| size(value).filter(|it| range.contains(it));
        let value = match &*name {
            "write_buffer_size" => {
                self.memtable_bytes = within(MEMTABLE_BYTES);
                return self
                    .memtable_bytes
                    .map_or_else(|| refuse("it is from 1M to 4G"), |_| Ok(()));
            }
            "level0_file_num_compaction_trigger" if within(LEVEL0_TABLES).is_none() => {
                return refuse("it is from 1 to 20, since writes slow down at 24 tables");
            }
            "compaction_style"
                if !["kCompactionStyleLevel", "kCompactionStyleUniversal"].contains(&value) =>
            {
                return refuse(
                    "only kCompactionStyleLevel and kCompactionStyleUniversal keep all rows",
                );
            }
            // RocksDB would read `1.5G` as 1, and `64x` as 64.
            _ if value.starts_with(|it: char| it.is_ascii_digit()) => match size(value) {
                Some(number) => number.to_string(),
                None if name.ends_with("level_multiplier") && value.parse::<f64>().is_ok() => {
                    value.to_owned()
                }
                None => {
                    return refuse(&format!(
                        "{value:?} is not a whole number, or one with k, M, G or T"
                    ));
                }
            },
            _ => value.to_owned(),
        };
        self.settings.push((name, value));
        Ok(())
    }
}

/// A whole number, which may have a unit: powers of 1024, as in RocksDB.
fn size(text: &str) -> Option<u64> {
    let (number, unit) =
        text.split_at(text.find(|it: char| !it.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|it| unit.strip_prefix(it).is_some_and(|rest| ["", "b", "ib"].contains(&rest)))?;
    number.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

impl FromStr for RocksTuning {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (mut tuning, mut group) = (Self::default(), None::<String>);
        let text = text.trim_start_matches('\u{feff}');
        for piece in text.split_inclusive([';', ',', '\n', '{', '}']) {
            let pair = piece.trim_end_matches([';', ',', '\n', '{', '}']).trim();
            let split = pair.split_once('=').map(|(name, value)| (name.trim(), value.trim()));
            match (split, piece.ends_with('{'), &group) {
                (None, false, _) if pair.is_empty() => {}
                (Some((name, "")), true, None) => group = Some(format!("{name}.")),
                (Some((name, value)), false, group) => {
                    let name = format!("{}{name}", group.as_deref().unwrap_or_default());
                    tuning.add(name.to_ascii_lowercase(), value)?;
                }
                _ => return Err(Error::bad_option(piece.trim(), "it is not written name=value")),
            }
            if piece.ends_with('}') && group.take().is_none() {
                return Err(Error::bad_option(piece.trim(), "its } has no {"));
            }
        }
        group.map_or(Ok(tuning), |name| {
            Err(Error::bad_option(name.trim_end_matches('.'), "its { has no }"))
        })
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[test]
    fn each_way_to_write_them_gives_the_same_options() {
        let clean =
            "max_open_files=9;block_based_table_factory.block_size=8192;write_buffer_size=2097152";
        let clean: RocksTuning = clean.parse().unwrap();
        assert_eq!((clean.settings.len(), clean.memtable_bytes), (2, Some(2 << 20)));
        for text in [
            "max_open_files=9,block_based_table_factory={block_size=8k},write_buffer_size=2M,",
            "\u{feff}MAX_OPEN_FILES = 9\r\n\r\nblock_based_table_factory = { block_size=8KB; }\nwrite_buffer_size=2MiB\n",
        ] {
            assert_eq!(text.parse::<RocksTuning>().unwrap(), clean);
        }
    }

    #[rstest]
    #[case("wal_recovery_mode=kSkipAnyCorruptedRecords", "wal_recovery_mode", "durability")]
    #[case("max_open_files=9; Manual_WAL_Flush=false", "manual_wal_flush", "durability")]
    #[case("compaction_style=kCompactionStyleFIFO", "compaction_style", "keep all rows")]
    #[case("compression=kLZ4Compression", "compression", "format")]
    #[case("block_based_table_factory={checksum=kNoChecksum}", "factory.checksum", "format")]
    #[case("level0_stop_writes_trigger=2", "level0_stop_writes_trigger", "paces")]
    #[case("level0_file_num_compaction_trigger=30", "compaction_trigger", "1 to 20")]
    #[case("write_buffer_size=1k", "write_buffer_size", "1M to 4G")]
    #[case("target_file_size_base=1.5G", "target_file_size_base", "whole number")]
    #[case("max_open_files=9 ttl=1", "max_open_files", "not a number or a word")]
    #[case("writebuffer=1", "writebuffer", "known to be safe")]
    #[case("max_open_files", "max_open_files", "name=value")]
    #[case("a={b={c=1}}", "b={", "name=value")]
    #[case("block_based_table_factory={block_size=1", "block_based_table_factory", "has no }")]
    #[case("max_open_files=9}", "max_open_files", "has no {")]
    fn a_refusal_names_the_option_and_the_reason(
        #[case] text: &str,
        #[case] name: &str,
        #[case] reason: &str,
    ) {
        let error = text.parse::<RocksTuning>().unwrap_err().to_string();
        assert!(error.contains(name) && error.contains(reason), "{error}");
    }
}
