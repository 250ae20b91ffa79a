//! Tries an idea from outside the workspace: does it help a shingled disk to place data by its lifetime?
//!
//! The allocator, the device and the commit log are this crate's own. Each passes its conformance
//! suite, the three go through power cuts under real RocksDB, and the lab compares them with the
//! built-in parts.

mod allocator;
mod device;
mod log;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Result;
use bluestore::CommitMode;
use bluestore::txn::LogFactory;
use bluestore_crash::{Harness, KvKind};
use bluestore_lab::{Device, Experiment, Figures, Lab};

use self::allocator::by_lifetime;
use self::device::Shingled;

const EXPERIMENT: &str = include_str!("../experiment.toml");

fn redo_log() -> LogFactory {
    LogFactory::new("redo", log::open)
}

fn check_each_part() {
    bluestore_allocator::conformance::run(by_lifetime);
    let size = bluestore_blockdev::conformance::MIN_SIZE;
    let below = Arc::new(bluestore_blockdev::sim::SimDevice::new(size, 1));
    bluestore_blockdev::conformance::run(Shingled::on(below));
    bluestore_txn::conformance::run(|space| redo_log().in_space(space));
}

/// Returns how many cuts there were.
fn cut_the_power(stores: u64) -> Result<u64> {
    let harness = Harness::new()
        .kv(KvKind::RocksDb)
        .mkfs(|mkfs| mkfs.commit = CommitMode::Journal)
        .allocator(by_lifetime)
        .device(|below| Ok(Arc::new(Shingled::on(below))))
        .commit_log(redo_log());
    (0..stores).map(|seed| Ok(harness.cut_at_random(seed, 20)?.cuts())).sum()
}

fn lab() -> Lab {
    Lab::new()
        .allocator("by_lifetime", by_lifetime)
        .part("commit", "redo", |parts| parts.commit_log(redo_log()))
        .device("shingled", |below, _| {
            let disk = Arc::new(Shingled::on(below));
            Ok(Device::new(disk.clone()).counters(move || {
                let rewrites = disk.rewrites.load(Ordering::Relaxed);
                Figures::from([("band_rewrites".into(), rewrites as f64)])
            }))
        })
}

fn main() -> Result<()> {
    let folder = std::env::args_os().nth(1).unwrap_or_else(|| "target/lab/own-parts".into());
    check_each_part();
    println!("Each part passes its conformance suite.");
    println!("Nothing was lost in {} power cuts.", cut_the_power(10)?);
    println!("{}", lab().run(&EXPERIMENT.parse::<Experiment>()?, &folder)?);
    println!("The plot is own-parts.svg, in {}", folder.display());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_part_conforms_in_under_60_lines() {
        check_each_part();
        let parts =
            [include_str!("allocator.rs"), include_str!("device.rs"), include_str!("log.rs")];
        assert!(parts.iter().all(|source| source.lines().count() < 60));
    }

    #[test]
    fn the_parts_survive_power_cuts() -> Result<()> {
        assert_eq!(cut_the_power(1)?, 20);
        Ok(())
    }

    #[test]
    fn placing_by_lifetime_saves_rewrites() -> Result<()> {
        let (mut experiment, folder) = (EXPERIMENT.parse::<Experiment>()?, tempfile::tempdir()?);
        experiment.set("seeds", &["1"])?;
        experiment.set("commit", &["redo"])?;
        let results = lab().run(&experiment, &folder)?;
        let rewrites = |name| results.estimate(&[name, "redo"], "band_rewrites").unwrap().mean;
        assert!(rewrites("by_lifetime") < rewrites("bitmap"), "{results}");
        assert!(folder.path().join("own-parts.svg").exists());
        Ok(())
    }
}
