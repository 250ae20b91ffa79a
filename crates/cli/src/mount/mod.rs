//! From a command's arguments to a mounted store, and back.

pub(crate) mod args;
mod measurements;
pub(crate) mod slot;

use std::thread;
use std::time::{Duration, Instant};

use bluestore::{ErrorKind, Store, blockdev};

use crate::console::stderr::say;

/// In a pipeline such as `ls | xargs`, the last command may still be unmounting.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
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
            Err(error) if is_locked(&error) && started.elapsed() < LOCK_TIMEOUT => {
                thread::sleep(LOCK_RETRY)
            }
            outcome => return outcome,
        }
    }
}

/// Tells the user what a mount did about a crash. The library has logged the warnings already.
pub(crate) fn say_mount_notes(store: &Store) {
    for event in store.mount_events().iter().filter(|event| !event.is_warning()) {
        say(format_args!("note: recovering from an interruption: {event}"));
    }
}
