//! Real RocksDB: on a real file or block device, or in BlueFS on a simulated one.

mod full;
mod kill;
mod wal;
mod whole;

use bluestore::{CommitMode, MkfsOptions};
use bluestore_crash::{History, Name, Op, Step, Ticket, Workload};

/// Room for all that a workload holds at once.
const SIZE: u64 = 128 << 20;

fn mkfs_options(commit: CommitMode, journal_size: u64) -> MkfsOptions {
    let mut options = MkfsOptions::default();
    options.commit = commit;
    options.journal_size = (commit == CommitMode::Journal).then_some(journal_size);
    options
}

/// The workload's next transaction that a store accepts, recorded as submitted.
fn next(workload: &mut Workload, history: &mut History) -> (Ticket, Name, Vec<Op>) {
    loop {
        let (collection, ops) = workload.transaction(history.model());
        // The model cannot say what a quota will refuse.
        if !ops.iter().any(|op| matches!(op, Op::SetQuota(_)))
            && let Ok(after) = history.model().after(&Step::Submit(collection, ops.clone()))
        {
            return (history.record(&[collection], after), collection, ops);
        }
    }
}

fn link(device: &std::path::Path) -> bluestore::Backing {
    bluestore::Backing::Link(device.into())
}
