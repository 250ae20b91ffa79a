//! Making sure that replay of RocksDB's write-ahead logs leaves out no batch from the middle.
//!
//! Point-in-time recovery stops at damage, and goes on into the next log only if its sequence
//! numbers follow on. But a power cut can lose unsynced records in two ways that do not look like
//! damage, and then RocksDB replays what comes after the gap:
//!
//! - A page that never landed reads as zeros. At a header of zeros, the reader skips to the next
//!   block.
//! - An older log ends cleanly but early, while a newer one has landed.
//!
//! So before RocksDB opens, such a log is made to end one byte into the missing header, which it
//! does see as damage. Nothing synced is cut off, since a sync leaves no gap before its end.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

// The layout is that of RocksDB's db/log_format.h, for logs that can be recycled. A header is a
// checksum (4 bytes), the payload's length (2), a type (1) and the log's number (4). No record
// crosses a block boundary, and the end of a block is padding if no header fits there.
const BLOCK: usize = 32 << 10;
const HEADER: usize = 11;
const FIRST_TYPE: u8 = 5;
const LAST_TYPE: u8 = 8;

pub(super) fn expose_gaps(folder: &Path) -> io::Result<()> {
    let logs = logs_oldest_first(folder)?;
    for (index, (_, path)) in logs.iter().enumerate() {
        let log = File::options().read(true).write(true).open(path)?;
        let is_newest = index + 1 == logs.len();
        if let Some(gap) = first_absent_header(&log)?
            && (!is_newest || gap < log.metadata()?.len())
        {
            log.set_len(gap + 1)?;
        }
    }
    Ok(())
}

fn logs_oldest_first(folder: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut logs = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let number = name.to_str().and_then(|name| name.strip_suffix(".log")?.parse().ok());
        logs.extend(number.map(|number| (number, entry.path())));
    }
    logs.sort();
    Ok(logs)
}

/// Follows the records to the first header that is zeros or lies past the end of the file.
/// `None` if anything else unexpected comes first; that is left for RocksDB to judge.
fn first_absent_header(log: &File) -> io::Result<Option<u64>> {
    let mut block = Vec::with_capacity(BLOCK);
    let mut block_start = 0;
    loop {
        block.clear();
        log.take(BLOCK as u64).read_to_end(&mut block)?;
        let mut at = 0;
        while at + HEADER <= BLOCK {
            match block[at..] {
                [] | [_, _, _, _, 0, 0, 0, ..] => return Ok(Some(block_start + at as u64)),
                [_, _, _, _, low, high, FIRST_TYPE..=LAST_TYPE, ..] => {
                    at += HEADER + usize::from(u16::from_le_bytes([low, high]));
                }
                _ => return Ok(None),
            }
            if at > block.len() {
                return Ok(None);
            }
        }
        block_start += BLOCK as u64;
    }
}
