//! Waiting for another program to let go of the store.

use std::thread;
use std::time::{Duration, Instant};

use bluestore::{ErrorKind, blockdev};

/// In a pipeline such as `ls | xargs`, the last command may still be unmounting.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(10);

pub(crate) fn is_locked(error: &bluestore::Error) -> bool {
    matches!(error.kind(), ErrorKind::Device(blockdev::Error::Locked(_)))
}

/// Tries `open` again for a while, if another program has the device.
pub(crate) fn retry_while_locked<T>(
    open: impl Fn() -> bluestore::Result<T>,
) -> bluestore::Result<T> {
    let started = Instant::now();
    loop {
        match open() {
            Err(error) if is_locked(&error) && started.elapsed() < LOCK_PATIENCE => {
                thread::sleep(LOCK_RETRY)
            }
            outcome => return outcome,
        }
    }
}
