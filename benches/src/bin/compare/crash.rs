//! The mount after a crash that leaves a full default ring's worth of records to replay.
//!
//! A checkpoint starts when the ring is half full, and frees nothing until RocksDB has written a
//! table and named it in its manifest. So the ring is made twice as large, and the writer is killed
//! while that table is being written. RocksDB is kept in a folder, where that can be seen.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::Serialize;

use crate::ours::{DbLayout, Ours};
use crate::workload::number;

/// The tables that a mount writes are far smaller than this, and a checkpoint's far larger.
const CHECKPOINT_TABLE_BYTES: u64 = 512 << 10;
const DOUBLE_RING: &str = "--journal-size=64M";
const ATTEMPTS: usize = 5;

#[derive(Serialize)]
pub(crate) struct Recovery {
    pub(crate) seconds: f64,
    pub(crate) records_replayed: f64,
}

pub(crate) fn measure(ours: &Ours) -> Result<Recovery> {
    for _ in 0..ATTEMPTS {
        ours.mkfs(&[DOUBLE_RING, DbLayout::Folder.flag()])?;
        if kill_in_first_checkpoint(ours)? {
            let report = ours.bench(&["--workload=serial-4k", "--ops=1"])?;
            return Ok(Recovery {
                seconds: number(&report, "/mount/seconds")?,
                records_replayed: number(&report, "/mount/records_replayed")?,
            });
        }
    }
    bail!("in {ATTEMPTS} attempts the writer was never killed before its checkpoint ended")
}

/// Says whether the kill came in time.
fn kill_in_first_checkpoint(ours: &Ours) -> Result<bool> {
    let db = ours.store.join("db");
    // New objects give replay the most rows for each byte of the ring. The large cache keeps
    // RocksDB from writing a table sooner for want of memory.
    let mut writer =
        ours.start_bench(&["--workload=create-4k", "--seconds=600", "-ocache_size=4G"])?;
    let manifests = || sizes(&db, |name| name.starts_with("MANIFEST"));
    let mut before = Vec::new();
    loop {
        let now = manifests()?;
        let tables = sizes(&db, |name| name.ends_with(".sst"))?;
        if tables.iter().any(|&size| size >= CHECKPOINT_TABLE_BYTES) {
            drop(writer);
            return Ok(manifests()? == before);
        }
        before = now;
        writer.ensure_running()?;
        sleep(Duration::from_millis(1));
    }
}

fn sizes(folder: &Path, wanted: impl Fn(&str) -> bool) -> Result<Vec<u64>> {
    let files = fs::read_dir(folder)?.flatten();
    let files = files.filter(|file| file.file_name().to_str().is_some_and(&wanted));
    // A file may be gone by the time that it is asked for its size.
    Ok(files.filter_map(|file| Some(file.metadata().ok()?.len())).collect())
}
