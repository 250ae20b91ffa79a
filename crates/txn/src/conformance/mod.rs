//! The tests that every [`CommitLog`](crate::CommitLog) should pass.
//!
//! They run the real engine over the log, on a simulated device and key-value store. Each run ends in
//! a power cut, a killed process, a failed write or a clean close, and may end while the log is
//! being opened. The next must find each sequencer's transactions up to some point, each once and with
//! its data, and every acknowledged one among them.
//!
//! ```
//! # use bluestore_txn::CommitMode;
//! bluestore_txn::conformance::run(|ring| CommitMode::Journal { mark: ring.end - 4096, ring: ring.start..ring.end - 4096 });
//! ```

mod lane;
mod rig;

use std::ops::Range;
use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use self::rig::{Rig, SPACE};
use crate::CommitMode;

const SEEDS: u64 = 16;
const RUNS: usize = 24;

/// A seed takes well under a second, even on a loaded machine.
const HANG_TIMEOUT: Duration = Duration::from_secs(60);

/// Tests the log that `commit` puts into the given 128 KiB of the device. Some transactions are
/// larger than that.
///
/// # Panics
///
/// At the first breach of the contract, with its seed. The order of the threads is not seeded, so a
/// failure may take a few tries to come again.
pub fn run(commit: impl Fn(Range<u64>) -> CommitMode) {
    for seed in 0..SEEDS {
        let (commit, (alive, ended)) = (commit(SPACE), mpsc::channel::<()>());
        let trial = std::thread::spawn(move || {
            let (_alive, mut rig) = (alive, Rig::new(commit, seed));
            (0..RUNS).for_each(|_| rig.run_once());
        });
        let hangs = ended.recv_timeout(HANG_TIMEOUT) == Err(RecvTimeoutError::Timeout);
        assert!(!hangs, "seed {seed}: the engine hangs; does every group get finalized?");
        trial.join().unwrap_or_else(|panic| resume_unwind(panic));
    }
}
